"""The public functions that draw samples, all at once or as a stream of batches.

`takes` adds the options to a function's signature, for `help`. `explains_memory_errors` turns a
bare MemoryError into a `CapacityError`. `state_of` unwraps the user's state into the package's own
`State`.

`Options` checks the options and supplies their defaults. A `Run` is the planned job, with its
method and its device, and `stream` draws its shots and yields them batch by batch. `setting` words
an argument and its value for a message.

`blas_threads_by_state` keeps BLAS to one thread for a state of middling size, since its threads
would only wait for each other.
"""

import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core import checks
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.memory import available_memory
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._methods.options import Options, all_options, takes
from gpugbs._planning.advice import with_advice
from gpugbs._runs.estimate import announce
from gpugbs._runs.patterns import CountTooLarge
from gpugbs._runs.progress import stream
from gpugbs._runs.run import Run
from gpugbs._states.state import State


@takes(all_options())
@explains_memory_errors
def sample(
    state: GaussianState,
    shots: int,
    *,
    seed: int | None = None,
    progress: bool = False,
    executor: Any = None,
    **options: Any,
) -> Array:
    """Draw exact samples of the state's photon counts, or of its detectors' readings.

    Each row is a pattern s, drawn with `probability(state, s)` given any conditions. Only the
    approximate methods `"cavity"` and `"mps"` depart from that, and they must be asked for by name.
    No shot is ever dropped or truncated.

    Shot i depends only on the seed, on i, on the state as it was given, and on the options that
    define the distribution and the method. It does not depend on `shots`, threads, batch sizes,
    interruptions or the executor. That holds exactly for one release, kind of device and precision.
    Between devices, shots differ only where rounding tips a draw, by moving the border between two
    outcomes past its random number. Neighbouring seeds give unrelated streams, and no global random
    state is read or changed.

    Conditions on clicks count the sum of the readings, and need detectors with pixels or with
    `max_count=1`. A herald of 0 costs nothing, since the state stays Gaussian if a mode is empty.
    CPUs with different vector units count as different devices.

    A run is refused beyond these limits, where a group is a set of coupled modes, and an attempt is
    one try at a shot, which starts again if it breaks a condition. A state may have a mean total of
    10⁷ photons, and a shot may take 10⁸ attempts, or 10⁶ on average to meet a mixed state's
    `photons`. A group's hafnians may hold 600 photons, but only 62 in the two marginal methods, and
    24 in `"marginal-polyspace"` on a GPU. `"herald-list"` takes readings up to 20,000, and `bond`
    may be 65,535. `"chain"` takes 1,024 photons in nearby modes, and loses its digits at a
    displacement of about 60 photons in one mode. In a group of over 16 modes, `"clicks"` takes
    squeezing up to about r = 5.7, for which a mode needs 4·10⁶ Fock amplitudes.

    Args:
        state: The state to measure.
        shots: The number of samples.
        seed: A non-negative integer. `None` draws one.
        progress: Whether to show a bar on stderr. It follows the work done, not the number of
            shots.
        executor: A `concurrent.futures` executor or a Dask client to spread the work over.
        photons: Sample given that the total of photons is exactly this, which is at most 20,000.
        max_photons: Sample given that the total is at most this.
        collision_free: Sample given that no mode holds two photons.
        clicks: Sample given that exactly this many threshold detectors or pixels click.
        max_clicks: Sample given that at most this many click.
        min_clicks: Sample given that at least this many click.
        herald: Sample given these readings in these modes, as in `{0: 1, 5: 2}`.
        detector: `"pnr"` counts photons, `"threshold"` reports min(count, 1), and a `Detector`
            describes any other. `photons`, `max_photons` and `collision_free` still count photons.
        method: `"auto"` takes the fastest exact method. The exact ones are `"pairs"`, `"rotation"`,
            `"clicks"`, `"chain"`, `"herald-list"`, `"marginal"`, `"marginal-polyspace"` and
            `"brute-force"`. `"cavity"` and `"mps"` are approximate, so `"auto"` never takes them.
        focus: The number of photons that `"cavity"` treats exactly, from 0 to 14. `None` means 4.
        block: With 8, 16 or 32, `"cavity"` renews the mean fields, which stand for its other
            photons, once for so many modes. That is much faster on a GPU for thousands of modes.
            Blocks work with a focus of 4, and in single precision.
        bond: The largest bond size of the matrix product state in `"mps"`. That method needs it,
            and no other takes it.
        precision: `"double"`, or `"single"`, which halves the hafnians' tables and is faster. The
            methods `"clicks"`, `"chain"` and `"herald-list"` always use double precision.
        dtype: The integer type of the result, which does not change the samples. A narrow one, such
            as `np.uint8`, saves memory and time. A count that does not fit raises a
            `CapacityError`, whose attribute `samples` has the shots before it.
        device: `"auto"`, `"cpu"`, `"cuda"`, one GPU as in `"cuda:1"`, or several as in
            `"cuda:0,1"`.
        threads: The CPU threads for each process. `None` means `NUMBA_NUM_THREADS`, or else all
            cores.
        memory: The most bytes for shots on each device, beside the state and Python itself. `None`
            means what is free. Below 16 MiB, it bounds only the hafnians' tables. A larger shot is
            split into parts, which is slower. It is then computed in double precision to nine
            digits, so this option tips about one draw in 10⁸.

    Returns:
        An array of shots × modes, of the type `dtype`.

    Raises:
        ValueError: An argument makes no sense, or a condition cannot be met.
        CapacityError: The job needs more memory or time than there is, or a condition is too rare.
            The message offers a cap or another method, if one would serve.
        DeviceError: A GPU was asked for and cannot be used, or fails.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.sample(twins, 2, photons=6)
    array([[3, 3],
           [3, 3]], dtype=int32)
    """
    checked = Options(**options)
    # A shot has an entry for each detector. The public `state.modes` is that same number.
    row_bytes = np.dtype(checked.dtype).itemsize * state_of(state).detectors
    needed = checks.count("shots", shots) * row_bytes
    # The result must fit in memory. The system is not asked about the few bytes of `SURELY_FITS`.
    if needed > SURELY_FITS and needed > (available := available_memory()):
        raise CapacityError(
            f"{shots} shots need {format_bytes(needed)}, and {format_bytes(available)} is free; "
            f"{available // row_bytes} would fit, and sample_batches streams any number"
        )
    run = _prepare(state_of(state), shots, checked, seed, executor)
    patterns = np.zeros((shots, state.modes), checked.dtype)
    try:
        # Each batch is written into `patterns` as it is drawn, so the stream only has to be run
        # through.
        for _ in stream(run, progress, patterns):
            pass
    except CountTooLarge as error:
        # `error.shot` is the number of the shot whose count does not fit in `dtype`.
        error.samples = patterns[: error.shot]
        raise
    return patterns


