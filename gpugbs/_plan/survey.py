"""Draw every shot's total before any exponential work, to know a run's cost and cut it up."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpugbs._plan.sampler import Sampler
from gpugbs._types import Array

_SMALLEST_SPAN = 5e7  # units of work, about 15 ms of one core


class Span(NamedTuple):
    """Consecutive shots, and their estimated work."""

    start: int
    stop: int
    work: float


@dataclass
class Survey:
    """What the first attempts at a run's shots hold."""

    largest: list[int]  # the most photons in each block
    totals: Counter[int] = field(default_factory=Counter)
    spans: list[Span] = field(default_factory=list)

    @property
    def work(self) -> float:
        return sum(span.work for span in self.spans)

    def batches(self, work: float, max_rows: int) -> Iterator[Span]:
        """Merge the spans into batches of about this much work."""
        batch = None
        for span in self.spans:
            if batch and (batch.work + span.work > work or span.stop - batch.start > max_rows):
                yield batch
                batch = None
            batch = Span(batch.start, span.stop, batch.work + span.work) if batch else span
        if batch:
            yield batch


def survey(sampler: Sampler, start: int, stop: int) -> Survey:
    result = Survey(largest=[0] * len(sampler.blocks))
    for first in range(start, stop, sampler.max_rows):
        shots = np.arange(first, min(first + sampler.max_rows, stop))
        attempts = sampler.begin(shots, np.zeros_like(shots), inputs_too=False)
        totals, counts = np.unique(attempts.totals, return_counts=True)
        result.totals.update(dict(zip(totals.tolist(), counts.tolist(), strict=True)))
        work = np.full(len(shots), 300 + 4 * sampler.modes + sampler.source.work)
        for index, block in enumerate(sampler.blocks):
            sizes = np.minimum(attempts.block_totals[:, index] * attempts.viable, block.limit + 1)
            costs = np.zeros(sizes.max() + 1)
            for size in np.unique(sizes[sizes > 0]).tolist():
                costs[size] = block.work(min(size, block.limit)) + 100 * size
            work += costs[sizes]
            most = int((attempts.block_totals[:, index] * attempts.viable).max())
            result.largest[index] = max(result.largest[index], most)
        # Coarser spans for a longer run keep this list short.
        result.spans += _cut(first, work, max(_SMALLEST_SPAN, min(work.sum() / 16, 2e9)))
    return result


def _cut(first: int, work: Array, target: float) -> list[Span]:
    """Spans of about `target` work. A larger shot has a span to itself."""
    marks = np.minimum(work, target).cumsum() // target
    starts = np.flatnonzero(np.diff(marks, prepend=-1))
    stops = [*starts[1:].tolist(), len(work)]
    sums = np.add.reduceat(work, starts).tolist()
    return [
        Span(first + start, first + stop, total)
        for start, stop, total in zip(starts.tolist(), stops, sums, strict=True)
    ]
