"""Draw a validation report."""

import math
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._types import Array
from gpugbs._validation.check import Check

_SAMPLES, _STATE = "#1f6fb4", "#d95f02"
_MOST_POINTS = 20_000


def new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            'a plot needs matplotlib; install it with pip install ".[plot]"'
        ) from None
    return Figure(figsize=(15, 8), layout="constrained")


def _means(axes: Any, observed: Array, expected: Array) -> None:
    axes.plot(expected, "_-", color=_STATE, linewidth=0.8, label="state")
    axes.plot(observed, ".", color=_SAMPLES, label="samples")
    axes.set(xlabel="mode", ylabel="mean count", ylim=(0, 1.25 * max(*observed, *expected, 1e-9)))
    axes.xaxis.get_major_locator().set_params(integer=True)


def _cumulants(kind: str, group: str, axes: Any, observed: Array, expected: Array) -> None:
    largest = np.abs(expected).argsort()[-_MOST_POINTS:]
    axes.plot(expected[largest], observed[largest], ".", color=_SAMPLES, ms=4, label=group)
    axes.axline((0, 0), slope=1, color=_STATE, linewidth=0.8, label="agreement")
    axes.set(xlabel=f"{kind} in the state", ylabel=f"{kind} in the samples")
    axes.locator_params(nbins=5)


def _slope(axes: Any, slope: float, error: float) -> None:
    if not math.isnan(slope):
        label = f"slope {slope:.3f} ± {error:.3f}"
        axes.axline((0, 0), slope=slope, color="black", linestyle="--", linewidth=0.8, label=label)


def _total(axes: Any, observed: Array, expected: Array) -> None:
    axes.bar(np.arange(len(observed)), observed, color=_SAMPLES, label="samples")
    axes.plot(expected, "o", color=_STATE, ms=4, label="state")
    axes.set(xlabel="total", ylabel="probability")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _log_probability(axes: Any, observed: Array, expected: Array) -> None:
    both = np.concatenate([observed, expected])
    bins = np.linspace(both.min() - 0.1, both.max() + 0.1, 41)
    axes.hist(observed, bins, color=_SAMPLES, label="samples")
    axes.hist(expected, bins, color=_STATE, histtype="step", linewidth=1.5, label="state")
    axes.set(xlabel="log-probability", ylabel="patterns")


_PANELS: dict[str, Callable[[Any, Array, Array], None]] = {
    "means": _means,
    "correlations": partial(_cumulants, "covariance", "pair of modes"),
    "third order": partial(_cumulants, "third cumulant", "triple of modes"),
    "total": _total,
    "log-probability": _log_probability,
}


def draw(checks: list[Check], verdict: str, path: str | PathLike[str]) -> None:
    figure = new_figure()
    figure.suptitle(verdict, fontweight="bold")
    drawn = [check for check in checks if check.name in _PANELS]
    panels = figure.subplot_mosaic("aabbcc;dddeee").values()
    for axes, check in zip(panels, drawn, strict=True):
        result = "skipped" if check.sigma is None else f"{check.sigma:.1f}σ"
        axes.set_title(f"{check.name}: {result}", color="black" if check.passed else "firebrick")
        if check.observed is None or check.expected is None:
            axes.text(0.5, 0.5, check.detail, horizontalalignment="center", wrap=True)
            axes.set_axis_off()
        else:
            _PANELS[check.name](axes, check.observed, check.expected)
            _slope(axes, *check.slope)
            axes.legend()
    figure.savefig(path, dpi=110)
