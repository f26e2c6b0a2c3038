"""Predict a run's time from a short calibration on this machine."""

import time
from dataclasses import replace

from gpugbs._plan.plan import Plan

_CALIBRATION_WORK = 2e9
_LARGEST_SHOT_WORK = 1e9


def _listing_work(plan: Plan) -> float:
    totals = [total for total in plan.survey.totals if total]
    return sum(block.listing_work(total) for block in plan.sampler.blocks for total in totals)


def _seconds(plan: Plan) -> float:
    started = time.perf_counter()
    for _ in plan.batches():
        pass
    return time.perf_counter() - started


def estimate_seconds(plan: Plan) -> float:
    """Time a small run of the same kind, and scale it by the ratio of their estimated work."""
    if plan.shots == plan.start:
        return 0.0
    options, largest = plan.sampler.options, max(plan.survey.totals)
    smaller = plan.sampler.affordable_total(largest, _LARGEST_SHOT_WORK)
    options = options.with_fewer_photons(largest, smaller)
    options = replace(options, device="cpu" if plan.remote else plan.fit.device)
    shots = min(plan.shots, 256)
    each = Plan(plan.model, options, shots, seed=0).survey.work / shots * plan.fit.attempts
    shots = max(1, min(plan.shots, round(_CALIBRATION_WORK / each)))
    _seconds(Plan(plan.model, options, shots, seed=0))  # compiles, and fills the caches
    trial = Plan(plan.model, options, shots, seed=0)
    work, trial_work = (p.survey.work * p.fit.attempts + _listing_work(p) for p in (plan, trial))
    return _seconds(trial) * work / trial_work
