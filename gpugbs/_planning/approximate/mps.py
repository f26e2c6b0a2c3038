"""Say whether `mps` would do well on a run, and with which bond size.

That method writes the state as a *pure part* under a random displacement, and the pure part as a
matrix product state (`_methods/mps/__init__.py`). A *cut* divides the row of modes in two. Its
entanglement is carried by thermal *bond modes*, with the mean counts n̄ (`occupations`), and their
Fock states are the cut's Schmidt states. The *bond* size is how many of those are kept, and a cut
*drops* the *weight* of the others, which is the sum of their squared Schmidt coefficients.
`prepared(state)` holds the cuts, and their `truncation` to any bond size.

The thresholds here are chosen, not derived. They decide only what the user is told.

A `Proposal` holds the options that the method would need, a clause about its error, and whether it
`serves`, which means that the error is small enough to offer it. A *dry run* reports on a run
without drawing it. A *trial run* makes attempts to find how often the run's conditions are met, and
a *rehearsal* is a short run that is timed.
"""

import math
from typing import Any

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.mps import MAX_BOND
from gpugbs._methods.mps.method import Mps
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.mps.schmidt import Schmidt
from gpugbs._methods.options import Options
from gpugbs._planning.approximate.adviser import Adviser, Proposal
from gpugbs._states.state import State

# A state is promising if its pure part has at most so many photons, which leaves every cut small,
# or if Σ n̄·(n̄ + 1) over the bond modes of its most entangled cut is at most this. That sum is the
# variance of their total count, and can be found for all cuts without decomposing any.
_FEW_PHOTONS = 20
_LITTLE_ENTANGLED = 12.0
# For each bond size that may be offered, this is the most weight that its worst cut may drop. A
# small bond is offered only if it is nearly exact.
_WORST_CUTS = {10: 1e-4, 30: 1e-3, 100: 0.01, 1000: 0.2}
# These limits keep the advice within about half a minute. The work of a cut, in multiply-adds, is
# taken as the rough weight _CUT_WORK times the cube of the number of its bond modes, as for a
# matrix decomposition.
_MOST_MODES, _CUT_WORK, _MOST_WORK = 2048, 40.0, 1e11
_TRIAL_BOND, _REHEARSAL_BOND = 64, 400  # the largest bonds for a trial run, and for timing a run


class MpsAdviser(Adviser[Mps]):
    """The planner's answers about `mps`. `Adviser` states the contract of each method."""

    def proposal(self, state: State, options: Options) -> Proposal | None:
        """Return the least bond that serves, or else what the largest one considered would drop.

        Finding all cuts of a large, entangled state is slow, so its most entangled cut is judged
        first. If that cut passes, all cuts must be found. The result is None, for no advice, if the
        state is not promising enough for that or if it would take too much work.
        """
        if state.modes > _MOST_MODES:
            return None
        cuts, largest = prepared(state).cuts, max(_WORST_CUTS)
        # `entanglement` is that cut's Σ n̄·(n̄ + 1), and `side` lists the modes on its shorter
        # side.
        entanglement, side = cuts.most_entangled()
        occupations = cuts.occupations(side)
        # `Schmidt.of` keeps the `largest` heaviest Fock states of these bond modes.
        dropped = Schmidt.of(occupations, largest).dropped
        is_promising = cuts.photons <= _FEW_PHOTONS or entanglement <= _LITTLE_ENTANGLED
        # There is about one cut for each mode, and each is taken to be as costly as this one.
        work = state.modes * _CUT_WORK * len(occupations) ** 3
        # If this one cut drops too much even at the largest bond, the method fails whatever the
        # others do.
        if dropped <= _WORST_CUTS[largest]:
            if not is_promising or work > _MOST_WORK:
                return None
            for bond, most in _WORST_CUTS.items():
                # `schmidts` has the kept states of each cut, and `worst_cut` is the most weight
                # that any one of them drops.
                truncation = prepared(state).truncation(bond)
                dropped = truncation.worst_cut
                whole = sum(schmidt.dropped for schmidt in truncation.schmidts)
                # Any bond but the largest must also drop under 5% over all cuts together, since the
                # cuts' errors add up. The largest is spared that test, as no better one is left.
                if dropped <= most and (whole < 0.05 or bond == largest):
                    clause = f"and drop a weight of {dropped:.2g} at its worst cut"
                    return Proposal({"bond": bond}, clause)
        clause = f"since one cut alone drops a weight of {dropped:.3g}"
        return Proposal({"bond": largest}, clause, serves=False)

    def variants(self, method: Mps) -> list[tuple[str, Any]]:
        """List the run's bond with its half and its double, as far as those are allowed.

        A dry run compares these values. MAX_BOND is the largest bond that the back ends can take.
        """
        larger = max(method.bond, min(2 * method.bond, MAX_BOND))
        return [("bond", bond) for bond in sorted({max(1, method.bond // 2), method.bond, larger})]

    def quoted_error(self, method: Mps, backend: Bounded, attempts: float) -> str:
        """Return the clause about the error that a dry run shows for one of the `variants`."""
        dropped = prepared(method.state).truncation(method.bond).worst_cut
        return f"the worst cut drops a weight of {dropped:.2g}"

    def for_less_memory(self, method: Mps, share: float) -> str:
        """Suggest the bond that would fit in this share of the memory.

        The run has been refused because only `share` of the memory that it needs is free, and the
        result ends that message.

        Each mode's tensor has a bond on both sides, so the bond may be √share times
        `extent.states`, the most Schmidt states that any cut keeps. The 0.9 is a margin. The bond
        is rounded to hundreds, which is too coarse to quote below 1,000.
        """
        fits = round(0.9 * method.sizes.extent.states * math.sqrt(share), -2)
        smaller = f", so about {fits:.0f} would fit" if fits >= 1000 else ""
        return f"; memory grows as the square of the bond{smaller}"

    def for_trial(self, method: Mps) -> dict[str, Any]:
        """Return the changes to the options that make a trial run cheaper, if there are any."""
        return {"bond": _TRIAL_BOND} if method.bond > _TRIAL_BOND else {}

    def for_rehearsal(self, method: Mps) -> Options:
        """Limit the bond and drop the conditions, since only the method's speed is wanted.

        The precision is fixed at the run's own, since a large bond can force double precision where
        a smaller one would not: it keeps Schmidt states with more photons, whose tensors lose more
        digits.
        """
        bond = min(method.bond, _REHEARSAL_BOND)
        return method.options.unconditioned().replace(bond=bond, precision=method.precision)
