"""Equal pairs are counted wherever a pattern gains from it."""

import functools
import math

import mpmath
import numpy as np
import pytest
from helpers import ideal, random_symmetric, slow, walrus_hafnian
from scipy import linalg

import gpugbs
from gpugbs import CapacityError, GaussianState, haar_unitary, hafnian, sample
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks import counting, program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._gaussian_state import state_of
from gpugbs._methods import pairs, rotation
from gpugbs._methods.rotation import RotationGroup


def double_factorial(n):
    return math.prod(range(n, 0, -2))


def exact_hafnian(edges, loops, counts):
    """By the first vertex's partner, with 200 digits."""
    edges, loops = mpmath.matrix(edges.tolist()), mpmath.matrix(loops.tolist())

    @functools.cache
    def value(counts):
        if not any(counts):
            return mpmath.mpf(1)
        first = next(kind for kind, count in enumerate(counts) if count)
        rest = without(counts, first)
        partners = [kind for kind, count in enumerate(rest) if count]
        matched = (
            rest[kind] * edges[first, kind] * value(without(rest, kind)) for kind in partners
        )
        return loops[first] * value(rest) + mpmath.fsum(matched)

    def without(counts, kind):
        return (*counts[:kind], counts[kind] - 1, *counts[kind + 1 :])

    with mpmath.workdps(200):
        return value(tuple(counts))


@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize(
    "counts",
    [(13,), (7, 6), (4, 3, 3, 2, 1), (2, 2, 2, 2, 2, 2, 2), (3, 2, *[1] * 10), (2,) * 6 + (1,) * 4],
)
def test_counted_pairs_agree_with_plain_ones(counts, loops):
    vertices = np.repeat(np.arange(2 * len(counts) + 2), np.repeat((*counts, 1), 2))
    kinds, values = vertices[-1] + 1, []
    graph, gamma = Graph(random_symmetric(1, kinds)), random_symmetric(kinds)[:1] if loops else None
    for known, threads in [((), 2), ((kinds, counts), 1), ((kinds, counts), 3)]:
        task, batch = (
            program.hafnian(sum(counts) + 1, loops, *known),
            Batch.placed(vertices[None], gamma),
        )
        CpuBackend(threads=threads).execute(
            task, graph, batch, CpuBackend().footprint(task) + 300_000
        )
        assert task.counts_pairs == bool(known) and not batch.status.any()
        values.append(batch.amplitudes[0] / batch.scales.prod())
    assert values[1] == values[2] == pytest.approx(values[0], rel=1e-10)


def test_the_commonest_kinds_are_paired_first():
    assert counting.counts_of([0] * 4 + [1, 2]) == (2, 1)
    assert counting.counts_of([0] * 5 + [1] * 3 + [2] * 2) == (3, 2)
    assert sum(counting.typical_counts(21, 84)) == sum(counting.typical_counts(21, 2)) == 21


def crowded(transmission=1.0):
    return GaussianState.from_interferometer(
        haar_unitary(24, seed=1)[:, :12], 0.7, transmission=transmission
    )


SHOTS = {
    "pairs": (lambda: ideal(20), {"photons": 32}),
    "rotation": (crowded, {"photons": 26}),
    "loops": (lambda: crowded(0.8), {"photons": 25}),
    "few collisions": (lambda: ideal(150), {"photons": 34, "method": "rotation"}),
}


@pytest.mark.parametrize("name", [*list(SHOTS)[:3], slow("few collisions")])
@pytest.mark.slow
def test_counting_draws_the_same_shots(name, monkeypatch):
    make, options = SHOTS[name]
    counted = sample(make(), 12, seed=1, **options)
    assert np.array_equal(sample(make(), 3, seed=1, threads=1, **options), counted[:3])
    assert np.array_equal(sample(make(), 3, seed=1, precision="single", **options), counted[:3])

    def without_counting(steps, pairs, loops, **_):
        return program.Program(tuple(steps), pairs, loops)

    for module, function in [(pairs, "pair_growth"), (rotation, "moves")]:
        monkeypatch.setattr(module, function, getattr(module, function).__wrapped__)
        monkeypatch.setattr(module, "sampling", without_counting)
    assert np.array_equal(sample(make(), 12, seed=1, **options), counted)


def test_the_standard_benchmark_counts_pairs():
    state = GaussianState.from_interferometer(haar_unitary(84, seed=1)[:, :42], 0.658)
    task = RotationGroup(state_of(state).mixture, 0).task(44)
    assert task.work < task.plain_work / 4
    gpugbs.sample_batches(state, 1, photons=58, seed=1)


@pytest.mark.slow
def test_crowded_samples_are_valid():
    state = GaussianState.from_interferometer(
        haar_unitary(16, seed=1)[:, :10], 1.0, transmission=0.9
    )
    assert gpugbs.validate(
        state, sample(state, 4000, max_photons=36, seed=1), max_photons=36
    ).passed


