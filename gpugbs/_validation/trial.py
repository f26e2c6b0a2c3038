"""The samples under test, with what the checks compare them to. Each part is computed once."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpugbs._measurement.moments import ReadingMoments
from gpugbs._memory import require_memory
from gpugbs._methods.options import Options
from gpugbs._states.state import State
from gpugbs._types import Array
from gpugbs._validation import expectations
from gpugbs._validation.check import Check
from gpugbs._validation.reference import (
    FULL_WORK,
    QUICK_WORK,
    REFERENCE_SEED,
    Reference,
    Unsound,
    kept_reference,
)

_ENTRIES_AT_ONCE = 1 << 22
_PAIR_BYTES = 240  # for each pair of modes, in all checks together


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
        require_memory(
            _PAIR_BYTES * state.detectors**2, f"comparing all pairs of {state.detectors} modes"
        )
        self.state, self.options = state, options.replace(device="cpu")
        self.measurement, self.detector = options.measurement, options.measurement.detector
        self.patterns, self.totals = patterns, patterns.sum(axis=1, dtype=np.int64)
        self.order = _shuffled_rows(patterns)  # a check that takes only some rows takes the first
        self.why_no_reference = self.approximation = ""  # as `reference` finds them

    @cached_property
    def exact(self) -> tuple[Array, Array] | None:
        return expectations.exact_moments(self.state, self.options)

    @cached_property
    def unconditioned(self) -> tuple[Array, Array]:
        """Means and covariances without the conditions: the readings', or if costly the counts'."""
        moments = ReadingMoments(self.state, self.detector)
        if moments.work(2) <= expectations.MOST_WORK:
            return moments.pairs()
        return self.state.detected_means(), self.state.detected_covariance()

    @cached_property
    def is_free(self) -> bool:
        return expectations.is_free(self.state, self.options)

    @cached_property
    def reference(self) -> Reference | None:
        """Free counts have closed forms, and need a reference only for their scatter."""
        is_known = self.is_free and self.detector.counts_photons
        work = QUICK_WORK if is_known else FULL_WORK
        try:
            reference = kept_reference(self.state, self.options, len(self.patterns), work)
        except Unsound as cause:
            self.why_no_reference = str(cause)
            return None
        self.approximation = reference.approximation
        return reference

    def left_out(self, name: str) -> Check:
        return Check(name, None, f"no sound reference: {self.why_no_reference}", is_left_out=True)

    def equal_sets(self) -> tuple[Array, Array]:
        """Equally many of the samples and of the reference."""
        assert self.reference is not None
        shots = min(len(self.patterns), len(self.reference.patterns))
        return self.patterns[self.order[:shots]], self.reference.patterns[:shots]

    @cached_property
    def averages(self) -> tuple[Averages, Averages] | None:
        """Those of the samples and of the state: exact, or from equally many shots of each."""
        if self.exact is not None:
            return _averages(self.patterns), Averages(0, *self.exact, squares=np.zeros(0))
        if self.reference is None:
            return None
        own, simulated = self.equal_sets()
        return _averages(own), _averages(simulated)

    def moment_check(self, name: str, sigma: float, observed: Array, expected: Array) -> Check:
        """The check of some moments in `averages`."""
        assert self.averages is not None
        shots, size = self.averages[0].shots, np.linalg.norm(expected)
        detail = (
            f"{np.linalg.norm(observed - expected) / size:.2%} rms" if size else "none expected"
        )
        if self.exact is None and self.reference is not None:
            detail += self.reference.described(shots)
        return Check(name, sigma, detail, observed, expected).over(shots)
