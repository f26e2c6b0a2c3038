"""Compute hafnians and permanents exactly modulo primes, with one prime in each SIMD lane.

Residues lose no digits, however much a sum cancels. The caller (`_matrices/modular.py`) rebuilds
the exact value from those of enough primes, by the Chinese remainder theorem.

A *residue* modulo the prime p is a whole number in a double, of either sign. A product is split by
FMA into its rounded value and the rest, so no bit is lost. FMA is the fused multiply-add, `fused(a,
b, c)`, which rounds a·b + c only once. The primes lie below 2⁴⁴, and a product may reach 2⁵¹·p. So
one factor may be a sum of up to 2⁷ = 128 residues that has not been reduced.

`load_reals` and `store_reals` index arrays of doubles in whole vectors, and `splat` puts a value in
every lane (`_core/compiled/lanes.py`).

There are three algorithms: Glynn's formula for permanents, the sweep for dense hafnians, and the
frontier for sparse ones. `tasks/residues.py` describes them and the order of their entries. In each
one's kernel, `primes` is one vector, `entries` is matrices × entries × lanes, `found` receives each
matrix's residues, and `counter` carries the signal to stop.

The decorators compile a function with numba. Python can call only a `kernel`, a `helper` serves
compiled code, and an `inlined` one is merged into its callers. None can allocate an array, so the
caller supplies all memory. `cancelled(counter)` tells whether to stop, as after Ctrl-C.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks.binomials import BINOMIAL
from gpugbs._backends.tasks.residues import (
    FrontierResidues,
    GlynnResidues,
    Moduli,
    ResidueTask,
    SweepResidues,
    WholeEntries,
)
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.lanes import (
    VECTOR_BYTES,
    aligned_empty,
    fused,
    load_reals,
    splat,
    store_reals,
)
from gpugbs._core.compiled.threads import cancelled, share, useful_threads
from gpugbs._core.types import Array

_LANES = VECTOR_BYTES // 8  # a double has 8 bytes
# Adding this and taking it away again rounds any |x| < 2⁵¹ to an integer. The sum lies between 2⁵²
# and 2⁵³, where the doubles are just the integers.
_ROUNDER = 1.5 * 2.0**52
_ENTRIES_AT_ONCE = 1 << 12  # a thread reduces about so many at a time, so that they stay in cache

# An algorithm takes the primes, the entries of some matrices, their results and the stop signal.
_Algorithm = Callable[[Array, Array, Array, Array], None]


def footprint(cpu: CpuBackend, task: ResidueTask) -> int:
    """Return the bytes of a thread's tables, and a quarter more for indices and entries.

    The tables have `task.numbers` vectors, and the quarter is a chosen allowance. The cap keeps the
    figure finite for a hopelessly large task, so that it can be rounded to an integer.
    """
    return math.ceil(1.25 * VECTOR_BYTES * min(task.numbers, 1e300))


def execute(
    cpu: CpuBackend, task: ResidueTask, moduli: Moduli, rows: WholeEntries, limit: int | None
) -> None:
    """Fill in the residues. A thread takes one vector of primes for a few matrices at a time.

    This follows `Backend.execute` in `tasks/task.py`. `rows` holds the matrices of whole numbers,
    as `_take_residues` describes, and receives the results in `rows.residues`. `moduli` has the
    primes, each with a square root of −1. With that root in place of i, a complex whole number has
    a residue too. For complex entries each prime is listed twice, with the roots s and −s, so that
    the caller can find x + i·y from x ± s·y. `limit` bounds the bytes that may be used, or is None,
    and `task.work` is the modelled time of one matrix and one prime.
    """
    (count, entries, _), wanted = rows.mantissas.shape, len(moduli.primes)
    # The primes are laid out as vectors × lanes, and `np.resize` fills the last vector by repeating
    # them. An item is one such vector with `step` matrices.
    shape, step = (-(-wanted // _LANES), _LANES), max(1, _ENTRIES_AT_ONCE // entries)
    primes, roots = (np.resize(each, shape).astype(float) for each in (moduli.primes, moduli.roots))
    items = [(at, slice(k, k + step)) for at in range(shape[0]) for k in range(0, count, step)]
    found, work = np.empty((shape[0], count, _LANES)), task.work * count * primes.size
    needed = footprint(cpu, task)
    # `cpu.room` gives the bytes that may be used, given those that are wanted. `useful_threads`
    # lowers the threads that fit until each has an item and enough work to pay for starting it.
    fitting = max(1, cpu.room(cpu.threads * needed, limit) // needed)
    threads = useful_threads(min(cpu.threads, fitting), len(items), work)

    def take_items(thread: int, counter: Array) -> None:
        algorithm, powers = _ALGORITHMS[type(task)](task), _vectors(rows.shifts.max() + 1)
        # The last item may not fill this, so the algorithms count the matrices in `found`.
        residues = _vectors(step * entries).reshape(step, entries, _LANES)
        for at, own in items[thread::threads]:
            given = rows.mantissas[own], rows.shifts[own]
            _take_residues(primes[at], roots[at], *given, powers, residues, counter)
            algorithm(primes[at], residues, found[at, own], counter)

    # This calls take_items(thread, counter) on each thread, and waits for them all. If the `work`
    # is long, the calling thread only waits, so that it can answer Ctrl-C.
    share(take_items, threads, work)
    # Turn vectors × matrices × lanes into matrices × primes, and drop the repeated primes.
    rows.residues[:] = found.swapaxes(0, 1).reshape(count, -1)[:, :wanted]


def _on(compiled: Callable[..., None], *memory: Any) -> _Algorithm:
    """Return the algorithm that runs a kernel with these further arguments, one thread's memory."""
    return lambda primes, entries, found, counter: compiled(
        primes, entries, found, *memory, counter
    )


