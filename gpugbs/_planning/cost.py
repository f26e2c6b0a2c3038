"""Estimate the work of a run's shots, which does not depend on the machine.

*Work* is a model of time in complex multiply-adds, and to *price* something is to estimate its
work. A shot is the first of its *attempts* that meets the run's conditions. Each attempt takes some
`base_work`, and may have *stages*, such as groups of coupled modes. A stage's *size* is the number
of photons or clicks in its hafnians, and its `limit` is the largest that it can take.

To *foresee* the sizes is to draw them before the shots. If a method can, the first shots are priced
one by one. All other shots, however many, are priced by the distribution of their sizes, or by the
first shots' mean if that distribution is only bounded.

A method's `Sizes` (`_methods/sizes.py`) has that distribution for each stage, as `chances`.
`is_exact` says that it is known, and not just bounded, and `reached(p)` gives the size that each
stage reaches with the chance p. `max_rows` is the most attempts in one batch.

A stage's `price(n)` is its work at the size n, and `positive_values` lists the distinct sizes above
0 in an array. `method.filters` holds the conditions that are met by trying again. One is a
*herald*, which demands given readings in some modes, and another is a fixed total of photons.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald, TotalPhotons
from gpugbs._methods.method import Method
from gpugbs._methods.sizes import Foreseeable, Sizes, positive_values
from gpugbs._probabilities.rough import rough_acceptance

# The work that a `Span` aims at lies between these two, which are about 15 ms and half a second of
# one core. They are chosen: smaller spans would need more bookkeeping, and larger ones coarser
# batches.
SMALLEST_SPAN = 5e7
_LARGEST_SPAN = 2e9
_FORESEEING_WORK = 2e9  # the most work for the sizes that are foreseen at once
_TYPICAL_SHOTS = 301  # the shots over which the median work is taken; odd, so as to have a middle
# A size that a run's first attempts meet with less than this chance is safe to ignore. Even with a
# thousand attempts for each shot, the chance that any reaches it is only 1%.
UNMET = 1e-5
UNLIKELY = 1e-6  # a run that meets a size with less than this chance need not be ready for it


class Span(NamedTuple):
    """The consecutive shots start … stop − 1, and the estimated work of one attempt at each.

    `work` is the sum over those shots. `_runs/run.py` joins spans into the batches that it draws.
    """

    start: int
    stop: int
    work: float


@dataclass
class Cost:
    """The work of one attempt at each of a run's shots.

    Its *first* shots are those whose sizes have been foreseen. There may be none.
    """

    shots: range
    sizes: list[Array]  # the histogram of the first shots' sizes, for each stage
    largest: list[int]  # the largest size that the first shots may meet, for each stage
    spans: list[Span] = field(default_factory=list)  # the first shots
    totals: Counter[int] = field(default_factory=Counter)  # the first shots, by their totals
    work: float = 0.0  # of all shots
    once: float = 0.0  # further work that does not grow with the number of shots

    @property
    def rest(self) -> range:
        """The shots after the first ones."""
        return range(self.spans[-1].stop, self.shots.stop) if self.spans else self.shots


class Foreseen(NamedTuple):
    """The first attempts at some consecutive shots."""

    start: int  # the number of the first of these shots
    totals: Array  # each attempt's total of photons
    sizes: Array  # shots × stages
    work: Array  # of each attempt


def cost_of(method: Method, shots: range) -> Cost:
    """Price these shots. However many they are, this takes only seconds."""
    sizes, stages = method.sizes, method.sizes.stages
    cost = Cost(shots, [np.zeros(0)] * len(stages), [0] * len(stages))
    if not shots:
        return cost
    if not isinstance(sizes, Foreseeable):
        # `run_work` is the shots' number times an attempt's mean work, without the sizes that so
        # many shots will probably not meet. `set_up_work` is the preparation that is still to do.
        cost.work, cost.once = sizes.run_work(len(shots)), sizes.set_up_work(len(shots))
        return cost
    # Only one batch of shots is foreseen.
    first = next(foresee(sizes, shots))
    totals, counts = np.unique(first.totals, return_counts=True)
    cost.totals.update(dict(zip(totals.tolist(), counts.tolist(), strict=True)))
    cost.spans = _cut_into_spans(shots.start, first.work)
    cost.sizes = [np.bincount(own) for own in first.sizes.T]
    cost.largest = [len(histogram) - 1 for histogram in cost.sizes]
    # `each` is the mean work of a later shot. If the distribution of the sizes is only a bound, it
    # would overstate that work, so the first shots' mean stands.
    each, likely = float(first.work.mean()), likely_largest(sizes, cost)
    if cost.rest and sizes.is_exact:  # the first shots say little about the tail
        # This is the mean over the distribution, without the sizes beyond the `likely` ones.
        each = sizes.base_work + sizes.work_up_to(likely)
    cost.work = float(first.work.sum()) + each * len(cost.rest)
    # Some stages list the chances of all patterns of a size when they first meet it, and draw every
    # shot of that size from the list. That is counted once for each size of the first shots, and
    # for the largest likely one.
    for stage, histogram, top in zip(stages, cost.sizes, likely, strict=True):
        met = np.minimum(np.append(np.flatnonzero(histogram), top), stage.limit)
        cost.once += sum(map(stage.listing_work, positive_values(met)))
    if method.filters.conditions:  # the later attempts at a shot have other sizes
        # The chance UNMET is shared out among all shots of the run, which are numbered from 0, even
        # if `shots` is only a later part of it.
        cost.largest = list(map(max, cost.largest, sizes.reached(UNMET / shots.stop)))
    return cost


def foresee(sizes: Foreseeable, shots: range, scale: int = 1) -> Iterator[Foreseen]:
    """Yield the sizes and the work of these shots, as many at a time as a batch may hold.

    A batch has no more shots than `_FORESEEING_WORK` allows, at about the base work for each,
    unless that is under the chosen minimum of 16. `scale` multiplies the number of shots, for a
    GPU's larger batches.
    """
    rows = scale * min(sizes.max_rows, max(16, int(_FORESEEING_WORK / sizes.base_work)))
    for start in shots[::rows]:
        # The method draws the total and the stages' sizes of each shot's first attempt.
        totals, by_stage = sizes.foresee(np.arange(start, min(start + rows, shots.stop)))
        work = np.full(len(totals), sizes.base_work)
        for stage, own in zip(sizes.stages, by_stage.T, strict=True):
            # `own` has this stage's size in each shot. All sizes beyond the limit are priced alike,
            # since they are refused anyway. Each distinct size is priced once, into a table that
            # `own` then indexes.
            own = np.minimum(own, stage.limit + 1)
            prices = np.zeros(own.max() + 1)
            for size in positive_values(own):
                prices[size] = stage.price(size)
            work += prices[own]
        yield Foreseen(start, totals, by_stage, work)


def spans_of(sizes: Sizes, shots: range, scale: int = 1) -> Iterator[list[Span]]:
    """Price shots just before they are drawn, as many at a time as a batch may hold.

    Where the shots' sizes can be foreseen, a batch may hold `scale` times the usual number.
    """
    if isinstance(sizes, Foreseeable):
        for some in foresee(sizes, shots, scale):
            yield _cut_into_spans(some.start, some.work)
        return
    # Otherwise every shot is given the same mean work, so the spans are equally long. A method may
    # fix that length as `span_rows`.
    rows, each = sizes.max_rows, sizes.run_work(len(shots)) / max(1, len(shots))
    for first in shots[::rows]:
        end = min(first + rows, shots.stop)
        step = sizes.span_rows or math.ceil(_span_work((end - first) * each) / each)
        bounds = ((start, min(start + step, end)) for start in range(first, end, step))
        yield [Span(start, stop, (stop - start) * each) for start, stop in bounds]


def _span_work(whole: float) -> float:
    """Return the work to aim at for each span, among shots that take this much together.

    A sixteenth is chosen, so that the shots can be shared out in several batches.
    """
    return max(SMALLEST_SPAN, min(whole / 16, _LARGEST_SPAN))


def _cut_into_spans(first: int, work: Array) -> list[Span]:
    """Group the shots from `first` on into spans of similar work, given each shot's work."""
    # A span starts wherever the running sum passes a multiple of the target. A shot counts for at
    # most one target, so each large shot starts a span. `marks` has the number of each shot's span,
    # the −1 makes the first shot a start, and `reduceat` adds up the work from each start to the
    # next.
    target = _span_work(work.sum())
    marks = np.minimum(work, target).cumsum() // target
    starts = np.flatnonzero(np.diff(marks, prepend=-1))
    stops = [*starts[1:].tolist(), len(work)]
    sums = np.add.reduceat(work, starts).tolist()
    return [
        Span(first + start, first + stop, total)
        for start, stop, total in zip(starts.tolist(), stops, sums, strict=True)
    ]


