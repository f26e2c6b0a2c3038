"""Draw photon after photon on the CPU, from the marginal in Theorem 1 of arXiv:1908.10070.

The *prefix* X is the list of the modes x_j of the k photons placed so far, out of n in all. Its
subsets A and B are bit masks of positions in that list. Up to a factor, its probability is

    Σ_μ G(k, μ)·Σ_{|A|=|B|=μ} Per(S_AB)·Haf(X∖A)·conj Haf(X∖B)

That is the chance that a shot's photons, listed in a random order, begin with X. The state has
equal squeezers at all inputs of a lossless interferometer U, so n is even, and W = U·Uᵀ pairs its
photons. Haf(X∖A) is the hafnian of W between the modes of the photons outside A. The matrix S_AB is
1 where a photon of A and one of B share a mode, which is a *collision*, and Per is the permanent.
The size μ has the parity of k, and is at most k and n − k. `tasks/marginals.py` gives the factors
G. sᵢ is the number of the prefix's photons in mode i, and αᵢ the number of those that are in A.

The method `marginal` keeps the table H_k[A] = Haf(X∖A) from one photon to the next, and weighs all
modes for the next photon in one pass over it. `marginal-polyspace` stores no table, and sums the
theorem afresh for each candidate mode.

A table lists the subsets by size, and within a size in the order of their masks, where a subset's
index is its *rank* (`subsets.py`). For a mask a, `a & -a` is its lowest bit, `a &= a - 1` clears
that bit, and `(1 << size) - 1` is the first subset of a size. If `counter` carries the signal to
stop, the functions return early with results that are of no use.

`size_of` counts a mask's members, `lowest` gives the position of its lowest bit, and `next_of_size`
the next larger mask with as many members. BINOMIAL[n, k] is C(n, k). All threads share `counter`,
from which `claim` takes the index of the next shot, and `cancelled` reads the signal to stop. The
decorators compile for the CPU, and Python can call only a `kernel`.
"""

from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.subsets import next_of_size, rank_of
from gpugbs._backends.cpu.workspace import made_uniforms
from gpugbs._backends.tasks.batch import COLLIDED, FINISHED, OUT_OF_RANGE, UNPLACED, Batch, Graph
from gpugbs._backends.tasks.binomials import BINOMIAL
from gpugbs._backends.tasks.marginals import Marginals
from gpugbs._core.compiled.bits import lowest, size_of
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.types import Array


class Theorem(NamedTuple):
    """The values of a `Marginals` task that compiled code needs. That class explains them."""

    w: Array  # W times its `edge_scale`, which keeps the hafnians in floating-point range
    photons: int  # n
    starts: Array  # starts[k, μ]: where the subsets of size μ begin in the table H_k
    factors: Array  # factors[k, μ]: G(k, μ) for the scaled W, up to a factor for each k
    polyspace: bool  # whether the method is `marginal-polyspace`


class Scratch(NamedTuple):
    """One thread's memory for the shot that it is working on."""

    tables: Array  # two tables that take turns: H_k is row k % 2
    same: Array  # same[i]: the mask of the positions that share photon i's mode
    members: Array  # a list of positions or modes, for the subset at hand
    values: Array  # a complex number for each of those members
    small: Array  # the Hermitian form of `_weigh_by_table`, or the matrix of a small hafnian
    inside: Array  # what a collision with each photon adds to the weight of its mode
    weights: Array  # the weight of each candidate mode


@inlined
def _norm(z: complex) -> float:
    """Return |z|² in double precision."""
    return float(z.real) ** 2 + float(z.imag) ** 2


@helper
def collision_permanent(same: Array, a: int, b: int) -> float:
    """Return Per(S_AB), which is ∏αᵢ! if A and B have the same counts α, and 0 otherwise.

    a and b are the masks of A and B, and same[i] is that of the photons in photon i's mode.
    """
    result = 1.0 if size_of(a) == size_of(b) else 0.0
    # Each photon of A in turn has a choice of partners in B, and uses one of them up.
    while a:
        partners = same[lowest(a)] & b
        result *= size_of(partners)
        b ^= partners & -partners
        a &= a - 1
    return result


