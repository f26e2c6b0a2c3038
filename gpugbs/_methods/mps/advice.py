"""Say whether `mps` would do well on a run that is beyond another method.

The package's `__init__.py` says what cuts, bond modes and weights are.
"""

from gpugbs._methods.method import Proposal
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.mps.schmidt import Schmidt
from gpugbs._states.state import State

# A state is promising if its pure part has at most so many photons, which leaves every cut small,
# or if Σ n̄·(n̄ + 1) over the bond modes of its most entangled cut is at most this.
_FEW_PHOTONS = 20
_LITTLE_ENTANGLED = 12.0
# For each bond size that may be offered, the most weight that its worst cut may drop.
_WORST_CUTS = {10: 1e-4, 30: 1e-3, 100: 0.01, 1000: 0.2}
# These limits keep the advice within about half a minute. The work of a cut, in multiply-adds, is
# _CUT_WORK times the cube of the number of its bond modes.
_MOST_MODES, _CUT_WORK, _MOST_WORK = 2048, 40.0, 1e11


def proposal(state: State) -> Proposal | None:
    """Return the least bond that serves, or else what the largest that is considered would drop.

    Finding all cuts of a large, entangled state is slow, so its most entangled cut is judged first.
    The result is None where the answer would take too much work.
    """
    if state.modes > _MOST_MODES:
        return None
    cuts, largest = prepared(state).cuts, max(_WORST_CUTS)
    entanglement, side = cuts.most_entangled()
    occupations = cuts.occupations(side)
    dropped = Schmidt.of(occupations, largest).dropped
    is_promising = cuts.photons <= _FEW_PHOTONS or entanglement <= _LITTLE_ENTANGLED
    work = state.modes * _CUT_WORK * len(occupations) ** 3
    if dropped <= _WORST_CUTS[largest]:
        if not is_promising or work > _MOST_WORK:
            return None
        for bond, most in _WORST_CUTS.items():
            truncation = prepared(state).truncation(bond)
            dropped = truncation.worst_cut
            whole = sum(schmidt.dropped for schmidt in truncation.schmidts)
            if dropped <= most and (whole < 0.05 or bond == largest):
                clause = f"and drop a weight of {dropped:.2g} at its worst cut"
                return Proposal({"bond": bond}, clause)
    clause = f"since one cut alone drops a weight of {dropped:.3g}"
    return Proposal({"bond": largest}, clause, serves=False)
