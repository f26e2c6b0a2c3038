"""The probability of each total of the readings, by which `given_total` divides.

Totals of plain counts follow from the total photon number and the dark counts. For detectors with a
largest reading, either one large sum gives all totals at once, or the patterns of each total are
*listed* and their probabilities added. The cheaper way is tried first.

A *reading* is what one detector reports, and *plain counts* are readings without a largest value.
`detector` is a `Readout` (`_measurement/detectors.py`), whose `most` is that largest value or None.
*Dark counts* are false, Poissonian counts. `machine` is the device's name and the bound on memory.
Work is time, counted in complex multiply-adds.

`given_total` is the option that asks for a pattern's probability given its total. `named` spells an
option as the user would, in Python or on the command line. `detector.dark_counts(n)` lists the mean
dark counts of n detectors.
"""

import math

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.memory import require_memory
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.click_totals import click_totals_work, log_click_totals
from gpugbs._probabilities.photon_totals import log_photon_totals
from gpugbs._probabilities.readings import LOUDEST_DARK, Machine, log_readings, pattern_work
from gpugbs._probabilities.table import Table, table_work
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

# This is the largest total photon number. Its recurrence takes a time that grows as its square.
MAX_LISTED_TOTAL = 10**5
# These are the most complex multiply-adds for one sum, and the relative error that is accepted from
# the table of all patterns. Both are chosen.
_MOST_WORK, _TOLERANCE = 4e11, 1e-7


def log_total_counts(state: State, detector: Readout, most: int) -> Array:
    """Return log P(0) … log P(most) of photons and dark counts together, for judging samples.

    These are plain counts, so any largest reading of the detector is ignored. Totals that are too
    rare to be drawn may be inaccurate here, since only `log_totals` turns to more digits for them.
    """
    # `state.totals` is the distribution of the total photon number that the samplers use.
    logs = state.totals.log_probabilities(most)
    return _with_dark_counts(logs, detector.dark_counts(state.detectors).sum(), np.arange(most + 1))


def _with_dark_counts(logs: Array, dark: float, totals: Array) -> Array:
    """Add a Poisson number to the photons with these log chances, and return those of `totals`.

    `logs` has log P(0), log P(1), … up to the largest of `totals` at least, and `dark` is the mean
    of the Poisson number. The result is the convolution Σₖ P(k)·Poisson(n − k), in logarithms.
    """
    if not dark:
        return logs[totals]
    counts, (distinct, inverse) = np.arange(len(logs)), np.unique(totals, return_inverse=True)
    # This is log(darkⁿ·exp(−dark)/n!), in which the running sum is log n!.
    poisson = counts * math.log(dark) - dark - np.log(counts.clip(1)).cumsum()
    return np.array([np.logaddexp.reduce(logs[: n + 1] + poisson[n::-1]) for n in distinct])[
        inverse
    ]


def log_totals(
    state: State, totals: Array, detector: Readout, machine: Machine, most_work: float = _MOST_WORK
) -> Array:
    """Return the log probability of each of these totals of the readings, or refuse."""
    if detector.most is None:
        if (most := int(totals.max(initial=0))) > MAX_LISTED_TOTAL:
            raise CapacityError(f"{named('given_total')} takes totals of up to {MAX_LISTED_TOTAL}")
        # `log_photon_totals` returns log P(0) … log P(most), in more digits where those are needed.
        dark = detector.dark_counts(state.detectors).sum()
        return _with_dark_counts(log_photon_totals(state, most), dark, totals)
    distinct, inverse = np.unique(totals, return_inverse=True)
    logs = np.full(len(distinct), np.nan)
    listing = sum(_listing_work(state, detector, total) for total in distinct.tolist())
    if (at_once := _work_for_all(state, detector)) < min(listing, most_work):
        # The estimate shows which of its two algorithms `_work_for_all` has priced. Both return
        # every total's log probability, with NaN where rounding may have spoilt it.
        if at_once == table_work(state, detector):
            logs = Table(state, detector).log_totals(_TOLERANCE)[distinct]
        else:
            logs = log_click_totals(state, detector)[distinct]
    # The totals that no large sum has resolved are listed. All are checked before any is computed,
    # so that a refusal comes at once.
    missing = distinct[np.isnan(logs)].tolist()
    for total in missing:
        count = ways(state.detectors, detector.most, total)
        if _listing_work(state, detector, total) > most_work:
            many = f"10^{int(math.log10(count))} patterns or more"
            raise CapacityError(
                f"{named('given_total')} with {total} clicks in {state.detectors} modes takes too "
                f"long: it sums {many if count >= 10 else 'patterns that are each too large'}"
            )
        # The bytes of a pattern are an allowance for its readings, their copies and its results.
        require_memory(count * (16 * state.detectors + 100), "given_total")
    # This tells the user how long the work will take, if the wait is noticeable.
    announce(sum(_listing_work(state, detector, total) for total in missing))
    for total in missing:
        patterns = _patterns_of(state.detectors, detector.most, total)
        # `log_readings` gives each pattern's log probability.
        logs[distinct == total] = np.logaddexp.reduce(
            log_readings(state, patterns, detector, machine)
        )
    return logs[inverse]


