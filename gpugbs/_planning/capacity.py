"""Refuse a run whose shots are too large for the device, before the long work begins.

A *stage* is a part of a shot, such as a group of coupled modes, and its *size* is the number of
photons or clicks in its hafnians. Photons that need no hafnian do not count, and the memory of a
size is that with the usual number of collisions, which are photons that share a mode.
`method.sizes` describes the stages (`_methods/sizes.py`), and `stage.limit` is the largest size
that one can take with any memory. A list called `tops` or `met` has the largest size of each stage.
A `backend` is the CPU or GPU, within the user's bound on memory (`_backends/bounded.py`).

To *foresee* the sizes is to draw them before the shots, which only a `Foreseeable` method can. A
`Cost` (`cost.py`) has the run's `shots`, the `largest` sizes of those that have been foreseen, and
the `rest` of the shots. A *cap* is the option `max_photons` or `max_clicks`.

A run starts if its chance of a shot that is too large is below 10⁻⁶. If its sizes can be foreseen,
it is refused where that chance is known to be above 0.999, and in between, all its sizes are drawn
first. If they cannot, it is refused above a chance of 1%. The methods `clicks` and `chain` also
refuse, in their own set-up, if their matrices of all pairs of modes do not fit. A method without
stages needs the same memory for all shots, and is refused if that is not free.

`method.filters` holds the conditions that are met by trying again. Each try is an *attempt*, and
only a shot's first attempt can be foreseen. So a foreseeable run with such a condition is judged by
the size that its first attempts reach with the chosen chance 10⁻⁵, or that a thousand attempts for
each shot would reach with about 1%. `cost.largest` then holds at least that size.

A back end can *split* a hafnian that does not fit in memory into many smaller ones, which takes
longer. So a size may need more memory than is free, and still not be too large.

`backend.room_for(needed)` gives the bytes that are free, and uses its argument only to avoid asking
the system about a small amount. `stage.footprint` gives the bytes that a size needs, and
`sizes.unit` is "photons" or "clicks".
"""

import math
from typing import NamedTuple

from gpugbs._backends.bounded import Bounded
from gpugbs._core.errors import CapacityError, tell_terminal
from gpugbs._core.names import setting
from gpugbs._core.units import format_bytes
from gpugbs._methods.method import Method
from gpugbs._methods.sizes import Foreseeable, Sizes, Stage, host_room
from gpugbs._planning import caps
from gpugbs._planning.approximate.adviser import adviser_for, with_parameters
from gpugbs._planning.cost import UNLIKELY, Cost, foresee, largest, likely_largest

# A run that expects so many shots to be too large is refused without drawing its sizes. It would
# have none with the Poissonian chance exp(−7), and so fail 999 times in 1,000.
_HOPELESS = 7.0
# If the sizes cannot be foreseen, this is the accepted chance that some shot of the run is too
# large. It is a choice, as is the next figure.
MOST_RISK = 0.01
# The user is told of the wait if foreseeing all sizes takes more complex multiply-adds than this,
# which is about five seconds of one core.
_LONG_WAIT = 2e10


class Capacity(NamedTuple):
    """What is known of the largest shot of a run that may start."""

    memory: int  # the bytes that it would need if its hafnians were not split into smaller ones
    risk: float = 0.0  # the chance that it is too large after all


class _Excess(NamedTuple):
    """A size that a stage cannot take, and a clause that says why."""

    stage: Stage
    size: int
    cause: str


