"""The command `gpugbs sample`, which draws shots to stdout or a file, or describes a dry run.

A file has a *record* beside it, which holds the seed, the options and the progress. With it,
--resume continues the run, which this module calls the `earlier` one.

A count that does not fit --dtype ends the run, and the earlier shots stay in the .partial file.

A *dry run* plans the run and reports its method, time and memory, but writes no shots. The
*options* are the conditions, the detector, and the method with its settings. A *herald* is the
condition that some modes have given readings. A `CapacityError` refuses a run that is too large.

`say` prints a line to stderr, `notify` gives a warning, and `named` spells an option as its flag.
`@blas_threads_by_state` keeps BLAS to one thread during a call if the state is of middling size.
More threads would gain little there, and are very slow if another program holds a core.
"""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from typing import Any

from gpugbs._cli.dry_run import describe, describe_refused
from gpugbs._cli.inputs import InputFiles
from gpugbs._cli.messages import say
from gpugbs._core import checks
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError, notify
from gpugbs._core.names import named
from gpugbs._core.units import counted, format_bytes
from gpugbs._files import formats
from gpugbs._files.integrity import Plausible
from gpugbs._files.output import Output
from gpugbs._files.record import Record, record_path
from gpugbs._methods.options import Options, all_options
from gpugbs._planning.advice import with_advice
from gpugbs._planning.choice import method_name
from gpugbs._runs.estimate import announce
from gpugbs._runs.patterns import CountTooLarge
from gpugbs._runs.progress import stream
from gpugbs._runs.run import Run
from gpugbs._runs.sampling import fresh_seed
from gpugbs._states.fingerprint import fingerprint
from gpugbs._states.state import State
from gpugbs._version import __version__


def main(flags: Namespace) -> int:
    """Describe the run, or draw it into --out, or else print its shots as CSV.

    An output file is locked against other runs, and the cluster is kept connected, until the run
    ends.
    """
    # These refuse a number of shots or a seed that is not valid. The seed may be left out.
    checks.shots(flags.shots)
    checks.optional_count("seed", flags.seed)
    # This reads the files that the flags name when they are needed. `files.state()` builds the
    # Gaussian state, and `files.read` describes each file that has been read.
    files = InputFiles(flags)
    if flags.out is None and (flags.resume or flags.force):
        raise ValueError(f"--{'resume' if flags.resume else 'force'} needs --out")
    if flags.resume and flags.force:
        raise ValueError("--resume keeps an earlier run and --force discards it; choose one")
    output = None if flags.out is None else Output(flags.out)
    with ExitStack() as held:
        earlier = None
        if output is not None:
            if not flags.dry_run:
                held.enter_context(output.locked())
            # This gives the record to resume, or None for a fresh start. The second argument
            # permits an existing file. A dry run may have one, since it writes nothing.
            earlier = output.earlier_run(flags.resume, flags.force or flags.dry_run)
        started = time.perf_counter()
        # `all_options` lists the options that are to be taken from the flags.
        options = files.options(all_options())  # builds the state, if a file's length needs that
        reading = time.perf_counter() - started
        executor = held.enter_context(_cluster(flags.scheduler))
        if flags.dry_run:
            # The time of the set-up includes reading the options, but not connecting to a cluster.
            started = time.perf_counter() - reading
            state = files.state()
            record = _record(flags, options, state, earlier)
            try:
                run = _start(flags, options, state, executor, record, earlier)
            except CapacityError:
                # A refused run is still described as far as possible, for the method that it would
                # take.
                as_recorded = options.replace(method=record.options["method"])
                describe_refused(state, as_recorded, record, files.read)
                raise
            describe(run, files.read, set_up=time.perf_counter() - started)
            if output is not None:
                # This refuses the run if the disk is too full. A shot has one count for each of the
                # state's `detectors`.
                output.check_room(flags.shots, state.detectors, options.dtype, earlier)
        elif output is not None:
            _write(flags, options, files.state(), executor, output, earlier)
        else:
            state = files.state()
            run = _start(
                flags, options, state, executor, _record(flags, options, state, earlier=None)
            )
            # A progress bar would garble rows that are printed on the same terminal. `stream` draws
            # the shots, and yields them in batches of shots × detectors.
            for patterns in stream(run, progress=sys.stderr.isatty() and not sys.stdout.isatty()):
                sys.stdout.buffer.write(formats.rows(".csv", patterns))
                sys.stdout.buffer.flush()
    return 0


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    """Connect to the Dask scheduler at this address, or yield None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask; install it with pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10)  # seconds
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}") from None
    with client:
        # `nthreads` has an entry for each worker.
        if not client.nthreads():
            say(f"waiting for a worker to join {address}")
        yield client


@blas_threads_by_state
def _record(flags: Namespace, options: Options, state: State, earlier: Record | None) -> Record:
    """Return the record of the run that the flags ask for.

    It raises ValueError if that run would not continue the earlier one.
    """
    seed = flags.seed if flags.seed is not None else earlier.seed if earlier else fresh_seed()
    # These are the options that decide the samples. The record names the method itself in place of
    # "auto", so that a resumed run keeps it.
    decisive = options.recorded()
    if earlier is None:
        decisive["method"] = method_name(state, options)
    elif options.method == "auto":  # which may choose otherwise in another release
        decisive["method"] = earlier.options.get("method")
    # The hash shows later whether a file belongs to a state, so it is computed only for a file.
    # `_start` fills in the device.
    state_hash = fingerprint(state) if flags.out else ""
    record = Record(seed, flags.shots, state.detectors, state_hash, decisive, device="")
    if earlier is not None:
        # A record from an older release may lack some options, which then get their defaults.
        earlier.options = Options().recorded() | earlier.options
        differences = earlier.differences(record)
        # A record has only the kind of device, "cpu" or "cuda", so "cuda:1" continues "cuda".
        if options.device != "auto" and not options.device.startswith(earlier.device):
            differences.append(
                f"{named('device')} was {earlier.device} and is now {options.device}"
            )
        if differences:
            raise ValueError(f"{flags.out} cannot be resumed: {'; '.join(differences)}")
        if earlier.program_version != __version__:
            notify(
                f"gpugbs {earlier.program_version} began this run. The remaining shots are "
                "as good, but need not be those that it would have drawn"
            )
    return record


@blas_threads_by_state
def _start(
    flags: Namespace,
    options: Options,
    state: State,
    executor: Any,
    record: Record,
    earlier: Record | None = None,
) -> Run:
    """Make the run of the shots that are still to do, and tell the user what they should know.

    The record receives the run's device and, for an approximate method, its stated error.
    """
    options = options.replace(method=record.options["method"])
    # A resumed run stays on its kind of device, since another could round a draw differently. On a
    # cluster, "auto" is left to the workers instead.
    if earlier is not None and options.device == "auto" and executor is None:
        options = options.replace(device=earlier.device)
    done = earlier.shots_done if earlier else 0
    # If the run is refused as too large, `with_advice` adds how the other methods would do. Making
    # the `Run` plans it and checks that it fits, and `stream` later draws its shots.
    with with_advice(state, options, flags.shots - done):
        run = Run(state, options, flags.shots, record.seed, executor, start=done, dry=flags.dry_run)
    record.device = run.device.name.partition(":")[0]
    if flags.seed is None:
        say(f"seed {record.seed}")
    # A herald has no probability if the state leaves its overall squeezing `unstated`. Such a state
    # serves only for a fixed total of photons, from which that strength drops out.
    if options.herald and not state.unstated:
        say(
            _describe_herald(
                run.method.log_herald_chance,
                # The herald itself is one of the `conditions`.
                has_other_conditions=len(options.measurement.conditions) > 1,
            )
        )
    if not flags.dry_run:
        # This warns of an approximate method's large error, and of a long run that a cap on the
        # photons or clicks would make quick.
        announce(run)
        record.stated_error = _stated_error(run, earlier)
    if record.stated_error:
        # `needs.attempts` is the mean number of tries that a shot takes to meet the conditions.
        error = run.method.describe_error(record.stated_error, run.needs.attempts)
        say(f"these samples are approximate: {error}")
    return run


def _stated_error(run: Run, earlier: Record | None) -> dict[str, float]:
    """Return the error figures for the whole file, by name, of which the first is the error itself.

    An exact method has none. A resumed run keeps the earlier figures. But another release may have
    estimated its error in another way, so the larger of the two errors is then stated.
    """
    if earlier is None or not earlier.stated_error:
        return run.stated_error()
    if earlier.program_version == __version__:
        return earlier.stated_error
    fresh = run.stated_error()
    name = next(iter(fresh))
    return earlier.stated_error if earlier.stated_error.get(name, 0) > fresh[name] else fresh


def _describe_herald(log_chance: float, has_other_conditions: bool) -> str:
    """Word the herald's probability, given its logarithm, which is NaN if it was not computed."""
    if math.isnan(log_chance):
        return "the herald's probability would take too long to compute"
    # A Decimal holds a probability that would underflow as a float.
    text = f"the herald has the probability {Decimal(log_chance).exp():.4g}"
    return f"{text}, before the other conditions" if has_other_conditions else text


