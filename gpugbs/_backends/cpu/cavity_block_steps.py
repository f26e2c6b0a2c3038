"""The CPU's kernels for the cavity method by blocks.

`Panel` in `tasks/cavity_blocks.py` says what each does, and defines the words and the arrays.
`kernels/cavity/blocks.cu` has the same kernels for a GPU.
"""

import math
from typing import NamedTuple

from gpugbs._backends.conditional import find_count, norm, response, set_conditional, times
from gpugbs._backends.cpu.cavity_guards import plausible_count, restrained
from gpugbs._backends.tasks.cavity import (
    CENTRE,
    COEFFICIENTS,
    DEGREE,
    FEW_PHOTONS,
    FIELD,
    LEAST_SCORE,
    MESSAGE_CAP,
    SELF_EDGE,
    TOO_HARD,
)
from gpugbs._backends.tasks.cavity_blocks import BLOCK_FOCUS, LINK_CAP
from gpugbs._core.compiled.jit import inlined, kernel, pasted, reordered
from gpugbs._core.types import Array

_CHANGES = BLOCK_FOCUS  # the row of `weighted` and of `couplings` that follows those of the focus


class Modes(NamedTuple):
    """The members of `BlockState` that the kernels read."""

    pairing: Array
    diagonal: Array
    strengths: Array
    stiffness: Array
    widest_edges: Array
    ceilings: Array


class Shots(NamedTuple):
    """A panel's arrays that have an entry for each mode."""

    rows: Array  # those that hold a shot
    z: Array
    start: Array  # γ + B·z, which is each mode's field before any is measured
    photons: Array
    fields: Array
    echoes: Array
    x: Array
    answered: Array
    weighted: Array


class Focus(NamedTuple):
    """Each row's exact photons. A mode with several shares its y and ȳ out among them."""

    members: Array  # the mode of each
    sizes: Array  # how many there are
    left_out: Array  # how many other photons the background has in coupled modes
    y: Array
    answered: Array
    loops: Array
    edges: Array


class Block(NamedTuple):
    first: int
    most_surprise: float
    couplings: Array
    responses: Array
    news: Array


class Results(NamedTuple):
    places: Array  # for each of `Shots.rows`: its index in the batch
    uniforms: Array  # likewise, with a number for each mode
    counts: Array  # the batch's
    conditionals: Array


class Scratch(NamedTuple):
    """One shot's block of modes, and the room for one conditional."""

    fields: Array  # ℓ of each mode, without the focus
    self_edges: Array
    from_focus: Array  # what the focus's messages add to each field
    sent: Array  # the y that each drawn mode has put into the others' fields
    links: Array  # E between the modes
    to_focus: Array  # E between them and the focus
    edges: Array
    loops: Array
    table: Array
    conditional: Array
    stages: Array


@inlined
def _capped(
    field: complex, edge: complex, photons: int, stiffness: float
) -> tuple[complex, complex, float]:
    """Return a mode's μ and χ with their resonance capped at 1/stiffness, and |χ| before that.

    `step` is μ_{s−1} − μ_s. The resonance is |χ|, or FEW_PHOTONS·|step|² if that is less, as it is
    for a bright mode.
    """
    mu, step = response(field, edge, photons)
    chi = mu * step
    size = math.sqrt(norm(chi))
    excess = stiffness * min(size, FEW_PHOTONS * norm(step))
    if excess > 1:
        return times(mu, 1 / math.sqrt(excess)), times(chi, 1 / excess), size
    return mu, chi, size


@inlined
def _answer(modes: Modes, shots: Shots, row: int, j: int) -> tuple[complex, complex, float]:
    """Return the message (y, x) of the background's mode j, and its |χ|."""
    if shots.photons[row, j] <= 0:
        return 0j, 0j, 0.0
    field, edge = shots.fields[row, j], modes.diagonal[j] + shots.echoes[row, j]
    return _capped(field, edge, shots.photons[row, j], MESSAGE_CAP * modes.stiffness[j])


@kernel
def answer_and_restart(modes: Modes, shots: Shots, first: int, has_diagonal: bool) -> None:
    for row in shots.rows:
        for j in range(first):
            y = _answer(modes, shots, row, j)[0]
            change = shots.weighted[row, _CHANGES, j] = y - shots.z[row, j]
            field = shots.start[row, j] - shots.echoes[row, j] * shots.answered[row, j]
            shots.fields[row, j] = field - modes.diagonal[j] * change if has_diagonal else field
            shots.answered[row, j] = y


