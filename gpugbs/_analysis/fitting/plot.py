"""Draw a fit: what is left of the data before and after it, and how the parameters changed.

A *residual* is a measured value less a model's. The *total* is the sum of a shot's readings. Each
panel is drawn by a function whose last argument is its matplotlib axes. The sizes and the
thresholds between styles are chosen for the look of the figure.

The *given* model is the one from which the fit started. STATE and SAMPLES are the orange and the
blue of the package's figures, which here mark the given and the fitted model. `owner_of(name)` is
"source" or "detector" for a parameter that each of those has, and "" for one that is a single
number.
"""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.figures import SAMPLES, STATE, entitle, finished, new_figure
from gpugbs._analysis.fitting.summaries import Change, Residuals
from gpugbs._analysis.fitting.undecided import owner_of, words_for
from gpugbs._core.types import Array

_MODELS = {"given model": (STATE, "s"), "fitted model": (SAMPLES, "o")}  # colours and markers
# Of more pairs than this, only every second, third … one is drawn.
_MOST_POINTS = 12_000
_PALE, _SHARED = "#dcebf5", "error that all share"
_RESIDUAL = "residual / σ"
# These label the vertical axis for each kind of parameter.
_CHANGES = {
    "squeezing": "fitted / given",
    "transmission": "fitted / given",
    "phases": "fitted − given (rad)",
    "dark_counts": "mean in a shot",
}


def draw(
    residuals: Residuals,
    changes: dict[str, Change],
    totals: tuple[Array, ...] | None,
    path: str | PathLike[str] | None,
) -> Any:
    """Return a figure with a row of residuals, above a row of the parameters that are arrays.

    `residuals` holds the detectors' means and then the covariances of their pairs, and `changes`
    the parameters by name (see `summaries.py`). `totals` holds the counts of shots with each total,
    and the total's probabilities in the given and in the fitted model. The fit does not aim at that
    distribution, so its panel is a further test of the model. The figure is also written to `path`,
    if there is one.
    """
    # `sigmas` holds the residuals in standard errors, of the given and of the fitted model.
    # `residuals.after` holds the fitted model's own values.
    modes, sigmas = len(residuals.measured) - len(residuals.pairs), residuals.sigmas()
    of_means = [each[:modes] for each in sigmas]
    top: dict[str, Callable[[Any], None]] = {
        "means": partial(_residuals, "detector", np.arange(modes), of_means)
    }
    if len(residuals.pairs):
        shown = slice(modes, None, 1 + len(residuals.pairs) // _MOST_POINTS)
        of_pairs, places = [each[shown] for each in sigmas], residuals.after[shown]
        top["covariances"] = partial(_residuals, "covariance in the fitted model", places, of_pairs)
    if totals is not None:
        top["total, which was not fitted"] = partial(_total, *totals)
    # A panel's title is the parameter's name, with spaces for its underscores.
    bottom = {
        words_for(name): partial(_parameters, name, change)
        for name, change in changes.items()
        if owner_of(name)
    }
    rows = [row for row in (top, bottom) if row]
    # The width and the height are in inches.
    figure = new_figure(max(3.6 * max(map(len, rows)), 6), 2.8 * len(rows) + 0.3)
    # The grid has the product of the rows' lengths as its columns, so each row divides it evenly.
    columns = int(np.prod([len(row) for row in rows]))
    grid = figure.add_gridspec(len(rows), columns)
    for level, row in enumerate(rows):
        width = columns // len(row)
        for index, (title, panel) in enumerate(row.items()):
            axes = figure.add_subplot(grid[level, index * width : (index + 1) * width])
            # The panel's index gives the letter before its title, as in "(a) means".
            entitle(axes, len(figure.axes) - 1, title)
            panel(axes)
    # One legend serves all panels, and names each label once.
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, handle)
    style = {"loc": "outside lower center", "ncols": 3, "frameon": False, "markerscale": 1.5}
    figure.legend(entries.values(), entries.keys(), **style)
    # This removes each panel's top and right border, and writes the file.
    return finished(figure, path)


