"""The phase-insensitive amplifiers that loss hides. They act classically on photon counts.

One of gain 1/(1 − d) on m modes adds a photons to the n that it is given, with the probability
C(a + n + m − 1, a)·dᵃ·(1 − d)^(n + m).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._types import Array

NO_AMPLIFIER = -1


@dataclass(frozen=True, eq=False)
class Amplifiers:
    index: Array  # for each mode: its amplifier, or NO_AMPLIFIER
    d: Array  # for each amplifier

    @classmethod
    def none(cls, modes: int) -> "Amplifiers":
        return cls(np.full(modes, NO_AMPLIFIER), np.zeros(0))

    def __len__(self) -> int:
        return len(self.d)

    @cached_property
    def widths(self) -> Array:
        """The number of modes of each."""
        return np.bincount(self.index[self.index != NO_AMPLIFIER], minlength=len(self))

    @property
    def d_by_mode(self) -> Array:
        return np.append(self.d, 0.0)[self.index]

    def tilted(self, tilt: float) -> tuple["Amplifiers", Array]:
        """To reweight each photon behind them by `tilt`: new amplifiers, and tilts before them."""
        d = self.d_by_mode
        return Amplifiers(self.index, tilt * self.d), tilt * ((1 - d) / (1 - tilt * d))


def log_chances_of_total(d: float, modes: int, inner: Array, total: Array | int) -> Array:
    """log P(`total` photons behind one amplifier, given `inner` photons before it)."""
    added, tickets = total - inner, inner + modes
    if d == 0:
        return np.where(added == 0, 0.0, -np.inf)
    log_factorials = np.append(0, np.log(np.arange(1, max(np.max(total), inner.max()) + modes)))
    log_factorials, some = log_factorials.cumsum(), np.maximum(added, 0)
    ways = log_factorials[some + tickets - 1] - log_factorials[some] - log_factorials[tickets - 1]
    return np.where(added < 0, -np.inf, ways + some * np.log(d) + tickets * np.log1p(-d))
