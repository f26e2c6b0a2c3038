"""Draw the first half of every shot: its inputs' counts, under the conditions on the total.

`method.py` defines the inputs, their loops and the amplifiers.

In short, a `Mixture` is the state as random pure states, each of which is a product over its
*input* modes. Its `inputs` has their squeezing λ as `values`, the means of their *loops* c, which
displace them, and the `noise` that each normal number adds to those. An *amplifier* of gain
1/(1 − d) adds photons by a classical process, so they need no hafnian. That is why a lossy state is
written as a dimmer one followed by amplifiers. The same loops in the output modes are called γ. The
mixture's `coupled` lists the *groups* of output modes between which squeezing pairs photons.
`state.totals` is the distribution of the total.

That distribution's `tilt_for(n)` is the tilt (see `Inputs`) that makes n its mean, `mean(tilt)` is
the mean at a tilt, and `log_probabilities(n)` lists log P(0) … log P(n). The second half of a shot
places the photons in the output modes. The run's `key`, the shot's number and its attempt's number
select the random numbers.
"""

import math
from functools import cached_property

import numpy as np

from gpugbs._core import random
from gpugbs._core.errors import TooRare
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._methods.options import Options
from gpugbs._methods.total_first import counts
from gpugbs._states.amplifiers import Amplifiers, log_chances_of_total
from gpugbs._states.fock import input_amplitudes
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import State

RAREST_TOTAL = 1e-6  # a mixed state's total is drawn again until it fits, so it must be this likely
# No tilt makes odd totals typical of a state that holds mostly pairs. If they have less than this
# chance, one input is made to hold an odd count instead (`counts.py`). Both ways are exact, so the
# value, which is chosen, affects the time and not the distribution.
_RARELY_ODD = 0.05
# This stands for no cap on the total, and leaves room for sums in 64 bits.
_NO_LIMIT = 2**62


