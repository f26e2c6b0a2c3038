"""The report of `gpugbs sample --dry-run`: what a run would do, and its time and memory.

The report gives the shape and type of each file, the spread of the shots' totals, and the chance of
a shot that is too large. It draws only the totals of the first batch of shots, and times a small
run of the same kind. For under 1,000 shots it describes both this seed and other seeds. For a run
that is refused, it first gives the time of a median exact shot.

*Work* is a model of time in complex multiply-adds, and a shot is the first of its *attempts* that
meets the conditions. A shot's *total* is its number of photons or clicks, as `sizes.unit` says. A
`Cost` (`_planning/cost.py`) has `spans` and `totals` only if the totals of the run's first shots
could be drawn in advance, and its `rest` are the later shots. `run.needs` is what the check of the
run found (`_planning/needs.py`). A *cap* is the option `max_photons` or `max_clicks`.

A cost's `shots` is the range of the shots' numbers, and its `work` is that of one attempt at each.
Its `spans` divide the first shots into ranges, and `totals` counts how many of those have each
total. `method.sizes` is the method's model of how large its shots are, and of their work.

`on_cpu(method)` is this machine's CPU, which converts work to time. Its `seconds` uses a measured
speed, and its `modelled_seconds` that of typical hardware, which is the same on every call.
"""

from contextlib import suppress

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError, notify
from gpugbs._core.memory import resident_memory
from gpugbs._core.units import DAY, counted, format_bytes, format_seconds
from gpugbs._files.record import Record
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._planning.advice import alternatives
from gpugbs._planning.choice import choose_method, explain
from gpugbs._planning.cost import Cost, cost_of, spread_of_totals, typical_work
from gpugbs._planning.device import on_cpu
from gpugbs._runs.estimate import estimate_seconds
from gpugbs._runs.run import Run
from gpugbs._states.state import State

_SOME_SHOTS = 1000  # so many shots are enough to show how their sizes spread


def _show(name: str, value: str) -> None:
    """Print one line of the report, with its name in a column of 13 characters."""
    print(f"{name:<13}{value}", flush=True)


def _show_method(method: Method, files: list[str]) -> None:
    for file in files:
        _show("file", file)
    _show("method", f"{method.name}, in {method.precision} precision")
    # `explain` says how the method samples, and how long a shot takes by it and by the other
    # methods that `auto` considers.
    _show("why", explain(method))


def _show_totals(method: Method, cost: Cost) -> None:
    """Show how the shots' totals spread. They are drawn if possible, and else roughly modelled.

    A short run's own shots would say little about that. So the spread is taken from a run of
    `_SOME_SHOTS`, and the range of the run's `own` totals gets a second line, unless all those
    shots have one total.
    """
    is_short = bool(cost.spans) and len(cost.shots) < _SOME_SHOTS
    own = sorted(cost.totals)
    if is_short:
        cost = cost_of(method, range(_SOME_SHOTS))
    unit = method.sizes.unit if cost.spans else f"{method.sizes.unit}, roughly"
    # This counts the shots by their totals, and is empty if those are neither drawn nor modelled.
    if by_total := spread_of_totals(method.sizes, cost):
        # `counts[i]` shots have the total `totals[i]`. Their running sum gives the median and the
        # 99th percentile.
        totals, counts = np.array(sorted(by_total.items())).T
        half, most = totals[counts.cumsum().searchsorted(np.array([0.5, 0.99]) * counts.sum())]
        spread = f"mean {np.average(totals, weights=counts):.3g}, median {half}, 99% up to {most}"
        if is_short or (cost.spans and cost.rest):
            spread += f" (of the first {counts.sum()} shots)"
        _show("totals", f"{totals[0]} to {totals[-1]} {unit}: {spread}")
    if is_short and len(cost.totals) > 1:
        span = f"{own[0]} to {own[-1]}" if len(own) > 1 else own[0]
        _show("this seed", f"the shots of this run have {span} {unit}")


@blas_threads_by_state
def describe_refused(state: State, options: Options, record: Record, files: list[str]) -> None:
    """Print what can be said of a run that cannot start. Its time is scaled from its work.

    `record` supplies the run's seed and number of shots. The report just ends if a step is itself
    beyond this machine. The decorator keeps BLAS to one thread for a state of middling size, which
    gains little from more.
    """
    with suppress(CapacityError):
        method = choose_method(state, options, record.seed)
        _show_method(method, files)
        _show_totals(method, cost_of(method, range(max(record.shots, 1))))
        # `is_least` marks a mere lower bound, for a shot larger than the model of work covers.
        work, is_least = typical_work(method.sizes)
        seconds = on_cpu(method).seconds(work)
        name = "a shot" if METHODS[method.name].is_approximate else "exact shot"
        time = f"{'over' if is_least else 'about'} {format_seconds(seconds)}"
        _show(name, f"{time} for one attempt at a median shot on this CPU, if memory were no limit")


