"""Time threshold detectors beside The Walrus. Neither sampler has a limit on its clicks.

gpugbs draws 10,000 shots, and The Walrus's `torontonian_sample_state` runs for at least 20 s.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import thewalrus
from experiments import load_experiment
from measure import Row, duration, ideal, once, peer_row, peer_shots, seconds
from thewalrus import samples

import gpugbs
from gpugbs import GaussianState
from gpugbs._gaussian_state import state_of

HEADER = ["Work", "gpugbs", "The Walrus", "Ratio", "Target"]
_SHOTS = 10_000


def _covariance(state: GaussianState) -> np.ndarray:
    """Return the covariance matrix as The Walrus takes it, with the identity for the vacuum."""
    return 2 * state_of(state).moments.excess + np.eye(2 * state.modes)


def _sampler_row(work: str, state: GaussianState, target: int) -> Row:
    draw = partial(gpugbs.sample, state, detector="threshold", seed=1, device="cpu")
    draw(100)
    ours = once(partial(draw, _SHOTS)) / _SHOTS
    np.random.seed(1)  # noqa: NPY002 - The Walrus draws from the global state
    walrus = partial(samples.torontonian_sample_state, _covariance(state), max_photons=state.modes)
    return peer_row(work, ours, [peer_shots(walrus)], target)


def _pattern(modes: int, clicks: int) -> np.ndarray:
    return np.random.default_rng(1).permutation(np.arange(modes) < clicks).astype(int)


def rows(data: Path | None) -> Iterator[Row]:
    yield _sampler_row("A shot of Haar, 20 modes, r = 1.5", ideal(20, 1.5), 150)
    if data is None:
        yield ["The planted graph and Jiuzhang", "not measured: give --data", "", "", ""]
        return
    graph = scipy.sparse.load_npz(data / "graphs" / "planted_A.npz")
    yield _sampler_row(
        "A shot of the planted graph, 8 photons", GaussianState.from_graph(graph, 8), 30
    )

    optics, pattern = load_experiment(data / "jiuzhang2_1650mW"), _pattern(40, 20)
    state = GaussianState.from_interferometer(*optics).reduced(range(40))
    ours = seconds(partial(gpugbs.probability, state, pattern, detector="threshold"))
    walrus = partial(thewalrus.threshold_detection_prob, np.zeros(80), _covariance(state))
    walrus(_pattern(40, 4))  # This compiles it. The timed call takes seconds, so one is enough.
    work = "The probability of 20 clicks in the first 40 modes of Jiuzhang at 1.65 W"
    yield peer_row(work, ours, [once(partial(walrus, pattern))], 1)

    state = GaussianState.from_interferometer(*load_experiment(data / "jiuzhang2_300mW"))
    ours = seconds(partial(gpugbs.probability, state, _pattern(144, 18), detector="threshold"))
    yield ["The probability of 18 clicks of Jiuzhang at 0.3 W", duration(ours), "not run", "", ""]