@pytest.mark.slow_on_host
def test_known_answers(device):
    order = np.random.default_rng(0).permutation(72)
    blocks = np.kron(np.eye(6), np.ones((12, 12)))[np.ix_(order, order)]
    assert hafnian(blocks, device=device) == pytest.approx(10395**6, rel=1e-14)
    assert hafnian(np.ones((80, 80)), device=device) == pytest.approx(
        double_factorial(79), rel=1e-12
    )
    assert hafnian(np.zeros((100, 100)), device=device) == 0
    assert hafnian(linalg.block_diag(random_symmetric(99), random_symmetric(3)), device=device) == 0


def test_whole_numbers_stay_exact():
    assert hafnian(np.ones((1, 28, 28))) == double_factorial(27)
    assert hafnian(np.kron([[0, 1], [1, 0]], np.ones((1, 16, 16)))) == math.factorial(16)


@pytest.mark.slow
def test_each_matrix_of_a_stack_has_its_own_structure():
    kinds, small = np.arange(28) % 5, [random_symmetric(n, seed=n) for n in (12, 16)]
    stack = [
        random_symmetric(28),
        random_symmetric(5)[np.ix_(kinds, kinds)],
        linalg.block_diag(*small),
    ]
    twins = exact_hafnian(random_symmetric(5), np.zeros(5), np.bincount(kinds).tolist())
    expected = [hafnian(stack[0]), complex(twins), math.prod(map(walrus_hafnian, small))]
    assert hafnian(stack) == pytest.approx(expected, rel=1e-8)


def test_loops_count_in_the_structure():
    matrix = linalg.block_diag(np.ones((27, 27)) + np.diag(np.arange(27) % 2), [[3]], [[0.5]])
    expected = 1.5 * exact_hafnian(np.ones((2, 2)), np.array([1, 2]), (14, 13))
    assert hafnian([matrix], loop=True) == pytest.approx([complex(expected)], rel=1e-12)


def test_a_hopeless_matrix_is_refused_unseen(monkeypatch):
    monkeypatch.setattr(
        "gpugbs._backends.cpu.programs.execute", lambda *_: pytest.fail("it was started")
    )
    with pytest.raises(CapacityError, match="connected part of size 3000"):
        hafnian(np.cos(np.outer(*[np.arange(1.0, 3001)] * 2)))
    with pytest.raises(CapacityError, match="too little even if it is split"):
        hafnian(random_symmetric(200), memory=1 << 30)


def bright(modes, displacement):
    squeezing = np.linspace(1.2, 0.4, modes)
    amplitudes = displacement * np.exp(2j * np.arange(modes))
    return GaussianState.from_interferometer(
        haar_unitary(modes, seed=1), squeezing, displacement=amplitudes
    )


@pytest.mark.parametrize(
    ("modes", "displacement", "photons"),
    [(2, 2, 40), (2, 1, 100), (2, 7, 100), (3, 3, 60), slow(3, 6, 100), slow(4, 4, 70)],
)
def test_crowded_patterns_with_loops_against_mpmath(modes, displacement, photons):
    state = bright(modes, displacement)
    edges, loops = state_of(state).mixture.pairing, state_of(state).mixture.loops
    for pattern in sample(state, 2, photons=photons, seed=1).tolist():
        exact = exact_hafnian(edges, loops, pattern)
        weight = float(abs(exact) ** 2 / math.prod(map(math.factorial, pattern)))
        ratio = gpugbs.probability(state, pattern) / gpugbs.probability(state, [0] * modes)
        assert ratio == pytest.approx(weight, rel=1e-6)
        kinds = np.repeat(np.arange(modes), pattern)
        matrix = edges[np.ix_(kinds, kinds)]
        np.fill_diagonal(matrix, loops[kinds])
        try:
            assert hafnian(matrix, loop=True) == pytest.approx(complex(exact), rel=1e-6)
        except CapacityError as error:
            assert "cancels" in str(error) and photons > 60


def test_a_shot_that_loses_its_digits_is_refused(only_strategy):
    only_strategy("hafnians")
    with pytest.raises(CapacityError, match="cancels too heavily"):
        sample(bright(2, 9), 2, photons=200, seed=1)


@pytest.mark.slow_on_host
def test_a_gpu_confirms_its_amplitudes_too(cuda, only_strategy, monkeypatch):
    only_strategy("hafnians")
    sample(bright(2, 3), 1, photons=28, device=cuda, seed=1)
    monkeypatch.setitem(program.TOLERANCE, "double", 1e-17)
    with pytest.raises(CapacityError, match="cancels too heavily"):
        sample(bright(2, 3), 1, photons=28, device=cuda, seed=1)


def test_single_precision_that_loses_its_digits_is_done_again(monkeypatch):
    state, runs, real = crowded(0.8), [], CpuBackend.execute
    expected = sample(state, 4, photons=30, seed=1)
    monkeypatch.setitem(program.TOLERANCE, "single", 1e-12)
    monkeypatch.setattr(
        CpuBackend, "execute", lambda self, *rest: (runs.append(self.dtype), real(self, *rest))
    )
    assert np.array_equal(sample(state, 4, photons=30, seed=1, precision="single"), expected)
    assert runs.count(np.complex128) == 4
