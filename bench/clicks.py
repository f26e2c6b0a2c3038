"""Threshold detectors beside The Walrus, and beside the first release. Neither side has a cap."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import thewalrus
from baseline import in_baseline
from experiments import load_experiment
from measure import Row, against, duration, figure, ideal, once, peer_shots, seconds
from thewalrus import samples

import gpugbs
from gpugbs import GaussianState
from gpugbs._gaussian_state import state_of

HEADER = ["Work", "gpugbs", "Peer", "Its time", "Ratio", "Target"]
_SHOTS = 10_000


def _row(work: str, ours: float, peer: str, theirs: float, target: int, aim: str = "") -> Row:
    ratio = theirs / ours
    goal = against(f"{target}×{aim}", ratio >= target)
    return [work, duration(ours), peer, duration(theirs), f"{figure(ratio)}×", goal]


def _covariance(state: GaussianState) -> np.ndarray:
    return 2 * state_of(state).moments.excess + np.eye(2 * state.modes)


def _sampler_row(work: str, state: GaussianState, target: int) -> Row:
    draw = partial(gpugbs.sample, state, detector="threshold", seed=1, device="cpu")
    draw(100)
    ours = once(partial(draw, _SHOTS)) / _SHOTS
    np.random.seed(1)  # noqa: NPY002 - The Walrus draws from the global state
    walrus = partial(samples.torontonian_sample_state, _covariance(state), max_photons=state.modes)
    return _row(work, ours, "The Walrus", peer_shots(walrus), target, f"; aim {2 * target}×")


def _pattern(modes: int, clicks: int) -> np.ndarray:
    return np.random.default_rng(1).permutation(np.arange(modes) < clicks).astype(int)


def rows(data: Path | None, baseline: Path | None) -> Iterator[Row]:
    yield _sampler_row("A shot of Haar, 20 modes, r = 1.5", ideal(20, 1.5), 150)
    if data is None:
        yield ["The planted graph and Jiuzhang", "not measured: give --data", "", "", "", ""]
        return
    graph = scipy.sparse.load_npz(data / "graphs" / "planted_A.npz")
    yield _sampler_row(
        "A shot of the planted graph, 8 photons", GaussianState.from_graph(graph, 8), 30
    )

    optics, pattern = load_experiment(data / "jiuzhang2_1650mW"), _pattern(40, 20)
    state = GaussianState.from_interferometer(*optics).reduced(range(40))
    ours = seconds(partial(gpugbs.probability, state, pattern, detector="threshold"))
    walrus = partial(thewalrus.threshold_detection_prob, np.zeros(80), _covariance(state), pattern)
    work = "The probability of 20 clicks in the first 40 modes of Jiuzhang at 1.65 W"
    yield _row(work, ours, "The Walrus", seconds(walrus), 1)

    work = "The probability of 18 clicks of Jiuzhang at 0.3 W"
    if baseline is None:
        yield [work, "not measured: give --baseline", "", "", "", ""]
        return
    optics, pattern = load_experiment(data / "jiuzhang2_300mW"), _pattern(144, 18)
    state = GaussianState.from_interferometer(*optics)
    compute = partial(gpugbs.probability, state, pattern, detector="threshold")
    value, theirs = in_baseline(
        baseline, optics, "probability", pattern, (0 * pattern, {}), detector="threshold"
    )
    assert np.isclose(compute(), value, rtol=1e-8, atol=0)
    yield _row(work, seconds(compute), "gpugbs 0.1", theirs, 20)
