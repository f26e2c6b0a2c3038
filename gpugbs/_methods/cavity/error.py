"""Estimate the variation distance between the samples and exact ones, which is the stated error.

It has two sources, and the larger is stated. The audit of `paths.py` sees errors in any feature of
a shot, but is itself approximate. The comparison of `marginals.py` is exact, but sees only a few
features, such as the counts of single modes and pairs, and the total. Under a condition, both judge
the shots that meet it. docs/cavity.md has the details.

The audit judges 100 to 1,024 shots, or as few as 8 where 100 would take minutes. The second source
takes up to 16,384 shots, and with thousands of modes the CPU affords only a few hundred. It
believes a gap between a share of the shots and its probability once their log-likelihood ratio
passes 20. For a probability near 1/2 that ratio is 2·shots·gap², so the most shots reveal a gap of
0.025. In rare events they reveal a far smaller one.

Under a condition, the second source compares the accepted shots with those of an exact method,
where that takes under about a second. If a minute's work finds fewer than 8 accepted shots, the
error is stated as 1.

The *trials* are shots of a fixed seed (`trials.py`), and to *audit* one is to recompute its steps
more accurately. An *accepted* shot meets the run's conditions, such as a *herald*, which fixes some
detectors' readings. *Work* is time in complex multiply-adds, of which a core does about 4·10⁹ in a
second. The numbers of shots and the budgets of work are chosen, as a compromise between the wait
and the noise. Of two estimates, `max` takes that with the larger distance.

The method draws one mode's count in each *step*, and all that a shot draws is its *path*. It treats
a few earlier photons, the *focus*, exactly, and the rest as mean fields. With a *block*, it renews
those fields only once for so many modes. A `Cavity` task has these settings, and its `work` is that
of one shot. `Bounded` is the CPU or GPU that draws, kept within a bound on memory.

A run's `measurement` is its detectors with its `conditions`. Its `find` returns the condition of a
class or None, and `without` drops that condition. Its `detector` is a `Readout`, which wraps the
user's hashable `Detector` as its own `detector`.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import Cavity
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._methods.cavity import marginals, paths
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.cavity.trials import Trials
from gpugbs._methods.method import ExactShots
from gpugbs._methods.options import Options
from gpugbs._states.state import State

Estimate = tuple[float, float]  # a distance, and its standard error

UNKNOWN: Estimate = (1.0, 0.0)  # no distance is larger

# These are the fewest, the usual and the most shots that are audited.
_LEAST_SHOTS, _USUAL_SHOTS, _MOST_SHOTS = 8, 100, 1024
# More than the usual shots are audited as far as _QUICK_WORK allows, which is a few seconds of one
# core. Fewer are audited if the usual ones would exceed _MOST_WORK, which is a few minutes.
_QUICK_WORK, _MOST_WORK = 1.5e10, 6e11
_DRAWING_WORK = 6e9  # for the shots of the second source, unless the audit takes far more
# Up to so many shots are drawn for each that is to be audited. A shot with so few photons that the
# method is exact needs no audit. Such shots are cheap, and show how rare the others are.
_DRAWN_FOR_EACH = 16
# Under a rare condition, the search goes beyond its budget for so many accepted shots, or for as
# many as are to be audited if those are fewer.
_LEAST_ACCEPTED = 32
_PARTNERS = 3  # the detectors that are compared beside a herald's, if all are too many


class Effort(NamedTuple):
    """How many shots an estimate rests on. No clock decides it, so the estimate is repeatable."""

    audited: int  # not counting exact shots
    compared: int  # at most, for the second source
    work: float  # for drawing those
    exact_shots: ExactShots | None = None  # what conditioned shots are compared with, if anything

    @classmethod
    def full(cls, task: Cavity, exact_shots: ExactShots | None = None) -> "Effort":
        """Return the effort behind the stated error."""
        each = paths.audit_work(task)
        usual = min(_USUAL_SHOTS, max(_LEAST_SHOTS, _MOST_WORK / each))
        audited = int(max(usual, min(_MOST_SHOTS, _QUICK_WORK / each)))
        # The second source may always take an eighth of the audit's work.
        # Its shots are limited to the most that any audit draws.
        work = max(_DRAWING_WORK, audited * each / 8)
        return cls(audited, _DRAWN_FOR_EACH * _MOST_SHOTS, work, exact_shots)

    @classmethod
    def glance(cls, task: Cavity) -> "Effort":
        """Return a small effort, which is enough to tell whether the error could be large.

        It is about a sixteenth of the full one, with at most 400 shots for the second source.
        """
        full = cls.full(task)
        return cls(max(_LEAST_SHOTS, full.audited // 16), 400, full.work / 16)


def estimate(state: State, options: Options, effort: Effort, backend: Bounded) -> Estimate:
    """Return the error of the shots that these options of the method accept on this back end.

    It is computed once for each state, task, effort and set of conditions.
    """
    # `set_up` is cached with the state, and its `errors` holds the estimates made so far.
    measurement, known = options.measurement, set_up(state).errors
    # The detectors matter only under a condition, since they then decide which shots are accepted.
    # The key below also tells the CPU from a GPU, whose half precision changes the shots of a
    # block.
    conditions = measurement.conditions and (measurement.name, measurement.detector.detector)
    threads = options.threads or default_threads()
    # The trials are drawn on `backend` only with a block, and otherwise on the CPU.
    trials = Trials(state, options.focus, threads, options.block, backend)
    if (key := (trials.task, trials.backend.name == "cpu", effort, conditions)) not in known:
        known[key] = _conditioned(trials, options, effort) if conditions else _free(trials, effort)
    return known[key]


def _free(trials: Trials, effort: Effort) -> Estimate:
    """Return the larger of the two sources, for a run without conditions."""
    numbers = np.arange(_DRAWN_FOR_EACH * effort.audited)
    # No mode is heralded, so `heralded` is an empty array.
    # The audit goes through these trials until it has judged so many that are not exact. It gives
    # each shot a distance, from the overlaps of the sampler's distribution with its own at each
    # step. That is 0 for an exact shot, and the mean of the distances is its estimate.
    distances, _ = paths.audited(trials, numbers, effort.audited, heralded=numbers[:0])
    return max(_mean(distances), _shown_without_conditions(trials, effort))


def _conditioned(trials: Trials, options: Options, effort: Effort) -> Estimate:
    """Return the largest of the audit's two figures and the second source, for accepted shots.

    `paths.py` explains the figures. The first is the distance along the accepted shots' paths, and
    the second sees whether the condition picks counts whose probabilities are wrong.

    For the second, `log_ratios` has each shot's ln L, where L is its probability by the audit over
    that by the sampler. `excess_shares` is max(0, 1 − L/⟨L⟩), whose mean is the distance between
    the two distributions under the condition.
    """
    measurement, least = options.measurement, min(effort.audited, _LEAST_ACCEPTED)
    # These are the first accepted trials: up to `compared` as far as the work allows, and `least`
    # even beyond that work, unless the search gives up.
    numbers, readings = trials.accepted(measurement, least, effort.compared, effort.work)
    if len(numbers) < _LEAST_SHOTS:
        return UNKNOWN
    herald = measurement.find(Herald)
    # `lit` lists the heralded detectors that must see light, and `heralded` the state's modes that
    # lead to them. `homes` gives the detector of each mode that has only one. With many modes the
    # audit judges only a sample of the steps. It always adds those of the heralded modes, whose
    # counts need not be typical.
    lit = herald.modes[herald.readings > 0] if herald else numbers[:0]
    heralded = np.flatnonzero(np.isin(trials.state.routes.homes, lit))
    distances, log_ratios = paths.audited(trials, numbers, effort.audited, heralded)
    shown = _shown_under_conditions(trials, options, effort, readings)
    return max(_mean(distances), _mean(paths.excess_shares(log_ratios)), shown)


def _shown_without_conditions(trials: Trials, effort: Effort) -> Estimate:
    """Compare the first trial shots, accepted or not, with the state's exact marginals."""
    # With a block, `shots_for_one` shots share each matrix product and take no longer than a single
    # one, so that many are always affordable. Without a block, the number is 1.
    affordable = max(effort.work / trials.task.work, trials.shots_for_one)
    shots = int(np.clip(affordable, _LEAST_SHOTS, effort.compared))
    return marginals.distance_from_state(trials.state, trials.counts(shots))


