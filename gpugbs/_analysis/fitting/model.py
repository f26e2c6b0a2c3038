"""The means and covariances of the readings that a model predicts, with their derivatives.

A *reading* is the number that a detector reports in one shot, such as a click or a photon count.
The *moments* are the mean readings of all detectors, followed by the covariances of some `pairs`,
which is an array with a row (i, j) of detectors for each pair.

The generating function of the count n at a detector is F(u) = ⟨(1 − u)ⁿ⟩. Its argument u is called
a *loss*, and may be negative or complex. `light.py` gives F for two detectors at once. Dark counts
are Poissonian, so a mean of d of them multiplies F by exp(−d·u).

For every detector, a reading's mean is a weighted sum Σ w·(F(u) − 1) at some losses. For a photon
counter that is a finite difference, and so is not quite exact. The losses and their weights w
(detectors × losses) are called a *functional*. Since F is 1 without light, the −1 makes this the
mean of a function of the count that is 0 at n = 0. The covariance of two readings follows from such
a sum over both detectors' losses, as `Model._blocks` shows.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.fitting.light import Light, Tilted
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.clipping import clipping_bound
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.detectors import Readout
from gpugbs._states.generating import Functional
from gpugbs._states.sources import Setup
from gpugbs._states.state import State

# These kinds of parameter have a value for each source, and for each detector.
# The other kinds, "thermalisation" and "indistinguishability", have one value for all sources.
OF_SOURCES = ("squeezing", "phases")
OF_DETECTORS = ("transmission", "dark_counts")
_ENTRIES_AT_ONCE = 1 << 16  # in an array of a chunk of pairs, so that it stays in cache
# The derivatives of so many pairs are held at once. The number is chosen to bound the memory.
_PAIRS_IN_A_BLOCK = 4096
# With more pixels than this, the square of a reading is taken to be that of a photon counter. The
# exact weights grow as the square of the pixels and nearly cancel, so they would lose digits.
_MANY_PIXELS = 10_000
_NEGLIGIBLE = 0.01  # in standard errors of a mean: a clipping that changes less is left out

# For each kind of parameter, this holds an array with a row for each moment (see `Model`).
Derivatives = dict[str, Array]


class Reading(NamedTuple):
    """The functionals of a detector's reading and of its square, without dark counts."""

    first: Functional
    second: Functional  # which is needed only for the errors, and has some four digits

    @classmethod
    def of(cls, state: State, readout: Readout, shots: int) -> "Reading":
        """Make the functionals that serve light about as bright as this state's.

        `readout` describes the detectors. Each has `readout.pixels` pixels and reads how many were
        hit, or counts photons if that is None. If `readout.clips`, a reading above `readout.most`
        is reported as that number.

        A clipped reading needs the chance of each count, which Cauchy's formula gives from F on a
        circle of complex losses. `ReadingMoments` chooses that circle. Its many points are costly,
        so the clipping is ignored if it is too rare for so many `shots` to show.
        """
        detectors, pixels = state.detectors, readout.pixels
        dark = readout.dark_counts(detectors)
        # This is the mean count at each detector, before any pixels or clipping.
        means = state.detected_means() + dark

        def functional(losses: Array, weights: Array) -> Functional:
            return Functional(losses, np.broadcast_to(weights, (detectors, len(losses))))

        if readout.clips:
            assert readout.most is not None
            # `clipping_bound` takes tuples of detectors, and for these tuples of one it bounds by
            # how much the clipping lowers each detector's mean. The factor `most` is a margin, as a
            # product of readings changes more than one reading. The root below is the standard
            # error of a Poissonian mean, with one event added.
            change = readout.most * clipping_bound(state, readout, np.arange(detectors)[:, None])
            if (change > _NEGLIGIBLE * np.sqrt((means + 1 / shots) / shots)).any():
                # A circle of p points confuses the counts n and n + p, so it must be chosen for the
                # counts at every detector, dark counts included. Giving all detectors the largest
                # dark count ensures that. It also gives all of them the same weights, so that row 0
                # stands for all.
                plain = Readout(replace(readout.detector, dark_counts=dark.max()))
                # For the reading r, `first` gives the mean of r − offset as Σ w·F, and `second`
                # that of (r − offset)². The offset is 0, or else `most`, which makes both functions
                # vanish at large counts, so that a circle of few points serves. If Σ w·F is the
                # mean of g(n), then Σ w·(F − 1) is that of g(n) − g(0). The offset thus drops out,
                # and `first` serves for r as it is.
                offset, first, second = ReadingMoments(state, plain).functions
                # `ReadingMoments` has put the dark counts' factor exp(−d·u) into the weights. It is
                # taken out again, since `Model` puts each detector's own factor into F.
                undone = np.exp(dark.max() * first.losses)
                # Apart from a constant, r² is (r − offset)² + 2·offset·(r − offset).
                square = second.weights[0] + 2 * offset * first.weights[0]
                return cls(
                    functional(first.losses, first.weights[0] * undone),
                    functional(first.losses, square * undone),
                )
        # The mean count ⟨n⟩ is −F'(0), and ⟨n·(n − 1)⟩ is F''(0). Central differences at u = ±h
        # give both, with the weights −1/(2u) for n, and 1/u² − 1/(2u) for n². F varies on a scale
        # of about 1/(1 + mean), and the step h is 10⁻⁴ of that for n and 10⁻² for n². The relative
        # errors are about the squares of those shares. The second step is the longer, since its
        # weights magnify rounding by 1/h².
        steps = np.array([1, -1]) / (1 + means.max())
        first = functional(1e-4 * steps, -0.5e4 / steps)
        second = functional(1e-2 * steps, 1e4 / steps**2 - 50 / steps)
        # Each of N pixels stays unlit with the chance F(1/N), so the mean reading is
        # −N·(F(1/N) − 1). With one pixel, the reading is 0 or 1 and equals its square.
        if pixels is not None:
            first = functional(np.array([1 / pixels]), np.array([-pixels]))
            if pixels == 1:
                second = first
            elif pixels <= _MANY_PIXELS:
                # With k unlit pixels, the square is (N − k)² = N² + (1 − 2N)·k + k·(k − 1). Here k
                # has the mean N·F(1/N), and k·(k − 1) has the mean N·(N − 1)·F(2/N).
                weights = pixels * np.array([1 - 2 * pixels, pixels - 1])
                second = functional(np.array([1, 2]) / pixels, weights)
        return cls(first, second)


