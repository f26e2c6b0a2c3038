"""Recommend `mps` for a run that an exact method has refused, where it would do well."""

import math

from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.options import Options
from gpugbs._states.state import GaussianState

_MOST_MODES, _MOST_PURE_PHOTONS = 400, 20  # so that the answer takes only seconds
_WORST_CUTS = {100: 0.01, 1000: 0.2}  # that are good enough for each bond


def advice(state: GaussianState, options: Options) -> str:
    if state._unstated or state.modes > _MOST_MODES or options.collision_free:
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


def _is_far_out(state: GaussianState, options: Options) -> bool:
    """Whether a condition lies over three standard deviations out, so that restarts are slow."""
    conditions = []
    if options.largest_total is not None:
        moments = state.mean_counts(), state.count_covariance()
        conditions.append((options.photons or 0, options.largest_total, *moments))
    if options.most_clicks is not None:
        moments = state.click_probabilities(), state.click_covariance()
        conditions.append((options.clicks or 0, options.most_clicks, *moments))
    return any(
        max(least - means.sum(), means.sum() - most) > 3 * math.sqrt(covariance.sum())
        for least, most, means, covariance in conditions
    )