@takes(all_options())
@explains_memory_errors
def sample_batches(
    state: GaussianState,
    shots: int,
    *,
    start: int = 0,
    seed: int | None = None,
    progress: bool = False,
    executor: Any = None,
    **options: Any,
) -> Iterator[Array]:
    """Yield the rows `start` … `shots` − 1 of `sample` in batches, so that memory stays bounded.

    The other keyword arguments are the options of `sample`. Every error that can be foreseen is
    raised by this call, and not later by the iterator.

    Args:
        state: The state to measure.
        shots: The number of samples, counting those before `start`. It is at most 10¹⁸.
        start: The first row to yield. With the same seed, this continues an interrupted run.
        seed: A non-negative integer. `None` draws one.
        progress: Whether to show a bar on stderr.
        executor: A `concurrent.futures` executor or a Dask client to spread the work over.

    Returns:
        An iterator over arrays of rows × modes, in order. Their lengths may differ. If a count
            does not fit in `dtype`, it yields the shots before that one, and then raises.

    Raises:
        ValueError: An argument makes no sense, or a condition cannot be met.
        CapacityError: The job needs more memory or time than there is, or a condition is too rare.
        DeviceError: A GPU was asked for and cannot be used, or fails.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> rows = np.vstack(list(gpugbs.sample_batches(twins, 100, start=40, seed=1)))
    >>> np.array_equal(rows, gpugbs.sample(twins, 100, seed=1)[40:])
    True
    """
    inner, shots = state_of(state), checks.shots(shots)
    if checks.count("start", start) > shots:
        raise ValueError(f"{setting('start', start)} exceeds {setting('shots', shots)}")
    return stream(_prepare(inner, shots, Options(**options), seed, executor, start), progress)


def fresh_seed() -> int:
    """Return a random seed. It has 53 bits, so that any reader of JSON keeps it exact."""
    return secrets.randbits(53)


@blas_threads_by_state
def _prepare(
    state: State, shots: int, options: Options, seed: int | None, executor: Any, start: int = 0
) -> Run:
    """Set a run up, and raise every error that can be foreseen.

    `with_advice` adds to a refusal how other methods would do, and `announce` warns of a long run
    or of poor samples. The decorator keeps the linear algebra on one thread unless the state is
    large.
    """
    seed = fresh_seed() if seed is None else checks.count("seed", seed)
    # The advice is for the shots that are still to be drawn.
    with with_advice(state, options, int(shots) - int(start)):
        run = Run(state, options, int(shots), seed, executor, int(start))
    announce(run)
    return run
