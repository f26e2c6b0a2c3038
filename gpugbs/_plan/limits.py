"""Refuse, before the long work, a run that is too large for the machine or too rare to finish."""

import math
import time

import numpy as np

from gpugbs._backends.interface import Backend
from gpugbs._errors import CapacityError
from gpugbs._memory import format_bytes
from gpugbs._methods.blocks import Block
from gpugbs._plan.sampler import Sampler

# Collision-free sampling is refused if a pilot run sees no success in so many attempts, or in so
# many seconds once it has made the least number.
PILOT_ATTEMPTS, PILOT_SECONDS, PILOT_LEAST_ATTEMPTS = 10**6, 5.0, 1000
_PILOT_WORK = 2e7  # the costliest attempt that the pilot makes


def collision_free_bounds(sampler: Sampler, shots: int) -> list[int]:
    """The most photons that each block may get, given that totals are drawn again and again."""
    most = sampler.source.most
    if sampler.source.photons is None and sampler.blocks:
        ceiling = min(sampler.modes, 1000 if most is None else most)
        chances = np.exp(sampler.source.model.totals.log_probabilities(ceiling))
        # Beyond this total, not one of a thousand attempts for each shot is expected to land.
        most = int(np.count_nonzero(chances[::-1].cumsum() * shots * 1000 > 0.01)) - 1
    return [max(0, min(len(block.modes), most or 0)) for block in sampler.blocks]


def check_capacity(sampler: Sampler, backend: Backend, largest: list[int]) -> int:
    """Return the bytes that the largest shot needs."""
    sizes = [(block, size) for block, size in zip(sampler.blocks, largest, strict=True) if size]
    needs = [block.footprint(backend, min(size, block.limit)) for block, size in sizes]
    available = backend.memory() if max(needs, default=0) > 1 << 24 else 1 << 24
    for (block, size), needed in zip(sizes, needs, strict=True):
        if size > block.limit:
            cause = f"passes the limit of {block.limit} for the method {sampler.method!r}"
            available = backend.memory()
        elif needed > available:
            cause = (
                f"needs {format_bytes(needed)} with the method {sampler.method!r}, "
                f"and {backend.name} has {format_bytes(available)} free"
            )
        else:
            continue
        fits = min(_most_that_fit(other, backend, available) for other, _ in sizes)
        advice = f"up to {fits} photons would fit"
        if sampler.options.photons is None:
            advice = (
                f"max_photons={fits} would fit, and leaves out totals that have the probability "
                f"{sampler.model.totals.probability_above(fits):.3g}"
            )
        raise CapacityError(f"a shot with {size} photons in coupled modes {cause}; {advice}")
    return max(needs, default=0)


def _most_that_fit(block: Block, backend: Backend, available: int) -> int:
    # A margin keeps the advice good when a little less memory is free on the next run.
    total = 0
    while total < block.limit and block.footprint(backend, total + 1) <= 0.95 * available:
        total += 1
    return total


def attempts_per_shot(sampler: Sampler, backend: Backend, largest: list[int]) -> float:
    """Estimate from a pilot run how often a collision-free shot has to be started."""
    total, options = max(largest, default=0), sampler.options
    fewer = sampler.affordable_total(total, _PILOT_WORK)
    if fewer == total:
        return _pilot(sampler, backend, "")
    smaller = Sampler(sampler.model, options.with_fewer_photons(total, fewer), seed=0)
    attempts = _pilot(smaller, backend, f", even with only {smaller.source.most} photons")

    # Collisions grow with the number of pairs of photons, so log P grows as the total squared.
    if options.photons is not None:
        log_chance = -math.log(attempts) * (total / fewer) ** 2
    else:
        logs = sampler.model.totals.log_probabilities(min(sampler.source.most or total, 10**4))
        logs -= 0 if sampler.source.most is None else np.logaddexp.reduce(logs)
        crowding = np.maximum(np.arange(len(logs)) / fewer, 1) ** 2
        log_chance = np.logaddexp.reduce((logs - math.log(attempts) * crowding)[: total + 1])
    if log_chance < -math.log(PILOT_ATTEMPTS):
        raise CapacityError(
            f"collision_free is too rare to finish: its probability is below "
            f"{1 / PILOT_ATTEMPTS:g}, at about {math.exp(log_chance):.1g}, judging by attempts "
            f"with {fewer} photons"
        )
    return math.exp(-log_chance)


def _pilot(sampler: Sampler, backend: Backend, remark: str) -> float:
    tried, accepted, started = 0, 0, None
    while True:
        rows = min(max(16, tried // 2), sampler.max_rows)
        attempts = sampler.begin(np.zeros(rows, dtype=np.int64), np.arange(tried, tried + rows))
        sampler.finish(backend, attempts)
        tried, accepted = tried + rows, accepted + int(attempts.viable.sum())
        started = started or time.monotonic()  # the first round may have had to compile
        elapsed = time.monotonic() - started
        if accepted >= 8 or (accepted and elapsed > 0.3):
            return tried / accepted
        if tried >= PILOT_ATTEMPTS or (tried >= PILOT_LEAST_ATTEMPTS and elapsed > PILOT_SECONDS):
            raise CapacityError(
                f"collision_free is too rare to finish: all of {tried} attempts collided{remark}, "
                f"so its probability is below {3 / tried:.1g} (at 95% confidence)"
            )
