"""The public function `compare`, which weighs a state against rival hypotheses.

Probabilities of whole patterns cost too much, so the test is made on subsystems, which are subsets
of the modes.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._analysis.comparison.likelihoods import Subsystem
from gpugbs._analysis.comparison.result import Comparison
from gpugbs._analysis.comparison.subsystems import checked_subsystems, growing
from gpugbs._analysis.evidence.rivals import Hypothesis, rivals_of
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.whole_total import quick_law, rival_laws
from gpugbs._backends.select import select_backend
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, explains_memory_errors, is_on_terminal
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._probabilities.table import table_work
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL
from gpugbs._states.state import State

# The budgets of work, in complex multiply-adds, for one hypothesis on one subsystem and for a whole
# series. The latter is about 40 s on two cores.
_EACH_WORK, _SERIES_WORK = 2e10, 2e11
_CHOSEN_WORK = 2e11  # shared among the rivals and the subsystems, if the user chose the latter
_PILE_UP = 0.05  # a larger share of the shots at the lowest or highest total suggests a cut


@explains_memory_errors
def compare(
    state: GaussianState,
    samples: ArrayLike,
    rivals: Sequence[str] | Mapping[str, GaussianState] | None = None,
    *,
    detector: str | Detector = "pnr",
    subsystems: Sequence[Sequence[int]] | None = None,
    device: str = "auto",
) -> Comparison:
    """Test whether the samples favour a state over its rivals, by the Bayesian test.

    On each subsystem, which is a subset of the modes, it computes the mean over the shots

        ΔH = ⟨ln P(s | C) − ln P_rival(s | C)⟩.

    Here s is a shot's pattern on the subsystem, and C is the sum of its readings there. ΔH is
    positive where the shots favour the state.

    Args:
        state: the state that the samples are said to come from.
        samples: the patterns, as shots × modes. A `numpy.memmap` is never in memory all at once.
        rivals: some of "squashed", "thermal", "distinguishable" and "uniform", or a dict from names
            to states. The first three need a state from `from_interferometer`. None takes all that
            apply.
        detector: "pnr", "threshold" or a `Detector`.
        subsystems: lists of modes. None takes a series of growing ones, which ends after about a
            minute on two cores. That time is estimated, so the result never depends on the clock.
        device: where the probabilities of single shots are computed, as for `sample`.

    Returns:
        A `Comparison`. Print it for a table and the verdicts.

    Raises:
        ValueError: if an argument makes no sense, or a rival cannot be made from this state.
        CapacityError: if one of the given subsystems, or the first of the series, costs too much.
        DeviceError: if a GPU was asked for and cannot be used.

    >>> optics = gpugbs.haar_unitary(4, seed=1)
    >>> state = gpugbs.GaussianState.from_interferometer(optics, 0.6, transmission=0.7)
    >>> shots = gpugbs.sample(state, 2000, detector="threshold", seed=1)
    >>> gaps, errors = gpugbs.compare(state, shots, detector="threshold").evidence["thermal"]
    >>> bool(gaps[-1] > 5 * errors[-1])
    True
    """
    readout, inner = Readout(DETECTOR.checked(detector)), state_of(state)
    plan = Plan.of(state, rivals, readout, subsystems, device)
    return run_comparison(
        plan, Shots(samples, partial(readout.checked, "samples", modes=inner.detectors))
    )


class Plan(NamedTuple):
    """The arguments of `compare` other than the samples, after they have been checked."""

    state: State
    rivals: dict[str, Hypothesis]
    readout: Readout
    subsystems: list[Array] | None
    device: str

    @classmethod
    def of(
        cls, state: GaussianState, rivals: Any, readout: Readout, subsystems: Any, device: str
    ) -> "Plan":
        inner = state_of(state)
        inner.require_strength("a comparison needs")
        readout.dark_counts(inner.detectors)
        if checks.device("device", device).startswith("cuda"):
            select_backend(device, "double")  # refused now, and not after the long work
        chosen = None if subsystems is None else checked_subsystems(subsystems, inner.detectors)
        return cls(inner, rivals_of(state, rivals), readout, chosen, device)


def run_comparison(plan: Plan, shots: Shots, is_selected: bool = False) -> Comparison:
    """Compare the hypotheses on one subsystem after another, as far as the budget of work allows.

    `is_selected` says that the shots are known to have been drawn under a condition.
    """
    from tqdm import tqdm

    series, is_chosen = plan.subsystems or growing(plan.state), plan.subsystems is not None
    each = (
        max(_EACH_WORK, _CHOSEN_WORK / len(series) / len(plan.rivals)) if is_chosen else _EACH_WORK
    )
    done: list[list[int]] = []
    columns, spent, last = [], 0.0, 0.0
    style = {"desc": "subsystems", "delay": 1, "leave": False, "disable": not is_on_terminal()}
    for modes in tqdm(series, bar_format="{desc} {n}/{total} |{bar}| {elapsed}", **style):
        if not is_chosen and spent + 1.5 * last > _SERIES_WORK:
            break
        try:
            column, last = _on_subsystem(plan, shots, modes, each)
        except CapacityError as error:
            if is_chosen or not done:
                raise CapacityError(
                    f"a subsystem of {len(modes)} modes cannot be compared: {error}"
                ) from None
            break
        spent += last
        columns.append(column)
        done.append(modes.tolist())
    table = np.array(columns).transpose(1, 2, 0)
    histogram = np.bincount(shots.totals.clip(max=MAX_LISTED_TOTAL))
    is_selected |= _looks_selected(histogram, shots.modes * (plan.readout.most or math.inf))
    state, rivals = (None, {}) if is_selected else (plan.state.at_detectors, plan.rivals)
    law_arguments = plan.readout, shots.modes, len(histogram) + 200
    return Comparison(
        len(shots),
        done,
        {name: (own[0], own[1]) for name, own in zip(plan.rivals, table, strict=True)},
        {name: own[2].astype(int) for name, own in zip(plan.rivals, table, strict=True)},
        is_selected and min(map(len, done)) < shots.modes,
        histogram,
        partial(quick_law, state, *law_arguments),
        partial(rival_laws, rivals, *law_arguments),
    )


def _on_subsystem(plan: Plan, shots: Shots, modes: Array, budget: float) -> tuple[list[Any], float]:
    """Return (ΔH, its error, the shots used) against each rival, and the work that it took."""
    readout, machine = plan.readout.at(modes), (plan.device, None)
    states = [each and each(modes) for each in (plan.state.at_detectors, *plan.rivals.values())]
    by_tables = all(table_work(each, readout) <= budget for each in states if each)
    subsystem, scores = Subsystem(shots, modes, readout, by_tables), {}
    names = ["the state", *(f"the rival {name!r}" for name in plan.rivals)]
    # States with many internal modes are the likeliest to be refused, so they come first.
    for at in sorted(range(len(states)), key=lambda at: -getattr(states[at], "modes", 0)):
        try:
            scores[at] = subsystem.scores(states[at], machine, budget)
        except CapacityError as error:
            raise CapacityError(f"for {names[at]}, {error}") from None
    column = [subsystem.difference(scores[0], scores[at]) for at in range(1, len(states))]
    return column, sum(each.work for each in scores.values())


def _looks_selected(histogram: Array, most: float) -> bool:
    """Tell whether the totals end abruptly, other than at 0 or at the largest possible, `most`."""
    seen, enough = np.flatnonzero(histogram), max(20, _PILE_UP * histogram.sum())
    ends = [end for end in (seen[0], seen[-1]) if 0 < end < most]
    return any(histogram[end] > enough for end in ends)
