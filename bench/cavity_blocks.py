"""The cavity method by blocks, on the stand-in with 8,176 modes, on the CPU and on a GPU."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from experiments import stand_in
from measure import Quantity, Row, against, duration, factor, once

import gpugbs
from gpugbs._core import random
from gpugbs._core.compiled.threads import default_threads
from gpugbs._measurement.reading import measure
from gpugbs._methods.options import Options

HEADER = ["Work", "Time", "Result", "Target"]
_HOST_SECONDS = 50e-6  # a third of the time that an H100 may take for a shot
_MEASUREMENTS = {
    "threshold detectors": {"detector": "threshold"},
    "8 pixels and dark counts": {"detector": gpugbs.Detector(pixels=8, dark_counts=0.01)},
    "`max_photons`": {"max_photons": 4600},
    "`min_clicks` and a herald": {"detector": "threshold", "min_clicks": 2500, "herald": {0: 0}},
}


def _shot(state: gpugbs.GaussianState, shots: int, block: int | None, device: str = "cpu") -> float:
    """Return the seconds for one shot, without the set-up."""
    options = {"method": "cavity", "block": block, "precision": "single", "device": device}
    batches = gpugbs.sample_batches(state, shots, seed=1, detector="threshold", **options)
    return once(lambda: sum(map(len, batches))) / shots


def host_rows(means: np.ndarray, shots: int = 1024) -> Iterator[Row]:
    """Time what one core does with a GPU's counts, for which Poisson numbers stand in."""
    counts = np.random.default_rng(1).poisson(means, (shots, len(means))).astype(np.int32)
    identities = random.key_of(1), np.arange(shots), np.zeros(shots, dtype=np.int64)
    for name, options in _MEASUREMENTS.items():
        read = partial(measure, Options(**options).measurement, None, identities=identities)
        each = min(once(partial(read, counts.copy())) for _ in range(4)) / shots
        target = against("50 µs", each <= _HOST_SECONDS)
        yield [f"The host's work on a shot, with {name}", duration(each), "", target]


def rows() -> Iterator[Row]:
    state = stand_in()
    error, spread = gpugbs.cavity_error(state, block=32, device="cpu")
    own, plain = _shot(state, 64 * default_threads(), 32), _shot(state, 64, None)
    yield [
        "A shot of the largest stand-in with `block=32`, on the CPU",
        duration(own),
        [factor(own / plain), " the time without a block; error ", Quantity(error, error=spread)],
        against("4×, and 0.07; aim 0.045", own <= 4 * plain and error <= 0.07),
    ]
    yield from host_rows(state.mean_counts())


def gpu_rows() -> Iterator[Row]:
    gpugbs.sample(state := stand_in(), 1, method="cavity", block=32, device="cuda")  # the set-up
    for block in (32, 16):
        stated = partial(gpugbs.cavity_error, state, block=block, device="cuda")
        yield [f"The stated error with `block={block}`", duration(once(stated)), "", "seconds"]
        each, (error, spread) = _shot(state, 100_000, block, "cuda"), stated()
        yield [
            "A shot of that, in a run of 10⁵",
            duration(each),
            ["error ", Quantity(error, error=spread)],
            against("150 µs at 0.07; aim 50 µs at 0.045", each <= 150e-6 and error <= 0.07),
        ]
