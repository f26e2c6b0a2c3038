"""Predict a run's time from a *rehearsal*, a small run of the same kind on this machine.

*Work* is a model of time in complex multiply-adds. The rehearsal measures the seconds that a unit
of work takes. A shot is the first of its *attempts* that meets the run's conditions. An attempt may
have *stages*, such as groups of coupled modes, whose work grows with their *size*, which is their
number of photons or clicks (`_methods/sizes.py`).

A `Cost` (`cost.py`) has a run's `shots`, the `work` of one attempt at each, and the set-up that is
done `once`. If the sizes are drawn in advance, it also has the first shots' `totals`, their
`largest` sizes, and their `spans`, which are ranges of shots with their work. `Needs` (`needs.py`)
has the mean `attempts` at a shot, and gives the work of the whole run.

`method.sizes` is a method's model of its work, and `cost_of(method, shots)` *prices* those shots by
it. A *back end* is the CPU or GPU that draws them.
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

# These amounts of work are chosen. Larger ones would give a steadier timing, and a longer wait.
_REHEARSAL_WORK = 2e9  # for a whole rehearsal: about half a second of one core
_LARGEST_SHOT_WORK = 1e9  # for its largest shot
_CHEAP_ATTEMPT = 1e7  # an attempt with less work would show mostly the overhead of a call


def rehearsed_seconds(method: Method, cost: Cost, needs: Needs, device: str) -> float:
    """Time a rehearsal on this device, and scale it by the ratio of the two runs' work."""
    state, options = _smaller_run(method, cost, _LARGEST_SHOT_WORK / needs.attempts)
    # The user's bound on memory is lifted. It slows a run down by splitting large hafnians into
    # parts, and `needs.work` already counts that.
    options = options.replace(method=method.name, device=device, memory=None)
    shots = min(len(cost.shots), method.sizes.max_rows)
    small, backend, small_cost, small_needs = _planned(state, options, shots)
    # `affordable` is the number of shots that take `_REHEARSAL_WORK`. A method may need more, its
    # `timed_rows`, to keep the device as busy as in a long run. No more than one batch (`max_rows`)
    # is timed.
    affordable = round(_REHEARSAL_WORK * shots / small_cost.work / small_needs.attempts)
    count = min(shots, max(1, affordable, small.sizes.timed_rows(backend)))
    for _ in range(2):  # the first time compiles
        started = time.perf_counter()
        # Pricing is timed too, since a real run prices its shots as it goes. Only the shots that
        # the first spans cover are drawn. `spans_of` yields the spans of one batch at a time, for a
        # cost that has none yet.
        timed = cost_of(small, range(count))
        spans = timed.spans or next(spans_of(small.sizes, timed.shots))
        small.draw(backend, range(spans[-1].stop))
        seconds = time.perf_counter() - started
    # This is the work that was timed. Its `once` is only the set-up that was still to be done.
    work = sum(span.work for span in spans) * small_needs.attempts + timed.once
    return seconds * needs.work(cost) / work


# The decorator keeps BLAS to one thread if the state's matrices are of middling size.
@blas_threads_by_state
def _planned(state: State, options: Options, shots: int) -> tuple[Method, Bounded, Cost, Needs]:
    """Plan a rehearsal as any run is planned. Return its method, back end, cost and needs."""
    method = make_method(options.method, state, options)
    backend = open_backend(method, cost := cost_of(method, range(shots)))
    # `check_run` sets the method up, and refuses a run that cannot be done. With `quickly` it only
    # reports a risk that it would otherwise look into, as for a dry run.
    return method, backend, cost, check_run(method, backend, cost, quickly=True)


def _smaller_run(method: Method, cost: Cost, work: float) -> tuple[State, Options]:
    """Return the state and options of a similar run, with no attempt much over this work.

    A method without stages chooses that run itself. One that draws its totals first (`Foreseeable`)
    gets fewer photons, and any other gets fewer modes.

    A smaller run is needed because even one shot of the real one might take hours.
    """
    sizes = method.sizes
    if not sizes.stages:
        # A method's *adviser* answers the planner's questions about it, here with quicker options.
        return method.state, adviser_for(method.name).for_rehearsal(method)
    if not isinstance(sizes, Foreseeable):
        # `work` is meant for the largest attempt, but `_in_fewer_modes` limits only the mean, and
        # some attempts take far more than that. So the mean gets a tenth. That factor is chosen: a
        # larger divisor would give a quicker rehearsal with fewer modes, which is less like the
        # real run.
        return _in_fewer_modes(method, max(work / 10, _CHEAP_ATTEMPT))
    # `fewer` is a total of photons that this work affords, or None if the run's own shots are cheap
    # enough.
    if (fewer := affordable_total(sizes, max(cost.largest), work)) is None:
        return method.state, method.options
    total = max(cost.totals)
    # A total of 1 or 2 is left as it is, so that the rehearsal keeps some photons.
    if fewer > 2:
        fewer -= (total - fewer) % 2  # pure squeezed light has no totals of the other parity
    # This lowers a fixed total by `total` − `fewer`, or else sets `max_photons` to `fewer`. It
    # drops a herald, and any demand for clicks that so few photons cannot meet.
    return method.state, fewer_photons(method.options, total, fewer)


def _in_fewer_modes(method: Method, work: float) -> tuple[State, Options]:
    """Drop modes, and with them the conditions, until an attempt's mean work is at most `work`.

    Return the state and the options of that run. The method `clicks`, which alone has a model
    `sizes.totals` of the probability of each number of clicks, gets a cap, `max_clicks`, at the
    number that 99% of the shots stay within, since the rare larger shots would swamp the timing.
    The cap takes the place of its conditions, even if no mode is dropped.
    """
    detector = "threshold" if method.measurement.detector.only_clicks else "pnr"
    free = method.options.unconditioned().replace(detector=detector)
    # Only the time of a unit of work is wanted. So the detector's flaws can go, and each internal
    # mode, such as a colour, may have a detector of its own. `unrouted` arranges that, and so does
    # `reduced`, which keeps the listed modes.
    is_capped = method.sizes.totals is not None
    if is_capped:
        method = make_method(method.name, method.state.unrouted, free)
    # `mean_work(p)` leaves out the largest sizes, of the chance p together. With a cap that is the
    # 1% which the cap removes, and otherwise it is a tail that a short run hardly meets. Each round
    # drops the last eighth of the modes, a step that is chosen to need few rounds without going far
    # below `work`.
    while method.sizes.mean_work(1e-2 if is_capped else 1e-4) > work and method.state.modes > 1:
        # A graph's state may leave its overall squeezing unstated, since at a fixed total that
        # cancels. Dropping modes needs a value, and any will do (`at_some_strength`).
        state = method.state.at_some_strength.reduced(np.arange(method.state.modes * 7 // 8))
        if not (smaller := make_method(method.name, state, free)).sizes.stages:
            break  # so few modes are sampled in another way
        method = smaller
    if (totals := method.sizes.totals) is None:
        return method.state, method.options
    return method.state, free.replace(max_clicks=int(totals.cumsum().searchsorted(0.99)))
