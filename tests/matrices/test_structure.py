"""Sparse, bipartite and low-rank hafnians, permanents and tiny calls, against the dense sweep."""

import itertools
import math

import networkx
import numpy as np
import pytest
import thewalrus
from circuits import brickwork
from helpers import random_symmetric
from hypothesis import given, settings, strategies

import gpugbs
from gpugbs import CapacityError, GaussianState, hafnian, permanent
from gpugbs._backends.tasks.batch import photon_positions
from gpugbs._gaussian_state import state_of
from gpugbs._matrices.glynn import Bipartite, Glynn
from gpugbs._matrices.low_rank import Factored
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.small_sweep import small_hafnian
from gpugbs._matrices.sparse import Sparse
from gpugbs._matrices.sweeps import Machine, Swept
from gpugbs._probabilities.amplitudes import Amplitudes

seeds = strategies.integers(0, 10**6)


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def swept(matrix, loop=False):
    """Return the hafnian by one sweep, which is told of no structure."""
    matrix = np.array(matrix, dtype=complex)
    if len(matrix) < 2:
        return hafnian(matrix[None], loop=loop)[0]
    mantissa, exponent = Swept(Repeated.of(matrix, loop), Machine()).first
    return mantissa * 2.0**exponent


def bipartite(block):
    return np.block([[0 * block, block], [block.T, 0 * block]])


def shuffled(matrix, rng):
    order = rng.permutation(len(matrix))
    return matrix[np.ix_(order, order)]


