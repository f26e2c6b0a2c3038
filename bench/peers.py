"""gpugbs beside The Walrus and Piquasso. All are warmed up, and all may use every core."""

import contextlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import piquasso
import scipy.sparse
import thewalrus
from experiments import load_experiment
from measure import (
    Row,
    against,
    duration,
    figure,
    ideal,
    once,
    peer_shots,
    seconds,
    seconds_per_shot,
    symmetric,
)
from piquasso._math.hafnian import hafnian_with_reduction
from thewalrus import samples, symplectic

import gpugbs
from gpugbs import GaussianState

HEADER = ["Work", "gpugbs", "The Walrus", "Piquasso", "Ratio to the faster", "Target"]


def _row(work: str, ours: float, peers: list[float | None], target: int) -> Row:
    ratio = min(peer for peer in peers if peer) / ours
    times = [duration(time) if time else "not run" for time in (ours, *peers)]
    return [work, *times, f"{figure(ratio)}×", against(f"{target:,}×", ratio >= target)]


def _hafnians(stack: np.ndarray) -> list[float | None]:
    """Seconds for each matrix, once all three agree on the first."""
    ones = np.ones(stack.shape[1], dtype=np.int64)
    functions = [thewalrus.hafnian, lambda matrix: hafnian_with_reduction(matrix, ones)]
    times: list[float | None] = []
    for function in functions:
        if len(ones) > 32:  # one run is long enough, and smaller matrices have warmed it up
            values = []
            times.append(once(lambda f=function, v=values: v.append(f(stack[0]))))
        else:
            values = [function(stack[0])]
            times.append(seconds(lambda f=function: [f(matrix) for matrix in stack]) / len(stack))
        assert np.isclose(values[0], gpugbs.hafnian(stack[0]), rtol=1e-6)
    return times


class _TooMany(Exception):
    pass


def _piquasso_sampler(cov: np.ndarray, most: int | None) -> Callable[[int], object]:
    """Piquasso has no limit on the total, so this stops a shot beyond it, like The Walrus."""
    connector, seeds = piquasso.NumpyConnector(), itertools.count(1, 10**6)
    unlimited = connector.loop_hafnian_batch

    def limited(matrix: np.ndarray, loops: np.ndarray, counts: np.ndarray, cutoff: int) -> object:
        if counts.sum() > most:
            raise _TooMany
        return unlimited(matrix, loops, counts, cutoff)

    def draw(shots: int) -> object:
        with piquasso.Program() as program:
            piquasso.Q() | piquasso.Vacuum()
            piquasso.Q() | piquasso.Covariance(symplectic.xxpp_to_xpxp(cov))
            piquasso.Q() | piquasso.ParticleNumberMeasurement()
        config = piquasso.Config(seed_sequence=next(seeds))
        simulator = piquasso.GaussianSimulator(d=len(cov) // 2, config=config, connector=connector)
        return simulator.execute(program, shots).samples

    def draw_within_limit(shots: int) -> None:
        while shots:
            with contextlib.suppress(_TooMany):
                draw(1)
                shots -= 1

    if most is None:
        return draw
    connector.loop_hafnian_batch = limited
    return draw_within_limit


def _samplers(matrix: np.ndarray, squeezing: np.ndarray, most: int | None) -> list[float | None]:
    """The peers keep their default cut-off of 5 photons in a mode, which favours them."""
    squeezer = symplectic.squeezing(squeezing, 0 * squeezing)
    inputs = np.zeros(len(squeezer)), squeezer @ squeezer.T
    _, cov = symplectic.passive_transformation(*inputs, matrix)
    np.random.seed(1)  # noqa: NPY002 - The Walrus draws from the global state
    walrus = partial(samples.hafnian_sample_state, cov, max_photons=most or 100)
    return [peer_shots(walrus), peer_shots(_piquasso_sampler(cov, most))]


def _experiment(
    work: str,
    matrix: np.ndarray,
    squeezing: np.ndarray,
    shots: int,
    target: int,
    most: int | None = None,
) -> Row:
    ours = seconds_per_shot(
        GaussianState.from_interferometer(matrix, squeezing), shots, max_photons=most
    )
    return _row(work, ours, _samplers(matrix, squeezing, most), target)


def rows(data: Path | None) -> Iterator[Row]:
    matrix, stack, large = symmetric(1, 30), symmetric(4096, 16), symmetric(1, 36)
    thirty = _hafnians(matrix)
    yield _row(
        "One 30×30 hafnian", seconds(lambda: gpugbs.hafnian(matrix, device="cpu")), thirty, 150
    )
    ours = seconds(lambda: gpugbs.hafnian(large, device="cpu"))
    yield _row("One 36×36 hafnian", ours, _hafnians(large), 250)
    ours = seconds(lambda: gpugbs.hafnian(stack, device="cpu")) / len(stack)
    yield _row("16×16 hafnians, each of 4,096", ours, _hafnians(stack[:256]), 200)
    ours = seconds_per_shot(ideal(900), 200, photons=30)
    yield _row("A shot with n = 30, m = 900, against a peer's 30×30 hafnian", ours, thirty, 200)
    ours = seconds_per_shot(ideal(324), 200, photons=18, method="marginal")
    yield _row("`marginal` with n = 18, m = 324, against the same", ours, thirty, 200)
    unitary, squeezing = gpugbs.haar_unitary(100, seed=1), np.full(100, np.arcsinh(0.1**0.5))
    yield _experiment(
        "A shot of an ideal state, m = 100, 10 photons on average",
        unitary,
        squeezing,
        100_000,
        5000,
    )
    if data is None:
        yield ["Borealis and the planted graph", "not measured: give --data", "", "", "", ""]
        return
    yield _experiment(
        "A shot of Borealis, 16 modes", *load_experiment(data / "borealis16"), 100_000, 50
    )
    work = "A shot of Borealis, 72 modes, `max_photons=30`"
    yield _experiment(work, *load_experiment(data / "borealis72"), 500, 100, most=30)
    graph = scipy.sparse.load_npz(data / "graphs" / "planted_A.npz").toarray()
    ours = seconds_per_shot(GaussianState.from_graph(graph, 8), 100_000, max_photons=20)
    walrus = peer_shots(
        lambda n: samples.hafnian_sample_graph(graph, 8, n, cutoff=6, max_photons=20)
    )
    yield _row(
        "A shot of the planted graph, 8 photons on average, at most 20",
        ours,
        [walrus, None],
        20_000,
    )


def start_up_rows() -> Iterator[Row]:
    """The README's first command, with an empty cache of compiled code and then with a full one."""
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
