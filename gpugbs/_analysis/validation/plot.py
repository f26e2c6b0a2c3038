"""Draw a validation report."""

import math
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.figures import SAMPLES, STATE, draw_total, finished, new_figure
from gpugbs._analysis.validation.check import Check
from gpugbs._core.types import Array

_MOST_POINTS = 5000  # a panel shows only this many cumulants: those that are largest in the state


def _cumulants(kind: str, axes: Any, check: Check) -> None:
    """Plot the samples' cumulants against the state's, with the line that was fitted."""
    assert check.observed is not None and check.expected is not None
    largest = np.abs(check.expected).argsort()[-_MOST_POINTS:]
    observed, expected = check.observed[largest], check.expected[largest]
    faint = {"alpha": 0.3, "ms": 2, "rasterized": True} if len(largest) > 300 else {"ms": 4}
    axes.plot(expected, observed, "o", color=SAMPLES, markeredgewidth=0, **faint)
    through = (expected.mean(),) * 2
    axes.axline(through, slope=1, color=STATE, linewidth=1, label="agreement")
    if not math.isnan((fit := check.slope)[0]):
        label = f"slope {fit[0]:.3f} ± {fit[1]:.3f}"
        axes.axline(
            (through[0], fit[0] * through[0]),
            slope=fit[0],
            color="black",
            linestyle="--",
            linewidth=1,
            label=label,
        )
    axes.set(xlabel=f"{kind} of the state", ylabel=f"{kind} of the samples")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    axes.legend(frameon=False, fontsize="small", loc="upper left")


def _log_probability(axes: Any, check: Check) -> None:
    """Plot histograms of the log-probabilities of the samples and of the state's own shots."""
    assert check.observed is not None and check.expected is not None
    both = np.concatenate([check.observed, check.expected])
    bins = np.linspace(both.min() - 0.1, both.max() + 0.1, 41)
    axes.hist(check.observed, bins, color=SAMPLES, alpha=0.7, label="samples")
    axes.hist(check.expected, bins, color=STATE, histtype="step", linewidth=1.4, label="state")
    axes.set(xlabel="log-probability", ylabel="patterns")
    axes.legend(frameon=False, fontsize="small")


_PANELS: dict[str, Callable[[Any, Check], None]] = {
    "means": partial(_cumulants, "mean"),
    "correlations": partial(_cumulants, "covariance"),
    "third order": partial(_cumulants, "third cumulant"),
    "fourth order": partial(_cumulants, "fourth cumulant"),
    "log-probability": _log_probability,
}


def draw(
    checks: list[Check],
    verdict: str,
    totals: Array,
    rival_laws: Callable[[], dict[str, Array | None]],
    path: str | PathLike[str],
) -> None:
    """Save a figure with one panel for each check that has something to show.

    A shot's *total* is the sum of its readings, and `totals` is the histogram of those sums.
    `rival_laws` gives the total's distribution under each *rival*, which is another hypothesis
    about the light (see `evidence/rivals.py`).
    """
    drawn = [
        each
        for each in checks
        if each.name == "total"
        or (each.name in _PANELS and each.observed is not None and each.observed.size)
    ]
    # More than three panels take two rows, and the upper row has `top` of them.
    top = (len(drawn) + 1) // 2 if len(drawn) > 3 else len(drawn)
    figure = new_figure(3.7 * top, 3.3 * (1 + (len(drawn) > top)) + 0.3)
    figure.suptitle(verdict)
    letters = "abcdefg"[: len(drawn)]
    rows = [row for row in (letters[:top], letters[top:]) if row]
    if len(rows[-1]) < top:  # the total gets the spare room
        wide = letters[[each.name for each in drawn].index("total")]
        rows[-1] = rows[-1].replace(wide, 2 * wide).ljust(top, ".")
    panels = figure.subplot_mosaic(";".join(rows))
    for letter, check in zip(letters, drawn, strict=True):
        axes, result = panels[letter], "" if check.sigma is None else f": {check.sigma:.1f}σ"
        axes.set_title(
            f"({letter}) {check.name}{result}",
            loc="left",
            color="black" if check.passed else "firebrick",
        )
        if check.name == "total":
            draw_total(axes, totals, check.expected, rival_laws())
        else:
            _PANELS[check.name](axes, check)
    finished(figure, path)
