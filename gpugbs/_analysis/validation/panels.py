"""Work out the points of the figure's panels, which is only done when they are asked for.

A `Panel` holds what each point belongs to, its observed and its expected value, and the standard
error of their difference (`evidence/panel.py`). The two limits here are chosen for the look of the
figure.
"""

import numpy as np

from gpugbs._analysis.evidence.panel import Panel, standard_errors
from gpugbs._analysis.validation import scatter
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments

_MOST_POINTS = 20_000
_BINS = 30


def _shown(expected: Array) -> Array:
    """Choose the points to show: all, or the largest ones and an even spread of the others.

    Return their indices in rising order. If there are too many to show, half of those returned are
    the ones whose expected values are largest in size.
    """
    if len(expected) <= _MOST_POINTS:
        return np.arange(len(expected))
    rest, largest = np.split(
        np.abs(expected).argpartition(-_MOST_POINTS // 2), [-_MOST_POINTS // 2]
    )
    spread = np.sort(rest)[np.linspace(0, len(rest) - 1, len(largest)).astype(int)]
    return np.sort(np.append(spread, largest))


def of_pairs(
    modes: Array,
    observed: Array,
    expected: Array,
    shots: float,
    moments: ReadingMoments | None,
    simulated: Array | None,
) -> Panel:
    """Return the panel of the covariances of all pairs of these modes, listed row by row.

    Their errors follow from the `simulated` shots, or else from the exact `moments`.

    `observed` and `expected` list the pairs i < j, and `shots` is the effective number of shots
    behind their difference. `simulated` is shots × all modes, and `moments` covers only `modes`. A
    covariance is the mean of a product of two centred readings. That product's variance is its mean
    square, `squares`, less the squared covariance. The errors are None if neither source serves.

    The effective number is the samples' own, or half of it if `expected` comes from as many
    simulated shots, whose noise doubles the variance of the difference.
    """
    shown = _shown(expected)
    pairs, squares = np.column_stack(np.triu_indices(len(modes), 1))[shown], None
    if simulated is not None:
        own = simulated[:, modes]
        # This is the matrix of the mean products to the power 2, read at the shown pairs.
        squares = scatter.simulated_moments(own, own.mean(axis=0), 2)[tuple(pairs.T)]
    elif moments is not None:
        # `moments.pairs()[0]` is the mean readings. The result is None if it would take too long.
        squares = scatter.exact_squares(moments, pairs, moments.pairs()[0])
    # `standard_errors` is √(variance/shots), but at least the 1/shots that one event would add.
    errors = None if squares is None else standard_errors(squares - expected[shown] ** 2, shots)
    return Panel(modes[pairs], observed[shown], expected[shown], errors)


def of_triples(modes: Array, observed: Array, expected: Array) -> Panel:
    """Return the panel of the third cumulants, listed as in `_measurement/cumulants/triples.py`.

    That is by the middle mode j of i < j < k, then by i, then by k. Each shown index is turned back
    into its three modes. No errors are computed.
    """
    shown, middles = _shown(expected), np.arange(len(modes))
    later = len(modes) - 1 - middles
    # The triples i < j < k with the middle mode j have j choices of i, and `later` of k.
    starts = np.append(0, np.cumsum(middles * later))  # of the block of each middle mode
    j = starts.searchsorted(shown, side="right") - 1
    i, k = np.divmod(shown - starts[j], later[j])
    return Panel(modes[np.column_stack([i, j, j + 1 + k])], observed[shown], expected[shown], None)


def of_histograms(observed: Array, simulated: Array) -> Panel:
    """Return the histograms of equally many measured and simulated values.

    The values are the patterns' log probabilities. The margin of 0.1 gives the bins a width even if
    all values are equal. Both counts of a bin are taken as Poisson's, so their difference has their
    sum as its variance.
    """
    both = np.concatenate([observed, simulated])
    edges = np.linspace(both.min() - 0.1, both.max() + 0.1, _BINS + 1)
    own, other = (np.histogram(each, edges)[0] for each in (observed, simulated))
    return Panel((edges[1:] + edges[:-1]) / 2, own, other, np.sqrt(own + other))
