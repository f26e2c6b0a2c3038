"""gpugbs sample"""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._cli.inputs import read_state
from gpugbs._cli.messages import say
from gpugbs._files import formats
from gpugbs._files.output import Output
from gpugbs._files.record import Record
from gpugbs._memory import format_bytes, resident_memory
from gpugbs._methods.options import Options
from gpugbs._methods.registry import choose_method
from gpugbs._runs.estimate import estimate_seconds
from gpugbs._runs.run import Run
from gpugbs._sampling import fresh_seed, stream
from gpugbs._states.fingerprint import fingerprint
from gpugbs._states.state import GaussianState
from gpugbs._version import __version__

_DECISIVE = ("photons", "max_photons", "collision_free", "detector", "method", "precision")


def main(flags: Namespace) -> int:
    _checks.count("shots", flags.shots)
    _checks.optional_count("seed", flags.seed)
    flags.detector = flags.detector or "pnr"
    options = Options(**{name: getattr(flags, name) for name in (*_DECISIVE, "device", "threads")})
    if flags.out is None and (flags.resume or flags.force):
        raise ValueError(f"--{'resume' if flags.resume else 'force'} needs --out")
    if flags.resume and flags.force:
        raise ValueError("--resume keeps an earlier run and --force discards it; choose one")
    output = None if flags.out is None else Output(flags.out)
    with _cluster(flags.scheduler) as executor:
        if output is not None and not flags.dry_run:
            with output.locked():
                _write(flags, options, output, executor)
            return 0
        earlier = output.earlier_run(True, True) if output and flags.resume else None
        run, _ = _prepare(flags, read_state(flags), options, executor, earlier)
        if flags.dry_run:
            _describe(run)
            return 0
        for patterns in stream(run, progress=sys.stderr.isatty() and not sys.stdout.isatty()):
            sys.stdout.buffer.write(formats.rows(".csv", patterns))
            sys.stdout.buffer.flush()
    return 0


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask; install it with pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            say(f"waiting for a worker to join {address}")
        yield client


def _prepare(
    flags: Namespace, state: GaussianState, options: Options, executor: Any, earlier: Record | None
) -> tuple[Run, Record]:
    seed = flags.seed if flags.seed is not None else earlier.seed if earlier else fresh_seed()
    decisive = {name: getattr(options, name) for name in _DECISIVE}
    decisive["method"] = choose_method(state, options).name
    state_hash = fingerprint(state) if flags.out else ""
    record = Record(seed, flags.shots, state.modes, state_hash, decisive, device="")
    if earlier is not None:
        differences = earlier.differences(record)
        if options.device == "auto" and executor is None:
            options = replace(options, device=earlier.device)
        elif options.device != "auto" and not options.device.startswith(earlier.device):
            differences.append(f"device was {earlier.device} and is now {options.device}")
        if differences:
            raise ValueError(f"{flags.out} cannot be resumed: {'; '.join(differences)}")
        if earlier.program_version != __version__:
            say(
                f"notice: gpugbs {earlier.program_version} began this run. The remaining shots are "
                "exact, but need not be those that it would have drawn"
            )
    run = Run(state, options, flags.shots, seed, executor, earlier.shots_done if earlier else 0)
    record.device = run.device.name.partition(":")[0]
    if flags.seed is None:
        say(f"seed {seed}")
    return run, earlier or record


def _write(flags: Namespace, options: Options, output: Output, executor: Any) -> None:
    earlier = output.earlier_run(flags.resume, flags.force)
    run, record = _prepare(flags, read_state(flags), options, executor, earlier)
    output.check_room(record)
    if earlier is not None:
        say(f"{record.shots_done} of {record.shots} shots were already done")
    try:
        output.write(record, stream(run, progress=sys.stderr.isatty()))
    except BaseException as error:
        if output.checkpoint.exists() and not isinstance(error, ValueError):
            error.add_note(f"{record.shots_done} shots are saved, and --resume finishes the run")
        raise


def _duration(seconds: float) -> str:
    units = [("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)]
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def _describe(run: Run) -> None:
    device, needs = run.device, run.needs
    print(f"method       {run.method.name}, in {run.method.options.precision} precision")
    print(
        f"device       {device.name}"
        + (f", {device.threads} threads" if device.name == "cpu" else "")
    )
    if run.cost.totals:
        totals, counts = np.array(sorted(run.cost.totals.items())).T
        half, most = totals[counts.cumsum().searchsorted(np.array([0.5, 0.99]) * counts.sum())]
        print(
            f"totals       {totals[0]} to {totals[-1]} photons: mean "
            f"{np.average(totals, weights=counts):.3g}, median {half}, 99% up to {most}"
        )
    if run.method.options.collision_free:
        print(f"attempts     about {needs.attempts:.3g} for each collision-free shot")
    seconds = estimate_seconds(run)
    peak = needs.memory + (resident_memory() if device.name == "cpu" else 0)
    largest = format_bytes(needs.memory)
    print(f"peak memory  about {format_bytes(peak)} ({largest} for the largest shot)")
    print(f"time         about {_duration(seconds)}" + " on this CPU alone" * run.remote)
