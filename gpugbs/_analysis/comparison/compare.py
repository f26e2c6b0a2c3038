"""The public function `compare`, which weighs a state against rival hypotheses.

The probabilities of bright patterns cost too much. So the test is made on subsystems, which are
subsets of the modes, or else on the whole patterns that have small totals (`whole_patterns.py`).

ΔH is the mean log-likelihood ratio that `compare` defines. A *hypothesis* is the state or a rival,
given as a function from some detectors to the light there (`evidence/rivals.py`).

A hypothesis of None is the uniform rival, under which all patterns of a total are equally likely. A
shot's *total* is the sum of its detectors' readings. A `Readout` describes the detectors, and its
`most` is their largest reading or None. A *machine* is a pair of a device and a bound on its
memory, and the bound is always None here. *Work* is estimated in complex multiply-adds.

`state_of` unwraps a user's `GaussianState` into the internal `State`. Its method `at_detectors` is
the state's own hypothesis, and `rivals_of` makes those of the rivals, by name. `Shots` wraps the
samples, reads them in chunks through a checking function, and has each shot's total in `totals`.
`named` spells an argument for a message, as in Python or as a flag of the command line.

A `Subsystem` holds the distinct patterns that some shots have on some modes, and how often each
occurs. A hypothesis's `Scores` are its ln P(s | C) for as many of those as a budget pays for, with
the `work` that they took. `Subsystem.difference` turns two of them into ΔH, its error and the
number of shots used. `WholePatterns` gives the scores of one hypothesis on all modes.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._analysis.comparison.likelihoods import Scores, Subsystem
from gpugbs._analysis.comparison.result import Comparison
from gpugbs._analysis.comparison.subsystems import checked_subsystems, growing
from gpugbs._analysis.comparison.whole_patterns import WholePatterns, by_total, checked_totals
from gpugbs._analysis.evidence.rivals import Hypothesis, rivals_of
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.whole_total import quick_law, rival_laws
from gpugbs._backends.select import select_backend
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, explains_memory_errors, is_on_terminal
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._probabilities.table import table_work
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL
from gpugbs._states.state import State

# The budgets of work, in complex multiply-adds, for one hypothesis on one subsystem and for a whole
# series. The latter is about 40 s on two cores.
_EACH_WORK, _SERIES_WORK = 2e10, 2e11
_CHOSEN_WORK = 2e11  # shared among the rivals and the subsystems or totals that a user chose
_NOT_JUDGED = math.nan, math.nan, 0  # in place of ΔH, its error and the number of shots
# A larger share of the shots at the lowest or highest total suggests a cut. The share is chosen,
# and a smaller one would suspect more sets of shots that were not selected.
_PILE_UP = 0.05


@explains_memory_errors
def compare(
    state: GaussianState,
    samples: ArrayLike,
    rivals: Sequence[str] | Mapping[str, GaussianState] | None = None,
    *,
    detector: str | Detector = "pnr",
    subsystems: Sequence[Sequence[int]] | None = None,
    totals: Iterable[int] | None = None,
    device: str = "auto",
) -> Comparison:
    """Test whether the samples favour a state over its rivals, by the Bayesian test.

    On each subsystem, which is a subset of the modes, it computes the mean over the shots

        ΔH = ⟨ln P(s | C) − ln P_rival(s | C)⟩.

    Here s is a shot's pattern on the subsystem, and C is the sum of its readings there. ΔH is
    positive where the shots favour the state. Since C is given, it judges how the readings are
    spread over the modes, and not how likely their sum is.

    With `totals`, it takes whole patterns instead, and gives ΔH and the cross-entropy for the shots
    of each total. The cross-entropy is ΔH against the rival under which all patterns of a total are
    equally likely. Where P(C) can only be estimated, the errors include that of the estimate.

    Args:
        state: the state that the samples are said to come from.
        samples: the patterns, as shots × modes. A `numpy.memmap` is never in memory all at once.
        rivals: some of "squashed", "thermal", "distinguishable" and "uniform", or a dict from names
            to states. The first three need a state from `from_interferometer`. None takes all that
            apply.
        detector: "pnr", "threshold" or a `Detector`.
        subsystems: lists of modes. None takes a series of growing ones, which ends after about
            40 s on two cores. That time is estimated, so the result never depends on the clock.
        totals: the totals to judge on all modes, such as `range(10, 21)`, in place of `subsystems`.
            Each gets about five seconds for each hypothesis, or more if the totals and rivals are
            few, or as long as 100 shots need. A default rival that would take minutes for those is
            left out.
        device: where the probabilities of single shots are computed, as for `sample`.

    Returns:
        A `Comparison`. Print it for a table and the verdicts.

    Raises:
        ValueError: if an argument makes no sense, or a rival cannot be made from this state.
        CapacityError: if one of the given subsystems or totals, or the first subsystem of the
            series, costs too much.
        DeviceError: if a GPU was asked for and cannot be used.

    >>> optics = gpugbs.haar_unitary(4, seed=1)
    >>> state = gpugbs.GaussianState.from_interferometer(optics, 0.6, transmission=0.7)
    >>> shots = gpugbs.sample(state, 2000, detector="threshold", seed=1)
    >>> gaps, errors = gpugbs.compare(state, shots, detector="threshold").evidence["thermal"]
    >>> bool(gaps[-1] > 5 * errors[-1])
    True
    """
    # `DETECTOR.checked` turns the argument into a `Detector`. `readout.checked` refuses rows that
    # are not possible readings of so many detectors.
    readout, inner = Readout(DETECTOR.checked(detector)), state_of(state)
    plan = Plan.of(state, rivals, readout, device, subsystems=subsystems, totals=totals)
    return run_comparison(
        plan, Shots(samples, partial(readout.checked, "samples", modes=inner.detectors))
    )


class Plan(NamedTuple):
    """The arguments of `compare` other than the samples, after they have been checked.

    `subsystems` is None for the default series, and `totals` is None unless whole patterns are
    compared.
    """

    state: State
    rivals: dict[str, Hypothesis]
    readout: Readout
    subsystems: list[Array] | None
    totals: list[int] | None
    are_rivals_named: bool  # if not, they are the default ones, which may be left out
    device: str

    @classmethod
    def of(
        cls,
        state: GaussianState,
        rivals: Any,
        readout: Readout,
        device: str,
        *,
        subsystems: Any,
        totals: Any,
    ) -> "Plan":
        """Check the user's arguments, so that a mistake is reported before any long work."""
        inner = state_of(state)
        # These refuse a state that was made without saying how bright it is, and a list of dark
        # counts of the wrong length. The brightness matters even at a given C, since it sets how
        # many photons go to the other modes, or share a detector.
        inner.require_strength("a comparison needs")
        readout.dark_counts(inner.detectors)
        if checks.device("device", device).startswith("cuda"):
            select_backend(device, "double")  # refused now, and not after the long work
        # `checked_subsystems` and `checked_totals` refuse bad values, and return plain lists.
        chosen = None if subsystems is None else checked_subsystems(subsystems, inner.detectors)
        if totals is not None and subsystems is not None:
            raise ValueError(
                f"{named('totals')} judges all modes, so it does not go with {named('subsystems')}"
            )
        totals = None if totals is None else checked_totals(totals)
        hypotheses = rivals_of(state, rivals)
        return cls(
            inner,
            hypotheses,
            readout,
            chosen,
            totals,
            are_rivals_named=rivals is not None,
            device=device,
        )


