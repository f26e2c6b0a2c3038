"""Read a published experiment from its folder. The tests use this too."""

from pathlib import Path

import numpy as np


def load_experiment(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The transfer matrix as outputs × inputs, and the squeezing of each input."""
    real, imag = (np.loadtxt(folder / f"matrix_{part}.csv", delimiter=",") for part in ("re", "im"))
    matrix, squeezing = real + 1j * imag, np.loadtxt(folder / "squeezing.csv")
    return matrix if matrix.shape[1] == len(squeezing) else matrix.T, squeezing
