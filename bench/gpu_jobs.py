"""Time whole calls of the public functions on a GPU and on its host's CPU.

    python bench/gpu_jobs.py --data FOLDER [--devices cuda cpu] [--only hafnian40 borealis72]

Each time is for one item, such as a matrix or a shot, and is the best of several calls. The jobs
are sized for a large GPU, so `--share 0.01` suits a small machine. With `--save`, a full run
is stored as bench/results/gpu.json, and docs/performance.md is updated. The largest shots are timed
by `--devices cuda --only ideal62 ideal70`.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import results
from experiments import published, stand_in
from measure import Row, duration, factor, hardware, ideal, once, print_table

import gpugbs

Call = Callable[..., object]  # It takes the device as a keyword.

# What one item of each job is. The table is read from the top, so an entry may refer to the last.
ITEMS = {
    "hafnian32": "A single hafnian of 32 rows",
    "hafnian40": "Of 40 rows",
    "hafnian50": "Of 50 rows",
    "hafnians16": "A hafnian of 16 rows, in a stack from numpy",
    "hafnians16-cupy": "The same, in a stack on the card",
    "hafnians32": "A hafnian of 32 rows, in a stack from numpy",
    "hafnians20": "Of 20 rows, where double precision goes to the tensor cores",
    "hafnians28": "Of 28 rows",
    "hafnians40": "Of 40 rows",
    "loop-hafnian50": "A single loop hafnian of 50 rows",
    "hafnians28-single": "A hafnian of 28 rows in a stack, in single precision",
    "hafnians32-single": "Of 32 rows, where single precision goes to the tensor cores",
    "permanents20": "A permanent of 20 rows, in a stack",
    "permanent30": "A single permanent of 30 rows",
    "torontonian20": "The probability of one pattern of 20 clicks",
    "ideal18": "An ideal shot of 18 photons in 324 modes",
    "ideal30": "Of 30 photons in 900 modes",
    "ideal40": "Of 40 photons in 1,600 modes",
    "ideal50": "Of 50 photons in 1,600 modes",
    "ideal24": "Of 24 photons in 576 modes",
    "ideal40-single": "Of 40 photons in 1,600 modes, in single precision",
    "crowded80": "Of 80 photons in 12 modes",
    "marginal18": "Of 18 photons in 324 modes, by the paper's method `marginal`",
    "uneven30": "A shot of 30 photons in 100 unevenly lossy modes",
    "uneven40": "Of 40 photons",
    "uneven22-single": "Of 22 photons, in single precision",
    "uneven30-single": "Of 30 photons, in single precision",
    "clicks24": "A shot of 24 bright threshold detectors",
    "borealis16": "An exact shot of Borealis, 16 modes",
    "borealis72": "Of 72 modes",
    "borealis216_low": "Of 216 modes, at low squeezing",
    "jiuzhang300": "An exact shot of Jiuzhang 2.0 at 0.3 W",
    "borealis72-single": "An exact shot of Borealis, 72 modes, in single precision",
    "cavity-jiuzhang": "An approximate shot of Jiuzhang 2.0 at 1.65 W, in single precision",
    "cavity-stand-in": "Of the stand-in with 8,176 modes, in single precision",
    "ideal62": "An ideal shot of 62 photons in 3,600 modes",
    "ideal70": "Of 70 photons, which is split",
}
# These take a CPU far too long, so they are timed only when they are named.
LARGEST = ("ideal62", "ideal70")


class Job(NamedTuple):
    """A job has a default number of items, and `prepare` makes the call for a given number."""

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
    clicks, single = {"detector": "threshold"}, {"precision": "single"}
    cavity = {"method": "cavity", "precision": "single", **clicks}
    return {
        **{f"hafnian{rows}": _matrices(gpugbs.hafnian, rows, 1) for rows in (32, 40, 50)},
        "hafnians16": _matrices(gpugbs.hafnian, 16, 131_072),
        "hafnians16-cupy": _matrices(gpugbs.hafnian, 16, 131_072, on_card=True),
        "hafnians32": _matrices(gpugbs.hafnian, 32, 8192),
        "hafnians20": _matrices(gpugbs.hafnian, 20, 65_536),
        "hafnians28": _matrices(gpugbs.hafnian, 28, 16_384),
        "hafnians40": _matrices(gpugbs.hafnian, 40, 256),
        "loop-hafnian50": _matrices(partial(gpugbs.hafnian, loop=True), 50, 1),
        "hafnians28-single": _matrices(partial(gpugbs.hafnian, **single), 28, 16_384),
        "hafnians32-single": _matrices(partial(gpugbs.hafnian, **single), 32, 8192),
        "permanents20": _matrices(gpugbs.permanent, 20, 4096),
        "permanent30": _matrices(gpugbs.permanent, 30, 1),
        "torontonian20": Job(1, partial(_twenty_clicks, data)),
        "ideal18": _shots(partial(ideal, 324), 10**6, photons=18),
        "ideal30": _shots(partial(ideal, 900), 30_000, photons=30),
        "ideal40": _shots(partial(ideal, 1600), 1000, photons=40),
        "ideal50": _shots(partial(ideal, 1600), 10, photons=50),
        "ideal24": _shots(partial(ideal, 576), 200_000, photons=24),
        "ideal40-single": _shots(partial(ideal, 1600), 1000, photons=40, **single),
        "crowded80": _shots(partial(ideal, 12), 1000, photons=80),
        "marginal18": _shots(partial(ideal, 324), 30_000, photons=18, method="marginal"),
        "uneven30": _shots(_unevenly_lossy, 2000, photons=30),
        "uneven40": _shots(_unevenly_lossy, 50, photons=40),
        "uneven22-single": _shots(_unevenly_lossy, 20_000, photons=22, **single),
        "uneven30-single": _shots(_unevenly_lossy, 2000, photons=30, **single),
        "clicks24": _shots(partial(ideal, 24, 1.5), 10_000, **clicks),
        "borealis16": _shots(partial(published, data / "borealis16"), 10**6),
        "borealis72": _shots(partial(published, data / "borealis72"), 10_000),
        "borealis216_low": _shots(partial(published, data / "borealis216_low"), 10_000),
        "jiuzhang300": _shots(partial(published, data / "jiuzhang2_300mW"), 10_000, **clicks),
        "borealis72-single": _shots(partial(published, data / "borealis72"), 10_000, **single),
        "cavity-jiuzhang": _shots(partial(published, data / "jiuzhang2_1650mW"), 200_000, **cavity),
        "cavity-stand-in": _shots(stand_in, 256, **cavity),
        **{f"ideal{n}": _shots(partial(ideal, 3600), 1, photons=n) for n in (62, 70)},
    }


def best_seconds(call: Callable[[], object]) -> float:
    """Return the shortest of two to ten calls. The first one also warms up."""
    times = [once(call), once(call)]
    while len(times) < 10 and sum(times[1:]) < 1:
        times.append(once(call))
    return min(times)


def _row(name: str, job: Job, devices: list[str], share: float) -> Row:
    """Time a job on each device. A stack that lies on the card is not timed on the CPU."""
    count = math.ceil(share * job.items)
    call = job.prepare(count)
    times = {
        device: best_seconds(partial(call, device=device)) / count
        for device in devices
        if device != "cpu" or "cupy" not in name
    }
    cells = [duration(times[device]) if device in times else "" for device in devices]
    ratio = factor(times["cpu"] / times["cuda"]) if {"cpu", "cuda"} <= set(times) else ""
    return [f"`{name}`", ITEMS[name], *cells, ratio]


def _save(header: Row, rows: list[Row]) -> None:
    import cupy

    card = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    major, minor = divmod(cupy.cuda.runtime.runtimeGetVersion() // 10, 100)
    software = {"CuPy": cupy.__version__, "CUDA": f"{major}.{minor}"}
    machine = f"{card}, with {hardware()}"
    results.save("gpu", header, rows, command="gpu_jobs.py", hardware=machine, software=software)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of published inputs")
    parser.add_argument("--devices", nargs="+", default=["cuda", "cpu"])
    parser.add_argument("--only", nargs="+", choices=ITEMS, help="the jobs to time")
    parser.add_argument("--share", type=float, default=1.0, help="the share of each job's items")
    parser.add_argument("--save", action="store_true", help="store the table, and update the page")
    flags = parser.parse_args()
    if flags.save and (flags.only or flags.share != 1 or flags.devices != ["cuda", "cpu"]):
        parser.error("--save stores the whole table, so leave out --only, --share and --devices")

    known = jobs(flags.data)
    usual = [name for name in known if name not in LARGEST]
    names = flags.only or [name for name in usual if "cupy" not in name or flags.devices != ["cpu"]]
    titles = [{"cuda": "GPU", "cpu": "CPU"}.get(device, device) for device in flags.devices]
    header = ["Job", "One item", *titles, "Ratio"]
    print(hardware())
    measured = (_row(name, known[name], flags.devices, flags.share) for name in names)
    rows = print_table(header, measured)
    if flags.save:
        _save(header, rows)


if __name__ == "__main__":
    main()
