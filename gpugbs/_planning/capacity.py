"""Refuse a run whose shots are too large for the device, before the long work begins.

`_methods/sizes.py` defines a shot's stages and their sizes. To *foresee* the sizes is to draw them
before the shots, which only a `Foreseeable` method can. A list called `tops` or `met` has the
largest size of each stage. `method.filters` holds the conditions that are met by trying again.

A run starts if its chance of a shot that is too large is below 10⁻⁶, and is refused if that is
above 0.999. In between, all totals are drawn first. Only the photons that need a hafnian count,
with the usual number of collisions. A run whose shots start again under a condition is judged by
the largest total that a thousand attempts for each shot might reach. `clicks` and `chain` are also
refused if their matrices of all pairs of modes do not fit.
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

# A run that expects so many shots to be too large is refused unseen. It would have none with the
# chance exp(−7), and so fail 999 times in 1,000.
_HOPELESS = 7.0
MOST_RISK = 0.01  # the accepted chance of a shot that is too large, if it cannot be foreseen
_LONG_WAIT = 2e10  # the work of foreseeing all sizes, above which the user is told of it


class Capacity(NamedTuple):
    """What is known of the largest shot of a run that may start."""

    memory: int  # the bytes that it would need if it were not split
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
    if not (sizes.stages and cost.shots):
        return Capacity(_fixed_memory(method, backend, len(cost.shots)))
    if sizes.obstacle:
        raise CapacityError(sizes.obstacle)
    met = cost.largest
    if isinstance(sizes, Foreseeable):
        _require(method, backend, cost, met)
        if not cost.rest or method.filters.conditions:  # `cost.largest` holds for all shots
            return Capacity(_bytes(sizes, backend, met))
        if sizes.is_exact:
            _require(method, backend, cost, met := largest(sizes, cost, _HOPELESS))
    # `likely` has the sizes that the run will probably meet. `doubtful` lists those that it might
    # meet, and that would not fit.
    likely = likely_largest(sizes, cost)
    doubtful = _excesses(method, backend, largest(sizes, cost, UNLIKELY))
    if not doubtful or not _excesses(method, backend, likely):
        met = likely
    if not doubtful:
        return Capacity(_bytes(sizes, backend, met))
    if isinstance(sizes, Foreseeable) and not quickly:
        met = list(map(max, met, _foresee_all(method, sizes, backend, cost)))
        return Capacity(_bytes(sizes, backend, met))

    fits = {each.stage: each.stage.most_that_fit(backend) for each in doubtful}
    most = [fits.get(stage, stage.limit) for stage in sizes.stages]
    chance = min(sizes.chance_beyond(most, len(cost.rest)), 1 - 1e-16)
    # This is the chance that any attempt at the remaining shots is too large.
    risk = -math.expm1(len(cost.rest) / sizes.acceptance * math.log1p(-chance))
    if isinstance(sizes, Foreseeable):
        return Capacity(_bytes(sizes, backend, met), risk)
    if risk > MOST_RISK:
        raise _too_risky(method, backend, cost, risk, min(fits.values()))
    return Capacity(_bytes(sizes, backend, likely), risk if risk > UNLIKELY else 0.0)


def _fixed_memory(method: Method, backend: Bounded, shots: int) -> int:
    """Return the bytes for a method whose shots all need the same, or refuse the run."""
    wanted, least, on_host = method.sizes.memory(backend, shots)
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
    """Return the bytes that a shot needs whose stages have these sizes."""
    stages = zip(sizes.stages, tops, strict=True)
    needs = (stage.footprint(backend, min(top, stage.limit)) for stage, top in stages if top)
    return max(needs, default=0)


def _excesses(method: Method, backend: Bounded, tops: list[int]) -> list[_Excess]:
    """List the stages that cannot take their entry of these sizes."""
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
    """Refuse the run if a shot with these sizes is too large."""
    if excesses := _excesses(method, backend, tops):
        sizes, (_, size, cause) = method.sizes, excesses[0]
        stages = (stage for stage, top in zip(sizes.stages, tops, strict=True) if top)
        fits = min(stage.most_that_fit(backend) for stage in stages)
        where = "in coupled modes"
        if sizes.has_amplifiers:
            where += ", before its amplifier,"
        advice = caps.for_refusal(method, backend, cost.shots.stop, fits)
        raise CapacityError(f"a shot with {size} {sizes.unit} {where} {cause}{advice}")


def _foresee_all(method: Method, sizes: Foreseeable, backend: Bounded, cost: Cost) -> list[int]:
    """Return each stage's largest size in the whole run, or refuse the first that is too large."""
    if len(cost.rest) * sizes.base_work > _LONG_WAIT:
        tell_terminal("a shot may be too large, so every shot's total is drawn first")
    met = cost.largest
    for some in foresee(sizes, cost.rest):
        if (larger := list(map(max, met, some.sizes.max(axis=0).tolist()))) != met:
            _require(method, backend, cost, met := larger)
    return met


def _too_risky(
    method: Method, backend: Bounded, cost: Cost, risk: float, fits: int
) -> CapacityError:
    """Return the error for a run that may exceed the size `fits`.

    It offers a cap. For a method that has none, it says what such a shot would need.
    """
    sizes, remark = method.sizes, caps.for_refusal(method, backend, len(cost.shots), fits)
    if not sizes.can_cap and (found := _excesses(method, backend, largest(sizes, cost, MOST_RISK))):
        _, size, cause = max(found, key=lambda excess: excess.size)
        remark = f": one with {size} {cause}"
    return CapacityError(
        f"with a chance of {risk:.0%}, a shot has more {sizes.unit} in coupled modes than "
        f"{backend.name} has memory and time for{remark}"
    )
