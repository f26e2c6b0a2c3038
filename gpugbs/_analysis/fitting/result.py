"""The result that `fit` returns, as an object, a table of text, a figure and JSON.

The *moments* are the detectors' mean readings and the covariances of their pairs, and a shot's
*total* is the sum of its readings. A `Change` holds what the fit did to all parameters of one name,
and is described in `summaries.py`.

A parameter has *moved* if its `significance` is at least MOVED, which is 5 standard errors. That is
the larger in size of its `sigmas`, which measure its change from the given value, and of `apart`,
which measures that change against the median change of its kind. `words_for` writes a parameter's
name with spaces. `owner_of` gives "source" or "detector" if each of those has such a parameter, and
"" if there is only one.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from gpugbs._analysis.evidence.whole_total import quick_law
from gpugbs._analysis.fitting.plot import draw
from gpugbs._analysis.fitting.summaries import MOVED, Change, Residuals, chance_limit
from gpugbs._analysis.fitting.undecided import owner_of, words_for
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import Detector, Readout

_MOST_LISTED = 12  # the table lists at most so many of the parameters that moved


class BeforeAndAfter(NamedTuple):
    """A figure of the given model, and the same of the fitted one."""

    before: float
    after: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Print it for a table of what moved, and of how well the model fits.

    Attributes:
        state: The fitted state. A fitted transmission may exceed 1 where the given matrix is too
            lossy. `from_interferometer` refuses such a value, so it is folded into the matrix.
        detector: The fitted `Detector`, which is the given one unless the dark counts were varied.
        shots: The number of shots behind the data.
        residuals: The numbers behind `chi2` and the figure. Its arrays `measured`, `errors`,
            `before` and `after` hold all means, and then the covariances of its `pairs`.
        undecided: Phrases for the parameters, and their combinations, that the data cannot decide.
            A weak prior keeps those near their given values, and their errors are its widths.

    Examples:
        >>> dim = gpugbs.GaussianState.from_interferometer([[1]], 1.0, transmission=0.5)
        >>> found = gpugbs.fit(dim, gpugbs.Statistics(10**6, means=[0.6]), ["transmission"])
        >>> found.values["transmission"].round(3), found.errors["transmission"].round(4)
        (array([0.434]), array([0.0009]))
    """

    state: GaussianState
    detector: Detector
    shots: int
    residuals: Residuals
    undecided: list[str]
    # These are the changes by name, whether the data were shots and not just their averages, and
    # the state and detector before the fit.
    _changes: dict[str, Change] = field(repr=False)
    _has_shots: bool = field(repr=False)
    _given: tuple[GaussianState, Detector] = field(repr=False)
    _totals: Array | None = field(repr=False)  # the measured share of each total

    @property
    def values(self) -> dict[str, Any]:
        """The fitted values of each name that was varied.

        They are in the units of `from_interferometer` and `Detector`, as an array with an entry for
        each source or detector, or as one number. The squeezing is the size of the complex
        squeezing, and the phase is its angle. Detectors cannot see a phase that is common to all
        sources, so the phases' mean change is held at zero, unless a displacement gives it an
        effect. A `combined` state lists the sources of its parts one after another. The
        thermalisation, which is the share of a squeezer's ⟨aa⟩ that is lost, is one number. Sources
        that were given different ones keep their differences, and the value is their mean.
        """
        return {name: _shaped(name, each.values) for name, each in self._changes.items()}

    @property
    def errors(self) -> dict[str, Any]:
        """The standard errors of `values`, which are 0 for a source without light.

        With shots they come from a jackknife. A `Statistics` does not tell how its moments are
        correlated, so a short simulation stands in where it is quick, and the errors are rough.
        Where χ² for each moment stays above 1, the data's part of them is multiplied by its root,
        as if the misfit were further noise.
        """
        return {name: _shaped(name, each.errors) for name, each in self._changes.items()}

    @property
    def chi2(self) -> BeforeAndAfter:
        """The pair `(before, after)` of χ² for each moment, which is about 1 for a right model."""
        # `sigmas` gives the data less the model in standard errors, before and after the fit.
        return BeforeAndAfter(*(float(np.mean(each**2)) for each in self.residuals.sigmas()))

    @property
    def total_distance(self) -> BeforeAndAfter | None:
        """The pair `(before, after)` of variation distances from the histogram of the total.

        The fit does not use that histogram, so this is a test beyond the fitted moments. It
        includes the noise of the histogram, and that of the model's distribution, which for many
        threshold detectors is an estimate. It is None without a histogram, or if the distribution
        is out of reach.
        """
        if self._totals is None or self._laws is None:
            return None
        # The variation distance is half the sum of the absolute differences. Both distributions add
        # up to 1, so it is also the sum of what the histogram has more than the model. Totals
        # beyond the histogram add nothing to that.
        gaps = (self._totals - law[: len(self._totals)] for law in self._laws)
        return BeforeAndAfter(*(float(gap.clip(0).sum()) for gap in gaps))

    @cached_property
    def _laws(self) -> list[Array] | None:
        """The probabilities of the totals 0, 1, 2 … in the given model, and in the fitted one.

        It is None without a measured histogram, or if either cannot be computed quickly.
        """
        if self._totals is None:
            return None
        # The laws reach beyond the histogram by a chosen margin, though only their part within it
        # is read. They are padded with zeros where the detectors can read no more. `quick_law`
        # takes a state as the function that gives its light at some detectors. `state_of` and
        # `Readout` give the package's own forms of a state and a detector.
        top, laws = len(self._totals) + 200, []
        for state, detector in (self._given, (self.state, self.detector)):
            law = quick_law(state_of(state).at_detectors, Readout(detector), state.modes, top)
            if law is None:
                return None
            laws.append(np.pad(law.probabilities, (0, top + 1 - len(law.probabilities))))
        return laws

    def __repr__(self) -> str:
        before, after = self.chi2
        return f"<Fit of {', '.join(self._changes)}: chi2 from {before:.4g} to {after:.4g}>"

    def __str__(self) -> str:
        modes, pairs = self.state.modes, len(self.residuals.pairs)
        moments = "the means"
        if pairs == modes * (modes - 1) // 2 > 0:
            moments += " and the covariances of all pairs"
        elif pairs:
            moments += f" and the covariances of the {pairs} most correlated pairs"
        lines = [
            f"Fit to {moments}, from {self.shots} shots:",
            *_aligned(self._summary()),
            "",
            *self._movers(),
            "",
            *self._quality(),
        ]
        if self.undecided:
            lines.append(f"The data cannot decide {'; '.join(self.undecided)}.")
        if not self._has_shots:
            lines.append(
                "The errors are rough, since only the shots show how moments are correlated."
            )
        return "\n".join(lines)

    def _summary(self) -> list[list[str]]:
        """Return a table with a row for each kind of parameter.

        The first three fields of a `Change` are the given values, the fitted ones and their errors.
        Its `places` are the entries that were varied. The format "z" writes −0 as 0.
        """
        rows = [
            ["parameter", "count", "given mean", "fitted mean", "range", "median error", "moved"]
        ]
        for name, change in self._changes.items():
            given, values, errors = (each[change.places] for each in change[:3])
            typical = np.median(errors)
            # `mean_error` is the standard error of the values' mean. The mean of the phases is as a
            # rule held fixed, and its error is then mere rounding. An error below 10⁻⁴ of the
            # typical one is taken for that, and is neither shown nor sets the digits.
            error = change.mean_error if change.mean_error > 1e-4 * typical else 0
            digits, finer = _decimals(typical), _decimals(error or typical)
            mean = f"{values.mean():z.{finer}f}" + (f" +- {error:.{finer}f}" if error else "")
            extent = f"{values.min():z.{digits}f} to {values.max():z.{digits}f}"
            rows.append(
                [
                    words_for(name),
                    str(len(values)),
                    f"{given.mean():z.{finer}f}",
                    mean,
                    extent if len(values) > 1 else "",
                    f"{typical:.{digits}f}",
                    str(np.count_nonzero(change.significance() >= MOVED)),
                ]
            )
        return rows

    def _movers(self) -> list[str]:
        """Return the lines that list the parameters which moved most significantly.

        "Sigma" is a parameter's change in standard errors. "Sigma beside the others" is its change
        less the median change of its kind, in the errors of that difference. The larger in size
        ranks it.
        """
        ranked = sorted(
            (-size, name, place)
            for name, change in self._changes.items()
            for place, size in enumerate(change.significance())
            if size >= MOVED
        )
        if not ranked:
            return [f"No parameter moved by {MOVED:g} standard errors (sigma)."]
        rows = [["parameter", "given", "fitted", "sigma", "sigma beside the others"]]
        for _, name, place in ranked[:_MOST_LISTED]:
            change, label = self._changes[name], words_for(name).replace("phases", "phase")
            digits = _decimals(change.errors[place])
            rows.append(
                [
                    f"{label} of {owner_of(name)} {place}" if owner_of(name) else label,
                    f"{change.given[place]:z.{digits}f}",
                    f"{change.values[place]:z.{digits}f} +- {change.errors[place]:.{digits}f}",
                    f"{change.sigmas()[place]:+.1f}",
                    f"{change.apart[place]:+.1f}" if len(change.places) > 1 else "",
                ]
            )
        shown = f", and these {_MOST_LISTED} most" if len(ranked) > _MOST_LISTED else ""
        heading = f"{len(ranked)} moved by {MOVED:g} standard errors (sigma) or more{shown}:"
        return [heading, *_aligned(rows)]

    def _quality(self) -> list[str]:
        """Return the sentences that say how well the two models fit."""
        (before, after), moments = self.chi2, len(self.residuals.measured)
        lines = [f"Chi2 for each moment goes from {before:.4g} to {after:.4g}; 1 is a good fit."]
        # A right model would stay below this limit, in spite of the noise of the data. The errors
        # are widened for any χ² above 1, but that is worth a remark only beyond the limit.
        if after > chance_limit(moments):
            lines.append(
                "So the fitted model still lacks something, and the errors are widened "
                f"{math.sqrt(after):.2g}-fold."
            )
        if (distance := self.total_distance) is not None:
            lines.append(
                "The distance from the total's histogram, which was not fitted, goes from "
                f"{distance.before:.4f} to {distance.after:.4f}."
            )
        return lines

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the residuals before and after the fit, and the changes of the parameters.

        It needs matplotlib, the `plot` extra.

        Args:
            path: An image file to write, such as fit.pdf, or None to write nothing.

        Returns:
            The matplotlib figure.
        """
        totals = None
        if self._totals is not None and self._laws is not None:
            # The figure takes the number of shots with each total, and then the two laws.
            totals = (self._totals * self.shots, *self._laws)
        return draw(self.residuals, self._changes, totals, path)


def _shaped(name: str, values: Array) -> Array | float:
    """Return an array if each source or detector has this parameter, and else the one number."""
    return values.copy() if owner_of(name) else float(values.item())


def _decimals(error: float) -> int:
    """Return the decimals that show two digits of an error, from 2 to 9, or 4 if it has none."""
    return int(np.clip(1 - math.floor(math.log10(error)), 2, 9)) if error > 0 else 4


def _aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table, with each column padded to its widest entry."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_record(found: Fit) -> dict[str, Any]:
    """Return every figure of the fit, for --json."""
    distance = found.total_distance
    return {
        "format_version": 1,
        "shots": found.shots,
        "pairs": len(found.residuals.pairs),
        "given": {name: _shaped(name, each.given) for name, each in found._changes.items()},
        "values": found.values,
        "errors": found.errors,
        "sigmas": {name: _shaped(name, each.sigmas()) for name, each in found._changes.items()},
        "errors_are_rough": not found._has_shots,
        "chi2": found.chi2._asdict(),
        "total_distance": None if distance is None else distance._asdict(),
        "undecided": found.undecided,
    }