def run_comparison(plan: Plan, shots: Shots, is_selected: bool = False) -> Comparison:
    """Do the work of `compare`. `is_selected` says that the shots were drawn under a condition.

    Selecting shots by their whole total changes their distribution on a smaller subsystem, even at
    a given C, since the pattern there is correlated with the total of the other modes. So the
    result then warns of a bias. Shots whose histogram looks cut count as selected too.
    """
    left_out: dict[str, str] = {}
    cross_entropy = None
    if plan.totals is None:
        subsystems, table = _on_subsystems(plan, shots)
    else:
        subsystems, (table, left_out) = [list(range(shots.modes))], _on_totals(plan, shots)
        # The table is rivals × (ΔH, its error, the shots used) × steps, where a step is a subsystem
        # or a total. Here it has one more rival at its end, which is the cross-entropy.
        cross_entropy, table = (table[-1, 0], table[-1, 1]), table[:-1]
    # Huge totals are lumped into the last entry, so that the histogram stays small.
    histogram = np.bincount(shots.totals.clip(max=MAX_LISTED_TOTAL))
    is_selected |= _looks_selected(histogram, shots.modes * (plan.readout.most or math.inf))
    # The result can plot the histogram with each hypothesis's distribution of the total. Those
    # curves ignore conditions, so selected shots get none.
    state, rivals = (None, {}) if is_selected else (plan.state.at_detectors, plan.rivals)
    # A *law* is the distribution of the total. The result computes those only when asked to.
    # `quick_law` gives one up to the histogram's last total, or None if the hypothesis is None or
    # the law costs too much. `rival_laws` gives those of the rivals that have one.
    law_arguments = plan.readout, shots.modes, len(histogram) - 1
    return Comparison(
        shots=len(shots),
        subsystems=subsystems,
        evidence={name: (own[0], own[1]) for name, own in zip(plan.rivals, table, strict=True)},
        used={name: own[2].astype(int) for name, own in zip(plan.rivals, table, strict=True)},
        totals=plan.totals,
        cross_entropy=cross_entropy,
        _left_out=left_out,
        _is_biased=is_selected and min(map(len, subsystems)) < shots.modes,
        _histogram=histogram,
        _state_law=partial(quick_law, state, *law_arguments),
        _rival_laws=partial(rival_laws, rivals, *law_arguments),
    )


