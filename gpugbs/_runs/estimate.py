"""Predict a run's time from a short rehearsal on this machine."""

import time

from gpugbs._runs.run import Run

_REHEARSAL_WORK = 2e9
_LARGEST_SHOT_WORK = 1e9


def estimate_seconds(run: Run) -> float:
    """Time a small run of the same kind, and scale it by the ratio of their estimated work."""
    if run.shots == run.start:
        return 0.0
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
