"""The public `Statistics`, which holds the moments and the histogram that papers publish.

The class refuses numbers that no readings could give. `require_readable` adds what the detectors
rule out, and `order.py` what only the state can show: that the modes are in another order.

A *reading* nᵢ is the whole number that detector i reports in one shot, and the *total* is the sum
of a shot's readings. Most tests here allow for rounding, and many for noise too. Those allowances
are chosen generously, since a wrong refusal would keep real data from being judged at all. A test
that involves a product and two means allows three times `_ROUNDING`, once for each.

In messages, `named` spells an argument as the user does, in Python or on the command line.
`checks.numeric` makes an array of any numbers, and `checks.finite` with `real` one of finite
floats. Both raise an error that names the argument if they cannot.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout

# This is the relative error that is allowed for a published number, which may have only three
# digits, as 1.00 has for 1.005. Where a number may be 0, it also serves as an absolute allowance.
_ROUNDING = 5e-3
# The means, the products and the histogram may come from different shots. They may then contradict
# each other by so many standard errors.
_SIGMAS = 6.0


class Statistics:
    """What a paper publishes about its shots, for `validate` and `fit`.

    Args:
        shots: The number of shots, which sets the errors.
        means: Each detector's mean reading ⟨nᵢ⟩. For threshold detectors that is its click rate.
        products: The mean product ⟨nᵢnⱼ⟩ of each pair of detectors, which needs `means`. It is a
            matrix, or its upper triangle by rows: (0, 1), (0, 2) … (1, 2) … The diagonal holds
            ⟨nᵢ²⟩. It may be left out, or be 0 or NaN in a matrix.
        totals: The histogram of the sum of a shot's readings, as counts or as shares. Its first
            entry is for the total 0.

    Attributes:
        shots: The number of shots.
        means: An array with an entry for each mode, or None.
        products: A symmetric modes × modes matrix with NaN on an unknown diagonal, or None.
        totals: The share of each total, or None.
        sum_of_totals: The sum of the histogram as it was given, or 0.

    Raises:
        ValueError: If the sizes do not agree, no readings could give these numbers, or the
            products are evidently in another order than the means.

    Examples:
        >>> published = gpugbs.Statistics(1000, means=[0.5, 0.5], products=[0.4])
        >>> published
        <Statistics: means and products of 2 modes, from 1000 shots>
        >>> round(float(published.covariance[0, 1]), 6)
        0.15
    """

    def __init__(
        self,
        shots: int,
        *,
        means: ArrayLike | None = None,
        products: ArrayLike | None = None,
        totals: ArrayLike | None = None,
    ) -> None:
        self.shots = _checked_shots(shots)
        if products is not None and means is None:
            raise ValueError(f"{named('products')} can only be judged with {named('means')}")
        if means is None and totals is None:
            raise ValueError(f"give {named('means')} or {named('totals')}, or both")
        self.means = None if means is None else _checked_list("means", means)
        self.products: Array | None = None
        if self.means is not None and products is not None:
            self.products = _as_matrix(products, len(self.means))
            _require_possible_products(self.shots, self.means, self.products)
        self.totals = None if totals is None else _as_shares(totals, self.shots)
        # The shares times this sum are the published numbers again. Validation reads from their
        # digits how coarsely they were rounded, and allows for that.
        self.sum_of_totals = 0.0 if totals is None else float(_checked_list("totals", totals).sum())
        if self.means is not None and self.totals is not None:
            _require_matching_total(self.shots, self.means, self.products, self.totals)

    @property
    def modes(self) -> int | None:
        """The number of detectors, or None if only the totals are known."""
        return None if self.means is None else len(self.means)

    @property
    def covariance(self) -> Array | None:
        """The matrix ⟨nᵢnⱼ⟩ − ⟨nᵢ⟩⟨nⱼ⟩ with NaN on an unknown diagonal, or None."""
        if self.products is None or self.means is None:
            return None
        return self.products - np.outer(self.means, self.means)

    def __repr__(self) -> str:
        *others, last = (
            name for name in ("means", "products", "totals") if getattr(self, name) is not None
        )
        parts = f"{', '.join(others)} and {last}" if others else last
        modes = "" if self.modes is None else f" of {self.modes} modes"
        return f"<Statistics: {parts}{modes}, from {self.shots} shots>"


def read_by_columns(matrix: Array) -> Array:
    """Return the matrix that was meant, if its triangle was listed by columns but read by rows."""
    # The lower triangle by rows is the mirror image of the upper one by columns. So the list is
    # read back out by rows, and written to those places.
    meant, (rows, columns) = matrix.copy(), np.tril_indices(len(matrix), -1)
    meant[rows, columns] = meant[columns, rows] = matrix[np.triu_indices(len(matrix), 1)]
    return meant


def by_columns_error() -> ValueError:
    """Return the error for a triangle that only makes sense by columns."""
    return ValueError(
        f"{named('products')} seems to be in the wrong order. It must list the upper triangle by "
        "rows, as (0, 1), (0, 2), (0, 3) …, but it makes sense only by columns, as (0, 1), (0, 2), "
        "(1, 2) …; reorder it, or give the whole matrix"
    )


def _checked_shots(value: Any) -> int:
    """Return the number of shots, which a file may hold as a float or as a 1 × 1 matrix."""
    number = checks.finite("shots", value, real=True)
    if isinstance(value, bool) or number.size != 1 or number.item() % 1 or number.item() < 2:
        raise ValueError(
            f"{named('shots')} must be the number of shots, a whole number of at least 2, "
            f"not {value!r:.60}"
        )
    # This refuses a number beyond the package's limit on shots.
    return checks.shots(int(number.item()))


def _checked_list(name: str, value: Any) -> Array:
    """Return a list of numbers that are not negative. It may be given as a row or as a column."""
    array = checks.finite(name, value, real=True)
    # An array is a list if its longest axis holds all of its entries.
    if not array.size or array.size != max(array.shape, default=1):
        raise ValueError(f"{named(name)} must be a list of numbers, not of shape {array.shape}")
    array = array.ravel()
    if array.min() < 0:
        raise ValueError(
            f"{named(name)} cannot be negative, but has {array.min():g} at index {array.argmin()}"
        )
    return array


def _as_matrix(value: Any, modes: int) -> Array:
    """Return the products as a symmetric matrix, with NaN on the diagonal if that is not given.

    `value` is a matrix, of which one triangle may be all 0, or else the upper triangle by rows,
    with or without the diagonal. A diagonal that is all 0 or NaN counts as not given.
    """
    given, pairs = checks.numeric("products", value), modes * (modes - 1) // 2
    if given.shape == (modes, modes):
        given = np.where(np.isnan(given) & np.eye(modes, dtype=bool), 0, given)
        matrix = checks.finite("products", given, real=True)
    elif given.size in (pairs, pairs + modes) and given.size == max(given.shape, default=1):
        matrix = np.zeros((modes, modes))
        places = np.triu_indices(modes, 1 if given.size == pairs else 0)
        matrix[places] = checks.finite("products", given, real=True).ravel()
    else:
        raise ValueError(
            f"{named('means')} has {modes} entries, so {named('products')} must be a {modes} × "
            f"{modes} matrix or the {pairs} entries above its diagonal, not of shape {given.shape}"
        )
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1).T
    if not upper.any():
        upper = lower
    elif lower.any() and (differs := np.abs(upper - lower) > _ROUNDING * np.abs(upper)).any():
        i, j = np.argwhere(differs)[0]
        raise ValueError(
            f"{named('products')} must be symmetric, but has {matrix[i, j]:g} for the modes "
            f"({i}, {j}) and {matrix[j, i]:g} for ({j}, {i})"
        )
    squares, matrix = matrix.diagonal(), upper + upper.T
    np.fill_diagonal(matrix, squares if squares.any() else np.nan)
    return matrix


def _refuse_pairs(is_impossible: Array, products: Array, reason: str) -> None:
    """Raise the error for the first pair of modes that is marked, if there is one.

    `is_impossible` holds the marks as modes × modes, and `reason` is a clause that says what is
    wrong with the pair's product.
    """
    if is_impossible.any():
        i, j = np.argwhere(is_impossible)[0]
        raise ValueError(
            f"no readings could give {named('products')}: it has {products[i, j]:g} for the modes "
            f"({i}, {j}), {reason}. It must hold the mean products, and not covariances or sums, "
            f"with the modes in the order of {named('means')}"
        )


def _require_possible_products(shots: int, means: Array, products: Array) -> None:
    """Refuse products that no whole numbers with these means have, or that are out of order."""
    _refuse_pairs(products < 0, products, "which is negative")
    outer, squares = np.outer(means, means), products.diagonal()
    _refuse_pairs((outer == 0) & (products > _ROUNDING), products, "of which one is always dark")
    # A reading nᵢ is at most the sum of all of that detector's readings, which is shots·⟨nᵢ⟩. So
    # ⟨nᵢnⱼ⟩ is at most shots·⟨nᵢ⟩·⟨nⱼ⟩.
    is_too_large = products > (1 + 3 * _ROUNDING) * shots * outer + _ROUNDING
    _refuse_pairs(is_too_large, products, f"which is too large for {shots} shots")

    covariance = products - outer
    # This is a covariance's standard error if the two modes were independent and thermal, with the
    # variance n + n². The 1/shots adds one event, so that it is never 0.
    noise = np.sqrt((np.outer(means + means**2, means + means**2) + 1 / shots) / shots)

    def deficit(matrix: Array) -> float:
        """Return the mean over the pairs of (negative part of the covariance/its error)².

        `matrix` holds mean products.
        """
        below = np.triu(matrix - outer, 1).clip(max=0) / (noise + _ROUNDING * outer)
        return float(np.sum(below**2)) / max(1, len(means) * (len(means) - 1) // 2)

    # Detectors with Gaussian light are seldom anticorrelated. But if the pairs were mixed up, a dim
    # pair's product lands on a bright pair, whose covariance then comes out negative.
    # Noise alone gives a deficit of about ½ at most, so _SIGMAS serves here as a limit well above
    # that. The order is blamed only if reading by columns lowers the deficit by a chosen factor of
    # 30, and also makes the covariances smaller as a whole.
    if (found := deficit(products)) > _SIGMAS:
        other = read_by_columns(products)
        sizes = [np.linalg.norm(np.triu(each - outer, 1)) for each in (other, products)]
        if deficit(other) < found / 30 and sizes[0] < sizes[1]:
            raise by_columns_error()

    if not np.isnan(squares).any():
        # Whole numbers have the least mean square if they are all the two nearest to their mean.
        # Their variance is then f·(1 − f), where f is the fractional part of the mean.
        least = means**2 + means % 1 * (1 - means % 1)
        # The absolute allowance is a chosen tenth of the usual one, which keeps the test useful for
        # dim modes, whose mean squares are about as small as their means.
        is_too_small = np.diag(squares < (1 - 3 * _ROUNDING) * least - _ROUNDING / 10)
        _refuse_pairs(is_too_small, products, "which is below any mean square with that mean")
        _require_covariance(covariance, products, shots)


def _require_covariance(covariance: Array, products: Array, shots: int) -> None:
    """Refuse covariances that would give some weighted sum of the readings a negative variance.

    Such a sum exists if the matrix has a negative eigenvalue, and Cholesky's factorisation then
    fails. The diagonal is first raised by two rough allowances. One is for the rounding of the
    `products`. Independent errors in the entries move an eigenvalue by about the norm of a row of
    those errors, so the row with the largest norm is taken. The other is `_SIGMAS` standard errors
    of a covariance, each taken as the largest variance over √shots. The 10⁻¹² lets a matrix of
    zeros pass.
    """
    rounding = 3 * _ROUNDING * np.linalg.norm(np.nan_to_num(products), axis=1).max()
    noise = _SIGMAS * covariance.diagonal().max() / np.sqrt(shots)
    try:
        np.linalg.cholesky(covariance + (rounding + noise + 1e-12) * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"no readings could give these {named('means')} and {named('products')}, since a sum "
            "of the readings would have a negative variance. The products must be mean products, "
            "and not covariances, with the modes in the order of the means"
        ) from None


def _as_shares(value: Any, shots: int) -> Array:
    """Return the histogram of the total as shares, given counts or shares."""
    histogram = _checked_list("totals", value)
    whole = histogram.sum()
    if min(abs(whole - 1), abs(whole / shots - 1)) > _ROUNDING:
        raise ValueError(
            f"{named('totals')} must be the whole histogram of the total, whose shares add up to "
            f"1 or whose counts add up to the {shots} shots, but it adds up to {whole:.6g}"
        )
    return histogram / whole


def _require_matching_total(
    shots: int, means: Array, products: Array | None, totals: Array
) -> None:
    """Refuse a histogram whose mean or mean square contradicts the detectors' moments."""

    def moment(power: int) -> tuple[float, float]:
        """Return the mean of a power of the total, and by how much it may be off."""
        values = np.arange(len(totals), dtype=float) ** power
        mean = float(totals @ values)
        # The 2 is because the moments may come from other shots, and then scatter too. Beside the
        # noise, the result allows one rounding for each power.
        error = np.sqrt(2 * totals @ (values - mean) ** 2 / shots)
        return mean, _SIGMAS * error + power * _ROUNDING * mean

    mean, slack = moment(1)
    if abs(mean - means.sum()) > slack:
        raise ValueError(
            f"no readings could give both {named('totals')}, whose mean is {mean:.6g}, and "
            f"{named('means')}, which add up to {means.sum():.6g}. The histogram must be in rising "
            "order, begin with the total 0, and count the same detectors"
        )
    if products is not None:
        square, slack = moment(2)
        is_exact = not np.isnan(products).any()
        # The total's mean square is the sum of all products. An unknown ⟨nᵢ²⟩ is at least ⟨nᵢ⟩.
        least = products.sum() if is_exact else np.nansum(products) + means.sum()
        if square < least - slack or (is_exact and square > least + slack):
            raise ValueError(
                f"no readings could give both {named('totals')}, whose mean square is "
                f"{square:.6g}, and {named('products')}, by which it is "
                f"{'' if is_exact else 'at least '}{least:.6g}"
            )


