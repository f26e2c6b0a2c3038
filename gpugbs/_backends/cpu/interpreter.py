"""The compiled interpreter that takes a pack of shots through a program's steps.

A *shot* is a list of vertices, one for each photon, in which the positions 2j and 2j + 1 are
*partners* and form a pair. A *pack* is the shots that run together. Its *arena* is the array that
holds each shot's *table*, which has the (loop) hafnian of every subset of the pairs. In a *plain*
table each pair is a *class* of its own. In a *counted* one, equal pairs form one class (see
`pairing.py`). Only a pack of a single shot counts pairs, since the shots of a pack share one plan,
and each would have classes of its own.

A step acts on the vertex at position u, and runs over h pairs of other vertices. `tasks/ops.py`
defines the steps. TABULATE makes the table. Three steps *sweep* through all its subsets S:

    LOOP   tabulates the loop hafnian of S + u, which the other two need if there are loops.
    SWEEP  finds the *cofactors*, which are the hafnians of all pairs and u, less one vertex.
    CLOSE  extends the table by the hafnian of S + u + u's partner.

A sweep proceeds in *layers*, each of which consists of independent *tiles* (see `sweep.py`). A
step's `storage` says whether to KEEP its sweep for a later step, to REUSE a kept one, or neither
(FRESH). On a TABULATE, REUSE says that the earlier steps have left the table that is needed. The
remaining steps concern one shot alone, and copy its edges, scale or place its vertices, or read its
hafnian.

`workspace.py` describes the three records. `job` holds the inputs and results of all shots. In its
`vertices`, which is shots × positions, a photon that has no mode yet is UNPLACED. `pack` holds the
working memory. Its `edges` has a matrix for each shot, and the shots of a pack lie side by side in
the *lanes* of SIMD instructions. `plan` tells the sweep what to do, in these fields:

    classes, used   The number of classes, and how many of the first ones a sweep runs over.
    count           Each class's number of pairs.
    first, second   The two positions of one pair of each class.
    stride          Each class's place value. A subset with kᵢ pairs of class i is at Σ kᵢ·strideᵢ.
    own_stride      The place value of the pair that holds u.
    op, u, closer   The operation, its vertex, and the partner that CLOSE adds.
    target          How far above a subset's entry LOOP and CLOSE write their result for it.
    table_pitch     The distance in the arena from one shot's table to the next.

`plan_sweep` lays a sweep out in the arena, behind a table of the given size, and returns whether it
fits. It divides the sweep into `plan.layers` layers, and `tiles_in` counts the tiles of one.

Throughout, `counter` is the array through which the threads share out work and learn that they
should stop (see `_core/compiled/threads.py`). All three decorators compile with numba. Python can
call only a `kernel`. A `helper` is called by compiled code, and a `pasted` function is inlined
there.
"""

from typing import NamedTuple

from gpugbs._backends.cpu.pairing import count_if_cheaper, use_plain
from gpugbs._backends.cpu.photons import add_photon, amplitude, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.plan import plan_sweep, tiles_in
from gpugbs._backends.cpu.sweep import sweep_tile
from gpugbs._backends.cpu.workspace import DrawScratch, Job, Pack, TileScratch
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.batch import FINISHED, LOST_DIGITS, TOO_LARGE, UNPLACED
from gpugbs._backends.tasks.program import Step
from gpugbs._core.compiled import threads as team
from gpugbs._core.compiled.jit import helper, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, claim
from gpugbs._core.types import Array


class Scratch(NamedTuple):
    """The memory that one thread has to itself."""

    tile: TileScratch
    draw: DrawScratch


@pasted
def _tile(pack: Pack, scratch: TileScratch, tile: int) -> None:
    """Do one tile of the current layer."""
    plan = pack.plan[0]
    # A *fused* sweep adds several equal pairs to the table in one pass. For a loop hafnian it does
    # the tile twice, first as LOOP and then as the plan's operation.
    # The range is (1, 0) in that case and otherwise (0,), which leaves a single call to compile.
    for is_early in range(pack.loops and plan.is_fused, -1, -1):
        sweep_tile(pack, scratch, ops.LOOP if is_early else plan.op, tile)


