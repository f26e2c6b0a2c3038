"""Make the states of published experiments, for the benchmarks and the tests."""

from pathlib import Path

import numpy as np
import scipy.io

import gpugbs


def _files(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    real, imag = (np.loadtxt(folder / f"matrix_{part}.csv", delimiter=",") for part in ("re", "im"))
    return real + 1j * imag, np.loadtxt(folder / "squeezing.csv")


def published(folder: Path, **sources: object) -> gpugbs.GaussianState:
    """Return the state of the experiment in `folder`.

    Jiuzhang's matrix is saved as inputs × outputs, and its sources are two-mode squeezers.
    """
    (matrix, squeezing), is_jiuzhang = _files(folder), folder.name.startswith("jiuzhang")
    return gpugbs.GaussianState.from_interferometer(
        matrix.T if is_jiuzhang else matrix, squeezing, two_mode=is_jiuzhang, **sources
    )


def load_experiment(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return an experiment's matrix and squeezing for single-mode squeezers, as the peers need.

    A two-mode squeezer equals two single-mode ones behind a balanced beam splitter, so Jiuzhang's
    matrix takes in those beam splitters.
    """
    matrix, squeezing = _files(folder)
    if folder.name.startswith("jiuzhang"):
        splitter = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        matrix = matrix.T @ np.kron(np.eye(len(squeezing) // 2), splitter)
    return matrix, squeezing


def stand_in(pulses: int = 256, light: str = "squeezed") -> gpugbs.GaussianState:
    """Return a stand-in for Jiuzhang 4.0 (arXiv:2508.09092), whose matrix is not at hand.

    Four sources go through three random interferometers, with delays of 1 and of 16 pulses between
    them. 16, 64 and 256 pulses give the experiment's 4,336, 5,104 and 8,176 modes.
    """
    first, second, third = (gpugbs.haar_unitary(16, seed=seed) for seed in (1, 2, 3))
    one_pulse = np.einsum("ok,kj,ji->kjoi", third, second, first[:, :4]).reshape(4096, 4)
    matrix = np.zeros((16 * (pulses + 255), 4 * pulses), dtype=complex)
    for pulse in range(pulses):
        matrix[16 * pulse : 16 * pulse + 4096, 4 * pulse : 4 * pulse + 4] = one_pulse
    return gpugbs.GaussianState.from_interferometer(matrix, 1.8, transmission=0.51, light=light)


def published_statistics(folder: Path) -> gpugbs.Statistics:
    """Return the measured moments and totals of a run of Jiuzhang 2.0."""
    files = {}
    for name in ("expk", "expk1", "expk2m"):
        files |= scipy.io.loadmat(folder / f"{name}.mat")
    return gpugbs.Statistics(
        files["Count"], means=files["Nc"], products=files["K2p"], totals=files["Cp1"]
    )
