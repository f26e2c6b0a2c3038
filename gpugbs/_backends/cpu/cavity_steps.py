"""Take a shot through its modes by the cavity method. `tasks/cavity.py` defines the words.

Each step updates the mean fields, chooses the focus, and sums the other occupied modes into edges
and loops of the focus. That gives the state of the mode at hand, from which its count is drawn.
"""

from typing import Any, NamedTuple

from gpugbs._backends.conditional import find_count, set_conditional
from gpugbs._backends.cpu import cavity_fields as field
from gpugbs._backends.cpu.cavity_fields import Fields
from gpugbs._backends.cpu.cavity_guards import plausible_count, restrained
from gpugbs._backends.tasks.cavity import (
    CENTRE,
    COEFFICIENTS,
    DEGREE,
    MAX_FOCUS,
    SELF_EDGE,
    TOO_HARD,
)
from gpugbs._core.compiled.jit import inlined, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, claim
from gpugbs._core.random import COUNTS, fill_uniform
from gpugbs._core.types import Array


class Settings(NamedTuple):
    """The members of `Cavity` and `CavityState` that a step reads."""

    focus: int
    rounds: int
    threshold: float
    second_orders: int
    most_surprise: float
    diagonal: Array
    strengths: Array
    stiffness: Array
    widest_edges: Array
    ceilings: Array


class Focus(NamedTuple):
    """One thread's memory for the photons that are treated exactly. The mode at hand comes last."""

    members: Array  # of each of its modes: the index among the occupied ones
    rows: Array  # where their rows of B begin
    responses: Array  # R between them
    fields: Array  # ℓ of each
    owners: Array  # for each photon: its mode's place in `members`
    edges: Array  # E between the photons
    loops: Array
    table: Array  # for their subsets
    conditional: Array
    stages: Array  # of Horner's rule
    uniforms: Array  # one for each mode of the shot


@inlined
def _choose(fields: Fields, focus: Focus, occupied: int, room: int) -> tuple[int, int]:
    """Fill the focus by the best claims, and return its numbers of modes and of photons."""
    size = photons = 0
    while photons < room:
        index = field.take_hardest(fields, occupied, room - photons)
        if index < 0:
            break
        focus.members[size], focus.rows[size] = index, field.row_of(fields, index, occupied, size)
        for _ in range(int(field.get(fields, field.PHOTONS, index).real)):
            focus.owners[photons] = size
            photons += 1
        size += 1
    return size, photons


@pasted
def _integrate_out(
    fields: Fields, focus: Focus, occupied: int, size: int, second_orders: int
) -> None:
    """Sum the modes j outside the focus into edges R and loops ℓ of the modes a and b inside it.

    R_ab = Σ B_aj·χⱼ·B_jb, and ℓ_a = g_a + Σ B_aj·μⱼ − Σ R_ab·y_b.
    """
    for a in range(size + 1):
        focus.fields[a] += field.weigh(fields, occupied, focus.rows[a])
        # Only the last `second_orders` modes, counting the one at hand, get this correction.
        if a > size - second_orders:
            field.add_second_order(fields, occupied)
        own = field.get(fields, field.Y, focus.members[a]) if a < size else 0j
        for b in range(a + 1):
            response = focus.responses[a, b] = field.weighted_sum(fields, occupied, focus.rows[b])
            focus.fields[b] -= response * own
            if b < a:
                focus.fields[a] -= response * field.get(fields, field.Y, focus.members[b])


