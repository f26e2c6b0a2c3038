"""Run a program whose equal pairs are counted, so that many photons in few modes are cheap.

A subset holds 0 … c copies of each distinct pair, and is indexed in mixed radix. Dividing every
entry by the factorials of those counts removes the multiplicities from the sweep's recurrence.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.cpu.photons import add_photon, draw_photon, edge, magnitude, scaled
from gpugbs._backends.cpu.workspace import DrawScratch, Job, draw_scratch
from gpugbs._compiled.jit import helper, inlined, kernel
from gpugbs._compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._contract.batch import FINISHED
from gpugbs._contract.program import ADD, DRAW, READ, SWEEP, Program
from gpugbs._types import Array


class Tables(NamedTuple):
    """One thread's memory. Slots 2p and 2p + 1 are the ends of pair p; u and the loops follow."""

    copies: Array  # for each position that is the first of its kind, the copies still unpaired
    positions: Array  # for each slot, a position that holds its kind
    counts: Array
    digits: Array
    edges: Array
    table: Array  # L[S]
    with_u: Array  # E[S]
    rows: Array  # O[S][v] where there are loops, then D[S][v]
    cofactors: Array


def footprint(program: Program) -> int:
    return 16 * program.counted_size


def _tables(program: Program) -> Tables:
    slots, size = 2 * (program.kinds or 0), program.table_size
    return Tables(
        copies=np.empty(2 * program.pairs, dtype=np.int64),
        positions=np.empty(slots + 1, dtype=np.int64),
        counts=np.empty(slots, dtype=np.int64),
        digits=np.empty(slots, dtype=np.int64),
        edges=np.empty((slots + 1, slots + 2), dtype=np.complex128),
        table=np.empty(size, dtype=np.complex128),
        with_u=np.zeros(size, dtype=np.complex128),
        rows=np.empty((1 + program.loops, size * slots), dtype=np.complex128),
        cofactors=np.empty(2 * program.pairs + 1, dtype=np.complex128),
    )


@helper
def _pair_up(vertices: Array, u: int, h: int, tables: Tables) -> int:
    """Match the two commonest kinds until none is left. Return the number of distinct pairs."""
    copies = tables.copies
    for position in range(2 * h + 2):
        copies[position] = 0
        if position >> 1 != u >> 1:
            first = 0
            while vertices[first] != vertices[position] or first >> 1 == u >> 1:
                first += 1
            copies[first] += 1
    distinct, unpaired = 0, h
    while unpaired:
        a, b = u, u
        for position in range(2 * h + 2):
            if copies[position] > copies[a]:
                a, b = position, a
            elif copies[position] > copies[b]:
                b = position
        count = copies[b]
        if count == 0:
            b, count = a, copies[a] // 2
        copies[a] -= count
        copies[b] -= count
        tables.positions[2 * distinct], tables.positions[2 * distinct + 1] = a, b
        tables.counts[distinct] = count
        distinct += 1
        unpaired -= count
    tables.positions[2 * distinct] = u
    return distinct


@helper
def _collect_edges(job: Job, shot: int, h: int, slots: int, tables: Tables) -> float:
    """Fill the slots' matrix, with every vertex scaled by the factor that this returns."""
    vertices, edges, strength = job.vertices[shot], tables.edges, 0.0
    for a in range(slots + 1):
        kind, largest = vertices[tables.positions[a]], 0.0
        for b in range(slots + 1):
            edges[a, b] = edge(job, shot, kind, vertices[tables.positions[b]])
            largest = max(largest, magnitude(edges[a, b]))
        loop = job.loops[min(shot, len(job.loops) - 1), kind] if len(job.loops) else 0j
        edges[a, slots + 1] = loop
        strength = max(strength, largest + magnitude(loop) ** 2 / (h + 1))
    scale = 1 / math.sqrt(strength) if strength > 0 else 1.0
    for a in range(slots + 1):
        for b in range(slots + 2):
            edges[a, b] = scaled(edges[a, b], scale * scale if b <= slots else scale)
    return scale


@inlined
def _dot(edges: Array, vertex: int, rows: Array, row: int, used: int) -> complex:
    total = 0j
    for slot in range(used):
        total += edges[vertex, slot] * rows[row + slot]
    return total