def _usual_shot(run: Run) -> str:
    """Describe the time of a shot of any seed, since that of a few shots may be luck."""
    method, attempts = run.method, run.needs.attempts
    # These are the median work of an attempt, and the mean work over `_SOME_SHOTS` shots.
    works = typical_work(method.sizes)[0], cost_of(method, range(_SOME_SHOTS)).work / _SOME_SHOTS
    seconds = on_cpu(method).seconds(attempts)  # time is proportional to work, so this scales it
    median, mean = (format_seconds(seconds * work) for work in works)
    return (
        f"a median shot takes about {median} on this CPU, and {_SOME_SHOTS} shots take about "
        f"{mean} each, if memory were no limit"
    )


def _is_hopeless(run: Run) -> bool:
    """Return whether an exact run would take over a day, so that other methods are of interest."""
    is_exact = not METHODS[run.method.name].is_approximate
    return is_exact and on_cpu(run.method).modelled_seconds(run.work) > DAY


def describe(run: Run, files: list[str], set_up: float) -> None:
    """Print the report on a run that can start.

    `files` describes the files that were read. `set_up` is the seconds that it took to read them,
    and to make the state and the run.
    """
    device, needs, options = run.device, run.needs, run.method.options
    # The check may have left a message for the user, which is shown first.
    if needs.notice:
        notify(needs.notice)
    _show_method(run.method, files)
    threads = counted(device.threads, "thread")
    _show("device", f"cpu, {threads}" if device.name == "cpu" else device.name)
    _show_totals(run.method, run.cost)
    # Most methods draw the total of photons first, so every attempt meets a condition on it, which
    # then needs no line. `without` leaves the other conditions, and `needs.attempts` is the mean
    # number of attempts at a shot.
    if options.measurement.without(TotalPhotons).conditions or needs.attempts > 1:
        _show("attempts", f"about {needs.attempts:.3g} for each shot")
    # To be quick, a dry run's check may leave open whether every shot will fit in the device.
    if needs.risk:
        _show("risk", f"a chance of up to {needs.risk:.2g} that a shot is too large for the device")
    # This times a small run of the same kind, and predicts from it the time to draw all shots.
    sampling = estimate_seconds(run)
    # On the CPU, the shots' memory comes on top of what this process already holds, such as the
    # state.
    beside = resident_memory() if device.name == "cpu" else 0
    seconds, peak = set_up + sampling, needs.memory + beside
    largest = format_bytes(needs.memory)
    _show("peak memory", f"about {format_bytes(peak)} ({largest} for the largest shot)")
    # A remote run is drawn by other processes, but its time is estimated without them.
    where = " on this CPU alone" if run.remote else ""
    _show(
        "time", f"about {format_seconds(seconds)}{where}, with {format_seconds(set_up)} of set-up"
    )
    # The time of a few shots depends on the totals that this seed happens to give, unless the
    # option `photons` fixes them.
    if run.cost.spans and 0 < len(run.cost.shots) < _SOME_SHOTS and options.photons is None:
        _show("other seeds", _usual_shot(run))
    if _is_hopeless(run):
        # Each clause offers another method, or says why an approximate one would fail.
        for clause in alternatives(run.method.state, options, len(run.cost.shots)):
            _show("instead", clause)
    # The check suggests a cap if that would make a long run quick. Its description gives the time
    # with the cap, and the probability of the shots that it leaves out.
    if needs.cap:
        _show("with a cap", needs.cap.describe(sampling, set_up))
    # An approximate method gets a line for each of a few values of its parameter. Unless such a run
    # was timed itself (`measured`), its time is scaled from this run's by the ratio of their work.
    # `setting` and `error` are texts that give the parameter's value and the method's error with
    # it.
    for setting, error, work, memory, measured in run.tradeoffs():
        time = format_seconds(set_up + (measured or sampling * work / max(run.work, 1)))
        taken = f"about {time} and {format_bytes(memory + beside)}"
        _show(setting, f"{error}; {taken}")
