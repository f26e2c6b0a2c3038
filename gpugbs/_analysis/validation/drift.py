"""Notice that some consecutive rows of a run differ from the rest, and say which.

Shots of one unchanging state are equally likely in any order. So the test needs no model of their
noise: it asks how rarely a random order of these same shots would give so unusual a stretch.

A *row* is one shot, and its *total* is the sum of its detectors' readings. A *stretch* is a range
of consecutive rows. A `Measure` is a quantity with a value for each shot, such as its total (see
`drift_measures.py`).

A steady ramp over the whole run is found too. In the 30,000 shots of bench/drift.py, it was found
in all six runs once it cost 15% of the transmission or half of one detector's light, or turned the
phases by ±0.3 rad. The largest deviation of that script's steady runs, which are of 18 states and
have 32 to 10⁵ shots, was 3.6σ.

The `Trial` holds the shots and what the state predicts for them (`trial.py`).

A measure has its `values`, a `name` for the report, and `expected()`, which is its mean under the
state. Three functions of `statistics` are used. `permutation_sigma(a, b)` says by how many σ the
two sets of values differ, judged against random divisions of them all. `largest_sigma(scores, c)`
reduces the best score for having been the best of c tries, by Šidák's correction. `compressed`
centres and scales values, and draws outliers inwards by an arcsinh.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._analysis.validation import statistics
from gpugbs._analysis.validation.drift_measures import Measure, drift_measures
from gpugbs._analysis.validation.stretches import Stretch, block_edges, refined, strongest_column
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array

DRIFT_THRESHOLD = 4.0  # in σ; steady runs reach it less than once in 15,000
# The next three limits are chosen. A run with fewer shots than the first is not tested.
_LEAST_SHOTS = 32
_MOST_BLOCKS = 1 << 15  # the search for a stretch moves in blocks of rows, at most this many
# A stretch is taken to reach an end of the run if the gap is at most this share of its length, or
# of the rows on its other side if those are fewer.
_NEAR_THE_END = 0.1


class Stability(NamedTuple):
    """How far the most unusual stretch lies from the rest, and where it is if that is a drift."""

    sigma: float  # allowing for all the quantities and stretches that were tried
    rows: tuple[int, int] | None = None  # (start, stop)
    quantity: str = ""  # what differs there


def find_drift(trial: Trial) -> Stability | None:
    """Test the order of the rows. The result is None if there are too few of them."""
    if len(trial.shots) < _LEAST_SHOTS:
        return None
    # The best measure's deviation is reduced for the number of measures that were tried.
    tested = [_tested(measure) for measure in drift_measures(trial)]
    sigma, measure, stretch = max(tested, key=lambda each: each[0])
    sigma = statistics.largest_sigma(np.array([sigma]), len(tested))
    if sigma < DRIFT_THRESHOLD:
        return Stability(sigma)
    # The search moved in blocks, so the ends are then found to the row. Outliers are drawn inwards
    # for that, so that no single shot attracts an end.
    # `refined` moves the ends to where the stretch's mean differs most from the rest.
    start, stop = refined(statistics.compressed(measure.values), stretch.start, stretch.stop)
    start, stop = _drifted_side(measure, start, stop)
    # Some measures are combinations of readings that were fitted to the even rows, and would seem
    # to have drifted if those rows tested them too. They have values for the rows 1, 3, 5 … alone,
    # so their place p stands for the rows 2p and 2p + 1.
    if measure.is_of_odd_rows:
        start, stop = 2 * start, len(trial.shots) if stop == len(measure.values) else 2 * stop
    return Stability(sigma, (start, stop), measure.name)


def _tested(measure: Measure) -> tuple[float, Measure, Stretch]:
    """Find a quantity's most unusual stretch. Return (its deviation in σ, measure, stretch).

    A measure that was found by a search, such as the detector that has moved most, brings along the
    stretch of that search. The values inside are compared with all others, and the deviation is
    reduced for the number of `candidates` from which the measure and the stretch were chosen.
    """
    values = measure.values
    start, stop, candidates = stretch = measure.stretch or _strongest_stretch(values)
    sigma = statistics.permutation_sigma(values[start:stop], np.delete(values, slice(start, stop)))
    return statistics.largest_sigma(np.array([sigma]), candidates), measure, stretch


def _strongest_stretch(values: Array) -> Stretch:
    """Search one quantity for its most unusual stretch, with its outliers drawn inwards."""
    # `edges` has the first row of each of some nearly equal blocks, and then the number of rows.
    values, edges = statistics.compressed(values), block_edges(len(values), _MOST_BLOCKS)
    squares = values**2
    moments = np.array([values.sum(), squares.sum(), np.einsum("s,s", squares, values)])
    # `strongest_column` takes a table of sums, blocks × quantities, and the means of the first
    # three powers. It returns the column, here the only one, and the stretch that stand out most.
    # The sum over a short stretch is skewed, so one rare event can put it many σ out. The search
    # widens its variance by the third moment, so that such an event does not outrank a real drift.
    sums = np.add.reduceat(values, edges[:-1])
    return strongest_column(sums[:, None], edges, moments[:, None] / len(values))[1]


def _drifted_side(measure: Measure, start: int, stop: int) -> tuple[int, int]:
    """Decide which part has drifted, if a stretch at the run's start or end cuts it in two.

    That is the part which lies farther from the state, or the shorter one if the state cannot say.

    The test cannot tell "the start differs from the rest" from "the rest differs from the start". A
    stretch in the middle of the run is returned as it is.
    """
    rows = len(measure.values)
    # `rest` is the longer of the two parts outside the stretch.
    rest = (0, start) if start > rows - stop else (stop, rows)
    shorter, longer = sorted([(start, stop), rest], key=lambda part: part[1] - part[0])
    if min(start, rows - stop) > _NEAR_THE_END * (shorter[1] - shorter[0]):
        return start, stop
    # This is NaN if the state cannot say, and the comparison below is then false.
    expected = measure.expected()
    gaps = [
        abs(measure.values[slice(*part)].mean(dtype=float) - expected) for part in (shorter, longer)
    ]
    return longer if gaps[1] > gaps[0] else shorter
