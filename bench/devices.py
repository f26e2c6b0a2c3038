"""Measure what imperfect sources and detectors add to the time of a shot."""

import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments import published, stand_in
from measure import Row, against, duration, factor, gibibytes, once, seconds_per_shot

import gpugbs

HEADER = ["Work", "Time", "Result", "Target"]
_CAVITY = {"method": "cavity", "precision": "single"}


def _squashed_stand_in() -> tuple[float, int]:
    """Return the seconds and the peak bytes of 2,000 shots. It needs a process of its own."""
    took = once(lambda: gpugbs.sample(stand_in(light="squashed"), 2000, seed=1, device="cpu"))
    return took, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def rows(data: Path | None) -> Iterator[Row]:
    if data is not None:
        folder = data / "jiuzhang2_1650mW"
        state, detector = published(folder), gpugbs.Detector(pixels=8, dark_counts=0.01)
        plain = seconds_per_shot(state, 20_000, **_CAVITY)
        for work, own, options, most in [
            ("with 8 pixels and 0.01 dark counts", state, {"detector": detector}, 1.3),
            ("with `indistinguishability=0.9`", published(folder, indistinguishability=0.9), {}, 2),
        ]:
            took = seconds_per_shot(own, 20_000, **_CAVITY, **options)
            result = [factor(took / plain), " plain counts"]
            target = against(f"{most}×", took <= most * plain)
            yield [
                f"A shot of `jiuzhang2_1650mW` by `cavity`, {work}",
                duration(took),
                result,
                target,
            ]
    gpugbs.sample(stand_in(1, "squashed"), 1)  # This compiles.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        took, peak = pool.submit(_squashed_stand_in).result()
    work = "2,000 exact shots of squashed light behind the stand-in, 8,176 modes, with the set-up"
    target = against("30 s and 2 GiB", took <= 30 and peak <= 2 << 30)
    yield [work, duration(took), gibibytes(peak), target]
