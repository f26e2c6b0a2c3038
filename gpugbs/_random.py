"""Counter-based random numbers: Philox4x64-10 (Salmon et al., SC 2011).

A number depends only on the seed's key and on (index, attempt, shot, purpose), so any shot can be
drawn at any time, on any thread or machine. That is the seed promise.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpugbs._compiled.jit import helper, kernel
from gpugbs._types import Array

# What a number is for. Group g places its photons, or mode g clicks, with PLACEMENT + g.
NOISE, COUNTS, PLACEMENT = range(3)
INNER_TOTAL, ADDED, URN = range(1 << 40, 3 + (1 << 40))  # for amplifiers
ROUTES, DARK_COUNTS, PIXELS = range(2 << 40, 5 << 40, 1 << 40)  # each plus the index of a block
SUBTRACTED, KEPT = range(6 << 40, 2 + (6 << 40))  # for a herald whose photons are taken out first

FIRST_FACTOR, SECOND_FACTOR = np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157)
LOW_KEY_STEP, HIGH_KEY_STEP = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B)


def key_of(seed: int) -> Array:
    """SeedSequence hashes the seed, so neighbouring seeds give unrelated keys."""
    return np.random.SeedSequence(seed).generate_state(2, np.uint64)


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        full = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        return builder.trunc(builder.lshr(full, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@helper
def fill_uniform(out: Array, key: Array, shot: int, attempt: int, purpose: int) -> None:
    """Fill `out` with numbers in [0, 1)."""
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
        for index in range(first, min(first + 4, len(out))):
            out[index] = np.int64(a >> np.uint64(11)) * 2.0**-53
            a, b, c = b, c, d


@helper
def fill_normal(out: Array, key: Array, shot: int, attempt: int, purpose: int) -> None:
    """Standard normal numbers by Box–Muller, in pairs. An odd one out stays uniform."""
    fill_uniform(out, key, shot, attempt, purpose)
    for index in range(0, len(out) - 1, 2):
        radius, angle = math.sqrt(-2 * math.log(1 - out[index])), 2 * math.pi * out[index + 1]
        out[index], out[index + 1] = radius * math.cos(angle), radius * math.sin(angle)


@kernel
def _fill_rows(out: Array, key: Array, shots: Array, attempts: Array, purpose: int) -> None:
    for row in range(len(out)):
        fill_uniform(out[row], key, shots[row], attempts[row], purpose)


def uniforms(key: Array, shots: Array, attempts: Array, purpose: int, count: int) -> Array:
    """`count` numbers in [0, 1) for each shot."""
    out = np.empty((len(shots), count))
    _fill_rows(out, key, shots, attempts, purpose)
    return out


@kernel
def _fill_normal_rows(out: Array, key: Array, shots: Array, attempts: Array, purpose: int) -> None:
    for row in range(len(out)):
        fill_normal(out[row], key, shots[row], attempts[row], purpose)


def normals(key: Array, shots: Array, attempts: Array, purpose: int, count: int) -> Array:
    """An even `count` of standard normal numbers for each shot."""
    out = np.empty((len(shots), count))
    _fill_normal_rows(out, key, shots, attempts, purpose)
    return out
