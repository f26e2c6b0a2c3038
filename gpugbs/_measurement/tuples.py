"""The exact joint cumulants of the readings, for any tuples of distinct detectors."""

import math
from functools import reduce

import numpy as np

from gpugbs._background import stop_if_abandoned
from gpugbs._measurement.detectors import Readout
from gpugbs._measurement.moments import ReadingMoments
from gpugbs._measurement.partitions import from_moments
from gpugbs._states.linalg import SMALL_SIZE
from gpugbs._states.state import State
from gpugbs._types import Array

_MODES_AT_ONCE = 2048  # whose moments are made together
_ENTRIES_AT_ONCE = 1 << 21


def exact_cumulants(state: State, readout: Readout, tuples: Array) -> Array:
    readout.dark_counts(state.detectors)
    used = np.unique(tuples)
    if len(used) > _MODES_AT_ONCE:
        parts = np.array_split(tuples, 1 + tuples.size // (_MODES_AT_ONCE // 4))
        return np.concatenate([exact_cumulants(state, readout, part) for part in parts])
    if not len(tuples):
        return np.zeros(0)
    if len(used) < state.detectors and state.modes > SMALL_SIZE:
        state = state.at_detectors(used)
        readout = readout.at(used)
        tuples = used.searchsorted(tuples)
    order, moments = tuples.shape[1], ReadingMoments(state, readout)
    if readout.most is None:
        return _of_counts(state, tuples) + (moments.dark[tuples[:, 0]] if order == 1 else 0)
    (offset, first, _), products = moments.functions, np.ones((1 << order, len(tuples)))
    for subset in range(1, 1 << order):
        products[subset] = state.generating.mean_products(
            first, tuples[:, subset >> np.arange(order) & 1 == 1]
        )
    return from_moments(products) + offset * (order == 1)


def tuple_work(moments: ReadingMoments, order: int) -> float:
    state = moments.state
    if moments.readout.most is not None:
        return sum(
            math.comb(order, size) * state.layout.work(moments.functions[1], size)
            for size in range(1, order + 1)
        )
    size = 2 * (order * state.routes.residents.shape[1] + len(state.routes.spreading))
    return 2.0**order * (size**3 / 4 + 20 * size**2)


def _of_counts(state: State, tuples: Array) -> Array:
    """The coefficient of u₁·…·uₙ in ln F(1 + u) = Σₖ tr (U·X)ᵏ/2k + Σₖ dᵀ·(U·X)ᵏ·U·d.

    U = Σ uᵢ·diag(Pᵢ). The terms of a subset follow from those with one detector fewer.
    """
    routes, (excess, centre), order = state.routes, state.generating.light, tuples.shape[1]
    size = 2 * (order * routes.residents.shape[1] + len(routes.spreading))
    if len(tuples) > 1 and len(tuples) * size**2 << order > 8 * _ENTRIES_AT_ONCE:
        stop_if_abandoned()
        return np.concatenate([_of_counts(state, half) for half in np.array_split(tuples, 2)])
    residents = routes.residents[tuples]
    is_own = (residents >= 0)[:, None] * np.eye(order)[..., None]
    chances = np.concatenate(
        [is_own.reshape(len(tuples), order, -1), routes.spread[tuples]], axis=2
    )
    modes = np.hstack(
        [
            residents.reshape(len(tuples), -1) % state.modes,
            np.tile(routes.spreading, (len(tuples), 1)),
        ]
    )
    own, chances = np.hstack([modes, modes + state.modes]), np.tile(chances, 2)
    x, d = excess[own[:, :, None], own[:, None]], centre[own]
    ahead = [np.concatenate([x, d[..., None]], axis=2)]
    for subset in range(1, 1 << order):
        bits = [bit for bit in range(order) if subset >> bit & 1]
        power = reduce(
            np.add, (chances[:, bit, :, None] * ahead[subset ^ 1 << bit] for bit in bits)
        )
        ahead.append(x @ power)
    traces = np.einsum("taa->t", power[..., :-1])
    return traces / (2 * order) + np.einsum("ta,ta->t", power[..., -1], d)
