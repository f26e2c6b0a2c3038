"""Build the state and read the samples that the flags name."""

from argparse import Namespace
from typing import Any

from gpugbs import _checks
from gpugbs._files.reader import read_array
from gpugbs._files.tables import Expected
from gpugbs._states.haar import haar_unitary
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_OPTICS = ("squeezing", "transmission", "displacement")
_COMPANIONS = {
    "modes": ("unitary_seed", *_OPTICS),
    "matrix": ("matrix_imag", "transpose", *_OPTICS),
    "covariance": ("mean", "hbar"),
    "graph": ("mean_photons",),
}


def read_state(flags: Namespace) -> GaussianState:
    source = next(name for name in _COMPANIONS if getattr(flags, name) is not None)
    for name in sorted({name for names in _COMPANIONS.values() for name in names}):
        if getattr(flags, name) is not None and name not in _COMPANIONS[source]:
            raise ValueError(f"--{name.replace('_', '-')} does not go with --{source}")
    if source == "graph":
        adjacency = read_array(flags.graph, Expected("square"))
        return GaussianState.from_graph(adjacency, flags.mean_photons)
    if source == "covariance":
        cov = read_array(flags.covariance, Expected("square"))
        mean = None if flags.mean is None else read_array(flags.mean, Expected("vector", len(cov)))
        return GaussianState.from_covariance(
            cov, mean, hbar=2 if flags.hbar is None else flags.hbar
        )
    if source == "modes":
        matrix = haar_unitary(flags.modes, seed=flags.unitary_seed or 0)
    else:
        matrix = _read_matrix(flags)
    outputs, inputs = matrix.shape
    return GaussianState.from_interferometer(
        matrix,
        _number_or_file(flags.squeezing, inputs),
        transmission=_number_or_file(flags.transmission or "1", outputs),
        displacement=_number_or_file(flags.displacement, outputs),
    )


def _read_matrix(flags: Namespace) -> Array:
    matrix = read_array(flags.matrix, Expected("transfer"))
    if flags.matrix_imag is not None:
        imaginary = read_array(flags.matrix_imag, Expected("transfer"))
        if imaginary.shape != matrix.shape:
            raise ValueError(
                f"{flags.matrix} has the shape {matrix.shape}, "
                f"but {flags.matrix_imag} has {imaginary.shape}"
            )
        real = _checks.finite(f"with --matrix-imag, {flags.matrix}", matrix, real=True)
        matrix = real + 1j * _checks.finite(flags.matrix_imag, imaginary, real=True)
    return matrix.T if flags.transpose else matrix


def _number_or_file(text: str | None, length: int) -> Any:
    if text is None:
        return None
    try:
        return complex(text.removesuffix("i") + "j" if text.endswith("i") else text)
    except ValueError:
        return read_array(text, Expected("vector", length))


def read_samples(location: str, state: GaussianState, detector: str) -> Array:
    table = read_array(location, Expected("samples", state.modes))
    return _checks.patterns(f"the patterns in {location}", table, state.modes, detector)