def check_capacity(method: Method, backend: Bounded, cost: Cost, quickly: bool) -> Capacity:
    """Return the memory for the run's largest shot, or raise CapacityError if it will not fit.

    The distribution of the sizes settles most runs. In the others, all sizes are foreseen, up to
    the first that is too large. If that is not possible, the run starts only at a small risk. If
    the answer is wanted `quickly`, the risk is reported in place of foreseeing all sizes.
    """
    sizes = method.sizes
    # Without stages all shots need the same memory, and without shots there is no size to judge.
    if not (sizes.stages and cost.shots):
        return Capacity(_fixed_memory(method, backend, len(cost.shots)))
    if sizes.obstacle:  # the method's own reason why it can draw no shot at all
        raise CapacityError(sizes.obstacle)
    # `met` has the sizes for which the memory will be stated. It starts with the foreseen ones, or
    # with zeros if there are none.
    met = cost.largest
    if isinstance(sizes, Foreseeable):
        _require(method, backend, cost, met)
        if not cost.rest or method.filters.conditions:  # `cost.largest` holds for all shots
            return Capacity(_bytes(sizes, backend, met))
        # `is_exact` says that the sizes' distribution is known. A mere upper bound on it could not
        # justify a refusal. `largest` gives the sizes that so many of the run's shots are expected
        # to reach.
        if sizes.is_exact:
            _require(method, backend, cost, met := largest(sizes, cost, _HOPELESS))
    # `likely` has the sizes that the run will probably meet. `doubtful` lists those that it might
    # meet, and that would not fit. UNLIKELY is 10⁻⁶, so `largest` gives the sizes that the run
    # reaches with about that chance.
    likely = likely_largest(sizes, cost)
    doubtful = _excesses(method, backend, largest(sizes, cost, UNLIKELY))
    # The memory is stated for the likely sizes if they fit, and otherwise `met` stays as it is.
    if not doubtful or not _excesses(method, backend, likely):
        met = likely
    if not doubtful:
        return Capacity(_bytes(sizes, backend, met))
    if isinstance(sizes, Foreseeable) and not quickly:
        met = list(map(max, met, _foresee_all(method, sizes, backend, cost)))
        return Capacity(_bytes(sizes, backend, met))

    # The risk is left open, and is estimated. `most` has the largest size that each stage can take.
    fits = {each.stage: each.stage.most_that_fit(backend) for each in doubtful}
    most = [fits.get(stage, stage.limit) for stage in sizes.stages]
    # This is the chance that one attempt exceeds `most` in some stage. It is kept below 1 for the
    # logarithm. The number of shots says only how accurate it must be.
    chance = min(sizes.chance_beyond(most, len(cost.rest)), 1 - 1e-16)
    # The chance that any of n attempts is too large is 1 − (1 − chance)ⁿ. Each remaining shot takes
    # 1/`acceptance` attempts on average, where `acceptance` is the chance of an allowed total.
    risk = -math.expm1(len(cost.rest) / sizes.acceptance * math.log1p(-chance))
    if isinstance(sizes, Foreseeable):  # this is a quick answer, and the real run will find out
        return Capacity(_bytes(sizes, backend, met), risk)
    if risk > MOST_RISK:
        raise _too_risky(method, backend, cost, risk, min(fits.values()))
    return Capacity(_bytes(sizes, backend, likely), risk if risk > UNLIKELY else 0.0)


def _fixed_memory(method: Method, backend: Bounded, shots: int) -> int:
    """Return the bytes for a method whose shots all need the same, or refuse the run.

    The method states the bytes that it takes of the device if there is room (`wanted`), the `least`
    with which it can work there, and those that it needs `on_host` whichever device draws the
    shots. The refusal ends with the method's own advice for the share of that memory which is free.
    """
    wanted, least, on_host = method.sizes.memory(backend, shots)
    # `host_room` gives the host's free bytes within the user's bound. In the message, `setting`
    # spells the method as the user gives it, and `with_parameters` adds its parameters, such as the
    # bond size.
    for device, needed, free in [
        (backend.name, least, backend.room_for(least)),
        ("cpu", on_host, host_room(backend.bound) if on_host else 0),
    ]:
        if needed > free:
            raise CapacityError(
                f"{setting('method', method.name)}{with_parameters(method)} needs "
                f"{format_bytes(needed)}, and {device} has {format_bytes(free)} free"
                f"{adviser_for(method.name).for_less_memory(method, free / needed)}"
            )
    return wanted


