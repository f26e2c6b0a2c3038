"""Recommend `mps` for a run that an exact method has refused, where it would do well."""

import math

from gpugbs._measurement.conditions import TotalClicks, TotalPhotons
from gpugbs._measurement.detectors import PhotonCounter, Threshold
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_MOST_MODES, _MOST_PURE_PHOTONS = 400, 20  # so that the answer takes only seconds
_WORST_CUTS = {100: 0.01, 1000: 0.2}  # that are good enough for each bond


def advice(state: State, options: Options) -> str:
    if state.unstated or state.modes > _MOST_MODES or options.collision_free:
        return ""
    if prepared(state).cuts.photons > _MOST_PURE_PHOTONS or _is_far_out(state, options):
        return ""
    for bond, most in _WORST_CUTS.items():
        if (worst_cut := prepared(state).truncation(bond).worst_cut) <= most:
            return (
                f"method='mps' with bond={bond} would sample it approximately, and drop a "
                f"weight of {worst_cut:.2g} at its worst cut"
            )
    return ""


def _is_far_out(state: State, options: Options) -> bool:
    """Whether a condition lies over three standard deviations out, so that restarts are slow."""
    for kind, detector in [(TotalPhotons, PhotonCounter()), (TotalClicks, Threshold())]:
        if total := options.measurement.find(kind):
            means, covariance = detector.moments(state.moments)
            gap = max(total.least - means.sum(), means.sum() - total.most)
            if gap > 3 * math.sqrt(covariance.sum()):
                return True
    return False
