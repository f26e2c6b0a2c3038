"""The quantities that are watched for drift. Each gives one number for each shot.

Each shot's total and its distance from the mean total are always watched. For the other quantities,
two passes go through the shots. The first sums the readings and their products over blocks of rows,
and so finds the detector, the pair and the combinations that have moved most. The second evaluates
those for every shot, except that a combination which the even rows chose gets only the odd ones.
The test for drift compares the shots only with each other. The state's predictions serve to choose
the quantities, and to say which part of a run has drifted.

A *row* is a shot, and a *stretch* is a range of consecutive rows (see `stretches.py`).

A *reading* is what one mode's detector reports in a shot, and the *total* is the sum of a shot's
readings. The `Trial` holds the shots and what the state predicts (`trial.py` and `model.py`).
`drift.py` tests the quantities that are found here. The limits below are chosen to bound the time
and memory, and terms of 10⁻³⁰⁰ only avoid a division by zero.

`trial.shots` has each mode's mean reading in `means`, and its mean square in `squares`.
`trial.brightest(n)` lists the n modes that the state sends most light to, in rising order.
`block_edges(rows, n)` cuts the rows into n nearly equal blocks, or into single rows if there are
fewer. It returns each block's first row, and then `rows`.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gpugbs._analysis.validation.stretches import (
    Stretch,
    block_edges,
    strongest_column,
    strongest_direction,
)
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array

Result = TypeVar("Result")

# Pairs are watched among so many of the brightest modes.
_MODES_IN_PAIRS = 256
# The long blocks, for the sums over all pairs, have about _ROWS_PER_BLOCK rows, as far as the
# limits on their number allow.
_LEAST_BLOCKS, _MOST_BLOCKS, _ROWS_PER_BLOCK = 8, 128, 128
# This limits short blocks × quantities, for single detectors and strong pairs. There are at most
# twice as many such quantities as modes.
_MOST_SUMS = 1 << 16
# A piece of the shots has at most so many readings, and so many threads work on the pieces.
_ENTRIES_AT_ONCE, _THREADS = 1 << 18, 8


class Measure(NamedTuple):
    """One quantity, with its value in every row, or in the odd rows alone."""

    name: str  # it completes "These rows differ from the rest in …"
    values: Array
    expected: Callable[[], float]  # gives its mean under the state, or NaN if that is not known
    stretch: Stretch | None = None  # in places of `values`; None if it has still to be searched for
    is_of_odd_rows: bool = False


class _Form(NamedTuple):
    """A weighted sum of the standardised readings x of some modes, or of their products.

    It is w·x if the weights are a vector, and xᵀ·w·x if they are a matrix.

    The other fields are passed on to the `Measure` that is made of it.
    """

    name: str
    modes: Array | slice
    weights: Array
    stretch: Stretch | None = None
    is_of_odd_rows: bool = False

    def of(self, readings: Array) -> Array:
        """Return the form's value in each row of standardised readings, rows × all modes."""
        x = readings[:, self.modes]
        if self.weights.ndim == 1:
            return x @ self.weights
        return np.einsum("si,si->s", x @ self.weights, x)


class _Sums(NamedTuple):
    """What the first pass finds.

    All are sums of standardised readings. `_sums_of_piece` returns the same fields for one piece of
    the shots, with sums in place of the means, and without the axis of long blocks.
    """

    columns: Array  # short blocks × (each reading, then the product of each strong pair)
    moments: Array  # the means of those columns, of their squares and of their cubes
    readings: Array  # long blocks × modes, over the even rows
    products: Array  # long blocks × pairs i ≤ j, over the even rows
    squares: Array  # the mean square of each pair's product, over all rows


