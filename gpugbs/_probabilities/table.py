"""The probability of every pattern of a few detectors with pixels, and its likely error.

The generating function is evaluated on a grid, with the nodes of `differences.py` along each
detector's axis. A small matrix, applied along each axis, turns its values into probabilities. This
is done in double precision, so rare patterns can lose their digits.

That function is F(z) = ⟨∏ zᵢ^nᵢ⟩ for the photon counts nᵢ. A detector's *reading* is the number of
its N pixels that are hit, up to the largest reading `most`. The probability of the reading c is a
weighted sum of F at the *nodes* z = 0, 1/N, …, c/N. F(j/N) is the chance that all photons land in j
given pixels, so inclusion and exclusion give it the weight (−1)^(c−j)·C(N, c)·C(c, j). If the
largest reading is clipped, so that it stands for higher ones too, its probability is F(1) less
those of all lower ones. Its last node is then z = 1. Work is time, in complex multiply-adds.

A `Readout` describes the detectors. Its `pixels` is None if they count photons, and `only_clicks`
means that their largest reading is 1. A state's `routing` gives the chance that a mode's photon
reaches each detector, and is None if each mode has a detector of its own.
"""

import math
from functools import reduce

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.differences import Nodes, nodes_of
from gpugbs._states.generating import Functional
from gpugbs._states.state import State

# A table may have so many patterns, which is 32 MiB for each of its arrays.
_MOST_ENTRIES = 1 << 22
# This is the relative error of one operation.
_ROUNDING = 2e-16


def _nodes(readout: Readout, reading: int) -> Nodes:
    """Return the reading's nodes in rising order, each as z and the weight of F(z)."""
    assert readout.pixels is not None
    return nodes_of(readout.pixels, reading, readout.clips and reading == readout.most)


def _points(state: State, readout: Readout) -> Functional:
    """Return the points of the largest reading, which include those of all lower readings.

    A `Functional` holds each point as its *loss* 1 − z, with a factor for each detector and point.
    That factor is exp(−dark·(1 − z)), the generating function of the detector's dark counts.
    The factors are its `weights`, as detectors × points.
    """
    assert readout.most is not None
    nodes = _nodes(readout, readout.most)
    losses = np.array([float(1 - z) for z, _ in nodes])
    return Functional(losses, np.exp(-np.outer(readout.dark_counts(state.detectors), losses)))


def table_work(state: State, readout: Readout) -> float:
    """Estimate the work of a `Table`. It is infinite if the table is too large or inaccurate."""
    if (
        readout.pixels is None
        or readout.most is None
        or state.detectors * math.log2(readout.most + 1) > math.log2(_MOST_ENTRIES)
    ):
        return math.inf
    # The moduli of the weights of the reading c add up to C(N, c)·2^c, which is at most (2·N)^c.
    # The sum can magnify the rounding of F by that factor, and a double has about 15 digits.
    if readout.most * math.log10(2 * readout.pixels) > 15:  # no digit would be left
        return math.inf
    # The numbers below are empirical weights: 2000 or 1000 for each entry, and 10⁷ for the set-up.
    # `layout.work` estimates the evaluation of F on the grid, given its points and its number of
    # axes, and has the weight ½. Clicks without a routing do not need it, since `Table` has a
    # quicker way for them.
    entries = float(readout.most + 1) ** state.detectors
    if readout.only_clicks and state.routing is None:
        return 2000 * entries + 1e7
    return state.layout.work(_points(state, readout), state.detectors) / 2 + 1000 * entries + 1e7


class Table:
    """The probabilities `chances` and their `errors`, each with an axis for every detector.

    The axes are indexed by the readings, and the errors are absolute.
    """

    def __init__(self, state: State, readout: Readout) -> None:
        points, count = _points(state, readout), state.detectors
        if readout.only_clicks and state.routing is None:
            # For clicks of one mode each, the grid z = 0, 1 is the table of the chances that sets
            # of modes are dark. Bit i of its index belongs to mode i, so the axes come out
            # reversed. The factors of the dark counts are then multiplied in.
            values = vacuum.dark_table(state.moments).reshape((2,) * count).T
            values = (
                values * reduce(np.multiply.outer, points.weights) if readout.has_dark else values
            )
        else:
            # This is F at every combination of the detectors' points, times their factors.
            values = state.generating.grid(points)
        # This is readings × points, and has the weight of each point in each reading.
        response = np.zeros((len(points.losses),) * 2)
        for reading, row in enumerate(response):
            row[: reading + 1] = [weight for _, weight in _nodes(readout, reading)]
        # This is a rough factor by which many modes, or a bright one, magnify the rounding of F.
        growth = math.sqrt(state.modes) * (2 + state.single_modes.mean_counts().max())
        # The errors are summed with the moduli of the weights. The 10⁻³⁰⁰ stands for underflow.
        self.chances, self.errors = values, _ROUNDING * growth * values + 1e-300
        for _ in range(count):  # each step takes the first axis, and puts it last
            self.chances = np.tensordot(self.chances, response, (0, 1))
            self.errors = np.tensordot(self.errors, np.abs(response), (0, 1))

    def logs(self, patterns: Array, tolerances: Array | float) -> Array:
        """Return the patterns' log probabilities, or NaN if the relative error may be too large."""
        places = tuple(patterns.T)
        return _judged(self.chances[places], self.errors[places], tolerances)

    def log_totals(self, tolerances: Array | float) -> Array:
        """Return each total's log probability, or NaN if the relative error may be too large."""
        # This is the sum of the readings of each entry, by which the entries are then added up.
        totals = reduce(np.add.outer, map(np.arange, self.chances.shape)).ravel()
        sums = (np.bincount(totals, each.ravel()) for each in (self.chances, self.errors))
        return _judged(next(sums), next(sums), tolerances)


def _judged(chances: Array, errors: Array, tolerances: Array | float) -> Array:
    """Return the log of each chance whose error is within its relative tolerance, or else NaN."""
    return np.log(np.where(errors <= tolerances * chances, chances, np.nan))
