"""Predict a run's time on this machine, and warn of a long run that a cap would make quick.

A *cap* is the option `max_photons` or `max_clicks`. A run is `remote` if an executor draws it. A
*rehearsal* is a small run of the same kind, whose time is scaled up (`_planning/rehearsal.py`).

*Work* is a model of time (`_planning/cost.py`). `run.cost` has the run's shots and their work, and
`run.needs` has what the check of the run found (`_planning/needs.py`).

The run draws the shots from `run.start` to before `run.shots`. A *dry run* only prints its plan and
its predicted time.
"""

import time
from contextlib import suppress

from gpugbs._core.background import time_limit
from gpugbs._core.errors import notify
from gpugbs._core.units import format_seconds
from gpugbs._planning.cost import spread_of_totals
from gpugbs._planning.rehearsal import rehearsed_seconds
from gpugbs._runs.run import Run

# A run's own shots are timed only if each is predicted to take less than this. The timing ends
# after half of this, and is abandoned after three times this. These figures are chosen to keep the
# wait short.
_TRIAL_SECONDS = 4.0


def announce(run: Run) -> None:
    """Give the method's notice, and warn of a long run that a cap would make quick.

    The notice is an approximate method's warning of a large error. The time is the one that a dry
    run would print, except for a remote run. There it is modelled from the work without a
    rehearsal, since this machine's clock says nothing about the workers.
    """
    if run.needs.notice:
        notify(run.needs.notice)
    # `cap` is None unless one would help. Its `seconds` is the modelled time without it, and
    # `describe` words the time with it and the probability that it leaves out.
    if cap := run.needs.cap:
        seconds = cap.seconds if run.remote else estimate_seconds(run)
        notify(
            f"this run will take about {format_seconds(seconds)}, mostly for its largest shots. "
            f"{cap.describe(seconds)}"
        )


def estimate_seconds(run: Run) -> float:
    """Predict the time that drawing the run's shots takes on this machine.

    A rehearsal gives the prediction. Only a dry run asks about a remote run, and gets the time that
    this machine's CPU alone would take. If a local run may split its shots to fit in memory, and
    they are quick, its own first shots are timed too.

    To *split* a shot is to compute its hafnians in pieces. `run.may_split` says that this is
    expected to add to the work, or that the user has bounded the memory.
    """
    if run.shots == run.start:
        return 0.0
    device = "cpu" if run.remote else run.device.name
    modelled = rehearsed_seconds(run.method, run.cost, run.needs, device)
    is_quick = modelled / len(run.cost.shots) < _TRIAL_SECONDS
    if not (run.may_split and is_quick) or run.remote or (measured := _by_first_shots(run)) is None:
        return modelled
    # Where the shots' totals of photons or clicks differ, the first shots may miss the large ones.
    # The longer prediction is then the safer one. `spread_of_totals` counts the shots by their
    # totals, so it has one entry if all are known to have the same.
    is_uniform = len(spread_of_totals(run.method.sizes, run.cost)) == 1
    return measured if is_uniform else max(measured, modelled)


def _by_first_shots(run: Run) -> float | None:
    """Time the run's own first shots and extrapolate, or return None if they take too long.

    This is for shots that are split to fit in memory. Splitting is mostly the host's work, which a
    rehearsal with plenty of memory does not show.
    """
    seconds = work = 0.0
    # `time_limit` ends the block with a TimeoutError. Each call of `batches` draws the run from its
    # start, and yields each batch's *span*, its range of shots with their work, and its patterns.
    with suppress(TimeoutError), time_limit(3 * _TRIAL_SECONDS):
        next(run.batches())  # this may compile, so it is not timed, and the loop draws it again
        started = time.perf_counter()
        for span, _ in run.batches():
            seconds, work = time.perf_counter() - started, work + span.work
            if seconds > _TRIAL_SECONDS / 2:
                break
    return seconds * run.cost.work / work if work else None
