"""Draw exact shots under a run's conditions, against which `error.py` compares the sampler's.

Marginal distributions have no closed form under most conditions. So the accepted shots are compared
with those of an exact method, wherever that is quick.
"""

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._methods.cavity.trials import SEED
from gpugbs._methods.choice import choose_method
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_MOST_DETECTORS = 32  # beyond so many, even pricing the exact methods can take long
_PARTNERS = 3  # the detectors that are compared beside a herald's, if all are too many
_LEAST_SHOTS, _WORK = 200, 2e9


def exact_shots(state: State, options: Options, most: int) -> Array | None:
    """Return up to `most` exact shots with these conditions and detectors, if that is quick."""
    if state.detectors > _MOST_DETECTORS:
        return None
    options = options.replace(
        method="auto", focus=None, precision="double", memory=None, device="cpu"
    )
    try:
        method = choose_method(state, options)(state, options, SEED + 1)
        shots = min(most, int(_LEAST_SHOTS * _WORK / max(method.rough_work(_LEAST_SHOTS), 1)))
        if shots < min(most, _LEAST_SHOTS) or method.rough_work(shots) > 2 * _WORK:
            return None
        return method.draw(method.cpu(), range(shots))
    except CapacityError:
        return None


def near_herald(state: State, options: Options, readings: Array) -> tuple[Array, Options] | None:
    """Return the heralded detectors with their closest partners, and the options for those alone.

    A herald does not depend on the other detectors, so a few of them can be sampled apart. The
    partners are those whose mean `readings` the herald has moved most, beside their scatter. The
    result is None if there is any other condition.
    """
    measurement = options.measurement
    if (herald := measurement.find(Herald)) is None or measurement.without(Herald).conditions:
        return None
    means = np.minimum(state.detected_means(), measurement.detector.most or np.inf)
    moved = np.abs(readings.mean(axis=0) - means) / np.sqrt(1 + means)
    moved[herald.modes] = np.inf
    kept = np.sort((-moved).argsort(kind="stable")[: len(herald.modes) + _PARTNERS])
    own = dict(zip(kept.searchsorted(herald.modes).tolist(), herald.readings.tolist(), strict=True))
    return kept, options.replace(herald=own, detector=measurement.detector.at(kept).detector)
