"""The means and covariances of the readings that a model predicts, with their derivatives.

For every detector, a reading's mean is a weighted sum Σ w·(F(u) − 1) of the generating function at
a few losses u, which is called a functional. The covariance of two readings follows from such a sum
over both detectors' losses, as `Model._blocks` shows. `light.py` gives F.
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

OF_SOURCES = ("squeezing", "phases")
OF_DETECTORS = ("transmission", "dark_counts")
_ENTRIES_AT_ONCE = 1 << 16  # in an array of a chunk of pairs, so that it stays in cache
_PAIRS_IN_A_BLOCK = 4096
_MANY_PIXELS = 10_000  # beyond so many, the variances are taken to be those of a counter
_NEGLIGIBLE = 0.01  # in standard errors of a mean: a clipping that changes less is left out

Derivatives = dict[str, Array]


class Reading(NamedTuple):
    """The functionals of a detector's reading and of its square, without dark counts."""

    first: Functional
    second: Functional  # which is needed only for the errors, and has some four digits

    @classmethod
    def of(cls, state: State, readout: Readout, shots: int) -> "Reading":
        """Make the functionals that serve light about as bright as this state's.

        A clipped reading takes a circle of complex losses from `ReadingMoments`, unless the
        clipping is too rare for so many `shots` to show. The dark counts are taken out of its
        weights again, since `Model` puts them into F.
        """
        detectors, pixels = state.detectors, readout.pixels
        dark = readout.dark_counts(detectors)
        means = state.detected_means() + dark

        def functional(losses: Array, weights: Array) -> Functional:
            return Functional(losses, np.broadcast_to(weights, (detectors, len(losses))))

        if readout.clips:
            assert readout.most is not None
            change = readout.most * clipping_bound(state, readout, np.arange(detectors)[:, None])
            if (change > _NEGLIGIBLE * np.sqrt((means + 1 / shots) / shots)).any():
                plain = Readout(replace(readout.detector, dark_counts=dark.max()))
                offset, first, second = ReadingMoments(state, plain).functions
                undone = np.exp(dark.max() * first.losses)
                square = second.weights[0] + 2 * offset * first.weights[0]
                return cls(
                    functional(first.losses, first.weights[0] * undone),
                    functional(first.losses, square * undone),
                )
        # A count is −F'(0), and n·(n − 1) is F''(0). Central differences give both, with the steps
        # h = 10⁻⁴ and 10⁻² of 1/(1 + mean). At u = ±h, the weights are −1/(2u) for n, and 1/u² −
        # 1/(2u) for n².
        steps = np.array([1, -1]) / (1 + means.max())
        first = functional(1e-4 * steps, -0.5e4 / steps)
        second = functional(1e-2 * steps, 1e4 / steps**2 - 50 / steps)
        if pixels is not None:  # each of N pixels is dark with the chance F(1/N)
            first = functional(np.array([1 / pixels]), np.array([-pixels]))
            if pixels == 1:
                second = first
            elif pixels <= _MANY_PIXELS:
                # With k dark pixels, the square is (N − k)² = N² + (1 − 2N)·k + k·(k − 1). The last
                # has the mean N·(N − 1)·F(2/N).
                weights = pixels * np.array([1 - 2 * pixels, pixels - 1])
                second = functional(np.array([1, 2]) / pixels, weights)
        return cls(first, second)


