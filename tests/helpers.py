"""The statistical test that every sampler must pass, and the states that The Walrus describes."""

import contextlib
import functools
import itertools
import math
import os
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import thewalrus
from scipy import stats
from thewalrus import quantum, symplectic

import gpugbs
from gpugbs import GaussianState

ROOT = Path(__file__).resolve().parents[1]
FIVE_SIGMA = 5.7e-7


def slow(*values):
    """A case that is left out of the quick loop."""
    return pytest.param(*values, marks=pytest.mark.slow)


def p_value(samples, probabilities):
    """Chi-square of patterns against {pattern: probability}. Unlisted and rare ones share a bin."""
    seen, shots = Counter(map(tuple, samples.tolist())), len(samples)
    if any(probabilities.get(pattern, 1) < 1e-13 for pattern in seen):
        return 0.0
    common = [pattern for pattern, p in probabilities.items() if p * shots >= 5]
    assert len(common) >= 2, "too few shots for a test that could fail"
    observed = np.array([seen[pattern] for pattern in common])
    expected = np.array([probabilities[pattern] for pattern in common]) * shots
    rest, expected_rest = shots - observed.sum(), max(shots - expected.sum(), 0)
    chi_square = ((observed - expected) ** 2 / expected).sum()
    chi_square += (rest - expected_rest) ** 2 / max(expected_rest, 2)
    return stats.chi2.sf(chi_square, len(common))


def assert_follows(samples, probabilities):
    assert p_value(samples, probabilities) > FIVE_SIGMA


def given(probabilities, condition):
    kept = {pattern: p for pattern, p in probabilities.items() if condition(pattern)}
    norm = sum(kept.values())
    return {pattern: p / norm for pattern, p in kept.items()}


def patterns_with(modes, total):
    lists = itertools.combinations_with_replacement(range(modes), total)
    return np.array([np.bincount(np.array(x, dtype=int), minlength=modes) for x in lists])


def ideal(modes, squeezing=None, seed=1):
    return GaussianState.from_interferometer(gpugbs.haar_unitary(modes, seed=seed), squeezing)


def walrus_hafnian(matrix):
    return thewalrus.hafnian(matrix, method="recursive")  # the default compiles for a minute


@functools.cache
def ideal_probabilities(modes, photons):
    """pₙ(s) of `ideal(modes)`, from The Walrus's hafnian."""
    unitary, weights = gpugbs.haar_unitary(modes, seed=1), {}
    for pattern in patterns_with(modes, photons):
        matrix = thewalrus.reduction(unitary @ unitary.T, pattern)
        weight = abs(walrus_hafnian(matrix)) ** 2 / math.prod(map(math.factorial, pattern))
        weights[tuple(pattern.tolist())] = weight
    return given(weights, lambda _: True)


def walrus_optics(matrix, squeezing, transmission=1.0, displacement=0.0):
    """The mean and covariance of an experiment, built by The Walrus."""
    outputs, inputs = matrix.shape
    squeezer = symplectic.squeezing(np.broadcast_to(squeezing, inputs), np.zeros(inputs))
    lossy = np.sqrt(np.broadcast_to(transmission, outputs))[:, None] * matrix
    _, cov = symplectic.passive_transformation(np.zeros(2 * inputs), squeezer @ squeezer.T, lossy)
    alpha = np.broadcast_to(displacement, outputs) + 0j
    return 2 * np.concatenate([alpha.real, alpha.imag]), cov


_U = gpugbs.haar_unitary(3, seed=2)
_OPTICS = {
    "pure": (_U, [0.7, -0.5, 0.0], 1.0, 0.0),
    "displaced": (_U, [0.6, 0.4, 0.2], 1.0, [0.5, 0.3j, -0.4 + 0.2j]),
    "lossy": (gpugbs.haar_unitary(4, seed=3)[:3], [0.8, 0.7, -0.6, 0.5], [0.7, 0.5, 0.9], 0.0),
    "lossy-displaced": (_U, 0.6, 0.6, [0.3, -0.4j, 0.2]),
}
_GRAPH = np.array([[0, 1, 1, 0], [1, 0, 1, 0.5], [1, 1, 0, -1], [0, 0.5, -1, 0]])
STATES = [*_OPTICS, "thermal", "graph"]


@functools.cache
def example(name):
    """A state, and its mean and covariance according to The Walrus."""
    if name == "graph":
        cov = quantum.Covmat(quantum.gen_Qmat_from_graph(_GRAPH, 1.2))
        return GaussianState.from_graph(_GRAPH, 1.2), np.zeros(8), cov
    if name == "thermal":
        s = symplectic.interferometer(_U) @ symplectic.squeezing([0.4, 0.1, 0], [0.3, 1, 0])
        cov = s @ np.diag([1.5, 2.2, 1.2] * 2) @ s.T
        return GaussianState.from_covariance(cov), np.zeros(6), cov
    matrix, squeezing, transmission, displacement = _OPTICS[name]
    state = GaussianState.from_interferometer(
        matrix, squeezing, transmission=transmission, displacement=displacement
    )
    return state, *walrus_optics(*_OPTICS[name])


@functools.cache
def walrus_probabilities(name):
    """Every pattern with at most six photons in each mode."""
    _, mean, cov = example(name)
    if quantum.is_pure_cov(cov):
        table = np.abs(quantum.state_vector(mean, cov, cutoff=7)) ** 2
    else:
        table = np.einsum("aabbcc->abc", quantum.density_matrix(mean, cov, cutoff=7)).real
    return dict(np.ndenumerate(table))


def dark_probability(mean, cov, modes):
    """That none of these modes holds a photon, according to The Walrus."""
    if not len(modes):
        return 1.0
    vacuum = np.zeros(2 * len(modes)), np.eye(2 * len(modes))
    return quantum.fidelity(*quantum.reduced_gaussian(mean, cov, list(modes)), *vacuum)


def click_law(mean, cov):
    """By inclusion and exclusion. The Walrus's own function takes 40 s to compile."""
    patterns = list(itertools.product((0, 1), repeat=len(cov) // 2))
    table = np.reshape(
        [dark_probability(mean, cov, np.flatnonzero(np.equal(s, 0))) for s in patterns],
        (2,) * (len(cov) // 2),
    )
    for mode in range(table.ndim):
        table = np.diff(table, axis=mode, prepend=0)
    return dict(np.ndenumerate(table))


@functools.cache
def walrus_click_probabilities(name):
    return click_law(*example(name)[1:])


def data_folder():
    """Published experiments, which are not part of this project."""
    folder = Path(os.environ.get("GPUGBS_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the published data sets; set GPUGBS_DATA to their folder")
    return folder


def command(*arguments):
    return [sys.executable, "-m", "gpugbs", *map(str, arguments)]


def started(*arguments, **options):
    return hearing_ctrl_c(command(*arguments), **options)


@contextlib.contextmanager
def hearing_ctrl_c(words, **options):
    """A process that ends with the `with` statement."""
    # A background job ignores SIGINT, and its children inherit that. A handler is not inherited.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(words, stderr=subprocess.PIPE, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


def run_python(code, timeout=300, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | environment,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def random_symmetric(*shape, seed=0):
    """`shape` ends with n, and the result with n × n."""
    matrices = np.random.default_rng(seed).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return matrices + matrices.swapaxes(-1, -2)
