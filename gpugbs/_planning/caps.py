"""Suggest a *cap*, which is the option `max_photons` or `max_clicks`, and limits a shot's size.

A shot's time grows exponentially with its size. So a cap can rescue a run that was refused, or a
long one whose time goes to a few large shots. A run that takes over ten minutes, mostly for a few
shots, starts with a warning. That names a cap, and the probability that the cap leaves out.

*Work* is a model of time in complex multiply-adds. An attempt at a shot takes some `base_work`, and
has *stages*, such as groups of coupled modes, whose *size* is the number of photons or clicks in
their hafnians. A `Cost` (`cost.py`) has the run's `shots` and their work.

`method.sizes` describes all that (`_methods/sizes.py`). Its `unit` is "photons" or "clicks". Its
`totals` is a model of the distribution of the clicks, or None where photons are counted. `accepted`
is the range of clicks that the conditions allow, and `acceptance` is its chance. A cap limits the
shot's total, which can exceed every size, so `total_for(size, p)` gives the largest cap under which
an attempt passes `size` with at most the chance p. `Foreseeable` sizes are drawn before the shot.

`sizes.can_cap` says whether a cap limits the sizes at all. A stage's `price` is the work of one
attempt of a given size, its `task` is what the device runs for that, and its `limit` is its largest
size. A `backend` is the CPU or GPU. Its `modelled_seconds` turns work into time on typical
hardware, and its `seconds` does so at the measured speed. `setting` spells an option with its value
as the user would type it, such as max_photons=20 or --max-photons 20.

The thresholds here are chosen. They decide only what is suggested, and never change a shot.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.program import Program
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._core.units import format_seconds
from gpugbs._methods.method import Method, make_method
from gpugbs._methods.sizes import Foreseeable, Sizes
from gpugbs._planning.cost import UNMET, Cost, cost_of, expected_counts
from gpugbs._planning.trial import RAREST_CONDITION
from gpugbs._probabilities.rough import chance_of_more_clicks, rough_acceptance

LONG_SECONDS = 600.0  # a shorter run needs no cap
_MOST_LEFT_OUT = 0.5  # a cap that leaves out more probability than this makes it another job
# A cap for a long run may leave out this share of the shots, or this many if that is more.
_FEW_SHARE, _FEW_SHOTS = 0.05, 3


class Cap(NamedTuple):
    """A cap that would make a long run quick."""

    option: str  # the option that sets it, with its value
    share: float  # the share of the run's time that would be left
    left_out: float  # the probability of the shots beyond it
    seconds: float  # the time of the run without it, modelled from its work

    def describe(self, seconds: float, set_up: float = 0) -> str:
        """Word what it would do to a run that takes `seconds` after `set_up` seconds."""
        return (
            f"{self.option} would take about {format_seconds(set_up + seconds * self.share)}, and "
            f"leaves out a probability of {self.left_out:.2g}"
        )


class BySize(NamedTuple):
    """How a run's work on one device is spread over the sizes."""

    shots: Array  # the expected number of shots of each size
    work: Array  # the work of one attempt at those shots. Entry 0 also holds all the base work.
    splitting: float  # the part of all that work which comes from splitting shots to fit in memory


def work_by_size(sizes: Sizes, backend: Bounded, cost: Cost, room: int) -> BySize:
    """Spread the run's work over the sizes, for a device that has `room` bytes.

    The arrays of the result are indexed by the size. Their work is summed over the stages, and
    their numbers of shots are averaged over them.
    """
    # For each stage, this has the number of the run's shots that are expected to have each size.
    expected = expected_counts(sizes, cost)
    work, splitting = np.zeros(len(expected[0])), 0.0
    work[0] = len(cost.shots) * sizes.base_work
    for stage, counts in zip(sizes.stages, expected, strict=True):
        # A size is left out if the run, with all its attempts, expects to meet it under 10⁻³ times.
        # `counts` is for one attempt at each shot, and a shot takes 1/`acceptance` attempts.
        for size in np.flatnonzero(counts[: stage.limit + 1] > 1e-3 * sizes.acceptance).tolist():
            # The size 0 has no task. A `Program` is a task of hafnians, the one kind that can be
            # split into smaller parts to fit in memory. `backend.work` is its work with any
            # splitting.
            task, unsplit = size and stage.task(size), counts[size] * stage.price(size)
            slowdown = backend.work(task, room) / task.work if isinstance(task, Program) else 1
            work[size] += unsplit * slowdown
            splitting += unsplit * (slowdown - 1)
    return BySize(np.mean(expected, axis=0), work, splitting)


