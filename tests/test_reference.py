import numpy as np
import pytest
from helpers import assert_follows, ideal, ideal_probabilities, random_symmetric, walrus_hafnian

import gpugbs
from gpugbs import _reference as reference


def w_of(modes):
    unitary = gpugbs.haar_unitary(modes, seed=1)
    return unitary @ unitary.T


def test_hafnian_and_permanent_by_definition():
    matrix = random_symmetric(6)
    assert reference.hafnian(matrix) == pytest.approx(walrus_hafnian(matrix))
    assert reference.hafnian(np.ones((7, 7)), loop=True) == 232
    assert reference.permanent(np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]])) == 450


def test_collision_permanent_is_a_product_of_factorials():
    assert reference.collision_permanent([1, 1, 1, 4, 4], [4, 1, 1, 4, 1]) == 12
    assert reference.collision_permanent([1, 1, 4], [1, 4, 4]) == 0


@pytest.mark.parametrize("k", range(9))
def test_splitting_lemma(k):
    matrix = random_symmetric(8)
    assert reference.split_hafnian(matrix, k) == pytest.approx(reference.hafnian(matrix), rel=1e-12)


@pytest.mark.parametrize(("modes", "photons"), [(3, 6), (4, 6), (2, 8)])
@pytest.mark.parametrize("prefix", [[], [1], [0, 1], [1, 1, 0], [0, 1, 1, 1], [1, 0, 0, 1, 0]])
def test_three_forms_of_the_marginal_agree(modes, photons, prefix):
    w = w_of(modes)
    direct = pytest.approx(reference.marginal_by_summation(w, prefix, photons), rel=1e-10)
    assert reference.marginal_by_theorem(w, prefix, photons) == direct
    assert reference.marginal_folded(w, prefix, photons) == direct
    assert gpugbs.marginal(ideal(modes), prefix, photons=photons) == direct


def test_brute_force_sampler():
    samples = reference.brute_force_sample(w_of(5), 4, 20_000, np.random.default_rng(1))
    assert_follows(samples, ideal_probabilities(5, 4))
