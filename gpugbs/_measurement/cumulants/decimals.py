"""Compute the joint cumulants of limited readings, in as many digits as they need.

A *limited* reading is one that has a largest value. The mean product of such readings is a weighted
sum of the generating function F at a few points for each detector. A cumulant is a difference of
these products. It can be smaller than they are by any factor, as for dim light or many pixels, so
this module computes it in decimal arithmetic and adds digits until the rounding no longer shows.

F(z) = ⟨∏ zᵢ^nᵢ⟩ is defined in `_states/generating.py`, with the `Layout` of the modes. It is a
Gaussian integral over the quadratures, with the value exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W). X and
d are the excess and the means of `_bordered`, and the diagonal matrix W has each quadrature's
1 − z. Gaussian elimination does that integral one quadrature at a time, and a *stage* does it for
one detector's modes. `most` is the largest reading of a detector.

A detector with N pixels reads how many were hit. It *clips* if its largest reading is below what it
could otherwise read. A detector's 1 − z is called its *loss*. In the layout, `residents` lists the
modes that send all their photons to each detector, padded with −1. The `spreading` modes reach
several detectors, with the chances `spread`. Those come in independent groups, which start at
`ends`, and only the last group is correlated with any residents.

The `Readout` describes the detectors: their `most`, their `pixels` (None if they count photons),
whether they clip, and their dark counts. `spread` is detectors × spreading modes. A *tuple* lists
the detectors of one cumulant, whose *order* is its number of factors. `with_digits` sets the
precision of the decimal arithmetic in a block, and `as_decimals` converts an array exactly.
"""

import decimal
import math
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.partitions import from_moments, stirling
from gpugbs._measurement.detectors import Readout
from gpugbs._states.elimination import as_decimals, integrated, with_digits
from gpugbs._states.state import State

# A detector that counts is treated as one with so many pixels. Two photons then share a pixel
# more rarely than double precision could show.
_COUNTING_PIXELS = 10**17
# The first pass's error, the tolerance and the bound on memory are chosen.
_FIRST_DECADES = 24  # the first pass has an absolute error of 10⁻²⁴
_LAST_DECADES = 330  # an error of 10⁻³³⁰ is below the smallest double
_TOLERANCE = 1e-9  # the relative error at which a value is accepted
# The most digits in one stack of numbers, which bounds the memory.
_DIGITS_AT_ONCE = 1 << 23


class _Terms(NamedTuple):
    """A stack of values of F whose Gaussian integral has been done for the first few detectors.

    The quadratures of the modes that are still to be integrated out form the matrix `rest`. Its
    last row and column hold their means, and its corner collects the exponent of F.
    """

    detectors: Array  # terms × stages: the tuple that each term belongs to
    losses: Array  # 1 − z, for each term and each of the detectors that are done
    rest: Array  # terms × rows × rows
    determinants: Array  # for each term; in the end F is exp(corner)/√determinant


