"""An exact, fast sampler for Gaussian boson sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpugbs._core.errors import CapacityError as CapacityError
from gpugbs._core.errors import DeviceError as DeviceError
from gpugbs._version import __version__ as __version__

if TYPE_CHECKING:
    from gpugbs._analysis.comparison.compare import compare as compare
    from gpugbs._analysis.comparison.result import Comparison as Comparison
    from gpugbs._analysis.evidence.sample_cumulants import sample_cumulants as sample_cumulants
    from gpugbs._analysis.validation.report import ValidationReport as ValidationReport
    from gpugbs._analysis.validation.validate import validate as validate
    from gpugbs._gaussian_state import GaussianState as GaussianState
    from gpugbs._matrices.hafnian import hafnian as hafnian
    from gpugbs._matrices.permanent import permanent as permanent
    from gpugbs._measurement.detectors import Detector as Detector
    from gpugbs._probabilities.marginal import marginal as marginal
    from gpugbs._probabilities.probability import (
        photon_number_distribution as photon_number_distribution,
    )
    from gpugbs._probabilities.probability import probability as probability
    from gpugbs._probabilities.probability_table import probability_table as probability_table
    from gpugbs._runs.cavity_error import cavity_error as cavity_error
    from gpugbs._runs.click_numbers import click_number_distribution as click_number_distribution
    from gpugbs._runs.discarded_weight import discarded_weight as discarded_weight
    from gpugbs._runs.sampling import sample as sample
    from gpugbs._runs.sampling import sample_batches as sample_batches
    from gpugbs._states.haar import haar_unitary as haar_unitary

# The module that defines each public name. It is imported when the name is first used, so that
# `gpugbs --help` loads neither numba nor CuPy.
_HOMES = {
    "Comparison": "_analysis.comparison.result",
    "Detector": "_measurement.detectors",
    "GaussianState": "_gaussian_state",
    "ValidationReport": "_analysis.validation.report",
    "cavity_error": "_runs.cavity_error",
    "click_number_distribution": "_runs.click_numbers",
    "compare": "_analysis.comparison.compare",
    "discarded_weight": "_runs.discarded_weight",
    "haar_unitary": "_states.haar",
    "hafnian": "_matrices.hafnian",
    "marginal": "_probabilities.marginal",
    "permanent": "_matrices.permanent",
    "photon_number_distribution": "_probabilities.probability",
    "probability": "_probabilities.probability",
    "probability_table": "_probabilities.probability_table",
    "sample": "_runs.sampling",
    "sample_batches": "_runs.sampling",
    "sample_cumulants": "_analysis.evidence.sample_cumulants",
    "validate": "_analysis.validation.validate",
}

__all__ = sorted(["CapacityError", "DeviceError", "__version__", *_HOMES])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpugbs' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"gpugbs.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
