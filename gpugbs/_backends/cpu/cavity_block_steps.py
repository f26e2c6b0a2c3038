"""The CPU's kernels for the cavity method by blocks, which docs/cavity.md outlines.

The method replaces each mode's heterodyne outcome z by a photon count. It takes a *panel* of shots,
one in each *row*, through one *block* of modes after another. The block begins at the mode `first`,
and the modes before it are the *background*. Up to four of their photons, the *focus*, are treated
exactly, and the others as mean fields. The symbols are these:

    B        the state's pairing matrix, whose entries are the *edges*
    γ, ℓ     a mode's linear coefficient or *loop*, without and with the other modes
    G        a mode's *field*, which is its loop without the others' response to the mode itself
    μ, χ     its *response*: the first two derivatives of the logarithm of its amplitude by G
    y, x     its *message*, a capped copy of the response. To *answer* is to compute it.
    ȳ        the y that the other modes have already responded to
    c        its *change* y − z. A mode that is not yet drawn has an estimate, its *lead*.
    Λ        its *echo* Σⱼ Bᵢⱼ²·xⱼ, which adds to its *self-edge* Bᵢᵢ
    R, E     the edges R_ab = Σⱼ B_aj·xⱼ·B_jb that the background adds, and E = B + R

`Panel` in `tasks/cavity_blocks.py` calls the kernels, with matrix products between them, and
defines the arrays. `kernels/cavity/blocks.cu` has the same kernels for a GPU. Here `norm(z)` is
|z|², and `times` multiplies by a real number.

A mode's *amplitude* is the loop hafnian of its photons, a Hermite polynomial in G. Mode j adds
B_ij·zⱼ to the loop of mode i until it is counted, and B_ij·yⱼ afterwards. That replacement removes
the vacuum's noise from z. The background is renewed only once for a block, so it is given the
average of each change over the block's steps. The leads estimate that average, and the panel stores
them in the row of changes at the outset. MESSAGE_CAP, LINK_CAP and FEW_PHOTONS are chosen numbers,
and BLOCK_FOCUS is the 4 of the focus.

All four decorators compile with numba. Python can call only a `kernel`. An `inlined` or `pasted`
helper is merged into its callers, and a `reordered` one may reorder its sums to vectorise them.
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
    """The members of `BlockState` that the kernels read. All but B have one entry for each mode."""

    pairing: Array  # B, with zeros on its diagonal
    diagonal: Array  # that diagonal
    strengths: Array  # ν, which is Σ|B|² over the mode's edges. A mode with ν = 0 is not coupled.
    stiffness: Array  # κ, which sets the cap on its message
    widest_edges: Array  # the largest self-edge that mean fields may give it when it is drawn
    ceilings: Array  # the largest count that a step with mean fields may give it


class Shots(NamedTuple):
    """A panel's arrays, which are rows × modes unless a comment says otherwise."""

    rows: Array  # the list of the rows that hold a shot
    z: Array
    start: Array  # γ + B·z, which is each mode's field before any is measured
    photons: Array  # the counts that have been drawn
    fields: Array  # G
    echoes: Array  # Λ
    x: Array
    answered: Array  # ȳ
    weighted: Array  # rows × 5 × modes: B_wj·xⱼ for each photon w of the focus, and then c


class Focus(NamedTuple):
    """Each row's exact photons. A mode with several shares its y and ȳ out among them."""

    members: Array  # the mode of each
    sizes: Array  # how many there are
    left_out: Array  # how many other photons the background has in coupled modes
    y: Array
    answered: Array  # ȳ
    loops: Array  # ℓ
    edges: Array  # E between them, as a lower triangle


class Block(NamedTuple):
    """The block that is to be drawn, and the matrix products that have been made for it."""

    first: int
    most_surprise: float  # the limit on how unlikely mean fields may make z (`cavity_guards.py`)
    couplings: Array  # rows × 5 × block: R between the focus and the block, and then Σⱼ B_aj·cⱼ
    responses: Array  # rows × pairs: R within the block, with a ≥ b at a·(a + 1)/2 + b
    news: Array  # rows × 2·block: receives the changes that the background has not yet heard