def _write(
    flags: Namespace,
    options: Options,
    state: State,
    executor: Any,
    output: Output,
    earlier: Record | None,
) -> None:
    """Draw the run into the output file. If it stops early, add to the error how to resume it."""
    output.check_room(flags.shots, state.detectors, options.dtype, earlier)
    record = _record(flags, options, state, earlier)
    if earlier is not None:
        # The saved shots are checked before more are added. The oldest records have no checksum, so
        # their rows are judged by which patterns can occur, and by the chance of a row of zeros.
        measurement = options.measurement
        output.verify(earlier, Plausible(measurement.allows, measurement.empty_chance(state)))
    run = _start(flags, options, state, executor, record, earlier)
    if earlier is not None:
        say(f"{earlier.shots_done} of {counted(record.shots, 'shot')} were already done")
    try:
        # This appends the batches to the .partial file, keeps the progress in `record` up to date,
        # and at the end moves the file into its place.
        output.write(record, earlier, stream(run, progress=sys.stderr.isatty()))
    except CountTooLarge as error:
        error.add_note(
            f"the shots before it are kept in {output.partial}, and --force with --seed "
            f"{record.seed} draws the same ones again"
        )
        raise
    except BaseException as error:
        # The checkpoint is the record of an unfinished file. A ValueError is a fault of the input,
        # which resuming would not cure.
        if output.checkpoint.exists() and not isinstance(error, ValueError):
            where = " on a machine that is large enough" if isinstance(error, CapacityError) else ""
            saved = "1 shot is" if record.shots_done == 1 else f"{record.shots_done} shots are"
            error.add_note(f"{saved} saved, and --resume finishes the run{where}")
        raise
    say(
        f"wrote {counted(record.shots, 'shot')} of {counted(record.modes, 'mode')} to "
        f"{output.path} ({format_bytes(record.bytes_done)}), and their record to "
        f"{record_path(output.path)}"
    )
