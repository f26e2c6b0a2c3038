"""The samples under test, with what the checks compare them to. Each part is computed once."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpugbs._errors import CapacityError
from gpugbs._methods.options import Options
from gpugbs._runs.run import Run
from gpugbs._states.state import State
from gpugbs._types import Array
from gpugbs._validation import expectations, statistics
from gpugbs._validation.check import Check

REFERENCE_SEED = 0x76616C6964617465  # unlikely to be the seed of the samples under test
_REFERENCE_SHOTS, LEAST_REFERENCE_SHOTS, _REFERENCE_WORK = 200_000, 100, 6e10
_ENTRIES_AT_ONCE = 1 << 22


def chunks(patterns: Array, dtype: DTypeLike = float) -> Iterator[Array]:
    rows = max(1, _ENTRIES_AT_ONCE // patterns.shape[1])
    return (patterns[at : at + rows].astype(dtype) for at in range(0, len(patterns), rows))


def _shuffled_rows(patterns: Array) -> Array:
    """The rows in a random order that depends on what they hold, and not on where they stand."""
    generator = np.random.default_rng(REFERENCE_SEED)
    salt = generator.integers(1 << 64, size=patterns.shape[1], dtype=np.uint64)
    hashes = np.concatenate([chunk @ salt for chunk in chunks(patterns, np.uint64)])
    return generator.permutation(hashes.argsort(kind="stable"))


class Averages(NamedTuple):
    shots: int
    means: Array  # ⟨sᵢ⟩
    products: Array  # ⟨sᵢsⱼ⟩
    squares: Array  # ⟨sᵢ²sⱼ²⟩


def _averages(patterns: Array) -> Averages:
    products = np.zeros((2, patterns.shape[1], patterns.shape[1]))
    for chunk in chunks(patterns):
        squares = chunk**2
        products += [chunk.T @ chunk, squares.T @ squares]
    return Averages(len(patterns), patterns.mean(axis=0), *products / len(patterns))


class Trial:
    def __init__(self, state: State, patterns: Array, options: Options) -> None:
        self.state, self.options = state, options.replace(device="cpu")
        self.measurement, self.detector = options.measurement, options.measurement.detector
        self.patterns, self.totals = patterns, patterns.sum(axis=1, dtype=np.int64)
        self.order = _shuffled_rows(patterns)  # a check that takes only some rows takes the first

    def simulate(self, options: Options, shots: int, needed: bool) -> Array | None:
        """Exact samples for what has no closed form: as many as some seconds' work allows."""
        least = min(shots, LEAST_REFERENCE_SHOTS)
        try:
            run = Run(self.state, options, shots, REFERENCE_SEED)
            affordable = run.shots_within(_REFERENCE_WORK)
            if affordable < least and not needed:
                return None
            return np.concatenate([patterns for _, patterns in run.batches(max(least, affordable))])
        except CapacityError:
            if needed:
                raise
            return None

    @cached_property
    def exact(self) -> tuple[Array, Array] | None:
        return expectations.exact_moments(self.state, self.options)

    @cached_property
    def reference(self) -> Array | None:
        shots = min(len(self.patterns), _REFERENCE_SHOTS)
        return self.simulate(self.options, shots, needed=self.exact is None)

    @cached_property
    def averages(self) -> tuple[Averages, Averages]:
        """Those of the samples and of the state: exact, or from equally many shots of each."""
        if self.exact is not None:
            return _averages(self.patterns), Averages(0, *self.exact, squares=np.zeros(0))
        assert self.reference is not None
        return _averages(self.patterns[self.order[: len(self.reference)]]), _averages(
            self.reference
        )

    def moment_check(self, name: str, scores: Array, observed: Array, expected: Array) -> Check:
        """The check of some moments in `averages`, from the score of each."""
        shots, size = self.averages[0].shots, np.linalg.norm(expected)
        detail = (
            f"{np.linalg.norm(observed - expected) / size:.2%} rms" if size else "none expected"
        )
        detail += f", against {shots} simulated shots" * (self.exact is None)
        return Check(name, statistics.largest_sigma(scores), detail, observed, expected).over(shots)
