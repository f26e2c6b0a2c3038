"""What the state leads one to expect of some data. Each part is computed once.

*Work* is modelled time in complex multiply-adds. A `ReadingMoments` computes the exact moments of a
state's readings without conditions. Its `pairs()` returns their means and their covariance matrix,
and `work(2)` estimates the work of that, the 2 being the moments' order. `expectations.MOST_WORK`
is the most that they may take. A state's `detected_means` and `detected_covariance` are those of
the photon counts at its detectors, which are cheap.
"""

from functools import cached_property

import numpy as np

from gpugbs._analysis.evidence.reference import (
    FULL_WORK,
    QUICK_WORK,
    Reference,
    Unsound,
    kept_reference,
)
from gpugbs._analysis.validation import expectations
from gpugbs._analysis.validation.check import NO_REFERENCE, Check
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._methods.options import Options
from gpugbs._states.state import State

# Of more modes than this chosen number, only the pairs of the brightest are compared, since the
# matrices of pairs grow as its square.
_MODES_IN_PAIRS = 2048
# If a state has more modes than `_MODES_IN_PAIRS`, their variances are computed in parts of about
# this chosen number, so that the matrices stay small.
_MODES_AT_ONCE = 256


class Model:
    """The values that are expected of `count` shots, which may be given as shots or as statistics.

    An expected value is exact where there is a quick closed form. Otherwise it comes from the
    reference, a set of simulated shots (`evidence/reference.py`). The shots are called free if no
    condition changes their distribution.

    sᵢ is the reading of mode i. The *paired* modes are those whose pairs are compared, which are
    all modes or else the brightest.

    A *reading* is the number that a mode's detector reports in one shot. `options` holds the
    detectors and the *conditions*, such as a fixed total, which keep only some shots.
    `state.detectors` is the number of readings in a shot. `why_no_reference` says why no reference
    could be drawn, and `approximation` names the error of one that is not exact.
    """

    def __init__(self, state: State, count: int, options: Options) -> None:
        self.state, self.count, self.options = state, count, options
        self.measurement, self.detector = options.measurement, options.measurement.detector
        self.why_no_reference = self.approximation = ""  # both are set by `reference`
        self.paired = self.brightest(_MODES_IN_PAIRS)  # the modes whose pairs are compared

    def brightest(self, count: int) -> Array:
        """Return the `count` modes that the state sends most light to, in ascending order."""
        return np.sort((-self.state.detected_means()).argsort(kind="stable")[:count])

    def moments_of(self, modes: Array) -> ReadingMoments:
        """Return the exact moments of these modes' readings, without the conditions.

        A user may leave the squeezing unstated when the total is fixed, and such a state refuses to
        drop modes. `at_some_strength` is the same state with an arbitrary squeezing, which does
        not. Its moments are then only a rough guide, and are not the values expected of the shots,
        since those have a fixed total and so are not free.

        `at_detectors` keeps only the light that reaches these modes' detectors, and `detector.at`
        keeps only their dark counts.
        """
        is_whole = len(modes) == self.state.detectors
        own = self.state if is_whole else self.state.at_some_strength.at_detectors(modes)
        return ReadingMoments(own, self.detector.at(modes))

    def which(self, modes: Array) -> str:
        """Return the words that tell the user if a check took only the brightest modes."""
        return f" of the {len(modes)} brightest modes" if len(modes) < self.state.detectors else ""

    @cached_property
    def exact(self) -> tuple[Array, Array] | None:
        """⟨sᵢ⟩ and ⟨sᵢsⱼ⟩ of the paired modes, or None where there is no closed form.

        It is None too if the formula would take too long. Under a condition the formula needs all
        modes, since they all add to the total. Rounding can leave tiny negative values, which are
        set to 0.
        """
        if not self.is_free:
            is_whole = len(self.paired) == self.state.detectors
            # This gives the same two arrays under the conditions, or None if it has no formula.
            return expectations.exact_moments(self.state, self.options) if is_whole else None
        if (moments := self.moments_of(self.paired)).work(2) > expectations.MOST_WORK:
            return None
        means, covariance = moments.pairs()
        return means.clip(0), (covariance + np.outer(means, means)).clip(0)

    @cached_property
    def exact_singles(self) -> tuple[Array, Array] | None:
        """The exact mean and variance of every mode, or None where there is no closed form."""
        # If all modes are paired, `exact` has the answer, and a None is passed on. Otherwise the
        # shots are free, and each part of the modes can be computed without the others.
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

        They are those of the readings if that is affordable. Otherwise those of the photon counts
        stand in. That is good enough, since `exact` is then None, and they serve only to choose and
        weigh the pairs.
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
        """Whether no condition changes the distribution of the shots."""
        return expectations.is_free(self.state, self.options)

    @cached_property
    def reference(self) -> Reference | None:
        """The simulated shots, or None if no trustworthy ones can be drawn.

        Free photon counts have closed forms and need a reference only for their scatter, so they
        get a smaller budget of work.

        The two budgets take one core about 1 and 20 seconds. `kept_reference` draws the shots for a
        test of `count` samples, or reuses the state's last ones if the request is the same. It
        raises `Unsound` with the reason if it cannot.
        """
        is_known = self.is_free and self.detector.counts_photons
        work = QUICK_WORK if is_known else FULL_WORK
        try:
            reference = kept_reference(self.state, self.options, self.count, work)
        except Unsound as cause:
            self.why_no_reference = str(cause)
            return None
        self.approximation = reference.approximation
        return reference

    def left_out(self, name: str) -> Check:
        """Return the result of a check that cannot be made because there is no reference.

        A `Check` is one row of the report. The None stands in place of its deviation in standard
        errors, and `left_out` is the phrase by which the report says why it is missing.
        """
        detail = f"no sound reference: {self.why_no_reference}"
        return Check(name, None, detail, left_out=NO_REFERENCE)


def relative_error(observed: Array, expected: Array) -> str:
    """Return the size of the difference between two sets of moments, for a check's detail.

    It is ‖observed − expected‖/‖expected‖, as a percentage in words for the report.
    """
    size = np.linalg.norm(expected)
    return f"{np.linalg.norm(observed - expected) / size:.2%} rms" if size else "none expected"
