"""Time heralded states and gradients, beside The Walrus, MrMustard and deepquantum.

The last two need environments of their own. Name their Pythons in $MRMUSTARD_PYTHON and
$DEEPQUANTUM_PYTHON, or their rows are left out. Every peer's result is compared with ours.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measure import Row, against, duration, factor, once, peer_row, seconds, symmetric
from thewalrus import quantum

import gpugbs

HEADER = ["Work", "gpugbs", "The peer", "Ratio", "Target"]
GRADIENT_HEADER = ["Rows", "A hafnian", "Its gradient", "Ratio", "Target"]
_COUNTS, _CUTOFF = (5, 7), 25


def _state() -> gpugbs.GaussianState:
    unitary = gpugbs.haar_unitary(3, seed=1)
    return gpugbs.GaussianState.from_interferometer(unitary, [0.8, 0.9, 1], transmission=0.9)


def _heralded() -> np.ndarray:
    """Make the state anew in every call, so that nothing that it caches is left out."""
    return gpugbs.density_matrix(_state(), _CUTOFF, herald={1: _COUNTS[0], 2: _COUNTS[1]})


def _gradient(matrix: np.ndarray) -> np.ndarray:
    tensor = torch.tensor(matrix, requires_grad=True)
    gpugbs.hafnian((tensor + tensor.T) / 2, device="cpu").real.backward()
    return tensor.grad.resolve_conj().numpy()


def _peer(name: str, **given: object) -> dict[str, np.ndarray] | None:
    """Run a peer in its own Python, if the user has named that."""
    if not (python := os.environ.get(f"{name.upper()}_PYTHON")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "work.npz"), **given)
        subprocess.run([python, Path(__file__).with_name("fock_peers.py"), name, path], check=True)
        with np.load(path) as found:
            return dict(found)


def _assert_close(theirs: np.ndarray, ours: np.ndarray, share: float) -> None:
    assert abs(theirs - ours).max() < share * abs(ours).max()


def rows() -> Iterator[Row]:
    work = f"A lossy state of three modes, given {_COUNTS}, cut-off {_CUTOFF}"
    (mean, cov), ours = _state().quadratures(), seconds(_heralded)
    expected = _heralded() * gpugbs.probability(_state().reduced([1, 2]), _COUNTS)
    if peer := _peer("mrmustard", cov=cov, mean=mean, counts=_COUNTS, cutoff=_CUTOFF):
        _assert_close(peer["result"], expected, 1e-9)
        yield peer_row(f"{work}: MrMustard {peer['version']}", ours, [float(peer["seconds"])], 2)

    matrix = symmetric(20)
    if peer := _peer("deepquantum", matrix=matrix):
        _assert_close(peer["result"], _gradient(matrix), 1e-9)
        name = f"A hafnian of 20 rows with its gradient: deepquantum {peer['version']}"
        yield peer_row(name, seconds(partial(_gradient, matrix)), [float(peer["seconds"])], 200)

    walrus = partial(quantum.density_matrix, mean, cov, dict(zip((1, 2), _COUNTS, strict=True)))
    walrus(cutoff=3)  # which compiles it
    found = []
    theirs = once(lambda: found.append(walrus(cutoff=_CUTOFF)))
    _assert_close(found[0], expected, 1e-3)  # its hafnians of up to 72 rows keep only four digits
    yield peer_row(f"{work}: The Walrus", ours, [theirs], 200)


def _value_and_gradient(n: int) -> tuple[float, float]:
    """Return the seconds for the value and for the backward pass, both through torch."""
    tensor = torch.tensor(symmetric(n), requires_grad=True)
    value = partial(gpugbs.hafnian, tensor, device="cpu")
    backward = partial(torch.autograd.grad, value().real, tensor, retain_graph=True)
    return seconds(value, budget=0.5), seconds(backward, budget=0.5)


def gradient_rows() -> Iterator[Row]:
    for n in range(16, 41, 4):
        value, gradient = _value_and_gradient(n)
        ratio = gradient / value
        yield [
            str(n),
            duration(value),
            duration(gradient),
            factor(ratio),
            against(f"≤ {n}×", ratio <= n),
        ]