def for_long_run(
    method: Method, backend: Bounded, cost: Cost, by_size: BySize, attempts: float
) -> Cap | None:
    """Return a cap that would at least halve a long run by leaving out a few shots, or None.

    `attempts` is the mean number of attempts at a shot. A run that fixes its total gets no cap.
    """
    sizes, (shots, work, _) = method.sizes, by_size
    seconds = backend.modelled_seconds(float(work.sum()) * attempts)
    if not sizes.can_cap or _is_fixed(method) or not LONG_SECONDS < seconds < math.inf:
        return None
    # `kept[s]` is the work that is left under a cap at the size s.
    kept = work.cumsum()
    if not isinstance(sizes, Foreseeable):  # a larger shot is given up only when it passes the cap
        # So each shot beyond s still takes the mean work of a shot of the size s.
        # The divisor is at least 1, since a size may have no shots.
        kept += (shots.sum() - shots.cumsum()) * work / np.maximum(shots, 1)
    # A cap on the clicks acts on their total, so the shots that it leaves out are counted by that.
    # No size exceeds the total, so under a cap of s clicks `kept[s]` still bounds the work, and one
    # index serves for both.
    if sizes.totals is not None:
        shots = len(cost.shots) * sizes.totals[: sizes.accepted.stop]
    # For each cap, these are the share of the work that is left, and the number of shots left out.
    shares, beyond = kept / work.sum(), shots.sum() - shots.cumsum()
    # Take the largest cap that makes the run quick, but raise it until it leaves out few shots.
    # Quick means half of LONG_SECONDS, or a tenth of the time if that is more. Few is never more
    # than half.
    quick = np.flatnonzero(shares <= max(LONG_SECONDS / 2 / seconds, 0.1))
    few = np.flatnonzero(beyond <= min(max(_FEW_SHARE * shots.sum(), _FEW_SHOTS), shots.sum() / 2))
    # `few` is not empty, since no shot lies beyond the last entry.
    size = int(max(quick.max(initial=0), few[0]))
    if size >= len(shares) or shares[size] > 0.5:
        return None
    # This is the cap on the total under which at most about one shot of the run passes that size.
    most = sizes.total_for(size, 1 / len(cost.shots))
    left_out = _left_out(method, most, len(cost.shots))
    return Cap(setting(f"max_{sizes.unit}", most), float(shares[size]), left_out, seconds)


def for_refusal(method: Method, backend: Bounded, shots: int, fits: int) -> str:
    """Return the end of a refusal, which offers a run of sizes up to `fits`, or else "".

    `fits` is the largest size that the device can take, and `shots` is the run's number of shots. A
    run that fixes its total is offered a smaller total, and any other a cap.
    """
    sizes, unit, is_fixed = method.sizes, method.sizes.unit, _is_fixed(method)
    # `UNMET` is a chance so small that no attempt of the new run should pass `fits`.
    most = sizes.total_for(fits, UNMET / shots)
    # A pure, undisplaced state has only even totals.
    if is_fixed and unit == "photons" and method.state.holds_pairs_only:
        most -= most % 2
    # A cap is of no use below the fewest photons or clicks that the run's other conditions need.
    least = method.measurement.least_photons if unit == "photons" else method.options.min_clicks
    if not sizes.can_cap or most < (least or 1):
        return ""
    if is_fixed:
        # So rare a number of clicks would be refused in its turn, since RAREST_CONDITION is the
        # chance below which a run gives up on meeting a condition.
        if sizes.totals is not None and sizes.totals[most] < RAREST_CONDITION:
            return ""
        time = format_seconds(_capped_seconds(method, backend, shots, most))
        return f"; up to {most} {unit} would fit, and take about {time}"
    if (left_out := _left_out(method, most, shots)) > _MOST_LEFT_OUT:
        return ""
    time = format_seconds(_capped_seconds(method, backend, shots, most))
    return (
        f"; {setting(f'max_{unit}', most)} would fit and take about {time}, and leaves out a "
        f"probability of about {left_out:.3g}"
    )


def _is_fixed(method: Method) -> bool:
    """Say whether the run fixes its total, by `photons` or `clicks` as its sizes are counted."""
    return method.options.values[method.sizes.unit] is not None


def _left_out(method: Method, most: int, shots: int) -> float:
    """Return the probability of a total above `most`.

    For photons it is exact. For clicks it is an estimate, which is refined only as far as matters
    to a run of so many shots. The `modelled` distribution is its last resort.
    """
    if (modelled := method.sizes.totals) is None:
        return method.state.totals.probability_above(most)
    return chance_of_more_clicks(method.state, modelled, most, shots)


def _capped_seconds(method: Method, backend: Bounded, shots: int, most: int) -> float:
    """Estimate the time of the run with its total capped at `most`, or fixed there.

    The same method is priced again under the new options. Its work is divided by the chance that an
    attempt meets the conditions which are checked afterwards (`filters`), and `cost.once` adds its
    set-up.
    """
    unit = method.sizes.unit
    changes = {unit: most if _is_fixed(method) else None, f"max_{unit}": most}
    capped = make_method(method.name, method.state, method.options.replace(**changes), method.seed)
    cost = cost_of(capped, range(shots))
    work = work_by_size(capped.sizes, backend, cost, backend.memory()).work.sum()
    return backend.seconds(work / rough_acceptance(method.state, capped.filters) + cost.once)