def _shown_under_conditions(
    trials: Trials, options: Options, effort: Effort, readings: Array
) -> Estimate:
    """Compare the accepted readings with exact ones, at all detectors if that is quick.

    Otherwise the distance that shots show without the conditions stands in, and a herald's closest
    partners are compared apart.

    `exact_shots` returns None if it would be slow. It is asked for four times as many shots as were
    accepted, so that their noise adds little to that of `readings`.
    """
    state, shown, most = trials.state, (0.0, 0.0), min(effort.compared, 4 * len(readings))
    if exact_shots := effort.exact_shots:
        if (exact := exact_shots(state, options, most)) is not None:
            return marginals.distance_between(readings, exact)
        if near := _near_herald(state, options, readings):
            kept, own = near
            if (exact := exact_shots(state.at_detectors(kept), own, most)) is not None:
                shown = marginals.distance_between(readings[:, kept], exact)
    return max(shown, _shown_without_conditions(trials, effort))


def _near_herald(state: State, options: Options, readings: Array) -> tuple[Array, Options] | None:
    """Return the heralded detectors with their closest partners, and the options for those alone.

    A herald does not depend on the other detectors, so a few of them can be sampled apart. The
    partners are those whose mean `readings` the herald has moved most, beside their scatter. The
    result is None if there is any other condition.
    """
    measurement = options.measurement
    if (herald := measurement.find(Herald)) is None or measurement.without(Herald).conditions:
        return None
    # These are the means without the herald, cut to the detector's largest reading if it has one.
    # The scatter is taken as Poisson's, and the added 1 keeps dim detectors from standing out.
    means = np.minimum(state.detected_means(), measurement.detector.most or np.inf)
    moved = np.abs(readings.mean(axis=0) - means) / np.sqrt(1 + means)
    moved[herald.modes] = np.inf
    kept = np.sort((-moved).argsort(kind="stable")[: len(herald.modes) + _PARTNERS])
    # In the smaller state the detectors are numbered by their places in `kept`.
    own = dict(zip(kept.searchsorted(herald.modes).tolist(), herald.readings.tolist(), strict=True))
    return kept, options.replace(herald=own, detector=measurement.detector.at(kept).detector)


def _mean(values: Array) -> Estimate:
    """Return the mean and its standard error."""
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))