@helper
def small_hafnian(
    w: Array, prefix: Array, subset: int, scratch: Scratch, counter: Array
) -> complex:
    """Return the hafnian of W on a subset of the prefix, in polynomial memory.

    In this function n is the size of that subset, which must be even, and A is its n × n matrix
    with the diagonal removed. The sum runs over all vectors σ of signs:

        Haf = Σ_σ ∏σᵢ·(σᵀAσ/2)^(n/2) / (2ⁿ·(n/2)!)

    The factor ∏σᵢ cancels all terms of the power but those that have every σᵢ once. Those are the
    hafnian's matchings, each in (n/2)! orders.

    The signs start at +1 and are walked in Gray-code order, so only one flips at each step.
    `form` = σᵀAσ/2 and `field` = Aσ are then updated in n operations.
    """
    n, members, field, a = size_of(subset), scratch.members, scratch.values, scratch.small
    for i in range(n):
        members[i] = prefix[lowest(subset)]
        subset &= subset - 1
    form = 0j
    for i in range(n):
        field[i] = 0
        for j in range(n):
            a[i, j] = w[members[i], members[j]] if i != j else 0j
            field[i] += a[i, j]
        form += field[i] * 0.5
    terms = 1 << max(n - 1, 0)  # σ and −σ give the same term, so the last sign stays +1
    total, norm = 0j, float(terms)
    for step in range(1, terms + 1):
        term = 1 + 0j if step & 1 else -1 + 0j  # ∏σᵢ, which changes with each flip
        for _ in range(n // 2):
            term *= form
        total += term
        if step == terms or cancelled(counter):
            break
        flipped = lowest(step)
        # In the Gray code, the next higher bit of `step` tells whether the sign returns to +1.
        # `change` is what the flipped sign gains.
        change = 2.0 if (step >> (flipped + 1)) & 1 else -2.0
        form += complex(change * field[flipped].real, change * field[flipped].imag)
        for j in range(n):
            field[j] += complex(change * a[flipped, j].real, change * a[flipped, j].imag)
    for factor in range(2, n // 2 + 1):
        norm *= factor
    return total * (1 / norm)


@helper
def _find_collisions(prefix: Array, k: int, same: Array) -> None:
    """Set same[i] to the mask of the first k photons that share photon i's mode."""
    for i in range(k):
        same[i] = 0
        for j in range(k):
            same[i] |= (prefix[i] == prefix[j]) << j


@helper
def _summed_marginal(
    theorem: Theorem, prefix: Array, k: int, scratch: Scratch, counter: Array
) -> float:
    """Return the marginal of the first k photons, up to a factor, without using a table.

    It is Σ_μ G(k, μ)·Σ_{A,B} Per(S_AB)·Haf(X∖A)·conj Haf(X∖B). This sums the theorem as it
    stands, and so does not use the short cut of `_matchings` for the sum over B.
    """
    same, everything, total = scratch.same, (1 << k) - 1, 0.0
    _find_collisions(prefix, k, same)
    for size in range(k & 1, min(k, theorem.photons - k) + 1, 2):
        a = (1 << size) - 1
        for _ in range(BINOMIAL[k, size]):
            left = small_hafnian(theorem.w, prefix, everything ^ a, scratch, counter)
            free = 0  # B can differ from A only in modes that A holds in part
            for i in range(k):
                if same[i] & a != 0 and same[i] & ~a != 0:
                    free |= 1 << i
            choice = free
            # `choice` runs through all subsets of `free`, and B agrees with A elsewhere.
            while True:
                if cancelled(counter):
                    return 0.0
                b = a & ~free | choice
                permanent = collision_permanent(same, a, b)
                if permanent:
                    right = left
                    if b != a:
                        right = small_hafnian(theorem.w, prefix, everything ^ b, scratch, counter)
                    # Swapping A and B conjugates a term, so only the real parts add up.
                    overlap = left.real * right.real + left.imag * right.imag
                    total += theorem.factors[k, size] * permanent * overlap
                if choice == 0:
                    break
                choice = (choice - 1) & free  # the next smaller subset of `free`
            a = next_of_size(a)
    return max(total, 0.0)  # rounding may leave a zero slightly negative


@helper
def _matchings(same: Array, subset: int) -> float:
    """Return Σ_B Per(S_AB) = ∏ sᵢ!/(sᵢ − αᵢ)! for the subset A.

    Every B that contributes has the same counts as A, and so leaves the same hafnian. This
    therefore does the theorem's sum over B.
    """
    # Each photon of A in turn chooses a photon of its own mode that no earlier one has taken.
    result, taken = 1.0, 0
    while subset:
        result *= size_of(same[lowest(subset)] & ~taken)
        taken |= subset & -subset
        subset &= subset - 1
    return result


@helper
def _supersets(theorem: Theorem, k: int, subset: int, scratch: Scratch) -> int:
    """List the positions j outside the subset A, and return how many there are.

    `scratch.members` receives them in falling order, and `scratch.values` receives H_k[A + j].
    """
    size = size_of(subset)
    if size >= k:
        return 0
    # A rank is Σᵢ C(cᵢ, i) over the members c₁ < c₂ < …. Adding j raises i by one for the members
    # above j, and leaves those below it alone, so the rank is updated as j comes down.
    rank, below, count = theorem.starts[k, size + 1], size, 0
    rank += rank_of(subset)
    # `below` counts the members of A that j has not yet passed. So a j outside A would be the
    # member number below + 1, and adds C(j, below + 1).
    for j in range(k - 1, -1, -1):
        if (subset >> j) & 1:
            rank += BINOMIAL[j, below + 1] - BINOMIAL[j, below]
            below -= 1
        else:
            scratch.members[count] = j
            scratch.values[count] = scratch.tables[k & 1, rank + BINOMIAL[j, below + 1]]
            count += 1
    return count


@helper
def _extended(theorem: Theorem, prefix: Array, mode: int, count: int, scratch: Scratch) -> complex:
    """Return H_{k+1}[A] = Σ_{j∉A} W[l, x_j]·H_k[A + j], for a new photon in the mode l = `mode`.

    A does not hold the new photon, so that is in the hafnian, and the sum runs over its partners j.
    `_supersets` must have listed the `count` terms for A.
    """
    total = 0j
    for i in range(count):
        total += theorem.w[mode, prefix[scratch.members[i]]] * scratch.values[i]
    return total


@helper
def _weigh_by_table(
    theorem: Theorem, prefix: Array, k: int, scratch: Scratch, counter: Array
) -> None:
    """Compute the weight of every mode l for the next photon, in one pass over H_k.

    The weight is Σ_A G·(Σ_B Per(S_AB))·|H_{k+1}[A]|², over the subsets A of the longer prefix. If A
    holds the new photon, its hafnian is an entry of H_k, and its term is a constant. If not, its
    hafnian is linear in the W[l, x_j], so those terms add up to one Hermitian form in them. A mode
    that the prefix occupies then gets a correction, since a collision changes the permanents.

    The weights go to `scratch.weights`. The loop runs over the subsets of the k earlier photons. A
    hafnian needs an even number of photons, so the parity of k − size decides whether the new one
    joins the subset.
    """
    same, form, inside, members = scratch.same, scratch.small, scratch.inside, scratch.members
    _find_collisions(prefix, k, same)
    for i in range(k):
        inside[i] = 0
        for j in range(k):
            form[i, j] = 0
    constant = 0.0
    for size in range(min(k, theorem.photons - k - 1) + 1):
        subset = (1 << size) - 1
        for rank in range(BINOMIAL[k, size]):
            if cancelled(counter):
                return
            matchings = _matchings(same, subset)
            if (k - size) & 1 == 0:  # the new photon joins A
                entry = scratch.tables[k & 1, theorem.starts[k, size] + rank]
                constant += theorem.factors[k + 1, size + 1] * matchings * _norm(entry)
            else:
                factor = theorem.factors[k + 1, size] * matchings
                count = _supersets(theorem, k, subset, scratch)
                # form[p, q] gains factor·H_k[A + p]·conj H_k[A + q]. The members are listed in
                # falling order, so p ≤ q.
                for i in range(count):
                    left = scratch.values[i] * factor
                    for j in range(i + 1):
                        form[members[i], members[j]] += left * scratch.values[j].conjugate()
                # Each mode that has photons in A is visited once, at its first photon.
                for i in range(k):
                    if lowest(same[i]) == i and same[i] & subset:
                        # A collision makes sᵢ one larger, which raises sᵢ!/(sᵢ − αᵢ)! by the
                        # fraction αᵢ/(sᵢ − αᵢ + 1).
                        gain = size_of(same[i] & subset) / (size_of(same[i] & ~subset) + 1)
                        entry = _extended(theorem, prefix, prefix[i], count, scratch)
                        inside[i] += factor * gain * _norm(entry)
            subset = next_of_size(subset)
    # Add Σ form[i, j]·W[x_i, l]·conj W[x_j, l] for each mode l. Only the upper triangle of the form
    # is stored, so each entry counts twice but the diagonal.
    for mode in range(len(theorem.w)):
        weight = constant
        for i in range(k):
            scratch.values[i] = theorem.w[prefix[i], mode]
        for i in range(k):
            row = 0.5 * form[i, i] * scratch.values[i].conjugate()
            for j in range(i + 1, k):
                row += form[i, j] * scratch.values[j].conjugate()
            weight += 2 * (scratch.values[i] * row).real
        scratch.weights[mode] = max(weight, 0.0)
    # If A holds the new photon, a mode with sᵢ earlier photons multiplies Σ_B Per(S_AB) by sᵢ + 1.
    # So each earlier photon adds the constant to its own mode once more.
    for i in range(k):
        scratch.weights[prefix[i]] += constant + inside[i]


@helper
def _advance_table(
    theorem: Theorem, prefix: Array, k: int, scratch: Scratch, counter: Array
) -> None:
    """Make H_{k+1} from H_k, once the photon at position k has been placed.

    Within each size, the subsets without the new photon come first, since it has the highest bit.
    Those with it are copies of entries of H_k, as the same photons are left outside them.
    """
    # `~k & 1` is the parity of k + 1, which picks the new table and is its least size.
    old, new = scratch.tables[k & 1], scratch.tables[~k & 1]
    for size in range(~k & 1, min(k + 1, theorem.photons - k - 1) + 1, 2):
        start, without, subset = theorem.starts[k + 1, size], BINOMIAL[k, size], (1 << size) - 1
        for rank in range(without):
            if cancelled(counter):
                return
            count = _supersets(theorem, k, subset, scratch)
            new[start + rank] = _extended(theorem, prefix, prefix[k], count, scratch)
            subset = next_of_size(subset)
        for rank in range(BINOMIAL[k + 1, size] - without):  # subsets that hold the new photon
            new[start + without + rank] = old[theorem.starts[k, size - 1] + rank]


@helper
def _pick(weights: Array, uniform: float) -> int:
    """Draw a mode in proportion to its weight. Return UNPLACED if the sum is 0 or not finite.

    `uniform` is a random number in [0, 1). If rounding carries it past all weights, the last mode
    with a positive weight is taken.
    """
    total, chosen = 0.0, UNPLACED
    for weight in weights:
        total += weight
    remaining = uniform * total
    for mode in range(len(weights) if total < np.inf else 0):
        if weights[mode] > 0:
            chosen = mode
            if weights[mode] > remaining:
                break
            remaining -= weights[mode]
    return chosen


@kernel
def _run_shots(theorem: Theorem, shots: Any, scratch: Scratch, counter: Array) -> None:
    """Claim one shot after another and draw its unplaced photons, until no shot is left.

    `shots` holds five fields of a `Batch` (see `tasks/batch.py`). `vertices` is shots × photons,
    with each photon's mode or UNPLACED, and `uniforms` has a random number for each. A shot's
    `status` is FINISHED from the start, and changes only if it fails: when no mode can be drawn, or
    when a `collision_free` shot has a collision. `last_weights` receives the weights of the modes
    for the last photon, unless it has no columns. That serves a caller who gives the earlier
    photons' modes, and wants the probability of a prefix instead of a draw.
    """
    vertices, uniforms, collision_free, status, last_weights = shots
    shot = claim(counter)
    while shot < len(vertices):
        # The table H_0 has one entry, the hafnian 1 of no photons.
        prefix, scratch.tables[0, 0] = vertices[shot], 1
        for k in range(len(prefix)):
            if prefix[k] == UNPLACED:
                if theorem.polyspace:
                    for mode in range(len(theorem.w)):
                        prefix[k] = mode
                        weight = _summed_marginal(theorem, prefix, k + 1, scratch, counter)
                        scratch.weights[mode] = weight
                else:
                    _weigh_by_table(theorem, prefix, k, scratch, counter)
                prefix[k] = _pick(scratch.weights, uniforms[shot, k])
                if prefix[k] == UNPLACED:
                    status[shot] = OUT_OF_RANGE
                for other in range(k if collision_free else 0):
                    if prefix[other] == prefix[k]:
                        status[shot] = COLLIDED
            if status[shot] != FINISHED or cancelled(counter):
                break
            # The table must also follow a photon that was given, but is not needed after the last.
            if not theorem.polyspace and k + 1 < len(prefix):
                _advance_table(theorem, prefix, k, scratch, counter)
        for mode in range(last_weights.shape[1]):
            last_weights[shot, mode] = scratch.weights[mode]
        shot = claim(counter)


def footprint(cpu: CpuBackend, task: Marginals) -> int:
    """Return the bytes of one shot's two tables, each with room for the largest H_k."""
    return 2 * task.table_size * cpu.dtype.itemsize


def execute(
    cpu: CpuBackend, task: Marginals, graph: Graph, batch: Batch, limit: int | None
) -> None:
    """Draw the batch's shots, on as many threads as have room for tables of their own.

    This follows `Backend.execute` in `tasks/task.py`. The scaled W is kept in `cpu.prepared` for
    later batches of the same graph.
    """
    # The extra byte only ensures a positive divisor. `graph.edges[0]` is W, which all shots share.
    prepared, needed = cpu.prepared.setdefault(graph, {}), footprint(cpu, task) + 1
    if Marginals not in prepared:
        prepared[Marginals] = (graph.edges[0] * task.edge_scale).astype(cpu.dtype)
    theorem = Theorem(prepared[Marginals], task.photons, task.starts, task.factors, task.polyspace)
    # `room` gives the bytes that the job may take, at most `limit`, when it could use so many.
    threads = min(cpu.threads, max(1, cpu.room(needed * cpu.threads, limit) // needed))
    # The batch may hold only a recipe for its random numbers, which `made_uniforms` then generates.
    # k is the length of the whole prefix.
    uniforms, k = made_uniforms(batch.uniforms), task.length

    def take_shots(_: int, counter: Array) -> None:
        scratch = Scratch(
            tables=np.empty((2, task.table_size), dtype=cpu.dtype),
            same=np.empty(k, dtype=np.int64),
            members=np.empty(k, dtype=np.int64),
            values=np.empty(k, dtype=np.complex128),
            small=np.empty((k, k), dtype=np.complex128),
            inside=np.empty(k),
            weights=np.zeros(task.modes),
        )
        shots = (batch.vertices, uniforms, batch.collision_free, batch.status, batch.weights)
        _run_shots(theorem, shots, scratch, counter)

    # `task.work` estimates the time of one shot. `useful_threads` leaves out threads that would get
    # no shot or too little work, and `share` calls `take_shots` on each of the others, with its
    # number and the counter, and waits for them. If the work is long, this thread only waits, so
    # that it can notice Ctrl-C.
    work = len(batch) * task.work
    share(take_shots, useful_threads(threads, len(batch), work), work)
