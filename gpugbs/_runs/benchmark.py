"""The jobs that `gpugbs benchmark` times, and the measurement of their speed on a device.

Every main family of kernels has at least one job.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gpugbs._core.background import time_limit
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState
from gpugbs._matrices.hafnian import hafnian
from gpugbs._matrices.permanent import permanent
from gpugbs._probabilities.probability import probability
from gpugbs._runs.sampling import sample
from gpugbs._states.haar import haar_unitary, random_symmetric

# A batch grows until it takes _TIMES_ONE_CALL times as long as a single result. That target is kept
# between _SHORTEST and _LONGEST, and a job is abandoned after _PATIENCE. Those three times are in
# seconds. They and the factor are chosen to give a steady timing without a long wait.
_SHORTEST, _LONGEST, _PATIENCE = 0.15, 2.0, 60.0
_TIMES_ONE_CALL = 8


class Job(NamedTuple):
    """One computation to be timed."""

    name: str
    # This takes the number of results to compute, `device=`, and also `precision=` if `has_single`.
    run: Callable[..., object]
    most: int  # the most results that one call may ask for
    has_single: bool = True  # whether it can run in single precision


def _on_stack(function: Callable[..., object], stack: Array) -> Callable[..., object]:
    """Return a `Job.run` that applies the function to the first entries of the stack."""
    return lambda count, **options: function(stack[:count], **options)


def jobs() -> Iterator[Job]:
    """Yield the jobs, and make each one's input only when it is reached.

    Their sizes are chosen, and their inputs come from fixed seeds, so that machines can be
    compared. `random_symmetric(k, n)` is a stack of k complex symmetric n × n matrices.

    `sample` takes the number of shots after the state, and `method` names its algorithm
    (docs/methods.md). "cavity" and "mps" are approximate, and `bond` is the most states that the
    latter's matrix product state keeps between two modes. `reduced` keeps only the given modes of a
    state.
    """
    yield Job("16x16 hafnians", _on_stack(hafnian, random_symmetric(1 << 14, 16)), 1 << 14)
    # This state is pure and equally squeezed in all inputs. With a fixed total of photons, the
    # amount of squeezing drops out, so none is given.
    ideal = GaussianState.from_interferometer(haar_unitary(400, seed=1))
    sizes = [("pairs", 20), ("pairs", 30), ("pairs", 40), ("rotation", 24), ("marginal", 18)]
    for method, n in [*sizes, ("marginal-polyspace", 10)]:
        shots = partial(sample, ideal, photons=n, method=method, seed=1)
        yield Job(f"{method}, {n} photons in 400 modes", shots, 1 << 16)
    # The other states have 40 inputs with the squeezing r = 1.4 in 100 modes, and lose half their
    # light.
    optics = haar_unitary(100, seed=1)[:, :40]
    lossy = GaussianState.from_interferometer(optics, 1.4, transmission=0.5)
    yield Job("cavity, 100 modes", partial(sample, lossy, method="cavity", seed=1), 1 << 17)
    by_mps = partial(sample, lossy.reduced(range(30)), method="mps", bond=200, seed=1)
    yield Job("mps, 30 modes, bond 200", by_mps, 1 << 17)
    chances = partial(probability, lossy.reduced(range(24)), detector="threshold")
    # Each row is a random permutation of 0 … 23, so exactly 16 of its entries are below 16, and
    # click.
    patterns = np.random.default_rng(1).random((4096, 24)).argsort(axis=1) < 16
    yield Job("probabilities of 16 clicks", _on_stack(chances, patterns), 4096, has_single=False)
    yield Job(
        "22x22 permanents", _on_stack(permanent, random_symmetric(1024, 22)), 1024, has_single=False
    )


def rate(job: Job, device: str, precision: str) -> float:
    """Measure how many of a job's results this device gives in a second.

    The batch grows until it outweighs the fixed costs of a call, such as a method's set-up.
    """
    options = {"precision": precision} if job.has_single else {}

    def timed(count: int) -> float:
        started = time.perf_counter()
        job.run(count, device=device, **options)
        return time.perf_counter() - started

    # After that time, the job raises a TimeoutError at its next chance to stop.
    with time_limit(_PATIENCE):
        timed(1)  # the first call compiles the code, so its time is not used
        count, seconds = 1, timed(1)
        enough = np.clip(_TIMES_ONE_CALL * seconds, _SHORTEST, _LONGEST)
        while seconds < enough and count < job.most:
            # The batch aims at twice the target, so that the next try usually is the last. It grows
            # at most 32-fold, since the time of a small batch says little about that of a large
            # one.
            count = min(job.most, count * int(np.clip(2 * enough / seconds, 2, 32)))
            seconds = timed(count)
    return count / seconds
