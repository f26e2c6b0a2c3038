"""Time whole calls of the public functions on a GPU and on its host's CPU.

    python bench/gpu_jobs.py --data FOLDER [--devices cuda cpu] [--only hafnian40 borealis72]

Each time is for one item, such as a matrix or a shot, and is the best of several calls. The jobs
are sized for a large GPU, so `--share 0.01` suits a small machine.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from experiments import published, stand_in
from measure import duration, hardware, ideal, once, print_table

import gpugbs

Call = Callable[..., object]  # it takes the device as a keyword


class Job(NamedTuple):
    """A job has so many items, and `prepare` makes the inputs for a given number of them."""

    items: int
    prepare: Callable[[int], Call]


def _matrices(function: Call, rows: int, items: int, on_card: bool = False) -> Job:
    def prepare(count: int) -> Call:
        parts = np.random.default_rng(rows).normal(size=(count, rows, rows, 2))
        stack = parts @ [1, 1j]
        stack = (stack + stack.mT) / math.sqrt(4 * rows)
        if on_card:
            import cupy

            stack = cupy.asarray(stack)
        return partial(function, stack)

    return Job(items, prepare)


def _shots(make: Callable[[], gpugbs.GaussianState], items: int, **options: Any) -> Job:
    return Job(items, lambda count: partial(gpugbs.sample, make(), count, seed=1, **options))


def _unevenly_lossy() -> gpugbs.GaussianState:
    inputs, shares = gpugbs.haar_unitary(100, seed=1)[:, :50], np.linspace(0.4, 0.8, 100)
    return gpugbs.GaussianState.from_interferometer(inputs, 0.8, transmission=shares)


def _twenty_clicks(data: Path, _: int) -> Call:
    state = published(data / "jiuzhang2_1650mW").reduced(range(48))
    return partial(gpugbs.probability, state, np.arange(48) % 12 < 5, detector="threshold")


def jobs(data: Path) -> dict[str, Job]:
    """Return the jobs by the names that the manual gives them."""
    clicks = {"detector": "threshold"}
    cavity = {"method": "cavity", "precision": "single", **clicks}
    return {
        **{f"hafnian{rows}": _matrices(gpugbs.hafnian, rows, 1) for rows in (32, 40, 50)},
        "hafnians16": _matrices(gpugbs.hafnian, 16, 131_072),
        "hafnians16-cupy": _matrices(gpugbs.hafnian, 16, 131_072, on_card=True),
        "hafnians32": _matrices(gpugbs.hafnian, 32, 8192),
        "permanents20": _matrices(gpugbs.permanent, 20, 4096),
        "permanent30": _matrices(gpugbs.permanent, 30, 1),
        "torontonian20": Job(1, partial(_twenty_clicks, data)),
        "ideal18": _shots(partial(ideal, 324), 10**6, photons=18),
        "ideal30": _shots(partial(ideal, 900), 30_000, photons=30),
        "ideal40": _shots(partial(ideal, 1600), 1000, photons=40),
        "ideal50": _shots(partial(ideal, 1600), 10, photons=50),
        "marginal18": _shots(partial(ideal, 324), 30_000, photons=18, method="marginal"),
        "uneven30": _shots(_unevenly_lossy, 2000, photons=30),
        "uneven40": _shots(_unevenly_lossy, 50, photons=40),
        "clicks24": _shots(partial(ideal, 24, 1.5), 10_000, **clicks),
        "borealis16": _shots(partial(published, data / "borealis16"), 10**6),
        "borealis72": _shots(partial(published, data / "borealis72"), 10_000),
        "borealis216_low": _shots(partial(published, data / "borealis216_low"), 10_000),
        "jiuzhang300": _shots(partial(published, data / "jiuzhang2_300mW"), 10_000, **clicks),
        "cavity-jiuzhang": _shots(partial(published, data / "jiuzhang2_1650mW"), 200_000, **cavity),
        "cavity-stand-in": _shots(stand_in, 256, **cavity),
    }


def best_seconds(call: Callable[[], object]) -> float:
    """Return the shortest of two to ten calls. The first one also warms up."""
    times = [once(call), once(call)]
    while len(times) < 10 and sum(times[1:]) < 1:
        times.append(once(call))
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of published inputs")
    parser.add_argument("--devices", nargs="+", default=["cuda", "cpu"])
    parser.add_argument("--only", nargs="+", choices=jobs(Path()), help="the jobs to time")
    parser.add_argument("--share", type=float, default=1.0, help="of each job's items")
    flags = parser.parse_args()

    def row(name: str, job: Job) -> list[str]:
        count = math.ceil(flags.share * job.items)
        call = job.prepare(count)
        times = (best_seconds(partial(call, device=device)) / count for device in flags.devices)
        return [f"`{name}`", *map(duration, times)]

    known = jobs(flags.data)
    names = flags.only or [name for name in known if "cupy" not in name or flags.devices != ["cpu"]]
    print(hardware())
    print_table(["Job", *flags.devices], (row(name, known[name]) for name in names))


if __name__ == "__main__":
    main()