def require_readable(statistics: Statistics, readout: Readout, modes: int) -> None:
    """Refuse statistics that are not those of so many detectors of this kind.

    If no reading exceeds M, then M·(⟨nᵢ⟩ + ⟨nⱼ⟩ − M) ≤ ⟨nᵢnⱼ⟩ ≤ M·min(⟨nᵢ⟩, ⟨nⱼ⟩).

    The lower bound is the mean of (M − nᵢ)·(M − nⱼ) ≥ 0. `readout.most` is M, or None for detectors
    without a limit.
    """
    means, products, most = statistics.means, statistics.products, readout.most
    if means is not None and len(means) != modes:
        raise ValueError(
            f"{named('means')} must have an entry for each of the state's {modes} modes, "
            f"but has {len(means)}"
        )
    # This refuses a list of dark counts of the wrong length.
    readout.dark_counts(modes)
    if most is None:
        return
    if statistics.totals is not None and statistics.totals[most * modes + 1 :].any():
        raise ValueError(
            f"{named('totals')} has shots with a total of {np.flatnonzero(statistics.totals)[-1]}, "
            f"but {modes} detectors of this kind read at most {most * modes}"
        )
    if means is not None and means.max() > most:
        raise ValueError(
            f"{named('means')} has {means.max():g} for mode {means.argmax()}, "
            f"but these detectors read at most {most}"
        )
    if means is not None and products is not None:
        # The bounds may be missed by rounding, and by _SIGMAS shots with the largest product, M².
        slack = most * (3 * _ROUNDING * means.max() + _SIGMAS * most / statistics.shots)
        reason = f"which detectors that read at most {most} cannot give with these means"
        _refuse_pairs(products > most * np.minimum.outer(means, means) + slack, products, reason)
        least = most * (np.add.outer(means, means) - most)
        _refuse_pairs(products < least - slack, products, reason)
        covariance = products - np.outer(means, means)
        # A reading between 0 and M has at most the variance ⟨n⟩·(M − ⟨n⟩). If even that diagonal
        # gives no valid covariance matrix, then the true one, which may be unknown, cannot.
        np.fill_diagonal(covariance, means * (most - means))
        _require_covariance(covariance, products, statistics.shots)
