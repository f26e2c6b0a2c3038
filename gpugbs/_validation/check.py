"""The result of one comparison."""

import math
from typing import NamedTuple

from gpugbs._types import Array

THRESHOLD = 5.0
_CLOSE = 3.5  # in σ; one check of right samples reaches it about once in 2,000


class Check(NamedTuple):
    name: str
    sigma: float | None  # allowing for the number of comparisons; None if the check was skipped
    detail: str
    observed: Array | None = None
    expected: Array | None = None
    too_few: bool = False  # it passed, but with so few shots only a gross error could have shown
    slope: tuple[float, float] = (math.nan, math.nan)  # of cumulants, with its error
    reach: str = ""  # the error that would just have failed it
    is_left_out: bool = False  # skipped for want of a reference

    def over(self, shots: int) -> "Check":
        """Mark too few shots: a score that rests on their own variance can hardly pass √shots."""
        return self._replace(too_few=self.passed and shots <= THRESHOLD**2)

    @property
    def passed(self) -> bool:
        return self.sigma is None or self.sigma < THRESHOLD

    @property
    def is_close(self) -> bool:
        """Whether it passed, but with a deviation that right samples rarely reach."""
        return self.sigma is not None and _CLOSE <= self.sigma < THRESHOLD

    @property
    def is_only_reported(self) -> bool:
        return self.sigma is None and self.observed is not None
