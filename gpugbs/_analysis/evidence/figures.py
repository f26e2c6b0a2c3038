"""What the figures of the analyses share.

A `Panel` holds measured values beside the state's, with their errors. A *residual* is the measured
value less the state's. A *rival* is another hypothesis for the samples, such as thermal light. A
shot's *total* is the sum of its readings, and a *law* lists the probabilities of the totals 0, 1, 2
… The sizes, margins and layers (`zorder`) are chosen for the look of the figures.

A shot is one sample, and its *readings* are the numbers that its detectors report. A panel's
`observed` values are the measured ones, `expected` are the state's, and `errors` are the standard
errors of their differences. The last two may be None.
"""

from collections.abc import Collection, Mapping
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.panel import Panel
from gpugbs._analysis.evidence.rivals import NAMES
from gpugbs._core.types import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers. The markers serve in grey.
SAMPLES, STATE = "#0072b2", "#d55e00"
# Each style is a colour, a marker and a kind of line. The first go to the rivals in `NAMES`, which
# lists the built-in ones: squashed, thermal, distinguishable and uniform.
_RIVALS = [
    ("#009e73", "s", "--"),
    ("#cc79a7", "^", "-."),
    ("#e69f00", "D", ":"),
    ("#555555", "v", "--"),
    ("#56b4e9", "P", "-."),
    ("#000000", "X", ":"),
    ("#999933", "*", "--"),
]
# A user's text is neither mathematics nor LaTeX, whatever signs it has.
AS_TYPED = {"parse_math": False, "usetex": False}
_MOST_TOTALS = 100  # beyond so many totals, neighbours share a point
_FEW_SHOTS = 5  # a total that is expected and seen more rarely has no meaningful residual
_MANY_POINTS = 300  # more points than this are drawn small and faint
_LEGEND_LETTERS = 110  # that fit into one row of the legend
_HEIGHT = 3.1  # of a panel with its residuals, in inches
_COLUMN = 3.6  # inches; two columns fill the width of a journal's page


def new_figure(width: float = 7.0, height: float = 4.0) -> Any:
    """Return an empty matplotlib figure of this size in inches."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            'a plot needs matplotlib; install it with pip install ".[plot]"'
        ) from None
    return Figure(figsize=(width, height), layout="constrained")


def check_path(path: Path) -> None:
    """Refuse a path for --plot that names no image format, or whose folder is missing."""
    if path.suffix[1:].lower() not in new_figure().canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name an image, such as report.png, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")


def finished(figure: Any, path: str | PathLike[str] | None) -> Any:
    """Give the figure its last touches, write it to `path` if there is one, and return it."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure


def style_of(name: str, rivals: Collection[str]) -> dict[str, str]:
    """Return the colour, marker and line with which a rival is drawn.

    A rival with one of the usual names always looks the same. Others get the spare styles.

    `rivals` holds the names of all rivals in the figure, so that they get different styles as long
    as those last.
    """
    styles = {each: style for each, style in zip(NAMES, _RIVALS, strict=False) if each in rivals}
    spare = cycle([style for style in _RIVALS if style not in styles.values()])
    styles |= {each: next(spare) for each in rivals if each not in NAMES}
    colour, marker, line = styles[name]
    return {"color": colour, "marker": marker, "linestyle": line}


def cells(count: int, height: float = _HEIGHT) -> tuple[Any, list[Any]]:
    """Return a figure with two columns, and the places of so many panels of this height in inches.

    The last row always has room for residuals. If the number of panels is odd, the last one gets
    the whole width.
    """
    # The callers put the histogram of the totals last, and it may need a strip of residuals even if
    # the other panels are lower. The 0.4 inches are for a legend.
    heights = [*[height] * ((count - 1) // 2), max(height, _HEIGHT)]
    figure = new_figure(2 * _COLUMN, sum(heights) + 0.4)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    places = [grid[index] for index in range(count - count % 2)]
    return figure, [*places, grid[-1, :]][:count]


def with_residuals(figure: Any, place: Any) -> tuple[Any, Any]:
    """Return a panel's axes, and a strip for its residuals beneath them."""
    upper, lower = place.subgridspec(2, 1, height_ratios=(5, 2), hspace=0)
    axes = figure.add_subplot(upper)
    axes.tick_params(labelbottom=False)
    return axes, figure.add_subplot(lower, sharex=axes)


def entitle(axes: Any, index: int, title: str) -> None:
    """Give a panel its letter and its title, which may hold a user's text."""
    letter = chr(ord("a") + index) if index < 26 else index + 1
    axes.set_title(f"({letter}) {title}", loc="left", fontsize=9.5, **AS_TYPED)


def draw_points(axes: Any, x: Array, y: Array) -> Any:
    """Draw measured values as dots, and return their handle for a legend."""
    faint = {"alpha": 0.3, "ms": 1.8, "rasterized": True} if len(x) > _MANY_POINTS else {"ms": 3.2}
    return axes.plot(x, y, "o", color=SAMPLES, markeredgewidth=0, **faint)[0]


def draw_residuals(strip: Any, x: Array, gaps: Array, errors: Array | None) -> None:
    """Draw measured less expected values: in standard errors if those are known, or as they are.

    `strip` is the axes, and `gaps` holds the differences. A point whose error is 0 is left out, and
    the grey band marks two standard errors.
    """
    if errors is None:
        draw_points(strip, x, gaps)
        strip.set_ylabel("residual", fontsize="small")
    else:
        draw_points(strip, x[errors > 0], gaps[errors > 0] / errors[errors > 0])
        strip.axhspan(-2, 2, color="0.88", linewidth=0, zorder=0)
        strip.set_ylabel("residual / σ", fontsize="small")
    strip.axhline(0, color=STATE, linewidth=0.9)
    strip.locator_params(axis="y", nbins=3)
    low, high = strip.get_ylim()
    strip.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))


