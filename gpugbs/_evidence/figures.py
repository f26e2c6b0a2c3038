"""What the figures of `validate` and `compare` share."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpugbs._evidence.rivals import NAMES
from gpugbs._types import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers. The markers serve in grey.
SAMPLES, STATE = "#0072b2", "#d55e00"
_RIVALS = [
    ("#009e73", "s", "--"),
    ("#cc79a7", "^", "-."),
    ("#e69f00", "D", ":"),
    ("#555555", "v", "--"),
]
_MOST_BARS = 60  # beyond so many totals, neighbours share a point


def new_figure(width: float = 7.0, height: float = 4.0) -> Any:
    """The size is in inches."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            'a plot needs matplotlib; install it with pip install ".[plot]"'
        ) from None
    return Figure(figsize=(width, height), layout="constrained")


def check_path(path: Path) -> None:
    if path.suffix[1:].lower() not in new_figure().canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name an image, such as report.png, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")


def save(figure: Any, path: str | PathLike[str]) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=200)


def style_of(name: str, index: int) -> dict[str, str]:
    """A rival with one of the usual names always looks the same."""
    colour, marker, line = _RIVALS[(NAMES.index(name) if name in NAMES else index) % len(_RIVALS)]
    return {"color": colour, "marker": marker, "linestyle": line}


def draw_total(axes: Any, counts: Array, state: Array | None, rivals: Mapping[str, Array]) -> None:
    """The histogram of the totals with its error bars, beside the laws that are known."""
    seen, shots = np.flatnonzero(counts), counts.sum()
    width = -(-(seen[-1] - seen[0] + 1) // _MOST_BARS)
    width += width % 2 * (width > 1)  # so that a preference for even totals makes no pattern
    starts = np.arange(max(0, seen[0] - 2 * width), seen[-1] + 2 * width + 1, width)

    def binned(values: Array) -> Array:
        padded = np.pad(values, (0, max(0, starts[-1] + width - len(values))))
        return np.add.reduceat(padded[: starts[-1] + width], starts) / width

    centres, shares = starts + (width - 1) / 2, binned(counts) / shots
    for index, (name, law) in enumerate(rivals.items()):
        axes.plot(
            centres,
            binned(law),
            label=name,
            linewidth=1.1,
            **style_of(name, index) | {"marker": ""},
        )
    if state is not None:
        whole = starts + width < len(state)  # its last entry may hold all larger totals
        axes.plot(centres[whole], binned(state)[whole], color=STATE, linewidth=1.4, label="state")
    errors, lit = np.sqrt(shares * (1 - width * shares).clip(0) / (width * shots)), shares > 0
    axes.errorbar(
        centres[lit],
        shares[lit],
        errors[lit],
        fmt="o",
        ms=2.5,
        elinewidth=0.8,
        color=SAMPLES,
        label="samples",
    )
    axes.set(xlabel="total reading", ylabel="probability", yscale="log")
    axes.set_ylim(0.3 / (width * shots), min(1.5, 3 * shares.max()))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(frameon=False, fontsize="small", loc="lower center")
