"""Measure the CPU code against the machine's limit, and its start-up, memory and accuracy."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from closed_forms import CLOSED_FORMS
from measure import Quantity, Row, against, duration, factor, ideal, once, seconds, seconds_per_shot

import gpugbs

HEADER = ["Work", "Time for each shot", "Result", "Target"]
START_UP_HEADER = ["The README's first command", "Time", "Target"]
MEMORY_HEADER = ["One shot", "Estimate", "Measured", "With the state and Python", "Target"]
ACCURACY_HEADER = ["n", *CLOSED_FORMS]

# This script prints three sizes in bytes: the estimate behind CapacityError, how far one shot
# raised the process's peak, and what the process held before it. It needs Linux.
MEMORY_PROBE = """
import gpugbs
from gpugbs._backends.select import cpu_backend
from gpugbs._methods.pairs import pair_growth
def status(name):
    return 1024 * int(open("/proc/self/status").read().split(name)[1].split()[0])
state = gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary({modes}, seed=1))
gpugbs.sample(state, 1, photons=34, device="cpu")
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS:")
gpugbs.sample(state, 1, photons={photons}, device="cpu", seed=1)
print(cpu_backend().footprint(pair_growth({photons}, {modes})), status("VmHWM:") - before, before)
"""


def zgemm_flops() -> float:
    """Return the flops a second of numpy's complex matrix product in double precision.

    The best of five products counts, so that the machine's limit is not understated.
    """
    matrix = np.random.default_rng(0).standard_normal((2048, 2048, 2)) @ [1, 1j]
    return 8 * len(matrix) ** 3 / min(once(lambda: matrix @ matrix) for _ in range(5))


def nominal_flops(photons: int) -> float:
    """Return the flops that a shot of `pairs` counts as, whatever the code really does.

    These are 2·h²·2ʰ complex multiply-adds of 8 flops each, with h = photons/2 − 1.
    """
    h = photons // 2 - 1
    return 16.0 * h * h * 2**h


def rows() -> Iterator[Row]:
    limit = zgemm_flops()
    yield ["numpy's ZGEMM", "", Quantity(limit / 1e9, "GFLOP/s"), ""]
    states, times = {n: ideal(n * n) for n in (20, 24, 40, 50)}, {}
    for n, shots, target in [(20, 20_000, 0.3), (24, 4000, 0.3), (40, 1, 0.15)]:
        times[n] = seconds_per_shot(states[n], shots, photons=n)
        share = nominal_flops(n) / times[n] / limit
        work = f"{'A batch' if shots > 1 else 'One shot'}, n = {n}, m = {n * n:,}"
        yield [
            work,
            duration(times[n]),
            [Quantity(100 * share, "%"), " of ZGEMM"],
            against(f"{target:.0%}; aim 50%", share >= target),
        ]
    fifty = seconds_per_shot(states[50], 1, photons=50)
    ratio = fifty / times[40]
    yield [
        "One shot, n = 50, m = 2,500",
        duration(fifty),
        [factor(ratio), " n = 40"],
        against("at most 100×", ratio <= 100),
    ]

    for work, n, shots, slow, fast, target in [
        ("Two threads against one: a batch, n = 24", 24, 4000, {"threads": 1}, {"threads": 2}, 1.7),
        ("Two threads against one: one shot, n = 40", 40, 1, {"threads": 1}, {"threads": 2}, 1.7),
        ("Single against double: a batch, n = 24", 24, 4000, {}, {"precision": "single"}, 1.6),
    ]:
        # Taking turns keeps a drift in the machine's speed out of the ratio.
        run = partial(gpugbs.sample, states[n], shots, photons=n, seed=1, device="cpu")
        turns = [[once(partial(run, **each)) / shots for each in (slow, fast)] for _ in range(21)]
        before, after = np.median(turns, axis=0)
        yield [
            work,
            duration(after),
            factor(before / after),
            against(f"{target}×", before / after >= target),
        ]


def start_up_rows() -> Iterator[Row]:
    """Time the README's first command with an empty cache of compiled code, and with a full one."""
    flags = "sample --modes 900 --photons 30 --shots 100 --seed 1 --device cpu"
    command = [sys.executable, "-m", "gpugbs", *flags.split()]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
        for work, measure, target in [
            ("First run, compiling", once, 20),
            ("Later runs", seconds, 2),
        ]:
            time = measure(run)
            yield [work, duration(time), against(f"about {target} s", time <= 1.1 * target)]


def memory_rows() -> Iterator[Row]:
    """Compare the estimate of a shot's memory with what it takes in a fresh process."""
    for n in (44, 50) if sys.platform == "linux" else ():
        probe = [sys.executable, "-c", MEMORY_PROBE.format(photons=n, modes=n * n)]
        estimate, peak, before = (
            int(word) / 2**30 for word in subprocess.check_output(probe).split()
        )
        sizes = [Quantity(size, "GiB") for size in (estimate, peak, before + peak)]
        met = abs(estimate / peak - 1) <= 0.25 and before + peak <= 6
        yield [f"n = {n}, m = {n * n:,}", *sizes, against("within 25%; at most 6 GiB", met)]


def accuracy_rows() -> Iterator[Row]:
    """Compare large hafnians with closed forms, in double and in single precision."""
    for n in (40, 44, 50):
        errors = []
        for make in CLOSED_FORMS.values():
            matrix, exact = make(n)
            values = [
                gpugbs.hafnian(matrix, precision=p, device="cpu") for p in ("double", "single")
            ]
            double, single = (Quantity(abs(each / exact - 1), "relative error") for each in values)
            errors.append([double, " / ", single])
        yield [str(n), *errors]
