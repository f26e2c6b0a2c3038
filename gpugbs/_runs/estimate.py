"""Predict a run's time from a rehearsal, which is a small run of the same kind on this machine."""

import time
from contextlib import suppress

from gpugbs._core.background import time_limit
from gpugbs._core.errors import notify
from gpugbs._core.units import format_seconds
from gpugbs._methods.method import Cap
from gpugbs._runs.run import Run

_REHEARSAL_WORK = 2e9  # multiply-adds for a whole rehearsal: about half a second of one core
_LARGEST_SHOT_WORK = 1e9  # multiply-adds for its largest shot
_TRIAL_SECONDS = 4.0  # a run's own shots are timed only if each is predicted to take less


def announce(run: Run) -> None:
    """Give the method's notice, and warn of a long run that a cap would make quick.

    The time in the warning is the one that a dry run would print.
    """
    if run.needs.notice:
        notify(run.needs.notice)
    if cap := run.needs.cap:
        seconds = cap.seconds if run.remote else estimate_seconds(run)
        notify(
            f"this run will take about {format_seconds(seconds)}, mostly for its largest shots. "
            f"{describe_cap(cap, seconds)}"
        )


def describe_cap(cap: Cap, seconds: float, set_up: float = 0) -> str:
    """Word what a cap would do to a run that takes `seconds` after `set_up` seconds."""
    return (
        f"{cap.option} would take about {format_seconds(set_up + seconds * cap.share)}, and leaves "
        f"out a probability of {cap.left_out:.2g}"
    )


def estimate_seconds(run: Run) -> float:
    """Predict the time that drawing the run's shots takes on this machine."""
    if run.shots == run.start:
        return 0.0
    modelled = _by_rehearsal(run)
    is_quick = modelled / len(run.cost.shots) < _TRIAL_SECONDS
    if not (run.may_split and is_quick) or run.remote or (measured := _by_first_shots(run)) is None:
        return modelled
    # Where totals differ, the first shots may miss the large ones.
    return measured if len(run.cost.totals) == 1 else max(measured, modelled)


def _by_first_shots(run: Run) -> float | None:
    """Time the run's own first shots and extrapolate, or return None if they take too long.

    This is for shots that are split to fit in memory. Splitting is mostly the host's work, which a
    rehearsal with plenty of memory does not show.
    """
    seconds = work = 0.0
    with suppress(TimeoutError), time_limit(3 * _TRIAL_SECONDS):
        next(run.batches())  # which may compile
        started = time.perf_counter()
        for span, _ in run.batches():
            seconds, work = time.perf_counter() - started, work + span.work
            if seconds > _TRIAL_SECONDS / 2:
                break
    return seconds * run.cost.work / work if work else None


def _by_rehearsal(run: Run) -> float:
    """Time a small run of the same kind, and scale it by the ratio of their estimated work."""
    state, options = run.method.rehearsal(run.cost, _LARGEST_SHOT_WORK / run.needs.attempts)
    device = "cpu" if run.remote else run.device.name
    options = options.replace(method=run.method.name, device=device, memory=None)
    shots = len(run.cost.shots)
    # Making a run prices its first shots, and may hold a pilot, so only one is made.
    rehearsal = Run(state, options, min(shots, run.method.max_rows), seed=0, dry=True)
    each = rehearsal.cost.work / rehearsal.shots
    affordable = round(_REHEARSAL_WORK / each / rehearsal.needs.attempts)
    count = min(rehearsal.shots, max(1, affordable, rehearsal.needs.batch_rows // 8))
    backend, method = rehearsal.local_backend(), rehearsal.method
    for _ in range(2):  # the first time compiles
        started = time.perf_counter()
        cost = method.cost(0, count)
        spans = cost.spans or next(method.spans(cost.shots))
        method.draw(backend, range(spans[-1].stop))
        seconds = time.perf_counter() - started
    work = sum(span.work for span in spans) * rehearsal.needs.attempts + cost.once
    return seconds * run.work / work
