"""The result of one of the checks that `validate` makes."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpugbs._analysis.evidence.panel import Panel

# A check fails at this deviation in σ, which right samples reach about once in 1.7 million tests.
THRESHOLD = 5.0
# A check that passes with at least this chosen deviation is called close.
_CLOSE = 3.5  # in σ; one check of right samples reaches it about once in 2,000
# These are reasons for skipping a check. The reference is a set of simulated shots, which stands in
# where no formula is known. The single shots are missing if only their statistics were published.
# NO_REFERENCE and NO_SHOTS are phrases for `left_out`, and NEEDS_SHOTS is a `detail`.
NO_REFERENCE = "for want of a sound reference"
NO_SHOTS, NEEDS_SHOTS = "for want of the single shots", "it needs the single shots"


class Check(NamedTuple):
    """One row of the report, whose text is `detail`.

    `sigma` is the deviation that a normal variable exceeds as rarely as right samples give such a
    result. Right samples are those that were really drawn from the state.

    A `Panel` holds the observed and expected values that the check's figure shows, with their
    errors. `slope` is that of a line fitted to the samples' cumulants against the state's, which is
    1 for right samples. It is NaN if none was fitted.
    """

    name: str
    sigma: float | None  # allowing for the number of comparisons; None if the check was skipped
    detail: str
    panel: Callable[[], Panel] | None = None  # computes the numbers for the figure
    too_few: bool = False  # it passed, but with so few shots only a gross error could have shown
    slope: tuple[float, float] = (math.nan, math.nan)  # (slope, error) of cumulants; see slopes.py
    reach: str = ""  # words for about the least error that would have failed it
    left_out: str = ""  # why it could not be made, as a phrase that follows "left out,"

    def over(self, shots: int) -> "Check":
        """Return this check, marked `too_few` if it passed with too few shots to mean much.

        A score that rests on the shots' own scatter, such as Σx/√Σx², cannot exceed √shots. So it
        can hardly fail a check with THRESHOLD² shots or fewer. This is meant only for a check with
        a `sigma`. A skipped one counts as passed, and would be marked too.
        """
        return self._replace(too_few=self.passed and shots <= THRESHOLD**2)

    @property
    def passed(self) -> bool:
        """Whether the deviation is below the threshold. A skipped check counts as passed."""
        return self.sigma is None or self.sigma < THRESHOLD

    @property
    def is_close(self) -> bool:
        """Whether the check passed, but with a deviation that correct samples rarely reach."""
        return self.sigma is not None and _CLOSE <= self.sigma < THRESHOLD

    @property
    def is_only_reported(self) -> bool:
        """Whether the check has a result to show, but takes no part in the verdict."""
        return self.sigma is None and self.panel is not None and not self.left_out