def _bytes(sizes: Sizes, backend: Bounded, tops: list[int]) -> int:
    """Return the bytes that a shot needs whose stages have these sizes.

    The stages run one after another, so the largest need counts, and not the sum. A size beyond a
    stage's limit is taken as that limit.
    """
    stages = zip(sizes.stages, tops, strict=True)
    needs = (stage.footprint(backend, min(top, stage.limit)) for stage, top in stages if top)
    return max(needs, default=0)


def _excesses(method: Method, backend: Bounded, tops: list[int]) -> list[_Excess]:
    """List the stages that cannot take their entry of these sizes.

    A size may pass the stage's limit, or the stage may have an `objection`. That is a clause which
    says that the memory is too little, or that splitting the hafnians to fit would take too long.
    """
    found, room = [], backend.room_for(_bytes(method.sizes, backend, tops))
    by_method = f"the method {method.name!r}"
    for stage, size in zip(method.sizes.stages, tops, strict=True):
        if size > stage.limit:
            found.append(_Excess(stage, size, f"passes the limit of {stage.limit} for {by_method}"))
        elif size and (objection := stage.objection(backend, size, room)):
            needed = format_bytes(stage.footprint(backend, size))
            found.append(_Excess(stage, size, f"needs {needed} with {by_method}, and {objection}"))
    return found


def _require(method: Method, backend: Bounded, cost: Cost, tops: list[int]) -> None:
    """Refuse the run if a shot with these sizes is too large.

    The message names the first stage that fails, and offers a cap under which all would fit.
    """
    if excesses := _excesses(method, backend, tops):
        sizes, (_, size, cause) = method.sizes, excesses[0]
        stages = (stage for stage, top in zip(sizes.stages, tops, strict=True) if top)
        fits = min(stage.most_that_fit(backend) for stage in stages)
        where = "in coupled modes"
        # Some states are sampled as dimmer light behind an amplifier, whose photons need no hafnian
        # (`_states/amplifiers.py`). The size is then less than the total that the user would see.
        if sizes.has_amplifiers:
            where += ", before its amplifier,"
        # This ends the message with the offer of a cap, or of a smaller fixed total, and is empty
        # if neither would help. `cost.shots` is a range, whose `stop` is the run's length.
        advice = caps.for_refusal(method, backend, cost.shots.stop, fits)
        raise CapacityError(f"a shot with {size} {sizes.unit} {where} {cause}{advice}")


def _foresee_all(method: Method, sizes: Foreseeable, backend: Bounded, cost: Cost) -> list[int]:
    """Return each stage's largest size in the whole run, or refuse the first that is too large."""
    # `base_work` is the work of an attempt without its stages, which is about that of foreseeing
    # it.
    if len(cost.rest) * sizes.base_work > _LONG_WAIT:
        tell_terminal("a shot may be too large, so every shot's total is drawn first")
    met = cost.largest
    # `foresee` draws the sizes of these shots, a batch at a time.
    for some in foresee(sizes, cost.rest):
        # `some.sizes` is shots × stages. A check is needed only when some stage sets a new record.
        if (larger := list(map(max, met, some.sizes.max(axis=0).tolist()))) != met:
            _require(method, backend, cost, met := larger)
    return met


def _too_risky(
    method: Method, backend: Bounded, cost: Cost, risk: float, fits: int
) -> CapacityError:
    """Return the error for a run that has the chance `risk` of a size above `fits`.

    It offers a cap. For a method that has none, it says what such a shot would need, for the
    largest size that does not fit among those which the run meets with the chance `MOST_RISK`.
    """
    sizes, remark = method.sizes, caps.for_refusal(method, backend, len(cost.shots), fits)
    if not sizes.can_cap and (found := _excesses(method, backend, largest(sizes, cost, MOST_RISK))):
        _, size, cause = max(found, key=lambda excess: excess.size)
        remark = f": one with {size} {cause}"
    return CapacityError(
        f"with a chance of {risk:.0%}, a shot has more {sizes.unit} in coupled modes than "
        f"{backend.name} has memory and time for{remark}"
    )