def _with_progress(steps: Sequence[Any], name: str) -> Iterable[Any]:
    """Go through the steps, with a progress bar if there is a terminal."""
    from tqdm import tqdm

    style = {"desc": name, "delay": 1, "leave": False, "disable": not is_on_terminal()}
    return tqdm(steps, bar_format="{desc} {n}/{total} |{bar}| {elapsed}", **style)


def _chosen_budget(plan: Plan, steps: int) -> float:
    """Return the work for one hypothesis on one of the user's `steps` subsystems or totals.

    It is an equal share of `_CHOSEN_WORK`, but no less than a step of the default series gets.
    """
    return max(_EACH_WORK, _CHOSEN_WORK / steps / len(plan.rivals))


def _on_totals(plan: Plan, shots: Shots) -> tuple[Array, dict[str, str]]:
    """Compare the hypotheses on the whole patterns of each total.

    The table is rivals × (ΔH, its error, the shots used) × totals, with the cross-entropy as a last
    rival. Beside it are the reasons for which default rivals were left out at some totals.
    """
    assert plan.totals is not None
    # `patterns` maps each total that occurs to the distinct patterns of its shots.
    patterns, modes = by_total(shots, plan.totals, plan.readout), np.arange(shots.modes)
    # The name None stands for the state itself. The uniform rival has no state, and is left out.
    states = {None: plan.state} | {name: each(modes) for name, each in plan.rivals.items() if each}
    # Each hypothesis gets its own stream of random numbers, for its estimates of P(C).
    hypotheses = {
        name: WholePatterns(state, plan.readout, (plan.device, None), stream)
        for stream, (name, state) in enumerate(states.items())
    }
    judged = {name: list(patterns) for name in hypotheses}  # the totals of each
    left_out: dict[str, str] = {}

    @contextmanager
    def attempt(name: str | None, total: int) -> Iterator[None]:
        """Handle a `CapacityError` from the work on one hypothesis and total.

        A default rival is left out at that total. For the state, or for a rival that the user
        named, the whole comparison is refused.
        """
        try:
            yield
        except CapacityError as error:
            if name is None or plan.are_rivals_named:
                whose = "the state" if name is None else f"the rival {name!r}"
                raise CapacityError(
                    f"the total {total} cannot be compared: for {whose}, {error}"
                ) from None
            judged[name].remove(total)
            left_out.setdefault(name, str(error))

    # The quick tests come first, so that a refusal does not follow long work. `require_affordable`
    # refuses a total if even the fewest shots worth judging take too long. `prepare` then finds
    # P(C), exactly or by an estimate, and `require_norm` refuses a total for which it could not.
    for name, hypothesis in hypotheses.items():
        for total in sorted(patterns):
            with attempt(name, total):
                hypothesis.require_affordable(total, patterns[total])
    for name, hypothesis in hypotheses.items():
        hypothesis.prepare(judged[name])
        for total in sorted(judged[name]):
            with attempt(name, total):
                hypothesis.require_norm(total)
    # A hypothesis's *scores* are its ln P(s | C) for the patterns. The cross-entropy is ΔH against
    # the uniform scores, so those end each column.
    budget, columns = _chosen_budget(plan, len(patterns)), {}
    for total in _with_progress(list(patterns), "totals"):
        own, uniform = patterns[total], patterns[total].uniform_scores()
        scores: dict[str | None, Scores] = {
            name: uniform for name, each in plan.rivals.items() if each is None
        }
        for name in (name for name in hypotheses if total in judged[name]):
            with attempt(name, total):
                scores[name] = hypotheses[name].scores(total, own, budget)
        columns[total] = [
            _NOT_JUDGED if rival is None else own.difference(scores[None], rival)
            for rival in [*map(scores.get, plan.rivals), uniform]
        ]
    # This column stands for a total that no shot has.
    empty = [_NOT_JUDGED] * (len(plan.rivals) + 1)
    return np.array([columns.get(each, empty) for each in plan.totals]).transpose(1, 2, 0), left_out


