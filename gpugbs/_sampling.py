"""Draw samples, all at once or as a stream."""

import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._contract.backend import SURELY_FITS
from gpugbs._errors import CapacityError
from gpugbs._memory import available_memory
from gpugbs._methods.options import Options
from gpugbs._methods.registry import with_advice
from gpugbs._runs.run import Run
from gpugbs._states.state import GaussianState, check_state
from gpugbs._types import Array
from gpugbs._units import format_bytes


def sample(
    state: GaussianState,
    shots: int,
    *,
    photons: int | None = None,
    max_photons: int | None = None,
    collision_free: bool = False,
    detector: str = "pnr",
    method: str = "auto",
    device: str = "auto",
    precision: str = "double",
    seed: int | None = None,
    progress: bool = False,
    executor: Any = None,
    threads: int | None = None,
    clicks: int | None = None,
    max_clicks: int | None = None,
    memory: int | None = None,
    bond: int | None = None,
) -> Array:
    """Exact samples of the state's photon counts, as an int32 array of shots × modes.

    Args:
        photons: sample given that the total is exactly this.
        max_photons: sample given that the total is at most this.
        collision_free: sample given that no mode holds two photons.
        detector: "pnr" reports counts, and "threshold" reports min(count, 1).
        clicks: sample given that exactly this many threshold detectors click.
        max_clicks: sample given that at most this many click.
        method: "auto", "pairs", "rotation", "clicks", "marginal", "marginal-polyspace" or
            "brute-force", which are exact; or "mps", which is approximate and needs `bond`.
        bond: the largest bond size of "mps". `discarded_weight` gives its error.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        precision: "double" or "single".
        seed: shot i depends on it and on i, but not on `shots`, `threads` or `executor`.
        progress: show a progress bar on stderr.
        executor: a `concurrent.futures` executor or a Dask client to spread the work over.
        threads: CPU threads for each process. The default is all cores.
        memory: the most bytes that a shot may use on each device. The default is what is free.
            A larger shot is split, which takes longer.

    Raises:
        ValueError: an argument makes no sense, or a condition cannot be met.
        CapacityError: a shot is too large for the machine, or a condition too rare.
        DeviceError: the GPU that was asked for cannot be used.
    """
    options = Options(
        photons,
        max_photons,
        collision_free,
        detector,
        method,
        device,
        precision,
        threads,
        clicks,
        max_clicks,
        memory,
        bond,
    )
    check_state(state)
    row_bytes = 4 * state.modes
    needed = _checks.count("shots", shots) * row_bytes
    if needed > SURELY_FITS and needed > (available := available_memory()):
        raise CapacityError(
            f"{shots} shots need {format_bytes(needed)}, and {format_bytes(available)} is free; "
            f"{available // row_bytes} would fit, and sample_batches streams any number"
        )
    run = _prepare(state, shots, options, seed, executor)
    patterns = np.zeros((shots, state.modes), dtype=np.int32)
    for _ in stream(run, progress, patterns):
        pass
    return patterns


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
    """
    check_state(state)
    shots = _checks.shots(shots)
    if _checks.count("start", start) > shots:
        raise ValueError(f"start={start} exceeds shots={shots}")
    return stream(_prepare(state, shots, Options(**options), seed, executor, start), progress)


def fresh_seed() -> int:
    """53 bits, so that any reader of JSON keeps it exact."""
    return secrets.randbits(53)


def _prepare(
    state: GaussianState,
    shots: int,
    options: Options,
    seed: int | None,
    executor: Any,
    start: int = 0,
) -> Run:
    seed = fresh_seed() if seed is None else _checks.count("seed", seed)
    with with_advice(state, options):
        run = Run(state, options, int(shots), seed, executor, int(start))
    run.announce()
    return run


def stream(run: Run, progress: bool, out: Array | None = None) -> Iterator[Array]:
    if not progress:
        yield from (patterns for _, patterns in run.batches(out=out))
        return
    from tqdm import tqdm

    # The bar measures work rather than shots, which differ in cost by orders of magnitude.
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
    label = f"{run.start}/{run.shots} shots"
    with tqdm(desc=label, total=run.cost.work or 1, bar_format=layout, smoothing=0.1) as bar:
        for span, patterns in run.batches(out=out):
            bar.set_description_str(f"{span.stop}/{run.shots} shots", refresh=False)
            bar.total = bar.n + span.work + run.work_after(span.stop)
            bar.update(span.work)
            yield patterns
