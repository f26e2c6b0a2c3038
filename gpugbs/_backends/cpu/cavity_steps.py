"""Take a shot through its modes by the cavity method, which docs/cavity.md derives.

A shot begins with a heterodyne outcome z for every mode. Each *step* replaces one of those, that of
the *mode at hand*, by a photon count. The earlier modes that have photons are the *occupied* ones.
A few of their photons, the *focus*, are treated exactly, and the rest as mean fields. Strictly, z
is the outcome's conjugate, which takes the place of its mode's a†. The mean fields are found with
the z of the mode at hand still in place, since its light lies near that *centre*.

An amplitude is a loop hafnian: each pair of photons gives its *edge*, an entry of the state's
pairing matrix B, and each unpaired photon gives its *loop* g. If an occupied mode's loop changes by
δ, its amplitude gains about the factor exp(μ·δ + χ·δ²/2). That defines its *response* (μ, χ), and
its *message* (y, x) is the capped copy of that which the other modes have been told.
It is capped because the response diverges near a zero of the amplitude, where the expansion fails.
`cavity_fields.py` keeps these numbers, and `tasks/cavity.py` defines the constants.

Each step updates the mean fields, chooses the focus, and sums the other occupied modes into edges
and loops of the focus. That gives the state of the mode at hand, its *conditional*, from which its
count is drawn (`_backends/conditional.py`).

`field.get` and `field.put` read and write one complex quantity of an occupied mode, such as its
LOOP g or its message Y. `field.row_of` gathers a mode's edges to the occupied modes, and returns
where that *row* begins. `field.respond` finds the responses and the new messages. It may skip the
modes before its second argument, and needs the row of the mode at hand to rank the others for the
focus. `field.send` tells one mode's message to the others, and `field.send_outdated` does so for
each that has changed too much.

The decorators all compile a function. Python can call only a `kernel`, and the other two kinds are
merged into their callers.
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
    """The members of `Cavity` and `CavityState` (`tasks/cavity.py`) that a step reads.

    Each array has one entry for each mode.
    """

    focus: int  # the most photons in the focus
    rounds: int  # how often the messages are sent before a step
    threshold: float  # how far a message may be out of date before it is sent again
    second_orders: int  # how many rows of R get the second order (see `_integrate_out`)
    most_surprise: float  # the limit on how unlikely a conditional may make z (`cavity_guards.py`)
    diagonal: Array  # B_kk
    strengths: Array  # ν, which is Σ|B|² over the mode's edges to the others
    stiffness: Array  # κ; its response and its message are scaled down where κ·|χ| is large
    widest_edges: Array  # the largest self-edge that mean fields may give its conditional
    ceilings: Array  # the largest count that a step with mean fields may give it


class Focus(NamedTuple):
    """One thread's memory for the photons that are treated exactly. The mode at hand comes last."""

    members: Array  # of each of its modes: the index among the occupied ones
    rows: Array  # where their rows of B begin in `Fields.rows`
    responses: Array  # R between them, and later B + R, as a lower triangle
    fields: Array  # the loop ℓ of each, with the mean fields
    owners: Array  # for each photon: its mode's place in `members`
    edges: Array  # B + R between the photons, as a lower triangle
    loops: Array  # ℓ of each photon
    table: Array  # scratch for `set_conditional`, with two numbers for each subset of the photons
    conditional: Array  # that of the mode at hand, indexed by SELF_EDGE, CENTRE and so on
    stages: Array  # scratch for `find_count`, which holds the stages of Horner's rule
    uniforms: Array  # one random number for each mode of the shot


