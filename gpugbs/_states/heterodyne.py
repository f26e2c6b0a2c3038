"""Heterodyne all modes of a mixture. The methods `clicks` and `cavity` begin every shot so.

As in `mixture.py`, each pure state is exp(a†·B·a†/2 + γ·a†)|0⟩ with B = U·diag(λ)·Uᵀ, and the
columns of U are its inputs. The vector γ holds the *loops*, which displace it. The *rank* is the
number of normal random numbers ξ that γ depends on. A `Mixture` has γ = loops + noise·ξ, with
`noise` as modes × rank, and its `takagi` is (λ, U).

The outcome α projects on the coherent state ⟨α|, which replaces a† by z = conj α. So z is what
those methods need, and is called the outcome here. A pure state gives it the density
|ψ(z)|²·exp(−|z|²), where ψ(z) = exp(zᵀ·B·z/2 + γᵀ·z). Outside the squeezed inputs, z is conj γ plus
the vacuum's noise. In those inputs y = Uᵀz. Re y has the inverse variance 2·(1 − λ), and Im y has
2·(1 + λ). So k inputs need only modes × k numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.mixture import Mixture


class HeterodyneLaw(NamedTuple):
    """The Gaussian distribution of the outcomes. ξ is the classical noise of the `Mixture`."""

    values: Array  # λ > 0
    unitary: Array  # modes × inputs
    gamma: Array  # (1 + rank) × modes: the mean loops, and what each number of ξ adds to them
    shifts: Array  # (1 + rank) × inputs: what squeezing adds to the mean of y, likewise

    @classmethod
    def of(cls, mixture: Mixture) -> "HeterodyneLaw":
        """Return the law of this mixture, which keeps only the inputs that are squeezed."""
        values, unitary = mixture.takagi
        values, unitary = values[values > 0], np.ascontiguousarray(unitary[:, values > 0])
        gamma = np.ascontiguousarray(np.vstack([mixture.loops, mixture.noise.T]), dtype=complex)
        # An input has the loop c = Uᴴγ, and its y has the mean Re c/(1 − λ) − i·Im c/(1 + λ). The
        # shift is that mean less c̄, which is the mean without squeezing.
        c = gamma @ unitary.conj()
        shifts = c.real * (values / (1 - values)) + 1j * c.imag * (values / (1 + values))
        return cls(values, unitary, gamma, shifts)

    def astype(self, dtype: np.dtype[Any]) -> "HeterodyneLaw":
        """Return the same law in the precision of this complex type."""
        # λ is real, and the three fields after it are complex.
        matrices = (each.astype(dtype, copy=False) for each in self[1:])
        return HeterodyneLaw(self.values.astype(np.finfo(dtype).dtype), *matrices)

    @property
    def stretches(self) -> Array:
        """The ratio of each quadrature's width in y to the vacuum's, less 1, as inputs × 2."""
        return (1 - np.column_stack([self.values, -self.values])) ** -0.5 - 1

    def outcomes(self, xi: Array, zeta: Array) -> tuple[Array, Array]:
        """Return the outcomes z and the loops γ, as shots × modes.

        Both are linear in the arguments. A shot's row of `xi` is 1 and then ξ. Its row of `zeta`
        has a number for each mode, with standard normal real and imaginary parts.
        """
        # The vacuum's outcome has the variance ½ in each quadrature. `xi` is real, and a view in
        # its type shows each complex number as its two parts. That makes the products real, and
        # lets the two quadratures have different stretches.
        dtype, vacuum = self.gamma.dtype, zeta * 0.5**0.5
        gamma = (xi @ self.gamma.view(xi.dtype)).view(dtype)
        # `y` is only what squeezing adds to Uᵀz. It stretches the vacuum's noise, and shifts the
        # mean. The result is z = vacuum + conj γ + conj U·y.
        y = (vacuum @ self.unitary).view(xi.dtype) * self.stretches.ravel()
        y += xi @ self.shifts.view(xi.dtype)
        return vacuum + (gamma + y.view(dtype).conj() @ self.unitary.T).conj(), gamma
