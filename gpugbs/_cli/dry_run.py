"""gpugbs sample --dry-run"""

import numpy as np

from gpugbs._cli.messages import with_flags
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._memory import resident_memory
from gpugbs._methods.choice import explain
from gpugbs._runs.estimate import estimate_seconds
from gpugbs._runs.run import Run
from gpugbs._units import format_bytes, format_seconds


def _show(name: str, value: str) -> None:
    print(f"{name:<13}{value}", flush=True)


def describe(run: Run, files: list[str], set_up: float) -> None:
    """`set_up` is the seconds that it took to read the files, and to make the state and the run."""
    device, needs, options = run.device, run.needs, run.method.options
    for file in files:
        _show("file", file)
    _show("method", f"{run.method.name}, in {run.method.precision} precision")
    _show("why", explain(run.method))
    _show("device", device.name + f", {device.threads} threads" * (device.name == "cpu"))
    if run.cost.totals:
        totals, counts = np.array(sorted(run.cost.totals.items())).T
        half, most = totals[counts.cumsum().searchsorted(np.array([0.5, 0.99]) * counts.sum())]
        spread = f"mean {np.average(totals, weights=counts):.3g}, median {half}, 99% up to {most}"
        source = f" (of the first {counts.sum()} shots)" * bool(run.cost.spans and run.cost.rest)
        _show("totals", f"{totals[0]} to {totals[-1]} {run.method.sizes_count}: {spread}{source}")
    if options.measurement.without(TotalPhotons).conditions or needs.attempts > 1:
        _show("attempts", f"about {needs.attempts:.3g} for each shot")
    if needs.risk:
        _show("risk", f"a chance of up to {needs.risk:.2g} that a shot is too large for the device")
    sampling = estimate_seconds(run)
    beside = resident_memory() if device.name == "cpu" else 0
    seconds, peak = set_up + sampling, needs.memory + beside
    largest = format_bytes(needs.memory)
    _show("peak memory", f"about {format_bytes(peak)} ({largest} for the largest shot)")
    where = " on this CPU alone" * run.remote
    _show(
        "time", f"about {format_seconds(seconds)}{where}, with {format_seconds(set_up)} of set-up"
    )
    for setting, error, work, memory in run.tradeoffs():
        time = format_seconds(set_up + sampling * work / max(run.work, 1))
        taken = f"about {time} and {format_bytes(memory + beside)}"
        _show(setting, with_flags(f"{error}; {taken}", typed=()))
