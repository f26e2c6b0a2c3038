"""Time MrMustard or deepquantum, in an environment that has it and need not have gpugbs.

bench/fock.py runs this as `python fock_peers.py NAME FILE`. The file brings the input, and gets the
result, the median seconds of a call and the peer's version.
"""

import statistics
import sys
import timeit
from collections.abc import Callable
from importlib.metadata import version

import numpy as np


def mrmustard(given: dict[str, np.ndarray]) -> Callable[[], np.ndarray]:
    """Return its quickest way to a heralded mode, which skips the entries off the diagonal.

    It starts from the Bargmann triple, so making that is not timed. Its kept mode is the first,
    and its bras come before its kets.
    """
    from mrmustard import math, settings
    from mrmustard.physics.bargmann_utils import wigner_to_bargmann_rho

    unit = settings.HBAR / 2
    a, b, c = wigner_to_bargmann_rho(unit * given["cov"], unit**0.5 * given["mean"])
    counts, largest = tuple(given["counts"].tolist()), int(given["cutoff"]) - 1
    return lambda: math.hermite_renormalized_1leftoverMode(a, b, c, largest, counts)[..., -1, -1].T


def deepquantum(given: dict[str, np.ndarray]) -> Callable[[], np.ndarray]:
    import torch
    from deepquantum.photonic import hafnian

    def gradient() -> np.ndarray:
        matrix = torch.tensor(given["matrix"], requires_grad=True)
        hafnian((matrix + matrix.T) / 2).real.backward()
        return matrix.grad.resolve_conj().numpy()

    return gradient


if __name__ == "__main__":
    name, path = sys.argv[1:]
    call = {"mrmustard": mrmustard, "deepquantum": deepquantum}[name](dict(np.load(path)))
    result, times = call(), timeit.repeat(call, number=1, repeat=3)
    while sum(times) < 2:
        times.append(timeit.timeit(call, number=1))
    np.savez(path, result=result, seconds=statistics.median(times), version=version(name))
