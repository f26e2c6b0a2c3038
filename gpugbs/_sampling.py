"""Draw samples, all at once or as a stream."""

import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._blas import blas_threads_by_state
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._memory import available_memory
from gpugbs._methods.choice import with_advice
from gpugbs._methods.options import Options, all_options, takes
from gpugbs._runs.estimate import announce
from gpugbs._runs.progress import stream
from gpugbs._runs.run import Run
from gpugbs._states.state import State
from gpugbs._tasks.task import SURELY_FITS
from gpugbs._types import Array
from gpugbs._units import format_bytes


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
    """Exact samples of the state's photon counts, as an int32 array of shots × modes.

    Row i is a pattern s, drawn with `probability(state, s)` given any conditions. Only a method
    that is named as approximate departs from that.

    Args:
        seed: shot i depends on it and on i, but not on `shots`, `threads` or `executor`.
        progress: show a progress bar on stderr.
        executor: a `concurrent.futures` executor or a Dask client to spread the work over.
        {options}

    Raises:
        ValueError: an argument makes no sense, or a condition cannot be met.
        CapacityError: a shot is too large for the machine, or a condition too rare.
        DeviceError: the GPU that was asked for cannot be used.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.sample(twins, 2, photons=6)
    array([[3, 3],
           [3, 3]], dtype=int32)
    """
    checked, row_bytes = Options(**options), 4 * state_of(state).detectors
    needed = _checks.count("shots", shots) * row_bytes
    if needed > SURELY_FITS and needed > (available := available_memory()):
        raise CapacityError(
            f"{shots} shots need {format_bytes(needed)}, and {format_bytes(available)} is free; "
            f"{available // row_bytes} would fit, and sample_batches streams any number"
        )
    run = _prepare(state_of(state), shots, checked, seed, executor)
    patterns = np.zeros((shots, state.modes), dtype=np.int32)
    for _ in stream(run, progress, patterns):
        pass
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
    """The rows `start` … `shots` − 1 of `sample`, in batches, so that memory stays bounded.

    It takes the arguments of `sample`. Errors are raised by this call, not by the iterator.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> rows = np.vstack(list(gpugbs.sample_batches(twins, 100, start=40, seed=1)))
    >>> np.array_equal(rows, gpugbs.sample(twins, 100, seed=1)[40:])
    True
    """
    inner, shots = state_of(state), _checks.shots(shots)
    if _checks.count("start", start) > shots:
        raise ValueError(f"start={start} exceeds shots={shots}")
    return stream(_prepare(inner, shots, Options(**options), seed, executor, start), progress)


def fresh_seed() -> int:
    """A random seed of 53 bits, so that any reader of JSON keeps it exact."""
    return secrets.randbits(53)


@blas_threads_by_state
def _prepare(
    state: State, shots: int, options: Options, seed: int | None, executor: Any, start: int = 0
) -> Run:
    """Set a run up, and raise every error that can be foreseen."""
    seed = fresh_seed() if seed is None else _checks.count("seed", seed)
    with with_advice(state, options, int(shots) - int(start)):
        run = Run(state, options, int(shots), seed, executor, int(start))
    announce(run)
    return run