def _residuals(label: str, places: Array, sigmas: list[Array], axes: Any) -> None:
    """Plot the two models' residuals `sigmas`, in standard errors, against `places`.

    `label` names the horizontal axis. Many points are drawn small and faint, and as an image.
    """
    axes.axhline(0, color="black", linewidth=0.6, zorder=3)
    style = {"ms": 1.5, "alpha": 0.35, "rasterized": True} if len(places) > 1000 else {"ms": 3}
    for (name, (colour, marker)), own in zip(_MODELS.items(), sigmas, strict=True):
        axes.plot(places, own, marker, color=colour, markeredgewidth=0, label=name, **style)
    axes.set(xlabel=label, ylabel=_RESIDUAL)
    axes.locator_params(axis="x", nbins=5, integer=places.dtype.kind == "i", min_n_ticks=1)
    axes.ticklabel_format(scilimits=(-4, 5), useMathText=True)


def _total(counts: Array, before: Array, after: Array, axes: Any) -> None:
    """Plot the total's histogram less each model's distribution, and the histogram's error.

    `counts` is the histogram, and `before` and `after` are the probabilities in the given and in
    the fitted model. A tail of up to 10⁻⁴ of the shots is left out at each end. The grey band is
    one binomial standard error.
    """
    shots = counts.sum()
    shares, sums = counts / shots, counts.cumsum() / shots
    totals = np.arange(sums.searchsorted(1e-4), min(sums.searchsorted(1 - 1e-4) + 1, len(sums)))
    error = np.sqrt(shares * (1 - shares) / shots)[totals]
    axes.fill_between(totals, -error, error, color="0.85", linewidth=0)
    axes.axhline(0, color="black", linewidth=0.6)
    for (colour, marker), law in zip(_MODELS.values(), (before, after), strict=True):
        gaps = shares[totals] - law[totals]
        axes.plot(totals, gaps, marker=marker, color=colour, ms=2, linewidth=0.8)
    axes.set(xlabel="total reading", ylabel="residual probability")
    axes.locator_params(axis="x", nbins=5, integer=True)
    axes.ticklabel_format(scilimits=(-4, 5), useMathText=True)


def _parameters(name: str, change: Change, axes: Any) -> None:
    """Plot the fitted parameters of one kind with their errors, beside the given ones.

    The dark counts are drawn as they are, the phases as differences from the given ones, and the
    others as ratios to them. `change.places` lists the sources or detectors that were varied, and
    the first three fields of `change` are the given values, the fitted ones and their errors.

    The parameters of a kind can be uncertain together, and yet be well known against each other.
    `own_errors` are therefore the errors of their differences from the kind's mean, and
    `mean_error` is the standard error of the varied values' mean.
    """
    given, values, errors = (each[change.places] for each in change[:3])
    if name == "dark_counts":
        axes.plot(change.places, given, color=STATE, linewidth=1, marker="_")
    elif name == "phases":
        values = values - given
        axes.axhline(0, color=STATE, linewidth=1)
    else:
        values, errors = values / given, errors / given
        axes.axhline(1, color=STATE, linewidth=1)
        # Where the error that all share is large, it would hide how well the differences are known.
        # If the whole errors are over twice the parameters' own, the bars show the own errors, and
        # a pale band shows the error of the mean.
        own = change.own_errors[change.places] / given
        if len(values) > 1 and np.median(errors) > 2 * np.median(own):
            middle, shared, errors = values.mean(), change.mean_error / given.mean(), own
            axes.axhspan(middle - shared, middle + shared, color=_PALE, linewidth=0, label=_SHARED)
    size, bar = (1.8, 0.4) if len(values) > 60 else (3, 0.9)
    axes.errorbar(change.places, values, errors, fmt="o", ms=size, color=SAMPLES, elinewidth=bar)
    axes.set(xlabel=owner_of(name), ylabel=_CHANGES[name])
    axes.locator_params(axis="x", nbins=5, integer=True, min_n_ticks=1)
    axes.ticklabel_format(scilimits=(-4, 5), useMathText=True, useOffset=False)
