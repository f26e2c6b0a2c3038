"""A shot's last, classical steps: its photons go to the detectors, which give their readings.

Each step has its own stream of random numbers, which depends only on the shot's identity: the
seed's key, the shot's index and the attempt. `identities` holds the key and an array of each of the
other two, with an entry for each row. `block` is scratch for the random numbers.

ROUTES, DARK_COUNTS and PIXELS are the *purposes* that tell the three steps' streams apart (see
`_core/random.py`). A state can have more *internal* modes than detectors, such as spectral ones.
Its `Routing` then has the chance that a photon of each such mode reaches each detector.

A shot that fails a condition, such as a fixed total of photons, is drawn again, and each try is an
*attempt*. `fill_uniform` fills an array with the uniform numbers that an identity and a purpose
determine. A `Measurement` has the conditions and the `detector`, which is a `Readout`. That
describes all detectors: their mean dark counts, and the number of `pixels` that each is split into,
or None. A detector with pixels reads how many of them were hit.
"""

import math
from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.random import DARK_COUNTS, PIXELS, ROUTES, fill_uniform
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._measurement.measurement import Measurement
from gpugbs._states.routing import SPREAD, Routing

_BLOCK = 16  # random numbers that are made at once; the size is simply chosen


@inlined
def _uniform(block: Array, index: int, identity: Any, purpose: int) -> float:
    """Return the number at `index` in a shot's stream, which is uniform in [0, 1).

    The indices must be asked for in order from 0, since `block` is refilled only at multiples of
    its length. Each block is a sequence of its own, whose number is added to the purpose. The
    purposes lie 2⁴⁰ apart, so one step's blocks never reach those of another.
    """
    if index % _BLOCK == 0:
        key, shot, attempt = identity
        fill_uniform(block, key, shot, attempt, purpose + index // _BLOCK)
    return block[index % _BLOCK]


@inlined
def _passed_at(sums: Array, target: float) -> int:
    """Return the index of the first of these running sums that exceeds the target."""
    low, high = 0, len(sums) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if sums[middle] > target else (middle + 1, high)
    return low


@kernel
def _route(
    counts: Array, homes: Array, sums: Array, identities: Any, out: Array, block: Array
) -> None:
    """Send the photons of `counts`, shots × modes, to `out`, shots × detectors.

    A mode's photons all go to the detector homes[mode], unless that is SPREAD. Then each photon
    draws its detector from the next row of `sums`, which holds the running sums of the chances.
    """
    key, shots, attempts = identities
    for row in range(len(counts)):
        # `used` counts the shot's random numbers so far, and `column` the modes that spread.
        identity, used, column = (key, shots[row], attempts[row]), 0, 0
        for mode in range(len(homes)):
            if homes[mode] != SPREAD:
                out[row, homes[mode]] += counts[row, mode]
                continue
            for index in range(used, used + counts[row, mode]):
                target = sums[column, -1] * _uniform(block, index, identity, ROUTES)
                out[row, _passed_at(sums[column], target)] += 1
            used, column = used + counts[row, mode], column + 1


def _routed(routing: Routing, counts: Array, identities: Any) -> Array:
    """Return the counts at the detectors, given those of the internal modes of `Routing`."""
    out = np.zeros((len(counts), routing.detectors), dtype=np.int32)
    _route(counts, routing.homes, routing.running_sums, identities, out, np.empty(_BLOCK))
    return out


@kernel
def _add_dark_counts(counts: Array, sums: Array, identities: Any, block: Array) -> None:
    """Add dark counts to `counts`, given the running sums of the detectors' means.

    The dark counts are a Poisson process along a line, on which each detector has the length of its
    mean. So it takes one random number for each dark count, and not one for each detector.
    """
    key, shots, attempts = identities
    for row in range(len(counts)):
        identity, index = (key, shots[row], attempts[row]), 0
        # The gaps between dark counts are exponential with the mean 1, which −ln(1 − u) is.
        place = -math.log1p(-_uniform(block, index, identity, DARK_COUNTS))
        while place < sums[-1]:
            counts[row, _passed_at(sums, place)] += 1
            index += 1
            place -= math.log1p(-_uniform(block, index, identity, DARK_COUNTS))


@kernel
def _hit_pixels(counts: Array, pixels: int, most: int, identities: Any, block: Array) -> None:
    """Replace each count by the number of pixels that its photons hit, up to `most`.

    After the first, a photon finds a new pixel with the chance 1 − hit/pixels.

    `counts` is shots × detectors, and `hit` is the number of pixels that have been hit so far.
    """
    key, shots, attempts = identities
    for row in range(len(counts)):
        identity, index = (key, shots[row], attempts[row]), 0
        for detector in range(counts.shape[1]):
            hit = min(counts[row, detector], 1)
            for _ in range(counts[row, detector] - 1):
                if hit == most:
                    break
                # The photon lands on one of the pixels, of which the first `hit` are taken.
                hit += pixels * _uniform(block, index, identity, PIXELS) >= hit
                index += 1
            counts[row, detector] = hit


def _readings(readout: Readout, counts: Array, identities: Any) -> Array:
    """Turn the counts into the detectors' readings, in place, and return them."""
    if readout.has_dark:
        sums = readout.dark_counts(counts.shape[1]).cumsum()
        _add_dark_counts(counts, sums, identities, np.empty(_BLOCK))
    # `most` is the largest reading. Without one the detector counts every photon. A counter with a
    # limit, or a single pixel, only cuts the count off, which takes no random numbers.
    if readout.most is None:
        return counts
    if readout.pixels in (None, 1):
        return np.minimum(counts, readout.most, out=counts)
    _hit_pixels(counts, readout.pixels, readout.most, identities, np.empty(_BLOCK))
    return counts


def measure(
    measurement: Measurement, routing: Routing | None, counts: Array, identities: Any
) -> tuple[Array, Array]:
    """Return the readings, which may overwrite the counts, and which shots meet every condition.

    `counts` is shots × modes, and the readings are shots × detectors. `routing` is None if each
    mode has its own detector. `identities` is the key, and each row's shot and attempt. The
    conditions on photons are tested first, before dark counts and pixels change the counts.
    """
    counts = counts if routing is None else _routed(routing, counts, identities)
    # A condition that is `on_readings` concerns the readings, and any other the photons. Its
    # `accepts` tells for each row whether that meets it.
    meets = np.ones(len(counts), dtype=bool)
    for condition in (each for each in measurement.conditions if not each.on_readings):
        meets &= condition.accepts(counts)
    readings = _readings(measurement.detector, counts, identities)
    for condition in (each for each in measurement.conditions if each.on_readings):
        meets &= condition.accepts(readings)
    return readings, meets
