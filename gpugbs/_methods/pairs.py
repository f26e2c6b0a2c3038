"""The method `pairs`: grow an ideal state's pattern two photons at a time.

An ideal state has equal squeezing in all m inputs of a unitary U. For a pattern s of counts, Haf(s)
is the hafnian of W = U·Uᵀ with row and column i repeated sᵢ times. Once the total n is drawn
(`total_first/method.py`), a shot starts with the empty pattern s, and repeats n/2 times:

1. Add a photon in mode u, with the probability (s_u + 1)/(m + Σs).
2. Add a photon in mode l, with the weight |Haf(s + l)|². One *sweep* (docs/sweep.md) finds these
   hafnians for all l at once.
3. *Close* the pair (u, l), which extends the sweep's table for the next round.

The n-photon state is ψ_n ∝ (a†·W·a†)^(n/2)|0⟩, so a_l·ψ_n ∝ Σ_u W_lu·a†_u·ψ_{n−2}. Because W is
unitary, taking a random photon out of ψ_n therefore leaves the same mixture as adding one to
ψ_{n−2}. That addition is step 1, since a†_u weighs a pattern by s_u + 1. Step 2 draws the photon
that was taken out, given all the others. So every round ends with an exact sample
(docs/methods.md).

The method also takes a uniform transmission η, since that leaves an ideal state before an amplifier
of gain 1/(1 − d). With n̄ = η·sinh²r, that state has λ = η·sinh r·cosh r/(1 + n̄) in place of tanh
r, and d = (1 − η)·n̄/(1 + (2 − η)·n̄).

Here r is the squeezing parameter, and n̄ is a mode's mean count after the loss. The amplifier's
photons need no hafnians (`_states/amplifiers.py`). A *group* is a set of modes that the state
couples. Where a strategy without hafnians is cheaper for a group's total, it replaces the steps
above.
"""

from functools import lru_cache

from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.program import SAFE_PAIRS, Program, Step, sampling
from gpugbs._methods.few_inputs.cheapest import Cheapest
from gpugbs._methods.total_first.group import Group, coupled_groups
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod


@lru_cache(maxsize=1024)
def pair_growth(photons: int, modes: int) -> Program:
    """Return the program by which a back end places this even number of photons.

    `_backends/tasks/ops.py` explains the steps. In each round, h pairs are already closed, and the
    new photons have the positions u and u + 1.

    A `Step` names an operation, a photon's position, h and a hint on what to store. The *table*
    holds the hafnian of every subset of the closed pairs. ADD is step 1 of the list above, SWEEP
    and DRAW are step 2, and CLOSE is step 3.

    START collects the edges between the photons placed so far, and TABULATE makes the table. For
    SWEEP, the hint KEEP stores the sweep's intermediate values and FRESH does not. For CLOSE, REUSE
    reads the stored ones. Here a shot starts empty, so START finds no edges. `sampling` wraps the
    steps in a `Program`.
    """
    pairs = photons // 2
    steps = [Step(ops.START, 0, 0)]
    for h in range(pairs):
        u, last = 2 * h, h == pairs - 1
        # REUSE tells TABULATE that the earlier rounds have already left the table that it needs.
        # The step is there because a back end may prefer a new table, which counts equal pairs
        # together.
        steps += [Step(ops.ADD, u, h), Step(ops.TABULATE, u, h, ops.REUSE)]
        # The sweep is kept so that CLOSE can reuse it, unless no round follows. Beyond SAFE_PAIRS
        # pairs, rounding may matter. DRAW then first `confirms` the amplitude, which is the hafnian
        # of the closed pairs. The last DRAW has scaled that to the modulus 1, so if the new sweep
        # gives another value, digits have been lost.
        steps += [Step(ops.SWEEP, u, h, ops.FRESH if last else ops.KEEP)]
        steps += [Step(ops.DRAW, u + 1, h, confirms=h > SAFE_PAIRS)]
        if not last:
            steps += [Step(ops.CLOSE, u, h, ops.REUSE)]
    # The keywords describe the shots, for the estimates of work and memory. A photon can be in any
    # of the modes (`kinds`), all of them are equally bright (`spread`), and W has modes² entries.
    # There are no loops, since the state is not displaced.
    return sampling(steps, pairs, loops=False, kinds=modes, spread=modes, graph_size=modes * modes)


class PairsGroup(IdealGroup):
    """Places a group's photons by `pair_growth`."""

    def task(self, total: int) -> Program:
        """Return the program that places so many photons in this group's modes.

        An ideal state has no odd total, but the planner asks for the cost of every size. So an odd
        one is rounded up.
        """
        return pair_growth(total + total % 2, len(self.modes))


class Pairs(IdealMethod):
    """The method `pairs`. Its base classes in `total_first/` draw the total and run the shots."""

    name = "pairs"

    def make_groups(self) -> list[Group]:
        """Return an object that places photons for each group of coupled modes.

        `inner` is the ideal state that is left once the amplifiers, which stand for uniform loss,
        are taken off. For each total, `Cheapest` chooses between a `PairsGroup` and the strategies
        without hafnians, unless `strategy` names one.
        """
        inner = self.inputs.inner
        # This makes Cheapest(mixture, index, PairsGroup, strategy) for each group, and caches them
        # with `inner`. A `mixture` is a state as a random mixture of pure ones, here of just one.
        return coupled_groups(inner, inner.mixture, Cheapest, PairsGroup, self.strategy)
