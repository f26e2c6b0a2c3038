"""`Statistics` takes moments in the forms in which they are published, and refuses wrong ones."""

from functools import cache

import numpy as np
import pytest

import gpugbs
from gpugbs._analysis.evidence.order import require_same_order
from gpugbs._analysis.evidence.statistics import require_readable
from gpugbs._measurement.detectors import CLICKS

MODES, SHOTS = 12, 10**7
UPPER = np.triu_indices(MODES, 1)
SHUFFLE = np.random.default_rng(3).permutation(MODES)


@cache
def exact(seed=1, inputs=4, squeezing=0.9, modes=MODES):
    """Return the means and the covariance matrix of a state's counts."""
    matrix = gpugbs.haar_unitary(modes, seed=seed)[:, :inputs]
    state = gpugbs.GaussianState.from_interferometer(matrix, squeezing, transmission=0.6)
    return state.mean_counts(), state.count_covariance()


def published(**changes):
    means, covariance = exact(**changes)
    return means, covariance + np.outer(means, means)


def judged(means, products=None, **model):
    statistics = gpugbs.Statistics(SHOTS, means=means, products=products)
    require_same_order(statistics, *exact(**model))


def test_every_form_of_the_products_gives_the_same_covariances():
    means, products = published()
    hollow = products - np.diag(products.diagonal())
    unknown = hollow + np.diag(np.full(MODES, np.nan))
    forms = [products, np.triu(products), np.tril(hollow), hollow, unknown, products[UPPER]]
    for form in [*forms, products[UPPER][:, None], products[np.triu_indices(MODES)]]:
        statistics = gpugbs.Statistics(np.array([[SHOTS]]), means=means[:, None], products=form)
        np.testing.assert_allclose(statistics.covariance[UPPER], exact()[1][UPPER], atol=1e-12)
        np.testing.assert_array_equal(statistics.products, statistics.products.T)
    assert (statistics.shots, statistics.modes) == (SHOTS, MODES)


def test_totals_are_counts_or_shares():
    for totals in ([10, 30, 60], [0.1, 0.3, 0.6]):
        np.testing.assert_allclose(gpugbs.Statistics(100, totals=totals).totals, [0.1, 0.3, 0.6])


@pytest.mark.parametrize("shots", [2, 5, 40, 5000])
@pytest.mark.parametrize("decimals", [4, 15])
def test_the_moments_of_any_readings_are_accepted(shots, decimals):
    random = np.random.default_rng(shots)
    for modes in (1, 2, 4, 9, 30):
        rates = random.uniform(0, 2, modes) * random.exponential(size=(shots, 1))
        fixed_total = random.multinomial(3, random.dirichlet(np.ones(modes)), shots)
        for counts in (random.poisson(rates), random.poisson(rates).clip(0, 1), fixed_total):
            means, products = counts.mean(axis=0), counts.T @ counts / shots
            for form in (products, products[np.triu_indices(modes, 1)])[: min(modes, 2)]:
                statistics = gpugbs.Statistics(
                    shots,
                    means=means.round(decimals),
                    products=form.round(decimals),
                    totals=np.bincount(counts.sum(axis=1)),
                )
                if counts.max() <= 1:
                    require_readable(statistics, CLICKS, modes)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give means or totals"),
        ({"products": [0.1]}, "only be judged with means"),
        ({"shots": 0.5, "means": [1]}, "number of shots"),
        ({"means": [0.1, -0.2]}, "cannot be negative"),
        ({"means": [0.1, np.nan]}, "must be finite"),
        ({"means": np.eye(3), "products": [1, 1, 1]}, "must be a list"),
        ({"means": [1, 1, 1], "products": [1, 1]}, "3 × 3 matrix or the 3 entries"),
        ({"means": [1, 1], "products": [[2, 1], [1.5, 2]]}, "symmetric"),
        ({"means": [1, 1], "products": [-0.1]}, "negative"),
        ({"means": [0, 1], "products": [0.1]}, "always dark"),
        ({"means": [0.1, 0.1], "products": [2e4]}, "too large"),
        ({"means": [0.5, 0.5], "products": [[0.25, 0.1], [0.1, 0.25]]}, "not covariances"),
        ({"means": [1, 1], "products": [[2, 3], [3, 2]]}, "negative variance"),
        ({"totals": [0.5, 0.4]}, "adds up to 0.9"),
        ({"totals": [500, 400]}, "adds up to 900"),
        ({"means": [0.2, 0.2], "totals": [0.1, 0.2, 0.7]}, "rising order"),
        ({"means": [0.2, 0.2], "products": [0.19], "totals": [0.7, 0.2, 0.1]}, "mean square"),
    ],
)
def test_impossible_numbers_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        gpugbs.Statistics(**{"shots": 10**6} | given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"means": [0.5, 0.5]}, "each of the state's 3 modes"),
        ({"means": [0.5, 0.5, 1.2]}, "read at most 1"),
        ({"totals": [0.5, 0, 0, 0, 0.5]}, "total of 4"),
        ({"means": [0.5, 0.5, 0.2], "products": [0.3, 0.3, 0.1]}, r"modes \(0, 2\)"),
        ({"means": [0.9, 0.9, 0.5], "products": [0.7, 0.45, 0.45]}, r"modes \(0, 1\)"),
        ({"means": [0.5, 0.5, 0.5], "products": [0, 0, 0]}, "negative variance"),
    ],
)
def test_numbers_that_no_clicks_could_give_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        require_readable(gpugbs.Statistics(10**6, **given), CLICKS, 3)


@pytest.mark.parametrize("inputs", [4, MODES])  # with every input lit, all means are equal
def test_a_triangle_by_columns_is_refused(inputs):
    means, products = published(inputs=inputs)
    with pytest.raises(ValueError, match="only by columns"):
        judged(means, products[np.tril_indices(MODES, -1)], inputs=inputs)


@pytest.mark.parametrize("order", [SHUFFLE, np.arange(MODES)[::-1]])
def test_modes_in_another_order_are_refused(order):
    means, products = published(squeezing=0.92)  # the model is a little off, as it always is
    with pytest.raises(ValueError, match="modes in the wrong order"):
        judged(means[order], products[np.ix_(order, order)])
    with pytest.raises(ValueError, match="modes in the wrong order"):
        judged(exact()[0][order])
    with pytest.raises(ValueError, match="order"):
        judged(means[order], products[UPPER])
    with pytest.raises(ValueError, match="order"):
        judged(means, products[np.ix_(order, order)][UPPER])


def test_covariances_in_place_of_products_are_refused():
    means, covariance = exact(inputs=MODES)
    with pytest.raises(ValueError, match="seems to hold covariances"):
        judged(means, covariance[UPPER], inputs=MODES)


@pytest.mark.parametrize("modes", [4, 8, MODES, 30])
def test_the_moments_of_another_state_are_a_finding_and_no_error(modes):
    for seed in range(2, 22):
        means, products = published(seed=seed, modes=modes, inputs=3)
        judged(means, products, modes=modes, inputs=3)
        judged(means, modes=modes, inputs=3)


def test_a_mean_may_be_rounded_to_three_digits():
    """The histogram's mean is 1.0049, and so many shots leave no noise to explain the gap."""
    assert gpugbs.Statistics(10**10, means=[1.0], totals=[0.25, 0.4951, 0.2549]).shots == 10**10