def draw_total(
    figure: Any, place: Any, panel: Panel, shots: int, rivals: Mapping[str, Array]
) -> tuple[Any, dict[str, Any]]:
    """Draw the histogram of the totals beside the state's law and the laws of the `rivals`.

    Return the axes, and the rivals' curves by name for the legend.

    `place` is a cell of the figure's grid. `panel` has an entry for every total from 0 on, and its
    `observed` are shares of the `shots`. If it has the state's values and their errors, those are
    drawn too, and a strip beneath shows the residuals.
    """
    seen = np.flatnonzero(panel.observed)
    # Each point stands for `width` neighbouring totals, rounded up so that about _MOST_TOTALS
    # points cover those that were seen. A width above 1 is then made even.
    width = -(-(seen[-1] - seen[0] + 1) // _MOST_TOTALS)
    width += width % 2 * (width > 1)  # so that a preference for even totals makes no pattern
    # The points begin two widths below the lowest total that was seen. `starts` holds the first
    # total of each point, and `sizes` its number of totals, which may be smaller for the last.
    starts = np.arange(max(0, seen[0] - 2 * width), seen[-1] + 1, width)
    sizes = np.diff(starts, append=seen[-1] + 1)

    def binned(values: Array) -> Array:
        """Average the values of the totals that share a point."""
        # The values are padded with zeros or cut, so that they end at the highest total seen.
        return np.add.reduceat(np.pad(values, (0, seen[-1] + 1))[: seen[-1] + 1], starts) / sizes

    centres, shares, curves = starts + (sizes - 1) / 2, binned(panel.observed), {}
    if panel.expected is None or panel.errors is None:
        axes = strip = figure.add_subplot(place)
    else:
        axes, strip = with_residuals(figure, place)
        # The error of an average of k independent values is √(mean squared error/k). The shares of
        # the totals are nearly independent, as long as each is small.
        expected, errors = binned(panel.expected), np.sqrt(binned(panel.errors**2) / sizes)
        axes.plot(*_possible(centres, expected), color=STATE, linewidth=1.3, zorder=2.2)
        # An error of 0 makes `draw_residuals` leave the point out.
        errors[np.maximum(expected, shares) * sizes * shots < _FEW_SHOTS] = 0
        draw_residuals(strip, centres, shares - expected, errors)
    for name, law in rivals.items():
        style = style_of(name, rivals) | {"marker": ""}
        (curves[name],) = axes.plot(*_possible(centres, binned(law)), linewidth=1, **style)
    # A point's totals have the share p = sizes·shares of the shots, with the binomial error
    # √(p·(1 − p)/shots). The bar is that over `sizes`. A logarithmic axis cannot show a share of 0.
    bars, lit = np.sqrt(shares * (1 - sizes * shares).clip(0) / (sizes * shots)), shares > 0
    dots = {"fmt": "o", "ms": 2.2, "elinewidth": 0.7, "color": SAMPLES, "zorder": 2.5}
    axes.errorbar(centres[lit], shares[lit], bars[lit], **dots)
    axes.set(ylabel="probability", yscale="log")
    axes.set_ylim(0.3 * shares[lit].min(), min(1.5, 3 * shares.max()))
    strip.set_xlabel("total reading")
    strip.xaxis.get_major_locator().set_params(integer=True)
    return axes, curves


def _possible(totals: Array, chances: Array) -> tuple[Array, Array]:
    """Leave out the impossible totals, such as odd ones, where a logarithmic curve dives."""
    return totals[chances > 0], chances[chances > 0]


def add_legend(figure: Any, rivals: Mapping[str, Any], has_state: bool = True) -> None:
    """Name the samples, the state and these curves of rivals, beneath all panels."""
    from matplotlib.lines import Line2D

    curves = {_unused("samples", rivals): Line2D([], [], color=SAMPLES, marker="o", ms=3.5, ls="")}
    if has_state:
        curves[_unused("state", rivals)] = Line2D([], [], color=STATE, linewidth=1.3)
    curves |= rivals
    # An entry takes the longest name, and about six letters for its symbol and the gap.
    columns = max(1, min(len(curves), _LEGEND_LETTERS // (max(map(len, curves)) + 6)))
    style = {"frameon": False, "fontsize": "small", "loc": "outside lower center", "ncols": columns}
    # The names go in last, since matplotlib drops one that begins with "_".
    legend = figure.legend(list(curves.values()), ["curve"] * len(curves), **style)
    for text, name in zip(legend.get_texts(), curves, strict=True):
        text.set(text=name, **AS_TYPED)


def _unused(name: str, taken: Collection[str]) -> str:
    """Lengthen one of the figure's own labels if a rival has that name."""
    return _unused(f"{name} under test", taken) if name in taken else name