def work_for_totals(state: State, detector: Readout, totals: Array) -> float:
    """Estimate the work that `log_totals` needs for these totals.

    The totals of plain counts need no sum over patterns, and are counted as free.
    """
    if detector.most is None:
        return 0.0
    listing = sum(_listing_work(state, detector, total) for total in np.unique(totals).tolist())
    return min(listing, _work_for_all(state, detector))


def _work_for_all(state: State, detector: Readout) -> float:
    """Estimate the work of computing all totals at once. It is infinite if that cannot be done.

    Clicks take `click_totals.py`, which sums the chances that sets of detectors see nothing. It
    needs one mode for each detector, which a state with a `routing` lacks: its partly
    distinguishable photons reach a detector from several internal modes. It also imitates a mean of
    d dark counts (`detector.dark`) by amplifying the light exp(d) times, which is taken to cost
    digits beyond d = LOUDEST_DARK. All other cases take the table of all patterns in `table.py`.
    """
    if detector.only_clicks and state.routing is None and detector.dark.max() <= LOUDEST_DARK:
        return click_totals_work(state)
    return table_work(state, detector)


def _listing_work(state: State, detector: Readout, total: int) -> float:
    """Estimate the work of adding up the probabilities of all patterns with this total.

    `pattern_work` estimates the work for one such pattern. It assumes the costly case, in which the
    probability does not factorise over independent groups of detectors.
    """
    # The cap keeps the whole number within the range of a float.
    count = min(ways(state.detectors, detector.most, total), 10**100)
    return count * float(pattern_work(state, detector, np.array(total)))


def ways(modes: int, most: int | None, total: int) -> int:
    """Count the patterns of this total with no reading above `most`, by inclusion–exclusion.

    Without a limit, n photons fall into m modes in C(n + m − 1, m − 1) ways. Each term picks `full`
    modes that are over the limit, gives them most + 1 photons each, and shares out the rest freely.
    """
    most = total if most is None else most
    if most == 1:
        return math.comb(modes, total)
    return sum(
        (-1) ** full
        * math.comb(modes, full)
        * math.comb(total - full * (most + 1) + modes - 1, modes - 1)
        for full in range(total // (most + 1) + 1)
    )


def _patterns_of(modes: int, most: int, total: int) -> Array:
    """List all patterns with this total and no reading above `most`."""
    patterns, readings = np.zeros((1, modes), dtype=np.int32), np.arange(min(most, total) + 1)
    left = np.array([total])
    # Extend each partial pattern by every reading that leaves a remainder which the later modes can
    # still hold. `left` has that remainder for each row.
    for mode in range(modes):
        after = left[:, None] - readings
        rows, chosen = np.nonzero((after >= 0) & (after <= most * (modes - 1 - mode)))
        patterns, left = patterns[rows], after[rows, chosen]
        patterns[:, mode] = chosen
    return patterns