@pasted
def _take_tiles(pack: Pack, scratch: TileScratch, counter: Array) -> bool:
    """Sweep tiles until none is left, and return whether this thread got one.

    Tiles are handed out by *tickets*, whose numbers run on from one layer to the next. So a tile's
    number is its ticket less the layer's first one. `team.take` returns −1 if none is on offer.
    """
    ticket = first = team.take(counter)
    while ticket >= 0:
        _tile(pack, scratch, ticket - pack.plan[0].first_ticket)
        team.report_done(counter)
        ticket = team.take(counter)
    return first >= 0


@helper
def _sweep(pack: Pack, scratch: TileScratch, counter: Array) -> None:
    """Do the planned sweep layer by layer, with the help of other threads if the pack is shared."""
    plan = pack.plan[0]
    for layer in range(plan.layers):
        if cancelled(counter):
            return
        plan.layer, tiles = layer, tiles_in(pack, layer)
        if pack.is_shared and tiles > 1:
            # Offer the layer's tiles, join in, and wait for all, since the next layer reads them.
            plan.first_ticket = team.offered(counter)
            team.offer(counter, tiles)
            _take_tiles(pack, scratch, counter)
            team.await_offered(counter)
        else:
            for tile in range(tiles):
                if not cancelled(counter):
                    _tile(pack, scratch, tile)


@pasted
def _tabulate(pack: Pack, scratch: TileScratch, table_size: int, counter: Array) -> bool:
    """Build the table from the empty set, by adding one class after another.

    The plan already lists the classes, and `table_size` is the number of entries to leave for the
    finished table. Return False if a sweep does not fit in the arena, or if the run is cancelled.
    """
    plan = pack.plan[0]
    for index in range(plan.classes):
        # The sweep runs over the earlier classes and all but one pair of this class, and is closed
        # with that last pair. If the class has several pairs, one fused sweep adds them all: it
        # closes the subsets with j of them, which gives the entries with j + 1 that its next layer
        # reads. If the class has one pair, it is not among the `used` classes of the sweep.
        plan.count[index] -= 1
        is_fused = plan.count[index] > 0
        plan.used, plan.is_fused = index + is_fused, is_fused
        if cancelled(counter) or not plan_sweep(pack, table_size):
            return False
        # One more pair of this class moves a subset's entry up by the class's stride.
        plan.u, plan.closer, plan.target = plan.first[index], plan.second[index], plan.stride[index]
        plan.storage = ops.FRESH
        # With loops, a LOOP comes before the CLOSE. A fused sweep does both in `_tile`.
        for is_early in range(pack.loops and not is_fused, -1, -1):
            plan.op = ops.LOOP if is_early else ops.CLOSE
            _sweep(pack, scratch, counter)
        plan.count[index] += 1
    return True


@pasted
def _prepare_table(
    job: Job, start: int, pack: Pack, scratch: TileScratch, steps: Array, counter: Array
) -> bool:
    """Do the TABULATE in `steps[0]`: choose the classes, make the table and plan its sweeps.

    `steps` is the rest of the program, and `start` is the pack's first shot. Return False if the
    table and its sweeps do not fit in the arena, or if the run is cancelled.
    """
    plan, step, sweeps, closes = pack.plan[0], steps[0], 0, False
    # Look ahead to see how many sweeps will use this table, and whether one of them extends it.
    # The number only serves to compare costs, so a sweep that is reused does not count.
    for later in steps[1:]:
        if later.op == ops.TABULATE:
            break
        sweeps += (later.op == ops.LOOP or later.op == ops.SWEEP) and later.storage != ops.REUSE
        closes |= later.op == ops.CLOSE
    # If the earlier steps have left the plain table, it need not be made again.
    was_plain = plan.is_plain = plan.is_plain and step.storage == ops.REUSE
    # `count_if_cheaper` sets up counted classes if that saves work, and returns whether it did.
    # `use_plain` sets up a class for each pair, and returns False if no memory could hold the
    # table.
    is_counted = pack.counts_pairs and count_if_cheaper(job, start, pack, step, float(sweeps))
    if not (is_counted or use_plain(plan, step)):
        return False
    if is_counted:
        # `own_stride` is here the number of subsets. LOOP writes as many entries again.
        table_size = plan.own_stride << pack.loops
    else:
        # The table doubles if it must also have entries for subsets that hold u's pair. LOOP and
        # CLOSE write those. Bit j of the index stands for pair j, so their places are also needed,
        # as gaps, if u's pair is not the highest.
        has_upper_half = pack.loops or closes or step.u // 2 < step.h
        table_size = (1 + has_upper_half) << step.h
    plan.is_plain = not is_counted
    if (is_counted or not was_plain) and not _tabulate(pack, scratch, table_size, counter):
        return False
    # The steps that follow sweep over all classes, and write where u's pair belongs in the table.
    plan.target, plan.used, plan.is_fused = plan.own_stride, plan.classes, False
    return not cancelled(counter) and plan_sweep(pack, table_size)