class Inputs:
    """The distribution of the inputs' counts, prepared for `photons` or `max_photons`.

    Reweighting every pattern of n photons by tiltⁿ gives another Gaussian state, and changes
    nothing at a fixed n. So the state is first *tilted* until the wanted total is a typical one. A
    pure state's counts can then be drawn given their sum (`is_direct`). Otherwise they are drawn
    again until they fit, and `acceptance` is the chance that a fixed total is met. It stays 1 under
    a cap, whose rejections are not estimated.

    The input modes are those of `inner`, the state before its amplifiers.
    """

    def __init__(self, state: State, options: Options, uses_amplifiers: bool = True) -> None:
        """Tilt the state for the options' total, and refuse a total that would still be too rare.

        `photons` is the fixed total, and `most` the largest total that is allowed. Either is None
        if the options do not set it. Without `uses_amplifiers`, the state is taken as a whole.
        """
        self.photons, self.most, self.tilt = options.photons, options.measurement.most_photons, 1.0
        self.state, self.acceptance = state, 1.0
        # A cap of 0 fixes the total. Every shot is then empty, so no tilt is needed.
        if self.most == 0:
            self.photons = 0
        # A fixed total becomes the tilted mean. So does a cap, but only if it is below the mean.
        if self.most and (self.photons or self.most < state.totals.mean()):
            self.tilt = state.totals.tilt_for(self.most)
        self._prepare(uses_amplifiers)
        self._odd_weights = np.zeros(0)
        if self.photons and not self.is_direct:
            tilted = state.totals.tilted(self.tilt)
            self.acceptance = math.exp(tilted.log_probabilities(self.photons)[-1])
            if self.photons % 2 and tilted.odd_chance() < _RARELY_ODD:
                # The odd photon could come from an amplifier. With none split off, an odd total is
                # sure to have an input with an odd count.
                self._prepare(uses_amplifiers=False)
                inputs = self.mixture.inputs
                # An input's weights add up to the mean of |c|²/(1 − λ²), which bounds its chance of
                # an odd count. The input that is to be odd is chosen by them.
                self._odd_weights = counts.odd_weights(inputs.values, inputs.loops, inputs.noise)
                # The draw itself uses a looser bound, `counts._odd_bound`, whose mean is twice as
                # large. A trial picks an input and the loops with the chance bound/S, where S is
                # the sum of those means, and keeps an odd count with its probability over the
                # bound. So every odd total becomes 1/S times as likely, which is a gain for a small
                # S. `or 1` guards against S = 0.
                self.acceptance /= 2 * float(self._odd_weights.sum()) or 1
            if self.acceptance < RAREST_TOTAL:
                chance = math.exp(state.totals.log_probabilities(self.photons)[-1])
                raise TooRare(
                    f"{setting('photons', self.photons)} is too rare to sample: its probability is "
                    f"{chance:.3g}, and a shot would need more than {1 / RAREST_TOTAL:.0e} attempts"
                )

    def _prepare(self, uses_amplifiers: bool) -> None:
        """Split the state into its inner state and its amplifiers, and tilt both."""
        state = self.state
        self.inner = state.inner if uses_amplifiers else state
        # `Amplifiers.none` is the empty set, which counts as false.
        self.untilted = state.amplifiers if uses_amplifiers else Amplifiers.none(state.modes)
        # Tilting the photons that leave the amplifiers changes their gains, and leaves the `tilts`
        # for each mode of the inner state.
        self.amplifiers, tilts = self.untilted.tilted(self.tilt)
        self.mixture = _tilted(self.inner, tilts)
        # This is the amplifier behind each input, or a negative number if there is none. `homes`
        # names a mode of each input's group, whose modes all share one amplifier.
        self._behind = self.amplifiers.index[self.mixture.inputs.homes]
        # This says whether the inner total can be drawn given the whole, and the counts given that.
        # It needs a fixed total, a pure inner state, and either no amplifier or the one of index 0
        # behind all inputs. The inputs are then independent, and the number of photons that the
        # amplifier adds depends only on their sum.
        self.is_direct = (
            bool(self.photons)
            and self.mixture.is_pure
            and (not self.amplifiers or not self._behind.any())
        )

    @cached_property
    def work(self) -> float:
        """Estimate the work of drawing one shot's counts, rejected trials included.

        The unit is the time of a complex multiply-add, and the factors are empirical weights.
        `rank` counts the normal numbers that make a mixed state's loops.
        """
        inputs, rank = self.mixture.inputs.noise.shape
        photons = self.state.totals.mean(self.tilt)
        # Drawing a count takes a step for each photon. But without squeezing the counts are
        # Poissonian, and a bright one takes only √mean steps, or √(photons·inputs) for all inputs.
        if not self.mixture.inputs.values.any():
            photons = min(photons, math.sqrt(photons * inputs))
        # A trial pays for each input's count and loop, for each normal number and amplifier, and
        # for each photon. The outputs' loops are paid for once, and only if modes are coupled.
        trial = inputs * (80 + rank) + 100 * (rank + len(self.amplifiers)) + 50 * photons
        output_loops = self.state.modes * rank if self.mixture.coupled else 0
        return 1 + trial / self.acceptance + output_loops

    @cached_property
    def _law(self) -> counts.Law:
        """The distribution of the counts, in the form that `counts.py` reads.

        It has one list of loops, the inputs' c and then the outputs' γ, and a row of `noise` for
        each normal number. Totals from `least` to `most` are accepted, and a total n is kept with
        the chance tilt^(most − n), which undoes the tilt. That matters only under a cap, where the
        tilt is at most 1. `widths` has each amplifier's number of modes. `_count_tables` describes
        `single` and `remaining`, which are empty unless `is_direct`.
        """
        mixture, inputs = self.mixture, self.mixture.inputs
        single = remaining = np.zeros((0, 0))
        if self.photons and self.is_direct:
            single, remaining = _count_tables(inputs.values, inputs.loops, self.photons)
            # An amplifier can add any number of photons, so with one every total is possible.
            if not (self.amplifiers or remaining[0, self.photons] > 0):
                raise ValueError(
                    f"{setting('photons', self.photons)} is impossible: its probability is 0"
                )
        # The outputs' loops γ are needed only to place photons in coupled modes. The `view`s turn
        # complex numbers into pairs of reals.
        outputs = slice(None) if mixture.coupled else slice(0)
        noise = np.vstack([inputs.noise, mixture.noise[outputs]])
        return counts.Law(
            squeezing=inputs.values,
            loops=np.concatenate([inputs.loops, mixture.loops[outputs]]).view(np.float64),
            noise=np.ascontiguousarray(noise.T).view(np.float64),
            least=self.photons or 0,
            most=_NO_LIMIT if self.most is None else min(self.most, _NO_LIMIT),
            tilt=self.tilt,
            single=single,
            remaining=remaining,
            amplifiers=self._behind,
            d=self.amplifiers.d,
            widths=self.amplifiers.widths,
            odd=self._odd_weights.cumsum(),
        )

    @cached_property
    def _inner_totals(self) -> Array:
        """Return the cumulative weights of the total before the one amplifier.

        They are conditioned on the fixed total behind it.

        By Bayes's rule, the inner total n has the weight P(n)·P(`photons` leave, given that n
        enter).
        """
        assert self.photons is not None
        logs = self.mixture.totals().log_probabilities(self.photons)
        d, modes = self.amplifiers.d[0], self.amplifiers.widths[0]
        # This adds the logarithm of the second factor, for an amplifier on so many modes.
        logs += log_chances_of_total(d, modes, np.arange(len(logs)), self.photons)
        return np.exp(logs - logs.max()).cumsum()

    def draw_added(self, key: Array, shots: Array, attempts: Array) -> Array:
        """Return the photons that the amplifiers add, as shots × amplifiers.

        They are drawn here only if `is_direct`. Otherwise they are zeros, for `draw` to fill in.
        """
        added = np.zeros((len(shots), len(self.amplifiers)), dtype=np.int64)
        if self.is_direct and self.amplifiers:
            weights = self._inner_totals
            # Each attempt takes one uniform number, from a sequence that serves only this purpose.
            targets = weights[-1] * random.uniforms(key, shots, attempts, random.INNER_TOTAL, 1)
            # The search draws the inner total, and the amplifier adds the rest of the fixed total,
            # which is len(weights) − 1.
            added[:] = len(weights) - 1 - weights.searchsorted(targets, side="right")
        return added

    def draw(self, key: Array, shots: Array, attempts: Array, threads: int) -> counts.Drawn:
        """Draw the counts, the loops and the amplifiers' photons of these attempts."""
        added, work = self.draw_added(key, shots, attempts), len(shots) * self.work
        return counts.draw(self._law, key, shots, attempts, added, threads, work)