def _vectors(count: float) -> Array:
    """Return uninitialised memory for so many SIMD vectors of doubles, one in each row."""
    return aligned_empty(math.ceil(count) * _LANES, np.dtype(float)).reshape(-1, _LANES)


@inlined
def _moduli(primes: Array) -> tuple[Any, Any]:
    """Return −p and 1/p, which every operation needs."""
    vector = load_reals(primes, 0)
    return splat(-1.0) * vector, splat(1.0) / vector


@inlined
def _reduce(x: Any, moduli: Any) -> Any:
    """Take about the nearest multiple of p away from x, whose size must be below 2⁵¹·p.

    The rounding of 1/p can move x/p by a quarter at most, so the result lies within ±3p/4.
    """
    quotient = fused(x, moduli[1], splat(_ROUNDER)) - splat(_ROUNDER)
    return fused(quotient, moduli[0], x)


@inlined
def _times(a: Any, b: Any, moduli: Any) -> Any:
    """Return a·b modulo p, with a size below p. One factor may be a sum of many residues.

    |a·b| must be below 2⁵¹·p. The rounded product is reduced, and its rounding error, which FMA
    finds exactly and which is below p/4, is added. Vectors have no minus sign of their own, so they
    are negated by subtraction from −0.0.
    """
    rounded = a * b
    return _reduce(rounded, moduli) + fused(a, b, splat(-0.0) - rounded)


@inlined
def _add_product(table: Array, at: int, a: Any, b: Any, moduli: Any) -> None:
    """Add a·b modulo p to table[at], and leave that sum unreduced."""
    store_reals(table, at, load_reals(table, at) + _times(a, b, moduli))


@kernel
def _take_residues(
    primes: Array,
    roots: Array,
    mantissas: Array,
    shifts: Array,
    powers: Array,
    residues: Array,
    counter: Array,
) -> None:
    """Reduce each entry modulo the primes, with a root of −1 in place of i.

    `roots` has that root for each prime. `mantissas` and `shifts` are matrices × entries × 2, and
    give each real and imaginary part as mantissa·2^shift. The results go to `residues`, and
    `powers` is room for the residues of the powers of two.
    """
    moduli, power, root = _moduli(primes), splat(1.0), load_reals(roots, 0)
    for shift in range(len(powers)):
        store_reals(powers, shift, power)
        power = _reduce(power + power, moduli)
    for matrix in range(0 if cancelled(counter) else len(mantissas)):
        for entry in range(mantissas.shape[1]):
            total = splat(0.0)
            # The imaginary part comes first, so that Horner's rule multiplies it by the root.
            for part in range(1, -1, -1):
                mantissa = _reduce(splat(mantissas[matrix, entry, part]), moduli)
                power = load_reals(powers, shifts[matrix, entry, part])
                total = _times(total, root, moduli) + _times(mantissa, power, moduli)
            store_reals(residues[matrix], entry, _reduce(total, moduli))


