"""The distribution of the number of clicks of small groups, with six digits for rare numbers.

A group is a set of detectors whose light is coupled. All numbers first come from the table of
`vacuum.py`, which has every pattern of clicks. It is quick, but takes differences of chances near
1, so a rare number may drown in its absolute error. `_probabilities/totals.py` computes those
again, by slower sums that keep their digits. If those are too much work, the number is returned
with its error.

A detector is *dark* if it does not click. Work is time, counted in complex multiply-adds.
"""

import math

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import CLICKS
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.totals import log_totals
from gpugbs._states.state import State

# These are the relative error of one operation, and the relative error that is accepted. The
# latter is a tenth of what six digits allow.
_ROUNDING, _TOLERANCE = 2e-16, 1e-7
# This is taken as the largest absolute error of a sum over the patterns of 16 modes, which is the
# most that one table has. It is a fixed allowance, and not a derived bound.
_TABLE_ERROR = 1e-9
# The rare numbers of one group may take so many multiply-adds, which is about ten seconds.
_MOST_WORK = 3e10


def exact_click_numbers(state: State) -> tuple[Array, Array]:
    """Return the probabilities of 0 … m clicks, and the errors of any that lack six digits.

    m is the number of detectors. The errors are absolute, and are 0 for every entry that has its
    digits. The state must be one for which `vacuum.has_exact_click_numbers` holds, which
    says that its groups are small enough for tables of all their patterns.
    """
    chances, errors = _from_the_table(state)
    if not errors.any():
        return chances, errors
    # Rare numbers are far cheaper to refine in each group alone, and joining the groups subtracts
    # nothing. So start again from no detectors, which surely give 0 clicks, and add one group at a
    # time.
    chances, errors = np.ones(1), np.zeros(1)
    # The clicks of independent groups add up, so their distributions are convolved.
    # `independent_parts` yields each group's detectors, and the state of their light alone.
    for _, own in state.independent_parts():
        found, own_errors = _of_group(own)
        # A product of p ± a and q ± b is off by at most a·(q + b) + p·b.
        errors = np.convolve(errors, found + own_errors) + np.convolve(chances, own_errors)
        chances = np.convolve(chances, found)
    return chances, np.where(errors > _TOLERANCE * chances, errors, 0)


def _from_the_table(state: State) -> tuple[Array, Array]:
    """Add up the quick table of all patterns. Return the errors too, where they are not slight."""
    # `quick` has the probabilities of 0, 1, 2 … clicks, summed from a table for each group. A table
    # has at most `MAX_LISTED_MODES` detectors, which is 16.
    m, quick = state.detectors, vacuum.click_numbers(state)
    # The table may leave out detectors that get no light, and then ends before m clicks.
    chances = np.append(quick, np.zeros(m + 1 - len(quick)))
    if m > vacuum.MAX_LISTED_MODES:  # it has several tables, whose errors are absolute
        return chances, np.where(chances < _TABLE_ERROR / _TOLERANCE, _TABLE_ERROR, 0)
    # `terms[c]` is the sum of the moduli of all terms behind the probability of c clicks. A pattern
    # of c clicks is an alternating sum over the 2^c subsets S of its clicks, of the chance that all
    # detectors outside S are dark. That chance is the sum of the probabilities of all patterns
    # within S. So a pattern of k ≤ c clicks is counted 2^(c − k) times, in each of the C(m − k,
    # c − k) patterns of c clicks that contain it.
    terms = [
        sum(math.comb(m - k, c - k) * 2 ** (c - k) * chances[k] for k in range(c + 1))
        for c in range(m + 1)
    ]
    # A term comes from a determinant of the covariance, whose entries and their rounding grow with
    # the light. So its relative error is taken to grow with the brightest detector's mean count.
    errors = _ROUNDING * (1 + state.detected_means().max()) * np.array(terms)
    return chances, np.where(errors > _TOLERANCE * chances, errors, 0)


def _of_group(state: State) -> tuple[Array, Array]:
    """Compute again those numbers of clicks of a coupled group that cancel in its table.

    Return the probabilities and their errors, as `exact_click_numbers` does.
    """
    if state.detectors == 1:
        # One detector needs no table: it is dark just if the state is found in the vacuum.
        # `log_vacuum` is the logarithm of that chance. The chance of a click is computed by itself,
        # since 1 − dark would lose its digits in dim light.
        dark = math.exp(state.expansion.log_vacuum)
        return np.array([dark, state.click_probabilities()[0]]), np.zeros(2)
    chances, errors = _from_the_table(state)
    # One sum may give all rare numbers at once. If that is too much work, each is tried alone, as
    # the sum over its patterns. Those that are still too dear keep their errors.
    if len(rare := np.flatnonzero(errors)) and not _refine(state, rare, chances, errors):
        for count in rare[:, None]:
            _refine(state, count, chances, errors)
    return chances, errors


def _refine(state: State, counts: Array, chances: Array, errors: Array) -> bool:
    """Replace these entries by accurate ones, and tell whether that was affordable.

    `counts` lists the numbers of clicks whose entries in `chances` and `errors` are overwritten.
    They are computed on the CPU, with no bound on memory but what is free.
    """
    # `log_totals` returns the log-probabilities of these sums of the readings, here for threshold
    # detectors without dark counts (CLICKS). It refuses if that would take more than `most_work`.
    try:
        chances[counts] = np.exp(
            log_totals(state, counts, CLICKS, machine=("cpu", None), most_work=_MOST_WORK)
        )
    except CapacityError:
        return False
    errors[counts] = 0
    return True