class Results(NamedTuple):
    """The shots' random numbers, and the arrays of the `CavityBatch` that receive the results."""

    places: Array  # for each of `Shots.rows`: its index in the batch
    uniforms: Array  # likewise, with a number for each mode
    counts: Array  # the batch's
    conditionals: Array  # each step's state for an audit of the error, or else an empty array


class Scratch(NamedTuple):
    """One shot's block of modes, and the room for one conditional.

    A *conditional* is the state of the mode that is being drawn. `_backends/conditional.py` builds
    it, and draws the count. The state is p(a† − z)·exp(E·a†²/2 + ℓ·a†)|0⟩, where the polynomial p
    comes from the focus. Its array has E, ℓ, z and the degree of p at the indices SELF_EDGE, FIELD,
    CENTRE and DEGREE, and p's coefficients in rising powers from COEFFICIENTS on.
    """

    fields: Array  # ℓ of each mode, without the focus
    self_edges: Array  # E of each mode with itself
    from_focus: Array  # what the focus's messages add to each field
    sent: Array  # the y that each drawn mode has put into the others' fields
    links: Array  # E between the modes
    to_focus: Array  # E between them and the focus
    edges: Array  # E between the focus's photons and, after them, the mode that is being drawn
    loops: Array  # ℓ of the same
    table: Array  # scratch for `set_conditional`
    conditional: Array
    stages: Array  # scratch for `find_count`


@inlined
def _capped(
    field: complex, edge: complex, photons: int, stiffness: float
) -> tuple[complex, complex, float]:
    """Return a mode's μ and χ with their resonance capped at 1/stiffness, and |χ| before that.

    The mode has this field, this self-edge and s `photons`. Its response diverges near a zero of
    its amplitude, which is called a *resonance*. That is measured by |χ|, or by FEW_PHOTONS·|step|²
    if that is less, as it is for a bright mode far from a zero. `step` is μ_{s−1} − μ_s, where μ_j
    is the μ for j photons. χ grows like μ² near a zero, so μ gets the root of χ's factor.
    """
    # `response` returns μ_s and `step`. By the Hermite recurrence, their product is χ.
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
    """Update the background's changes, and begin its new fields G = start + B·c − Λ·ȳ.

    The caller then adds B·c by a matrix product. If that product `has_diagonal`, it includes a term
    Bⱼⱼ·cⱼ that G must not have, which is taken off here in advance. The new y becomes ȳ, since the
    product passes it to the other modes.
    """
    for row in shots.rows:
        for j in range(first):
            y = _answer(modes, shots, row, j)[0]
            change = shots.weighted[row, _CHANGES, j] = y - shots.z[row, j]
            field = shots.start[row, j] - shots.echoes[row, j] * shots.answered[row, j]
            shots.fields[row, j] = field - modes.diagonal[j] * change if has_diagonal else field
            shots.answered[row, j] = y


@kernel
def answer_and_choose(modes: Modes, shots: Shots, focus: Focus, first: int, claims: Array) -> None:
    """Update the background's changes and its x, and choose each shot's focus.

    A mode's *claim* ν·|χ| says how badly mean fields would serve it. Of the four best claims among
    the modes with 1 to 4 photons, each mode is taken in turn if all its photons still fit. `claims`
    is scratch for those four. The tiny LEAST_SCORE keeps a claim above the 0 of an empty place.
    """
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
        # `best` shares its memory with the members that are written here, so the tuple copies it
        # first. This line relies on BLOCK_FOCUS being 4.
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
    """Return Σ left·right over the first `count` entries, of which there must be at least one."""
    total = left[0] * right[0]
    for j in range(1, count):
        total += left[j] * right[j]
    return total


