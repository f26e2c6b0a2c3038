"""Time `fit` on a published experiment and on a large stand-in, and redraw its figure."""

import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from experiments import published, published_statistics, stand_in
from measure import Quantity, Row, against, duration, gibibytes, once

import gpugbs
from gpugbs._gaussian_state import setups_of

HEADER = ["Work", "Time", "Result", "Target"]
_CLICKS = {"detector": "threshold"}
_FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "fit.png"
_PULSES, _SHOTS = 64, 10**5


def _timed(*arguments: object) -> tuple[gpugbs.Fit, float]:
    found = []
    took = once(lambda: found.append(gpugbs.fit(*arguments, **_CLICKS)))
    return found[0], took


def _fall(figures: tuple[float, float]) -> list[str | Quantity]:
    return ["from ", Quantity(figures[0]), " to ", Quantity(figures[1])]


def _jiuzhang_rows(folder: Path) -> Iterator[Row]:
    moments = published_statistics(folder)
    _timed(published(folder), moments)  # This compiles.
    found, took = _timed(published(folder), moments)
    print(found, file=sys.stderr)
    found.plot(_FIGURE)
    chi2, distance = found.chi2, found.total_distance
    result = ["χ² for each moment ", *_fall(chi2), "; the total's distance ", *_fall(distance)]
    met = took <= 10 and chi2.after <= 150 and distance.after <= 0.015
    work = "`fit` of `jiuzhang2_1650mW` to its measured moments"
    yield [work, duration(took), result, against("10 s; 150; 0.015", met)]

    shots = gpugbs.sample(
        found.state, 10**6, method="cavity", precision="single", seed=1, **_CLICKS
    )
    again, took = _timed(published(folder), shots)
    result = ["χ² for each moment ", *_fall(again.chi2)]
    work = "The same to 10⁶ shots of that fitted state by `cavity`, with errors"
    yield [work, duration(took), result, against("60 s", took <= 60)]


def _planted(sources: int) -> np.ndarray:
    """Return the stand-in's complex squeezing, with errors of 3% and 0.2 radians."""
    sizes, phases = np.random.default_rng(1).normal(size=(2, sources))
    return 1.8 * (1 + 0.03 * sizes) * np.exp(0.2j * (phases - phases.mean()))


def _write(path: Path) -> None:
    """Write shots of squashed light, which is quick to draw and takes as long to fit."""
    arguments = setups_of(stand_in(_PULSES, light="squashed"))[0].arguments()
    state = gpugbs.GaussianState.from_interferometer(
        **arguments | {"squeezing": _planted(4 * _PULSES)}
    )
    batches = gpugbs.sample_batches(state, _SHOTS, seed=1, **_CLICKS)
    np.save(path, np.vstack([batch.astype(np.int8) for batch in batches]))


def _fit_file(path: Path) -> tuple[float, int, float, float]:
    """Return the seconds, the peak bytes, and the phases' rms error in radians and in σ.

    This must run in a process of its own, so that the peak is that of this work alone.
    """
    state, shots = stand_in(_PULSES, light="squashed"), np.load(path, mmap_mode="r")
    found, took = _timed(state, shots, ["squeezing", "phases"])
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(found, file=sys.stderr)
    misses = found.values["phases"] - np.angle(_planted(4 * _PULSES))
    return took, peak, misses.std(), (misses / found.errors["phases"]).std()


def rows(data: Path | None) -> Iterator[Row]:
    """Yield the table, and redraw fit.png in docs/figures."""
    if data is not None:
        yield from _jiuzhang_rows(data / "jiuzhang2_1650mW")
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as place,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        pool.submit(_write, path := Path(place) / "shots.npy").result()
        took, peak, radians, sigmas = pool.submit(_fit_file, path).result()
    work = "The stand-in with squashed light, 5,104 modes and 256 sources, to 10⁵ shots"
    result = [gibibytes(peak), "; the planted phases are missed by ", Quantity(radians, "rad")]
    result += [" or ", Quantity(sigmas, "σ"), " (rms)"]
    target = against("10 minutes and 8 GiB", took <= 600 and peak <= 8 << 30)
    yield [work, duration(took), result, target]
