"""Find how many attempts a shot takes to meet its conditions, and refuse those that are too rare.

A *trial run* makes attempts until some succeed. Where those would be costly, a model or a cheaper
trial run stands in.

`method.filters` holds the conditions that are met by trying again. `_methods/sizes.py` defines
work, which is counted in complex multiply-adds, and a shot's stages and sizes.

A trial run that sees no success gives up after 10⁶ attempts, or after at least 1,000 that add up to
ten modelled seconds of one core.
"""

import math
from contextlib import suppress

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError, TooRare
from gpugbs._core.names import named
from gpugbs._measurement.conditions import CollisionFree, TotalClicks
from gpugbs._methods.method import Method, make_method
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import Foreseeable, Sizes
from gpugbs._planning.approximate.adviser import adviser_for, with_parameters
from gpugbs._planning.cost import Cost, cost_of
from gpugbs._probabilities.rough import estimated_clicks

RAREST_CONDITION = 1e-6  # a trial run gives up after about a million attempts
# Where attempts are costly it gives up at this work, which is some seconds of one core, but not
# before so many attempts.
MOST_WORK, _LEAST_ATTEMPTS = 4e10, 1000
_SETTLING_WORK = 1e9  # beyond this much work, one success is enough for an estimate
_COSTLY = 2e7  # the work of an attempt, above which a trial run is avoided
_MODEL_ERROR = 1e3  # a factor by which the model's chance of a rare number of clicks might be off
_RARELY = 0.01  # how often a run with fewer photons may pass the size that it can afford


def attempts_for_a_shot(method: Method, backend: Bounded, cost: Cost, quickly: bool) -> float:
    """Estimate the mean attempts at a shot, or raise `TooRare`.

    If the answer is wanted `quickly`, a doubtful model is preferred to a costly trial run.
    """
    sizes, filters = method.sizes, method.filters
    if not (filters.conditions and cost.shots):
        return 1.0
    found = None
    if isinstance(sizes, Foreseeable):
        if not filters.without(CollisionFree).conditions:
            found = _with_fewer_photons(method, backend, cost)
    elif sizes.can_cap and not filters.without(TotalClicks).conditions:
        found = _by_model_of_clicks(method, quickly)
    elif changes := adviser_for(method.name).for_trial(method):
        # The shots that meet the condition may be just those that the cheaper setting lacks.
        with suppress(CapacityError):
            cheaper = method.options.replace(**changes)
            found = trial_run(make_method(method.name, method.state, cheaper, method.seed), backend)
    return found or trial_run(method, backend)


