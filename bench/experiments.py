"""Read a published experiment from its folder. The tests use this too."""

from pathlib import Path

import numpy as np


def load_experiment(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The transfer matrix as outputs × inputs, and the squeezing of each input."""
    real, imag = (np.loadtxt(folder / f"matrix_{part}.csv", delimiter=",") for part in ("re", "im"))
    matrix, squeezing = real + 1j * imag, np.loadtxt(folder / "squeezing.csv")
    if folder.name.startswith("jiuzhang"):
        # Saved as inputs × outputs. Each source is a two-mode squeezer: the squeezers r and −r
        # behind a balanced beam splitter.
        splitter = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        matrix = matrix.T @ np.kron(np.eye(len(squeezing) // 2), splitter)
    return matrix, squeezing
