"""What a validation found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._types import Array
from gpugbs._validation.check import Check
from gpugbs._validation.plot import draw


@dataclass(frozen=True, eq=False)
class ValidationReport:
    """The result of `validate`. Print it for a table.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> report = gpugbs.validate(twins, gpugbs.sample(twins, 500, seed=1))
    >>> report.shots, report.passed, list(report.deviations), list(report.slopes)
    (500, True, ['means', 'correlations', 'total', 'log-probability'], [2, 3])
    """

    shots: int
    _checks: list[Check] = field(repr=False)
    _approximation: str = field(default="", repr=False)  # of the reference
    _totals: Array = field(default_factory=lambda: np.zeros(0), repr=False)  # their histogram
    _rival_laws: Callable[[], dict[str, Array]] = field(default=dict, repr=False)  # of the total

    @property
    def passed(self) -> bool:
        """Whether every deviation is below 5σ."""
        return all(check.passed for check in self._checks)

    @property
    def deviations(self) -> dict[str, float]:
        """The deviation in σ of each check that was made."""
        return {check.name: check.sigma for check in self._checks if check.sigma is not None}

    @property
    def slopes(self) -> dict[int, tuple[float, float]]:
        """For the orders 2 and 3: the slope of the samples' cumulants against the state's, and its
        standard error. Samples of the state give 1. Both are NaN if there is nothing to fit.
        """
        by_name = {check.name: check.slope for check in self._checks}
        return {2: by_name["correlations"], 3: by_name["third order"]}

    @property
    def fourth_order(self) -> tuple[float, float]:
        """The same for the order 4, over quadruples with large cumulants. `passed` ignores it."""
        return next(check.slope for check in self._checks if check.name == "fourth order")

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the comparisons to an image file. It needs matplotlib, the `plot` extra."""
        draw(self._checks, self._verdict(), self._totals, self._rival_laws, path)

    def _verdict(self) -> str:
        if self.passed and not {"means", "correlations"} <= self.deviations.keys():
            return f"The {self.shots} samples pass the few checks that could be made."
        return (
            f"The {self.shots} samples {'agree' if self.passed else 'do not agree'} with the state."
        )

    def __str__(self) -> str:
        lines = [f"{'check':<19}{'deviation':>9}  {'result':<9}size"]
        for check in self._checks:
            sigma = "" if check.sigma is None else f"{check.sigma:.1f} sigma"
            result = "skipped" if check.sigma is None else "ok" if check.passed else "FAILS"
            result = (
                "too few" if check.too_few else "reported" if check.is_only_reported else result
            )
            lines.append(f"{check.name:<17}{sigma:>11}  {result:<9}{check.detail}")
        lines.append(self._verdict())
        reaches = [check.reach for check in self._checks if check.reach and not check.too_few]
        if self.passed and reaches:
            lines.append(f"They would have revealed an error of about {', or '.join(reaches)}.")
        lines += filter(None, [self._approximation])
        if absent := [check.name for check in self._checks if check.is_left_out]:
            lines.append(f"Left out, for want of a sound reference: {', '.join(absent)}.")
        if weak := [check.name for check in self._checks if check.too_few]:
            lines.append(f"There are too few shots to test: {', '.join(weak)}.")
        return "\n".join(lines)


def as_record(report: ValidationReport) -> dict[str, Any]:
    """For --json."""
    checks = {
        check.name: {
            "deviation": check.sigma,
            "passed": check.passed,
            "too_few": check.too_few,
            "detail": check.detail,
            "would_reveal": check.reach or None,
        }
        for check in report._checks
    }
    return {
        "format_version": 1,
        "shots": report.shots,
        "passed": report.passed,
        "verdict": report._verdict(),
        "deviations": report.deviations,
        "slopes": report.slopes,
        "fourth_order": report.fourth_order,
        "checks": checks,
        "approximation": report._approximation or None,
    }