class Model:
    """The moments of the light that some independent set-ups send to the same detectors.

    A *set-up* is a group of sources behind an interferometer. `dark` holds each detector's mean
    dark counts, and `vary` names the kinds of parameter whose derivatives are wanted.

    A derivative has a row for each moment. Those of `OF_SOURCES` have a column for each source
    whose squeezing is not 0, those of `OF_DETECTORS` one for each of the moment's two detectors,
    and the others just one. The derivative for the transmission is by its logarithm.
    """

    def __init__(
        self, setups: Sequence[Setup], dark: Array, reading: Reading, vary: Collection[str] = ()
    ) -> None:
        # A `Light` holds one set-up in the form from which `Tilted` finds F. A partly
        # distinguishable source has a share of its light in an *own mode*, which interferes with
        # nothing. `resolves_own` keeps those modes even if they are empty, as the derivative needs
        # them, and `has_own` says whether they are kept.
        self.lights = [Light(each, resolves_own="indistinguishability" in vary) for each in setups]
        self.dark, self.reading, self.vary = dark, reading, vary
        # A mean is given as a pair of a detector with itself, whose second loss is 0.
        self._singles = np.arange(len(dark))[:, None].repeat(2, axis=1)

    def moments(self, pairs: Array) -> Array:
        """Return all means, and then the covariances of these pairs."""
        return np.concatenate([values for _, values, _ in self._blocks(self.reading.first, pairs)])

    def linearised(self, pairs: Array) -> Iterator[tuple[Array, Array, Derivatives]]:
        """Yield the moments in blocks, each as its detectors, its values and their derivatives.

        The first block holds the means, whose detectors are given as (i, i).
        """
        return self._blocks(self.reading.first, pairs, self.vary)

    def variances(self, pairs: Array) -> Array:
        """Return the variance with which one shot estimates each of the moments.

        Let δ be a reading less its mean. The variance is ⟨δᵢ²⟩ for a mean, and ⟨δᵢ²·δⱼ²⟩ − ⟨δᵢ·δⱼ⟩²
        for a covariance. A result that numerical errors make negative is set to 0.
        """
        (first, second), detectors = self.reading, len(self.dark)
        means, covariances = np.split(self.moments(pairs), [detectors])
        # For a reading r with the mean μ, δ² is r² − 2μ·r + μ². `square` is the functional of the
        # first two terms. It lists the losses of r and of r² only once if they are the same.
        shift = -2 * means[:, None] * first.weights
        if np.array_equal(first.losses, second.losses):
            square = Functional(first.losses, second.weights + shift)
        else:
            losses = np.append(second.losses, first.losses)
            square = Functional(losses, np.hstack([second.weights, shift]))
        found = np.concatenate([values for _, values, _ in self._blocks(square, pairs)])
        # The constant μ² adds to the mean of δ², and leaves its covariances alone. Then ⟨δᵢ²·δⱼ²⟩
        # is ⟨δᵢ²⟩·⟨δⱼ²⟩ plus the covariance of δᵢ² and δⱼ².
        singles = (found[:detectors] + means**2).clip(0)
        products = singles[pairs].prod(axis=1) + found[detectors:] - covariances**2
        return np.append(singles, products.clip(0))

    def nanoseconds_for_a_pair(self) -> float:
        """Estimate the time of one pair's derivatives, and of its share of the normal equations.

        The normal equations are those of the least-squares fit, which takes the derivatives.

        The constants are empirical weights in nanoseconds. Each pair of losses takes 300 for each
        set-up, and 100 more for each quadrature (x or p) of a partly distinguishable squeezer
        (`has_own`). Complex losses take 1.5 times as long. The last two terms are for each
        quadrature, and for each pair of quadratures. `Light.nu` has an entry for each quadrature.
        """
        losses = self.reading.first.losses
        points = len(losses) ** 2 * (1.5 if np.iscomplexobj(losses) else 1)
        quadratures = sum(len(each.nu) for each in self.lights)
        of_points = 300 * len(self.lights) + sum(
            100 * len(each.nu) for each in self.lights if each.has_own
        )
        return points * of_points + 25 * quadratures + quadratures**2 / 30

    def _blocks(
        self, functional: Functional, pairs: Array, vary: Collection[str] = ()
    ) -> Iterator[tuple[Array, Array, Derivatives]]:
        """Yield the means of a function g of each count, and then its covariances in blocks.

        `functional` defines g. The items are as for `linearised`, with the derivatives that `vary`
        names.
        """
        # A single loss of 0 with the weight 1 ignores the second detector of a pair.
        nothing = Functional(np.zeros(1), np.ones((len(self.dark), 1)))
        means, of_means = self._sums(functional, nothing, self._singles, vary)
        yield self._singles, means, of_means
        # Let s = Σ w and m = ⟨g⟩ for each detector. The sum for a pair is
        # S = ⟨(gᵢ + sᵢ)·(gⱼ + sⱼ)⟩ − sᵢ·sⱼ, so the covariance is
        #
        #     S − (mⱼ + sⱼ)·mᵢ − (mᵢ + sᵢ)·mⱼ + mᵢ·mⱼ.
        #
        # `shifted` holds m + s, and `others` holds it for each pair in the order (j, i).
        shifted = means + functional.weights.sum(axis=1).real
        for start in range(0, len(pairs), _PAIRS_IN_A_BLOCK):
            # This raises a CancelledError if nobody waits for the result any more, as after Ctrl-C.
            stop_if_abandoned()
            block = pairs[start : start + _PAIRS_IN_A_BLOCK]
            sums, found = self._sums(functional, functional, block, vary)
            (i, j), others = block.T, shifted[block[:, ::-1]]
            # The covariance changes by dS − (mⱼ + sⱼ)·dmᵢ − (mᵢ + sᵢ)·dmⱼ, which is formed in
            # place. A detector's parameter moves only that detector's mean, and the derivative of a
            # mean by it is in column 0.
            for name, each in found.items():
                if name in OF_DETECTORS:
                    each -= others * of_means[name][block, 0]
                else:
                    each -= others[:, :1] * of_means[name][i] + others[:, 1:] * of_means[name][j]
            yield block, sums - (others * means[block]).sum(axis=1) + means[i] * means[j], found

    def _sums(
        self, first: Functional, second: Functional, pairs: Array, vary: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """Return Σ wᵢ·wⱼ·(F − 1) over the losses of each pair, and its derivatives.

        The functional `first` applies to the detector i of each pair, and `second` to j.
        """
        # The losses and weights of a circle come in conjugate pairs, and so do the terms of the
        # sum. So the lower half of the first circle is left out, the upper half counts twice, and
        # the real part is taken. A loss within 10⁻¹² of the real axis is real but for rounding.
        is_kept, is_doubled = first.losses.imag > -1e-12, first.losses.imag > 1e-12
        first = Functional(first.losses[is_kept], (first.weights * (1 + is_doubled))[:, is_kept])
        # This has a row (uᵢ, uⱼ) for every combination of the two detectors' losses.
        losses = np.stack(np.meshgrid(first.losses, second.losses, indexing="ij"), 2).reshape(-1, 2)
        # This is about the size, for one pair, of the largest array that `light.py` makes. That is
        # a 4 × 4 matrix for each row of `losses`, or a matrix of 4 × quadratures, which partly
        # distinguishable sources need for each row. It only sets the length of a chunk.
        entries = max(
            max(16 * len(losses), 4 * len(each.nu) * (len(losses) if each.has_own else 1))
            for each in self.lights
        )
        sums, derivatives = [], []
        for chunk in np.array_split(pairs, -(-len(pairs) // max(1, _ENTRIES_AT_ONCE // entries))):
            weights = first.weights[chunk[:, 0], :, None] * second.weights[chunk[:, 1], None]
            weights = weights.reshape(len(chunk), -1)
            # `Tilted.log` is ln F of one set-up, as pairs × rows of `losses`. The set-ups and the
            # dark counts are independent, so their logarithms add. `less_one` is F − 1.
            tilted = [Tilted(each, chunk, losses) for each in self.lights]
            less_one = np.expm1(sum(each.log for each in tilted) - self.dark[chunk] @ losses.T)
            sums.append((weights * less_one).real.sum(axis=1))
            if vary:
                derivatives.append(_derivatives(tilted, weights * (1 + less_one), vary))
        found = {name: np.vstack([each[name] for each in derivatives]) for name in vary}
        return np.concatenate(sums), found


def _derivatives(tilted: list[Tilted], terms: Array, vary: Collection[str]) -> Derivatives:
    """Return the derivatives of the sum of these terms wᵢ·wⱼ·F, joined over the set-ups.

    `terms` is pairs × combinations of losses, and `tilted` has an item for each set-up. Since
    dF = F·d ln F, the terms are the weights of the derivatives of ln F. A dark count d adds −d·u to
    ln F. Each set-up has its own sources, whose columns are put side by side. The other parameters
    are shared, so their derivatives add up.
    """
    # Each part has the derivatives of Σ terms·ln F for one set-up, by the kind of parameter and
    # with a row for each pair.
    parts = [each.derivatives(terms) for each in tilted]
    found = {"dark_counts": -(terms @ tilted[0].losses).real}
    for name in parts[0].keys() & set(vary):
        own = [part[name] for part in parts]
        found[name] = np.hstack(own) if name in OF_SOURCES else np.sum(own, axis=0)
    return found
