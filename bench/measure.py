"""Timing, inputs and tables for the benchmarks."""

import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import gpugbs

Row = Sequence[str]
_PEER_SECONDS = 20.0


def once(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def seconds(task: Callable[[], object], budget: float = 2.0) -> float:
    """The median of at least three runs, after one that warms up."""
    task()
    time.sleep(0.3)  # BLAS threads spin for a while after their last call
    times = [once(task) for _ in range(3)]
    while sum(times) < budget:
        times.append(once(task))
    return statistics.median(times)


def peer_shots(draw: Callable[[int], object]) -> float:
    """Seconds for each shot, over at least 3 shots and 20 s, after one that warms up."""
    draw(1)
    shots, elapsed = 0, 0.0
    while elapsed < _PEER_SECONDS:
        more = max(3, shots // 2)
        shots, elapsed = shots + more, elapsed + once(partial(draw, more))
    return elapsed / shots


def symmetric(*shape: int) -> np.ndarray:
    """Complex normal matrices. `shape` ends with n, and the result with n × n."""
    matrices = np.random.default_rng(1).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return matrices + matrices.swapaxes(-1, -2)


def ideal(modes: int, squeezing: float | None = None) -> gpugbs.GaussianState:
    return gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(modes, seed=1), squeezing)


def seconds_per_shot(state: gpugbs.GaussianState, shots: int, **options: object) -> float:
    options = {"seed": 1, "device": "cpu", **options}
    return seconds(lambda: gpugbs.sample(state, shots, **options)) / shots


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.10g}"


def duration(value: float) -> str:
    unit, size = next(pair for pair in [("s", 1), ("ms", 1e-3), ("µs", 0)] if value >= pair[1])
    return f"{figure(value / (size or 1e-6))} {unit}"


def against(target: str, met: bool) -> str:
    return target if met else f"{target} (missed)"


def hardware() -> str:
    from gpugbs._compiled.threads import default_threads  # release 0.1 loads this file too

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {default_threads()} threads"


def print_table(header: Row, rows: Iterable[Row]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
