"""Treat detectors with pixels or dark counts as threshold detectors behind another state.

One of N pixels is a mode with 1/N of the light. Dark counts of mean d leave a detector dark with
the chance exp(−d), whatever else is dark. An amplifier of gain exp(d) does the same, so it can
stand in for them.

A *threshold* detector only clicks or stays *dark*. A detector with pixels reads how many of them
are *hit*, and *dark counts* are false counts without light. `torontonian.py` gives the probability
of clicks over that of the vacuum, from the state's *form* (`_states/bargmann.py`). That holds the
matrix B (`pairing`), which pairs photons, the matrix C (`mixing`), which makes the state mixed, and
the vector γ, which displaces it. `form.scaled(f)` multiplies the entries (i, j) of B and C by
fᵢ·fⱼ, and γᵢ by fᵢ.

A state's `expansion` has the log probability of the vacuum, and `expansion.at(modes)` returns the
form with only those modes' rows and columns, which describes them when all others are empty.
"""

import math
from dataclasses import replace

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.few_modes import Modes, in_few_modes
from gpugbs._probabilities.torontonian import MAX_CLICKS, log_click_weights
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.state import State


def amplified(form: Bargmann, dark: Array) -> Bargmann:
    """Return the form behind amplifiers that click as often as these mean dark counts do.

    `dark` has an entry for each mode. An amplifier of the gain g = exp(dark) adds nothing to n
    photons with the chance 1/gⁿ⁺¹, so it divides the amplitude of each given photon by √g. The
    photons that it does add put 1 − 1/g on the diagonal of C. The amplifier also divides the
    vacuum's probability by g, which the form does not hold, so the caller subtracts Σ dark from the
    logarithm.
    """
    quieter = form.scaled(np.exp(-dark / 2))
    return replace(quieter, mixing=quieter.mixing - np.diag(np.expm1(-dark)))


def log_hit_probabilities(state: State, readout: Readout, patterns: Array, device: str) -> Array:
    """Return the log probabilities of readings that are not clipped, without internal modes.

    `patterns` is shots × detectors, and has the number of pixels hit. Each detector must see one
    mode of its own, and not several *internal* ones such as colours. No reading may be *clipped*,
    and so stand for higher ones too. `readout` describes the detectors, with their N `pixels` and
    each one's mean dark counts.
    """
    pixels, dark, expansion = readout.pixels, readout.dark_counts(state.modes), state.expansion
    assert pixels is not None
    if pixels == 1:

        def log_weights(form: Bargmann, modes: Modes, clicks: Array) -> Array:
            return log_click_weights(amplified(form, dark[modes]), clicks, device)

        # `in_few_modes` calls this with the form of the modes that some patterns need, those modes'
        # indices, and the patterns' columns for them. It then adds log P(vacuum).
        return in_few_modes(expansion, patterns, log_weights) - dark.sum()
    logs = np.full(len(patterns), expansion.log_vacuum - dark.sum())
    if (most := patterns.sum(axis=1).max(initial=0)) > MAX_CLICKS:
        raise CapacityError(f"a pattern has {most} pixels hit, and the limit is {MAX_CLICKS}")
    for row in np.flatnonzero(patterns.any(axis=1)):
        # Each pixel that is hit gets a mode. The others are dark, so they need none.
        modes = np.arange(state.modes).repeat(patterns[row])
        # A mode is listed once for each hit, and each copy has 1/√N of the amplitude. A pixel also
        # has 1/N of the dark counts. Their factor on the vacuum's probability is in `logs` already,
        # for all pixels.
        split = expansion.at(modes).scaled(np.full(len(modes), pixels**-0.5))
        all_click = np.ones((1, len(modes)), dtype=np.int8)
        logs[row] += log_click_weights(amplified(split, dark[modes] / pixels), all_click, device)[0]
        # All choices of the pixels that are hit are equally likely.
        logs[row] += sum(math.log(math.comb(pixels, hits)) for hits in patterns[row].tolist())
    return logs
