"""Time hafnians and samplers beside The Walrus and Piquasso.

All three libraries are warmed up before they are timed, and all may use every core.

gpugbs is timed through its public functions, as the median of at least three runs on a state that
has been used before. A peer's sampler runs for at least 20 s and three shots, except that The
Walrus starts no shot after a minute in the two slowest rows. The peers keep their cut-off of 5
photons in a mode, or 6 for the graph. Piquasso has no `max_photons`, so its shots are stopped once
they pass the limit.
"""

import contextlib
import itertools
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
    ideal,
    once,
    peer_row,
    peer_shots,
    seconds,
    seconds_per_shot,
    slow_peer_shots,
    symmetric,
)
from piquasso._math.hafnian import hafnian_with_reduction
from thewalrus import samples, symplectic

import gpugbs
from gpugbs import GaussianState

HEADER = ["Work", "gpugbs", "The Walrus", "Piquasso", "Ratio to the faster", "Target"]
Call = Callable[[], object] | None


def _time(call: Callable[[], object]) -> float:
    """Return the seconds for a call. A quick call is timed in a loop of about 10 ms."""
    call()
    repeats = max(1, min(1000, int(0.01 / once(call))))
    return seconds(lambda: [call() for _ in range(repeats)], budget=0.5) / repeats


def looped_row(work: str, ours: Call, walrus: Call, other: Call = None, target: int = 1) -> Row:
    """Time the three libraries. `other` is Piquasso's call, or None if it has no such call."""
    own, *peers = (call and _time(call) for call in (ours, walrus, other))
    return peer_row(work, own, peers, target)


def checked_row(work: str, *calls: Call, target: int = 1) -> Row:
    """Time calls that return the same numbers, after checking that they do."""
    ours, *theirs = (call() for call in calls)
    assert np.allclose(theirs, ours, rtol=1e-6, atol=0), (work, ours, theirs)
    return looped_row(work, *calls, target=target)


def _single_hafnian(n: int, target: int) -> Row:
    matrix = symmetric(n)
    return checked_row(
        f"One {n}×{n} hafnian, called in a loop",
        partial(gpugbs.hafnian, matrix),
        partial(thewalrus.hafnian, matrix),
        partial(hafnian_with_reduction, matrix, np.ones(n, dtype=np.int64)),
        target=target,
    )


def repeated_hafnian(distinct: int, copies: int, target: int = 1) -> Row:
    """Time a hafnian with repeated rows. The peers are told of them, and gpugbs must find them."""
    few, counts = symmetric(distinct), np.full(distinct, copies)
    return checked_row(
        f"A hafnian of {distinct} rows, each {'twice' if copies == 2 else f'{copies} times'}",
        partial(gpugbs.hafnian, few.repeat(counts, axis=0).repeat(counts, axis=1)),
        partial(thewalrus.hafnian_repeated, few, counts),
        partial(hafnian_with_reduction, few, counts),
        target=target,
    )


def small_rows() -> Iterator[Row]:
    """Time single hafnians that are so small that the cost of the call itself shows."""
    for n, target in [(4, 1), (8, 1), (18, 5), (24, 20)]:
        yield _single_hafnian(n, target)
    for distinct, copies in [(10, 2), (8, 4), (6, 8)]:
        yield repeated_hafnian(distinct, copies, target=2)


def _hafnians(stack: np.ndarray) -> list[float | None]:
    """Return each peer's seconds for a matrix of the stack, and check its value for the first."""
    ones = np.ones(stack.shape[1], dtype=np.int64)
    functions = [thewalrus.hafnian, lambda matrix: hafnian_with_reduction(matrix, ones)]
    times: list[float | None] = []
    for function in functions:
        if len(ones) > 32:  # One run is long enough, and smaller matrices have warmed it up.
            values = []
            times.append(once(lambda f=function, v=values: v.append(f(stack[0]))))
        else:
            values = [function(stack[0])]
            times.append(seconds(lambda f=function: [f(matrix) for matrix in stack]) / len(stack))
        assert np.isclose(values[0], gpugbs.hafnian(stack[0]), rtol=1e-6)
    return times


class _TooMany(Exception):
    """A shot of Piquasso has passed the limit on its photons."""


def _piquasso_sampler(cov: np.ndarray, most: int | None) -> Callable[[int], object]:
    """Return a function that draws a given number of shots with Piquasso.

    Piquasso has no limit on the total. So a shot is stopped and drawn again as soon as it has more
    than `most` photons, which is what The Walrus does.
    """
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
    """Return each peer's seconds for a shot with at most `most` photons.

    The peers keep their default cut-off of 5 photons in a mode, which favours them. Only the large
    states have a limit, and they must come after a small one, which warms The Walrus up.
    """
    squeezer = symplectic.squeezing(squeezing, 0 * squeezing)
    inputs = np.zeros(len(squeezer)), squeezer @ squeezer.T
    _, cov = symplectic.passive_transformation(*inputs, matrix)
    np.random.seed(1)  # noqa: NPY002 - The Walrus draws from the global state
    walrus = partial(samples.hafnian_sample_state, cov, max_photons=most or 100)
    timer = peer_shots if most is None else slow_peer_shots
    return [timer(walrus), peer_shots(_piquasso_sampler(cov, most))]


def _experiment(
    work: str,
    matrix: np.ndarray,
    squeezing: np.ndarray,
    shots: int,
    target: int,
    most: int | None = None,
) -> Row:
    """Return the row for squeezers behind `matrix`. `target` is the lead that we aim at."""
    ours = seconds_per_shot(
        GaussianState.from_interferometer(matrix, squeezing), shots, max_photons=most
    )
    return peer_row(work, ours, _samplers(matrix, squeezing, most), target)


def rows(data: Path | None) -> Iterator[Row]:
    yield from small_rows()
    matrix, stack, large = symmetric(1, 30), symmetric(4096, 16), symmetric(1, 36)
    thirty = _hafnians(matrix)
    yield peer_row(
        "One 30×30 hafnian", seconds(lambda: gpugbs.hafnian(matrix, device="cpu")), thirty, 150
    )
    ours = seconds(lambda: gpugbs.hafnian(large, device="cpu"))
    yield peer_row("One 36×36 hafnian", ours, _hafnians(large), 250)
    ours = seconds(lambda: gpugbs.hafnian(stack, device="cpu")) / len(stack)
    yield peer_row("16×16 hafnians, each of 4,096", ours, _hafnians(stack[:256]), 200)
    ours = seconds_per_shot(ideal(900), 200, photons=30)
    yield peer_row("A shot with n = 30, m = 900, against a peer's 30×30 hafnian", ours, thirty, 200)
    ours = seconds_per_shot(ideal(324), 200, photons=18, method="marginal")
    yield peer_row("`marginal` with n = 18, m = 324, against the same", ours, thirty, 200)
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
    walrus = slow_peer_shots(
        lambda n: samples.hafnian_sample_graph(graph, 8, n, cutoff=6, max_photons=20)
    )
    yield peer_row(
        "A shot of the planted graph, 8 photons on average, at most 20",
        ours,
        [walrus, None],
        20_000,
    )
