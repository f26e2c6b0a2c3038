"""The report that `validate` returns, as an object, a table of text and JSON.

A `Check` is one row of the table, with its text as `detail` and its deviation as `sigma`. It fails
from THRESHOLD σ on, and `is_close` if it passes with 3.5σ or more. Without a `sigma` it counts as
passed: it was either skipped, or `is_only_reported`, which means that its result is shown but takes
no part in the verdict. Its `reach` names roughly the least error that would have failed it.

The data may be a `Statistics`, which has only moments and a histogram of the totals. NO_SHOTS and
NEEDS_SHOTS then say that a check lacks the single shots, after "Left out," and in the table.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

from gpugbs._analysis.evidence.figures import finished
from gpugbs._analysis.evidence.panel import Panel
from gpugbs._analysis.validation.check import NEEDS_SHOTS, NO_SHOTS, THRESHOLD, Check
from gpugbs._analysis.validation.drift import Stability
from gpugbs._analysis.validation.plot import draw
from gpugbs._core.types import Array


@dataclass(frozen=True, eq=False)
class ValidationReport:
    """The result of `validate`. Print it for a table of the checks and the verdict.

    `passed` is the verdict, `deviations` has the result of each check, and `slopes` and
    `fourth_order` compare the cumulants. `drift` says whether the run changed along the way.
    `plot` draws a figure, and `panels` has the numbers behind it.

    The sizes in the table, such as "2% rms", include the noise of the shots, so right samples never
    show 0. The result "too few" marks a pass that could have shown only a gross error, as with at
    most 25 shots, or under about 40 for the total. A pass also says how large an error the shots
    would have revealed.

    Attributes:
        shots: the number of patterns that were tested.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> report = gpugbs.validate(twins, gpugbs.sample(twins, 500, seed=1))
    >>> report.shots, report.passed, list(report.deviations), list(report.slopes)
    (500, True, ['means', 'correlations', 'total', 'log-probability'], [2, 3])
    """

    shots: int
    # `_checks` has the rows of the table (`check.py`). `_rival_laws` computes `rival_totals` on
    # demand. `_stability` is the result of the test for drift (`drift.py`), or None if it was not
    # made. `_approximation` is a remark that is empty unless the samples were compared with
    # simulated shots that are themselves inexact.
    _checks: list[Check] = field(repr=False)
    _approximation: str = field(default="", repr=False)
    _rival_laws: Callable[[], dict[str, Array]] = field(default=dict, repr=False)
    _stability: Stability | None = field(default=None, repr=False)
    _has_shots: bool = field(default=True, repr=False)  # if not, it is of a `Statistics`

    @property
    def passed(self) -> bool:
        """Whether every deviation is below 5σ. The order of the rows does not matter to it."""
        return all(check.passed for check in self._checks)

    @property
    def drift(self) -> tuple[int, int] | None:
        """The rows `(start, stop)` that differ from the rest of the run, or None if none do.

        The rows count from 0, so the stretch is `samples[start:stop]`. It is reported from 4σ on,
        and takes no part in `passed`. If several stretches differ, it is the clearest one. Keep the
        rows in the order in which they were measured, since sorted ones look like a drift.
        """
        return None if self._stability is None else self._stability.rows

    @property
    def deviations(self) -> dict[str, float]:
        """The deviation in σ of each check that was made, by the check's name."""
        return {check.name: check.sigma for check in self._checks if check.sigma is not None}

    @property
    def slopes(self) -> dict[int, tuple[float, float]]:
        """The slopes of the cumulants, as `{2: (slope, error), 3: (slope, error)}`.

        For each order, the samples' cumulants are fitted to the state's by a line through the
        origin, and the error is the slope's standard error. Samples of the state give 1. Both
        numbers are NaN with under 12 shots, or if the state has no such cumulants, as laser light
        has none.
        """
        by_name = {check.name: check.slope for check in self._checks}
        return {2: by_name["correlations"], 3: by_name["third order"]}

    @property
    def fourth_order(self) -> tuple[float, float]:
        """The slope of the fourth cumulants and its standard error, as in `slopes`.

        It is fitted over quadruples of modes with large cumulants. `passed` ignores it.
        """
        return next(check.slope for check in self._checks if check.name == "fourth order")

    @property
    def left_out(self) -> dict[str, str]:
        """The checks that the data or the state did not allow, each with the reason."""
        reasons = {check.name: check.left_out for check in self._checks if check.left_out}
        return reasons if self._has_shots else reasons | {"stability": NO_SHOTS}

    @cached_property
    def panels(self) -> dict[str, Panel]:
        """The numbers behind the figure, by the name of each check that has some.

        A panel is a named tuple `(of, observed, expected, errors)` of arrays, with an entry for
        each point. `errors` holds the standard errors of `observed - expected`. It is None for the
        third order, and wherever it cannot be computed. So is `expected`, if the total has no known
        law.

        | Check | `of` | `observed` and `expected` |
        | --- | --- | --- |
        | means | The mode | Its mean reading |
        | correlations, third order, fourth order | A row of modes | Their joint cumulant |
        | total | The total | Its share of the shots |
        | log-probability | The centre of a bin | The number of patterns in it |

        Of more than 20,000 tuples, a panel has the 10,000 with the largest cumulants in the state,
        and 10,000 that are spread evenly over the rest.
        """
        return {check.name: check.panel() for check in self._checks if check.panel is not None}

    @cached_property
    def rival_totals(self) -> dict[str, Array]:
        """The probabilities of the totals 0, 1, 2 … for each rival light that the figure shows.

        A rival is another kind of light that might explain the samples, as in `compare`. There are
        none if a condition changes the distribution of the shots.
        """
        return self._rival_laws()

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the `panels` with their residuals, and return the matplotlib figure.

        A panel that would show only noise is left out. The grey band of a residual spans two
        standard errors to either side. It needs matplotlib, the `plot` extra.

        Args:
            path: An image file to write the figure to, such as "report.pdf".
        """
        rivals = self.rival_totals if "total" in self.panels else {}
        # `draw` makes the figure, and `finished` tidies its frames and saves it if there is a path.
        return finished(draw(self._checks, self.panels, self.shots, rivals), path)

    def _verdict(self) -> str:
        """Return the verdict as a sentence, a weaker one if the means or pairs went untested."""
        data = f"{self.shots} samples" if self._has_shots else f"statistics of {self.shots} shots"
        if self.passed and not {"means", "correlations"} <= self.deviations.keys():
            return f"The {data} pass the few checks that could be made."
        return f"The {data} {'agree' if self.passed else 'do not agree'} with the state."

    def _close_checks(self) -> list[Check]:
        """Return the checks that made a pass a close one."""
        return [check for check in self._checks if check.is_close] if self.passed else []

    def _reservations(self) -> list[str]:
        """Return the sentences that qualify the verdict: a close pass, and a drift."""
        sentences = []
        if close := self._close_checks():
            found = ", ".join(f"{check.name} at {check.sigma:.1f} sigma" for check in close)
            sentences.append(f"The pass was close: {found}, where {THRESHOLD:g} sigma fails.")
        if self.drift is not None:
            start, stop = self.drift
            sentences.append(f"The run has a drift, in about rows {start + 1} to {stop}.")
        return sentences

    def _stability_row(self) -> tuple[str, float | None, str, str]:
        """Return the table's last row. It counts rows from 1, as the other messages do."""
        if self._stability is None:
            return "stability", None, "skipped", "too few shots" if self._has_shots else NEEDS_SHOTS
        # These are the deviation of the most unusual stretch and, if it is a drift, its rows and
        # what differs there.
        sigma, rows, quantity = self._stability
        if rows is None:
            return "stability", sigma, "ok", "no stretch of rows differs from the rest"
        detail = f"rows {rows[0] + 1} to {rows[1]} differ from the rest in {quantity}"
        return "stability", sigma, "DRIFT", detail

    def __str__(self) -> str:
        # The first two columns take 28 characters together, in the heading as in the rows.
        lines = [f"{'check':<19}{'deviation':>9}  {'result':<9}size"]
        rows = [(check.name, check.sigma, _result(check), check.detail) for check in self._checks]
        for name, sigma, result, detail in [*rows, self._stability_row()]:
            deviation = "" if sigma is None else f"{sigma:.1f} sigma"
            lines.append(f"{name:<17}{deviation:>11}  {result:<9}{detail}")
        lines += [self._verdict(), *self._reservations()]
        reaches = [check.reach for check in self._checks if check.reach and not check.too_few]
        if self.passed and reaches:
            lines.append(f"They would have revealed an error of about {', or '.join(reaches)}.")
        lines += filter(None, [self._approximation])
        # The checks that were left out get one line for each distinct reason.
        for reason in dict.fromkeys(self.left_out.values()):
            absent = [name for name, own in self.left_out.items() if own == reason]
            lines.append(f"Left out, {reason}: {', '.join(absent)}.")
        if weak := [check.name for check in self._checks if check.too_few]:
            lines.append(f"There are too few shots to test: {', '.join(weak)}.")
        return "\n".join(lines)


def _result(check: Check) -> str:
    """Return the word for a check's outcome in the table."""
    if check.sigma is None:
        return "reported" if check.is_only_reported else "skipped"
    if not check.passed:
        return "FAILS"
    return "too few" if check.too_few else "close" if check.is_close else "ok"


def as_record(report: ValidationReport) -> dict[str, Any]:
    """Return the report's verdicts and numbers, without the data of its plot, for --json."""
    _, sigma, _, detail = report._stability_row()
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
        "close": [check.name for check in report._close_checks()],
        "drift": report.drift,
        "stability": {"deviation": sigma, "detail": detail},
        "deviations": report.deviations,
        "slopes": report.slopes,
        "fourth_order": report.fourth_order,
        "checks": checks,
        "left_out": report.left_out,
        "approximation": report._approximation or None,
    }
