"""The compiled loop of `generating.py`."""

from typing import Any

import numpy as np

from gpugbs._compiled.jit import helper, kernel
from gpugbs._compiled.threads import cancelled, claim, default_threads, share, useful_threads
from gpugbs._states.routing import Routing
from gpugbs._types import Array

_ROWS_PER_CLAIM = 16


@helper
def _value(light: Any, modes: Array, losses: Array, work: Array) -> Any:
    """F, by integrating out one quadrature after another. Index 0 of `work` borders X with d."""
    (excess, centre), size = light, 2 * len(modes)
    work[0, 0] = 0
    for row in range(size):
        axis = modes[row >> 1] + (row & 1) * (len(centre) >> 1)
        work[row + 1, 0] = centre[axis]
        for column in range(row + 1):
            other = modes[column >> 1] + (column & 1) * (len(centre) >> 1)
            work[row + 1, column + 1] = excess[axis, other]
    roots = work[0, 0] + 1
    for last in range(size, 0, -1):
        loss, links = losses[(last - 1) >> 1], work[last]
        pivot = 1 + loss * links[last]  # it is never negative, so its principal root is right
        roots, gain = roots * np.sqrt(pivot), loss / pivot
        for row in range(last):
            own, factor = work[row], gain * links[row]
            for column in range(row + 1):
                own[column] -= factor * links[column]
    return np.exp(work[0, 0]) / roots


@kernel
def _sum_rows(
    light: Any, routing: Any, functional: Any, rows: Any, scratch: Any, counter: Array
) -> None:
    (residents, spreading, spread), (sets, out), (modes, losses, work) = routing, rows, scratch
    nodes, first = len(functional.losses), _ROWS_PER_CLAIM * claim(counter)
    while first < len(sets):
        for row in range(first, min(first + _ROWS_PER_CLAIM, len(sets))):
            out[row] = 0
            for choice in range(nodes ** sets.shape[1]):
                if cancelled(counter):
                    return
                count, weight = len(spreading), functional.weights[0, 0] * 0 + 1
                for at in range(count):
                    modes[at], losses[at] = spreading[at], 0
                for detector in sets[row]:
                    choice, node = divmod(choice, nodes)
                    weight *= functional.weights[detector, node]
                    for at in range(len(spreading)):
                        losses[at] += spread[detector, at] * functional.losses[node]
                    for mode in residents[detector]:
                        modes[count], losses[count] = mode, functional.losses[node]
                        count += mode >= 0
                out[row] += (weight * _value(light, modes[:count], losses, work)).real
        first = _ROWS_PER_CLAIM * claim(counter)


def add_up(light: Any, routing: Routing, functional: Any, sets: Array, work: float) -> Array:
    out, size, dtype = np.empty(len(sets)), routing.reach(sets.shape[1]), functional.losses.dtype
    routes = routing.residents, routing.spreading, np.ascontiguousarray(routing.spread)

    def take_rows(_: int, counter: Array) -> None:
        square = np.empty((2 * size + 1, 2 * size + 1), dtype)
        scratch = np.empty(size + 1, np.int64), np.empty(size + 1, dtype), square
        _sum_rows(light, routes, functional, (sets, out), scratch, counter)

    share(take_rows, useful_threads(default_threads(), len(out) // _ROWS_PER_CLAIM, work), work)
    return out
