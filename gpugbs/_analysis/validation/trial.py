"""The samples under test, with what the checks compare them to. Each part is computed once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.evidence.reference import (
    FULL_WORK,
    QUICK_WORK,
    Reference,
    Unsound,
    kept_reference,
)
from gpugbs._analysis.evidence.shots import Modes, Shots
from gpugbs._analysis.validation import expectations
from gpugbs._analysis.validation.check import Check
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_MODES_IN_PAIRS = 2048  # of more modes, only the pairs of the brightest are compared
_MODES_AT_ONCE, _ROWS_AT_ONCE = 256, 2048


class Averages(NamedTuple):
    """The moments of the readings sᵢ over so many shots. Exact ones have 0 shots and no squares."""

    shots: int
    means: Array  # ⟨sᵢ⟩
    products: Array  # ⟨sᵢsⱼ⟩
    squares: Array  # ⟨sᵢ²sⱼ²⟩


def _averages(shots: Shots, modes: Modes) -> Averages:
    means = shots.means[modes]
    products = np.zeros((2, len(means), len(means)))
    for chunk in shots.in_any_order(modes, _ROWS_AT_ONCE):
        # Single precision holds sums of small counts exactly.
        values = chunk.astype(np.float32 if shots.largest <= 7 else float)
        products[0] += values.T @ values
        if shots.largest > 1:
            products[1] += (values := values**2).T @ values
    squares = products[int(shots.largest > 1)]
    return Averages(len(shots), means, products[0] / len(shots), squares / len(shots))


class Trial:
    """What every check is given: the samples, the state, and the values that are expected.

    An expected value is exact where there is a closed form. Otherwise it comes from the reference,
    a set of simulated shots (`reference.py`). The samples are called free if no condition changes
    their distribution.
    """

    def __init__(self, state: State, shots: Shots, options: Options) -> None:
        self.state, self.shots, self.options = state, shots, options
        self.measurement, self.detector = options.measurement, options.measurement.detector
        self.totals = shots.totals
        self.order = shots.order  # a check that can afford only some rows takes the first of these
        self.why_no_reference = self.approximation = ""  # both are set by `reference`
        self.paired = self.brightest(_MODES_IN_PAIRS)  # the modes whose pairs are compared

    def brightest(self, count: int) -> Array:
        """Return the `count` modes that the state sends most light to, in ascending order."""
        return np.sort((-self.state.detected_means()).argsort(kind="stable")[:count])

    def moments_of(self, modes: Array) -> ReadingMoments:
        """Return the exact moments of these modes' readings, without the conditions."""
        is_whole = len(modes) == self.state.detectors
        own = self.state if is_whole else self.state.at_some_strength.at_detectors(modes)
        return ReadingMoments(own, self.detector.at(modes))

    def which(self, modes: Array) -> str:
        """Return the words that tell the user if a check took only the brightest modes."""
        return f" of the {len(modes)} brightest modes" if len(modes) < self.state.detectors else ""

    @cached_property
    def exact(self) -> tuple[Array, Array] | None:
        """⟨sᵢ⟩ and ⟨sᵢsⱼ⟩ of the paired modes, or None where there is no closed form."""
        if not self.is_free:
            is_whole = len(self.paired) == self.state.detectors
            return expectations.exact_moments(self.state, self.options) if is_whole else None
        if (moments := self.moments_of(self.paired)).work(2) > expectations.MOST_WORK:
            return None
        means, covariance = moments.pairs()
        return means.clip(0), (covariance + np.outer(means, means)).clip(0)

    @cached_property
    def exact_singles(self) -> tuple[Array, Array] | None:
        """The exact mean and variance of every mode, or None where there is no closed form."""
        if self.exact is None or len(self.paired) == self.state.detectors:
            return self.exact and (self.exact[0], self.exact[1].diagonal() - self.exact[0] ** 2)
        parts = np.array_split(
            np.arange(self.state.detectors), self.state.detectors // _MODES_AT_ONCE
        )
        found = [
            (means, own.diagonal())
            for means, own in (self.moments_of(part).pairs() for part in parts)
        ]
        means, variances = map(np.concatenate, zip(*found, strict=True))
        return means.clip(0), variances

    @cached_property
    def unconditioned(self) -> tuple[Array, Array]:
        """The paired modes' means and covariances, without the conditions.

        They are those of the readings, or those of the photon counts if the readings' cost too
        much.
        """
        moments = self.moments_of(self.paired)
        if moments.work(2) <= expectations.MOST_WORK:
            return moments.pairs()
        return moments.state.detected_means(), moments.state.detected_covariance()

    @cached_property
    def pair_moments(self) -> tuple[Array, Array]:
        """The paired modes' means and covariances, under the conditions if there is a formula."""
        if self.exact is None:
            return self.unconditioned
        means, products = self.exact
        return means, products - np.outer(means, means)

    @cached_property
    def is_free(self) -> bool:
        return expectations.is_free(self.state, self.options)

    @cached_property
    def reference(self) -> Reference | None:
        """The simulated shots, or None if no trustworthy ones can be drawn.

        Free photon counts have closed forms and need a reference only for their scatter, so they
        get a smaller budget of work.
        """
        is_known = self.is_free and self.detector.counts_photons
        work = QUICK_WORK if is_known else FULL_WORK
        try:
            reference = kept_reference(self.state, self.options, len(self.shots), work)
        except Unsound as cause:
            self.why_no_reference = str(cause)
            return None
        self.approximation = reference.approximation
        return reference

    def left_out(self, name: str) -> Check:
        """Return the result of a check that cannot be made because there is no reference."""
        return Check(name, None, f"no sound reference: {self.why_no_reference}", is_left_out=True)

    @cached_property
    def equal_sets(self) -> tuple[Shots, Shots]:
        """Two equally large sets of shots, one from the samples and one from the reference."""
        assert self.reference is not None
        count = min(len(self.shots), len(self.reference.patterns))
        return Shots(self.shots.rows(self.order[:count])), Shots(self.reference.patterns[:count])

    @cached_property
    def averages(self) -> tuple[Averages, Averages] | None:
        """The moments of the paired modes, for the samples and for the state.

        The state's are exact if possible. Otherwise both come from `equal_sets`, and without a
        reference the result is None.
        """
        if self.exact is not None:
            return _averages(self.shots, self.paired), Averages(0, *self.exact, squares=np.zeros(0))
        if self.reference is None:
            return None
        own, simulated = self.equal_sets
        return _averages(own, self.paired), _averages(simulated, self.paired)

    def moment_check(self, name: str, sigma: float, observed: Array, expected: Array) -> Check:
        """Return the `Check` of some moments, with their relative error as its detail."""
        shots, size = len(self.shots), np.linalg.norm(expected)
        detail = (
            f"{np.linalg.norm(observed - expected) / size:.2%} rms" if size else "none expected"
        )
        if self.exact is None and self.reference is not None:
            shots = len(self.equal_sets[0])
            detail += self.reference.described(shots)
        return Check(name, sigma, detail, observed, expected).over(shots)
