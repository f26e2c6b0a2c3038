"""Decide whether a hafnian that was computed in floating point can be trusted.

The first test is a cheap estimate of the rounding error. If that leaves doubt, the hafnian is
computed again with every entry *shaken*, which means changed by about 10⁻¹³ of itself. That is a
few hundred times the entry's own rounding, so every rounding on the way falls anew. The two values
then agree to seven digits only if rounding has left those alone. A far harder shake can tell
whether a value that fails this test is a true zero.

What is left of a sum that cancels is a few units of its terms' last digit, and two such remainders
are often equal by chance. So each shaken graph also has all its vertices scaled by a complex
*gauge* (see `twice.py`), which is divided out afterwards. The last digit then has another size and
phase, so two remainders that are not zero do not come out equal.

A graph is a `Repeated` (`repeated.py`), whose `size` is its number of vertices with all their
copies, and whose `accuracy` is the relative error that is accepted. A value is a `Scaled`, which
`is_usable` if it is finite and not zero. `gaps` gives the relative difference of two values from
their logarithms.

A `Scaled` is mantissa·2^exponent. Its `log` is its complex logarithm, which `of_log` inverts, and
its `log_size` is the logarithm of its modulus.
"""

import cmath
import math
from abc import ABC, abstractmethod
from functools import cached_property

from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.twice import gaps

# These are the shares by which the usual, soft shake and the hard one change each entry. They are
# chosen: the soft one must be well above rounding, and the hard one well above the soft one.
_SHAKE, _HARD_SHAKE = 1e-13, 1e-9
# Each of the three shaken graphs has a gauge of its own, given here by its logarithm. The numbers
# are arbitrary, but their moduli are near 1, so that the hafnian stays in range.
_LOG_GAUGES = -0.01 + 0.3j, -0.02 + 0.5j, -0.03 + 0.7j
# If the true value is zero, what a shake makes of it is proportional to the shake, or to a higher
# power of it. So the soft shake has less than this share of the hard one's effect. The 20 is a
# chosen margin.
_SMALL_SHARE = 20 * _SHAKE / _HARD_SHAKE


class Rounded(ABC):
    """An algorithm for the hafnian of one graph, whose value is checked for lost digits."""

    def __init__(self, graph: Repeated) -> None:
        self.graph = graph

    @property
    @abstractmethod
    def work(self) -> float:
        """The time of one evaluation in multiply-adds, or infinity if the graph does not suit."""

    @abstractmethod
    def compute(self, graph: Repeated) -> Scaled:
        """Return the unchecked hafnian of the graph, or of one that has the same zero entries.

        It is NaN if the algorithm itself can tell that it has failed.
        """

    @abstractmethod
    def is_plainly_accurate(self) -> bool:
        """Tell whether a cheap estimate vouches for `first`."""

    def has_no_matching(self) -> bool:
        """Tell whether the zero entries leave the hafnian no term at all."""
        # With 1 in the place of every weight that is not zero, the hafnian counts its terms. An
        # algorithm whose own sums have signs may not give an exact 0 here, and needs its own test.
        return self.compute(self.graph.pattern()).mantissa == 0

    @cached_property
    def first(self) -> Scaled:
        """The hafnian of the graph as it is given, before any check."""
        return self.compute(self.graph)

    @cached_property
    def _second(self) -> Scaled:
        """The hafnian after the soft shake, with which `first` is compared."""
        return self._shaken(_SHAKE, _LOG_GAUGES[0])

    def _shaken(self, share: float, log_gauge: complex) -> Scaled:
        """Return the hafnian of the graph shaken by this share, with the gauge divided out."""
        value = self.compute(self.graph.shaken(share, cmath.exp(log_gauge)))
        # Every term holds each vertex once, so the hafnian has gained the factor gauge^size.
        return value.times(Scaled.of_log(-self.graph.size * log_gauge))

    def value(self) -> Scaled | None:
        """Return the hafnian, or None if it may have lost too many digits.

        The value is accepted if the cheap estimate vouches for it, or else if the soft shake leaves
        it the same. A zero could have come from underflow or cancellation, and a value that is not
        finite tells nothing. In those cases 0 is returned only if the graph has no matching at all.
        """
        if self.is_plainly_accurate():
            return self.first
        if self.first.is_usable and gaps(self.first.log, self._second.log) <= self.graph.accuracy:
            return self.first
        return Scaled(0j, 0) if not self.first.is_usable and self.has_no_matching() else None

    def is_rounding_noise(self) -> bool:
        """Tell whether the hafnian is zero, as far as the rounding of the entries can say.

        The value must not survive the shake. That could also be the algorithm's own noise, which
        may hide a value that the entries fix well. A far harder shake tells the two apart: it would
        leave such noise at about the same size, whereas a true zero grows with the shake. So it
        must give a far larger value. That value must be no noise itself, so the same shake in
        another gauge must reproduce it.
        """
        first, second = self.first, self._second
        # A value survives the shake if it moves by no more than 30%, which is a chosen limit.
        if not second.is_usable or gaps(first.log, second.log) <= 0.3:
            return False
        hard = self._shaken(_HARD_SHAKE, _LOG_GAUGES[1])
        # Both earlier values must lie below this logarithm, to be far smaller than the hard one.
        faint = hard.log_size + math.log(_SMALL_SHARE)
        if not (hard.is_usable and first.log_size < faint and second.log_size < faint):
            return False
        # A shake moves the entries in the same directions in every call, so these two differ only
        # by rounding. _SMALL_SHARE also serves as the limit on their relative gap.
        return bool(gaps(hard.log, self._shaken(_HARD_SHAKE, _LOG_GAUGES[2]).log) <= _SMALL_SHARE)
