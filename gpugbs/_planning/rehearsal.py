"""Predict a run's time from a *rehearsal*, a small run of the same kind on this machine.

`_methods/sizes.py` defines work, which is counted in complex multiply-adds, and a shot's stages.
"""

import time

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._methods.method import Method, make_method
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import Foreseeable
from gpugbs._planning.approximate.adviser import adviser_for
from gpugbs._planning.cost import Cost, cost_of, spans_of
from gpugbs._planning.device import open_backend
from gpugbs._planning.needs import Needs, check_run
from gpugbs._planning.trial import affordable_total, fewer_photons
from gpugbs._states.state import State

_REHEARSAL_WORK = 2e9  # for a whole rehearsal: about half a second of one core
_LARGEST_SHOT_WORK = 1e9  # for its largest shot
_CHEAP_ATTEMPT = 1e7  # an attempt with less work would show mostly the overhead of a call


def rehearsed_seconds(method: Method, cost: Cost, needs: Needs, device: str) -> float:
    """Time a rehearsal on this device, and scale it by the ratio of the two runs' work."""
    state, options = _smaller_run(method, cost, _LARGEST_SHOT_WORK / needs.attempts)
    options = options.replace(method=method.name, device=device, memory=None)
    shots = min(len(cost.shots), method.sizes.max_rows)
    small, backend, small_cost, small_needs = _planned(state, options, shots)
    affordable = round(_REHEARSAL_WORK * shots / small_cost.work / small_needs.attempts)
    count = min(shots, max(1, affordable, small.sizes.timed_rows(backend)))
    for _ in range(2):  # the first time compiles
        started = time.perf_counter()
        timed = cost_of(small, range(count))
        spans = timed.spans or next(spans_of(small.sizes, timed.shots))
        small.draw(backend, range(spans[-1].stop))
        seconds = time.perf_counter() - started
    work = sum(span.work for span in spans) * small_needs.attempts + timed.once
    return seconds * needs.work(cost) / work


@blas_threads_by_state
def _planned(state: State, options: Options, shots: int) -> tuple[Method, Bounded, Cost, Needs]:
    """Plan a rehearsal as any run is planned. Return its method, back end, cost and needs."""
    method = make_method(options.method, state, options)
    backend = open_backend(method, cost := cost_of(method, range(shots)))
    return method, backend, cost, check_run(method, backend, cost, quickly=True)


def _smaller_run(method: Method, cost: Cost, work: float) -> tuple[State, Options]:
    """Return the state and options of a similar run, with no attempt much over this work.

    A method without stages chooses that run itself. One that draws its totals first (`Foreseeable`)
    gets fewer photons, and any other gets fewer modes.
    """
    sizes = method.sizes
    if not sizes.stages:
        return method.state, adviser_for(method.name).for_rehearsal(method)
    if not isinstance(sizes, Foreseeable):
        return _in_fewer_modes(method, max(work / 10, _CHEAP_ATTEMPT))
    if (fewer := affordable_total(sizes, max(cost.largest), work)) is None:
        return method.state, method.options
    total = max(cost.totals)
    if fewer > 2:
        fewer -= (total - fewer) % 2  # the other parity may be impossible
    return method.state, fewer_photons(method.options, total, fewer)


def _in_fewer_modes(method: Method, work: float) -> tuple[State, Options]:
    """Drop modes, and the conditions, until the mean work of an attempt is below `work`.

    Where a cap can do so, it leaves out the rare large shots that would swamp the timing.
    """
    detector = "threshold" if method.measurement.detector.only_clicks else "pnr"
    free = method.options.unconditioned().replace(detector=detector)
    # Only the time of a unit of work is wanted. So the detector's flaws can go, each internal mode
    # may have a detector of its own (`unrouted`), and any strength of the light will do.
    is_capped = method.sizes.totals is not None
    if is_capped:
        method = make_method(method.name, method.state.unrouted, free)
    while method.sizes.mean_work(1e-2 if is_capped else 1e-4) > work and method.state.modes > 1:
        state = method.state.at_some_strength.reduced(np.arange(method.state.modes * 7 // 8))
        if not (smaller := make_method(method.name, state, free)).sizes.stages:
            break  # so few modes are sampled in another way
        method = smaller
    if (totals := method.sizes.totals) is None:
        return method.state, method.options
    return method.state, free.replace(max_clicks=int(totals.cumsum().searchsorted(0.99)))