@pasted
def _shot_step(job: Job, shot: int, step: Step, cofactors: Array, scratch: DrawScratch) -> None:
    """Do a step that concerns one shot alone: BALANCE, ADD, READ or DRAW.

    BALANCE gives each vertex a *scale*, a factor on its edges and its loop, so that the hafnian
    stays in floating-point range. READ reports that hafnian, the shot's *amplitude*. ADD and DRAW
    place the photon at position u. ADD starts a new pair, and needs no hafnian, since it weighs a
    mode by 1 plus its photons so far. DRAW weighs each mode by the squared modulus of the hafnian
    that it would give. `photons.py` does the work.

    `cofactors` is the result of the last SWEEP, which ran without the vertex at u. It has one entry
    for each position, and its last entry is the cofactor that multiplies u's loop. `amplitude` adds
    up their products with u's edges and loop. If u has no mode yet, it gives the hafnian without
    u's pair.
    """
    op, u, h = step.op, step.u, step.h
    if op == ops.BALANCE:
        # Single precision, whose complex numbers take 8 bytes, has a narrow range. So its rows must
        # be balanced much more closely. The scales bring the sum of the moduli in each row near a
        # target, and the last argument is the factor by which it may miss. Both values are chosen.
        balance(job, shot, scratch.sums, 1.5 if cofactors.itemsize == 8 else 1e3)
    elif op == ops.ADD:
        add_photon(job, shot, u)
    elif op == ops.READ:
        job.amplitudes[shot] = amplitude(job, shot, u, h, cofactors)
        # If the caller wants the cofactors, it has given rows for them. u is the last position, and
        # the column after it takes the loop's cofactor.
        if len(job.cofactors):
            for position in range(u):
                job.cofactors[shot, position] = cofactors[position]
            job.cofactors[shot, u + 1] = cofactors[len(cofactors) - 1]
    elif op == ops.DRAW:
        # The previous `draw_photon` scaled its photon so that the amplitude had the modulus 1. The
        # new sweep gives that same amplitude by another route, so any other value shows that
        # rounding has spoilt one of the two. Only a step that `confirms` checks this, since small
        # sweeps are trusted.
        size = abs(amplitude(job, shot, u, h, cofactors)) if step.confirms else 1.0
        if abs(size - 1) > job.tolerance:
            job.status[shot] = LOST_DIGITS
        else:
            draw_photon(job, shot, u, h, cofactors, scratch)


@pasted
def _update_edges(job: Job, shot: int, local: Array, step: Step) -> None:
    """Bring the shot's own matrix `local` up to date after a step.

    START copies the edges of all placed vertices, and ADD and DRAW those of the vertex that they
    have placed. Other steps copy nothing. `local` is the shot's part of `Pack.edges`, which is what
    the sweeps read.
    """
    first, end = step.u, step.u + (step.op == ops.ADD or step.op == ops.DRAW)
    if step.op == ops.START:
        first, end = 0, job.vertices.shape[1]
    for position in range(first, end):
        if job.vertices[shot, position] != UNPLACED:
            # START and ADD fill the positions in order, so the edges to the earlier ones suffice.
            # DRAW may also move a placed photon, as the method `rotation` does to take each from an
            # input to an output. That changes its edges to all 2h + 2 positions.
            others = 2 * step.h + 2 if step.op == ops.DRAW else position
            # This copies the vertex's scaled loop, and its edges to the first `others` positions.
            collect_edges(job, shot, local, position, others)


