"""Predict a run's time from a short rehearsal on this machine."""

import time
from dataclasses import replace

from gpugbs._runs.run import Run

_REHEARSAL_WORK = 2e9
_LARGEST_SHOT_WORK = 1e9


def estimate_seconds(run: Run) -> float:
    """Time a small run of the same kind, and scale it by the ratio of their estimated work."""
    if run.shots == run.start:
        return 0.0
    options = run.method.rehearsal(run.cost, _LARGEST_SHOT_WORK)
    device = "cpu" if run.remote else run.device.name
    state, options = run.method.state, replace(options, method=run.method.name, device=device)
    shots = min(run.shots, 256)
    each = Run(state, options, shots, seed=0).cost.work / shots * run.needs.attempts
    shots = max(1, min(run.shots, round(_REHEARSAL_WORK / each)))

    def seconds_for_each_unit() -> float:
        started = time.perf_counter()
        rehearsal = Run(state, options, shots, seed=0)
        if rehearsal.needs.attempts > 1:  # its pilot run is no part of the work
            started = time.perf_counter()
        for _ in rehearsal.batches():
            pass
        return (time.perf_counter() - started) / rehearsal.work

    seconds_for_each_unit()  # compiles, and fills the caches
    return seconds_for_each_unit() * run.work
