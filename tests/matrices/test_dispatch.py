"""Sizes at which the dispatchers change their algorithm, and memory that outlasts a call."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import thewalrus.quantum
from helpers import random_symmetric
from hypothesis import given, settings, strategies
from test_cancellation import by_both_routes, cancelled, close, true_hafnian, true_permanent

import gpugbs
from gpugbs import GaussianState, hafnian, permanent
from gpugbs._matrices import twice
from gpugbs._matrices.blocks import may_have_blocks, triangular_blocks

seeds = strategies.integers(0, 10**6)


def spread(few, counts, seed=0):
    """Return the matrix that has so many copies of each row, in a random order."""
    kinds = np.random.default_rng(seed).permutation(np.arange(len(counts)).repeat(counts))
    return few[np.ix_(kinds, kinds)]


@settings(max_examples=25)
@given(seeds, strategies.lists(strategies.integers(1, 7), min_size=4, max_size=7))
def test_equal_rows_in_any_numbers(seed, counts):
    few, loop = random_symmetric(len(counts), seed=seed), bool(seed % 2)
    expected = true_hafnian(few, few.diagonal() * loop, counts)
    found = by_both_routes(spread(few, counts, seed), loop=loop)
    assert found == pytest.approx([expected] * 2, rel=1e-9, abs=0)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("counts", [[2] * 11, [1, 1] + [2] * 8 + [3, 3]], ids=str)
def test_a_counted_sweep_keeps_whole_numbers_exact(counts, loop):
    """A vertex has huge edges to two twins. They cancel, and leave the value its ordinary size."""
    rng = np.random.default_rng(1)
    few = np.tril(rng.integers(-2, 3, (len(counts), len(counts))))
    few = few + np.tril(few, -1).T
    small = few.repeat(counts, axis=0).repeat(counts, axis=1)
    large = small.copy()
    large[0, -2:] = large[-2:, 0] = small[0, -2:] + np.array([1, -1]) * (2**50 - 12345)
    expected = true_hafnian(few, few.diagonal() * loop, counts)
    assert by_both_routes(small, loop=loop) == by_both_routes(large, loop=loop) == [expected] * 2
    assert expected != 0


@pytest.mark.parametrize("counts", [[2] * 9 + [1, 1], [2] * 10 + [3, 1]], ids=str)
@pytest.mark.parametrize("left", [1e-7, 1e-11])
def test_equal_rows_that_cancel(counts, left):
    few = random_symmetric(len(counts))
    few = cancelled(few, lambda each: hafnian(spread(each, counts)), len(counts) - 1, left)
    assert by_both_routes(spread(few, counts)) == close([true_hafnian(few, None, counts)] * 2)


@pytest.mark.parametrize("loop", [False, True])
def test_kept_memory_leaves_no_trace_in_later_calls(loop):
    """Calls of several sizes take turns on several threads, among them some that overflow."""
    matrices = [random_symmetric(18 + 2 * (seed % 3), seed=seed)[None] for seed in range(12)]
    # Stacks go through the back end. A bound on the memory makes each call allocate its own.
    expected = [hafnian(each, loop=loop, memory=1 << 30)[0] for each in matrices]

    def after_a_wild_one(matrix):
        with pytest.raises(gpugbs.CapacityError, match="floating-point range"):
            hafnian(1e100 * np.abs(matrix), loop=loop)
        return hafnian(matrix, loop=loop)[0]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(after_a_wild_one, 3 * matrices)) == 3 * expected


@settings(max_examples=200)
@given(seeds, strategies.integers(2, 12), strategies.floats(0.2, 0.7))
def test_the_quick_test_misses_no_blocks(seed, n, share):
    matrix = 1.0 * (np.random.default_rng(seed).random((n, n)) < share)
    blocks = triangular_blocks(matrix)
    assert may_have_blocks(matrix) or (blocks is not None and blocks[0].shape == (1, n, n))


@pytest.mark.parametrize("n", [11, 12, 13])
@pytest.mark.parametrize("kind", ["real", "triangular", "no terms", "zeros and ones"])
def test_permanents_just_above_the_expansion(kind, n):
    rng = np.random.default_rng(n)
    matrix = rng.standard_normal((n, n))
    if kind == "zeros and ones":
        matrix = 1.0 * (matrix > -0.3)
        assert permanent(matrix) == true_permanent(matrix) != 0
    elif kind == "no terms":
        matrix[:4, 3:] = 0
        assert permanent(matrix) == 0
    else:
        matrix = np.triu(matrix) if kind == "triangular" else matrix
        assert permanent(matrix) == pytest.approx(true_permanent(matrix), rel=1e-9, abs=0)


@pytest.mark.parametrize("options", [{}, {"displacement": 0.3j}, {"transmission": 0.6}], ids=str)
def test_one_large_pattern_has_its_probability_in_a_stack(options):
    unitary = gpugbs.haar_unitary(14, seed=1)
    state = GaussianState.from_interferometer(unitary, np.linspace(0.5, 1, 14), **options)
    rng, step = np.random.default_rng(1), 2 if "transmission" in options else 1
    patterns = [rng.multinomial(n // step, np.ones(14) / 14) for n in (17, 18, 22, 25, 28, 32)]
    found = [gpugbs.probability(state, each) for each in patterns]
    assert found == pytest.approx(gpugbs.probability(state, patterns), rel=1e-9, abs=0)
    if step == 1:
        expected = thewalrus.quantum.pure_state_amplitude(*state.quadratures(), list(patterns[1]))
        assert found[1] == pytest.approx(abs(expected) ** 2, rel=1e-8, abs=0)


def test_two_roundings_are_compared_as_values():
    logs = np.array([0, -math.inf, -math.inf, 5, math.nan, 1j * math.pi])
    again = np.array([1e-9, -math.inf, -700, -math.inf, math.nan, -1j * math.pi])
    assert (twice.gaps(logs, again) <= 1e-8).tolist() == [True, True, False, False, False, True]

    def lucky_once(gauge):
        return 5e-9 if gauge == twice.GAUGE else 1e-3

    assert twice.is_steady(0.0, lucky_once, 1e-8)
    assert not twice.is_steady(0.0, lucky_once, 1e-8, sure=1e-11)
