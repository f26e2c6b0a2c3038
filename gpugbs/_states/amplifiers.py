"""The phase-insensitive amplifiers that a lossy state can be taken to have passed through.

A lossy squeezed state equals a purer, dimmer one followed by an amplifier. With the vacuum's
covariance as I, the gain 1/(1 − d) turns the dimmer state's cov′ into (cov′ + d·I)/(1 − d), and d
can be raised for as long as cov′ is still that of a state. The amplifier's output counts depend
only on its input counts, so the photons that it adds need no hafnian. Each of its m modes, and each
of the n photons that it is given, adds k photons with the chance (1 − d)·dᵏ. So a photons are added
in all with the probability

    C(a + n + m − 1, a)·dᵃ·(1 − d)^(n + m).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array

NO_AMPLIFIER = -1


@dataclass(frozen=True, eq=False)
class Amplifiers:
    """A set of amplifiers, each of which acts on its own group of modes."""

    index: Array  # for each mode: its amplifier, or NO_AMPLIFIER
    d: Array  # for each amplifier: 1 − 1/gain

    @classmethod
    def none(cls, modes: int) -> "Amplifiers":
        return cls(np.full(modes, NO_AMPLIFIER), np.zeros(0))

    def __len__(self) -> int:
        return len(self.d)

    @cached_property
    def widths(self) -> Array:
        """The number of modes that each amplifier acts on."""
        return np.bincount(self.index[self.index != NO_AMPLIFIER], minlength=len(self))

    @property
    def d_by_mode(self) -> Array:
        """The d of each mode's amplifier, or 0 for a mode that has none."""
        return np.append(self.d, 0.0)[self.index]  # NO_AMPLIFIER picks the appended 0

    def tilted(self, tilt: float) -> tuple["Amplifiers", Array]:
        """Reweight each photon that leaves the amplifiers by `tilt`.

        Return the amplifiers that result, and the tilt of each mode's photons before them.

        To *tilt* is to multiply the probability of n photons by tiltⁿ. In the formula at the top of
        this file, that turns d into tilt·d. The factor that is left over for each of the n entering
        photons, tilt·(1 − d)/(1 − tilt·d), is their tilt. What then remains is the same for all
        counts, and drops out on normalising. That is possible only if tilt·d < 1.
        """
        d = self.d_by_mode
        return Amplifiers(self.index, tilt * self.d), tilt * ((1 - d) / (1 - tilt * d))


def log_chances_of_total(d: float, modes: int, inner: Array, total: Array | int) -> Array:
    """Return log P(`total` photons leave one amplifier, given that `inner` photons enter it).

    The amplifier has the gain 1/(1 − d) and acts on so many `modes`. `inner` and `total` are
    broadcast against each other. The result is −∞ where fewer photons would leave than enter.
    """
    # In the formula at the top of this file, `added` is a, and `tickets` is n + m.
    added, tickets = total - inner, inner + modes
    if d == 0:
        return np.where(added == 0, 0.0, -np.inf)
    # The running sum of these logarithms is the table of log k!. `some` is a with 0 in place of a
    # negative value, so that it can index the table, and `ways` is the log of the binomial.
    log_factorials = np.append(0, np.log(np.arange(1, max(np.max(total), inner.max()) + modes)))
    log_factorials, some = log_factorials.cumsum(), np.maximum(added, 0)
    ways = log_factorials[some + tickets - 1] - log_factorials[some] - log_factorials[tickets - 1]
    return np.where(added < 0, -np.inf, ways + some * np.log(d) + tickets * np.log1p(-d))
