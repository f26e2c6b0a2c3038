"""Time the judging of an experiment: its cumulants, `compare` and `validate`.

The files hold shots of squashed light, each of them 25 times. Their rows include the state's
set-up.
"""

import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from experiments import published, published_statistics, stand_in
from measure import Quantity, Row, against, duration, factor, gibibytes, once, seconds

import gpugbs

HEADER = ["Work", "Time", "Result", "Target"]
_CLICKS = {"detector": "threshold"}
_FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def _cumulants(state: gpugbs.GaussianState) -> Row:
    from thewalrus.quantum import click_cumulant

    tuples = np.random.default_rng(1).random((20_000, state.modes)).argsort(axis=1)[:, :4]
    (mean, cov), some = state.quadratures(), tuples[:100].tolist()
    own = seconds(partial(state.cumulants, tuples, **_CLICKS)) / len(tuples)
    theirs = seconds(lambda: [click_cumulant(mean, cov, each) for each in some]) / len(some)
    work = "A fourth-order click cumulant of `jiuzhang2_1650mW`, each of 20,000"
    target = against("500×; aim 2,000×", theirs >= 500 * own)
    return [work, duration(own), [factor(theirs / own), " The Walrus"], target]


def _judge(function: str, path: Path, folder: Path | None) -> tuple[float, int]:
    """Return the seconds and the peak bytes for judging a file, with the state's set-up.

    The state is the experiment in `folder`, or else the stand-in. This must run in a process of its
    own, so that the peak is that of this work alone.
    """
    found = []

    def judge() -> None:
        state = stand_in() if folder is None else published(folder)
        found.append(getattr(gpugbs, function)(state, np.load(path, mmap_mode="r"), **_CLICKS))

    took = once(judge)
    print(found[0], file=sys.stderr)
    return took, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _write(path: Path, shots: int, folder: Path | None) -> None:
    """Write shots of squashed light, which are quick to draw. Each is written 25 times."""
    state = stand_in(light="squashed") if folder is None else published(folder, light="squashed")
    distinct = gpugbs.sample(state, shots // 25, seed=1, **_CLICKS)
    with path.open("wb") as file:
        header = {"descr": "<i4", "fortran_order": False, "shape": (shots, state.modes)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(shots // len(distinct)):
            distinct.tofile(file)


def _from_a_file(shots: int, folder: Path | None) -> Iterator[tuple[str, float, int]]:
    """Yield the name, the seconds and the peak bytes of `validate`, and then of `compare`."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as place,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        pool.submit(_write, path := Path(place) / "shots.npy", shots, folder).result()
        for function in ("validate", "compare"):
            yield function, *pool.submit(_judge, function, path, folder).result()


def _statistics_row(folder: Path) -> Row:
    data = published_statistics(folder)
    took = once(lambda: print(gpugbs.validate(published(folder), data, **_CLICKS), file=sys.stderr))
    return ["`validate`, the experiment's published moments and totals", duration(took), "", ""]


def _whole_patterns(folder: Path) -> Row:
    state, found = published(folder), []
    shots = gpugbs.sample(state, 20_000, method="cavity", precision="single", seed=1, **_CLICKS)
    compare = partial(gpugbs.compare, state, shots, "squashed", totals=range(10, 16), **_CLICKS)
    took = once(lambda: found.append(compare()))
    print(found[0], file=sys.stderr)
    work = f"`compare`, whole patterns of 10 to 15 clicks among 20,000 shots of `{folder.name}`"
    return [work, duration(took), f"{found[0].used['squashed'].sum():,} patterns", ""]


def rows(data: Path | None) -> Iterator[Row]:
    """Yield the table, and redraw compare.png and validate.png in docs/figures."""
    if data is not None:
        state = published(data / "jiuzhang2_1650mW")
        yield _cumulants(state)
        shots = gpugbs.sample(state, 10**6, method="cavity", precision="single", seed=1, **_CLICKS)
        gpugbs.compare(state, shots[:100], subsystems=[[0, 1]], **_CLICKS)  # This compiles.
        found = []
        took = once(lambda: found.append(gpugbs.compare(state, shots, **_CLICKS)))
        gaps, errors = found[0].evidence["squashed"]
        largest, sigma = len(found[0].subsystems[-1]), max(gaps / errors)
        result = [f"Up to {largest} modes; ", Quantity(sigma, "σ"), " against squashed light"]
        yield [
            "`compare`, 10⁶ shots of it by `cavity`",
            duration(took),
            result,
            against("90 s", took <= 90),
        ]
        print(found[0], file=sys.stderr)
        found[0].plot(_FIGURES / "compare.png")
        took = once(lambda: found.append(gpugbs.validate(state, shots, **_CLICKS)))
        yield ["`validate`, the same shots", duration(took), "", ""]
        print(found[1], file=sys.stderr)
        found[1].plot(_FIGURES / "validate.png")
        yield _statistics_row(data / "jiuzhang2_1650mW")
        yield _whole_patterns(data / "jiuzhang2")
    for function, took, peak in _from_a_file(10**5, None):
        met = took <= 180 and peak <= 4 << 30
        target = against("3 minutes and 4 GiB", met) if function == "validate" else ""
        work = f"`{function}`, a file of 10⁵ shots of the stand-in, 8,176 modes"
        yield [work, duration(took), gibibytes(peak), target]


def largest_rows(data: Path | None) -> Iterator[Row]:
    for function, took, peak in _from_a_file(10**7, data / "jiuzhang2_1650mW") if data else ():
        work = f"`{function}`, a file of 10⁷ shots of 144 modes, which has 5.4 GiB"
        yield [work, duration(took), gibibytes(peak), ""]