class Model:
    """Independent set-ups on the same detectors. `vary` names the derivatives that are wanted.

    A derivative has a row for each moment. Those of `OF_SOURCES` have a column for each lit source,
    those of `OF_DETECTORS` one for each of the moment's two detectors, and the others just one.
    """

    def __init__(
        self, setups: Sequence[Setup], dark: Array, reading: Reading, vary: Collection[str] = ()
    ) -> None:
        self.lights = [Light(each, resolves_own="indistinguishability" in vary) for each in setups]
        self.dark, self.reading, self.vary = dark, reading, vary
        # A mean is given as a pair of a detector with itself, whose second loss is 0.
        self._singles = np.arange(len(dark))[:, None].repeat(2, axis=1)

    def moments(self, pairs: Array) -> Array:
        """Return all means, and then the covariances of these pairs."""
        return np.concatenate([values for _, values, _ in self._blocks(self.reading.first, pairs)])

    def linearised(self, pairs: Array) -> Iterator[tuple[Array, Array, Derivatives]]:
        """Yield the moments in blocks, each as its detectors, its values and their derivatives."""
        return self._blocks(self.reading.first, pairs, self.vary)

    def variances(self, pairs: Array) -> Array:
        """Return the variance with which one shot estimates each of the moments.

        For a covariance that is ⟨δᵢ²·δⱼ²⟩ − ⟨δᵢ·δⱼ⟩², where δ is a reading less its mean.
        """
        (first, second), detectors = self.reading, len(self.dark)
        means, covariances = np.split(self.moments(pairs), [detectors])
        shift = -2 * means[:, None] * first.weights
        if np.array_equal(first.losses, second.losses):
            square = Functional(first.losses, second.weights + shift)
        else:
            losses = np.append(second.losses, first.losses)
            square = Functional(losses, np.hstack([second.weights, shift]))
        found = np.concatenate([values for _, values, _ in self._blocks(square, pairs)])
        singles = (found[:detectors] + means**2).clip(0)
        products = singles[pairs].prod(axis=1) + found[detectors:] - covariances**2
        return np.append(singles, products.clip(0))

    def nanoseconds_for_a_pair(self) -> float:
        """Estimate the time of one pair's derivatives, and of its share of the normal equations.

        The constants are empirical weights in nanoseconds: for each pair of losses, for each
        quadrature of a squeezer, and for each pair of those quadratures.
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
        """Yield the means of a function of each count, and then its covariances in blocks."""
        nothing = Functional(np.zeros(1), np.ones((len(self.dark), 1)))
        means, of_means = self._sums(functional, nothing, self._singles, vary)
        yield self._singles, means, of_means
        # The sum for a pair is ⟨(gᵢ + sᵢ)·(gⱼ + sⱼ)⟩ − sᵢ·sⱼ, for the function g and its s = Σ w.
        shifted = means + functional.weights.sum(axis=1).real
        for start in range(0, len(pairs), _PAIRS_IN_A_BLOCK):
            stop_if_abandoned()
            block = pairs[start : start + _PAIRS_IN_A_BLOCK]
            sums, found = self._sums(functional, functional, block, vary)
            (i, j), others = block.T, shifted[block[:, ::-1]]
            for name, each in found.items():
                if name in OF_DETECTORS:
                    each -= others * of_means[name][block, 0]
                else:
                    each -= others[:, :1] * of_means[name][i] + others[:, 1:] * of_means[name][j]
            yield block, sums - (others * means[block]).sum(axis=1) + means[i] * means[j], found

    def _sums(
        self, first: Functional, second: Functional, pairs: Array, vary: Collection[str]
    ) -> tuple[Array, Derivatives]:
        """Return Σ wᵢ·wⱼ·(F − 1) over the losses of each pair, and its derivatives."""
        # The lower half of a circle of losses gives the conjugates of the upper half's terms.
        is_kept, is_doubled = first.losses.imag > -1e-12, first.losses.imag > 1e-12
        first = Functional(first.losses[is_kept], (first.weights * (1 + is_doubled))[:, is_kept])
        losses = np.stack(np.meshgrid(first.losses, second.losses, indexing="ij"), 2).reshape(-1, 2)
        # This is about the size, for one pair, of the largest array that `light.py` makes. It only
        # sets the length of a chunk.
        entries = max(
            max(16 * len(losses), 4 * len(each.nu) * (len(losses) if each.has_own else 1))
            for each in self.lights
        )
        sums, derivatives = [], []
        for chunk in np.array_split(pairs, -(-len(pairs) // max(1, _ENTRIES_AT_ONCE // entries))):
            weights = first.weights[chunk[:, 0], :, None] * second.weights[chunk[:, 1], None]
            weights = weights.reshape(len(chunk), -1)
            tilted = [Tilted(each, chunk, losses) for each in self.lights]
            less_one = np.expm1(sum(each.log for each in tilted) - self.dark[chunk] @ losses.T)
            sums.append((weights * less_one).real.sum(axis=1))
            if vary:
                derivatives.append(_derivatives(tilted, weights * (1 + less_one), vary))
        found = {name: np.vstack([each[name] for each in derivatives]) for name in vary}
        return np.concatenate(sums), found


def _derivatives(tilted: list[Tilted], terms: Array, vary: Collection[str]) -> Derivatives:
    """Return the derivatives of the sum of these terms wᵢ·wⱼ·F, joined over the set-ups."""
    parts = [each.derivatives(terms) for each in tilted]
    found = {"dark_counts": -(terms @ tilted[0].losses).real}
    for name in parts[0].keys() & set(vary):
        own = [part[name] for part in parts]
        found[name] = np.hstack(own) if name in OF_SOURCES else np.sum(own, axis=0)
    return found