@helper
def _sweep(tables: Tables, slots: int, u: int, counter: Array) -> int:
    """Sweep with slot u over the pairs up to its own, and close its own. Return the last index."""
    edges, table, with_u, digits = tables.edges, tables.table, tables.with_u, tables.digits
    loops, star, closes = len(tables.rows) == 2, slots + 1, u < slots
    open_rows, rows, used = tables.rows[0], tables.rows[len(tables.rows) - 1], min(u + 2, slots)
    below = 1
    for pair in range(u // 2):
        below *= tables.counts[pair] + 1
    for pair in range(used // 2):
        digits[pair] = 0
    size = below * tables.counts[u // 2] if closes else below
    for index in range(size):
        if cancelled(counter):
            break
        stride = 1
        for pair in range(used // 2):
            fewer = index - stride
            for v in range(2 * pair, 2 * pair + 2):
                entry, open_entry = 0j, 0j
                if digits[pair]:
                    entry = edges[v ^ 1, u] * table[fewer]
                    entry += _dot(edges, v ^ 1, rows, fewer * used, used)
                    if loops:
                        entry += edges[v ^ 1, star] * with_u[fewer]
                        open_entry = edges[v ^ 1, star] * table[fewer]
                        open_entry += _dot(edges, v ^ 1, open_rows, fewer * used, used)
                open_rows[index * used + v] = open_entry
                rows[index * used + v] = entry
            stride *= tables.counts[pair] + 1
        if loops:
            with_u[index] = edges[u, star] * table[index]
            with_u[index] += _dot(edges, u, open_rows, index * used, used)
        if closes:
            closed = edges[u + 1, u] * table[index] + edges[u + 1, star] * with_u[index]
            closed += _dot(edges, u + 1, rows, index * used, used)
            table[index + below] = scaled(closed, 1 / (digits[u // 2] + 1))
        for pair in range(used // 2):
            digits[pair] += 1
            if digits[pair] <= tables.counts[pair]:
                break
            digits[pair] = 0
    return size - 1


@helper
def _find_cofactors(job: Job, shot: int, u: int, h: int, tables: Tables, counter: Array) -> None:
    slots = 2 * _pair_up(job.vertices[shot], u, h, tables)
    scale = _collect_edges(job, shot, h, slots, tables)
    tables.table[0], last = 1, 0
    for slot in range(0, slots + 1, 2):
        last = _sweep(tables, slots, slot, counter)
    cofactors, star = tables.cofactors, len(tables.cofactors) - 1
    for position in range(star):
        cofactors[position] = 0
    cofactors[u], log_factorials = tables.table[last], 0.0
    for slot in range(slots):
        cofactors[tables.positions[slot]] += tables.rows[len(tables.rows) - 1, last * slots + slot]
        log_factorials += math.lgamma(tables.counts[slot // 2] + 1) / 2
    # Move the factorials into the scales, so that these are plain cofactors of scaled vertices.
    shrink = math.exp(-log_factorials / max(2 * h, 1))
    cofactors[star] = scaled(tables.with_u[last], shrink)
    for position in range(2 * h + 2):
        job.scales[shot, position] = scale * shrink


@helper
def _read(job: Job, shot: int, last: int, cofactors: Array) -> None:
    vertices, scale = job.vertices[shot], job.scales[shot, last]
    total = 0j
    if len(job.loops):
        total = job.loops[min(shot, len(job.loops) - 1), vertices[last]] * cofactors[last + 1]
    for position in range(last):
        total += edge(job, shot, vertices[last], vertices[position]) * scale * cofactors[position]
    job.amplitudes[shot] = total * scale


@kernel
def _run_shots(job: Job, tables: Tables, draws: DrawScratch, steps: Array, counter: Array) -> None:
    shot = claim(counter)
    while shot < len(job.vertices):
        for index in range(len(steps)):
            op, u, h = steps[index].op, steps[index].u, steps[index].h
            if job.status[shot] != FINISHED or cancelled(counter):
                break
            if op == ADD:
                add_photon(job, shot, u)
            elif op == SWEEP:
                _find_cofactors(job, shot, u, h, tables, counter)
            elif op == DRAW:
                draw_photon(job, shot, u, h, tables.cofactors, draws)
            elif op == READ:
                _read(job, shot, u, tables.cofactors)
        shot = claim(counter)


def run(program: Program, job: Job, threads: int) -> None:
    def take_shots(_: int, counter: Array) -> None:
        _run_shots(job, _tables(program), draw_scratch(job), program.array, counter)

    work = len(job.vertices) * program.work
    share(take_shots, useful_threads(threads, len(job.vertices), work), work)
