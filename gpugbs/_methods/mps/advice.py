"""Recommend `mps` for a run that an exact method has refused, where it would do well."""

from gpugbs._methods.attempts import is_far_out
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_MOST_MODES, _MOST_PURE_PHOTONS = 400, 20  # so that the answer takes only seconds
_WORST_CUTS = {100: 0.01, 1000: 0.2}  # that are good enough for each bond


def advice(state: State, options: Options) -> str:
    if state.unstated or state.modes > _MOST_MODES:
        return ""
    if prepared(state).cuts.photons > _MOST_PURE_PHOTONS or is_far_out(state, options):
        return ""
    for bond, most in _WORST_CUTS.items():
        if (worst_cut := prepared(state).truncation(bond).worst_cut) <= most:
            return (
                f"method='mps' with bond={bond} would sample it approximately, and drop a "
                f"weight of {worst_cut:.2g} at its worst cut"
            )
    return ""