@kernel
def weigh_focus(modes: Modes, shots: Shots, focus: Focus, first: int) -> None:
    """Take the focus out of the background, and find its loops, edges and rows of `weighted`.

    The loops are ℓ_w = start_w + Σⱼ B_wj·cⱼ − Σ R_ww′·ȳ_w′, for the photons w and w′ in the focus
    and the modes j of the background. The last sum takes out the background's response to the
    focus's messages, since the edges R stand for it.
    """
    for row in shots.rows:
        members, changes = focus.members[row, : focus.sizes[row]], shots.weighted[row, _CHANGES]
        loops, answered = focus.loops[row], focus.answered[row]
        # Keep y = c + z and ȳ. A mode is listed once for each photon, so each gets an equal share.
        for w, j in enumerate(members):
            focus.y[row, w] = times(changes[j] + shots.z[row, j], 1 / shots.photons[row, j])
            answered[w] = times(shots.answered[row, j], 1 / shots.photons[row, j])
        # The focus sends no message as a mean field: y = x = 0, so c = −z.
        for j in members:
            changes[j], shots.x[row, j] = -shots.z[row, j], 0
        for w, j in enumerate(members):
            _multiply(shots.weighted[row, w], modes.pairing[j], shots.x[row], first)
            loops[w] = shots.start[row, j] + _dot(modes.pairing[j], changes, first)
            # R is symmetric, so each entry of its triangle serves the loops of both photons.
            for other, i in enumerate(members[: w + 1]):
                indirect = _dot(modes.pairing[i], shots.weighted[row, w], first)
                direct = modes.diagonal[j] if i == j else modes.pairing[j, i]
                focus.edges[row, w, other] = direct + indirect
                loops[w] -= indirect * answered[other]
                if other < w:
                    loops[other] -= indirect * answered[w]


