"""Propose `mps` for a run that another method has refused, where it would do well."""

from gpugbs._methods.method import Proposal
from gpugbs._methods.mps.prepared import prepared
from gpugbs._states.state import State

_FEW_PHOTONS = 20  # in the pure part. So few leave every cut small.
_LITTLE_ENTANGLED = 12.0  # Σ n̄·(n̄ + 1) over the bond modes of the worst cut
_WORST_CUTS = {10: 1e-4, 30: 1e-3, 100: 0.01, 1000: 0.2}  # that are good enough for each bond


def proposal(state: State) -> Proposal | None:
    """Finding the cuts of a large, entangled state is slow, so a cheap measure comes first."""
    cuts = prepared(state).cuts
    if cuts.photons > _FEW_PHOTONS and cuts.largest_entanglement() > _LITTLE_ENTANGLED:
        return None
    for bond, most in _WORST_CUTS.items():
        truncation = prepared(state).truncation(bond)
        whole = sum(schmidt.dropped for schmidt in truncation.schmidts)
        if truncation.worst_cut <= most and (whole < 0.05 or bond == max(_WORST_CUTS)):
            clause = f"and drop a weight of {truncation.worst_cut:.2g} at its worst cut"
            return Proposal({"bond": bond}, clause)
    return None
