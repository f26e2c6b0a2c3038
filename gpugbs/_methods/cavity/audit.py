"""Compute a shot's conditionals more accurately than the sampler does, in order to judge it.

The cavity method (docs/cavity.md) draws a heterodyne outcome z for every mode, and replaces these
by photon counts, one mode in each *step*. Step k treats mode k, the *mode at hand*. Its
*conditional* is its state given the earlier modes' counts and the later modes' z. It holds a loop
hafnian of the earlier photons, with the *edges* B between their modes and the *loops* g. A few
photons, the *focus*, are treated exactly, and the others by mean fields.

An earlier mode i with photons is *occupied*. It feels a *field* G and a *self-edge* Λ. If the
others add δ to its field, its amplitude changes by about exp(μ·δ + χ·δ²/2), and (μ, χ) is its
*response*. It sends the others a capped copy of that, its *message* (y, x). With B's diagonal kept
apart, the equations are

    echoᵢ = Σⱼ Bᵢⱼ²·xⱼ        Λᵢ = Bᵢᵢ + echoᵢ        Gᵢ = gᵢ + Σⱼ Bᵢⱼ·yⱼ − echoᵢ·yᵢ

The last term of G takes out the others' response to the mode's own message, since Λ stands for it.
The loop gᵢ holds the mode's random displacement, and Bᵢⱼ·zⱼ for each mode j that is not yet
counted. So a counted mode's y takes over the part that its z had.

A conditional is stored as p(w − w₀)·exp(E·w²/2 + ℓ·w), where w stands for the mode's a†, p is a
polynomial, and w₀ is the *centre* about which the fields are expanded. `_backends/tasks/cavity.py`
defines that layout, and the members of `CavityState`.

The audit solves the fields of each step afresh, has a larger focus, keeps one more order of the
response, leaves that uncapped, and expands about the drawn count in place of z. But it is the same
kind of approximation as the sampler, and caps its messages by the same rule, so both can fail
together. `marginals.py` is the check that shares nothing with them.

Most arrays have a row for each judged step, and a column for each occupied mode, so the work is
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

_LIST_BYTES = 128  # for each listed count: an allowance for the copies that a few threads hold
_LISTING = "estimating the cavity method's error for modes as bright as these"
# The fields are iterated so often, and each time a message moves by this share of the way to its
# new value. Both numbers are chosen, and convergence is not tested. Full steps could oscillate.
_ITERATIONS, _DAMPING = 10, 0.8
# About so many steps × occupied modes are solved together, which keeps the arrays small.
_ENTRIES_AT_ONCE = 1 << 15


class Depth(NamedTuple):
    """How far an audit goes: its exact photons, and the orders of the response that it keeps."""

    focus: int
    # This is the highest power of χ in the edges that the other modes add (see `conditionals`).
    orders: int

    @classmethod
    def beyond(cls, task: Cavity) -> "Depth":
        """Return a depth that goes further than this sampler.

        The focus is six photons larger than the sampler's, but from 12 to 18. These numbers are
        chosen, and each photon doubles the work. The sampler keeps one order, or two if it has
        `second_orders`, and the audit keeps one more.
        """
        return cls(min(max(12, task.focus + 6), 18), 3 if task.second_orders else 2)


class ShotPath(NamedTuple):
    """All that one shot drew: its heterodyne outcomes z, its loops g and its counts."""

    z: Array
    g: Array  # each mode's loop when its turn comes
    counts: Array


@kernel
def _fill_responses(fields: Array, edges: Array, photons: Array, mu: Array, chi: Array) -> None:
    """Fill `mu` and `chi` for flat arrays of modes. `response` gives μ_s and μ_{s−1} − μ_s.

    μ_s is the μ that a mode has with s photons, and its χ is the product of those two values.
    """
    for at in range(len(fields)):
        last, step = response(fields[at], edges[at], photons[at])
        mu[at], chi[at] = last, last * step


def _responses(fields: Array, edges: Array, photons: Array) -> tuple[Array, Array]:
    """Return the responses (μ, χ) of modes with the fields G and the self-edges Λ.

    All arrays have one shape. A mode without photons has the response (0, 0).
    """
    mu, chi = np.empty((2, *fields.shape), dtype=fields.dtype)
    _fill_responses(fields.ravel(), edges.ravel(), photons.ravel(), mu.ravel(), chi.ravel())
    return mu, chi


def _messages(responses: tuple[Array, Array], stiffness: Array) -> tuple[Array, Array]:
    """Return the messages (y, x), which are the responses (μ, χ) capped near a resonance.

    The rule is the sampler's. `_backends/tasks/cavity.py` describes its constants.

    A *resonance* is a zero of the mode's amplitude, at which its response diverges. Its nearness is
    measured by ρ = min(|χ|, FEW_PHOTONS·|χ/μ|²). χ is multiplied by
    share = min(1, 1/(MESSAGE_CAP·κ·ρ)), where κ is the mode's `stiffness`. μ is multiplied by the
    root of that, since χ diverges as μ² does.

    κ is the sum of |B|² over the mode's edges to others, lowered if it has many neighbours. A
    message x adds Bᵢⱼ²·x to each neighbour's echo, so κ·ρ measures how strongly a resonance acts on
    the others, and the cap keeps that within 1/MESSAGE_CAP. The second term of ρ is the smaller one
    for a mode with more than FEW_PHOTONS photons that is far from any zero, whose χ is large only
    because it is bright. The tiny LEAST_DENOMINATOR prevents a division by zero.
    """
    mu, chi = responses
    size = np.abs(chi)
    # `size / max(brightness, 1)` is ρ, written so as not to divide by μ. χ/μ is the difference
    # μ_{s−1} − μ_s, by which the sampler measures a bright mode's resonance.
    brightness = np.abs(mu) ** 2 / (FEW_PHOTONS * size + LEAST_DENOMINATOR)
    share = 1 / np.maximum(1, MESSAGE_CAP * stiffness * size / np.maximum(brightness, 1))
    return np.sqrt(share) * mu, share * chi


@kernel
def _choose(ranking: Array, photons: Array, chosen: Array) -> None:
    """Fill each step's focus with the photons of the best-ranked modes that fit.

    `ranking` lists each step's occupied modes, the best first, and `photons` has their counts.
    `chosen` is steps × focus, and gets a mode's index once for each of its photons. A mode is taken
    whole or not at all, and the slots that are left over stay −1.
    """
    for step in range(len(ranking)):
        taken = 0
        for index in ranking[step]:
            if taken + photons[step, index] <= chosen.shape[1]:
                for _ in range(photons[step, index]):
                    chosen[step, taken] = index
                    taken += 1


@kernel
def _fill_conditionals(out: Array, edges: Array, loops: Array, sizes: Array, table: Array) -> None:
    """Fill each row of `out` with the conditional of a step, from the focus's exact loop hafnian.

    `edges` is steps × slots × slots, and `loops` is steps × slots. A step's photons are in its
    first `sizes[step]` slots, and the mode at hand is in the very last. `set_conditional` wants it
    right behind the photons, so it is moved there in place. `table` is scratch memory.
    """
    for step in range(len(out)):
        size, last = sizes[step], loops.shape[1] - 1
        for photon in range(size):
            edges[step, size, photon] = edges[step, last, photon]
        edges[step, size, size], loops[step, size] = edges[step, last, last], loops[step, last]
        set_conditional(out[step], edges[step], loops[step], size, table)


@kernel
def _fill_chances(conditionals: Array, chances: Array, ends: Array, scratch: Array) -> None:
    """List each conditional's probabilities of the counts, until they add up to 1 − 10⁻¹¹.

    `ends` gets the count at which they do, which may lie beyond the row of `chances`. It gets
    TOO_HARD if the polynomial cancels too heavily, and the likeliest count if rounding keeps the
    sum from getting there.
    """
    for step in range(len(chances)):
        # `find_count` returns the count at which the cumulative probability passes the target, and
        # lists the probabilities on the way.
        ends[step] = find_count(conditionals[step], 1 - 1e-11, chances[step], scratch)


def count_chances(conditionals: Array) -> Array:
    """Return each conditional's probabilities of the counts, until the rest is negligible.

    The result is steps × counts. A row that cancels too heavily is NaN.
    """
    # The lists' length is not known beforehand. It starts at 64, and grows until it is enough.
    size, ends = 64, np.empty(len(conditionals), dtype=np.int64)
    while True:
        # This refuses if so many bytes are not free, with a message that begins with _LISTING.
        require_memory(_LIST_BYTES * len(conditionals) * size, _LISTING)
        chances = np.zeros((len(conditionals), size))
        _fill_chances(conditionals, chances, ends, np.empty(conditionals.shape[1], dtype=complex))
        # `ends` is also small if the sum fell short, so the lists must have died away too. Two
        # entries are looked at, since squeezed light may lack every other count.
        if ends.max() < size and chances[:, -2:].max() < 1e-12:
            chances[ends == TOO_HARD] = np.nan
            return chances
        size = 2 * max(size, int(ends.max()))


def hellinger(first: Array, second: Array) -> Array:
    """Return ½·Σ(√P − √Q)² for each row. The shorter rows count as padded with zeros.

    This is the squared Hellinger distance, which equals 1 − Σ√(P·Q) for two distributions.
    """
    first, second = sorted((first, second), key=lambda chances: chances.shape[1])
    gaps = np.sqrt(second)
    gaps[:, : first.shape[1]] -= np.sqrt(first)
    return (gaps**2).sum(axis=1) / 2


class SolvedSteps:
    """Some steps of a shot, with their fields solved.

    `modes` lists the occupied modes. These members are steps × those modes: `photons` has the
    counts, or 0 if a mode's turn has not yet come. `links` is B between the mode at hand and them,
    and `loops` is their g at w = w₀. `mu` and `chi` are their uncapped responses, and `y` holds the
    messages that gave those. For each step, `own_loops` is the g of the mode at hand, and `centres`
    is its w₀.
    """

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
        # A mode's message takes the place of its z in the others' loops, so z is the first guess.
        # An empty mode sends 0.
        y, centres = path.z[modes] * (self.photons > 0), path.z[steps] * (path.counts[steps] > 0)
        x = np.zeros_like(y)
        for iteration in range(_ITERATIONS):
            # The echo changes little and takes half the work, so it is renewed every other time.
            if iteration % 2 == 0:
                echo = x @ squares
            self.y, self.centres, self.loops = y, centres, loops + links * centres[:, None]
            fields = self.loops + y @ among - echo * y
            self.mu, self.chi = _responses(fields, state.diagonal[modes] + echo, self.photons)
            new_y, new_x = _messages((self.mu, self.chi), stiffness)
            y, x = y + _DAMPING * (new_y - y), x + _DAMPING * (new_x - x)
            # The centre is the message y that the mode at hand sends with its drawn count, by the
            # same equations as the others. To first order, projecting on that count sets w to y, so
            # the expansion is best there. It is only a point to expand about, so it is fixed after
            # two rounds, and the other messages then settle around it.
            if iteration < 2:
                own_echo = (links**2 * x).sum(axis=1)
                field = self.own_loops + (links * y).sum(axis=1) - own_echo * centres
                own = _responses(field, state.diagonal[steps] + own_echo, path.counts[steps])
                centres, _ = _messages(own, state.stiffness[steps])

    def conditionals(self, focus: int, orders: int) -> Array:
        """Return each step's conditional, with `focus` exact photons and so many orders.

        The result has a row for each step. The occupied modes j outside the focus are summed out.
        For a and b among the focus's photons and the mode at hand, that gives

            edges:  B_ab + R_ab,  with R = B·χ·B + B·χ·B·χ·B + …  up to `orders` factors χ
            loops:  g_a + Σⱼ B_aj·μⱼ − Σ_b R_ab·y_b,  with b in the focus

        Here χ is the diagonal matrix of the modes j. The last sum takes out what those modes have
        already answered to the focus's messages, since R now accounts for that.
        """
        state, each = self.state, np.arange(len(self.steps))[:, None]
        # A mode's claim to the focus grows with its response and with its edge to the mode at hand.
        # The squared edge is raised by a quarter of its mean over all modes, so that the mode's
        # other edges count too. `strengths` holds each mode's Σ|B|². The rule is the sampler's.
        usual = state.strengths[self.modes] / (4 * len(state.pairing))
        claims = np.abs(self.chi) ** 2 * (np.abs(self.links) ** 2 + usual)
        chosen = np.full((len(each), min(focus, self.photons.sum(axis=1).max())), -1)
        _choose((-claims).argsort(kind="stable"), self.photons, chosen)
        # An unused slot holds −1. `is_outside` has a spare last column for those to land in.
        # Elsewhere they pick up the last mode's values, which `_fill_conditionals` ignores.
        is_used, is_outside = chosen >= 0, np.ones((len(each), len(self.modes) + 1), dtype=bool)
        is_outside[each, chosen] = False
        mu, chi = self.mu * is_outside[:, :-1], (self.chi * is_outside[:, :-1])[:, None]
        # `rows` is steps × slots × occupied modes. It has B's row for each photon of the focus, and
        # last that of the mode at hand. `responses` will be R, as steps × slots × slots.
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
        # `pairing` has zeros on its diagonal, so B_ii is added wherever two slots have the same
        # mode.
        edges += state.diagonal[modes][..., None] * (modes[..., None] == modes[:, None])
        # A conditional can be normalised only if its self-edge has |E| < 1. The audit lets |E|
        # reach halfway from the sampler's cap for the mode to 1, and always WIDE_EDGE. That is a
        # fixed size, 0.75, which the sampler allows to dim modes too.
        widest = np.maximum(WIDE_EDGE, (1 + state.widest_edges[self.steps]) / 2)
        edges[:, -1, -1] /= np.maximum(1, np.abs(edges[:, -1, -1]) / widest)
        # `set_conditional` expects B_kk and w₀ in `out`, and needs two numbers for each subset of
        # the focus in `table`. A row of `out` has E at SELF_EDGE, ℓ at FIELD, w₀ at CENTRE, and p
        # from COEFFICIENTS on. The degree of p is at most the size of the focus.
        out = np.zeros((len(each), COEFFICIENTS + chosen.shape[1] + 1), dtype=complex)
        out[:, SELF_EDGE], out[:, CENTRE] = state.diagonal[self.steps], self.centres
        table = np.empty(2 << chosen.shape[1], dtype=complex)
        _fill_conditionals(out, edges, loops.astype(complex), is_used.sum(axis=1), table)
        # Where the audit's own fields run away, its light is pulled in to a few times the mode's
        # *ceiling*, a count that the mode all but never exceeds. The chosen limit on the amplitude
        # is 2·√ceiling + 10. That keeps the list of counts short. The limit hides no error, since
        # such a conditional still has next to no overlap with the sampler's. `field` is a view, so
        # dividing it changes `out`.
        edge, field = out[:, SELF_EDGE], out[:, FIELD]
        # The Gaussian exp(E·w²/2 + ℓ·w) has the mean amplitude (ℓ + E·ℓ*)/(1 − |E|²).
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
    """Return the modes whose photons matter to others, and mode 0, so that there is always one.

    A mode matters if it has photons and an edge to another mode. The result is in rising order.
    """
    matters = (path.counts > 0) & (state.strengths > 0)
    return np.flatnonzero(matters | (np.arange(len(matters)) == 0))


def solve(state: CavityState, path: ShotPath, steps: Array) -> Iterator[SolvedSteps]:
    """Solve the fields at these steps, which must be in rising order, and yield some at a time."""
    modes, done = _occupied(state, path), 0
    among = state.pairing[np.ix_(modes, modes)]
    # path.g[i] includes Bᵢⱼ·zⱼ for every j > i. By step k the outcomes up to z_k are gone, so the
    # terms with i < j ≤ k are taken off. `running` does that from one judged step to the next, and
    # `done` counts the modes that it has dealt with.
    loops = np.empty((len(steps), len(modes)), path.g.dtype)
    running = path.g[modes]
    for row, end in enumerate((steps + 1).tolist()):
        later = np.arange(done, end)[:, None] > modes
        running = running - path.z[done:end] @ (state.pairing[done:end].take(modes, axis=1) * later)
        loops[row], done = running, end
    # However many modes are occupied, at least 8 steps share the matrix products, which is a
    # choice.
    at_once = max(8, _ENTRIES_AT_ONCE // len(modes))
    for own in (slice(first, first + at_once) for first in range(0, len(steps), at_once)):
        # This raises an error if the audit runs in the background and nobody waits for it any more.
        stop_if_abandoned()
        # Only the occupied modes before the last of these steps take part.
        size = max(1, int(modes.searchsorted(steps[own][-1])))
        yield SolvedSteps(state, path, steps[own], among[:size, :size], loops[own, :size])
