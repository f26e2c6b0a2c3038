"""Counter-based random numbers: Philox4x64-10 (Salmon et al., SC 2011).

The generator has no state. A number depends only on the key, which comes from the seed, and on four
integers:

    shot     the shot's number in the run
    attempt  the number of the try, for a shot that has to start again
    purpose  what the number is for, so that a shot's steps have independent sequences
    index    its place in that sequence

So any shot can be drawn at any time, on any thread or machine. That is how a seed gives the same
samples however a run is divided up or resumed.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array

# The purposes. They lie far apart, since some have an index added to them.
# NOISE is for a shot's normal numbers, such as its random displacement, and COUNTS for the counts
# of its modes. PLACEMENT + g places the photons of group g of coupled modes, or measures mode g.
NOISE, COUNTS, PLACEMENT = range(3)
# These are for a state that is sampled as an inner state and an amplifier (docs/methods.md). They
# draw the inner state's total, the number of photons that are added, and the modes of those.
INNER_TOTAL, ADDED, URN = range(1 << 40, 3 + (1 << 40))
# These draw the detector that a photon reaches, the dark counts, and the pixel that a photon hits.
# Their numbers are made in small blocks, and the block's index is added to the purpose.
ROUTES, DARK_COUNTS, PIXELS = range(2 << 40, 5 << 40, 1 << 40)
# These are for a herald whose photons are taken out of the state first.
SUBTRACTED, KEPT = range(6 << 40, 2 + (6 << 40))

# Philox's two multipliers, and the amounts by which the key's halves grow after each round.
FIRST_FACTOR, SECOND_FACTOR = np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157)
LOW_KEY_STEP, HIGH_KEY_STEP = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B)


def key_of(seed: int) -> Array:
    """Return a seed's 128-bit key. The seed is hashed, so neighbouring seeds are unrelated."""
    return np.random.SeedSequence(seed).generate_state(2, np.uint64)


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    """Return the upper 64 bits of the product of two unsigned 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        full = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        return builder.trunc(builder.lshr(full, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@helper
def fill_uniform(out: Array, key: Array, shot: int, attempt: int, purpose: int) -> None:
    """Fill `out` with the first numbers of a sequence, which are uniform in [0, 1)."""
    for first in range(0, len(out), 4):
        a, b, c, d = np.uint64(first >> 2), np.uint64(attempt), np.uint64(shot), np.uint64(purpose)
        low_key, high_key = key[0], key[1]
        for _ in range(10):
            a, b, c, d = (
                _high_product(SECOND_FACTOR, c) ^ b ^ low_key,
                SECOND_FACTOR * c,
                _high_product(FIRST_FACTOR, a) ^ d ^ high_key,
                FIRST_FACTOR * a,
            )
            low_key += LOW_KEY_STEP
            high_key += HIGH_KEY_STEP
        # The ten rounds give four words, and the top 53 bits of each make one double.
        for index in range(first, min(first + 4, len(out))):
            out[index] = np.int64(a >> np.uint64(11)) * 2.0**-53
            a, b, c = b, c, d


@helper
def fill_normal(out: Array, key: Array, shot: int, attempt: int, purpose: int) -> None:
    """Fill `out` with standard normal numbers, by the Box–Muller transform.

    They are made in pairs, so if the length is odd, the last entry stays uniform.
    """
    fill_uniform(out, key, shot, attempt, purpose)
    for index in range(0, len(out) - 1, 2):
        radius, angle = math.sqrt(-2 * math.log(1 - out[index])), 2 * math.pi * out[index + 1]
        out[index], out[index + 1] = radius * math.cos(angle), radius * math.sin(angle)


@kernel
def _fill_rows(out: Array, key: Array, shots: Array, attempts: Array, purpose: int) -> None:
    for row in range(len(out)):
        fill_uniform(out[row], key, shots[row], attempts[row], purpose)


def uniforms(key: Array, shots: Array, attempts: Array, purpose: int, count: int) -> Array:
    """Return `count` uniform numbers in [0, 1) for each shot, as shots × count."""
    out = np.empty((len(shots), count))
    _fill_rows(out, key, shots, attempts, purpose)
    return out


@kernel
def _fill_normal_rows(out: Array, key: Array, shots: Array, attempts: Array, purpose: int) -> None:
    for row in range(len(out)):
        fill_normal(out[row], key, shots[row], attempts[row], purpose)


def normals(key: Array, shots: Array, attempts: Array, purpose: int, count: int) -> Array:
    """Return `count` standard normal numbers for each shot. `count` must be even."""
    out = np.empty((len(shots), count))
    _fill_normal_rows(out, key, shots, attempts, purpose)
    return out
