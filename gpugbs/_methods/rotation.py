"""The method `rotation`: move one photon after another from its input to an output.

It takes any Gaussian state. A shot first draws a pure state, and the count of each input of that
state's unitary U (`total_first/method.py`). Then:

1. List the inputs' photons in a random order. Each is a *vertex* of a loop hafnian.
2. Apply U to one photon: redraw its place among the outputs, with the weight |lHaf(all vertices)|².
   One *sweep* (docs/sweep.md) finds these hafnians for all outputs at once.
3. Repeat step 2 for every photon.

This treats the photons as labelled particles, and U as a gate on each of them. An ordered list of
their places has an amplitude proportional to its lHaf, which is the same for every order. So the
first list is an exact sample if its order is random. A gate on one photon leaves the joint
distribution of the others alone, so the list is still exact after every move. This is gate-by-gate
sampling (Bravyi, Gosset and Liu, arXiv:2112.08499). Where a strategy without hafnians is cheaper,
it places the photons instead (`Rotation.make_groups`).

The pure state is exp(a†Ba†/2 + γ·a†)|0⟩ with B = U·diag(λ)·Uᵀ. Its *loops* are γ in the outputs,
and c = Uᴴ·γ in the inputs. `total_first/group.py` states the contracts of a group's methods.

λ holds the inputs' squeezing, as tanh r. lHaf is the loop hafnian: a sum over all ways to pair up
some of the vertices, in which a pair gives its *edge* as a factor and an unpaired vertex its loop.
A *group* is a set of modes that B couples, and *work* is time in complex multiply-adds.

A *back end* is the CPU or GPU that computes the hafnians. It takes a `Program` of steps, a `Graph`
of edges and a `Batch` of shots. A state's *amplifiers* are the part of its light that needs no
hafnian, and the base class adds their photons.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.batch import Batch, Graph, photon_positions
from gpugbs._backends.tasks.program import SAFE_PAIRS, Program, Step, sampling
from gpugbs._methods.few_inputs.cheapest import Cheapest
from gpugbs._methods.total_first.group import Group, GroupShots, TaskGroup, coupled_groups
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._states.mixture import Mixture

# Photons on their way collide less, since some are in inputs and some in outputs. This empirical
# factor raises the number of modes over which they count as spread.
_MOVING = 1.2


@lru_cache(maxsize=1024)
def moves(photons: int, kinds: int, loops: bool, spread: float, graph_size: int = 0) -> Program:
    """Return the program by which a back end moves this many photons, from the last to the first.

    The photons 2i and 2i + 1 form a pair, which is only the sweep's way to group its vertices and
    has no physical meaning. The two share one table of the other pairs. An odd total ends with a
    padding vertex, which stays where it is. `_backends/tasks/ops.py` explains the steps. `kinds`
    counts the modes that a photon can be in, and `spread` is `RotationGroup._spread`.

    `loops` says whether the vertices have loops, and `graph_size` counts the entries of the edges'
    matrix. A `Step` names an operation, a vertex's position, the number h of other pairs, and a
    hint on what to store. The *table* holds the loop hafnian of every subset of those other pairs.
    To move a photon, SWEEP finds the hafnians that its edges multiply, and LOOP the one that its
    loop multiplies. None of those holds the photon, so they serve for every output, and DRAW then
    picks one. DRAW names the photon. The other steps after START name its partner, which stays in
    the hafnians.
    """
    pairs = (photons + 1) // 2
    h = pairs - 1
    # START collects the edges between the vertices. TABULATE makes the table, and CLOSE adds to it
    # the subsets with the pair that has just moved. A sweep is stored for later (KEEP), read from
    # that store (REUSE), or neither (FRESH).
    steps = [Step(ops.START, 0, h)]
    for pair in reversed(range(pairs)):
        moving = [photon for photon in (2 * pair + 1, 2 * pair) if photon < photons]
        # `^ 1` gives a position's partner in its pair. Only the first table is made afresh. Each
        # later one is left by the CLOSE that ends the pair before, which enters that pair's new
        # places. The table then has the subsets of all pairs, and the next pair uses those without
        # itself.
        steps += [Step(ops.TABULATE, moving[0] ^ 1, h, ops.FRESH if pair == h else ops.REUSE)]
        for photon in moving:
            partner, closes = photon ^ 1, photon == moving[-1] and pair > 0
            # The pair's two LOOP steps differ only in their last vertex, so the second reuses the
            # first. In the same way, CLOSE reuses the last SWEEP.
            if loops:
                steps += [
                    Step(ops.LOOP, partner, h, ops.KEEP if photon == moving[0] else ops.REUSE)
                ]
            steps += [Step(ops.SWEEP, partner, h, ops.KEEP if closes else ops.FRESH)]
            # Beyond SAFE_PAIRS pairs, rounding may matter. Each move after the first then
            # `confirms` that its sweep reproduces the amplitude which the last move left.
            steps += [Step(ops.DRAW, photon, h, confirms=photon < photons - 1 and h > SAFE_PAIRS)]
            if closes:
                steps += [Step(ops.CLOSE, partner, h, ops.REUSE)]
    # `sampling` makes the steps a program, with the typical numbers of equal pairs for this spread.
    # The padding is one more kind.
    return sampling(
        steps, pairs, loops, kinds=kinds + photons % 2, spread=spread, graph_size=graph_size
    )


class RotationGroup(TaskGroup):
    """Places a group's photons by `moves`.

    A vertex's *kind* is its row in the matrix of edges. The kinds are the outputs, then the inputs,
    and then one that pads an odd total.
    """

    # This asks for the inputs' counts and loops to be given to `place`.
    needs_inputs = True

    def __init__(self, mixture: Mixture, index: int) -> None:
        """Take the coupled modes number `index` of a mixture of pure states (`_states/mixture.py`).

        `_coupling` holds the group's B as `matrix`, and (λ, U) as `takagi`. The mixture may be
        *tilted*, which reweights each photon by a factor so that a wanted total becomes typical.
        `squeezing` includes that factor, and `_coupling` does not.
        """
        self.modes, self._coupling = mixture.coupled[index]
        # `inputs` is the group's slice of all inputs. Its modes share one tilt, so the first
        # serves.
        self.inputs, self._tilt = mixture.inputs.groups[index], mixture.tilts[self.modes[0]]
        self.squeezing, self.has_loops = mixture.inputs.values[self.inputs], mixture.has_loops
        # A mixed state's loops are c = loops + noise·ξ, with standard normal ξ. So `_displaced` is
        # the mean of |c|² in each input.
        c = np.column_stack([mixture.inputs.loops, mixture.inputs.noise])[self.inputs]
        self._displaced = (np.abs(c) ** 2).sum(axis=1)
        # Without loops, only the squeezed inputs can hold a photon. `kinds` counts the places that
        # a photon can be in.
        lit = len(self.squeezing) if self.has_loops else int(np.count_nonzero(self.squeezing))
        self.kinds = len(self.modes) + lit

    @cached_property
    def graph(self) -> Graph:
        """Return the edges between all kinds: [[B, U·λ], [λ·Uᵀ, λ]], for a diagonal λ.

        An edge within the inputs is λ, and each end that has moved to an output adds a factor U.
        The padding vertex has a last row and column of zeros. With few inputs (`is_narrow`), the
        matrix is stored as a factor F, whose F·Fᵀ gives the edges. F is U, the identity and a row
        of zeros, stacked and multiplied by √λ. The leading axis of length 1 says that all shots
        share the matrix. `outputs` says that a draw can put a photon only in the first m kinds.
        """
        unitary, values, m = self._coupling.takagi[1], self.squeezing, len(self.modes)
        if self._coupling.is_narrow:
            factors = np.vstack([unitary, np.eye(len(values) + 1, len(values))]) * np.sqrt(values)
            return Graph(
                np.ascontiguousarray(factors[None, :, values > 0]), outputs=m, factored=True
            )
        pairing, mixed = self._tilt * self._coupling.matrix, unitary * values
        edges = np.block([[pairing, mixed], [mixed.T, np.diag(values)]])
        return Graph(np.pad(edges, (0, 1))[None], outputs=m)

    @cached_property
    def _spread(self) -> float:
        """Return the number of equally bright modes in which photons would collide as often.

        Photons that share modes make the sweep cheaper, so this enters the estimate of its work. An
        input's light is taken as λ² + |c|², its mean count when it is dim, and |U|² carries that to
        the outputs. For their light p, the number is (Σp)²/Σp².
        """
        weights = self.squeezing**2 + self._displaced
        light = np.abs(self._coupling.takagi[1]) ** 2 @ (weights / weights.max())
        # The result is rounded to two digits, so that the rounding errors of the linear-algebra
        # library cannot change which algorithm is chosen, and with it the shots of a seed.
        return float(f"{_MOVING * light.sum() ** 2 / (light @ light):.2g}")

    def task(self, total: int) -> Program:
        """Return the program that moves so many photons.

        Without loops no total is odd, but the planner asks for the cost of every size. So an odd
        one is rounded up.
        """
        padded = total if self.has_loops else total + total % 2
        # `size` counts the entries of `graph` without making it. `side` is its number of rows.
        side = len(self.modes) + len(self.squeezing) + 1
        size = side * (len(self.squeezing) if self._coupling.is_narrow else side)
        return moves(padded, self.kinds, self.has_loops, self._spread, size)

    def work(self, total: int) -> float:
        """Add to the program's work the weighing of every output, for every photon.

        An output's amplitude is a sum with a term for each vertex, or for each input if the edges
        are stored as a factor.
        """
        terms = len(self.squeezing) if self._coupling.is_narrow else total
        return super().work(total) + total * terms * len(self.modes)

    def random_numbers(self, total: int) -> int:
        """Return one for each photon's place in the order, and one for each vertex's move."""
        return 2 * total + total % 2

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Put the photons in their inputs in a random order, and have the back end move them.

        `shots` holds n photons for each shot: their `counts` in the inputs, and the loops `c` and
        `gamma`. The loops have a single row if all shots share them. In the batch that is returned,
        `vertices` is shots × positions, and the back end replaces each input by an output.
        """
        n, m, counts, c = shots.total, len(self.modes), shots.counts, shots.c
        rows = np.arange(len(counts))[:, None]
        # List each photon's input, and shuffle the list by sorting n uniform numbers.
        inputs = photon_positions(counts, n)[rows, shots.uniforms(n).argsort(axis=1)]
        # t photons in an input have the loop hafnian cᵗ without squeezing, and (t − 1)!!·λ^(t/2)
        # without a loop, for an even t. A rough size for both is (|c|² + λ·t/2)^(t/2). The bracket
        # is a vertex's *strength*, so each vertex contributes about the root of that.
        strengths = self.squeezing[inputs] * counts[rows, inputs] / 2
        loops = np.zeros((0, 0), dtype=complex)
        if self.has_loops:
            # There is a loop for each kind. That of the padding vertex is 1, and since it has no
            # edges, it leaves the loop hafnian unchanged.
            loops = np.hstack([shots.gamma, c, np.ones((len(c), 1))])
            own = c[rows % len(c), inputs]
            strengths += own.real**2 + own.imag**2
        # Input j is the kind m + j. The kind after the last input is the padding, which remains
        # only in the last position of an odd total.
        vertices = np.full((len(counts), n + n % 2), m + counts.shape[1], dtype=np.int32)
        scales = np.ones(vertices.shape)
        # A vertex's edges and loop are multiplied by its scale. Dividing by the root of its
        # strength keeps the hafnians within the floating-point range. The scales give all outputs
        # of a draw the same factor, and so do not change its probabilities.
        vertices[:, :n], scales[:, :n] = m + inputs, 1 / np.sqrt(strengths)
        # The first n random numbers have been used for the photons' order. `stream` is the recipe
        # from which the back end makes the next ones. With `collision_free`, a shot may stop as
        # soon as two photons meet in one mode.
        uniforms = replace(shots.stream, count=n + n % 2, skipped=n)
        batch = Batch(vertices, scales, uniforms, np.ascontiguousarray(loops), shots.collision_free)
        backend.execute(self.task(n), self.graph, batch)
        return batch


class Rotation(TotalFirst):
    """The method `rotation`. Its base class draws the inputs' counts and runs the shots."""

    name = "rotation"

    def make_groups(self) -> list[Group]:
        """Return an object that places photons for each group of coupled modes.

        `inner` is the state before its amplifiers, and `mixture` is that state after any tilt (see
        `total_first/inputs.py`). For each total, `Cheapest` chooses between a `RotationGroup` and
        the strategies without hafnians, unless `strategy` names one.
        """
        inputs = self.inputs
        # This calls `Cheapest` with each group and the last two arguments, and keeps the results
        # with the state.
        return coupled_groups(inputs.inner, inputs.mixture, Cheapest, RotationGroup, self.strategy)
