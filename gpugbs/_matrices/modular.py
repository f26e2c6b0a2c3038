"""Evaluate a hafnian or permanent of doubles exactly, by arithmetic modulo primes.

Every double is a whole number times a power of two. So a power of two for each vertex makes all
entries whole, and the value then is a whole number with a known number of bits. Its residues modulo
enough primes fix it, by the Chinese remainder theorem.

The primes are chosen so that −1 has a square root s modulo each. A complex value x + i·y is found
from the two residues x ± s·y, which come from putting s and −s in the place of i.

Scaling a vertex multiplies every term by the same factor, since each term holds that vertex once
for each of its copies. For a permanent, the vertices are the rows and the columns. A *task* is an
algorithm of `_backends/tasks/residues.py`, which finds the residues for a list of *moduli*. A
modulus is a prime together with the root that stands for i. The tasks hold whole numbers in
doubles, so that they can use SIMD multiply-adds, and PRIME_BITS is small enough to keep that exact.
"""

import itertools
import math
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.residues import PRIME_BITS, Moduli, ResidueTask, WholeEntries
from gpugbs._core.types import Array

_WITNESSES = (2, 3, 5, 7, 11, 13, 17)  # with these, Miller and Rabin's test is a proof below 2⁴⁸
_PRIME_SPACING = 1 << 12  # the range in which each batch of primes is sought
# This exponent stands for a zero entry. It is far beyond that of any double, so with the right sign
# it loses every comparison with a true one.
_ABSENT = 1 << 20


class Weights(NamedTuple):
    """The edges of some graphs of one shape, in the order in which a task reads them."""

    values: Array  # complex, graphs × entries
    ends: Array  # 2 × entries: the two vertices of each. A loop ends at the vertex len(counts).
    counts: Array  # the copies of each vertex