def trial_run(method: Method, backend: Bounded, remark: str = "") -> float:
    """Estimate the attempts at a shot by making some. `remark` goes into a refusal.

    No clock is read, so a seed always gives the same outcome.
    """
    sizes, attempt, each = method.sizes, method.measured(backend), method.sizes.expected_work()

    def exceeds(count: int, work: float) -> bool:
        # The mean is quick to find, but includes large shots that so few attempts hardly meet.
        return count * each > work and cost_of(method, range(count)).work > work

    tried, accepted, enough = 0, 0, adviser_for(method.name).trial_successes
    while accepted < enough and tried * RAREST_CONDITION < 1:
        if accepted and exceeds(tried, _SETTLING_WORK):
            break
        if not accepted and tried >= _LEAST_ATTEMPTS and exceeds(tried, MOST_WORK):
            break
        stop_if_abandoned()
        count = min(max(16, sizes.least_rows, tried // 2), sizes.max_rows)
        # These are successive attempts at the shot 0.
        _, succeeded = attempt(np.zeros(count, dtype=np.int64), np.arange(tried, tried + count))
        tried, accepted = tried + count, accepted + int(succeeded.sum())
    # n failures in a row put the probability below 3/n, since (1 − 3/n)ⁿ is about 5%.
    if not accepted:
        raise TooRare(
            f"{method.filters.name} is too rare to finish: all of {tried} attempts failed"
            f"{with_parameters(method)}{remark}, so its probability is below {3 / tried:.1g} "
            "(at 95% confidence)"
        )
    return tried / accepted


def _by_model_of_clicks(method: Method, quickly: bool) -> float | None:
    """Judge a condition on the clicks by their model or in phase space, if either is clear.

    Return the mean attempts at a shot, or None if a trial run is to decide. Cheap attempts get that
    trial unless the condition usually holds. For costly ones, the model is believed where it is so
    far from `RAREST_CONDITION` that its error cannot matter. Nearer to that, an estimate from
    random amplitudes of the light is consulted.
    """
    sizes, modelled = method.sizes, method.sizes.acceptance
    if sizes.expected_work() <= _COSTLY:
        return 1 / modelled if modelled > 0.5 else None
    if modelled > _MODEL_ERROR * RAREST_CONDITION:
        return 1 / modelled
    estimate = estimated_clicks(method.state)
    chance, error = estimate.within(sizes.accepted)
    if estimate.is_reliable and chance > 5 * error + RAREST_CONDITION:
        return 1 / chance
    is_confirmed = estimate.is_reliable and chance + 5 * error < RAREST_CONDITION
    if modelled < RAREST_CONDITION / (1 if is_confirmed else _MODEL_ERROR):
        raise TooRare(
            f"{method.measurement.name} is too rare to finish: its probability is estimated to be "
            f"below {RAREST_CONDITION:g}"
        )
    return 1 / modelled if quickly else None


def _with_fewer_photons(method: Method, backend: Bounded, cost: Cost) -> float | None:
    """Judge `collision_free` by a trial run with fewer photons, if its own would be costly."""
    state, size, most = method.state, max(cost.largest, default=0), method.measurement.most_photons
    total = (most or state.modes) if method.sizes.has_amplifiers else size
    if (fewer := affordable_total(method.sizes, size, _COSTLY)) is None or fewer >= total:
        return None
    smaller = make_method(method.name, state, fewer_photons(method.options, total, fewer))
    remark = f", even with only {smaller.measurement.most_photons} photons"
    log_trial = -math.log(trial_run(smaller, backend, remark))
    # Collisions grow with the number of pairs of photons, so log P grows as the total squared.
    if method.options.photons is not None:
        log_chance = log_trial * (total / fewer) ** 2
    else:
        logs = state.totals.log_probabilities(min(most or total, 10**4))
        logs -= 0 if most is None else np.logaddexp.reduce(logs)
        # The total varies, so that law is averaged over its distribution, given any cap.
        crowding = np.maximum(np.arange(len(logs)) / fewer, 1) ** 2
        log_chance = np.logaddexp.reduce((logs + log_trial * crowding)[: total + 1])
    if log_chance < math.log(RAREST_CONDITION):
        raise TooRare(
            f"{named('collision_free')} is too rare to finish: its probability is below "
            f"{RAREST_CONDITION:g}, at about {math.exp(log_chance):.1g}, judging by attempts "
            f"with {fewer} photons"
        )
    return math.exp(-log_chance)


def affordable_total(sizes: Sizes, size: int, work: float) -> int | None:
    """Return a total at which no stage usually takes more than `work`, or None if `size` will do.

    The sizes that are tried are size − 2, size − 4, …, since the others may be impossible.
    """

    def is_too_costly(size: int) -> bool:
        clipped = ((stage, min(size, stage.limit)) for stage in sizes.stages)
        return any(stage.listing_work(own) + stage.price(own) > work for stage, own in clipped)

    affordable = size
    while affordable > 2 and is_too_costly(affordable):
        affordable -= 2
    return None if affordable == size else sizes.total_for(affordable, _RARELY)


def fewer_photons(options: Options, largest: int, fewer: int) -> Options:
    """Return options under which shots of up to `largest` photons have at most `fewer`.

    Heralds, and conditions on clicks that so few photons might not meet, are dropped.
    """
    if fewer >= largest:
        return options
    if options.herald or max(options.clicks or 0, options.min_clicks or 0) > fewer:
        options = options.replace(clicks=None, min_clicks=None, herald=None)
    if options.photons is None:
        return options.replace(max_photons=fewer)
    return options.replace(photons=options.photons - (largest - fewer))