def _on_subsystems(plan: Plan, shots: Shots) -> tuple[list[list[int]], Array]:
    """Compare the hypotheses on one subsystem after another, as far as the budget of work allows.

    Return those subsystems, and a table of rivals × (ΔH, its error, the shots used) × subsystems.

    The user's subsystems must all be compared. The default series just ends at the first that costs
    too much, unless none has been compared yet.
    """
    # `growing` gives nested subsystems, each of which adds the modes that are most correlated with
    # the earlier ones in the state.
    series, is_chosen = plan.subsystems or growing(plan.state), plan.subsystems is not None
    each = _chosen_budget(plan, len(series)) if is_chosen else _EACH_WORK
    done: list[list[int]] = []
    columns, spent, last = [], 0.0, 0.0
    for modes in _with_progress(series, "subsystems"):
        # The next subsystem is taken to need half as much work again as the last one. That factor
        # is chosen, and affects only where the series ends.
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
    return done, np.array(columns).transpose(1, 2, 0)


def _on_subsystem(plan: Plan, shots: Shots, modes: Array, budget: float) -> tuple[list[Any], float]:
    """Return (ΔH, its error, the shots used) against each rival, and the work that it took.

    `budget` is the work for each hypothesis. In `states`, the state comes first, and the uniform
    rival stays None.
    """
    # `at` keeps the detectors of these modes alone, with their own dark counts.
    readout, machine = plan.readout.at(modes), (plan.device, None)
    states = [each and each(modes) for each in (plan.state.at_detectors, *plan.rivals.values())]
    # If every hypothesis can afford a table of all possible patterns, all shots can be used.
    # Otherwise each pattern is computed by itself, as far as the budget goes. `table_work` is the
    # work of such a table of probabilities.
    by_tables = all(table_work(each, readout) <= budget for each in states if each)
    subsystem, scores = Subsystem(shots, modes, readout, by_tables), {}
    names = ["the state", *(f"the rival {name!r}" for name in plan.rivals)]
    # Partly distinguishable light has more modes (`State.modes`) than detectors. States with many
    # are the likeliest to be refused, so they come first, before work is spent on the others.
    for at in sorted(range(len(states)), key=lambda at: -getattr(states[at], "modes", 0)):
        try:
            scores[at] = subsystem.scores(states[at], machine, budget)
        except CapacityError as error:
            raise CapacityError(f"for {names[at]}, {error}") from None
    column = [subsystem.difference(scores[0], scores[at]) for at in range(1, len(states))]
    return column, sum(each.work for each in scores.values())


def _looks_selected(histogram: Array, most: float) -> bool:
    """Tell whether the totals end abruptly, other than at 0 or at the largest possible, `most`.

    `histogram` counts the shots of each total. A distribution that was not cut fades out, so few
    shots have its lowest or its highest total. An end is abrupt if it holds more than the share
    `_PILE_UP` of the shots, and more than 20, a chosen number that keeps small samples from
    suspicion.
    """
    seen, enough = np.flatnonzero(histogram), max(20, _PILE_UP * histogram.sum())
    ends = [end for end in (seen[0], seen[-1]) if 0 < end < most]
    return any(histogram[end] > enough for end in ends)
