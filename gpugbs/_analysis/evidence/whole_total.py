"""Find the distribution of the sum of all of a shot's readings, for figures and for a check.

A *law* is such a distribution with its errors. An estimate *in phase space* averages over random
amplitudes of the light, each of which is a *draw*. Work is counted in complex multiply-adds.

The sum is called the *total*. A `Readout` describes the detectors. Each has `pixels` pixels and
reads how many were hit, or counts photons if that is None. `most` is the largest reading or None,
and `clips` says that a limit cuts off larger readings. A *hypothesis* is a function from some
detectors to the state of the light there, or None for the uniform rival, which has no law.

A *rival* is a hypothesis that is compared with the claimed state, and the uniform one holds that
all patterns with the same total are equally likely. Shots are *selected* if only those that meet a
condition, such as a herald, were kept. `MAX_LISTED_TOTAL` is the largest total that a law lists.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from gpugbs._analysis.evidence.panel import Law
from gpugbs._analysis.evidence.rivals import Hypothesis
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities import phase_space
from gpugbs._probabilities.table import Table, table_work
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL, log_total_counts
from gpugbs._states.state import State

# An estimate in phase space needs at least so many draws, and by default gets at most this work,
# which is some seconds. Both are chosen, and the seed is arbitrary.
_LEAST_DRAWS, _MOST_WORK = 1000, 3e10
_SEED = 0x76616C6964617465
_TOLERANCE = 0.1  # the chosen relative error that a very rare total of a table may have
_MOST_MODES = 2048  # a chosen limit, beyond which a hypothesis's state of all modes is not built


def estimate_in_phase_space(
    state: State, readout: Readout, draws: int, work: float = _MOST_WORK, stream: int = 0
) -> phase_space.Estimate | None:
    """Estimate the distribution of the number of clicks, with up to so many random draws.

    The estimate counts the pixels that click, so it does not give the total if the detectors have
    no pixels or clip their readings. The result is then None, as it is if too few draws are
    affordable, or if the estimate is unreliable. Each `stream` has draws of its own, so that the
    errors of two hypotheses' estimates can be independent.
    """
    if (
        readout.pixels is None
        or readout.clips
        or state.detectors * readout.pixels > MAX_LISTED_TOTAL
    ):
        return None
    most = state.detectors * readout.pixels
    # This is the work of one draw: each of the `most` pixels updates the chances of the totals that
    # matter, which depend on the mean number of photons, and a matrix product makes the amplitudes.
    # The 5 and the two 100s are empirical weights.
    each = most * (min(most, 5 * state.totals.mean() + 100) + 100) + state.modes**2
    if (draws := int(min(draws, work / each))) < _LEAST_DRAWS:
        return None
    estimate = phase_space.estimate(state, draws, _SEED + stream, readout)
    # It is unreliable if a few draws dominate its variance, so that its errors mean little.
    return estimate if estimate.is_reliable else None


def total_law(state: State, readout: Readout, top: int) -> Law | None:
    """Return P(0) … P(top) of shots that were not selected: exact, estimated, or else None.

    The law may end before `top`, at the largest possible total or at `MAX_LISTED_TOTAL`. Plain
    photon counts have a closed form. Few detectors with a largest reading allow a `Table` of all
    patterns. More of them need an estimate in phase space, which serves only pixels that do not
    clip. The shares of `_MOST_WORK` and the 50,000 draws are chosen to keep this to a second or
    two.
    """
    if readout.most is None:
        # `log_total_counts` gives log P(0) … log P(top), and an exact law has errors of 0.
        return Law.exact(np.exp(log_total_counts(state, readout, min(top, MAX_LISTED_TOTAL))))
    # `table_work` estimates the work of the table, and `log_totals` adds up its patterns by total.
    if table_work(state, readout) < _MOST_WORK / 10:
        # The table gives NaN for a total so rare that rounding spoils it, which is taken as 0.
        logs = Table(state, readout).log_totals(_TOLERANCE)[: top + 1]
        return Law.exact(np.nan_to_num(np.exp(logs)))
    estimate = estimate_in_phase_space(state, readout, 50_000, _MOST_WORK / 5)
    if estimate is None:
        return None
    # Noise can make the estimate of a rare total negative.
    return Law(estimate.probabilities[: top + 1].clip(0), estimate.errors[: top + 1])


def quick_law(hypothesis: Hypothesis, readout: Readout, modes: int, top: int) -> Law | None:
    """Return a hypothesis's `total_law`, or None if it has none that can be computed quickly.

    `modes` is the number of detectors, and `top` is the largest total that is wanted.
    """
    if hypothesis is not None and modes <= _MOST_MODES:
        # That error says that a computation is beyond the memory or another limit.
        with suppress(CapacityError):
            return total_law(hypothesis(np.arange(modes)), readout, top)
    return None


def rival_laws(
    rivals: Mapping[str, Hypothesis], readout: Readout, modes: int, top: int
) -> dict[str, Array]:
    """Return the probabilities of the totals for each rival that has a `quick_law`."""
    laws = {name: quick_law(rival, readout, modes, top) for name, rival in rivals.items()}
    return {name: law.probabilities for name, law in laws.items() if law is not None}