def _tilted(state: State, tilts: Array) -> Mixture:
    """Return the mixture in which each photon of mode i has the weight tilts[i].

    The state's cache keeps the latest one, and makes it anew only if the tilts' bytes differ.
    """
    if (tilts == 1).all():
        return state.mixture
    return state.cache.get("tilted mixture", lambda: state.mixture.tilted(tilts), tilts.tobytes())


def _count_tables(squeezing: Array, c: Array, photons: int) -> tuple[Array, Array]:
    """Return the tables `single` and `remaining` of `counts.Law`, up to `photons`.

    They hold each input's distribution, and the running convolutions of those from the last input.

    single[j, k] is the chance that input j, with its squeezing and its loop c, holds k photons.
    remaining[j, k] is the chance that the inputs from j on hold k together, and its last row is for
    no inputs. Only ratios within a row are used, so each row is scaled to stay in range.
    """
    # These are the squares of each input's Fock amplitudes, scaled so that its largest is 1.
    single = np.abs(input_amplitudes(squeezing, c, photons)) ** 2
    remaining = np.zeros((len(c) + 1, photons + 1))
    remaining[-1, 0] = 1
    for mode in reversed(range(len(c))):
        together = np.convolve(single[mode], remaining[mode + 1])[: photons + 1]
        remaining[mode] = together / together.max()
    return single, remaining