class LongCumulants:
    """The cumulants of one kind, for a state behind detectors that have a largest reading.

    Each tuple lists so many distinct `detectors`. `powers` says how often each enters the cumulant,
    if that is not once.

    The *kind* is that list of powers. For example, (2, 1) gives the cumulants κ(a, a, b) of the
    readings a and b.
    """

    def __init__(
        self, state: State, readout: Readout, detectors: int, powers: tuple[int, ...] = ()
    ) -> None:
        assert readout.most is not None
        powers = powers or (1,) * detectors
        self.state, self.readout, self.powers, self.most = state, readout, powers, readout.most
        self.stages, self.order = detectors, sum(powers)
        self.pixels = readout.pixels or _COUNTING_PIXELS
        # `spare_digits` are those that the arithmetic needs beyond the wanted decimal places. The
        # weights of a clipped reading (see `_points`) alternate and reach about
        # (2·pixels)^(most − 1), so each detector cancels that many digits. A product of readings
        # reaches most^order. The guard is a chosen margin for rounding, and grows with the light,
        # as the matrices' entries do.
        cancelling = math.log10(2 * self.pixels) * (self.most - 1) * readout.clips
        guard = 6 + 2 * math.log10(1 + state.mean_photons)
        self.spare_digits = math.ceil(
            self.stages * cancelling + self.order * math.log10(self.most) + guard
        )

    def log_work(self) -> float:
        """Estimate the natural logarithm of one tuple's work, which can be beyond a float.

        The unit is a complex multiply-add in double precision. `early` counts the decimal
        operations of the stages, and `last` those of `_finished`. Each is taken to cost 700 +
        digits²/12 units. These constants, and the 40 for a root and the 100 + digits for an
        exponential, are empirical weights.
        """
        layout, digits = self.state.layout, self.spare_digits + _FIRST_DECADES
        # Each detector has so many points z, and so a tuple takes points^stages values of F.
        # `early` and `last` count the operations for one of those.
        points = 1 + (self.most if self.readout.clips else min(self.most, max(self.powers)))
        # `own` is the number of a detector's quadratures, and `sizes` has the rows of each
        # spreading group's matrix, two for each mode and one for the means. A stage with `later`
        # detectors to go, its own included, updates the whole matrix for each of its quadratures.
        # points^(later − 1) values share that work.
        own = 2 * layout.residents.shape[1]
        sizes = 2 * np.diff(layout.ends, append=len(layout.spreading)) + 1
        early = sum(
            own * (sizes[-1] + own * later) ** 2 / points ** (later - 1)
            for later in range(1, self.stages + 1)
        )
        has_exponent = self.readout.has_dark or self.state.moments.amplitude.any()
        # `_finished` eliminates each matrix of n rows in about n³/3 operations, and takes a root.
        # The exponential costs something only if dark counts or a displacement give F an exponent.
        last = np.sum(sizes**3) / 3 + 40 + has_exponent * (100 + digits)
        return self.stages * math.log(points) + math.log((early + last) * (700 + digits**2 / 12))

    def __call__(self, tuples: Array) -> Array:
        """Return the cumulant for each row of `tuples`.

        Each pass has an absolute error of about 10^−decades. The values that are too small for that
        are computed again with twice as many decades. A cumulant that is exactly 0 goes through all
        passes.
        """
        found, waiting = np.zeros(len(tuples)), np.arange(len(tuples))
        decades = _FIRST_DECADES
        while len(waiting):
            with with_digits(self.spare_digits + decades):
                # The products are those of reading − most. That shift changes only the mean, which
                # is the cumulant of order 1. It gives the largest reading the value 0, so that its
                # chance, a sum over all large counts, is never needed. `from_moments` turns the
                # mean products of all subsets of the factors into their joint cumulant.
                values = from_moments(self._mean_products(tuples[waiting]))
                found[waiting] = values + (self.most if self.order == 1 else 0)
            if decades >= _LAST_DECADES:
                break
            # A value is accepted if the error is at most `_TOLERANCE` times its size.
            waiting = waiting[np.abs(found[waiting]) < 10.0**-decades / _TOLERANCE]
            decades = min(2 * decades, _LAST_DECADES)
        return found

    def _points(self) -> tuple[Array, Array]:
        """Return losses 1 − z and weights, such that Σ weight·F(z) is the mean of reading − most.

        The weights have a further row for each higher power of that. Any j of N pixels are unhit
        with the chance F(1 − j/N). For a clipped reading, exactly c of them are hit with the
        chance C(N, c)·Σⱼ (−1)^(c−j)·C(c, j)·F(j/N). The first point is z = 1, which stands for a
        detector that is left out of a product.

        The weights are powers × points, and have no column for that first point. All numbers are
        decimals.
        """
        pixels, most, powers = self.pixels, self.most, range(1, max(self.powers) + 1)
        if self.readout.clips:
            # The mean of (reading − most)ᵖ is Σ_c (c − most)ᵖ·P(c) over c < most, with c as `hit`.
            # `points` maps each loss to its weight for every power p.
            ways = [
                [(hit - most) ** p * math.comb(pixels, hit) for hit in range(most)] for p in powers
            ]
            points = {
                1 - Fraction(j, pixels): [
                    sum(own[hit] * math.comb(hit, j) * (-1) ** (hit - j) for hit in range(j, most))
                    for own in ways
                ]
                for j in range(most)
            }
        else:
            # Here reading − most is −D, for D unhit pixels. Dᵖ = Σⱼ stirling(p, j)·D·…·(D − j + 1),
            # and that product has the mean N·…·(N − j + 1)·F(1 − j/N). `stirling` gives Stirling's
            # numbers of the second kind. The terms with j > N vanish, and are left out.
            points = {
                Fraction(j, pixels): [
                    (-1) ** p * stirling(p, j) * math.perm(pixels, j) for p in powers
                ]
                for j in powers[:pixels]
            }
        losses = [Decimal(loss.numerator) / loss.denominator for loss in [Fraction(0), *points]]
        return np.array(losses), np.array([list(map(Decimal, each)) for each in points.values()]).T

    def _mean_products(self, tuples: Array) -> Array:
        """Return the mean product of reading − most for every subset, as subsets × tuples.

        A tuple's detectors, each repeated as often as its power says, are the cumulant's factors.
        Bit i of a subset's index says whether it has factor i.
        """
        layout, points = self.state.layout, self._points()
        # The last spreading group shares a matrix of `size` rows with the tuple's residents.
        shared = layout.spreading[layout.ends[-1] :]
        size = 2 * (self.stages * layout.residents.shape[1] + len(shared)) + 1
        found = []
        for own in np.array_split(tuples, min(len(tuples), self._pieces(len(tuples) * size**2))):
            residents = layout.residents[own].reshape(len(own), -1)
            rest = self._bordered(np.hstack([residents, np.tile(shared, (len(own), 1))]))
            no_losses, ones = np.zeros((len(own), 0), object), np.full(len(own), Decimal(1))
            found.append(self._summed(_Terms(own, no_losses, rest, ones), *points))
        # A column of the sums stands for a power of each detector, from 0 to its full one, and
        # these are the digits of the column's index. Each factor in a subset raises its detector's
        # power by 1, and so adds that digit's stride.
        strides = np.cumprod([1, *np.add(self.powers[:-1], 1)], dtype=int).repeat(self.powers)
        bits = np.arange(1 << self.order)[:, None] >> np.arange(self.order) & 1
        return np.concatenate(found).T[bits @ strides]

    def _pieces(self, entries: int) -> int:
        """Return into how many pieces a stack of so many numbers is cut, to bound the memory."""
        # The 100 digits are an allowance for the fixed size of a `Decimal` object.
        return 1 + entries * (decimal.getcontext().prec + 100) // _DIGITS_AT_ONCE

    def _bordered(self, modes: Array) -> Array:
        """Return, for each row of modes, the excess of x₁, p₁, x₂, … bordered by their means.

        The sums ⟨a†a⟩ ± ⟨aa⟩ are formed here, in decimals, since in doubles they would lose the
        ⟨a†a⟩ of dim light. For a small squeezing r that is r², beside an |⟨aa⟩| of r. The mode −1
        is the vacuum.

        The *excess* is (covariance − I)/2, and the means are those of x/2 and p/2, with ħ = 2.
        `moments` has ⟨aᵢ†aⱼ⟩ as `normal` and ⟨aᵢaⱼ⟩ as `anomalous`, both about the `amplitude` ⟨a⟩.
        """
        moments, is_lit = self.state.moments, modes >= 0
        square = modes[:, :, None], modes[:, None]
        both_lit: Array = is_lit[:, :, None] & is_lit[:, None]
        normal, anomalous = both_lit * moments.normal[square], both_lit * moments.anomalous[square]
        # Rounding can leave the moments slightly asymmetric, which the elimination would magnify.
        normal, anomalous = (normal + normal.mT.conj()) / 2, (anomalous + anomalous.mT) / 2
        n_real, n_imag, m_real, m_imag = as_decimals(
            np.array([normal.real, normal.imag, anomalous.real, anomalous.imag])
        )
        size = 2 * modes.shape[1]
        bordered = np.full((len(modes), size + 1, size + 1), Decimal(0))
        x, p = slice(0, size, 2), slice(1, size, 2)
        bordered[:, x, x], bordered[:, x, p] = n_real + m_real, n_imag + m_imag
        bordered[:, p, p], bordered[:, p, x] = n_real - m_real, bordered[:, x, p].mT
        # Viewed as floats, the amplitudes are Re a₁, Im a₁, Re a₂, …, which is the order needed.
        means = np.ascontiguousarray(is_lit * moments.amplitude[modes], complex).view(float)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = as_decimals(means)
        return bordered

    def _summed(self, terms: _Terms, losses: Array, weights: Array) -> Array:
        """Sum F over the points of the detectors that are still to come, for all their powers.

        The result is terms × powers, with the next detector's fastest. Terms that agree in their
        first detectors share the work of integrating those out.

        `losses` and `weights` come from `_points`. Each call does one stage: it turns every term
        into one for each point, lets the next call sum over the later detectors, and then weights
        the points. The power 0 is the value at the first point alone.
        """
        stop_if_abandoned()  # this raises if the caller has stopped waiting, as after Ctrl-C
        count, stage = terms.losses.shape
        if stage == self.stages:
            return self._finished(terms)[:, None]
        # If the next stage's stack would take too much memory, the terms are summed in two halves.
        if count > 1 and self._pieces(terms.rest.size * len(losses)) > 1:
            halves = slice(count // 2), slice(count // 2, None)
            parts = (_Terms(*(each[half] for each in terms)) for half in halves)
            return np.concatenate([self._summed(part, losses, weights) for part in parts])

        # The first point has no loss, so it only drops the detector's rows and columns.
        own = 2 * self.state.layout.residents.shape[1]
        dropped = terms.rest[:, None, own:, own:]
        # `integrated` eliminates the first `own` quadratures, here for all other points at once. It
        # returns the remaining matrices, and the factors for the determinant. It takes a loss w for
        # each quadrature, and does a step of Gaussian elimination whose pivot, 1 + w times the
        # diagonal entry, is that quadrature's factor.
        rest, determinants = integrated(terms.rest[:, None], [losses[1:]] * own)
        shape = (count, len(losses) - 1)
        rest = np.concatenate([dropped, np.broadcast_to(rest, shape + dropped.shape[2:])], axis=1)
        factors = np.column_stack([np.ones(count, object), np.broadcast_to(determinants, shape)])
        following = _Terms(
            terms.detectors.repeat(len(losses), axis=0),
            np.column_stack([terms.losses.repeat(len(losses), axis=0), np.tile(losses, count)]),
            rest.reshape(-1, *rest.shape[2:]),
            (terms.determinants[:, None] * factors).ravel(),
        )
        sums = self._summed(following, losses, weights).reshape(count, len(losses), -1)
        powers = [each @ sums[:, 1:] for each in weights[: self.powers[stage]]]
        return np.stack([sums[:, 0], *powers], axis=-1).reshape(count, -1)

    def _finished(self, terms: _Terms) -> Array:
        """Return the values of F, with the dark counts and the modes that reach many detectors.

        All stages are done. Dark counts of the mean ν multiply F by exp(−ν·loss), and each group of
        spreading modes gives a further factor.
        """
        layout, determinants = self.state.layout, terms.determinants
        exponents = np.full(len(determinants), Decimal(0))
        if self.readout.has_dark:
            dark = self.readout.dark_counts(self.state.detectors)[terms.detectors]
            exponents -= (terms.losses * as_decimals(dark)).sum(axis=1)
        ends = [*layout.ends, len(layout.spreading)]
        for first, end in pairwise(ends):
            # The last group of spreading modes is the one that is coupled to the detectors' own.
            modes = layout.spreading[None, first:end]
            rest = terms.rest if first == ends[-2] else self._bordered(modes)
            chances = as_decimals(layout.spread[terms.detectors, first:end])
            # A mode's loss is the sum of the detectors' losses, each times the chance to reach it.
            # It holds for both of the mode's quadratures.
            losses = (terms.losses[..., None] * chances).sum(axis=1)
            corner, factors = integrated(rest, list(losses.T.repeat(2, axis=0)))
            exponents, determinants = exponents + corner[:, 0, 0], determinants * factors
        return np.exp(exponents) / np.sqrt(determinants)
