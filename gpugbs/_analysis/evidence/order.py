"""Notice published moments whose modes or pairs are in another order than the state's.

Moments that merely disagree with the state are a finding, and no error. They are refused only if
another order explains nearly all of the disagreement, or if the published products are evidently
mixed up or are covariances.

The *moments* are the detectors' mean readings and the covariances of their pairs. χ² is the sum of
their squared differences from the state's, in standard errors. An *order* is an array that gives,
for each of the state's modes, the measured entry that belongs to it. The thresholds here are chosen
and not derived. Stricter ones would miss more mistakes, and looser ones would refuse more data that
are in the right order.

`Statistics` holds what was published: the number of `shots`, the `means`, the matrix of the mean
`products` ⟨nᵢnⱼ⟩ of two readings, and the `covariance` that follows from those. All but the shots
may be None. `named` spells an argument's name for a message, as a keyword or as a flag.
"""

from collections.abc import Iterator

import numpy as np

from gpugbs._analysis.evidence.statistics import Statistics, by_columns_error, read_by_columns
from gpugbs._core.names import named
from gpugbs._core.types import Array

# Moments agree with the state if the mean of the terms of χ² is below the first number. Only above
# the second is another order looked for.
_AGREES, _DISAGREES = 3.0, 30.0
_MUCH_BETTER = 10.0  # the factor by which another order must lower χ²
_FEW_MODES = 8  # with fewer, another order can be much better by chance, so it must also agree
_MOST_MATCHED = 1000  # with more modes, only the usual mistakes are tried


def require_same_order(statistics: Statistics, means: Array, covariance: Array) -> None:
    """Refuse statistics that belong to the state's means and covariance matrix in another order.

    The mistakes are tried from the simplest on: a triangle that is listed by columns, modes that
    are reversed or shifted by one, and then any order. `spread` is a mode's typical variance, and
    `enough` is the χ² below which another order counts as the right one.

    `means` and `covariance` are the state's. `measured` holds the published means, and `pairs`
    their covariance matrix, or None.
    """
    measured, pairs, modes = statistics.means, statistics.covariance, len(means)
    if measured is None or not measured.any() or not means.any():
        return
    # The tiny term only keeps `spread`, a divisor, above zero.
    scale, spread = measured.sum() / means.sum(), covariance.diagonal().mean() + 1e-300

    def misfit(order: Array, pairs: Array | None) -> float:
        """Return a rough χ² for each moment, which forgives an error in the overall brightness.

        The state's means are multiplied by `scale`, and its covariances by the square of that,
        which is how loss acts on the counts of distinct modes. Every mean is taken to have the
        variance spread/shots, and every covariance spread²/shots. With the pairs, there are
        modes·(modes + 1)/2 moments.
        """
        squares = np.sum((measured[order] - scale * means) ** 2) / spread
        if pairs is None:
            return float(statistics.shots * squares / modes)
        differences = np.triu(pairs[np.ix_(order, order)] - scale**2 * covariance, 1)
        squares += np.sum(differences**2) / spread**2
        return float(statistics.shots * squares / (modes * (modes + 1) / 2))

    as_given = np.arange(modes)
    if (found := misfit(as_given, pairs)) < _DISAGREES:
        return
    # The means alone are less evidence, so they need twice as many modes.
    are_many = modes >= (2 * _FEW_MODES if pairs is None else _FEW_MODES)
    enough = found / _MUCH_BETTER if are_many else _AGREES
    if statistics.products is not None:
        # The user may have listed the products' upper triangle by columns, though it is read by
        # rows. `read_by_columns` returns the matrix that was then meant, and `by_columns_error`
        # makes the ValueError that says so.
        by_columns = read_by_columns(statistics.products) - np.outer(measured, measured)
        if misfit(as_given, by_columns) < enough:
            raise by_columns_error()
    for order in [as_given[::-1], np.roll(as_given, 1), np.roll(as_given, -1)]:
        if misfit(order, pairs) < enough:
            raise _order_error(order)
    if pairs is None:
        # This order matches the means by rank, the faintest with the faintest and so on. Any two
        # lists look alike once they are sorted, and the more so the longer they are. So it must
        # both agree, and lower χ² by a factor that grows with the modes, a chosen 50 for each.
        order = measured.argsort()[means.argsort().argsort()]
        if misfit(order, None) < min(_AGREES, found / (50 * modes)):
            raise _order_error(order)
    elif modes <= _MOST_MATCHED:
        for order in _matchings(measured, pairs, scale * means, scale**2 * covariance, spread):
            if misfit(order, pairs) < enough:
                raise _order_error(order)
    # No order of the modes has helped, but the products may be mixed up among themselves. That
    # would make many covariances negative, since a bright pair's ⟨nᵢ⟩⟨nⱼ⟩ would often be subtracted
    # from a dim pair's product.
    if pairs is not None and modes >= _FEW_MODES:
        # These are the χ² of the covariances below zero, in the state and in the data. Each is a
        # mean over the matrix, in which the other entries count as 0. A state may have negative
        # covariances of its own, so the data must have far more.
        own, theirs = (
            statistics.shots * np.mean(np.triu(each, 1).clip(max=0) ** 2) / spread**2
            for each in (covariance, pairs)
        )
        if theirs > _DISAGREES + _MUCH_BETTER * own:
            _require_rising_products(measured, pairs)


