"""The public function `validate`, which runs every check of `checks/` and the test for drift."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._analysis.evidence.rivals import rivals_of
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.whole_total import rival_laws
from gpugbs._analysis.validation.checks.conditions import check_conditions
from gpugbs._analysis.validation.checks.correlations import check_correlations
from gpugbs._analysis.validation.checks.fourth_order import check_fourth_order
from gpugbs._analysis.validation.checks.log_probability import check_log_probability
from gpugbs._analysis.validation.checks.means import check_means
from gpugbs._analysis.validation.checks.third_order import check_third_order
from gpugbs._analysis.validation.checks.total import check_total
from gpugbs._analysis.validation.drift import find_drift
from gpugbs._analysis.validation.report import ValidationReport
from gpugbs._analysis.validation.trial import Trial
from gpugbs._backends.select import select_backend
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.option import Option
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.measurement import measurement_options
from gpugbs._methods.options import DEVICE, Options, takes, with_defaults
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL

_CHECKS = [
    check_means,
    check_correlations,
    check_third_order,
    check_fourth_order,
    check_total,
    check_log_probability,
]


def validate_options() -> list[Option]:
    return [*measurement_options(), DEVICE]


@takes(validate_options())
@explains_memory_errors
def validate(state: GaussianState, samples: ArrayLike, **options: Any) -> ValidationReport:
    """Test whether some patterns could have come from a state.

    It compares each mode's mean, the cumulants of pairs and of triples, the distribution of the
    total and, for small totals, the log-probabilities. A check fails at 5σ, whatever the order of
    the rows. Apart from that verdict, the report's `drift` names any stretch of rows that differs
    from the rest.

    The keywords are as for `sample`. Give the detector and the conditions that the samples were
    drawn under.

    Args:
        state: the state that the samples are said to come from.
        samples: the patterns, as shots × modes. A `numpy.memmap` is never in memory all at once.
        {options}

    Returns:
        A `ValidationReport`. Print it for a table of the checks.

    Raises:
        ValueError: if the samples are not readings of these modes and this detector, or the state
            cannot meet the conditions.
        DeviceError: if a GPU was asked for and cannot be used.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.validate(twins, gpugbs.sample(twins, 500, seed=1)).passed
    True
    >>> gpugbs.validate(twins, np.ones((500, 2))).passed
    False
    """
    checked = Options(**with_defaults(validate_options(), options))
    check = partial(
        checked.measurement.detector.checked, "samples", modes=state_of(state).detectors
    )
    return run_checks(state, Shots(samples, check), checked)


def run_checks(state: GaussianState, shots: Shots, options: Options) -> ValidationReport:
    """Do the work of `validate`, given checked arguments."""
    options.measurement.check(state_of(state))
    log_herald_chance(state_of(state), options.measurement)  # refuses an impossible one
    if options.device.startswith("cuda"):  # refused now, and not after the long work
        select_backend(options.device, "double")
    trial = Trial(state_of(state), shots, options)
    checks = [check_conditions, *_CHECKS] if options.measurement.conditions else _CHECKS
    results = [check(trial) for check in checks]
    histogram = np.bincount(shots.totals.clip(max=MAX_LISTED_TOTAL))
    rivals = rivals_of(state) if trial.is_free else {}
    laws = partial(rival_laws, rivals, trial.detector, shots.modes, len(histogram) + 200)
    stability = find_drift(trial)
    return ValidationReport(len(shots), results, trial.approximation, histogram, laws, stability)
