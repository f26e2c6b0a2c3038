"""Find how many attempts a shot takes to meet its conditions, and refuse those that are too rare.

A *trial run* makes attempts until some succeed. Where those would be costly, a model or a cheaper
trial run stands in. A trial run that sees no success gives up after 10⁶ attempts, or after at least
1,000 that add up to ten modelled seconds of one core.

`method.filters` holds the conditions that are met by trying again, so an empty
`filters.without(X).conditions` says that X is the only one. *Work* is a model of time in complex
multiply-adds, of which a core does about 4·10⁹ in a second. A *stage* is a part of a shot, such as
a group of coupled modes, and its *size* is the number of photons or clicks in its hafnians.
`method.sizes` describes those (`_methods/sizes.py`). They are `Foreseeable` if the method draws the
total of photons first, and `cost.largest` then has the largest size of each stage in the first
shots.

A `Method` is a way of sampling, set up for one state and its options, and `make_method` sets one up
by its name. The `backend` is the CPU or GPU, with a bound on its memory. `cost` is the modelled
work of the run's shots, whose range is `cost.shots`, and `cost_of` finds it for any range. A *cap*
is a value of `max_photons` or `max_clicks`, and `sizes.can_cap` says that one limits the sizes. A
*herald* is the condition that some detectors have given readings.

A method's *adviser* answers the planner's questions about it. Its `for_trial` gives the changes to
the options, if any, that make a trial run cheaper, such as a smaller bond. Its `trial_successes` is
how many successes a trial run waits for.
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

# All these limits are chosen. They weigh the wait for an answer against its accuracy.
RAREST_CONDITION = 1e-6  # a trial run gives up after about a million attempts
# Where attempts are costly it gives up at this work, which is some seconds of one core, but not
# before so many attempts.
MOST_WORK, _LEAST_ATTEMPTS = 4e10, 1000
_SETTLING_WORK = 1e9  # beyond this much work, one success is enough for an estimate
_COSTLY = 2e7  # the work of an attempt, above which a trial run is avoided
_MODEL_ERROR = 1e3  # a factor by which the model's chance of a rare number of clicks might be off
_RARELY = 0.01  # the chance with which an attempt under a cap may pass the affordable size


def attempts_for_a_shot(method: Method, backend: Bounded, cost: Cost, quickly: bool) -> float:
    """Estimate the mean attempts at a shot, or raise `TooRare`.

    If the answer is wanted `quickly`, a doubtful model is preferred to a costly trial run.
    """
    sizes, filters = method.sizes, method.filters
    if not (filters.conditions and cost.shots):
        return 1.0
    # Each branch tries a cheaper estimate, and leaves None if the run's own trial is to decide. The
    # second is for the method `clicks`, and the third for an approximate method with a cheaper
    # setting.
    found = None
    if isinstance(sizes, Foreseeable):
        if not filters.without(CollisionFree).conditions:
            found = _with_fewer_photons(method, backend, cost)
    elif sizes.can_cap and not filters.without(TotalClicks).conditions:
        found = _by_model_of_clicks(method, quickly)
    elif changes := adviser_for(method.name).for_trial(method):
        # A refusal is ignored, since the shots that meet the condition may be just those that the
        # cheaper setting lacks. `TooRare` is a kind of `CapacityError`.
        with suppress(CapacityError):
            cheaper = method.options.replace(**changes)
            found = trial_run(make_method(method.name, method.state, cheaper, method.seed), backend)
    return found or trial_run(method, backend)


def trial_run(method: Method, backend: Bounded, remark: str = "") -> float:
    """Estimate the attempts at a shot by making some. `remark` goes into a refusal.

    No clock is read, so a seed always gives the same outcome.

    `attempt(shots, numbers)` makes the attempts with these numbers at these shots. It returns their
    readings, and which of them meet the conditions. The trial ends once it has `enough` successes,
    or sooner if it has used up its work.
    """
    sizes, attempt, each = method.sizes, method.measured(backend), method.sizes.expected_work()

    def exceeds(count: int, work: float) -> bool:
        """Say whether so many attempts take more than this work."""
        # The mean `each` is quick to find, but includes large shots that so few attempts hardly
        # meet. So a closer estimate must confirm it.
        return count * each > work and cost_of(method, range(count)).work > work

    tried, accepted, enough = 0, 0, adviser_for(method.name).trial_successes
    while accepted < enough and tried * RAREST_CONDITION < 1:
        if accepted and exceeds(tried, _SETTLING_WORK):
            break
        if not accepted and tried >= _LEAST_ATTEMPTS and exceeds(tried, MOST_WORK):
            break
        # This raises if nobody waits for the result any more, as after Ctrl-C.
        stop_if_abandoned()
        # Each round adds half as many attempts as there have been, so the rounds are few and the
        # last one wastes little. It has at least a chosen 16, and at least `least_rows`, since
        # fewer would be no quicker. `max_rows` is the most attempts whose memory a batch allows.
        count = min(max(16, sizes.least_rows, tried // 2), sizes.max_rows)
        # These are successive attempts at the shot 0.
        _, succeeded = attempt(np.zeros(count, dtype=np.int64), np.arange(tried, tried + count))
        tried, accepted = tried + count, accepted + int(succeeded.sum())
    # n failures in a row put the probability below 3/n, since (1 − 3/n)ⁿ is about 5%. The filters'
    # `name` lists the conditions, and `with_parameters` gives words such as " with bond=200", or
    # none for a method without parameters.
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

    `sizes.accepted` is the range of clicks that the condition allows, and `sizes.acceptance` is its
    chance by the model. The estimate in phase space (`_probabilities/phase_space.py`) comes with a
    standard error, which means little unless it `is_reliable`. It counts as clear if it is five
    standard errors from `RAREST_CONDITION`.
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
    # The model alone refuses a run only if it is far below the limit. If the estimate agrees, being
    # below the limit is enough.
    if modelled < RAREST_CONDITION / (1 if is_confirmed else _MODEL_ERROR):
        raise TooRare(
            f"{method.measurement.name} is too rare to finish: its probability is estimated to be "
            f"below {RAREST_CONDITION:g}"
        )
    return 1 / modelled if quickly else None


def _with_fewer_photons(method: Method, backend: Bounded, cost: Cost) -> float | None:
    """Judge `collision_free` by a trial run with fewer photons, if its own would be costly.

    Return the mean attempts at a shot, or None if the run's own trial is cheap enough. The chance P
    that no mode gets two photons is measured with at most `fewer` photons, and extrapolated to the
    run's totals.
    """
    state, size, most = method.state, max(cost.largest, default=0), method.measurement.most_photons
    # `total` is the largest total to allow for, and `most` is the conditions' limit on it, or None.
    # An amplifier (`_states/amplifiers.py`) adds photons that are in no stage, so the size says too
    # little then. But a shot without a collision has at most one photon in each mode.
    total = (most or state.modes) if method.sizes.has_amplifiers else size
    # `fewer` is a total at which attempts are seldom costly.
    if (fewer := affordable_total(method.sizes, size, _COSTLY)) is None or fewer >= total:
        return None
    smaller = make_method(method.name, state, fewer_photons(method.options, total, fewer))
    remark = f", even with only {smaller.measurement.most_photons} photons"
    log_trial = -math.log(trial_run(smaller, backend, remark))  # log P with `fewer` photons
    # Collisions grow with the number of pairs of photons, so log P grows as the total squared. That
    # is a rough model, which takes the pairs to collide independently.
    if method.options.photons is not None:
        log_chance = log_trial * (total / fewer) ** 2
    else:
        # `logs[n]` is the log probability of the total n, normalised within any cap. The chosen
        # limit of 10⁴ bounds the time for that list.
        logs = state.totals.log_probabilities(min(most or total, 10**4))
        logs -= 0 if most is None else np.logaddexp.reduce(logs)
        # The total varies, so that law is averaged over its distribution. Totals below `fewer` are
        # given the trial's own chance, and those above `total` count as failures.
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

    The sizes that are tried are size − 2, size − 4, …, since pure squeezed light has no totals of
    the other parity.

    A stage's `price` is the work of one attempt at a size, and its `limit` is the largest size that
    it can draw. Its `listing_work`, for any listing of patterns that the first shot of a size
    needs, counts too. The search stops at a size of 1 or 2, whatever that costs.

    `total_for` then gives the largest cap on the shot's total of photons under which a stage
    exceeds the affordable size with a chance of at most `_RARELY`.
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

    A fixed total is lowered by the difference, and any other run gets the cap `max_photons`. If
    there is a herald, or a condition on clicks that so few photons cannot meet, the herald and the
    demands for a number of clicks are all dropped. With so few photons they could be impossible or
    far rarer, and these options serve only for estimates.
    """
    if fewer >= largest:
        return options
    if options.herald or max(options.clicks or 0, options.min_clicks or 0) > fewer:
        options = options.replace(clicks=None, min_clicks=None, herald=None)
    if options.photons is None:
        return options.replace(max_photons=fewer)
    return options.replace(photons=options.photons - (largest - fewer))
