"""Compute the exact moments of the detectors' readings.

The generating function of a count n is F(z) = ⟨zⁿ⟩. The mean of a reading with a limit, less a
constant offset, is found as a weighted sum of F at a few points z. Such a sum is called a
functional. Pixels that do not clip need only one point, and the sum is exact. Other detectors need
a circle of complex points, from which Cauchy's formula gives the probability of each count, up to a
small error (see `circle`). A reading without a limit needs no functional, since its moments follow
from the state's.

A `Functional` holds the *losses* 1 − z of its points, and weights as detectors × points.
`state.generating` evaluates it (see `_states/generating.py`). In a `Readout`, `most` is the largest
reading, or None if the reading is the count itself with its dark counts. `pixels` is None for a
detector that counts photons, and `clips` says that `most` cuts off higher readings.

A detector with *pixels* spreads its photons evenly over them at random, and reads how many are hit.
A state's `routing` sends the photons of its modes to the detectors, and is None if each mode has
its own. `routes` is the same but never None, and `routes.applied` adds up values of the modes at
the detectors, by the share of each mode that arrives there.
"""

import math
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.triples import cumulants_of_counts, cumulants_of_function
from gpugbs._measurement.detectors import Readout
from gpugbs._states.generating import Functional
from gpugbs._states.state import State

# With N pixels, a third cumulant is a difference of terms of the size N³, which is 3·10⁷ here.
# Beyond that it would lose too many digits, so `functions` takes a circle instead.
_FEW_PIXELS = 300
# The logarithm of the weight, about 10⁻¹⁰, of the counts that a circle confuses with others.
_LOG_NEGLIGIBLE = -23.0
_NOISE = 1e-14  # a correlation this small, beside the light of its dimmer mode, is rounding