@pasted
def _take_steps(
    job: Job, start: int, pack: Pack, scratch: Scratch, steps: Array, counter: Array
) -> None:
    """Take the pack of shots that begins at `start` through the steps.

    A shot has the status FINISHED for as long as nothing goes wrong, and the pack is `alive` while
    any shot has it. The sweeps also compute the lanes of failed shots, and the empty lanes of the
    batch's last pack, but nothing reads their results.
    """
    plan, shots = pack.plan[0], range(start, min(start + len(pack.edges), len(job.vertices)))
    # Each table starts with the empty set, whose hafnian is 1.
    plan.is_plain = True
    for member in range(len(pack.edges)):
        pack.arena[member * plan.table_pitch] = 1
    for index in range(len(steps)):
        step, alive = steps[index], True
        if step.op == ops.TABULATE:
            alive = _prepare_table(job, start, pack, scratch.tile, steps[index:], counter)
            for shot in shots:
                job.status[shot] = job.status[shot] if alive else TOO_LARGE
        elif step.op == ops.LOOP or step.op == ops.SWEEP or step.op == ops.CLOSE:
            # `u ^ 1` is the position of u's partner.
            plan.op, plan.u, plan.closer = step.op, step.u, step.u ^ 1
            # `kept_size` is 0 if there is no room to store a sweep. A SWEEP is stored only for the
            # CLOSE after it, which a counted table skips.
            is_stored = plan.kept_size and (plan.is_plain or step.op == ops.LOOP)
            plan.storage = step.storage if is_stored else ops.FRESH
            # A counted table is not extended, since the next TABULATE makes a new one.
            if plan.is_plain or step.op != ops.CLOSE:
                _sweep(pack, scratch.tile, counter)
        else:
            alive = False
            for shot in shots:
                if job.status[shot] == FINISHED:
                    if step.op != ops.START:
                        _shot_step(job, shot, step, pack.cofactors[shot - start], scratch.draw)
                    _update_edges(job, shot, pack.edges[shot - start], step)
                    alive |= job.status[shot] == FINISHED
        if not alive or cancelled(counter):
            return


@kernel
def run_packs(
    job: Job, pack: Pack, scratch: Scratch, steps: Array, leads: bool, counter: Array
) -> int:
    """Run a program on one thread. This is the entry point of the compiled code.

    A thread that `leads` claims packs of shots until none is left. Any other thread helps the
    leader with the tiles of the pack that they share. It must not occupy a core for long while
    idle, so it returns when it has found nothing to do for a while, and its caller sleeps.

    Return how often this thread found tiles, or −1 once all shots are done or cancelled. `spins`
    counts the looks in a row that found none, and `team.SPINS` of them take about a tenth of a
    millisecond. `claim` returns the number of the next pack that no thread has taken. The caller
    sleeps longer after a result of 0.
    """
    spins, found = 0, 0
    while not cancelled(counter) and spins < team.SPINS:
        if leads:
            start = claim(counter) * len(pack.edges)
            if start >= len(job.vertices):
                return -1
            _take_steps(job, start, pack, scratch, steps, counter)
        elif _take_tiles(pack, scratch.tile, counter):
            spins, found = 0, found + 1
        else:
            spins += 1
    return -1 if cancelled(counter) else found


@kernel
def take_one_step(job: Job, steps: Array, scratch: DrawScratch) -> None:
    """Do `steps[0]` for the job's only shot, with the cofactors that the job holds.

    This serves a shot that is too large for the memory, whose sweeps `split/` computes in parts.
    """
    _shot_step(job, 0, steps[0], job.cofactors[0], scratch)