@kernel
def answer_and_choose(modes: Modes, shots: Shots, focus: Focus, first: int, claims: Array) -> None:
    for row in shots.rows:
        # The best claims so far stay in falling order, and a later mode wins a tie.
        best, coupled = focus.members[row], 0
        for rank in range(BLOCK_FOCUS):
            claims[rank], best[rank] = 0, -1
        for j in range(first):
            y, shots.x[row, j], size = _answer(modes, shots, row, j)
            shots.weighted[row, _CHANGES, j] = y - shots.z[row, j]
            photons = shots.photons[row, j] if modes.strengths[j] > 0 else 0
            coupled += photons
            claim, rank = size * modes.strengths[j] + LEAST_SCORE, BLOCK_FOCUS - 1
            if claim >= claims[rank] and 0 < photons <= BLOCK_FOCUS:
                while rank and claim >= claims[rank - 1]:
                    claims[rank], best[rank] = claims[rank - 1], best[rank - 1]
                    rank -= 1
                claims[rank], best[rank] = claim, j
        taken = 0
        for j in (best[0], best[1], best[2], best[3]):
            if j >= 0 and taken + shots.photons[row, j] <= BLOCK_FOCUS:
                for _ in range(shots.photons[row, j]):
                    focus.members[row, taken] = j
                    taken += 1
        focus.sizes[row], focus.left_out[row] = taken, coupled - taken


@reordered
def _multiply(out: Array, left: Array, right: Array, count: int) -> None:
    for j in range(count):
        out[j] = left[j] * right[j]


@reordered
def _dot(left: Array, right: Array, count: int) -> complex:
    total = left[0] * right[0]
    for j in range(1, count):
        total += left[j] * right[j]
    return total


@kernel
def weigh_focus(modes: Modes, shots: Shots, focus: Focus, first: int) -> None:
    """The loops are ℓ_w = start_w + Σⱼ B_wj·cⱼ − Σ R_ww′·ȳ_w′, for w and w′ in the focus."""
    for row in shots.rows:
        members, changes = focus.members[row, : focus.sizes[row]], shots.weighted[row, _CHANGES]
        loops, answered = focus.loops[row], focus.answered[row]
        for w, j in enumerate(members):
            focus.y[row, w] = times(changes[j] + shots.z[row, j], 1 / shots.photons[row, j])
            answered[w] = times(shots.answered[row, j], 1 / shots.photons[row, j])
        for j in members:
            changes[j], shots.x[row, j] = -shots.z[row, j], 0
        for w, j in enumerate(members):
            _multiply(shots.weighted[row, w], modes.pairing[j], shots.x[row], first)
            loops[w] = shots.start[row, j] + _dot(modes.pairing[j], changes, first)
            for other, i in enumerate(members[: w + 1]):
                indirect = _dot(modes.pairing[i], shots.weighted[row, w], first)
                direct = modes.diagonal[j] if i == j else modes.pairing[j, i]
                focus.edges[row, w, other] = direct + indirect
                loops[w] -= indirect * answered[other]
                if other < w:
                    loops[other] -= indirect * answered[w]