class ReadingMoments:
    """The moments of a state's readings behind given detectors, without any condition."""

    def __init__(self, state: State, readout: Readout) -> None:
        self.state, self.readout = state, readout
        self.dark = readout.dark_counts(state.detectors)  # the mean for each detector

    def work(self, order: int) -> float:
        """Estimate the complex multiply-adds of `pairs` for the order 2, or of `triples` for 3.

        The 100 for each entry, and the factors of the routing's matrix products, are empirical
        weights.
        """
        state, sets = self.state, math.comb(self.state.detectors, order)
        if self.readout.most is not None:
            # `layout.work` prices the mean product of the readings of one set of `order` detectors.
            # It takes the functional for the number of its points, and for whether they are
            # complex.
            return sets * state.layout.work(self.functions[1], order)
        if state.routing is None or order == 2:
            return 100.0 * sets
        # With a routing, the state has more modes than detectors. The triples of all modes are
        # computed and then sent to the detectors (see `cumulants_of_counts`). A mode that spreads
        # over all detectors adds to every triple of them.
        spreading = 3 * len(state.routing.spreading) * state.detectors**3
        return state.modes**3 * (100.0 + state.detectors / 4) + spreading

    def pairs(self) -> tuple[Array, Array]:
        """Return the means of the readings, and their covariance matrix."""
        state, dark = self.state, self.dark
        if self.readout.most is None:
            # Dark counts are Poissonian and independent, so they add their mean to the variance.
            return state.detected_means() + dark, state.detected_covariance() + np.diag(dark)
        offset, first, second = self.functions
        # These are the means and covariances of the readings less the offset.
        means, covariance = state.generating.moments(first, second)
        return offset + means, covariance

    def triples(self) -> Array:
        """Return the cumulants of all triples of detectors i < j < k, by j, then i, then k."""
        if self.readout.most is None:
            return cumulants_of_counts(self.state)
        return cumulants_of_function(self.state, *self.functions[1:])

    @cached_property
    def reading(self) -> tuple[float, Functional]:
        """An offset, and the functional with the fewest points for the reading less that offset.

        A detector of N pixels that does not clip has the mean reading N − N·F(1 − 1/N). That holds
        for any N, so with very many pixels this offset differs from that of `functions`, which
        takes a circle.
        """
        most = self.readout.most
        if most is None or self.readout.clips:
            return self.functions[:2]
        return most, self._with_dark(np.array([1 / most]), np.array([-most]))

    @cached_property
    def mean_readings(self) -> Array:
        """The mean of each detector's reading, less the offset."""
        # `mean_products` gives the mean product over each row of detectors, and here a row has one.
        each = np.arange(self.state.detectors)[:, None]
        return self.state.generating.mean_products(self.reading[1], each)

    @cached_property
    def links(self) -> Array:
        """For each pair of detectors, whether the light that reaches them is correlated."""
        moments, routes = self.state.moments, self.state.routes
        # Two modes are linked by ⟨aᵢ†aⱼ⟩ or ⟨aᵢaⱼ⟩, if that is more than rounding beside the dimmer
        # of them. `routes.applied` then turns each of the two axes from modes into detectors. A
        # cumulant of detectors that fall into unlinked groups is exactly zero, which spares the
        # caller from computing it.
        links = np.abs(moments.normal) + np.abs(moments.anomalous)
        sizes = links.max(axis=0)
        links = (links > _NOISE * np.minimum.outer(sizes, sizes)).astype(float)
        return routes.applied(routes.applied(links).T) > 0

    @property
    def confusion(self) -> float:
        """The most by which a small circle of points can misstate the mean of a clipped reading.

        The error comes from the counts n + p, which a circle of p points takes for n. They enter
        with the weight radiusᵖ, and the reading less the offset is at most the offset in size. The
        unit circle has the offset 0, and is taken to confuse nothing.
        """
        return self.circle[2] * math.exp(_LOG_NEGLIGIBLE)

    @cached_property
    def functions(self) -> tuple[float, Functional, Functional]:
        """The offset, and the functionals for the reading less that and for its square."""
        pixels, most = self.readout.pixels, self.readout.most
        assert most is not None
        # The reading less N is −D, for D dark pixels, and j given pixels are dark with the chance
        # F(1 − j/N). So ⟨D²⟩ = N·F(1 − 1/N) + N·(N − 1)·F(1 − 2/N), of which a single pixel has
        # only the first term.
        if pixels == most <= _FEW_PIXELS:
            losses = np.array([1, 2])[: min(most, 2)] / most
            weights = np.array([most, most * (most - 1)])
            # Here `most` is N, so nothing is clipped, and `reading` has its single point.
            return *self.reading, self._with_dark(losses, weights[: len(losses)])
        points, radius, offset = self.circle
        circle = radius * np.exp(2j * np.pi * np.arange(points) / points)
        # Cauchy's formula gives P(n) as the mean of F(z)/zⁿ over the points. So in Σₙ g(n)·P(n), a
        # point has the weight Σₙ g(n)/(points·zⁿ), which is a Fourier transform. `means` is g, for
        # the reading and then for its square.
        first, second = (
            self._with_dark(1 - circle, np.fft.fft(means / radius ** np.arange(points)) / points)
            for means in _given_counts(pixels, most, points, offset)
        )
        return offset, first, second

    @cached_property
    def circle(self) -> tuple[int, float, int]:
        """The number of points and the radius of the circle, and the reading's offset.

        A circle of p points cannot tell the count n from n + p. So it either has more points than
        any count that occurs, or a radius so small that the larger counts have no weight.
        """
        most, tail = self.readout.most, self._tail()
        assert most is not None
        # With the offset `most`, only the counts below that limit matter, so a small circle serves.
        # Its radius gives the count n + p a negligible weight, but magnifies rounding by radius^−n.
        # The 4 is a chosen compromise, which keeps that below e^(23/4), or about 300.
        if self.readout.pixels is None and 4 * most < tail:
            return 4 * most, math.exp(_LOG_NEGLIGIBLE / (4 * most)), most
        return tail, 1.0, 0

    def _with_dark(self, losses: Array, weights: Array) -> Functional:
        """Return the functional at z = 1 − losses, with the dark counts' factor in its weights.

        Dark counts of the mean ν multiply F by exp(−ν·loss).
        """
        return Functional(losses, weights * np.exp(-np.outer(self.dark, losses)))

    def _tail(self) -> int:
        """Return a count that no detector practically reaches.

        The widest quadrature sets how fast the probabilities of large counts decay.

        The count is the mean, plus eight of about its standard deviation, plus the length over
        which that decay makes a probability negligible.
        """
        modes, routes = self.state.single_modes, self.state.routes
        # A mode's widest quadrature exceeds the vacuum's by w = ⟨a†a⟩ + |⟨aa⟩|, and the sum over a
        # detector's modes bounds theirs. The variance of the count is then about mean·(1 + 2w), and
        # large counts fall by the factor w/(1 + w) each. The 10⁻⁹ avoids a division by zero, and
        # the last 4 counts are a chosen margin.
        widest = routes.applied(np.abs(modes.n) + np.abs(modes.m)) + 1e-9
        means = np.abs(self.state.detected_means()) + self.dark
        beyond = 8 * np.sqrt(means * (1 + 2 * widest)) - _LOG_NEGLIGIBLE / np.log1p(1 / widest)
        return int((means + beyond).max()) + 4


def _given_counts(pixels: int | None, most: int, counts: int, offset: int) -> tuple[Array, Array]:
    """Return the means of reading − offset and of its square, for each count below `counts`."""
    if pixels is None:
        readings = np.minimum(np.arange(counts), most) - offset
        return readings, readings**2.0
    readings = np.arange(min(most, counts) + 1)
    # `chances` is the distribution of the reading, which is updated photon by photon. `again` is
    # the chance that one more photon leaves a reading as it is.
    chances, again = (readings == 0) * 1.0, np.where(readings < most, readings / pixels, 1)
    found = np.empty((counts, 2))
    for count in range(counts):
        found[count] = chances @ (readings - offset), chances @ (readings - offset) ** 2.0
        chances = chances * again + np.append(0, (chances * (1 - again))[:-1])
    return found[:, 0], found[:, 1]
