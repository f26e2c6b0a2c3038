"""The result of one of the checks that `validate` makes."""

import math
from typing import NamedTuple

from gpugbs._core.types import Array

THRESHOLD = 5.0  # the deviation in σ at which a check fails
_CLOSE = 3.5  # in σ; one check of right samples reaches it about once in 2,000


class Check(NamedTuple):
    """One row of the report. `detail` is its text, and the figure shows the two arrays."""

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
        """Return this check, marked `too_few` if it passed with too few shots to mean much.

        A score that rests on the shots' own variance can hardly exceed √shots.
        """
        return self._replace(too_few=self.passed and shots <= THRESHOLD**2)

    @property
    def passed(self) -> bool:
        return self.sigma is None or self.sigma < THRESHOLD

    @property
    def is_close(self) -> bool:
        """Whether the check passed, but with a deviation that correct samples rarely reach."""
        return self.sigma is not None and _CLOSE <= self.sigma < THRESHOLD

    @property
    def is_only_reported(self) -> bool:
        """Whether the check has a result to show, but takes no part in the verdict."""
        return self.sigma is None and self.observed is not None
