"""Counter-based random numbers: Philox4x64-10 (Salmon et al., SC 2011).

The generator has no state. A number depends only on the key, which comes from the seed, and on four
integers:

    shot     the shot's number in the run
    attempt  the number of the try, for a shot that has to start again
    purpose  what the number is for, so that a shot's steps have independent sequences
    index    its place in that sequence

So any shot can be drawn at any time, on any thread or machine. That is how a seed gives the same
samples however a run is divided up or resumed.

A *shot* is one sample. Philox scrambles a counter of four 64-bit words into four random words, and
the counter is (index // 4, attempt, shot, purpose). `kernels/common/arrays.cu` does the same on a
GPU.

`@kernel` and `@helper` compile a function with numba. Python can call a kernel, but only compiled
code can call a helper.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array

# These are the purposes. Their groups lie multiples of a chosen 2⁴⁰ apart, since some purposes have
# an index added to them.
# NOISE is for a shot's normal numbers, such as its random displacement, and COUNTS for the counts
# of its modes. PLACEMENT + g places the photons of group g of coupled modes, or measures mode g.
NOISE, COUNTS, PLACEMENT = range(3)
# These are for a state that is sampled as a purer inner state followed by an amplifier, which adds
# photons classically (`_states/amplifiers.py`, docs/methods.md). They draw the inner state's total
# of photons, the number of photons that are added, and the modes of those.
INNER_TOTAL, ADDED, URN = range(1 << 40, 3 + (1 << 40))
# These draw the detector that a photon reaches, the dark counts, and the pixel that a photon hits.
# How many numbers a shot needs for them depends on its photons. So those are made in small blocks
# as they are needed, and the block's index is added to the purpose.
ROUTES, DARK_COUNTS, PIXELS = range(2 << 40, 5 << 40, 1 << 40)
# These are for a herald, which is a condition on some modes' counts, whose photons are taken out of
# the state first by lowering operators (`_methods/chain/subtraction.py`). That multiplies the
# density of a few of the shot's normal numbers by a polynomial, and SUBTRACTED draws those few.
# KEPT decides whether the attempt is kept, since taking out a photon for a click weighs a mode of
# n photons by n, which a chance of 1/n undoes.
SUBTRACTED, KEPT = range(6 << 40, 2 + (6 << 40))

# Philox's two multipliers, and the amounts by which the key's halves grow after each round. All
# four are the paper's. The steps are 2⁶⁴ times (√5 − 1)/2 and √3 − 1.
FIRST_FACTOR, SECOND_FACTOR = np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157)
LOW_KEY_STEP, HIGH_KEY_STEP = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B)


def key_of(seed: int) -> Array:
    """Return a seed's 128-bit key, as two uint64.

    The seed is hashed, so neighbouring seeds are unrelated.
    """
    return np.random.SeedSequence(seed).generate_state(2, np.uint64)


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    """Return the upper 64 bits of the product of two unsigned 64-bit integers.

    numba has no 128-bit integers, so this is an *intrinsic*, which compiled code calls with `a` and
    `b` alone. Its body runs at compile time, and returns the signature and a function that emits
    LLVM instructions. Those widen both factors to 128 bits, multiply, and shift right by 64.
    """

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
        # This is the paper's round. It forms the 128-bit products of a and c with the multipliers.
        # Their low halves become two of the new words, and their high halves, mixed with b, d and
        # the key by exclusive or, become the other two.
        for _ in range(10):
            a, b, c, d = (
                _high_product(SECOND_FACTOR, c) ^ b ^ low_key,
                SECOND_FACTOR * c,
                _high_product(FIRST_FACTOR, a) ^ d ^ high_key,
                FIRST_FACTOR * a,
            )
            low_key += LOW_KEY_STEP
            high_key += HIGH_KEY_STEP
        # The ten rounds give four words, and the top 53 bits of each make one double, which has
        # just that many. After each number the next word moves up into `a`. The 53 bits also fit a
        # signed integer, which many processors convert more quickly than an unsigned one.
        for index in range(first, min(first + 4, len(out))):
            out[index] = np.int64(a >> np.uint64(11)) * 2.0**-53
            a, b, c = b, c, d


@helper
def fill_normal(out: Array, key: Array, shot: int, attempt: int, purpose: int) -> None:
    """Fill `out` with standard normal numbers, by the Box–Muller transform.

    Two uniform numbers u and v give the radius √(−2·ln(1 − u)) and the angle 2πv of a point whose
    coordinates are independent and normal. It takes 1 − u because u can be 0 but not 1. The numbers
    are made in pairs, so if the length is odd, the last entry stays uniform.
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
    """Return `count` uniform numbers in [0, 1) for each shot, as shots × count.

    Row i is the start of the sequence of the attempt `attempts[i]` at the shot `shots[i]`.
    """
    out = np.empty((len(shots), count))
    _fill_rows(out, key, shots, attempts, purpose)
    return out


@kernel
def _fill_normal_rows(out: Array, key: Array, shots: Array, attempts: Array, purpose: int) -> None:
    for row in range(len(out)):
        fill_normal(out[row], key, shots[row], attempts[row], purpose)


def normals(key: Array, shots: Array, attempts: Array, purpose: int, count: int) -> Array:
    """Return `count` standard normal numbers for each shot. `count` must be even.

    The result is shots × count, and its rows are chosen as in `uniforms`.
    """
    out = np.empty((len(shots), count))
    _fill_normal_rows(out, key, shots, attempts, purpose)
    return out
