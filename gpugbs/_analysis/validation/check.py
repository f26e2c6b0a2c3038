"""The result of one of the checks that `validate` makes."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpugbs._analysis.evidence.panel import Panel

THRESHOLD = 5.0  # the deviation in σ at which a check fails
_CLOSE = 3.5  # in σ; one check of right samples reaches it about once in 2,000
NO_REFERENCE = "for want of a sound reference"
NO_SHOTS, NEEDS_SHOTS = "for want of the single shots", "it needs the single shots"


class Check(NamedTuple):
    """One row of the report, whose text is `detail`."""

    name: str
    sigma: float | None  # allowing for the number of comparisons; None if the check was skipped
    detail: str
    panel: Callable[[], Panel] | None = None  # computes the numbers for the figure
    too_few: bool = False  # it passed, but with so few shots only a gross error could have shown
    slope: tuple[float, float] = (math.nan, math.nan)  # of cumulants, with its error
    reach: str = ""  # the error that would just have failed it
    left_out: str = ""  # why it could not be made, as a phrase that follows "left out,"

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
        return self.sigma is None and self.panel is not None and not self.left_out
