"""The host's ceiling: the CUDA path under the real CuPy, with launches and copies dropped.

No GPU can go faster. The stand-in driver cannot be undone, so each row has a process of its own.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from experiments import load_experiment
from measure import Row, against, figure, seconds

import gpugbs

HEADER = ["Work", "Launches", "Shots a second", "Result", "Target"]
_NOT_RUN = "not run"


class Ceiling(NamedTuple):
    rate: float
    launches: int  # for the whole run
    batches: int
    cpu_rate: float


def _measure(optics: tuple[Any, ...], shots: int, cpu_shots: int, options: dict) -> tuple:
    """In a fresh process, on one core."""
    import stand_in_driver

    from gpugbs._backends.cuda import team

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    stand_in_driver.install(driver := stand_in_driver.Driver(launch=None))
    gpugbs.hafnian([[1]], device="cpu")  # loads the back ends
    # Nothing is computed that a self-check could pass. Release 0.1 has it in another place.
    checker = sys.modules.get("gpugbs._backends.selfcheck", team.Team)
    checker.verify = lambda *_: None
    state = gpugbs.GaussianState.from_interferometer(*optics)
    options |= {"seed": 1, "threads": 1}
    batches = sum(1 for _ in gpugbs.sample_batches(state, shots, device="cuda", **options))
    launches, draw = len(driver.launches), partial(gpugbs.sample, state, **options)
    rate = shots / seconds(partial(draw, shots, device="cuda"))
    cpu_rate = cpu_shots and cpu_shots / seconds(partial(draw, cpu_shots, device="cpu"))
    return rate, launches, batches, cpu_rate


def _ceiling(checkout: Path, *arguments: Any) -> Ceiling:
    answer = subprocess.check_output(
        [sys.executable, __file__],
        input=pickle.dumps(arguments),
        env=os.environ | {"PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1"},
    )
    return Ceiling(*pickle.loads(answer))


def rows(data: Path | None, baseline: Path | None) -> Iterator[Row]:
    here = Path(gpugbs.__file__).parents[1]
    for n in (12, 18, 24):
        optics, options = (gpugbs.haar_unitary(n * n, seed=1),), {"photons": n, "method": "pairs"}
        found = _ceiling(here, optics, 200_000, 10_000, options)
        launches, ratio = found.launches / found.batches, found.rate / found.cpu_rate
        target = against("10 launches", launches <= 10)
        target += "; " + against("40×", ratio >= 40) if n == 18 else ""
        work, result = f"`pairs`, n = {n}, m = {n * n}", f"{figure(ratio)}× one CPU core"
        yield [work, f"{launches:.1f} a batch", figure(found.rate), result, target]

    work = "4,000 shots of `borealis72`, `max_photons=30`"
    if data is None:
        yield [work, _NOT_RUN, _NOT_RUN, "", ""]
        return
    job = load_experiment(data / "borealis72"), 4000, 0, {"max_photons": 30}
    found = _ceiling(here, *job)
    result, target = "", against("200 launches", found.launches <= 200)
    if baseline is not None:
        ratio = found.rate / _ceiling(baseline, *job).rate
        result, target = f"{figure(ratio)}× gpugbs 0.1", f"{target}; {against('10×', ratio >= 10)}"
    yield [work, str(found.launches), figure(found.rate), result, target]
    options = {"method": "cavity", "precision": "single", "detector": "threshold"}
    found = _ceiling(here, load_experiment(data / "jiuzhang2_1650mW"), 200_000, 5000, options)
    launches, ratio = f"{found.launches / found.batches:.1f} a batch", found.rate / found.cpu_rate
    result, target = f"{figure(ratio)}× one CPU core", against("20×", ratio >= 20)
    yield [
        "`cavity`, `jiuzhang2_1650mW`, in single precision",
        launches,
        figure(found.rate),
        result,
        target,
    ]


if __name__ == "__main__":
    pickle.dump(_measure(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