@pasted
def _condition(
    settings: Settings, fields: Fields, focus: Focus, occupied: int, own: Any, room: int
) -> bool:
    """Find the conditional of the mode at hand, with at most `room` exact photons.

    `own` has that mode's place in `fields.modes`, its row and its loop. The result tells whether
    any mode was left to the mean fields, so that the conditional is approximate.
    """
    index, row, g = own
    size, photons = _choose(fields, focus, occupied, room)
    focus.members[size], focus.rows[size], focus.owners[photons] = index, row, size
    for a in range(size):
        focus.fields[a] = field.get(fields, field.LOOP, focus.members[a])
    focus.fields[size], focus.responses[0, 0] = g, 0
    if occupied:
        _integrate_out(fields, focus, occupied, size, settings.second_orders)
    for a in range(size + 1):
        mode = fields.modes[focus.members[a]]
        focus.responses[a, a] += settings.diagonal[mode]
        for b in range(a):
            focus.responses[a, b] += fields.pairing[mode, fields.modes[focus.members[b]]]
    for a in range(photons + 1):
        focus.loops[a] = focus.fields[focus.owners[a]]
        for b in range(a + 1):
            focus.edges[a, b] = focus.responses[focus.owners[a], focus.owners[b]]
    mode = fields.modes[index]
    focus.conditional[SELF_EDGE] = settings.diagonal[mode]
    if size < occupied:
        focus.edges[photons, photons], focus.loops[photons] = restrained(
            (focus.edges[photons, photons], focus.loops[photons]),
            (focus.conditional[SELF_EDGE], g),
            focus.conditional[CENTRE],
            float(settings.widest_edges[mode]),
            settings.most_surprise,
        )
    set_conditional(focus.conditional, focus.edges, focus.loops, photons, focus.table)
    return size < occupied


@pasted
def _join(
    settings: Settings, fields: Fields, index: int, row: int, g: complex, z: complex, count: int
) -> None:
    """Make the mode at hand an occupied one, and send its first message.

    Until that is sent, the others' echo is still that of its z.
    """
    mode, (heard, echo) = fields.modes[index], field.listen(fields, index, row)
    field.make_room(fields, index, count)
    most = field.get(fields, field.LIMITS, index).imag
    field.put(fields, field.LIMITS, index, complex(settings.stiffness[mode], most))
    field.put(fields, field.PHOTONS, index, complex(count, settings.strengths[mode]))
    field.put(fields, field.DIAGONAL, index, complex(settings.diagonal[mode]))
    field.put(fields, field.LOOP, index, g - echo * z)
    field.put(fields, field.HEARD, index, heard)
    field.put(fields, field.ECHO, index, echo)
    field.respond(fields, index, index + 1, row, settings.threshold)
    field.send(fields, index, index + 1, field.row_of(fields, index, index + 1, MAX_FOCUS))
    field.put(fields, field.LOOP, index, g)


@kernel
def draw_shots(
    settings: Settings, fields: Fields, focus: Focus, shots: Any, counter: Array
) -> None:
    """Claim shots until none is left, and draw each one's counts mode by mode.

    `shots` has the arrays of a `CavityBatch`, and then z and g. A step whose polynomial cancels too
    heavily is done again with half the focus.
    """
    numbers, attempts, counts, conditionals, key, all_z, all_g = shots
    while True:
        shot = claim(counter)
        if shot >= len(counts):
            return
        fill_uniform(focus.uniforms, key, numbers[shot], attempts[shot], COUNTS)
        occupied = 0
        for mode in range(counts.shape[1]):
            if cancelled(counter):
                return
            z, g = complex(all_z[shot, mode]), complex(all_g[shot, mode])
            fields.modes[occupied], focus.conditional[CENTRE] = mode, z
            if occupied < len(fields.gathered):
                fields.gathered[occupied] = 0
            behind = occupied if settings.strengths[mode] > 0 else 0  # none matter to a lone mode
            row = field.row_of(fields, occupied, behind, MAX_FOCUS)
            room, rounds, count = settings.focus, settings.rounds, TOO_HARD
            while count == TOO_HARD and room >= 0:
                field.respond(fields, 0, behind, row, settings.threshold)
                if rounds:
                    field.send_outdated(fields, behind)
                    rounds -= 1
                    continue
                is_rough = _condition(settings, fields, focus, behind, (occupied, row, g), room)
                count = find_count(
                    focus.conditional, focus.uniforms[mode], focus.uniforms[:0], focus.stages
                )
                if is_rough:
                    count = plausible_count(count, z, settings.ceilings[mode])
                room = room // 2 if room else -1
            counts[shot, mode] = count
            entries = COEFFICIENTS + 1 + int(focus.conditional[DEGREE].real)
            for entry in range(min(conditionals.shape[2], entries)):
                conditionals[shot, mode, entry] = focus.conditional[entry]
            field.send_outdated(fields, behind)
            field.withdraw(fields, behind, row, z)
            if count > 0 and settings.strengths[mode] > 0:
                _join(settings, fields, occupied, row, g, z, count)
                occupied += 1