@inlined
def _choose(fields: Fields, focus: Focus, occupied: int, room: int) -> tuple[int, int]:
    """Fill the focus with at most `room` photons, and return its numbers of modes and of photons.

    Of the `occupied` modes, those that mean fields would serve worst come first (see `respond` in
    `cavity_fields.py`). A mode enters with all its photons, or not at all.
    """
    size = photons = 0
    while photons < room:
        # This also clears the mode's response. It gives −1 if no further mode fits.
        index = field.take_hardest(fields, occupied, room - photons)
        if index < 0:
            break
        # If the member keeps no row of B, it gets the spare row with its own number, `size`.
        focus.members[size], focus.rows[size] = index, field.row_of(fields, index, occupied, size)
        # The real part of PHOTONS is the mode's count.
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

    A photon of j can pair with one of a, which adds B_aj to its loop. By its response, j thus gives
    a single photon of a the factor B_aj·μⱼ, like a loop. It gives two photons of a and b the
    further factor B_aj·χⱼ·B_jb, like an edge between them.

    The focus has `size` modes, and the mode at hand has the index `size`. The last sum runs over
    the focus alone. The modes j have already responded to its messages y, and that response is
    taken out because the edges R stand for it. `focus.fields` holds the loops g on entry, and ℓ
    afterwards. The sums over j can run over all occupied modes, since those in the focus have
    μ = χ = 0.
    """
    for a in range(size + 1):
        # This adds Σ B_aj·μⱼ, and leaves B_aj·χⱼ in `fields.weighted` for the sums below.
        focus.fields[a] += field.weigh(fields, occupied, focus.rows[a])
        # The second order adds the paths through two modes outside the focus to R. Only the last
        # `second_orders` modes, counting the one at hand, get this costly correction.
        if a > size - second_orders:
            field.add_second_order(fields, occupied)
        # `own` is y_a. R is symmetric, so each entry of its triangle serves both ℓ_a and ℓ_b.
        # `weighted_sum` multiplies `fields.weighted` by the row of b and adds up, which gives R_ab.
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
    """Put the conditional of the mode at hand into `focus`, with at most `room` exact photons.

    `own` has that mode's place in `fields.modes`, the start of its row of B, and its loop. Its z
    must be in `focus.conditional[CENTRE]`. The result tells whether any mode was left to the mean
    fields, so that the conditional is approximate.
    """
    index, row, g = own
    size, photons = _choose(fields, focus, occupied, room)
    focus.members[size], focus.rows[size], focus.owners[photons] = index, row, size
    for a in range(size):
        focus.fields[a] = field.get(fields, field.LOOP, focus.members[a])
    # With no occupied mode nothing is integrated out, and R is just this one zero.
    focus.fields[size], focus.responses[0, 0] = g, 0
    if occupied:
        _integrate_out(fields, focus, occupied, size, settings.second_orders)
    # Add B to R. `fields.pairing` is B with zeros on its diagonal.
    for a in range(size + 1):
        mode = fields.modes[focus.members[a]]
        focus.responses[a, a] += settings.diagonal[mode]
        for b in range(a):
            focus.responses[a, b] += fields.pairing[mode, fields.modes[focus.members[b]]]
    # Each photon takes the loop and the edges of its mode. `owners` never falls, so only the lower
    # triangle is read.
    for a in range(photons + 1):
        focus.loops[a] = focus.fields[focus.owners[a]]
        for b in range(a + 1):
            focus.edges[a, b] = focus.responses[focus.owners[a], focus.owners[b]]
    mode = fields.modes[index]
    # `set_conditional` expects the self-edge without mean fields here. Their part R of it belongs
    # to (a† − z)²/2 and not to a†²/2, so it needs the difference to take R·z off the loop.
    focus.conditional[SELF_EDGE] = settings.diagonal[mode]
    # The guards (`cavity_guards.py`) act only on a step that has used mean fields. `restrained`
    # takes the mode's self-edge and loop with the mean fields, and then without them. It limits the
    # first two, so that the self-edge is not too large and the outcome z is not too unlikely.
    if size < occupied:
        focus.edges[photons, photons], focus.loops[photons] = restrained(
            (focus.edges[photons, photons], focus.loops[photons]),
            (focus.conditional[SELF_EDGE], g),
            focus.conditional[CENTRE],
            float(settings.widest_edges[mode]),
            settings.most_surprise,
        )
    # The conditional is a polynomial in a†, from the focus, applied to a Gaussian state whose
    # squeezing is set by the *self-edge*, the mode's edge to itself.
    set_conditional(focus.conditional, focus.edges, focus.loops, photons, focus.table)
    return size < occupied


@pasted
def _join(
    settings: Settings, fields: Fields, index: int, row: int, g: complex, z: complex, count: int
) -> None:
    """Make the mode at hand an occupied one with `count` photons, and send its first message.

    `index` is its place among the occupied modes, `row` is where its row of B begins, and g and z
    are its loop and its outcome. `listen` sums over the other modes' messages: the mode has *heard*
    Σ B·y, and its *echo* is Σ B²·x. LIMITS and PHOTONS each pack two real numbers.

    A mode's field must not include the others' response to the mode itself, which is its echo times
    its y. Until the first message is sent, y is 0. The others' messages still date from when their
    loops held B·z, so they have responded to z in its place. For that one message, echo·z is
    therefore taken off the loop.
    """
    mode, (heard, echo) = fields.modes[index], field.listen(fields, index, row)
    # The modes whose numbers share a SIMD vector are a *group*, and their responses are found
    # together, in as many steps as their largest count. This clears a new group, and updates that.
    field.make_room(fields, index, count)
    # The imaginary part is that largest count, which must be kept.
    most = field.get(fields, field.LIMITS, index).imag
    field.put(fields, field.LIMITS, index, complex(settings.stiffness[mode], most))
    field.put(fields, field.PHOTONS, index, complex(count, settings.strengths[mode]))
    field.put(fields, field.DIAGONAL, index, complex(settings.diagonal[mode]))
    field.put(fields, field.LOOP, index, g - echo * z)
    field.put(fields, field.HEARD, index, heard)
    field.put(fields, field.ECHO, index, echo)
    field.respond(fields, index, index + 1, row, settings.threshold)
    # The row is fetched again, so that it also covers the new mode's own place. MAX_FOCUS names the
    # spare row of the mode at hand.
    field.send(fields, index, index + 1, field.row_of(fields, index, index + 1, MAX_FOCUS))
    field.put(fields, field.LOOP, index, g)


@kernel
def draw_shots(
    settings: Settings, fields: Fields, focus: Focus, shots: Any, counter: Array
) -> None:
    """Claim shots from `counter` until none is left, and draw each one's counts mode by mode.

    `shots` has the arrays of a `CavityBatch`, and then z and g as shots × modes. The shot's number,
    that of the attempt and the seed's key fix its random numbers. g is the loop that a mode has
    when its turn comes, which includes B·z of all later modes.

    A step whose polynomial cancels too heavily gives TOO_HARD in place of a count. It is then done
    again with half the focus, down to none, where the polynomial is 1 and cannot cancel.
    """
    numbers, attempts, counts, conditionals, key, all_z, all_g = shots
    while True:
        shot = claim(counter)
        if shot >= len(counts):
            return
        # COUNTS names the purpose of these numbers, which keeps them apart from the shot's others.
        fill_uniform(focus.uniforms, key, numbers[shot], attempts[shot], COUNTS)
        occupied = 0
        for mode in range(counts.shape[1]):
            if cancelled(counter):
                return
            z, g = complex(all_z[shot, mode]), complex(all_g[shot, mode])
            fields.modes[occupied], focus.conditional[CENTRE] = mode, z
            # An earlier mode may have left its row of B in this place, so that is marked as empty.
            if occupied < len(fields.gathered):
                fields.gathered[occupied] = 0
            # `behind` counts the occupied modes that matter. None do to a mode without edges. The
            # spare row MAX_FOCUS is reserved for the mode at hand.
            behind = occupied if settings.strengths[mode] > 0 else 0
            row = field.row_of(fields, occupied, behind, MAX_FOCUS)
            room, rounds, count = settings.focus, settings.rounds, TOO_HARD
            # The first `rounds` passes only exchange messages, and each further one tries to draw.
            # `respond` also restores the responses that a failed try has cleared for its focus.
            while count == TOO_HARD and room >= 0:
                field.respond(fields, 0, behind, row, settings.threshold)
                if rounds:
                    field.send_outdated(fields, behind)
                    rounds -= 1
                    continue
                is_rough = _condition(settings, fields, focus, behind, (occupied, row, g), room)
                # The empty array says that no list of the counts' probabilities is wanted.
                count = find_count(
                    focus.conditional, focus.uniforms[mode], focus.uniforms[:0], focus.stages
                )
                if is_rough:
                    # A count above the ceiling is taken for a failure of the mean fields. It is
                    # replaced by |z|², which is about the mode's light, or the ceiling if less.
                    count = plausible_count(count, z, settings.ceilings[mode])
                room = room // 2 if room else -1
            counts[shot, mode] = count
            # Only a batch for an audit of the method's error has room for the conditionals. One has
            # COEFFICIENTS numbers first, and then the degree + 1 coefficients of its polynomial.
            entries = COEFFICIENTS + 1 + int(focus.conditional[DEGREE].real)
            for entry in range(min(conditionals.shape[2], entries)):
                conditionals[shot, mode, entry] = focus.conditional[entry]
            # The last `respond` has found new messages, which have not been sent yet.
            field.send_outdated(fields, behind)
            # The count has replaced z, so the term B·z is taken out of each occupied mode's loop.
            field.withdraw(fields, behind, row, z)
            # A mode without edges cannot affect the others, so its photons are left out.
            if count > 0 and settings.strengths[mode] > 0:
                _join(settings, fields, occupied, row, g, z, count)
                occupied += 1
