"""The public function `validate`, which runs the checks that suit the data.

`Shots` holds single patterns, and `Statistics` only the moments and the histogram of the total that
papers publish. *Drift* is a change of the distribution from some rows of the shots to others. Shots
get the checks of `checks/` and a test for drift, and statistics get those of `published.py`.
"""

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from gpugbs._analysis.evidence.rivals import rivals_of
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.statistics import Statistics, require_readable
from gpugbs._analysis.evidence.whole_total import rival_laws
from gpugbs._analysis.validation.checks.conditions import check_conditions
from gpugbs._analysis.validation.checks.correlations import check_correlations
from gpugbs._analysis.validation.checks.fourth_order import check_fourth_order
from gpugbs._analysis.validation.checks.log_probability import check_log_probability
from gpugbs._analysis.validation.checks.means import check_means
from gpugbs._analysis.validation.checks.third_order import check_third_order
from gpugbs._analysis.validation.checks.total import check_total
from gpugbs._analysis.validation.drift import find_drift
from gpugbs._analysis.validation.model import Model
from gpugbs._analysis.validation.published import check_statistics
from gpugbs._analysis.validation.report import ValidationReport
from gpugbs._analysis.validation.trial import Trial
from gpugbs._backends.select import select_backend
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.option import Option
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.measurement import measurement_options
from gpugbs._methods.options import DEVICE, Options, takes, with_defaults
from gpugbs._probabilities.herald import log_herald_chance

_CHECKS = [
    check_means,
    check_correlations,
    check_third_order,
    check_fourth_order,
    check_total,
    check_log_probability,
]


def validate_options() -> list[Option]:
    """Return the keywords that `validate` takes: the detector, the conditions and the device."""
    return [*measurement_options(), DEVICE]


# `takes` spells the options out in the signature, and in the place of {options} below. The second
# decorator turns a bare MemoryError into a CapacityError with an explanation.
@takes(validate_options())
@explains_memory_errors
def validate(
    state: GaussianState, samples: ArrayLike | Statistics, **options: Any
) -> ValidationReport:
    """Test whether some patterns could have come from a state.

    It compares each mode's mean, the cumulants of pairs and of triples, the distribution of the
    total and, for small totals, the log-probabilities. Every pattern must also meet any conditions
    that are given. A check fails at 5σ, whatever the order of the rows. Apart from that verdict,
    the report's `drift` names any stretch of rows that differs from the rest. The report also has a
    fit of the fourth cumulants, which is not judged.

    Of a `Statistics`, it compares the means, pairs and totals that are given, and the report names
    the checks that were left out. If the numbers are rounded, the checks allow for that.

    The keywords are as for `sample`. Give the detector and the conditions that the samples were
    drawn under.

    Args:
        state: the state that the samples are said to come from.
        samples: the patterns, as shots × modes. A `numpy.memmap` is never in memory all at once.
            They may also be the `Statistics` of such patterns.
        {options}

    Returns:
        A `ValidationReport`. Print it for a table of the checks.

    Raises:
        ValueError: if the samples are not readings of these modes and this detector, if
            statistics are evidently in the wrong order, or if the state cannot meet the conditions.
        DeviceError: if a GPU was asked for and cannot be used.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.validate(twins, gpugbs.sample(twins, 500, seed=1)).passed
    True
    >>> gpugbs.validate(twins, np.ones((500, 2))).passed
    False
    >>> gpugbs.validate(twins, gpugbs.Statistics(10**4, means=[1.01, 1.01], products=[3.04])).passed
    True
    """
    # `with_defaults` refuses any keyword that is not in the list, and fills in the missing ones.
    checked = Options(**with_defaults(validate_options(), options))
    readout, modes = checked.measurement.detector, state_of(state).detectors
    if isinstance(samples, Statistics):
        # This refuses statistics that so many detectors of this kind cannot have given.
        require_readable(samples, readout, modes)
        return run_checks(state, samples, checked)
    # `Shots` passes the rows to `readout.checked`, which refuses any impossible reading.
    shots = Shots(samples, partial(readout.checked, "samples", modes=modes))
    return run_checks(state, shots, checked)


def run_checks(
    state: GaussianState, data: Shots | Statistics, options: Options
) -> ValidationReport:
    """Do the work of `validate`, given checked arguments.

    `inner` is the package's own form of the user's state. A `Model` holds what that predicts, and a
    `Trial` is a `Model` together with the single shots. Where a prediction has no closed form, as
    under conditions, the model simulates shots of its own to compare with. The report can plot the
    distribution of the total, and `largest` is how far the curves of that figure must reach.
    """
    # This refuses conditions that the state cannot meet.
    options.measurement.check(inner := state_of(state))
    # A herald is a condition that fixes the readings of some detectors. This refuses an impossible
    # one.
    log_herald_chance(inner, options.measurement)
    if options.device.startswith("cuda"):  # refused now, and not after the long work
        select_backend(options.device, "double")
    stability = None
    if isinstance(data, Statistics):
        model = Model(inner, data.shots, options)
        results = check_statistics(model, data)
        largest = 0 if data.totals is None else len(data.totals)
    else:
        model = trial = Trial(inner, data, options)
        checks = [check_conditions, *_CHECKS] if options.measurement.conditions else _CHECKS
        results, stability = [check(trial) for check in checks], find_drift(trial)
        largest = int(data.totals.max())
    # The figure shows the total for other kinds of light too, but those curves ignore conditions.
    # `rivals_of` lists those kinds, such as thermal light, and `is_free` says that no condition
    # changes the distribution. `laws` computes the curves only when it is called.
    rivals = rivals_of(state) if model.is_free else {}
    laws = partial(rival_laws, rivals, model.detector, inner.detectors, largest)
    has_shots = isinstance(data, Shots)
    # `count` is the number of shots. `approximation` is a remark for the report if the model's
    # simulated shots were not exact, and is otherwise empty.
    return ValidationReport(model.count, results, model.approximation, laws, stability, has_shots)