@kernel
def fill_pair_table(rows: Array, first: int, table: Array) -> None:
    """`rows` are the block's rows of B."""
    for a in range(len(rows)):
        for b in range(a + 1):
            _multiply(table[a * (a + 1) // 2 + b], rows[a], rows[b], first)


@pasted
def _open_block(
    modes: Modes, shots: Shots, focus: Focus, block: Block, scratch: Scratch, row: int, size: int
) -> None:
    """Fill the scratch with one shot's loops ℓ and edges E = B + R, for a block of this size.

    The background has responded to the focus's ȳ and to the block's leads. Both responses are taken
    out of the loops, since the edges R stand for them.
    """
    first, leads = block.first, shots.weighted[row, _CHANGES, block.first :]
    for w in range(focus.sizes[row]):
        scratch.loops[w] = focus.loops[row, w]
        for other in range(w + 1):
            scratch.edges[w, other] = focus.edges[row, w, other]
    for a in range(size):
        field, from_focus = shots.start[row, first + a] + block.couplings[row, _CHANGES, a], 0j
        for b in range(size):
            indirect = block.responses[row, max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
            scratch.links[a, b] = modes.pairing[first + a, first + b] + indirect
            field -= indirect * leads[b]
        for w in range(focus.sizes[row]):
            indirect = block.couplings[row, w, a]
            scratch.to_focus[a, w] = modes.pairing[focus.members[row, w], first + a] + indirect
            field -= indirect * focus.answered[row, w]
            scratch.loops[w] -= indirect * leads[a]
            from_focus += scratch.to_focus[a, w] * focus.y[row, w]
        scratch.fields[a], scratch.from_focus[a] = field, from_focus
        scratch.self_edges[a] = modes.diagonal[first + a] + scratch.links[a, a]


@pasted
def _hear_earlier(scratch: Scratch, photons: Array, k: int) -> tuple[complex, complex]:
    """Return mode k's self-edge and loop, with the present responses of the block's earlier modes.

    Mode a adds E_ka²·χ_a to the first, and E_ka·(μ_a − y_a) to the second.
    """
    edge, loop = scratch.self_edges[k], scratch.fields[k]
    for a in range(k):
        if photons[a] > 0:
            link, field = scratch.links[k, a], scratch.fields[a] + scratch.from_focus[a]
            mu, chi, _ = _capped(field, scratch.self_edges[a], photons[a], LINK_CAP * norm(link))
            edge, loop = edge + link * link * chi, loop + link * (mu - scratch.sent[a])
    return edge, loop


@pasted
def _draw_count(scratch: Scratch, uniforms: Array, mode: int) -> int:
    """Draw from the conditional. If its polynomial vanishes or cancels, it is left out."""
    conditional = scratch.conditional
    while True:
        count = find_count(conditional, uniforms[mode], uniforms[:0], scratch.stages)
        if count != TOO_HARD or conditional[DEGREE] == 0:
            return count
        conditional[DEGREE], conditional[COEFFICIENTS] = 0, 1


@kernel
def draw_block(
    modes: Modes, shots: Shots, focus: Focus, block: Block, results: Results, scratch: Scratch
) -> None:
    first, full, conditional = block.first, len(scratch.fields), scratch.conditional
    size = min(full, len(modes.diagonal) - first)
    for index, row in enumerate(shots.rows):
        _open_block(modes, shots, focus, block, scratch, row, size)
        exact, left_out, place = focus.sizes[row], focus.left_out[row], results.places[index]
        photons, changes = shots.photons[row, first:], shots.weighted[row, _CHANGES, first:]
        for k in range(size):
            mode = first + k
            z, own = complex(shots.z[row, mode]), complex(modes.diagonal[mode])
            edge, loop = _hear_earlier(scratch, photons, k)
            is_rough = left_out > 0 and modes.strengths[mode] > 0
            if is_rough:
                bare, widest = (own, complex(shots.start[row, mode])), modes.widest_edges[mode]
                edge, loop = restrained((edge, loop), bare, z, float(widest), block.most_surprise)
            for w in range(exact):
                scratch.edges[exact, w] = scratch.to_focus[k, w]
            scratch.edges[exact, exact], scratch.loops[exact] = edge, loop
            conditional[SELF_EDGE], conditional[CENTRE] = own, z
            set_conditional(conditional, scratch.edges, scratch.loops, exact, scratch.table)
            count = _draw_count(scratch, results.uniforms[index], mode)
            if is_rough:
                count = plausible_count(count, z, modes.ceilings[mode])
            photons[k] = results.counts[place, mode] = count
            left_out += count if modes.strengths[mode] > 0 else 0
            for entry in range(min(results.conditionals.shape[2], COEFFICIENTS + exact + 1)):
                results.conditionals[place, mode, entry] = conditional[entry]
            # The mode's message takes the place of its z in all other loops.
            field, stiffness = conditional[FIELD], MESSAGE_CAP * modes.stiffness[mode]
            y = scratch.sent[k] = _capped(field + scratch.from_focus[k], edge, count, stiffness)[0]
            for a in range(size):
                scratch.fields[a] += scratch.links[k, a] * (y - z)
            for w in range(exact):
                scratch.loops[w] += scratch.to_focus[k, w] * (y - z)
            scratch.fields[k], scratch.self_edges[k] = field, edge
        for a in range(size):
            mode = first + a
            shots.fields[row, mode] = scratch.fields[a] + scratch.from_focus[a]
            shots.echoes[row, mode] = scratch.self_edges[a] - modes.diagonal[mode]
            y = shots.answered[row, mode] = _answer(modes, shots, row, mode)[0]
            block.news[row, a] = y - shots.z[row, mode] - changes[a]
        for a in range(full, min(2 * full, len(changes))):
            block.news[row, a] = changes[a]