class Modular:
    """The exact values of a task for some graphs."""

    def __init__(self, task: ResidueTask, weights: Weights) -> None:
        self._task, self._weights = task, weights
        self._is_complex = bool(weights.values.imag.any())

    @property
    def work(self) -> float:
        """The time in complex multiply-adds. Primes go in SIMD vectors, so at least 8 count.

        The task's own work is that for one graph and one modulus. `_whole[-1]` is the number of
        primes, and complex entries need two moduli for each. The widest vector holds 8 doubles.
        """
        moduli = self._whole[-1] * (1 + self._is_complex)
        return self._task.work * len(self._weights.values) * max(moduli, 8)

    def values(self, memory: int | None) -> tuple[Array, Array]:
        """Return each value as a correctly rounded mantissa and a power of two.

        There is one value for each graph, and `memory` is the user's bound in bytes, if any.
        """
        mantissas, shifts, exponents, count = self._whole
        basis = _basis(count)
        moduli = Moduli(basis.primes, basis.roots)
        if self._is_complex:
            moduli = Moduli(np.tile(basis.primes, 2), np.append(basis.roots, -basis.roots))
        # `WholeEntries` holds the task's input, and room for a residue of each graph and modulus.
        # `execute` runs the task on the CPU, and fills those in as `rows.residues`.
        rows = WholeEntries(mantissas, shifts, np.empty((len(shifts), len(moduli.primes))))
        cpu_backend().execute(self._task, moduli, rows, memory)
        # The residues are graphs × roots × primes, with one root for real entries and two for
        # complex ones. Python's long integers combine them into residues modulo the primes'
        # product.
        residues = rows.residues.astype(np.int64).reshape(len(shifts), -1, count)
        sums = residues.astype(object) @ basis.units
        # With r± = x ± s·y and s² = −1, x = (r₊ + r₋)/2 and y = s·(r₋ − r₊)/2. `half` is the
        # inverse of 2 modulo the product.
        plus, minus, half = sums[:, 0], sums[:, -1], (basis.product + 1) // 2
        parts = (plus + minus) * half, (minus - plus) * half * basis.root
        # Of all numbers with these residues, the true ones are those nearest to zero.
        real, imag = ((part + half) % basis.product - half for part in parts)
        found, dropped = zip(*map(_rounded, real, imag), strict=True)
        return np.array(found), np.array(dropped) - exponents

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array, int]:
        """Make the entries whole numbers.

        Return them as mantissas and shifts, the power of two that each value has gained, and the
        number of primes that the largest value needs.

        The mantissas and shifts are graphs × entries × 2, for the real and the imaginary parts. A
        scaled part is mantissa·2^shift, with a mantissa that is odd or zero and a shift that is not
        negative.
        """
        values, (first, second), counts = self._weights
        parts = np.ascontiguousarray(values, complex).view(float).reshape(*values.shape, 2)
        fractions, tops = np.frexp(parts)  # each part is below 2^top, and a multiple of 2^bottom
        # A part is bits·2^(top − 53). `lowest` is the lowest set bit 2ᵏ of `bits`, for which frexp
        # gives k + 1. So the bottom is top − 53 + k.
        bits = (fractions * 2.0**53).astype(np.int64)
        lowest = np.maximum(bits & -bits, 1)
        bottoms = np.where(bits == 0, _ABSENT, tops - 54 + np.frexp(lowest)[1]).astype(np.int64)
        # An edge is scaled by its two ends, and a loop by one vertex alone. Each vertex gets the
        # least exponent that supplies its share of −bottom, rounded up, for all of its entries.
        # `gains` is the exponent that each entry then gains.
        shares = np.where(np.maximum(first, second) == len(counts), 1, 2)
        scales = self._at_vertices(-(np.minimum(bottoms[..., 0], bottoms[..., 1]) // shares))
        gains = scales[:, first] + scales[:, second]
        # A scaled entry's modulus is below 2^top, with one more bit if it has two parts.
        tops = np.where(bits == 0, -_ABSENT, tops)
        tops = np.maximum(tops[..., 0], tops[..., 1]) + gains + self._is_complex
        # `needed` bounds the bits of the value. A term has at most the sum, over all vertices, of
        # each one's largest share of a top. There are at most n^(n/2) matchings, and Glynn's sum
        # has a further factor below 2^(n/2). That sum is what the task for a permanent finds: with
        # n/2 rows, it is 2^(n/2 − 1) times the permanent.
        n = int(counts.sum())
        needed = (self._at_vertices(tops / shares)[:, :-1] @ counts).max() + n / 2 * math.log2(
            2 * n
        )
        shifts = np.where(bits == 0, 0, bottoms + gains[..., None])
        # The primes' product must exceed twice the value's size, so that the sign can be told. That
        # takes one more bit, and the second is a margin. Each prime is a little below 2^PRIME_BITS,
        # which is 2⁴⁴, and the chosen 0.01 allows them to be 0.7% smaller.
        primes = math.ceil((needed + 2) / (PRIME_BITS - 0.01))
        return (bits // lowest).astype(float), shifts, scales[:, :-1] @ counts, primes

    def _at_vertices(self, values: Array) -> Array:
        """Return for each vertex the largest of its entries' values, or 0 if all entries are zero.

        The vertex at which the loops end always gets 0.

        `values` is graphs × entries, and the result is graphs × (vertices + 1). Every vertex must
        be an end of at least one entry, since `reduceat` cannot take an empty group.
        """
        ends, vertices = self._weights.ends.ravel(), len(self._weights.counts)
        # Sort all ends by their vertex, so that those of v begin at starts[v]. The loops' second
        # ends come last, and are cut off. An end's index, modulo the number of entries, is its
        # entry.
        order = ends.argsort()
        starts = ends[order].searchsorted(np.arange(vertices + 1))
        grouped = values[:, order[: starts[-1]] % values.shape[1]]
        largest = np.maximum.reduceat(grouped, starts[:-1], axis=1)
        # A zero entry gives about −_ABSENT or half of that, and no true one comes near a quarter.
        return np.pad(np.where(largest < -_ABSENT / 4, 0, largest), ((0, 0), (0, 1)))


def _rounded(real: int, imag: int) -> tuple[complex, int]:
    """Round a complex whole number to a mantissa and a power of two."""
    exponent = max(real.bit_length(), imag.bit_length())
    return complex(real / (1 << exponent), imag / (1 << exponent)), exponent


class _Basis(NamedTuple):
    """The primes, with what the Chinese remainder theorem needs to combine their residues."""

    primes: Array
    roots: Array
    product: int
    units: Array  # of Python integers: each is 1 modulo its own prime, and 0 modulo the others
    root: int  # of −1, modulo the product


@lru_cache(maxsize=16)
def _basis(count: int) -> _Basis:
    """Return the `count` largest primes of `_primes`, with their roots of −1 and their units."""
    batches = itertools.chain.from_iterable(map(_primes, itertools.count()))
    primes = list(itertools.islice(batches, count))
    # As p = 5 modulo 8, the number 2 is no square, and so 2^((p − 1)/2) = −1. Hence 2^((p − 1)/4)
    # is a root of −1, and that exponent is p // 4.
    roots, product = [pow(2, p // 4, p) for p in primes], math.prod(primes)
    units = [product // p * pow(product // p, -1, p) for p in primes]
    root = sum(map(math.prod, zip(roots, units, strict=True))) % product
    return _Basis(np.array(primes), np.array(roots), product, np.array(units, dtype=object), root)


@cache
def _primes(batch: int) -> list[int]:
    """Return the primes p = 5 modulo 8 in one of the ranges below 2^PRIME_BITS.

    Batch 0 is the highest range, and the primes fall. 2^PRIME_BITS − 3 is 5 modulo 8, and so is
    every candidate.
    """
    top = 2**PRIME_BITS - 3 - batch * _PRIME_SPACING
    return [p for p in range(top, top - _PRIME_SPACING, -8) if _is_prime(p)]


def _is_prime(p: int) -> bool:
    """Apply Miller and Rabin's test to a number for which (p − 1)/4 is odd.

    For a prime p and any witness w, the power w^((p − 1)/4) is ±1 or has the square −1, modulo p.
    """
    powers = (pow(witness, p // 4, p) for witness in _WITNESSES)
    return all(power in (1, p - 1) or power * power % p == p - 1 for power in powers)
