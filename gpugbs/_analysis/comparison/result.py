"""The result that `compare` returns, as an object, a table of text, a figure and JSON."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.figures import AS_TYPED, draw_total, finished, new_figure, style_of
from gpugbs._core.types import Array

_DECISIVE = 3.0  # the standard errors by which ΔH must differ from 0 for a verdict
_LEAST_SHOTS = 30  # below which a standard error means little
_ROUNDING = 1e-9  # added to each error, so that rounding noise in ΔH decides nothing


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Print it for a table and the verdicts.

    Attributes:
        shots: the number of patterns that were given.
        subsystems: the modes of each subsystem that was compared.
        evidence: for each rival's name, the pair (ΔH, standard errors). Both are arrays with an
            entry for each subsystem, and ΔH is positive where the shots favour the state.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> found = gpugbs.compare(twins, gpugbs.sample(twins, 500, seed=1))
    >>> found.shots, found.subsystems, list(found.evidence)
    (500, [[0, 1]], ['uniform'])
    """

    shots: int
    subsystems: list[list[int]]
    evidence: dict[str, tuple[Array, Array]]
    _used: dict[str, Array] = field(repr=False)  # the shots behind each figure
    _is_biased: bool = field(repr=False)  # the shots seem to be selected by their whole total
    _totals: Array = field(repr=False)  # their histogram
    _state_law: Callable[[], Array | None] = field(repr=False)  # of the total
    _rival_laws: Callable[[], dict[str, Array | None]] = field(repr=False)

    def _scores(self, name: str) -> Array:
        """Return ΔH against a rival in standard errors, or 0 where it says nothing."""
        gaps, errors = self.evidence[name]
        is_sound = (self._used[name] >= _LEAST_SHOTS) | np.isinf(gaps)
        return np.where(is_sound & ~np.isnan(gaps), gaps / (errors + _ROUNDING), 0)

    def _favours_state(self, name: str) -> bool | None:
        """Say whether the most decisive subsystem favours the state. None if it cannot tell."""
        score = max(self._scores(name), key=abs)
        return None if abs(score) < _DECISIVE else bool(score > 0)

    def _verdict(self, name: str) -> str:
        scores, sizes = self._scores(name), np.array([len(each) for each in self.subsystems])
        best = int(np.abs(scores).argmax())
        if self._favours_state(name) is None:
            return f"The shots cannot tell the state from the rival {name}."
        pair = ("the state", f"the rival {name}")[:: 1 if scores[best] > 0 else -1]
        if np.isinf(scores[best]):
            return f"The shots favour {pair[0]}: some cannot occur under {pair[1]}."
        size = f"{abs(scores[best]):.1f} sigma on {sizes[best]} modes"
        verdict = f"The shots favour {pair[0]} over {pair[1]}, by {size}."
        if len(against := sizes[scores * np.sign(scores[best]) <= -_DECISIVE]):
            verdict += f" On {', '.join(map(str, against))} modes they favour {pair[1]}."
        if len(silent := sizes[np.abs(scores) < _DECISIVE]):
            verdict += f" On {', '.join(map(str, silent))} modes they cannot tell."
        return verdict

    def _cell(self, name: str, at: int) -> str:
        """Return the table's entry for a rival and the subsystem with the index `at`."""
        (gaps, errors), used = self.evidence[name], self._used[name][at]
        if np.isnan(gaps[at]):
            return "both ruled out"
        digits = int(np.clip(1 - math.floor(math.log10(np.clip(errors[at], 1e-8, 1))), 2, 9))
        remark = f" ({used} shots)" if used < self.shots else ""
        return f"{gaps[at]:+.{digits}f} +- {errors[at]:.{digits}f}{remark}"

    def __str__(self) -> str:
        rows = [["modes", *self.evidence]]
        rows += [
            [str(len(modes)), *(self._cell(name, at) for name in self.evidence)]
            for at, modes in enumerate(self.subsystems)
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"Delta H of {self.shots} shots, which is positive where they favour the state:"]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += map(self._verdict, self.evidence)
        if self._is_biased:
            lines.append(
                "These shots seem to have been selected by their whole total, "
                "which biases every smaller subsystem."
            )
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw ΔH against the subsystem's size, and the histogram of the totals, to an image file.

        It needs matplotlib, the `plot` extra.
        """
        columns = 2 if len(self.evidence) in (1, 3) else 3
        rows = -(-(len(self.evidence) + 1) // columns)
        figure = new_figure(3.7 * columns, 3.1 * rows)
        sizes = np.array([len(each) for each in self.subsystems])
        grid, order = figure.add_gridspec(rows, columns), sizes.argsort(kind="stable")
        for index, (name, (gaps, errors)) in enumerate(self.evidence.items()):
            axes = figure.add_subplot(grid[index])
            shown = order[np.isfinite((gaps + errors)[order])]
            axes.axhline(0, color="black", linewidth=0.6)
            axes.errorbar(
                sizes[shown],
                gaps[shown],
                errors[shown],
                ms=4,
                capsize=2,
                linewidth=1,
                **style_of(name, self.evidence),
            )
            axes.set(xlabel="modes in the subsystem", ylabel="ΔH")
            axes.set_title(f"({chr(97 + index)}) against {name}", loc="left", **AS_TYPED)
            axes.xaxis.get_major_locator().set_params(integer=True)
            axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        axes = figure.add_subplot(grid[-1, len(self.evidence) % columns :])
        axes.set_title(f"({chr(97 + len(self.evidence))}) the total of all modes", loc="left")
        draw_total(axes, self._totals, self._state_law(), self._rival_laws())
        finished(figure, path)


def as_record(comparison: Comparison) -> dict[str, Any]:
    """Return every figure of the comparison, for --json."""
    evidence = {
        name: {
            "delta_h": gaps,
            "standard_error": errors,
            "shots": comparison._used[name],
            "favoured": {True: "state", False: name, None: None}[comparison._favours_state(name)],
            "favours_state": comparison._favours_state(name),
            "verdict": comparison._verdict(name),
        }
        for name, (gaps, errors) in comparison.evidence.items()
    }
    return {
        "format_version": 1,
        "shots": comparison.shots,
        "subsystems": comparison.subsystems,
        "evidence": evidence,
        "selected_by_total": comparison._is_biased,
    }
