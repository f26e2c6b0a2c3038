"""Exact probabilities: of patterns, of the first few photons, and of the total."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._amplitudes import amplitudes_of
from gpugbs._backends.interface import Batch, Graph
from gpugbs._backends.select import cpu_backend
from gpugbs._clicks import click_probabilities
from gpugbs._errors import CapacityError
from gpugbs._memory import format_bytes
from gpugbs._methods.theorem import MAX_PREFIX, Chain
from gpugbs._plan.options import DETECTORS
from gpugbs._states.model import Model
from gpugbs._states.state import GaussianState, model_of
from gpugbs._types import Array

MAX_LISTED_TOTAL = 10**5
_MAX_CLICK_TERMS = 1 << 22


def probability(
    state: GaussianState, patterns: ArrayLike, *, given_total: bool = False, detector: str = "pnr"
) -> Any:
    """The probability of a pattern (a float), or of each pattern in a stack (an array).

    Args:
        patterns: the count of each mode, or an array … × modes of them.
        given_total: give the probability among the patterns with the same total.
        detector: "pnr" for photon counts, or "threshold" for clicks.
    """
    model = model_of(state)
    given_total = _checks.flag("given_total", given_total)
    _checks.choice("detector", detector, DETECTORS)
    counts = _checks.patterns("patterns", patterns, model.modes, detector)
    flat = counts.reshape(-1, model.modes)
    totals = flat.sum(axis=1, dtype=np.int64)
    if detector == "threshold":
        model.require_strength("the probability of a click pattern depends on")
        norms = _click_total_probabilities(model, totals) if given_total else np.ones(len(flat))
        values = np.minimum(click_probabilities(model, flat) / np.where(norms > 0, norms, 1), 1)
    else:
        if not given_total:
            model.require_strength("a probability depends on, unless given_total=True")
        logs = amplitudes_of(model).log_probabilities(flat)
        if given_total:
            possible = np.isfinite(logs)
            logs[possible] -= model.totals.log_probabilities(int(totals.max(initial=0)))[
                totals[possible]
            ]
        values = np.exp(logs)
    return values.reshape(counts.shape[:-1]) if counts.ndim > 1 else float(values[0])


def _click_total_probabilities(model: Model, totals: Array) -> Array:
    """The probability of each number of clicks, which takes a sum over all its patterns."""
    distinct, result = np.unique(totals).tolist(), np.empty(len(totals))
    for clicks in distinct:
        if (terms := math.comb(model.modes, clicks) << clicks) > _MAX_CLICK_TERMS:
            raise CapacityError(
                f"given_total with {clicks} clicks in {model.modes} modes sums {terms:.3g} terms, "
                f"and the limit is {_MAX_CLICK_TERMS:.3g}"
            )
    for clicks in distinct:
        chosen = np.array(list(itertools.combinations(range(model.modes), clicks)), dtype=int)
        patterns = np.zeros((len(chosen), model.modes), dtype=np.int8)
        np.put_along_axis(patterns, chosen, 1, axis=1)
        result[totals == clicks] = click_probabilities(model, patterns).sum()
    return result


def marginal(state: GaussianState, positions: ArrayLike, *, photons: int) -> float:
    """The paper's qₙ(x₁ … x_k), for an ideal state with n photons.

    It is the probability that the first k photons, in a random order, lie in the modes
    `positions`, which count from 0.
    """
    model = model_of(state)
    photons = _checks.count("photons", photons)
    prefix = _checks.whole_numbers("positions", positions)
    if model.mixture.ideal is None:
        raise ValueError("marginal needs an ideal state: equal squeezing, no loss, no displacement")
    if prefix.ndim != 1 or len(prefix) > photons:
        raise ValueError(
            f"positions must be a list of at most photons={photons} modes, "
            f"not of shape {prefix.shape}"
        )
    if prefix.max(initial=0) >= model.modes:
        raise ValueError(f"positions must lie in 0 … {model.modes - 1}, but has {prefix.max()}")
    if photons % 2 or (photons and model.mixture.ideal == 0):
        raise ValueError(f"the state never holds photons={photons}: it has pairs only, or none")
    if len(prefix) == 0:
        return 1.0
    if len(prefix) > MAX_PREFIX:
        raise CapacityError(f"positions has {len(prefix)} photons, and the limit is {MAX_PREFIX}")
    chain, backend = Chain(photons, model.modes, len(prefix), polyspace=False), cpu_backend()
    if (needed := backend.footprint(chain)) > (available := backend.memory()):
        raise CapacityError(
            f"the marginal of {len(prefix)} photons needs {format_bytes(needed)}, "
            f"and {format_bytes(available)} is free"
        )
    batch = Batch.unplaced(np.zeros((1, len(prefix))))
    batch.vertices[0, :-1] = prefix[:-1]
    graph = Graph(model.mixture.pairing[None] / model.mixture.ideal, model.modes, unitary=True)
    return float(chain.probabilities(backend.run_chain(chain, graph, batch))[prefix[-1]])


def photon_number_distribution(state: GaussianState, max_photons: int) -> Array:
    """P(0) … P(max_photons) for the total photon number. It is not renormalised."""
    model = model_of(state)
    max_photons = _checks.count("max_photons", max_photons)
    model.require_strength("the distribution of the total depends on")
    if max_photons > MAX_LISTED_TOTAL:
        raise CapacityError(f"max_photons is {max_photons}, and the limit is {MAX_LISTED_TOTAL}")
    return np.exp(model.totals.log_probabilities(max_photons))
