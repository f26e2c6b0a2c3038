"""Turn a program's steps into launches."""

import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import DEFAULT_SHARED_BYTES, WARP, threads_for
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._contract import counting
from gpugbs._contract.program import (
    ADD,
    BALANCE,
    DRAW,
    READ,
    REUSE,
    SWEEP,
    TOLERANCE,
    Program,
    Step,
)

_ROW_WORK = 60_000  # a counted row is a chain of waits for memory, so it is priced by its time


def _layer_size(h: int) -> int:
    return 2 * (h // 2 + 1) * math.comb(h, h // 2 + 1)


def _counted_sizes(program: Program) -> tuple[int, int, int]:
    """The most classes, the entries in L, and those in L, E and the rows of cofactors together."""
    assert program.kinds is not None
    table = counting.table_size(counting.worst_counts(program.pairs - 1, program.kinds))
    return program.kinds, table, table * (2 + 2 * program.kinds * (1 + program.loops))


def footprint(program: Program, dtype: np.dtype[Any]) -> int:
    n = 2 * program.pairs
    if program.is_crowded:
        most, _, entries = _counted_sizes(program)
        return 16 * (entries + (2 * most + 2) ** 2 + 2 * n)
    entries = program.plain_table_size + 2 * _layer_size(program.pairs - 1) + (n + 1) * (n + 2)
    return entries * dtype.itemsize


def _shot_step(shots: DeviceShots, step: Step) -> None:
    position, h, n = step.u, step.h, shots.n
    if step.op == READ or (step.op == DRAW and step.storage == REUSE):
        tolerance = TOLERANCE[shots.precision] * (step.op == DRAW)
        shots.launch_each("read_amplitude", n, position=position, h=h, tolerance=tolerance)
    if step.op == BALANCE:
        shots.launch("balance", WARP, 10 * n * n, 8 * n)
    elif step.op == ADD:
        shots.launch_each("add_photon", shots.n, position=position)
    elif step.op == DRAW:
        terms = (shots.named["rank"] or 2 * h + 2) + 1
        threads, work = threads_for(shots.modes), terms * (shots.modes + terms)
        shots.launch("weigh_candidates", threads, work, 32 * terms, position=position, h=h)
        shots.choose_mode(position)


def run_tabulated(program: Program, shots: DeviceShots, block_pairs: int) -> None:
    """Sweeps over more than `block_pairs` pairs are spread over the device, layer by layer."""
    n = shots.n
    shots.named["table_size"] = program.plain_table_size
    shots.allocate("tables", program.plain_table_size)
    shots.allocate("layers", 2 * _layer_size(program.pairs - 1))
    shots.allocate("matrices", (n + 1) ** 2)
    shots.allocate("cofactors", n + 1)
    for step in program.plain_steps:
        if step.sweeps:
            _sweep(shots, step, layered=step.h > block_pairs)
        else:
            _shot_step(shots, step)


def _sweep(shots: DeviceShots, step: Step, layered: bool) -> None:
    h = step.h
    side, itemsize = 2 * h + 3, shots.dtype.itemsize
    shots.launch("collect_edges", threads_for(side * side // 4), 4 * side * side, side=side)
    named = {"op": step.op, "u": step.u, "h": h, "layer_size": _layer_size(h)}
    matrix_bytes, subset_work = side * side * itemsize, 2 * (h + 2) ** 2
    if layered:
        for size in range(h + 1):
            threads = threads_for(math.comb(h, size))
            blocks = math.ceil(math.comb(h, size) / threads)
            work = threads * subset_work
            shots.launch(
                "sweep_layer",
                threads,
                work,
                matrix_bytes,
                blocks,
                size=size,
                blocks=blocks,
                **named,
            )
        return
    with_layers = matrix_bytes + 2 * _layer_size(h) * itemsize
    in_shared = with_layers <= DEFAULT_SHARED_BYTES
    threads, shared = threads_for(math.comb(h, h // 2)), with_layers if in_shared else matrix_bytes
    shots.launch("sweep_shots", threads, subset_work << h, shared, 1, in_shared=in_shared, **named)


def run_counted(program: Program, shots: DeviceShots) -> None:
    """Each SWEEP starts afresh, so LOOP and CLOSE are skipped."""
    (most, table, entries), n = _counted_sizes(program), shots.n
    shots.named |= {"most": most, "table_size": table}
    shots.allocate("memory", entries)
    shots.allocate("matrices", (2 * most + 2) ** 2)
    shots.allocate("pairings", 3 * most + 2, np.int32)
    shots.allocate("copies", n, np.int32)
    shots.allocate("cofactors", n + 1)
    rows_at_once = max(1, int(shots.gpu.launch_work / _ROW_WORK))
    for step in program.steps:
        if step.op == SWEEP:
            shots.launch_each("pair_up", n * n, u=step.u, h=step.h)
            rows = 2 * table
            for begin in range(0, rows, rows_at_once):
                end = min(begin + rows_at_once, rows)
                work = (end - begin) * 8 * WARP * most
                shots.launch("repeated_sweep", WARP, work, begin=begin, end=end)
            shots.launch_each("repeated_cofactors", 10 * n, u=step.u, h=step.h)
        else:
            _shot_step(shots, step)
