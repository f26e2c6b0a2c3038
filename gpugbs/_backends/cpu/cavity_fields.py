"""Keep the mean fields of a shot's occupied modes, with one mode in each SIMD lane.

The cavity method draws a shot's counts one mode at a time, and the *mode at hand* is the next. The
earlier modes that have photons are the *occupied* ones. A few of those, the *focus*, are treated
exactly, and the others act through the mean fields here. `tasks/cavity.py` defines the constants,
and docs/cavity.md derives the formulas.

The entries of the state's pairing matrix B are called *edges*, and a mode's linear coefficient g is
its *loop*. The amplitude of a mode with s photons is a Hermite polynomial H_s of its *field* G and
its *self-edge* Λ, with H₀ = 1 and H_s = G·H_{s−1} + (s − 1)·Λ·H_{s−2}. The first two
derivatives of ln H_s by G are its *response* (μ, χ). So if the others add δ to its field, it gives
a factor of about exp(μ·δ + χ·δ²/2). That adds B·μ to a neighbour's field, and B²·χ to its
self-edge, where B is their edge. The other modes are told a capped copy of the response, the mode's
*message* (y, x). With sums over those others,

    Λᵢ = Bᵢᵢ + Σⱼ Bᵢⱼ²·xⱼ        Gᵢ = gᵢ + Σⱼ Bᵢⱼ·yⱼ − (Λᵢ − Bᵢᵢ)·yᵢ

The last term takes out the *echo* of the mode's own message, which is the part of the others' y
that only answers yᵢ. Gᵢ is thus the field that they would make without mode i.

A *bundle* holds one complex number for each lane, as a pair of vectors with the real and the
imaginary parts (`_core/compiled/lanes.py`). A *group* is the modes that share a bundle, and a
*plane* is one quantity of all occupied modes. `where_above(a, b, c, d)` is c in the lanes where
a > b, and d in the others. Among the arguments, `occupied` is the number of occupied modes, `index`
is a mode's place among them, and `row` is the start of a row of B, as `row_of` returns it.

`filled(like, x)` is a vector of the type of `like` with x in every lane, and for bundles,
`multiply_add(c, a, b)` is c + a·b. A longer sum of products is kept as four real vectors:
`product(a, b)` starts it, `add_product(sum, a, b)` extends it, and `finish` turns it into a bundle.
`load` and `store` read and write the bundle at an index of an array, and `lanes_of` gives that
array's number of lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.tasks.cavity import (
    FEW_PHOTONS,
    LEAST_DENOMINATOR,
    LEAST_SCORE,
    MAX_FOCUS,
    MESSAGE_CAP,
)
from gpugbs._core.compiled.bits import lowest
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.compiled.lanes import (
    add_product,
    filled,
    finish,
    gather,
    lane_max,
    lane_sum,
    lanes_above,
    lanes_of,
    load,
    multiply_add,
    product,
    square_root,
    store,
    where_above,
)
from gpugbs._core.types import Array

# Each group of occupied modes has these bundles side by side. A lane without a mode holds no
# photon, so it sends and answers nothing.
(
    LOOP,  # the mode's loop g
    HEARD,  # Σ B·y, over the other modes' messages
    ECHO,  # Σ B²·x, likewise
    DIAGONAL,  # the mode's diagonal entry of B
    Y,  # the message that the others have
    X,
    MU,  # the present response, capped less than a message. It is 0 for a mode in the focus.
    CHI,
    Y_CHANGE,  # from that message to the present one
    X_CHANGE,
    # These hold two real numbers each:
    PHOTONS,  # s, and the mode's strength ν, which is Σ|B|² over its edges to all other modes
    LIMITS,  # the stiffness κ that sets its caps, and the most photons of any mode in its group
    RANKS,  # the claim to the focus, and a number that is positive if the message is out of date
) = range(13)
PLANES = RANKS + 1
# Modes that keep no row of B use these: one for each member of the focus, the row MAX_FOCUS for the
# mode at hand, and the row MAX_FOCUS + 1 for a mode whose row is used once and then dropped.
SPARE_ROWS = MAX_FOCUS + 2


class Fields(NamedTuple):
    """One thread's memory for the fields.

    A call that is not inlined copies all these arrays' descriptions onto the stack, which on some
    processors takes longer than a small step itself. So the functions that every step calls are
    inlined.
    """

    bundles: Array  # groups × PLANES
    reals: Array  # the same memory, as real numbers
    modes: Array  # the occupied ones in their order, and then the mode at hand
    pairing: Array  # B, as modes × modes with zeros on its diagonal
    # This is B between the modes in `modes`, row by row and in bundles. An occupied mode keeps its
    # row if there is room, and otherwise has it gathered into a spare one for each use. The spare
    # rows come last.
    rows: Array
    pitch: int  # the number of bundles from one row to the next
    gathered: Array  # for each row that is kept: the number of modes that it covers so far
    weighted: Array  # a row times χ, and then room for one more row (see `add_second_order`)


@inlined
def _real_place(fields: Fields, plane: int, index: int) -> int:
    """Return the index in `reals` of a mode's real part. Its imaginary part is one vector on."""
    lanes = lanes_of(fields.bundles)
    # A bundle has 2·lanes reals. `lanes` is a power of two, so the last term is index % lanes.
    return 2 * lanes * (index // lanes * PLANES + plane) + (index & lanes - 1)


@inlined
def get(fields: Fields, plane: int, index: int) -> complex:
    """Return one mode's entry in a plane. Unsigned indices spare numba a test for negative ones."""
    at = np.uint64(_real_place(fields, plane, index))
    return complex(fields.reals[at], fields.reals[at + np.uint64(lanes_of(fields.bundles))])


@inlined
def put(fields: Fields, plane: int, index: int, value: complex) -> None:
    """Set one mode's entry in a plane."""
    at = np.uint64(_real_place(fields, plane, index))
    fields.reals[at] = value.real
    fields.reals[at + np.uint64(lanes_of(fields.bundles))] = value.imag


@inlined
def _groups(fields: Fields, occupied: int) -> int:
    """Return the number of groups that so many modes fill, the last perhaps in part."""
    return (occupied + lanes_of(fields.bundles) - 1) // lanes_of(fields.bundles)


@inlined
def _spread(fields: Fields, value: complex) -> Any:
    """Return a bundle with this value in every lane."""
    like = load(fields.bundles, 0)[0]  # any vector, which only gives `filled` its type
    return filled(like, value.real), filled(like, value.imag)


@inlined
def _times(a: Any, b: Any) -> Any:
    """Return the product of two bundles."""
    return finish(product(a, b))


@inlined
def _norm(a: Any) -> Any:
    """Return |a|² in each lane of a bundle."""
    return a[0] * a[0] + a[1] * a[1]


@inlined
def _total(total: Any) -> complex:
    """Add up the lanes of a sum of products, as `product` and `add_product` make it."""
    real, imag = finish(total)
    return complex(lane_sum(real), lane_sum(imag))


@inlined
def row_of(fields: Fields, index: int, occupied: int, spare: int) -> int:
    """Return the bundle in `rows` at which the edges from this mode to the occupied ones begin.

    Missing edges are gathered from B first. A mode that keeps no row uses the spare row `spare`.
    The unused lanes of the last bundle get arbitrary entries of B, which do no harm since those
    lanes have no response and no message.
    """
    lanes, slot, first = lanes_of(fields.bundles), len(fields.gathered) + spare, 0
    if index < len(fields.gathered):
        slot, first = index, fields.gathered[index]
        fields.gathered[index] = occupied
    # `shift` is where the mode's row begins in the flattened B. The first `first` edges are there
    # already, and the bundle that they fill in part is gathered again.
    start, shift = slot * fields.pitch, fields.modes[index] * len(fields.pairing)
    for group in range(first // lanes, _groups(fields, occupied) if first < occupied else 0):
        # Lane i gets the entry shift + modes[group·lanes + i] of the flattened B.
        edges = gather(fields.pairing, fields.modes[group * lanes :], shift)
        store(fields.rows, start + group, edges)
    return start


@inlined
def respond(fields: Fields, first: int, occupied: int, row: int, threshold: float) -> None:
    """Find each mode's response (μ, χ), its claim to the focus, and its new message.

    It begins at the group of the mode `first`. `row` is that of the mode at hand. The derivative of
    H_j by G is j·H_{j−1}, so μ_j = j·H_{j−1}/H_j. The recurrence of H thus gives the response of a
    mode with s photons, from μ₀ = 0, by

        μ_j = j/(G + Λ·μ_{j−1})    χ = μ_s·(μ_{s−1} − μ_s)

    It diverges near a zero of the mode's Hermite polynomial, where the expansion in δ fails. So it
    is capped there. The capped response serves this step's sums (`weigh`). The message, which feeds
    back into the other modes' fields, is capped more strongly still:

        y = √f·μ    x = f·χ    f = 1/max(1, 4κ·min(|χ|, 4|μ_s − μ_{s−1}|²))

    The response's cap is the same with κ for 4κ. The two fours are the empirical MESSAGE_CAP and
    FEW_PHOTONS. μ takes only the root of f, since χ diverges as μ² does. The *stiffness* κ is the
    mode's strength ν, lowered if it has many neighbours, so κ·|χ| measures what the mode adds to
    their self-edges. Far from any zero, |χ| is about s·|μ_s − μ_{s−1}|². The minimum thus keeps a
    bright mode from being capped when its χ is large merely because it has many photons.

    Mode i's *claim* says how badly mean fields would serve it. At the mode k, among m modes, it is
    |χᵢ|²·(|Bᵢₖ|² + νᵢ/4m), with χ before its cap. νᵢ/m is the mode's mean squared edge, so a large
    χ counts even if the edge to k happens to be small. The weight of a quarter is a choice.

    The new message is only stored as a change, for `send`. The old one counts as out of date if
    ν·|Δy|² > threshold·|x|, with the new x. The left side is the sum of the squared changes that
    sending it would make in the others' fields, and the comparison with |x| is empirical. Sending
    takes a pass over all occupied modes, so smaller changes are left to accumulate.
    """
    bundles, like = fields.bundles, load(fields.bundles, 0)[0]
    zero, one, tiny = filled(like, 0.0), filled(like, 1.0), filled(like, LEAST_DENOMINATOR)
    usual, least = filled(like, 0.25 / len(fields.pairing)), filled(like, LEAST_SCORE)
    cap, few, limit = filled(like, MESSAGE_CAP), filled(like, FEW_PHOTONS), filled(like, threshold)
    for group in range(first // lanes_of(bundles), _groups(fields, occupied)):
        at = group * PLANES
        g = load(bundles, at + LOOP)
        heard = load(bundles, at + HEARD)
        echo = load(bundles, at + ECHO)
        y, x, diagonal = load(bundles, at + Y), load(bundles, at + X), load(bundles, at + DIAGONAL)
        photons, strength = load(bundles, at + PHOTONS)
        stiffness, most = load(bundles, at + LIMITS)
        # `field` is G, and `edge` is Λ.
        back = _times(echo, y)
        field = g[0] + heard[0] - back[0], g[1] + heard[1] - back[1]
        edge = diagonal[0] + echo[0], diagonal[1] + echo[1]
        # All lanes end the recurrence together, so those with fewer photons begin late: μ stays 0
        # while j ≤ 0. The division is j·conj r/|r|², where `tiny` keeps it finite at r = 0.
        mu = before = zero, zero
        j = photons - most
        for _ in range(int(lane_max(most))):
            ratio, j = multiply_add(field, edge, mu), j + one
            size = where_above(j, zero, j, zero) / (_norm(ratio) + tiny)
            before, mu = mu, (ratio[0] * size, zero - ratio[1] * size)
        step = before[0] - mu[0], before[1] - mu[1]
        chi = _times(mu, step)
        squared = _norm(chi)
        size, if_bright = square_root(squared), few * _norm(step)
        # `excess` is κ times the minimum in the formula. `share` is f, first for the response and
        # then for the message.
        excess = stiffness * where_above(size, if_bright, if_bright, size)
        share = one / where_above(excess, one, excess, one)
        root = square_root(share)
        store(bundles, at + MU, (mu[0] * root, mu[1] * root))
        store(bundles, at + CHI, (chi[0] * share, chi[1] * share))
        share = one / where_above(cap * excess, one, cap * excess, one)
        root = square_root(share)
        change = mu[0] * root - y[0], mu[1] * root - y[1]
        store(bundles, at + Y_CHANGE, change)
        store(bundles, at + X_CHANGE, (chi[0] * share - x[0], chi[1] * share - x[1]))
        claim = squared * (_norm(load(fields.rows, row + group)) + usual * strength)
        urgency = strength * _norm(change) - limit * share * size
        # A claim of 0 means none. The tiny LEAST_SCORE keeps any mode with photons above that.
        store(bundles, at + RANKS, (claim + least * photons, urgency))


@inlined
def send(fields: Fields, index: int, occupied: int, row: int) -> None:
    """Bring one mode's message up to date in all the others. `row` is that mode's own.

    Their sums Σ B·y and Σ B²·x gain the changes that `respond` has found. The mode does not hear
    itself, since its row has a zero in its own place.
    """
    dy, dx, bundles = get(fields, Y_CHANGE, index), get(fields, X_CHANGE, index), fields.bundles
    y_change, x_change = _spread(fields, dy), _spread(fields, dx)
    for group in range(_groups(fields, occupied)):
        at, edges = group * PLANES, load(fields.rows, row + group)
        store(bundles, at + HEARD, multiply_add(load(bundles, at + HEARD), edges, y_change))
        squares = _times(edges, edges)
        store(bundles, at + ECHO, multiply_add(load(bundles, at + ECHO), squares, x_change))
    put(fields, Y, index, get(fields, Y, index) + dy)
    put(fields, X, index, get(fields, X, index) + dx)


@inlined
def send_outdated(fields: Fields, occupied: int) -> None:
    """Send the messages that `respond` has found to be out of date."""
    for group in range(_groups(fields, occupied)):
        urgency = load(fields.bundles, group * PLANES + RANKS)[1]
        # This has a bit for each such lane. The loop takes the lowest bit, and then clears it.
        outdated = lanes_above(urgency, filled(urgency, 0.0))
        while outdated:
            index = group * lanes_of(fields.bundles) + lowest(outdated)
            send(fields, index, occupied, row_of(fields, index, occupied, MAX_FOCUS + 1))
            outdated &= outdated - 1


@inlined
def take_hardest(fields: Fields, occupied: int, room: int) -> int:
    """Move the mode with the best claim, of those with at most `room` photons, into the focus.

    Return its index, or −1 if there is none. Its claim is cleared so that it is not taken twice,
    and so is its response, which leaves it out of the sums over the mean fields.
    """
    bundles, like = fields.bundles, load(fields.bundles, 0)[0]
    zero, most = filled(like, 0.0), filled(like, room)
    # Each lane keeps its best claim so far, and the number of the group that it came from.
    best, groups = zero, zero
    for group in range(_groups(fields, occupied)):
        photons, _ = load(bundles, group * PLANES + PHOTONS)
        claim = where_above(photons, most, zero, load(bundles, group * PLANES + RANKS)[0])
        groups = where_above(claim, best, filled(like, group), groups)
        best = where_above(claim, best, claim, best)
    top = lane_max(best)
    if top == 0:
        return -1
    # Of the lanes that hold the best claim, take the first of those with the latest group. The
    # other lanes get the group −1. The groups are whole numbers, so only `latest` itself exceeds
    # latest − 0.5.
    groups = where_above(filled(like, top), best, filled(like, -1.0), groups)
    latest = lane_max(groups)
    lane = lowest(lanes_above(groups, filled(like, latest - 0.5)))
    index = int(latest) * lanes_of(bundles) + lane
    fields.reals[_real_place(fields, RANKS, index)] = 0
    put(fields, MU, index, 0j)
    put(fields, CHI, index, 0j)
    return index


@inlined
def weigh(fields: Fields, occupied: int, row: int) -> complex:
    """Put the row times χ into `weighted`, and return Σ row·μ."""
    total = product(_spread(fields, 0j), _spread(fields, 0j))
    for group in range(_groups(fields, occupied)):
        edges, at = load(fields.rows, row + group), group * PLANES
        store(fields.weighted, group, _times(edges, load(fields.bundles, at + CHI)))
        total = add_product(total, edges, load(fields.bundles, at + MU))
    return _total(total)


@inlined
def weighted_sum(fields: Fields, occupied: int, row: int) -> complex:
    """Return Σ row·weighted over the occupied modes, of which there must be at least one.

    After `weigh` with the row of a, the row of b gives Σⱼ B_aj·χⱼ·B_jb. That is the edge which the
    mean fields add between a and b.
    """
    total = product(load(fields.rows, row), load(fields.weighted, 0))
    for group in range(1, _groups(fields, occupied)):
        total = add_product(total, load(fields.rows, row + group), load(fields.weighted, group))
    return _total(total)


@helper
def add_second_order(fields: Fields, occupied: int) -> None:
    """Add χ·(B·weighted) to `weighted`. That is the modes' response to each other's response.

    The edge that `weighted_sum` gives then also has the paths through two modes outside the focus,
    Σⱼₗ B_aj·χⱼ·Bⱼₗ·χₗ·B_lb.
    """
    # B·weighted is first collected in the second half of `weighted`, from the bundle `sums` on.
    lanes, groups, sums = lanes_of(fields.bundles), _groups(fields, occupied), fields.pitch
    reals = fields.weighted.view(fields.reals.dtype)
    for index in range(groups * lanes):
        total = 0j
        if index < occupied:
            total = weighted_sum(fields, occupied, row_of(fields, index, occupied, MAX_FOCUS + 1))
        # This is 2·lanes·(sums + the mode's group) + its lane, where its real part belongs.
        at = 2 * lanes * sums + index + index // lanes * lanes
        reals[at], reals[at + lanes] = total.real, total.imag
    for group in range(groups):
        chi, own = load(fields.bundles, group * PLANES + CHI), load(fields.weighted, group)
        store(fields.weighted, group, multiply_add(own, chi, load(fields.weighted, sums + group)))


@inlined
def withdraw(fields: Fields, occupied: int, row: int, z: complex) -> None:
    """Take the heterodyne outcome z of the mode k with this row out of every loop.

    A shot starts with a heterodyne outcome for every mode, and replaces those by counts in turn.
    An outcome puts the number z in the place of the mode's a† in the state's exponent. So until
    mode k is counted, the loop of each occupied mode i includes Bᵢₖ·z.
    """
    change = _spread(fields, -z)
    for group in range(_groups(fields, occupied)):
        at, edges = group * PLANES + LOOP, load(fields.rows, row + group)
        store(fields.bundles, at, multiply_add(load(fields.bundles, at), edges, change))


@inlined
def listen(fields: Fields, occupied: int, row: int) -> tuple[complex, complex]:
    """Return Σ B·y and Σ B²·x over the others' messages, for a mode that joins with this row."""
    heard = echo = product(_spread(fields, 0j), _spread(fields, 0j))
    for group in range(_groups(fields, occupied)):
        edges, at = load(fields.rows, row + group), group * PLANES
        heard = add_product(heard, edges, load(fields.bundles, at + Y))
        echo = add_product(echo, _times(edges, edges), load(fields.bundles, at + X))
    return _total(heard), _total(echo)


@inlined
def make_room(fields: Fields, index: int, photons: int) -> None:
    """Prepare the group of a mode that joins at `index` with so many photons.

    If the mode is the group's first, what an earlier shot has left there is cleared. The group's
    largest photon count is then updated in all lanes.
    """
    at, zeros = index // lanes_of(fields.bundles) * PLANES, _spread(fields, 0j)
    for plane in range(PLANES if index % lanes_of(fields.bundles) == 0 else 0):
        store(fields.bundles, at + plane, zeros)
    stiffness, most = load(fields.bundles, at + LIMITS)
    own = filled(most, photons)
    store(fields.bundles, at + LIMITS, (stiffness, where_above(own, most, own, most)))