def with_structure(kind, rng, n):
    if kind == "bipartite":
        return shuffled(bipartite(normal(rng, n // 2, n // 2)), rng)
    if kind == "low rank":
        return (factors := normal(rng, n, rng.integers(1, 4))) @ factors.T
    mask = np.abs(np.subtract.outer(range(n), range(n))) <= rng.integers(1, 5)
    mask = mask if kind == "banded" else np.triu(rng.random((n, n)) < 0.2)
    return shuffled(random_symmetric(n, seed=rng.integers(99)) * (mask | mask.T), rng)


def shortcut(kind, matrix, loop, counts=None):
    counts = np.ones(len(matrix), dtype=np.int64) if counts is None else counts
    graph = Repeated(matrix, matrix.diagonal() * loop, counts)
    make = {"bipartite": lambda *_: Bipartite(graph, "cpu"), "low rank": Factored}.get(kind, Sparse)
    way = make(graph, None)
    value = way.value() if way.work < math.inf else None
    return value and value.mantissa * 2.0**value.exponent


KINDS = ["banded", "sparse", "bipartite", "low rank"]


def test_known_answers():
    path = np.eye(100, k=1) + np.eye(100, k=-1)
    assert hafnian(path) == 1
    assert hafnian(path + np.eye(100), loop=True) == pytest.approx(573147844013817084101, rel=1e-14)
    grid = networkx.to_numpy_array(networkx.grid_2d_graph(8, 8))
    assert hafnian(shuffled(grid, np.random.default_rng(1))) == 12_988_816
    v = np.linspace(0.5, 1.5, 80)
    assert hafnian(np.outer(v, v)) == pytest.approx(
        math.prod(range(1, 80, 2)) * v.prod(), rel=1e-11
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30)
@given(seeds, strategies.booleans(), strategies.sampled_from([0, 3, 40]))
def test_each_shortcut_agrees_with_the_sweep(kind, seed, loop, decades):
    """The scales multiply to 1, so the sweep can be given the well-scaled matrix."""
    rng = np.random.default_rng(seed)
    matrix = with_structure(kind, rng, 2 * rng.integers(8, 12) + (loop and kind != "bipartite"))
    logs = decades * rng.uniform(-1, 1, len(matrix))
    scales = 10 ** (logs - logs.mean())
    scaled = matrix * np.outer(scales, scales)
    np.fill_diagonal(scaled, matrix.diagonal() * scales)
    assert shortcut(kind, scaled, loop) == pytest.approx(swept(matrix, loop), rel=1e-9, abs=1e-20)


@pytest.mark.parametrize("kind", ["banded", "bipartite"])
@settings(max_examples=20)
@given(seeds)
def test_shortcuts_count_equal_vertices(kind, seed):
    rng = np.random.default_rng(seed)
    matrix, counts = with_structure(kind, rng, 6), rng.permutation([1, 1, 2, 3, 4, 9])
    whole = matrix.repeat(counts, axis=0).repeat(counts, axis=1)
    assert shortcut(kind, matrix, True, counts) == pytest.approx(swept(whole, True), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("distance", [1e-5, 1e-10, 1e-30])
def test_nearly_structured_matrices_get_their_true_value(kind, distance):
    """The structured part alone has no matching, so all of the value is in what spoils it."""
    rng = np.random.default_rng(1)
    matrix = with_structure(kind, rng, 34)
    matrix[0] = matrix[:, 0] = 0
    matrix += distance * random_symmetric(34)
    assert hafnian(matrix) == pytest.approx(swept(matrix), rel=1e-9, abs=0)
    matrix = with_structure(kind, rng, 34) + distance * random_symmetric(34)
    assert hafnian(matrix) == pytest.approx(swept(matrix), rel=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("left", [1e-3, 1e-7])
def test_cancelling_matrices_keep_the_sweeps_digits(kind, left):
    """The hafnian is linear in one vertex's edges. Those are mixed so that little of it is left."""
    rng = np.random.default_rng(2)
    matrix = with_structure(kind, rng, 34)
    other = matrix.copy()
    other[0] = other[:, 0] = matrix[1] if kind == "low rank" else matrix[0] * normal(rng, 34)
    size = swept(matrix)
    matrix[0] = matrix[:, 0] = matrix[0] - (1 - left) * size / swept(other) * other[0]
    assert hafnian(matrix) == pytest.approx(left * size, rel=1e-12 / left)


def test_an_entry_that_falls_far_behind_is_not_lost():
    """The table's largest entries belong to matchings that cannot be finished."""
    n = 800
    matrix = np.diag(np.resize([2.0**-5, 1], n - 1), 1) + np.diag(
        np.ones(n - 2) * (np.arange(n - 2) == 0), 2
    )
    matrix = (matrix + matrix.T) * 2.0**5
    assert hafnian(matrix) == pytest.approx(1)


def test_rounding_on_one_side_of_the_diagonal():
    matrix = np.eye(60, k=1) + np.eye(60, k=-1)
    matrix[3, 40] = matrix[50, 20] = 1e-17
    assert hafnian(matrix) == pytest.approx(1)


def test_trees_and_long_bands():
    tree = networkx.balanced_tree(2, 8)
    free, taken = 1, 0  # the matchings of a subtree that leave its root free, and the others
    for _ in range(8):
        free, taken = (free + taken) ** 2, 2 * free * (free + taken)
    matrix = shuffled(networkx.to_numpy_array(tree) + np.eye(511), np.random.default_rng(1))
    assert hafnian(matrix, loop=True) == pytest.approx(free + taken, rel=1e-12)
    assert hafnian(np.eye(2000, k=1) + np.eye(2000, k=-1)) == 1


def test_a_stack_of_mixed_structure(device):
    rng = np.random.default_rng(3)
    stack = np.array([random_symmetric(26), *(with_structure(kind, rng, 26) for kind in KINDS[:3])])
    assert hafnian(stack, device=device) == pytest.approx(list(map(swept, stack)), rel=1e-9)


def test_probability_finds_a_shallow_circuit():
    state = GaussianState.from_interferometer(brickwork(300, 3), 0.6)
    shots = gpugbs.sample(state, 3, seed=1)
    assert (
        shots.sum(axis=1).min() > 90
        and np.isfinite(gpugbs.probability(state, shots, log=True)).all()
    )
    small = GaussianState.from_interferometer(brickwork(40, 3), 0.8)
    shots = gpugbs.sample(small, 3, photons=38, seed=1)
    found = gpugbs.probability(small, shots)
    logs = Amplitudes(state_of(small)).rough_log_weights(photon_positions(shots, 38))
    vacuum = gpugbs.probability(small, np.zeros(40))
    assert found == pytest.approx(vacuum * np.exp(logs), rel=1e-9, abs=0)


def test_probability_of_thermal_light_is_a_permanent():
    optics = gpugbs.haar_unitary(24, seed=1)
    r = np.linspace(0.5, 1.2, 24)
    state = GaussianState.from_interferometer(optics, r, light="thermal")
    kernel = (optics * np.tanh(r) ** 2) @ optics.conj().T
    expected = thewalrus.perm(kernel[:19, :19]).real / np.prod(np.cosh(r) ** 2)
    assert gpugbs.probability(state, np.arange(24) < 19) == pytest.approx(expected, rel=1e-8, abs=0)


def by_definition(matrix):
    rows = np.arange(len(matrix))
    return sum(matrix[rows, list(each)].prod() for each in itertools.permutations(rows))


@pytest.mark.parametrize("n", range(7))
def test_small_permanents(n, device):
    stack = normal(np.random.default_rng(n), 2, 3, n, n)
    expected = [[by_definition(each) if n else 1 for each in row] for row in stack]
    assert permanent(stack, device=device) == pytest.approx(np.array(expected))
    assert permanent(stack[0, 0], device=device) == pytest.approx(expected[0][0])


@pytest.mark.parametrize(
    "copies", [[1] * 9, [1] * 18, [2] * 7, [1, 1, 1, 2, 3, 5], [12, 1], [1] * 9 + [4, 4]], ids=str
)
def test_permanents_with_equal_rows_or_columns(copies, device):
    rng = np.random.default_rng(1)
    matrix = rng.permutation(normal(rng, len(copies), sum(copies)).repeat(copies, axis=0))
    stack = np.array([matrix, matrix.T])
    assert permanent(stack, device=device) == pytest.approx(
        [swept(bipartite(matrix))] * 2, rel=1e-9
    )
    assert Glynn(stack)._stack.terms.max() < math.prod(each + 1 for each in copies)


@settings(max_examples=60)
@given(seeds, strategies.sampled_from([0, 5, 60]), strategies.sampled_from([0, 0.3, 0.7]))
def test_permanents_of_wild_matrices(seed, decades, zeros):
    """Each entry has a scale of its own. Nothing cancels, so every digit must be right."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 13)
    matrix = 10 ** (decades / n * rng.uniform(-1, 1, (n, n))) * (rng.random((n, n)) > zeros)
    assert permanent(matrix[None])[0] == pytest.approx(swept(bipartite(matrix)), rel=1e-9, abs=0)


def test_permanents_with_structure():
    assert permanent(np.ones((50, 50))) == pytest.approx(math.factorial(50), rel=1e-11)
    assert permanent(np.ones((23, 23)) - np.eye(23)) == pytest.approx(
        math.factorial(23) / math.e, rel=1e-10
    )
    assert permanent(np.triu(np.ones((18, 18)))) == pytest.approx(1, rel=1e-9)
    assert permanent(np.eye(100) + np.eye(100, k=1) + np.eye(100, k=-1)) == pytest.approx(
        573147844013817084101
    )
    assert abs(permanent(np.fft.fft(np.eye(22)) / 22**0.5)) < 1e-16  # zero by interference


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (np.ones((2, 3)), ValueError, "must be n × n"),
        ([[1, np.nan], [1, 1]], ValueError, "must be finite"),
        ([["a"]], ValueError, "must hold numbers"),
        (np.full((12, 12), 1e40), CapacityError, "permanent is about 2"),
        (
            normal(np.random.default_rng(1), 52, 52),
            CapacityError,
            "permanent of size 52 would take",
        ),
        (normal(np.random.default_rng(1), 70, 70), CapacityError, "permanent of size 70 has no"),
    ],
)
def test_bad_permanents(matrix, error, message):
    with pytest.raises(error, match=message):
        permanent(matrix)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("n", range(17))
def test_tiny_hafnians_agree_with_the_sweep(n, loop):
    matrix = random_symmetric(n)
    for each in (
        matrix,
        matrix.real.T,
        np.rint(matrix.real).astype(int).tolist() or matrix,
        matrix * 1e-19,
    ):
        found = hafnian(each, loop=loop)
        assert type(found) is complex and found == pytest.approx(
            swept(each, loop), rel=1e-11, abs=0
        )


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize(
    "counts",
    [[18], [9, 8], [6] * 4, [1, 2, 1, 9, 7], [24, 24], [10] * 4, [4] * 8, [1] * 19, [1] * 22],
    ids=str,
)
def test_few_rows_agree_with_the_counted_sweep(counts, loop):
    rng = np.random.default_rng(1)
    kinds = rng.permutation(np.arange(len(counts)).repeat(counts))
    matrix = random_symmetric(len(counts))[np.ix_(kinds, kinds)]
    np.fill_diagonal(matrix, normal(rng, len(counts))[kinds] if loop else normal(rng, len(kinds)))
    expected = hafnian(matrix[None], loop=loop)[0]
    assert small_hafnian(matrix, loop) == pytest.approx(expected, rel=1e-9, abs=0)
    for scale in (1e-12, 1e12):
        assert small_hafnian(scale * matrix, loop) is None or len(kinds) < 20


def test_few_rows_that_are_nearly_equal_or_asymmetric_are_not_merged():
    matrix = np.ones((20, 20))
    matrix[3, 7] = matrix[7, 3] = 1 + 1e-9
    assert hafnian(matrix) / math.prod(range(1, 20, 2)) - 1 == pytest.approx(1e-9 / 19, rel=1e-3)
    assert small_hafnian(random_symmetric(26), False) is None
    matrix[7, 3] = 2
    with pytest.raises(ValueError, match="must be symmetric"):
        hafnian(matrix)


@pytest.mark.parametrize(("detector", "most"), [("pnr", 3), ("threshold", 1)])
@pytest.mark.parametrize("r", [1e-3, 0.3, 1.5])
@pytest.mark.parametrize(
    "options", [{}, {"transmission": 0.6, "displacement": 0.3j}], ids=["pure", "mixed"]
)
def test_one_pattern_has_its_probability_in_a_stack(detector, most, r, options):
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(7, seed=1), r, **options)
    rng = np.random.default_rng(1)
    patterns = rng.integers(most + 1, size=(60, 7)) * (
        rng.random((60, 7)) < np.linspace(0, 2, 60)[:, None]
    )
    found = [gpugbs.probability(state, each, detector=detector) for each in patterns]
    assert found == pytest.approx(
        gpugbs.probability(state, patterns, detector=detector), rel=2e-9, abs=0
    )