def largest(sizes: Sizes, cost: Cost, count: float) -> list[int]:
    """Return each stage's largest size in the run.

    It is the largest among the first shots, or the size that `count` of the remaining shots are
    expected to reach, whichever is more.

    `count` may be far below 1, and is then about the chance that any does. The remaining shots take
    len(rest)/`acceptance` attempts, which turns `count` into a chance for one attempt.

    `acceptance` is the chance that the conditions allow an attempt's total.
    """
    if not cost.rest:
        return cost.largest
    return list(map(max, cost.largest, sizes.reached(count * sizes.acceptance / len(cost.rest))))


def likely_largest(sizes: Sizes, cost: Cost) -> list[int]:
    """Return the largest size that each stage will probably meet in the run.

    That is a size which half a shot of the run is expected to reach. If the distribution is only a
    bound, the first shots' largest size stands in.
    """
    return largest(sizes, cost, 0.5) if cost.rest and sizes.is_exact else cost.largest


def expected_counts(sizes: Sizes, cost: Cost) -> list[Array]:
    """Return for each stage how many of the run's shots are expected to have each size.

    The arrays are equally long. They leave out sizes that the run will probably not meet.
    """
    length, expected = max(likely_largest(sizes, cost), default=0) + 1, []
    for first, chances in zip(cost.sizes, sizes.chances, strict=True):
        counts = np.zeros(length)
        counts[: len(first)] = first
        # The later shots follow the distribution if it is known, and are otherwise taken to be like
        # the first ones. There are first shots then, since only a method that foresees its sizes
        # has a mere bound.
        if sizes.is_exact:
            counts[: len(chances)] += len(cost.rest) * chances[:length]
        else:
            counts *= len(cost.shots) / first.sum()
        expected.append(counts)
    return expected