def drift_measures(trial: Trial) -> Iterator[Measure]:
    """Yield the total, its spread, and the quantities that the first pass has singled out.

    The spread is each total's distance from the mean total. It reveals a change in the fluctuations
    that leaves the mean as it is.
    """
    watcher = _Watcher(trial)
    yield Measure("their total reading", trial.totals, lambda: watcher.state_means.sum())
    spread = np.abs(trial.totals - trial.totals.mean(), dtype=np.float32)
    yield Measure("the spread of their total", spread, lambda: math.nan)
    # The pieces get threads of their own (`_map`), so BLAS is kept to one in each.
    with one_blas_thread():
        forms = list(watcher.forms())
        found = watcher.evaluated(forms)
    for form, values in zip(forms, found, strict=True):
        expected = partial(watcher.expected, form)
        yield Measure(form.name, values, expected, form.stretch, form.is_of_odd_rows)


class _Watcher:
    """The two passes through the shots, which standardise each reading to mean 0 and variance 1.

    The rows are cut in two ways. Many short blocks serve the single detectors and the most strongly
    correlated pairs. A few long blocks serve the sums over all pairs of `paired`, the brightest
    modes, which take more memory.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial, self.shots = trial, trial.shots
        rows, means = len(self.shots), self.shots.means
        # `scales` is 1 over each mode's standard deviation in the samples. A reading that varies at
        # all has a variance of at least about 1/rows, so the floor affects only constant ones.
        self.scales = np.maximum(self.shots.squares - means**2, 0.5 / rows) ** -0.5
        self.paired = trial.brightest(min(_MODES_IN_PAIRS, len(trial.paired)))
        self.upper = np.triu_indices(len(self.paired))
        # `trial.pair_moments` has the state's means and covariances for `trial.paired`, a sorted
        # list of modes that includes ours. `correlations` is thus what the state predicts for the
        # product of two distinct standardised readings. It may ignore the run's conditions, which
        # is good enough for choosing pairs and weights.
        places = trial.paired.searchsorted(self.paired)
        covariance = trial.pair_moments[1][np.ix_(places, places)]
        self.correlations = covariance * np.outer(*[self.scales[self.paired]] * 2)
        np.fill_diagonal(self.correlations, 0)
        # `strong_pairs` is 2 × pairs. It names the most strongly correlated pairs, at most as many
        # as there are paired modes.
        distinct = np.array(np.triu_indices(len(self.paired), 1))
        strongest = (-np.abs(self.correlations[*distinct])).argsort(kind="stable")
        self.strong_pairs = self.paired[distinct[:, strongest[: len(self.paired)]]]
        blocks = int(np.clip(rows // _ROWS_PER_BLOCK, _LEAST_BLOCKS, _MOST_BLOCKS))
        self.long_edges = block_edges(rows, blocks)
        self.short_edges = block_edges(rows, max(blocks, _MOST_SUMS // (2 * len(means))))

    @property
    def state_means(self) -> Array:
        """The state's mean readings under the run's conditions, such as a herald, or else NaN.

        They are exact if there is a formula, and else those of the reference, a set of simulated
        shots.
        """
        # `exact_singles` holds each mode's mean and variance.
        if self.trial.exact_singles is not None:
            return self.trial.exact_singles[0]
        if self.trial.reference is not None:
            return self.trial.reference.patterns.mean(axis=0)
        return np.full(self.shots.modes, math.nan)

    def expected(self, form: _Form) -> float:
        """Return the mean that the state gives to a form, or NaN if that is not known.

        The readings were standardised with the samples' means. So under the state, x has the mean
        `shifts`, and ⟨xᵢ·xⱼ⟩ is the scaled covariance plus shiftᵢ·shiftⱼ.
        """
        scales = self.scales[form.modes]
        shifts = (self.state_means - self.shots.means)[form.modes] * scales
        if form.weights.ndim == 1:
            return float(shifts @ form.weights)
        if self.trial.averages is None:
            return math.nan
        # `averages` has the means and mean products for the modes of `trial.paired`, first those of
        # the samples and then the state's.
        state = self.trial.averages[1]
        places = self.trial.paired.searchsorted(np.arange(self.shots.modes)[form.modes])
        covariance = state.products[np.ix_(places, places)] - np.outer(*[state.means[places]] * 2)
        products = covariance * np.outer(scales, scales) + np.outer(shifts, shifts)
        return float(np.sum(form.weights * products))

    def forms(self) -> Iterator[_Form]:
        """Make the first pass, and yield the forms that are worth a test.

        They are the single mode and the strong pair that have moved most, the overall strength of
        the correlations, and the combinations of all readings and of all products that have moved
        most.
        """
        sums, modes = self._sums(), self.shots.modes
        one = np.ones(1, dtype=np.float32)
        # `strongest_column` finds the column, and the stretch of blocks, whose sum departs most
        # from what the column's mean predicts, measured against its noise. The cubes in `moments`
        # keep one rare event from outranking a real drift. The stretch records from how many
        # candidates it was chosen, and the test allows for those, so all rows may serve both to
        # choose and to test.
        mode, stretch = strongest_column(
            sums.columns[:, :modes], self.short_edges, sums.moments[:, :modes]
        )
        yield _Form(f"the mean of mode {mode}", np.array([mode]), one, stretch)
        if modes > 1:
            index, stretch = strongest_column(
                sums.columns[:, modes:], self.short_edges, sums.moments[:, modes:]
            )
            # The weights are [[0, 1], [0, 0]], so that this form is xᵢ·xⱼ.
            i, j = pair = self.strong_pairs[:, index]
            yield _Form(f"the correlation of modes {i} and {j}", pair, np.diag(one, 1), stretch)
            weights = self._interference(sums.squares)
            yield _Form("the strength of their correlations", self.paired, weights)
        # A combination that is fitted to some rows would seem to have moved in those very rows, and
        # its candidates cannot be counted. So the even rows choose it and its stretch, and the odd
        # rows alone test it. Before the row e there are (e + 1)//2 even rows and e//2 odd ones.
        # `sizes` counts the even rows of each long block, and `odd_edges` gives the blocks' edges
        # among the odd rows. `strongest_direction` finds the blocks `first` … `last` − 1 in which
        # many quantities have moved together. `moved` is how far each has moved there, and serves
        # as its weight.
        sizes, odd_edges = np.diff((self.long_edges + 1) // 2), self.long_edges // 2
        moved, first, last = strongest_direction(sums.readings, sizes)
        stretch = Stretch(odd_edges[first], odd_edges[last])
        yield _Form(
            "how the light is shared among the modes",
            slice(None),
            moved,
            stretch,
            is_of_odd_rows=True,
        )
        # The search needs quantities of equal variance, so each product is divided by its rms. The
        # direction that it finds applies to those scaled products, so the weights take the scale
        # too.
        scales = (sums.squares[self.upper] ** -0.5).astype(np.float32)
        moved, first, last = strongest_direction(sums.products * scales, sizes)
        weights = np.zeros(sums.squares.shape, dtype=np.float32)
        weights[self.upper] = moved * scales
        stretch = Stretch(odd_edges[first], odd_edges[last])
        yield _Form(
            "the pattern of their correlations", self.paired, weights, stretch, is_of_odd_rows=True
        )

    def _interference(self, squares: Array) -> Array:
        """Weigh each pair by the part of its correlation that a change of phases would spoil.

        The rest is what a fluctuating total gives to all pairs alike, and it would add only noise.

        A brightness that fluctuates gives the covariances meanᵢ·meanⱼ times a constant, and
        `common` is that product for standardised readings. `squares` holds the mean square of each
        pair's product, which measures its noise. Weights of signal over noise make the sum most
        sensitive to a loss of the signal. The result is paired × paired, with a largest entry of
        size 1.
        """
        common = np.outer(*[(self.shots.means * self.scales)[self.paired]] * 2)
        np.fill_diagonal(common, 0)
        # This fits the correlations to `common` by least squares, with the weights 1/`squares`.
        part = np.sum(self.correlations * common / squares) / (np.sum(common**2 / squares) + 1e-300)
        weights = (self.correlations - part * common) / squares
        return (weights / (np.abs(weights).max() + 1e-300)).astype(np.float32)

    def evaluated(self, forms: list[_Form]) -> list[Array]:
        """Make the second pass, and return each form's value in its rows."""

        def evaluate(first: int, x: Array) -> list[Array]:
            # The piece starts in the row `first`, so this picks the rows that are odd in the whole
            # run.
            odd = x[1 - first % 2 :: 2]
            return [form.of(odd if form.is_of_odd_rows else x) for form in forms]

        return [np.concatenate(each) for each in zip(*self._map(evaluate), strict=True)]

    def _sums(self) -> _Sums:
        """Make the first pass, by adding up the sums of all pieces."""
        rows, modes, blocks = len(self.shots), self.shots.modes, len(self.long_edges) - 1
        width = modes + self.strong_pairs.shape[1]
        columns, moments = np.zeros((len(self.short_edges) - 1, width)), np.zeros((3, width))
        readings = np.zeros((blocks, modes), dtype=np.float32)
        products = np.zeros((blocks, len(self.upper[0])), dtype=np.float32)
        squares = np.zeros((len(self.paired),) * 2)
        for first, own in self._map(self._sums_of_piece):
            # These are the blocks in which the piece starts. It lies within one long block, but may
            # cover several short ones and share the outer two with its neighbours.
            short = self.short_edges.searchsorted(first, side="right") - 1
            long = self.long_edges.searchsorted(first, side="right") - 1
            columns[short : short + len(own.columns)] += own.columns
            readings[long] += own.readings
            products[long] += own.products
            moments += own.moments
            squares += own.squares
        # The product of two independent standardised readings has a mean square of 1. A lower one
        # may just lack coincidences, and would give its pair too much weight, so it is raised to 1.
        return _Sums(columns, moments / rows, readings, products, np.maximum(squares / rows, 1))

    def _sums_of_piece(self, first: int, x: Array) -> tuple[int, _Sums]:
        """Return `first`, and the sums of the standardised readings x that start in that row."""
        i, j = self.strong_pairs
        columns = np.hstack([x, x.take(i, axis=1) * x.take(j, axis=1)])
        # `by_block` has a row for each short block that the piece touches. The first columns of
        # `powers` are the squared readings, from which `squares.T @ squares` sums xᵢ²·xⱼ².
        cuts = self.short_edges - first
        by_block = np.add.reduceat(columns, np.append(0, cuts[(cuts > 0) & (cuts < len(x))]))
        powers = columns**2
        moments = by_block.sum(axis=0), powers.sum(axis=0), np.einsum("si,si->i", powers, columns)
        even, squares = x[first % 2 :: 2], powers.take(self.paired, axis=1)
        paired = even.take(self.paired, axis=1)
        products = (paired.T @ paired)[self.upper]
        return first, _Sums(
            by_block, np.array(moments), even.sum(axis=0), products, squares.T @ squares
        )

    def _map(self, function: Callable[[int, Array], Result]) -> Iterator[Result]:
        """Call function(first row, standardised readings) on pieces within one long block each.

        The results come in the order of the rows. The shots are read in chunks, which are cut at
        the edges of the long blocks and wherever a piece would be too large.
        """
        means, scales = self.shots.means.astype(np.float32), self.scales.astype(np.float32)

        def call(first: int, piece: Array) -> Result:
            return function(first, (piece.astype(np.float32) - means) * scales)

        def calls() -> Iterator[Callable[[], Result]]:
            first, most = 0, max(1, _ENTRIES_AT_ONCE // self.shots.modes)
            for chunk in self.shots.chunks():
                cuts = np.union1d(self.long_edges - first, np.arange(0, len(chunk), most))
                for piece in np.split(chunk, cuts[(cuts > 0) & (cuts < len(chunk))]):
                    yield partial(call, first, piece)
                    first += len(piece)

        # Below this size, each of _MOST_BLOCKS long blocks would hold under a sixteenth of a full
        # piece.
        if len(self.shots) * self.shots.modes < _MOST_BLOCKS * _ENTRIES_AT_ONCE // 16:
            return (each() for each in calls())  # such small pieces are not worth a thread
        return in_threads(calls(), min(_THREADS, default_threads()))