@kernel
def fill_pair_table(rows: Array, first: int, table: Array) -> None:
    """Set table[a·(a + 1)/2 + b, j] = B_aj·B_bj, for a ≥ b in the block and j in the background.

    `rows` are the block's rows of B. The product of x with this table is R within the block.
    """
    for a in range(len(rows)):
        for b in range(a + 1):
            _multiply(table[a * (a + 1) // 2 + b], rows[a], rows[b], first)


@pasted
def _open_block(
    modes: Modes, shots: Shots, focus: Focus, block: Block, scratch: Scratch, row: int, size: int
) -> None:
    """Fill the scratch with one shot's loops ℓ and edges E = B + R, for a block of this size.

    The background has responded to the focus's ȳ and to the block's leads. Both responses are taken
    out of the loops, since the edges R stand for them. For a and b in the block, w in the focus and
    j in the background,

        ℓ_a = start_a + Σⱼ B_aj·cⱼ − Σ_b R_ab·lead_b − Σ_w R_aw·ȳ_w

    The loops of the focus likewise lose Σ_a R_wa·lead_a.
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

    k and `photons` are indexed within the block. Mode a adds E_ka²·χ_a to the self-edge. It adds
    E_ka·(μ_a − y_a) to the loop, which already has the y_a that was sent when a was drawn. The cap
    holds the resonance of a, times |E_ka|², to 1/LINK_CAP, so that no single mode can upset k.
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
    """Draw the mode's count from the conditional in `scratch`, with the number uniforms[mode].

    The conditional is a Gaussian times a polynomial, which comes from the focus. If that vanishes
    or cancels too heavily, `find_count` returns TOO_HARD. The polynomial is then replaced by 1, and
    the draw is repeated.
    """
    conditional = scratch.conditional
    while True:
        # The empty array says that no list of the counts' probabilities is wanted.
        count = find_count(conditional, uniforms[mode], uniforms[:0], scratch.stages)
        if count != TOO_HARD or conditional[DEGREE] == 0:
            return count
        conditional[DEGREE], conditional[COEFFICIENTS] = 0, 1


@kernel
def draw_block(
    modes: Modes, shots: Shots, focus: Focus, block: Block, results: Results, scratch: Scratch
) -> None:
    """Draw the block's counts for each shot, and make its modes a part of the background.

    Each mode in turn hears the block's earlier modes, gets its conditional, has its count drawn,
    and sends its message to the block and the focus. The last block may have a `size` below the
    `full` one.
    """
    first, full, conditional = block.first, len(scratch.fields), scratch.conditional
    size = min(full, len(modes.diagonal) - first)
    for index, row in enumerate(shots.rows):
        _open_block(modes, shots, focus, block, scratch, row, size)
        exact, left_out, place = focus.sizes[row], focus.left_out[row], results.places[index]
        # These views begin at the block, so `changes` holds the leads.
        photons, changes = shots.photons[row, first:], shots.weighted[row, _CHANGES, first:]
        for k in range(size):
            mode = first + k
            z, own = complex(shots.z[row, mode]), complex(modes.diagonal[mode])
            edge, loop = _hear_earlier(scratch, photons, k)
            # The step is approximate if any photon is left to the mean fields and the mode has
            # edges. Only then do the guards of `cavity_guards.py` limit the Gaussian and the count.
            is_rough = left_out > 0 and modes.strengths[mode] > 0
            if is_rough:
                # `bare` is the self-edge and the loop without mean fields. The guard measures from
                # those how far the mean fields have moved the Gaussian.
                bare, widest = (own, complex(shots.start[row, mode])), modes.widest_edges[mode]
                edge, loop = restrained((edge, loop), bare, z, float(widest), block.most_surprise)
            # `set_conditional` expects the mode after the `exact` photons, and in `conditional` its
            # z and the self-edge that it has without mean fields.
            for w in range(exact):
                scratch.edges[exact, w] = scratch.to_focus[k, w]
            scratch.edges[exact, exact], scratch.loops[exact] = edge, loop
            conditional[SELF_EDGE], conditional[CENTRE] = own, z
            # This builds p from the focus, and sets E = edge and ℓ = loop − (edge − own)·z. The
            # mean fields were found with z in the place of the mode's a†, so they add
            # (edge − own)·(a† − z)²/2 to the exponent, which gives ℓ that last term.
            set_conditional(conditional, scratch.edges, scratch.loops, exact, scratch.table)
            count = _draw_count(scratch, results.uniforms[index], mode)
            if is_rough:
                # A count above the ceiling is replaced by |z|², or by the ceiling if that is less.
                count = plausible_count(count, z, modes.ceilings[mode])
            photons[k] = results.counts[place, mode] = count
            # The focus was chosen before the block, so the block's own photons are left out.
            left_out += count if modes.strengths[mode] > 0 else 0
            # Keep the conditional up to p's last coefficient, if an audit has made room for it.
            for entry in range(min(results.conditionals.shape[2], COEFFICIENTS + exact + 1)):
                results.conditionals[place, mode, entry] = conditional[entry]
            # The mode's message takes the place of its z in all other loops. Its own field is the
            # conditional's, from which the echo of z has been taken out. The focus was exact there,
            # so its messages are added to find y.
            field, stiffness = conditional[FIELD], MESSAGE_CAP * modes.stiffness[mode]
            y = scratch.sent[k] = _capped(field + scratch.from_focus[k], edge, count, stiffness)[0]
            for a in range(size):
                scratch.fields[a] += scratch.links[k, a] * (y - z)
            for w in range(exact):
                scratch.loops[w] += scratch.to_focus[k, w] * (y - z)
            # The loop over a has changed the mode's own field too, and this overwrites that.
            scratch.fields[k], scratch.self_edges[k] = field, edge
        # Store the block's fields and echoes. The background has heard only the leads, so its news
        # is how the true changes differ from those.
        for a in range(size):
            mode = first + a
            shots.fields[row, mode] = scratch.fields[a] + scratch.from_focus[a]
            shots.echoes[row, mode] = scratch.self_edges[a] - modes.diagonal[mode]
            y = shots.answered[row, mode] = _answer(modes, shots, row, mode)[0]
            block.news[row, a] = y - shots.z[row, mode] - changes[a]
        # It has heard nothing of the next block, so that block's news is the whole of its leads.
        for a in range(full, min(2 * full, len(changes))):
            block.news[row, a] = changes[a]