def spread_of_totals(sizes: Sizes, cost: Cost) -> Counter[int]:
    """Count the shots by their totals, as foreseen or else as modelled. It is empty if unknown.

    `sizes.totals` is a model of the distribution of the clicks, or None where photons are counted.
    `sizes.accepted` is the range of totals that the conditions allow.
    """
    if sizes.totals is None or not cost.shots:
        return cost.totals
    # The 10⁻³⁰⁰ keeps the sum above zero. The chances are scaled to at least 100 shots, so that
    # rounding keeps their shape, and to at most 10¹⁵, so that the counts fit in integers. The unary
    # plus drops the totals whose count is 0.
    chances = sizes.totals[sizes.accepted.start : sizes.accepted.stop] + 1e-300
    counts = np.rint(chances / chances.sum() * min(max(len(cost.shots), 100), 1e15)).astype(int)
    return +Counter(dict(zip(sizes.accepted, counts.tolist(), strict=True)))


def typical_work(sizes: Sizes) -> tuple[float, bool]:
    """Return the work of an attempt of median size, and whether that is only a lower bound."""
    if isinstance(sizes, Foreseeable):
        some = next(foresee(sizes, range(_TYPICAL_SHOTS)))
        # These are the sizes of the shot whose work is the median.
        median = some.sizes[some.work.argsort()[len(some.work) // 2]].tolist()
    elif sizes.stages:
        # Each stage is given its own median size.
        median = sizes.reached(0.5)
    else:
        # Without stages there is no size, so the mean work serves.
        return sizes.expected_work(), False
    stages = list(zip(sizes.stages, median, strict=True))
    work = sizes.base_work + sum(stage.price(size) for stage, size in stages)
    # A stage is underpriced at a size beyond those that its model of work covers.
    return work, any(stage.is_underpriced(size) for stage, size in stages)


def expected_attempts(method: Method) -> float:
    """Estimate roughly how many attempts it takes to meet a herald and a total of photons.

    These are the conditions in which the methods differ most. `method.filters` holds those that
    are met by trying again. A method may make some of them more likely, which are called `eased`,
    and then states the attempts at those itself.

    `only` and `without` select conditions by their classes, and `rough_acceptance` estimates the
    chance that an attempt meets the selected ones.
    """
    awaited = method.filters.only(Herald, TotalPhotons).without(*method.sizes.eased)
    return method.sizes.eased_attempts / rough_acceptance(method.state, awaited)


def rough_work(method: Method, shots: int) -> float:
    """Estimate the work of a whole run, rejected attempts included, without a trial run.

    The conditions that `expected_attempts` leaves out are taken to be independent of the others.
    `rough_acceptance` estimates the chance that an attempt meets them.
    """
    cost = cost_of(method, range(shots))
    others = rough_acceptance(method.state, method.filters.without(Herald, TotalPhotons))
    return cost.work * expected_attempts(method) / others + cost.once
