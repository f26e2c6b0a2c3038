"""Take measurements, and write them as the rows of Markdown tables.

A benchmark is a generator of rows. A cell of a row is text, a `Quantity`, or a list of both, whose
pieces are written one after another. Quantities stay numbers until a table is printed, so that
results.py can store them as numbers.
"""

import math
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import gpugbs
from gpugbs._core.compiled.threads import default_threads

_PEER_SECONDS = 20.0  # A peer's sampler is timed for at least this long.
_PATIENCE_SECONDS = 60.0  # A very slow sampler starts no further shot after this long.


@dataclass(frozen=True)
class Quantity:
    """A measured number, with its unit and, if it is an estimate, its standard error."""

    value: float
    unit: str = ""
    error: float | None = None

    def __str__(self) -> str:
        if self.error:
            decimals = min(4, max(0, 1 - math.floor(math.log10(self.error))))
            return f"{self.value:.{decimals}f} ± {self.error:.{decimals}f} {self.unit}".rstrip()
        if self.unit == "relative error":
            return f"{self.value:.0e}"
        if self.unit == "s" and self.value < 1e-3:
            return f"{figure(self.value * 1e6)} µs"
        if self.unit == "s" and self.value < 1:
            return f"{figure(self.value * 1e3)} ms"
        space = "" if self.unit in ("", "×", "%", "σ") else " "
        return f"{figure(self.value)}{space}{self.unit}"


Cell = str | Quantity | list[str | Quantity]
Row = Sequence[Cell]


def figure(value: float) -> str:
    """Write a number to three significant digits, with commas between its thousands."""
    return f"{float(f'{value:.3g}'):,.10g}"


def duration(value: float) -> Quantity:
    return Quantity(value, "s")


def factor(value: float) -> Quantity:
    return Quantity(value, "×")


def gibibytes(size: float) -> Quantity:
    """Convert a size in bytes to GiB."""
    return Quantity(size / 2**30, "GiB")


def against(target: str, met: bool) -> str:
    """Return a cell for the column "Target", which is printed but never stored."""
    return target if met else f"{target} (missed)"


def peer_row(work: str, ours: float, peers: Sequence[float | None], target: int) -> Row:
    """Return a row with our time, each peer's time, and our lead over the fastest peer.

    Times are in seconds, and None stands for a peer that was not run.
    """
    ratio = min(filter(None, peers)) / ours
    times = [duration(each) if each else "not run" for each in (ours, *peers)]
    return [work, *times, factor(ratio), against(f"{target:,}×", ratio >= target)]


def markdown_header(header: Row) -> str:
    return f"{markdown_row(header)}\n|{' --- |' * len(header)}"


def markdown_row(row: Row) -> str:
    cells = ("".join(map(str, cell)) if isinstance(cell, list) else str(cell) for cell in row)
    return f"| {' | '.join(cells)} |"


def print_table(header: Row, rows: Iterable[Row]) -> list[Row]:
    """Print each row as soon as it has been measured, and return all of them."""
    print(f"\n{markdown_header(header)}")
    printed = []
    for row in rows:
        print(markdown_row(row), flush=True)
        printed.append(row)
    return printed


def hardware() -> str:
    """Name the processor, and the number of threads that gpugbs uses on it."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {default_threads()} threads"


def once(task: Callable[[], object]) -> float:
    """Return the seconds that one call takes."""
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def seconds(task: Callable[[], object], budget: float = 2.0) -> float:
    """Return the median time of a call, after one call that warms up.

    The task is timed at least three times, and until it has run for `budget` seconds.
    """
    task()
    time.sleep(0.3)  # BLAS threads spin for a while after their last call.
    times = [once(task) for _ in range(3)]
    while sum(times) < budget:
        times.append(once(task))
    return statistics.median(times)


def seconds_per_shot(state: gpugbs.GaussianState, shots: int, **options: object) -> float:
    options = {"seed": 1, "device": "cpu", **options}
    return seconds(lambda: gpugbs.sample(state, shots, **options)) / shots


def peer_shots(draw: Callable[[int], object]) -> float:
    """Return a peer's mean time for a shot, over at least three shots and 20 s.

    `draw` takes the number of shots. One untimed shot comes first, to compile the peer's code.
    """
    draw(1)
    shots, elapsed = 0, 0.0
    while elapsed < _PEER_SECONDS:
        more = max(3, shots // 2)
        elapsed += once(partial(draw, more))
        shots += more
    return elapsed / shots


def slow_peer_shots(draw: Callable[[int], object]) -> float:
    """Return the mean time for a shot of a peer whose single shots may take minutes.

    It is timed for three shots and 20 s too, but starts no shot after a minute. No shot is spent
    on warming up, so the peer's code must have been compiled on an easier state.
    """
    times: list[float] = []
    while sum(times) < (_PATIENCE_SECONDS if len(times) < 3 else _PEER_SECONDS):
        times.append(once(partial(draw, 1)))
    return statistics.mean(times)


def symmetric(*shape: int) -> np.ndarray:
    """Return random complex symmetric matrices. If `shape` ends with n, each is n × n."""
    matrices = np.random.default_rng(1).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return matrices + matrices.swapaxes(-1, -2)


def ideal(modes: int, squeezing: float | None = None) -> gpugbs.GaussianState:
    """Return the state of equal squeezers in all inputs of a lossless Haar interferometer."""
    return gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(modes, seed=1), squeezing)
