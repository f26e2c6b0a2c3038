"""Compare patterns with a state."""

from typing import Any

from numpy.typing import ArrayLike

from gpugbs._errors import explains_memory_errors
from gpugbs._measurement.measurement import measurement_options
from gpugbs._methods.options import Options, takes, with_defaults
from gpugbs._states.gaussian_state import GaussianState, state_of
from gpugbs._states.state import State
from gpugbs._types import Array
from gpugbs._validation.checks.conditions import check_conditions
from gpugbs._validation.checks.correlations import check_correlations
from gpugbs._validation.checks.log_probability import check_log_probability
from gpugbs._validation.checks.means import check_means
from gpugbs._validation.checks.third_order import check_third_order
from gpugbs._validation.checks.total import check_total
from gpugbs._validation.report import ValidationReport
from gpugbs._validation.trial import Trial

_CHECKS = [check_means, check_correlations, check_third_order, check_total, check_log_probability]


@takes(measurement_options())
@explains_memory_errors
def validate(state: GaussianState, samples: ArrayLike, **options: Any) -> ValidationReport:
    """Test whether patterns (shots × modes) could have come from a state.

    It compares each mode's mean, the cumulants of pairs and of triples, the distribution of the
    total and, for small totals, the log-probabilities. A check fails at 5σ. The keywords say how
    the samples were drawn, as for `sample`:
        {options}

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.validate(twins, gpugbs.sample(twins, 500, seed=1)).passed
    True
    >>> gpugbs.validate(twins, np.ones((500, 2))).passed
    False
    """
    checked = Options(**with_defaults(measurement_options(), options))
    modes = state_of(state).detectors
    patterns = checked.measurement.detector.checked("samples", samples, modes)
    if patterns.ndim == 3 and patterns.shape[1] == 1:  # as Borealis saves them
        patterns = patterns[:, 0]
    return run_checks(state_of(state), patterns, checked)


def run_checks(state: State, patterns: Array, options: Options) -> ValidationReport:
    if patterns.ndim != 2 or not len(patterns):
        raise ValueError(f"samples must be shots × modes with a shot or more, not {patterns.shape}")
    options.measurement.check(state)
    trial = Trial(state, patterns, options)
    checks = [check_conditions] * bool(options.measurement.conditions) + _CHECKS
    results = [check(trial) for check in checks]
    return ValidationReport(len(patterns), results, trial.approximation)
