"""What the figures of `validate` and `compare` share."""

from collections.abc import Collection, Mapping
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.rivals import NAMES
from gpugbs._core.types import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers. The markers serve in grey.
SAMPLES, STATE = "#0072b2", "#d55e00"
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
_MOST_BARS = 60  # beyond so many totals, neighbours share a point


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
    """
    styles = {each: style for each, style in zip(NAMES, _RIVALS, strict=False) if each in rivals}
    spare = cycle([style for style in _RIVALS if style not in styles.values()])
    styles |= {each: next(spare) for each in rivals if each not in NAMES}
    colour, marker, line = styles[name]
    return {"color": colour, "marker": marker, "linestyle": line}


def draw_total(
    axes: Any, counts: Array, state: Array | None, rivals: Mapping[str, Array | None]
) -> None:
    """Draw the histogram of the totals with its error bars, beside the laws that are known.

    `counts` is the histogram. `state` and `rivals` hold the probability of each total, or None.
    """
    seen, shots = np.flatnonzero(counts), counts.sum()
    width = -(-(seen[-1] - seen[0] + 1) // _MOST_BARS)
    width += width % 2 * (width > 1)  # so that a preference for even totals makes no pattern
    starts = np.arange(max(0, seen[0] - 2 * width), seen[-1] + 2 * width + 1, width)

    def binned(values: Array) -> Array:
        padded = np.pad(values, (0, max(0, starts[-1] + width - len(values))))
        return np.add.reduceat(padded[: starts[-1] + width], starts) / width

    centres, shares = starts + (width - 1) / 2, binned(counts) / shots
    curves: list[tuple[str, Any]] = []
    for name, law in rivals.items():
        if law is not None:
            style = style_of(name, rivals) | {"marker": ""}
            (line,) = axes.plot(centres, binned(law), linewidth=1.1, **style)
            curves.append((name, line))
    own, measured = (_unused(name, rivals) for name in ("state", "samples"))
    if state is not None:
        whole = starts + width < len(state)  # its last entry may hold all larger totals
        (line,) = axes.plot(centres[whole], binned(state)[whole], color=STATE, linewidth=1.4)
        curves.append((own, line))
    errors, lit = np.sqrt(shares * (1 - width * shares).clip(0) / (width * shots)), shares > 0
    points = axes.errorbar(
        centres[lit], shares[lit], errors[lit], fmt="o", ms=2.5, elinewidth=0.8, color=SAMPLES
    )
    axes.set(xlabel="total reading", ylabel="probability", yscale="log")
    axes.set_ylim(0.3 / (width * shots), min(1.5, 3 * shares.max()))
    axes.xaxis.get_major_locator().set_params(integer=True)
    _legend(axes, [*curves, (measured, points)])


def _unused(name: str, taken: Collection[str]) -> str:
    """Lengthen one of the figure's own labels if a rival has that name."""
    return _unused(f"{name} under test", taken) if name in taken else name


def _legend(axes: Any, curves: list[tuple[str, Any]]) -> None:
    """Name the curves. The names go in last, since matplotlib drops one that begins with "_"."""
    names, handles = zip(*curves, strict=True)
    style = {"frameon": False, "fontsize": "small", "loc": "best"}
    legend = axes.legend(handles, ["curve"] * len(handles), **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TYPED)
