"""Compute a shot's conditionals more accurately than the sampler does, in order to judge it. A
*conditional* is the state of one mode given all others; `_backends/tasks/cavity.py` defines the
rest.

The audit solves the fields of each step afresh, has a larger focus, keeps one more order of the
response, leaves that uncapped, and expands about the drawn count in place of z. But it is the same
kind of approximation as the sampler, and caps its messages by the same rule, so both can fail
together. `marginals.py` is the check that shares nothing with them.

Every array has a row for each judged step, and a column for each occupied mode, so the work is
matrix products.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpugbs._backends.conditional import find_count, response, set_conditional
from gpugbs._backends.tasks.cavity import (
    CENTRE,
    COEFFICIENTS,
    FEW_PHOTONS,
    FIELD,
    LEAST_DENOMINATOR,
    MESSAGE_CAP,
    SELF_EDGE,
    TOO_HARD,
    WIDE_EDGE,
    Cavity,
    CavityState,
)
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array

_LIST_BYTES = 128  # for each listed count: the copies that a few threads hold at one time
_LISTING = "estimating the cavity method's error for modes as bright as these"
_ITERATIONS, _DAMPING = 10, 0.8
_ENTRIES_AT_ONCE = 1 << 15  # steps × occupied modes


class Depth(NamedTuple):
    """How far an audit goes: its exact photons, and the orders of the response that it keeps."""

    focus: int
    orders: int  # of the response

    @classmethod
    def beyond(cls, task: Cavity) -> "Depth":
        """Return a depth that goes further than this sampler."""
        return cls(min(max(12, task.focus + 6), 18), 3 if task.second_orders else 2)


class ShotPath(NamedTuple):
    """All that one shot drew: its heterodyne outcomes z, its loops g and its counts."""

    z: Array
    g: Array  # each mode's loop when its turn comes
    counts: Array


@kernel
def _fill_responses(fields: Array, edges: Array, photons: Array, mu: Array, chi: Array) -> None:
    for at in range(len(fields)):
        last, step = response(fields[at], edges[at], photons[at])
        mu[at], chi[at] = last, last * step


def _responses(fields: Array, edges: Array, photons: Array) -> tuple[Array, Array]:
    """Return the responses (μ, χ) of modes with the loops G and the self-edges Λ."""
    mu, chi = np.empty((2, *fields.shape), dtype=fields.dtype)
    _fill_responses(fields.ravel(), edges.ravel(), photons.ravel(), mu.ravel(), chi.ravel())
    return mu, chi


def _messages(responses: tuple[Array, Array], stiffness: Array) -> tuple[Array, Array]:
    """Return the messages (y, x), which are the responses (μ, χ) capped near a resonance.

    The rule is the sampler's. `_backends/tasks/cavity.py` describes its constants.
    """
    mu, chi = responses
    size = np.abs(chi)
    # χ/μ is the difference μ_{s−1} − μ_s, by which the sampler measures a bright mode's resonance.
    brightness = np.abs(mu) ** 2 / (FEW_PHOTONS * size + LEAST_DENOMINATOR)
    share = 1 / np.maximum(1, MESSAGE_CAP * stiffness * size / np.maximum(brightness, 1))
    return np.sqrt(share) * mu, share * chi


@kernel
def _choose(ranking: Array, photons: Array, chosen: Array) -> None:
    """List the photons of the best-ranked modes that fit. The rest of `chosen` stays −1."""
    for step in range(len(ranking)):
        taken = 0
        for index in ranking[step]:
            if taken + photons[step, index] <= chosen.shape[1]:
                for _ in range(photons[step, index]):
                    chosen[step, taken] = index
                    taken += 1


@kernel
def _fill_conditionals(out: Array, edges: Array, loops: Array, sizes: Array, table: Array) -> None:
    for step in range(len(out)):
        size, last = sizes[step], loops.shape[1] - 1
        for photon in range(size):  # the mode at hand moves up behind the photons
            edges[step, size, photon] = edges[step, last, photon]
        edges[step, size, size], loops[step, size] = edges[step, last, last], loops[step, last]
        set_conditional(out[step], edges[step], loops[step], size, table)


@kernel
def _fill_chances(conditionals: Array, chances: Array, ends: Array, scratch: Array) -> None:
    for step in range(len(chances)):
        ends[step] = find_count(conditionals[step], 1 - 1e-11, chances[step], scratch)


def count_chances(conditionals: Array) -> Array:
    """Return each conditional's probabilities of the counts, until the rest is negligible.

    The result is steps × counts. A row that cancels too heavily is NaN.
    """
    size, ends = 64, np.empty(len(conditionals), dtype=np.int64)
    while True:
        require_memory(_LIST_BYTES * len(conditionals) * size, _LISTING)
        chances = np.zeros((len(conditionals), size))
        _fill_chances(conditionals, chances, ends, np.empty(conditionals.shape[1], dtype=complex))
        if ends.max() < size and chances[:, -2:].max() < 1e-12:
            chances[ends == TOO_HARD] = np.nan
            return chances
        size = 2 * max(size, int(ends.max()))


def hellinger(first: Array, second: Array) -> Array:
    """Return ½·Σ(√P − √Q)² for each row. The shorter rows count as padded with zeros."""
    first, second = sorted((first, second), key=lambda chances: chances.shape[1])
    gaps = np.sqrt(second)
    gaps[:, : first.shape[1]] -= np.sqrt(first)
    return (gaps**2).sum(axis=1) / 2


class SolvedSteps:
    """Some steps of a shot, with their fields solved."""

    def __init__(
        self, state: CavityState, path: ShotPath, steps: Array, among: Array, loops: Array
    ) -> None:
        """Iterate the messages of all these steps at once, with damping.

        `among` is B between the occupied modes. `loops` has their g at each step k, without the
        share of z_k.
        """
        self.state, self.steps, self.among, self.own_loops = state, steps, among, path.g[steps]
        self.modes = modes = _occupied(state, path)[: len(among)]
        self.photons = path.counts[modes] * (modes < steps[:, None])
        self.links = links = state.pairing[np.ix_(steps, modes)]
        squares, stiffness = among**2, state.stiffness[modes]
        y, centres = path.z[modes] * (self.photons > 0), path.z[steps] * (path.counts[steps] > 0)
        x = np.zeros_like(y)
        for iteration in range(_ITERATIONS):
            if iteration % 2 == 0:  # it changes little, and takes half the work
                echo = x @ squares
            self.y, self.centres, self.loops = y, centres, loops + links * centres[:, None]
            fields = self.loops + y @ among - echo * y
            self.mu, self.chi = _responses(fields, state.diagonal[modes] + echo, self.photons)
            new_y, new_x = _messages((self.mu, self.chi), stiffness)
            y, x = y + _DAMPING * (new_y - y), x + _DAMPING * (new_x - x)
            if iteration < 2:  # the centre is the message that the drawn count sends
                own_echo = (links**2 * x).sum(axis=1)
                field = self.own_loops + (links * y).sum(axis=1) - own_echo * centres
                own = _responses(field, state.diagonal[steps] + own_echo, path.counts[steps])
                centres, _ = _messages(own, state.stiffness[steps])

    def conditionals(self, focus: int, orders: int) -> Array:
        """Return each step's conditional, with `focus` exact photons and so many orders."""
        state, each = self.state, np.arange(len(self.steps))[:, None]
        # A mode's claim to the focus grows with its response and with its edge to the mode at hand.
        # The squared edge is raised by a quarter of its mean over all modes, so that the mode's
        # other edges count too.
        usual = state.strengths[self.modes] / (4 * len(state.pairing))
        claims = np.abs(self.chi) ** 2 * (np.abs(self.links) ** 2 + usual)
        chosen = np.full((len(each), min(focus, self.photons.sum(axis=1).max())), -1)
        _choose((-claims).argsort(kind="stable"), self.photons, chosen)
        is_used, is_outside = chosen >= 0, np.ones((len(each), len(self.modes) + 1), dtype=bool)
        is_outside[each, chosen] = False
        mu, chi = self.mu * is_outside[:, :-1], (self.chi * is_outside[:, :-1])[:, None]
        rows = np.concatenate([self.among[chosen], self.links[:, None]], axis=1)
        weighted = term = rows * chi
        for _ in range(orders - 1):
            term = (term.reshape(-1, len(self.modes)) @ self.among).reshape(rows.shape) * chi
            weighted = weighted + term
        responses = weighted @ rows.swapaxes(1, 2)
        # A mode's message is shared out among its photons.
        y = self.y[each, chosen] * is_used / np.maximum(self.photons[each, chosen], 1)
        loops = np.column_stack([self.loops[each, chosen], self.own_loops])
        loops = loops + (rows @ mu[..., None] - responses[..., :-1] @ y[..., None])[..., 0]
        modes = np.column_stack([self.modes[chosen], self.steps])
        edges = responses + state.pairing[modes[..., None], modes[:, None]].astype(complex)
        edges += state.diagonal[modes][..., None] * (modes[..., None] == modes[:, None])
        # The audit lets |E| reach halfway from the sampler's cap to 1.
        widest = np.maximum(WIDE_EDGE, (1 + state.widest_edges[self.steps]) / 2)
        edges[:, -1, -1] /= np.maximum(1, np.abs(edges[:, -1, -1]) / widest)
        out = np.zeros((len(each), COEFFICIENTS + chosen.shape[1] + 1), dtype=complex)
        out[:, SELF_EDGE], out[:, CENTRE] = state.diagonal[self.steps], self.centres
        table = np.empty(2 << chosen.shape[1], dtype=complex)
        _fill_conditionals(out, edges, loops.astype(complex), is_used.sum(axis=1), table)
        # Where the audit's own fields run away, its light is pulled in to a few times the mode's
        # ceiling. It then still differs fully from the sampler's, and its list of counts is short.
        edge, field = out[:, SELF_EDGE], out[:, FIELD]
        # A Gaussian with the loop G and the self-edge E has the amplitude (G + E·G*)/(1 − |E|²).
        mean = np.abs(field + edge * field.conj()) / (1 - np.abs(edge) ** 2)
        field /= np.maximum(1, mean / (2 * np.sqrt(state.ceilings[self.steps]) + 10))
        return out

    def chances(self, focus: int, orders: int) -> Array:
        """Return the probabilities of the counts, as steps × counts.

        A step whose polynomial cancels too heavily is done again with half the focus.
        """
        chances = count_chances(self.conditionals(focus, orders))
        if focus and (is_lost := np.isnan(chances[:, 0])).any():
            other = self.chances(focus // 2, orders)
            size = max(chances.shape[1], other.shape[1])
            both = (np.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in (other, chances))
            return np.where(is_lost[:, None], *both)
        return chances


def _occupied(state: CavityState, path: ShotPath) -> Array:
    """Return the modes whose photons matter to others, and mode 0, so that there is always one."""
    matters = (path.counts > 0) & (state.strengths > 0)
    return np.flatnonzero(matters | (np.arange(len(matters)) == 0))


def solve(state: CavityState, path: ShotPath, steps: Array) -> Iterator[SolvedSteps]:
    """Solve the fields at these steps, which must be in rising order, and yield some at a time."""
    modes, done = _occupied(state, path), 0
    among = state.pairing[np.ix_(modes, modes)]
    loops = np.empty((len(steps), len(modes)), path.g.dtype)
    running = path.g[modes]
    for row, end in enumerate((steps + 1).tolist()):
        later = np.arange(done, end)[:, None] > modes
        running = running - path.z[done:end] @ (state.pairing[done:end].take(modes, axis=1) * later)
        loops[row], done = running, end
    at_once = max(8, _ENTRIES_AT_ONCE // len(modes))
    for own in (slice(first, first + at_once) for first in range(0, len(steps), at_once)):
        stop_if_abandoned()
        size = max(1, int(modes.searchsorted(steps[own][-1])))
        yield SolvedSteps(state, path, steps[own], among[:size, :size], loops[own, :size])
