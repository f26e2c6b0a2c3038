"""Refuse, before the long work, a run that is too large for the machine or too rare to finish."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.errors import CapacityError, TooRare, tell_terminal
from gpugbs._core.names import named, setting
from gpugbs._core.units import format_bytes, format_seconds
from gpugbs._measurement.conditions import CollisionFree
from gpugbs._methods import caps
from gpugbs._methods.attempts import PILOT_ATTEMPTS
from gpugbs._methods.method import Cost, Method, Needs
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.pricing import RARELY, UNMET, Pricing, with_fewer_photons
from gpugbs._probabilities.rough import rough_acceptance

_PILOT_WORK = 2e7  # the work of the costliest attempt that a pilot (a trial run) makes
_TINY_WORK = 1e8  # of a run that needs neither a split nor a cap
_LONG_WAIT = 2e10  # the work of drawing all totals, above which the user is told of it
# The expected number of shots that are too large: above the first a run is refused unseen, since
# it would fail 999 times in 1,000. Below the second it starts unseen.
_HOPELESS, UNLIKELY = 7.0, 1e-6


def check_run(
    method: Method, pricing: Pricing, backend: Bounded, cost: Cost, quickly: bool
) -> Needs:
    """Return the memory and the attempts that a run needs, or refuse it.

    For a long run, the result may also suggest a `max_photons` that would make it quick.
    """
    memory, risk = _check_capacity(method, pricing, backend, cost, quickly)
    attempts = _attempts(method, pricing, backend, cost) if pricing.restarts and cost.work else 1.0
    is_tiny = cost.work * attempts < _TINY_WORK and memory < SURELY_FITS and not backend.bound
    if is_tiny or not (cost.work and pricing.groups):
        return Needs(memory, attempts, risk)

    def cap(size: int) -> tuple[str, float]:
        most = pricing.sizes.total_for(size, 1 / len(cost.shots))
        return setting("max_photons", most), method.state.totals.probability_above(most)

    shots, work, unsplit = pricing.work_by_size(backend, cost, backend.room_for(memory))
    is_fixed = pricing.inputs.photons is not None
    found = None if is_fixed else caps.for_long_run(backend, shots, work * attempts, cap)
    return Needs(memory, attempts, risk, 1 + (work.sum() - unsplit) / cost.work, found)


def _attempts(method: Method, pricing: Pricing, backend: Bounded, cost: Cost) -> float:
    """Estimate the attempts that a shot takes to meet its conditions, by a pilot run.

    If only collisions matter and the pilot is costly, it is made with fewer photons.
    """
    inputs, size = pricing.inputs, max(cost.largest, default=0)
    affordable = pricing.affordable_size(size, _PILOT_WORK)
    if affordable == size or method.filters.without(CollisionFree).conditions:
        return method.pilot(backend)
    total = (inputs.most or method.state.modes) if inputs.amplifiers else size
    if (fewer := pricing.sizes.total_for(affordable, RARELY)) >= total:
        return method.pilot(backend)
    smaller = type(method)(method.state, with_fewer_photons(method.options, total, fewer), seed=0)
    attempts = smaller.pilot(
        backend, f", even with only {smaller.measurement.most_photons} photons"
    )
    return _extrapolate_attempts(inputs, attempts, fewer, total)


def _check_capacity(
    method: Method, pricing: Pricing, backend: Bounded, cost: Cost, quickly: bool
) -> tuple[int, float]:
    """Return the bytes for the largest shot, and the remaining risk of one that is too large.

    The distribution of the sizes settles most runs. Otherwise all totals are drawn, up to the first
    that is too large. If the answer is wanted `quickly`, the risk is reported instead.
    """
    check = partial(_check_sizes, method, pricing, backend, max(1, cost.shots.stop))
    memory = check(cost.largest)
    if not cost.rest or pricing.restarts:  # its bounds hold for all shots
        return memory, 0.0
    if pricing.sizes.exact:
        memory = check(pricing.largest(cost, _HOPELESS))
    with suppress(CapacityError):
        memory = check(pricing.likely_largest(cost))
        check(pricing.largest(cost, UNLIKELY))
        return memory, 0.0
    if quickly:
        fits = [_most_that_fit(group, backend) for group in pricing.groups]
        return memory, -math.expm1(-len(cost.rest) * pricing.sizes.beyond(fits))
    if len(cost.rest) * pricing.first_half_work > _LONG_WAIT:
        tell_terminal("a shot may be too large, so every shot's total is drawn first")
    largest = cost.largest
    for halves, _ in pricing.prices(cost.rest):
        if (larger := list(map(max, largest, halves.largest))) != largest:
            memory, largest = check(larger), larger
    return memory, 0.0


def _check_sizes(
    method: Method, pricing: Pricing, backend: Bounded, shots: int, largest: list[int]
) -> int:
    """Refuse a shot with these photons in each group if it is too large. Return its bytes."""
    inputs, groups = pricing.inputs, pricing.groups
    sizes = [(group, size) for group, size in zip(groups, largest, strict=True) if size]
    needs = [group.footprint(backend, min(size, group.limit)) for group, size in sizes]
    available = backend.room_for(max(needs, default=0))
    for (group, size), needed in zip(sizes, needs, strict=True):
        if size > group.limit:
            cause = f"passes the limit of {group.limit} for the method {method.name!r}"
            available = backend.memory()
        elif objection := group.objection(backend, size, available):
            cause = f"needs {format_bytes(needed)} with the method {method.name!r}, and {objection}"
        else:
            continue
        fits = min(_most_that_fit(other, backend) for other, _ in sizes)
        fits = pricing.sizes.total_for(fits, UNMET / shots)
        advice = _smaller_run(method, backend, shots, fits, available)
        where = "in coupled modes"
        if inputs.amplifiers:
            where += ", before its amplifier,"
        raise CapacityError(f"a shot with {size} photons {where} {cause}{advice}")
    return min(max(needs, default=0), max(available, SURELY_FITS))


def _smaller_run(method: Method, backend: Bounded, shots: int, fits: int, room: int) -> str:
    """Return the end of a refusal, which offers the total `fits` and its time, or else ""."""
    is_fixed = method.options.photons is not None
    fits -= fits % 2 * (is_fixed and method.state.holds_pairs_only)

    def seconds() -> float:
        options = method.options.replace(photons=fits if is_fixed else None, max_photons=fits)
        smaller: Any = type(method)(method.state, options, method.seed)
        cost = smaller.cost(0, shots)
        work = (
            smaller.pricing.work_by_size(backend, cost, room)[1].sum()
            if smaller.pricing.groups
            else cost.work
        )
        return backend.seconds(work / rough_acceptance(method.state, smaller.filters) + cost.once)

    if fits < max(1, method.measurement.least_photons):
        return ""
    if is_fixed:
        return f"; up to {fits} photons would fit, and take about {format_seconds(seconds())}"
    return caps.offer(
        setting("max_photons", fits), method.state.totals.probability_above(fits), seconds
    )


def _most_that_fit(group: Group, backend: Bounded) -> int:
    """Return the most photons that the group can place on this back end, with a margin."""
    total, (wary, room) = 0, backend.for_advice()
    while total < group.limit and not group.objection(wary, total + 1, room):
        total += 1
    return total


def _extrapolate_attempts(inputs: Inputs, attempts: float, fewer: int, total: int) -> float:
    """Estimate the attempts at a collision-free shot of `total` photons, from those of `fewer`."""
    # Collisions grow with the number of pairs of photons, so log P grows as the total squared.
    if inputs.photons is not None:
        log_chance = -math.log(attempts) * (total / fewer) ** 2
    else:
        logs = inputs.state.totals.log_probabilities(min(inputs.most or total, 10**4))
        logs -= 0 if inputs.most is None else np.logaddexp.reduce(logs)
        crowding = np.maximum(np.arange(len(logs)) / fewer, 1) ** 2
        log_chance = np.logaddexp.reduce((logs - math.log(attempts) * crowding)[: total + 1])
    if log_chance < -math.log(PILOT_ATTEMPTS):
        raise TooRare(
            f"{named('collision_free')} is too rare to finish: its probability is below "
            f"{1 / PILOT_ATTEMPTS:g}, at about {math.exp(log_chance):.1g}, judging by attempts "
            f"with {fewer} photons"
        )
    return math.exp(-log_chance)
