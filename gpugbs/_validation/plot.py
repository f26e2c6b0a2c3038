"""Draw a validation report."""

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
    return Figure(figsize=(11, 8), layout="constrained")


def _means(axes: Any, observed: Array, expected: Array) -> None:
    axes.plot(expected, "_-", color=_STATE, linewidth=0.8, label="state")
    axes.plot(observed, ".", color=_SAMPLES, label="samples")
    axes.set(xlabel="mode", ylabel="mean count", ylim=(0, 1.25 * max(*observed, *expected, 1e-9)))
    axes.xaxis.get_major_locator().set_params(integer=True)


def _correlations(axes: Any, observed: Array, expected: Array) -> None:
    step = 1 + len(observed) // _MOST_POINTS
    axes.plot(expected[::step], observed[::step], ".", color=_SAMPLES, ms=4, label="pair of modes")
    axes.axline((0, 0), slope=1, color=_STATE, linewidth=0.8, label="agreement")
    axes.set(xlabel="covariance in the state", ylabel="covariance in the samples")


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


_PANELS = {
    "means": _means,
    "correlations": _correlations,
    "total": _total,
    "log-probability": _log_probability,
}


def draw(checks: list[Check], verdict: str, path: str | PathLike[str]) -> None:
    figure = new_figure()
    figure.suptitle(verdict, fontweight="bold")
    drawn = [check for check in checks if check.name in _PANELS]
    for axes, check in zip(figure.subplots(2, 2).flat, drawn, strict=True):
        result = "skipped" if check.sigma is None else f"{check.sigma:.1f}σ"
        axes.set_title(f"{check.name}: {result}", color="black" if check.passed else "firebrick")
        if check.observed is None or check.expected is None:
            axes.text(0.5, 0.5, check.detail, horizontalalignment="center", wrap=True)
            axes.set_axis_off()
        else:
            _PANELS[check.name](axes, check.observed, check.expected)
            axes.legend()
    figure.savefig(path, dpi=110)
