"""Time the largest shots and hafnians, also with little memory and on several workers.

The hafnian and the shot on Dask are medians of three runs, after one that warms up. The two workers
share their cores with the client and the scheduler. The shot of 60 photons is timed once.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import Row, against, duration, factor, ideal, once, seconds, symmetric

import gpugbs
from gpugbs import GaussianState, haar_unitary

HEADER = ["Work", "Time", "Result", "Target"]
LARGEST_HEADER = ["Work", "Time"]
_BENCHMARK = "42 squeezers, r = 0.658, 84 modes"


def _mean_time(state: GaussianState, photons: int) -> float:
    """Return the mean seconds for a shot with this total.

    Shots of one total differ in cost, so they are drawn for about five seconds.
    """
    draw = partial(gpugbs.sample, state, photons=photons, device="cpu")
    time = once(partial(draw, 1, seed=1))
    more = min(2000, int(5 / time))
    return (time + once(partial(draw, more, seed=2))) / (1 + more)


def _on_dask(workers: int) -> float:
    """Return the seconds for one large shot on a local cluster, with a thread for each worker."""
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        draw = partial(
            gpugbs.sample, ideal(500), 1, executor=client, threads=1, seed=1, device="cpu"
        )
        return seconds(partial(draw, photons=46, memory=30 << 20), budget=0)


def rows() -> Iterator[Row]:
    optics = haar_unitary(84, seed=1)[:, :42], 0.658
    state = GaussianState.from_interferometer(*optics)
    gpugbs.sample(state, 2, photons=30, device="cpu")
    times = {total: _mean_time(state, total) for total in range(2, 59, 2)}
    yield [f"A shot of {_BENCHMARK}, `photons=44`", duration(times[44]), "", ""]
    mean = float(
        gpugbs.photon_number_distribution(state, 58)[list(times)] @ np.array([*times.values()])
    )
    largest = [duration(times[58]), " for 58 photons"]
    work = "The same, with each total up to 58 weighted by its probability"
    yield [work, duration(mean), largest, against("150 ms", mean <= 0.15)]

    compute = partial(gpugbs.hafnian, symmetric(46), device="cpu")
    free, split = (seconds(partial(compute, memory=bound), budget=0) for bound in (None, 50 << 20))
    ratio = [factor(split / free), " that with free memory"]
    yield [
        "A 46×46 hafnian in 50 MiB",
        duration(split),
        ratio,
        against("at most 6×", split <= 6 * free),
    ]

    one, two = _on_dask(1), _on_dask(2)
    work = "An ideal shot of 46 photons in 30 MiB, on two Dask workers of one thread each"
    ratio = [factor(one / two), " one worker"]
    yield [work, duration(two), ratio, against("1.7×", one >= 1.7 * two)]


def largest_rows() -> Iterator[Row]:
    draw = partial(gpugbs.sample, ideal(3600), 1, photons=60, memory=8 << 30, seed=1, device="cpu")
    yield ["An ideal shot of 60 photons in 3,600 modes, in 8 GiB", duration(once(draw))]
