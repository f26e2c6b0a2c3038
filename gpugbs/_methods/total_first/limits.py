"""Refuse, before the long work, a run that is too large for the machine or too rare to finish."""

import math
from collections.abc import Callable

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._contract.backend import SURELY_FITS
from gpugbs._errors import CapacityError
from gpugbs._methods.attempts import PILOT_ATTEMPTS
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._units import format_bytes

# A size that a run's first attempts meet with less than this chance is safe to ignore: not one of
# a thousand attempts for each shot is expected to reach it.
UNMET = 1e-5


def check_capacity(
    method: str,
    inputs: Inputs,
    groups: list[Group],
    total_for: Callable[[int, float], int],
    backend: Bounded,
    shots: int,
    largest: list[int],
) -> int:
    """Return the bytes that the largest shot needs."""
    sizes = [(group, size) for group, size in zip(groups, largest, strict=True) if size]
    needs = [group.footprint(backend, min(size, group.limit)) for group, size in sizes]
    available = backend.room_for(max(needs, default=0))
    for (group, size), needed in zip(sizes, needs, strict=True):
        if size > group.limit:
            cause = f"passes the limit of {group.limit} for the method {method!r}"
            available = backend.memory()
        elif (objection := group.objection(backend, size, available)) is not None:
            cause = (
                f"needs {format_bytes(needed)} with the method {method!r}, "
                f"and {backend.name} has {format_bytes(available)} free{objection}"
            )
        else:
            continue
        fits = min(most_that_fit(other, backend, available) for other, _ in sizes)
        fits = total_for(fits, UNMET / shots)
        advice = f"up to {fits} photons would fit"
        if inputs.photons is None:
            advice = (
                f"max_photons={fits} would fit, and leaves out totals that have the probability "
                f"{inputs.state._totals.probability_above(fits):.3g}"
            )
        where = "in coupled modes" + ", before its amplifier," * bool(inputs.amplifiers)
        raise CapacityError(f"a shot with {size} photons {where} {cause}; {advice}")
    return min(max(needs, default=0), max(available, SURELY_FITS))


def most_that_fit(group: Group, backend: Bounded, available: int) -> int:
    # A margin keeps the advice good when a little less memory is free on the next run.
    total, room = 0, int(0.95 * available)
    while total < group.limit and group.objection(backend, total + 1, room) is None:
        total += 1
    return total


def extrapolate_attempts(inputs: Inputs, attempts: float, fewer: int, total: int) -> float:
    """The attempts at a collision-free shot of `total` photons, from those at one of `fewer`."""
    # Collisions grow with the number of pairs of photons, so log P grows as the total squared.
    if inputs.photons is not None:
        log_chance = -math.log(attempts) * (total / fewer) ** 2
    else:
        logs = inputs.state._totals.log_probabilities(min(inputs.most or total, 10**4))
        logs -= 0 if inputs.most is None else np.logaddexp.reduce(logs)
        crowding = np.maximum(np.arange(len(logs)) / fewer, 1) ** 2
        log_chance = np.logaddexp.reduce((logs - math.log(attempts) * crowding)[: total + 1])
    if log_chance < -math.log(PILOT_ATTEMPTS):
        raise CapacityError(
            f"collision_free is too rare to finish: its probability is below "
            f"{1 / PILOT_ATTEMPTS:g}, at about {math.exp(log_chance):.1g}, judging by attempts "
            f"with {fewer} photons"
        )
    return math.exp(-log_chance)
