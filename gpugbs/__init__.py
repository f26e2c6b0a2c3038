"""An exact, fast sampler for Gaussian boson sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpugbs._errors import CapacityError, DeviceError
from gpugbs._version import __version__

if TYPE_CHECKING:
    from gpugbs._click_numbers import click_number_distribution
    from gpugbs._discarded_weight import discarded_weight
    from gpugbs._probabilities.hafnian import hafnian
    from gpugbs._probabilities.marginals import marginal
    from gpugbs._probabilities.patterns import photon_number_distribution, probability
    from gpugbs._sampling import sample, sample_batches
    from gpugbs._states.haar import haar_unitary
    from gpugbs._states.state import GaussianState
    from gpugbs._validation.compare import validate
    from gpugbs._validation.report import ValidationReport

# Imported on first use, so that `gpugbs --help` loads neither numba nor CuPy.
_HOMES = {
    "GaussianState": "_states.state",
    "ValidationReport": "_validation.report",
    "click_number_distribution": "_click_numbers",
    "discarded_weight": "_discarded_weight",
    "haar_unitary": "_states.haar",
    "hafnian": "_probabilities.hafnian",
    "marginal": "_probabilities.marginals",
    "photon_number_distribution": "_probabilities.patterns",
    "probability": "_probabilities.patterns",
    "sample": "_sampling",
    "sample_batches": "_sampling",
    "validate": "_validation.compare",
}

__all__ = [
    "CapacityError",
    "DeviceError",
    "GaussianState",
    "ValidationReport",
    "__version__",
    "click_number_distribution",
    "discarded_weight",
    "haar_unitary",
    "hafnian",
    "marginal",
    "photon_number_distribution",
    "probability",
    "sample",
    "sample_batches",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpugbs' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"gpugbs.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
