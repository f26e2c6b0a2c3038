"""A Gaussian state as a classical mixture of displaced pure states, which is how it is sampled."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._states.linalg import (
    components,
    positive_eigenpairs,
    takagi,
    williamson_pure_part,
    without_noise,
)
from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals
from gpugbs._types import Array

_ROUNDING = 1e-13  # relative noise in a matrix that has been through a decomposition


@dataclass(frozen=True, eq=False)
class Mixture:
    """The states exp(a†·B·a†/2 + γ·a†)|0⟩, with γ = loops + noise·ξ for standard normal ξ."""

    pairing: Array  # B
    loops: Array
    noise: Array  # modes × rank; a pure state has rank 0
    ideal: float | None = None  # λ, if the state is pure, undisplaced and has B·Bᴴ = λ²·I

    @classmethod
    def pure(cls, pairing: Array, amplitude: Array) -> "Mixture":
        loops = amplitude - pairing @ amplitude.conj()
        ideal = None if amplitude.any() else _common_singular_value(pairing)
        return cls(pairing, loops, np.zeros((len(pairing), 0), dtype=complex), ideal)

    @classmethod
    def of(cls, moments: Moments) -> "Mixture":
        m, amplitude = len(moments.amplitude), moments.amplitude
        size = float(np.abs(moments.anomalous).max())
        impurity = np.abs(moments.purified().normal - moments.normal).max()
        if impurity <= 100 * _ROUNDING * size * (1 + size):
            pairing = moments.pairing()
            return cls.pure(without_noise(pairing, _ROUNDING * np.abs(pairing).max()), amplitude)
        cov = 2 * moments.excess + np.eye(2 * m)
        pure = williamson_pure_part(cov)
        pairing = Moments.from_quadratures((pure - np.eye(2 * m)) / 2, np.zeros(2 * m)).pairing()
        pairing = without_noise(pairing, _ROUNDING)
        variances, axes = positive_eigenpairs(cov - pure, _ROUNDING * np.abs(cov).max())
        kicks = (axes[:m] + 1j * axes[m:]) * np.sqrt(variances) / 2
        return cls(pairing, amplitude - pairing @ amplitude.conj(), kicks - pairing @ kicks.conj())

    @property
    def is_pure(self) -> bool:
        return self.noise.shape[1] == 0

    @property
    def has_loops(self) -> bool:
        return bool(self.loops.any()) or not self.is_pure

    @cached_property
    def groups(self) -> list[Array]:
        """The groups of modes that B couples."""
        return components(self.pairing)

    @cached_property
    def takagi(self) -> tuple[Array, Array]:
        """λ and U, group by group. The columns of U are the *input* modes."""
        values, unitary = np.zeros(len(self.loops)), np.zeros_like(self.pairing)
        for group in self.groups:
            square = np.ix_(group, group)
            values[group], unitary[square] = takagi(self.pairing[square])
        return values, unitary

    @cached_property
    def inputs(self) -> tuple[Array, Array, Array]:
        """λ, the loops and the noise of the input modes. An ideal state needs no decomposition."""
        if self.ideal is not None:
            return np.full(len(self.loops), self.ideal), self.loops, self.noise
        values, unitary = self.takagi
        return values, unitary.conj().T @ self.loops, unitary.conj().T @ self.noise

    # What follows is for pure states.

    def totals(self) -> Totals:
        values, c, _ = self.inputs
        return Totals(np.stack([values, -values]), np.stack([c.real**2, c.imag**2]))

    def moments(self) -> Moments:
        values, c, _ = self.inputs
        gain = 1 / (1 - values**2)
        if self.ideal is not None:
            return Moments(np.diag(values**2 * gain + 0j), self.pairing * gain[0], self.loops)
        u = self.takagi[1]
        normal, anomalous = (u.conj() * values**2 * gain) @ u.T, (u * values * gain) @ u.T
        return Moments(normal, anomalous, u @ ((c + values * c.conj()) * gain))

    def tilted(self, tilt: float) -> "Mixture":
        """The state in which each pattern is reweighted by tilt to the power of its total."""
        ideal = None if self.ideal is None else tilt * self.ideal
        result = Mixture(tilt * self.pairing, math.sqrt(tilt) * self.loops, self.noise, ideal)
        vars(result)["groups"] = self.groups
        if ideal is None:
            vars(result)["takagi"] = (tilt * self.takagi[0], self.takagi[1])
        return result


def _common_singular_value(pairing: Array) -> float | None:
    """λ if B·Bᴴ = λ²·I. A few generic vectors show that, at far less cost than the product."""
    probes = np.random.default_rng(0).standard_normal((len(pairing), 3))
    square = float(np.vdot(pairing, pairing).real) / len(pairing)
    defect = np.abs(pairing @ (pairing @ probes).conj() - square * probes).max()
    return math.sqrt(square) if defect <= 1e-10 * square else None
