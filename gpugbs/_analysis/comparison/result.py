"""The result that `compare` returns, as an object, a table of text, a figure and JSON.

A pattern is the list of one shot's readings, and its total is their sum. P is the probability under
the state, and P_rival under another hypothesis, such as thermal sources in the same device.

ΔH is the mean over the shots of ln P(s | C) − ln P_rival(s | C), where s is a pattern and C its
total. `compare.py` computes it, for each of some subsets of the modes or for each of some totals.
Since both probabilities are conditional on C, it judges how the light is spread over the modes, and
not how often each total occurs. Each subset or total that was compared is called a *step*, and has
one entry in the evidence.

A *subsystem* is such a subset of the modes. A `Law` holds the probabilities of the totals 0, 1, 2 …
with their standard errors. `total_panel` sets a histogram beside a law in a `Panel`, which holds
the numbers of one plot: the `observed` shares and, if there is a law, the `expected` ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._analysis.evidence import figures
from gpugbs._analysis.evidence.panel import Law, Panel, total_panel
from gpugbs._analysis.evidence.rivals import UNIFORM
from gpugbs._core.types import Array

# The first two thresholds are chosen. Higher ones would give fewer verdicts, and surer ones.
_DECISIVE = 3.0  # the standard errors by which ΔH must differ from 0 for a verdict
_LEAST_SHOTS = 30  # below which a standard error means little
_ROUNDING = 1e-9  # added to each error, so that rounding noise in ΔH decides nothing
_HEIGHT = 2.3  # of a panel, in inches
# These are matplotlib's sizes, in points, of the markers, the error bars' caps and the lines.
_BARS = {"ms": 4, "capsize": 2, "linewidth": 1}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`. Print it for a table and the verdicts.

    Attributes:
        shots: the number of patterns that were given.
        subsystems: the modes of each subsystem that was compared. With `totals`, it is just one
            list of all modes.
        evidence: for each rival's name, the pair (ΔH, standard errors). Both are arrays with an
            entry for each subsystem or total, and ΔH is positive where the shots favour the state.
            It is NaN for a total that was not judged.
        used: for each rival's name, the number of shots behind each of those entries.
        totals: the totals whose whole patterns were compared, or None.
        cross_entropy: with `totals`, the pair (XE, standard errors), and else None. XE is the mean
            of ln(N·P(s | C)), where N is the number of patterns with the total C. So it equals ΔH
            against the rival "uniform".

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> found = gpugbs.compare(twins, gpugbs.sample(twins, 500, seed=1))
    >>> found.shots, found.subsystems, list(found.evidence)
    (500, [[0, 1]], ['uniform'])
    """

    shots: int
    subsystems: list[list[int]]
    evidence: dict[str, tuple[Array, Array]]
    used: dict[str, Array] = field(repr=False)
    totals: list[int] | None
    cross_entropy: tuple[Array, Array] | None
    _left_out: dict[str, str] = field(repr=False)  # why a rival was not judged at some totals
    # This says that the shots seem to be selected by their whole total. The modes of a subsystem
    # are correlated with the rest, so that changes their distribution, even at a given C.
    _is_biased: bool = field(repr=False)
    _histogram: Array = field(repr=False)  # of the shots' totals
    # These two compute the total's probabilities under the state and the rivals, when first needed.
    _state_law: Callable[[], Law | None] = field(repr=False)  # it gives None if there is no law
    _rival_laws: Callable[[], dict[str, Array]] = field(repr=False)

    @cached_property
    def total_panel(self) -> Panel:
        """The figure's histogram of the totals, like the panel "total" of a `ValidationReport`."""
        return total_panel(self._histogram, self._state_law())

    @cached_property
    def rival_totals(self) -> dict[str, Array]:
        """The probabilities of the totals 0, 1, 2 … for each rival whose curve the figure shows."""
        return self._rival_laws()

    @property
    def _steps(self) -> Array:
        """The total or the number of modes, for each entry of the evidence."""
        return np.array(self.totals or [len(each) for each in self.subsystems])

    def _where(self, steps: Array) -> str:
        """Name some subsystems by their sizes, or some totals."""
        listed = ", ".join(map(str, steps))
        if self.totals is None:
            return f"on {listed} modes"
        return f"at the total{'s' if len(steps) > 1 else ''} {listed}"

    def _scores(self, name: str) -> Array:
        """Return ΔH against a rival in standard errors, or 0 where it says nothing.

        There is an entry for each step. It says nothing if it is NaN, or rests on too few shots. An
        infinite ΔH counts however few they are, since one impossible shot refutes a hypothesis.
        """
        gaps, errors = self.evidence[name]
        is_sound = (self.used[name] >= _LEAST_SHOTS) | np.isinf(gaps)
        return np.where(is_sound & ~np.isnan(gaps), gaps / (errors + _ROUNDING), 0)

    def _favours_state(self, name: str) -> bool | None:
        """Say whether the most decisive entry favours the state. None if it cannot tell."""
        score = max(self._scores(name), key=abs)
        return None if abs(score) < _DECISIVE else bool(score > 0)

    def _verdict(self, name: str) -> str:
        """Return the sentences that say where the shots favour the state or this rival.

        The most decisive step gives the verdict. Steps that decide the other way, or not at all,
        are listed after it.
        """
        scores, steps, is_judged = self._scores(name), self._steps, self.used[name] > 0
        best = int(np.abs(scores).argmax())
        if not is_judged.any():
            return f"The state was not compared with the rival {name}."
        if self._favours_state(name) is None:
            return f"The shots cannot tell the state from the rival {name}."
        # The favoured hypothesis comes first.
        pair = ("the state", f"the rival {name}")[:: 1 if scores[best] > 0 else -1]
        if np.isinf(scores[best]):
            return f"The shots favour {pair[0]}: some cannot occur under {pair[1]}."
        size = f"{abs(scores[best]):.1f} sigma {self._where(steps[[best]])}"
        verdict = f"The shots favour {pair[0]} over {pair[1]}, by {size}."
        if len(against := steps[scores * np.sign(scores[best]) <= -_DECISIVE]):
            verdict += f" {self._where(against).capitalize()} they favour {pair[1]}."
        if len(silent := steps[is_judged & (np.abs(scores) < _DECISIVE)]):
            verdict += f" {self._where(silent).capitalize()} they cannot tell."
        return verdict

    def _given(self, at: int) -> int:
        """Return how many shots there are for the subsystem or total with the index `at`."""
        if self.totals is None:
            return self.shots
        # The slice is empty, and so gives 0, for a total beyond the end of the histogram.
        return int(self._histogram[self.totals[at] :][:1].sum())

    def _cell(self, name: str, at: int) -> str:
        """Return the table's entry for a rival, and the subsystem or total with the index `at`.

        A NaN that has shots behind it means that each hypothesis rules out some shot. Without any,
        the rival was left out, or else no shot has this total.
        """
        (gaps, errors), used = self.evidence[name], self.used[name][at]
        if np.isnan(gaps[at]):
            return "both ruled out" if used else "left out" if self._given(at) else ""
        remark = f" ({used} shots)" if used < self._given(at) else ""
        return _with_error(gaps[at], errors[at]) + remark

    def _table(self) -> list[str]:
        """Return the lines of the table, with a row for each step and a column for each rival."""
        entries = range(len(self._steps))
        columns = [["modes" if self.totals is None else "total", *map(str, self._steps)]]
        if self.cross_entropy is not None:
            columns.append(["shots", *(str(self._given(at)) for at in entries)])
            columns.append(["cross-entropy", *map(_with_error, *self.cross_entropy)])
        columns += [[name, *(self._cell(name, at) for at in entries)] for name in self.evidence]
        widths = [max(map(len, column)) for column in columns]
        rows = zip(*columns, strict=True)
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def __str__(self) -> str:
        subject = f"of {self.shots} shots" if self.totals is None else "of whole patterns"
        where = "they favour" if self.totals is None else "the shots favour"
        lines = [f"Delta H {subject}, which is positive where {where} the state:", *self._table()]
        lines += map(self._verdict, self.evidence)
        lines += [f"Where {name} is left out, {why}." for name, why in self._left_out.items()]
        if self._is_biased:
            lines.append(
                "These shots seem to have been selected by their whole total, "
                "which biases every smaller subsystem."
            )
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the evidence and the histogram of the totals, and return the matplotlib figure.

        Its numbers are `evidence`, `cross_entropy`, `total_panel` and `rival_totals`. It needs
        matplotlib, the `plot` extra.

        Args:
            path: An image file to write the figure to, such as "rivals.pdf".
        """
        # Each curve has a title, a label for its axis, (values, errors) and a style. A rival that
        # was never judged gets none, and nor does one that repeats the cross-entropy. `style_of`
        # gives a rival its colour, marker and line, and takes all rivals' names so that it can give
        # them different ones. `SAMPLES` is the colour of measured values.
        curves = [
            (f"against {name}", "ΔH", own, figures.style_of(name, self.evidence))
            for name, own in self.evidence.items()
            if self.used[name].any() and (self.totals is None or not self._is_uniform(name))
        ]
        if self.cross_entropy is not None:
            style = {"color": figures.SAMPLES, "marker": "o"}
            curves.append(("cross-entropy", "XE", self.cross_entropy, style))
        # A histogram of a single total would show nothing.
        has_totals = bool(np.count_nonzero(self._histogram) > 1)
        # `cells` makes a figure with a place for each panel, and `entitle` below heads a panel with
        # the letter for its index and its title.
        figure, places = figures.cells(len(curves) + has_totals, _HEIGHT)
        steps, order = self._steps, self._steps.argsort(kind="stable")
        for index, (title, label, (values, errors), style) in enumerate(curves):
            axes = figure.add_subplot(places[index])
            shown = order[np.isfinite((values + errors)[order])]
            axes.axhline(0, color="black", linewidth=0.6)
            axes.errorbar(steps[shown], values[shown], errors[shown], **_BARS, **style)
            axes.set_xlabel("modes in the subsystem" if self.totals is None else "total reading")
            axes.set_ylabel(label)
            axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
            figures.entitle(axes, index, title)
        if has_totals:
            # `draw_total` draws the histogram with the laws of the state and the rivals, and
            # returns the rivals' `lines` for the legend. It takes the number of shots in order to
            # leave out the residuals of totals that have too few.
            panel, rivals = self.total_panel, self.rival_totals
            axes, lines = figures.draw_total(figure, places[-1], panel, self.shots, rivals)
            figures.entitle(axes, len(curves), "totals of all modes")
            figures.add_legend(figure, lines, has_state=panel.expected is not None)
        # This tidies the axes, and writes the figure to `path` if there is one.
        return figures.finished(figure, path)

    def _is_uniform(self, name: str) -> bool:
        """Tell whether a rival's ΔH only repeats the cross-entropy.

        The name does not settle that, since a user may call a state of their own "uniform".
        """
        assert self.cross_entropy is not None
        is_same = np.array_equal(self.evidence[name][0], self.cross_entropy[0], equal_nan=True)
        return name == UNIFORM and is_same


def _with_error(value: float, error: float) -> str:
    """Write a value with two digits of its error, or nothing if it is NaN."""
    if math.isnan(value):
        return ""
    # There are 2 to 9 decimals. The inner clipping lets the error be 0 or infinite.
    digits = int(np.clip(1 - math.floor(math.log10(np.clip(error, 1e-8, 1))), 2, 9))
    return f"{value:+.{digits}f} +- {error:.{digits}f}"


def as_record(comparison: Comparison) -> dict[str, Any]:
    """Return every figure of the comparison, for --json."""
    evidence = {
        name: {
            "delta_h": gaps,
            "standard_error": errors,
            "shots": comparison.used[name],
            "favoured": {True: "state", False: name, None: None}[comparison._favours_state(name)],
            "favours_state": comparison._favours_state(name),
            "verdict": comparison._verdict(name),
        }
        for name, (gaps, errors) in comparison.evidence.items()
    }
    cross_entropy = None
    if comparison.cross_entropy is not None:
        cross_entropy = dict(zip(("xe", "standard_error"), comparison.cross_entropy, strict=True))
    return {
        "format_version": 1,
        "shots": comparison.shots,
        "subsystems": comparison.subsystems,
        "totals": comparison.totals,
        "evidence": evidence,
        "cross_entropy": cross_entropy,
        "selected_by_total": comparison._is_biased,
    }
