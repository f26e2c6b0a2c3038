"""Place the photons that amplifiers add, by drawing from Pólya's urn.

A lossy state equals a purer, dimmer one behind phase-insensitive *amplifiers*, whose photons need
no hafnian (`_states/amplifiers.py`). How many photons each one adds has been drawn already
(`counts.py`).

In an amplifier of m modes that hold s₁ … s_m photons so far, the next photon goes to mode i with
the probability (sᵢ + 1)/(m + Σs). So it draws one of m + Σs tickets: one for each mode, and one for
each photon that is already there. An amplifier has the same gain in all its modes, so the weight
sᵢ + 1 is just that of stimulated and spontaneous emission.
"""

from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.random import URN, fill_uniform
from gpugbs._core.types import Array
from gpugbs._states.amplifiers import NO_AMPLIFIER, Amplifiers


@kernel
def _add_rows(
    patterns: Array, added: Array, members: Array, widths: Array, identities: Any, scratch: Any
) -> None:
    """Add added[row, amplifier] photons to each row of `patterns`.

    `members` lists the modes of one amplifier after another, and `widths` says how many each has.
    `scratch` holds the uniform numbers and the urn, which lists the mode of each photon so far.
    """
    # A row's random numbers depend only on the seed's `key`, its shot's number, and the number of
    # its attempt, since a shot that fails a condition is tried again.
    (key, shots, attempts), (uniforms, urn) = identities, scratch
    for row in range(len(patterns)):
        # Each added photon needs a uniform number, unless its amplifier has only one mode. The
        # numbers are used from the last to the first, as `needed` counts down. URN names their
        # sequence.
        pattern, needed, end = patterns[row], 0, 0
        for amplifier in range(len(widths)):
            needed += added[row, amplifier] * (widths[amplifier] > 1)
        fill_uniform(uniforms[:needed], key, shots[row], attempts[row], URN)
        for amplifier in range(len(widths)):
            modes, photons = members[end : end + widths[amplifier]], added[row, amplifier]
            end += len(modes)
            if len(modes) == 1 or photons == 0:
                pattern[modes[0]] += photons
                continue
            held = 0
            for mode in modes:
                for _ in range(pattern[mode]):
                    urn[held] = mode
                    held += 1
            for _ in range(photons):
                needed -= 1
                # The first tickets are the modes, and the others the photons in the urn. The new
                # photon goes to its ticket's mode, and joins the urn.
                ticket = int(uniforms[needed] * (len(modes) + held))
                urn[held] = modes[ticket] if ticket < len(modes) else urn[ticket - len(modes)]
                pattern[urn[held]] += 1
                held += 1


def add_photons(
    amplifiers: Amplifiers, patterns: Array, added: Array, identities: Any, largest_total: int
) -> None:
    """Add the amplifiers' photons to `patterns`, in place.

    `added` is shots × amplifiers. `identities` holds the key, and each row's shot and attempt.

    `patterns` is shots × modes, and already holds the photons that enter the amplifiers. No shot
    may end with more than `largest_total` photons, which sets the size of the scratch memory.
    """
    # `index` has each mode's amplifier, so sorting by it lists one amplifier's modes after another.
    # A mode outside all amplifiers has NO_AMPLIFIER, and `widths` counts each one's modes.
    amplified = np.flatnonzero(amplifiers.index != NO_AMPLIFIER)
    members = amplified[amplifiers.index[amplified].argsort(kind="stable")]
    scratch = np.empty(largest_total), np.empty(largest_total, dtype=np.int64)
    _add_rows(patterns, added, members, amplifiers.widths, identities, scratch)
