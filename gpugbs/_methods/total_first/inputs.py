"""The first half of every shot: its input counts, under the conditions on the total."""

import math
from functools import cached_property

import numpy as np

from gpugbs._errors import CapacityError
from gpugbs._methods.options import Options
from gpugbs._methods.total_first import counts
from gpugbs._states.fock import input_amplitudes
from gpugbs._states.linalg import largest_matching
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

MAX_FIXED_TOTAL = 20_000
RAREST_TOTAL = 1e-6  # a mixed state's total is drawn again until it fits, so it must be this likely
_NO_LIMIT = 2**62


class Inputs:
    """Reweighting every pattern by tiltⁿ gives another Gaussian state, and changes nothing at a
    fixed total n. So the state is first tilted until the wanted total is a typical one.
    """

    def __init__(self, state: GaussianState, options: Options) -> None:
        self.photons, self.most, self.tilt = options.photons, options.largest_total, 1.0
        self.state, self.acceptance = state, 1.0
        if self.most == 0:
            self.photons = 0
        if self.photons is None:
            state._require_strength("is needed unless photons= fixes the total")
        elif self.photons:
            _check_possible(state, self.photons, options.collision_free)
        if self.most and (self.photons or self.most < state._totals.mean()):
            self.tilt = state._totals.tilt_for(self.most)
        self.tilted = state if self.tilt == 1 else state._tilted(self.tilt)
        if self.photons and not self.tilted._mixture.is_pure:
            self.acceptance = math.exp(self.tilted._totals.log_probabilities(self.photons)[-1])
            if self.acceptance < RAREST_TOTAL:
                chance = math.exp(state._totals.log_probabilities(self.photons)[-1])
                raise CapacityError(
                    f"photons={self.photons} is too rare to sample: its probability is "
                    f"{chance:.3g}, and a shot would need more than {1 / RAREST_TOTAL:.0e} attempts"
                )

    @cached_property
    def work(self) -> float:
        """For one shot, in units of a vectorised complex multiply-add."""
        modes, rank = self.tilted._mixture.noise.shape
        return (
            modes * (80 + 2 * rank) + 100 * rank + 50 * self.tilted._totals.mean()
        ) / self.acceptance

    @cached_property
    def _law(self) -> counts.Law:
        mixture = self.tilted._mixture
        squeezing, c, input_noise = mixture.inputs
        single = remaining = np.zeros((0, 0))
        if self.photons and mixture.is_pure:
            single, remaining = _count_tables(squeezing, c, self.photons)
        return counts.Law(
            squeezing=squeezing,
            loops=np.concatenate([c, mixture.loops]).view(np.float64),
            noise=np.ascontiguousarray(np.vstack([input_noise, mixture.noise]).T).view(np.float64),
            least=self.photons or 0,
            most=_NO_LIMIT if self.most is None else min(self.most, _NO_LIMIT),
            tilt=self.tilt,
            single=single,
            remaining=remaining,
        )

    def draw(self, key: Array, shots: Array, attempts: Array, threads: int) -> tuple[Array, Array]:
        return counts.draw(self._law, key, shots, attempts, threads, len(shots) * self.work)


def _check_possible(state: GaussianState, photons: int, collision_free: bool) -> None:
    mixture = state._mixture
    if state._totals.mean() == 0:
        raise ValueError(f"photons={photons} is impossible: the state is the vacuum")
    if photons % 2 and not mixture.has_loops:
        raise ValueError(
            f"photons={photons} is impossible: a pure state without displacement holds pairs only, "
            "so the total must be even"
        )
    if collision_free and photons > state.modes:
        raise ValueError(
            f"collision_free with photons={photons} is impossible in {state.modes} modes"
        )
    if collision_free and not mixture.has_loops and not mixture.pairing.all():
        matched = largest_matching(mixture.pairing)
        if matched < photons:
            raise ValueError(
                f"collision_free with photons={photons} is impossible: the largest matching of "
                f"the state's graph covers {matched} modes"
            )
    if photons > MAX_FIXED_TOTAL:
        raise CapacityError(f"photons is {photons}, and the limit is {MAX_FIXED_TOTAL}")


def _count_tables(squeezing: Array, c: Array, photons: int) -> tuple[Array, Array]:
    """Each input's distribution up to `photons`, and their running convolutions from the end."""
    single = np.abs(input_amplitudes(squeezing, c, photons)) ** 2
    remaining = np.zeros((len(c) + 1, photons + 1))
    remaining[-1, 0] = 1
    for mode in reversed(range(len(c))):
        together = np.convolve(single[mode], remaining[mode + 1])[: photons + 1]
        remaining[mode] = together / together.max()
    if not remaining[0, photons] > 0:
        raise ValueError(f"photons={photons} is impossible: its probability is 0")
    return single, remaining
