"""Hold the n-photon part of a pure state of r input modes as a vector, and take photons from it.

Detecting a photon in an output mode applies the lowering operator Σ uⱼ·aⱼ to the vector, where u is
that mode's row of the interferometer. With few inputs the vector is short, so this is cheaper than
hafnians.

A Fock state with the counts t is listed by its sums pᵢ = tᵢ + … + t_{r−1}, in lexicographic order.
p₀ is its total, and has no part in its index. So a state keeps its index when only input 0 gains a
photon, and one table of indices serves all totals.

Each input is in the state exp(b·a†²/2 + c·a†)|0⟩ of `fock.py`. The array `squeezing` holds each
input's b, and `c` its c, which displaces it. The state's amplitudes for k photons start from
A₀ = 1, and `next_amplitude` returns Aₖ₊₁ = (c·Aₖ + √k·b·Aₖ₋₁)/√(k + 1).

For example, two photons in three inputs have the counts (2,0,0), (1,1,0), (1,0,1), (0,2,0), (0,1,1)
and (0,0,2) at the indices 0 to 5. Their (p₁, p₂) are (0,0), (1,0), (1,1), (2,0), (2,1) and (2,2).
The counts follow from the sums as tᵢ = pᵢ − pᵢ₊₁. Another photon in input j raises p₀ … pⱼ by one
each, and so moves the index by an *offset*.

`helper` and `inlined` compile a function with numba, for other compiled code to call.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.types import Array
from gpugbs._states.fock import next_amplitude

MAX_AMPLITUDES = 1 << 25  # two such vectors take 1 GiB


class Vectors(NamedTuple):
    """The tables and the scratch memory of one thread."""

    places: Array  # r × (n + 2): what each pᵢ adds to the index
    roots: Array  # √k
    single: Array  # r × (n + 1): each input's amplitudes
    amplitudes: Array  # 2 × states: the vector of k photons is in row k mod 2
    sums: Array  # p, and a last 0
    offsets: Array  # from a state to the one with another photon in each input
    factors: Array  # the weight of each of those

    @classmethod
    def of(cls, inputs: int, photons: int) -> "Vectors":
        """Allocate the memory for so many inputs and photons, and fill the constant tables.

        places[i, p] counts the ways to put fewer than p photons into the inputs from i on. A
        state's index is the sum of places[i, pᵢ] over i ≥ 1. Term i of that sum counts the states
        that come earlier because they have the same sums before pᵢ, and a smaller pᵢ.
        """
        # The last input alone has p ways. Each earlier row is the running sum of the next one, and
        # row 0 is never read.
        places = np.tile(np.arange(photons + 2), (inputs, 1))
        for row in reversed(range(1, inputs - 1)):
            places[row] = places[row + 1].cumsum()
        return cls(
            places,
            np.sqrt(np.arange(photons + 2.0)),
            np.empty((inputs, photons + 1), dtype=complex),
            np.empty((2, states(inputs, photons)), dtype=complex),
            np.empty(inputs + 1, dtype=np.int64),
            np.empty(inputs, dtype=np.int64),
            np.empty(inputs, dtype=complex),
        )


def states(inputs: int, photons: int) -> int:
    """Return the number of Fock states of so many photons in so many inputs."""
    return math.comb(photons + inputs - 1, photons)


def work(inputs: int, photons: int) -> float:
    """Estimate the work of taking out all photons, in vectorised complex multiply-adds.

    Every input acts on every entry of the vectors of all totals, which have states(inputs + 1,
    photons) entries together. The second term is for the longest vector alone, which must first be
    filled. The factors 5 and 4 are empirical weights. The work is infinite if the vector would be
    too long.
    """
    # The states number C(a + b, a) ≥ 2^min(a, b), with a = inputs − 1 and b = photons. Beyond 25
    # they are thus over 2²⁵ in any case, which spares computing a huge number.
    if min(inputs - 1, photons) > 25 or states(inputs, photons) > MAX_AMPLITUDES:
        return math.inf
    return 5.0 * inputs * (states(inputs + 1, photons) + 4 * states(inputs, photons))


@inlined
def _start(sums: Array, photons: int) -> None:
    """Set `sums` to the first Fock state, which has all photons in input 0."""
    for row in range(len(sums)):
        sums[row] = 0
    sums[0] = photons


@inlined
def _advance(sums: Array, last: int) -> bool:
    """Step p₁ … p_last to their next values. Return False if they were at their end.

    It works like an odometer in which no digit may exceed the one before it, since no count is
    negative. With last = r − 1, it goes to the Fock state of the next index.
    """
    while last > 0 and sums[last] == sums[last - 1]:
        sums[last] = 0
        last -= 1
    sums[last] += last > 0
    return last > 0


@helper
def _fill_single(row: Array, squeezing: float, c: complex, roots: Array) -> float:
    """Fill `row` with one input's Fock amplitudes over the largest, and return that one's log.

    The size of an amplitude is taken as |Re| + |Im|, which needs no root. The row is divided by the
    largest size at its end, and also whenever that passes 10¹⁰⁰, a chosen limit far below overflow.
    """
    row[0], previous, largest, log_scale = 1, 0j, 1.0, 0.0
    for k in range(len(row)):
        largest = max(largest, abs(row[k].real) + abs(row[k].imag))
        if largest > 1e100 or k == len(row) - 1:
            for earlier in range(k + 1):
                row[earlier] *= 1 / largest
            previous, log_scale = previous * (1 / largest), log_scale + math.log(largest)
            largest = 1.0
        if k < len(row) - 1:
            row[k + 1] = next_amplitude(squeezing, c, previous, row[k], roots[k], roots[k + 1])
            previous = row[k]
    return log_scale


@helper
def fill(vectors: Vectors, squeezing: Array, c: Array) -> tuple[float, float]:
    """Make the n-photon vector. Return its squared norm as stored, and the log of its divisor.

    `squeezing` and `c` have an entry for each input, and `vectors` was made for n photons. The
    entry for the counts t is the product of the inputs' amplitudes for tᵢ photons. The true
    amplitudes are the stored ones times the divisor, which keeps them from overflowing.
    """
    (inputs, columns), sums, log_scale = vectors.single.shape, vectors.sums, 0.0
    for mode in range(inputs):
        log_scale += _fill_single(vectors.single[mode], squeezing[mode], c[mode], vectors.roots)
    _start(sums, columns - 1)
    out, norm = vectors.amplitudes[(columns - 1) & 1], 0.0
    for index in range(len(out)):
        product = 1 + 0j
        for mode in range(inputs):
            product *= vectors.single[mode, sums[mode] - sums[mode + 1]]
        out[index] = product
        norm += product.real**2 + product.imag**2
        _advance(sums, inputs - 1)
    return norm, log_scale


@helper
def find_counts(vectors: Vectors, target: float, counts: Array) -> None:
    """Write to `counts` the Fock state at which the running sum of |amplitude|² passes `target`.

    After `fill`, a `target` that is uniform between 0 and the squared norm draws the inputs' counts
    with their right probabilities. If rounding keeps the sum below the target, the last state with
    any weight is taken.
    """
    photons, sums = vectors.single.shape[1] - 1, vectors.sums
    amplitudes, chosen = vectors.amplitudes[photons & 1], 0
    for index in range(len(amplitudes)):
        weight = amplitudes[index].real ** 2 + amplitudes[index].imag ** 2
        chosen = index if weight > 0 else chosen
        target -= weight
        if target < 0:
            break
    _start(sums, photons)
    # The index is turned into sums by stepping to it from the first state.
    for _ in range(chosen):
        _advance(sums, len(counts) - 1)
    for mode in range(len(counts)):
        counts[mode] = sums[mode] - sums[mode + 1]


@helper
def lowered_at(vectors: Vectors, counts: Array, photons: int, out: Array) -> None:
    """Set out[j] = ⟨counts|aⱼ|v⟩, where the counts add up to `photons` and v has one more.

    v is the stored vector of photons + 1, which lies in the row `~photons & 1`. The result is
    √(countsⱼ + 1) times its entry for `counts` with another photon in input j. A sampler takes
    Σ uⱼ·out[j] as the amplitude that the next photon is in the output with the row u, while the
    other photons have these counts.
    """
    # `left` runs through the sums p₁, p₂ … of `counts`, from which their index and the offsets
    # build up.
    # Raising pᵢ by one adds places[i, pᵢ + 1] − places[i, pᵢ] to the index, and the offset of input
    # j is the sum of that over i = 1 … j.
    index, left, offset = 0, photons, 0
    for mode in range(1, len(counts)):
        left -= counts[mode - 1]
        index += vectors.places[mode, left]
        offset += vectors.places[mode, left + 1] - vectors.places[mode, left]
        vectors.offsets[mode] = offset
    vectors.offsets[0] = 0
    for mode in range(len(counts)):
        amplitude = vectors.amplitudes[~photons & 1, index + vectors.offsets[mode]]
        out[mode] = amplitude * vectors.roots[counts[mode] + 1]


@helper
def lower(vectors: Vectors, row: Array, photons: int) -> float:
    """Apply Σ row[j]·aⱼ, which leaves `photons`. Return the squared norm of the result.

    The result is written to the other row of `vectors.amplitudes`. Its entry for the counts t is Σⱼ
    row[j]·√(tⱼ + 1)·v[t with another photon in input j].

    v is the stored vector of photons + 1, called `before`, and `row` has an entry for each input.
    The *outer* inputs are all but the last two. While their counts stay fixed, the last two inputs
    divide `shared` photons between them, and those states have consecutive indices from `first` on.
    The offsets and the outer inputs' factors are constant along such a run.
    """
    places, roots, _, amplitudes, sums, offsets, factors = vectors
    before, after, outer = amplitudes[~photons & 1], amplitudes[photons & 1], len(row) - 2
    # A single input has only one state for each total.
    if outer < 0:
        after[0] = row[0] * roots[photons + 1] * before[0]
        return after[0].real ** 2 + after[0].imag ** 2
    _start(sums, photons)
    first, norm, more = 0, 0.0, True
    while more:  # over runs of states in which only the last two counts change
        offset, shared = 0, sums[outer]
        for mode in range(outer):
            offsets[mode] = offset
            factors[mode] = row[mode] * roots[sums[mode] - sums[mode + 1] + 1]
            offset += places[mode + 1, sums[mode + 1] + 1] - places[mode + 1, sums[mode + 1]]
        # `last` is the count of the last input. `offset` has become that of the last input but one,
        # and the last input's is larger by 1. Unsigned indices spare numba its test for negative
        # ones. The real roots multiply each part separately, which spares a full complex product.
        for last in range(shared + 1):
            index = np.uint64(first + last)
            a, b = before[index + np.uint64(offset)], before[index + np.uint64(offset + 1)]
            a_root, b_root = roots[np.uint64(shared - last + 1)], roots[np.uint64(last + 1)]
            total = row[outer] * complex(a.real * a_root, a.imag * a_root)
            total += row[outer + 1] * complex(b.real * b_root, b.imag * b_root)
            for mode in range(outer):
                total += factors[mode] * before[index + np.uint64(offsets[mode])]
            after[index] = total
            norm += total.real**2 + total.imag**2
        first += shared + 1
        more = _advance(sums, outer)
    return norm