def _require_rising_products(means: Array, covariance: Array) -> None:
    """Refuse measured products whose negative covariances have one of two evident causes.

    The caller has found such covariances in the data, though not in the state. A mean product
    ⟨nᵢnⱼ⟩ is about ⟨nᵢ⟩⟨nⱼ⟩ or more, so it rises with that. If the products add up to less than
    half as much, covariances were given in their place. If they are mixed up, they have about the
    right size but do not rise.
    """
    upper = np.triu_indices(len(means), 1)
    outer = np.outer(means, means)[upper]
    products, centred = covariance[upper] + outer, outer - outer.mean()
    if products.sum() < outer.sum() / 2:
        raise ValueError(
            f"{named('products')} lies far below the products of {named('means')}, so it seems to "
            "hold covariances; add the product of the two means to each"
        )
    # The slope of the products against ⟨nᵢ⟩⟨nⱼ⟩ should be about 1, and is below ½.
    if products @ centred < centred @ centred / 2:
        raise ValueError(
            f"{named('products')} seems to be in the wrong order, since it does not rise with the "
            f"products of {named('means')}. It must list the upper triangle by rows, with the "
            "modes in the order of the means"
        )


def _matchings(
    measured: Array, pairs: Array, means: Array, covariance: Array, spread: float
) -> Iterator[Array]:
    """Yield ever better guesses of the measured mode that belongs to each of the state's modes.

    The first matches the modes by their means and their sorted covariances, which no order changes.
    Each further one matches them by their covariances with the modes of the guess before.

    `measured` and `pairs` are the measured means and covariance matrix, `means` and `covariance`
    are the state's, and `spread` is a typical variance that scales them as in χ². No order changes
    the sums of squares, so the least squared difference is the largest sum of products. `by_means`
    and `likeness` hold those products, as the state's modes × measured modes. Eight guesses are
    made.
    """
    from scipy.optimize import linear_sum_assignment

    # The diagonals are set to 0, since the measured one may be unknown.
    own, theirs = (np.where(np.eye(len(means)), 0, each) / spread for each in (covariance, pairs))
    by_means = np.outer(means, measured) / spread
    likeness = np.sort(own) @ np.sort(theirs).T
    for _ in range(8):
        yield (order := linear_sum_assignment(by_means + likeness, maximize=True)[1])
        likeness = own @ theirs[:, order].T


def _order_error(order: Array) -> ValueError:
    """Return the error for a wrong order, which names the first four modes that it moves."""
    moved = np.flatnonzero(order != np.arange(len(order)))[:4]
    return ValueError(
        f"{named('means')} seems to have the modes in the wrong order: the moments fit the state "
        f"far better if its modes {', '.join(map(str, moved))} are the entries "
        f"{', '.join(map(str, order[moved]))}{' and so on' if len(moved) == 4 else ''}"
    )