def _glynn(task: GlynnResidues) -> _Algorithm:
    """Allocate one thread's memory for Glynn's formula, and return the function that uses it."""
    copies, most = np.array(task.copies), max(task.copies) + 1
    # The columns are padded to a multiple of four, for `_product`.
    sums, totals = _vectors(-(-copies.sum() // 4) * 4), _vectors(len(copies))
    # signed[c, k] is (−1)ᵏ·C(c, k), with a last axis for the primes. It may exceed a double's 53
    # bits, so it is reduced in integers.
    signed = (BINOMIAL[:most, :most] * (1 - 2 * (np.arange(most) & 1)))[:, :, None]
    digits = np.empty((3, len(copies)), dtype=np.int64)

    def algorithm(primes: Array, entries: Array, found: Array, counter: Array) -> None:
        weights = (signed % primes.astype(np.int64)).astype(float)
        _sum_terms(primes, entries, found, copies, weights, sums, totals, digits, counter)

    return algorithm


@kernel
def _sum_terms(
    primes: Array,
    entries: Array,
    found: Array,
    copies: Array,
    weights: Array,
    sums: Array,
    totals: Array,
    digits: Array,
    counter: Array,
) -> None:
    """Add up Glynn's sum Σ_δ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j] over the signs δ of the rows, with δ₀ = 1.

    That sum is 2ⁿ⁻¹ times the permanent of the n × n matrix A, and is left undivided.

    A *digit* stands for a set of equal rows, and `copies` has their number. A matrix's entries are
    one row of n columns for each digit. The digit's value k is the number of minus signs among its
    c free ones, and weights[c, k] is the residue of its weight (−1)ᵏ·C(c, k). `digits` is scratch
    for each digit's value, direction and largest value.

    The digits run through a Gray code, so one row's sign changes at a time. `sums` has the column
    sums Σᵢ δᵢ·A[i, j], padded with ones. totals[d] adds up the terms since a digit above d last
    moved, with the weights of the digits up to d. A term thus needs only the lowest digit's weight.
    """
    moduli, kinds, n = _moduli(primes), len(copies), entries.shape[1] // len(copies)
    values, steps, free = digits[0], digits[1], digits[2]
    for matrix in range(len(found)):
        rows = entries[matrix]
        # At first all signs are +1.
        for column in range(len(sums)):
            total = splat(0.0 if column < n else 1.0)
            for kind in range(kinds if column < n else 0):
                total = fused(
                    splat(float(copies[kind])), load_reals(rows, kind * n + column), total
                )
            store_reals(sums, column, total)
        for digit in range(kinds):
            # Glynn's formula fixes the sign of one row, which is taken from the first set.
            values[digit], steps[digit], free[digit] = 0, 1, copies[digit] - (digit == 0)
            store_reals(totals, digit, splat(0.0))
        digit, term = 0, splat(0.0)
        while digit < kinds and not cancelled(counter):
            term, digit = _product(sums, moduli), 0
            # Find the lowest digit that can move on. Each one below it has finished its run, so it
            # turns round, and hands its total up as a term of the next. When the highest has
            # finished, `term` is the whole sum.
            while digit < kinds:
                weight = load_reals(weights[free[digit]], values[digit])
                _add_product(totals, digit, term, weight, moduli)
                if 0 <= values[digit] + steps[digit] <= free[digit]:
                    break
                term, steps[digit] = load_reals(totals, digit), -steps[digit]
                store_reals(totals, digit, splat(0.0))
                digit += 1
            if digit < kinds:
                # One more minus sign takes twice the row off the column sums, and one fewer adds
                # it.
                values[digit], factor = values[digit] + steps[digit], splat(-2.0 * steps[digit])
                for column in range(n):
                    entry = load_reals(rows, digit * n + column)
                    store_reals(sums, column, fused(factor, entry, load_reals(sums, column)))
        store_reals(found, matrix, term)


@inlined
def _product(factors: Array, moduli: Any) -> Any:
    """Return the product of the vectors `factors` modulo p. Their number is a multiple of four.

    They are multiplied in four independent chains, which hide each other's latency.
    """
    a, b = _reduce(load_reals(factors, 0), moduli), _reduce(load_reals(factors, 1), moduli)
    c, d = _reduce(load_reals(factors, 2), moduli), _reduce(load_reals(factors, 3), moduli)
    for at in range(4, len(factors), 4):
        a = _times(a, load_reals(factors, at), moduli)
        b = _times(b, load_reals(factors, at + 1), moduli)
        c = _times(c, load_reals(factors, at + 2), moduli)
        d = _times(d, load_reals(factors, at + 3), moduli)
    return _times(_times(a, b, moduli), _times(c, d, moduli), moduli)


def _sweep(task: SweepResidues) -> _Algorithm:
    """Allocate one thread's memory for the sweep, and return the function that uses it.

    `task.counts` has the number of pairs in each class, and `task.subsets` counts the subsets that
    get a row of cofactors. `_sweep_classes` explains these words.
    """
    # The first `size` vectors are the table, and the rest hold the cofactors. `task.numbers` is a
    # float, so one more allows for its rounding. The four rows of integers are each as long as the
    # longest row of cofactors.
    classes, size = np.array(task.classes), math.prod(count + 1 for count in task.counts)
    vectors, starts = _vectors(task.numbers + 1), np.empty(task.subsets + 1, dtype=np.int64)
    given = classes, task.kinds, int(task.has_loops), vectors[:size], vectors[size:], starts
    return _on(_sweep_classes, *given, np.empty((4, 2 * len(classes) + 2), dtype=np.int64))


@kernel
def _sweep_classes(
    primes: Array,
    entries: Array,
    found: Array,
    classes: Array,
    kinds: int,
    has_loops: int,
    table: Array,
    cofactors: Array,
    starts: Array,
    integers: Array,
    counter: Array,
) -> None:
    """Compute each matrix's loop hafnian by the sweep of docs/sweep.md.

    The vertices are put in pairs, with v′ the partner of v. A *kind* is a distinct vertex, and the
    entries are the edges W as kinds × kinds. The last kind is an added vertex ⋆, whose edges are
    the loops, the weights of vertices that stay unmatched. The pairs only organise the sum, and any
    vertex may be matched with any other. Equal pairs form a *class*, and each row of `classes` has
    the pair's two kinds and the number of such pairs. A subset S says how many pairs of each class
    it holds, and is numbered in mixed radix with the place values `strides`. `table` receives g[S],
    the loop hafnian of S.

    The classes are added one after another. Let (u, u′) be the pair of the `last` so far. Each S
    that can take one more such pair gets a row of *cofactors* D[S][v], the loop hafnians of S + u
    without v. If S holds c pairs of v's class, any of them could lose its v, and D is the sum of
    those c equal values. Let T be S with one such pair fewer. Leaving v out leaves T + u and v′,
    which must be matched with some w of T + u, so

        D[S][u] = g[S]        D[S][v] = c·Σ_w W[v′, w]·D[T][w]

    The row is then *closed*: g[S + (u, u′)] = Σ_w W[u′, w]·D[S][w]. Both sums include w = ⋆, for
    the case that v′ or u′ takes its loop and so removes no vertex. D[S][⋆] is thus the loop hafnian
    of all of S + u, or 0 without loops. It comes from a first sweep by the same recurrence, whose
    cofactors are those of S alone. That sweep has g[S] at ⋆ and 0 at u, and is closed with u.

    The row of S begins at starts[S] in `cofactors`. It has the *sources* ⋆ and u, and then both
    vertices of each class that S holds. With loops, the row of the first sweep follows it.
    `integers` is scratch.
    """
    moduli, zero = _moduli(primes), splat(0.0)
    # `digits` has the subset's number of pairs in each class. `columns` has the kind of each column
    # of its row, and `held` has the class of each pair of columns, at the even one.
    digits, strides, held, columns = integers[0], integers[1], integers[2], integers[3]
    for matrix in range(len(found)):
        edges, strides[0], starts[0], columns[0] = entries[matrix], 1, 0, kinds - 1
        store_reals(table, 0, splat(1.0))
        for last in range(len(classes)):
            strides[last + 1], columns[1] = strides[last] * (classes[last, 2] + 1), classes[last, 0]
            for index in range(last + 1):
                digits[index] = 0
            for subset in range(strides[last] * classes[last, 2]):
                if cancelled(counter):
                    return
                width = 2
                for index in range(last + 1):
                    if digits[index]:
                        columns[width], columns[width + 1] = classes[index, 0], classes[index, 1]
                        held[width], width = index, width + 2
                starts[subset + 1] = starts[subset] + (1 + has_loops) * width
                closed = zero
                # With loops the first sweep comes first, and leaves D[S][⋆] in `closed`.
                for is_first in range(has_loops, -1, -1):
                    row, own = starts[subset] + is_first * width, load_reals(table, subset)
                    store_reals(cofactors, row, own if is_first else closed)
                    store_reals(cofactors, row + 1, zero if is_first else own)
                    for at in range(2, width):
                        # `at & -2` is the even column of the pair, and `at ^ 1` is the other one,
                        # v′. `partner` is where the edges of v′ begin.
                        index, partner = held[at & -2], columns[at ^ 1] * kinds
                        # If this is the subset's only pair of the class, the smaller subset's row
                        # lacks the class's two columns.
                        gone = at >> 1 if digits[index] == 1 else -1
                        # This is the row of T. That of its first sweep lies one row's length on.
                        source = starts[subset - strides[index]]
                        source += is_first * (width - 2 * (gone > 0))
                        total = _dot(
                            edges, partner, columns, width, gone, cofactors, source, moduli
                        )
                        total = _times(total, splat(float(digits[index])), moduli)
                        store_reals(cofactors, row + at, total)
                    closer = classes[last, 1 - is_first] * kinds
                    closed = _dot(edges, closer, columns, width, -1, cofactors, row, moduli)
                    closed = _reduce(closed, moduli)
                store_reals(table, subset + strides[last], closed)
                # Count the digits on to the next subset.
                index = 0
                while digits[index] == classes[index, 2]:
                    digits[index], index = 0, index + 1
                digits[index] += 1
        store_reals(found, matrix, load_reals(table, len(table) - 1))


@inlined
def _dot(
    edges: Array,
    first: int,
    columns: Array,
    width: int,
    gone: int,
    cofactors: Array,
    row: int,
    moduli: Any,
) -> Any:
    """Return Σ_w W[v, w]·D[w] as an unreduced sum, over the first `width` kinds w in `columns`.

    The edges of v begin at `first`, and the cofactors D begin at `row`. Their row lacks the pair of
    columns with the number `gone`, or none if that is −1. Unsigned indices spare numba its test for
    negative ones.
    """
    total = splat(0.0)
    for pair in range(width >> 1):
        if pair != gone:
            a = load_reals(edges, first + columns[np.uint64(2 * pair)])
            b = load_reals(edges, first + columns[np.uint64(2 * pair + 1)])
            a, b = (
                _times(a, load_reals(cofactors, row), moduli),
                _times(b, load_reals(cofactors, row + 1), moduli),
            )
            total, row = total + (a + b), row + 2
    return total


def _frontier(task: FrontierResidues) -> _Algorithm:
    """Allocate one thread's memory for the frontier, and return the function that uses it."""
    given = task.order, task.counts, task.starts, task.listed, _vectors(task.numbers)
    return _on(_walk, *given, np.empty((3, len(task.order)), dtype=np.int64))


@kernel
def _walk(
    primes: Array,
    entries: Array,
    found: Array,
    order: Array,
    counts: Array,
    starts: Array,
    listed: Array,
    table: Array,
    integers: Array,
    counter: Array,
) -> None:
    """Compute a sparse graph's loop hafnian by the frontier of docs/structure.md.

    The vertices are *opened* in the given `order`, and each is *closed* once all its neighbours
    have come. Vertex v has counts[v] copies, and the neighbours listed[starts[v] : starts[v + 1]].

    An entry of the table is the loop hafnian of all closed vertices, with some number of copies of
    each open one. Those numbers are the digits of its index, in mixed radix. A vertex's stride is
    the place value of its digit, or 0 unless the vertex is open. `left` counts its neighbours to
    come. `opened` lists the `width` open vertices from the lowest digit up, and the table has
    `size` entries. In the end all vertices are closed, and the one entry is the result.
    """
    moduli, strides, left, opened = _moduli(primes), integers[0], integers[1], integers[2]
    for matrix in range(len(found)):
        for vertex in range(len(order)):
            strides[vertex], left[vertex] = 0, starts[vertex + 1] - starts[vertex]
        store_reals(table, 0, splat(1.0))
        size, width = 1, 0
        for vertex in order:
            if cancelled(counter):
                return
            _open(table, size, vertex, entries[matrix], counts, starts, listed, strides, moduli)
            strides[vertex], opened[width], size = size, vertex, size * (counts[vertex] + 1)
            for other in listed[starts[vertex] : starts[vertex + 1]]:
                left[other] -= 1
            # Go through the digits, remove those of the vertices that close, and renew the strides
            # of the others.
            stride, kept = 1, 0
            for other in opened[: width + 1]:
                copies, strides[other] = counts[other], stride if left[other] else 0
                if left[other]:
                    opened[kept], kept, stride = other, kept + 1, stride * (copies + 1)
                    continue
                size //= copies + 1  # only the entries with all its copies are kept
                # Each run of (copies + 1)·stride entries shrinks to its last `stride`. Entries only
                # move down, so this can be done in place.
                for block in range(size // stride):
                    for at in range(block * stride, (block + 1) * stride):
                        source = at + (block + 1) * stride * copies
                        store_reals(table, at, load_reals(table, source))
            width = kept
        store_reals(found, matrix, load_reals(table, 0))


@helper
def _open(
    table: Array,
    size: int,
    vertex: int,
    entries: Array,
    counts: Array,
    starts: Array,
    listed: Array,
    strides: Array,
    moduli: Any,
) -> None:
    """Extend the table of `size` entries by a vertex, which becomes its highest digit.

    `_walk` describes the table and the graph. `entries` has the edges in the order of `listed`,
    then each vertex's edge to its own copies, and then each vertex's loop.

    The copies are added one at a time. Each new copy takes its loop, or one of the h earlier
    copies, or one of the `a` copies of an open neighbour. With T_h the part of the table that has h
    copies,

        T_{h+1} = loop·T_h + h·own_edge·T_{h−1} + Σ_neighbours a·edge·T_h[with a − 1 for a]
    """
    own_edge = load_reals(entries, len(listed) + vertex)
    loop = load_reals(entries, len(listed) + len(counts) + vertex)
    for held in range(counts[vertex]):
        last, new = held * size, (held + 1) * size
        factor = _times(own_edge, splat(float(held)), moduli)
        for at in range(size):
            store_reals(table, new + at, _times(loop, load_reals(table, last + at), moduli))
            if held:
                _add_product(table, new + at, factor, load_reals(table, last - size + at), moduli)
        for edge in range(starts[vertex], starts[vertex + 1]):
            stride, copies = strides[listed[edge]], counts[listed[edge]]
            # A neighbour that is still to come has the stride 0, and is skipped. The entries that
            # have `a` copies of an open one come in runs of `stride`.
            for a in range(1, copies + 1 if stride else 0):
                factor = _times(load_reals(entries, edge), splat(float(a)), moduli)
                for start in range(a * stride, size, stride * (copies + 1)):
                    for at in range(start, start + stride):
                        source = load_reals(table, last + at - stride)
                        _add_product(table, new + at, factor, source, moduli)


_ALGORITHMS: dict[type, Callable[[Any], _Algorithm]] = {
    GlynnResidues: _glynn,
    SweepResidues: _sweep,
    FrontierResidues: _frontier,
}
