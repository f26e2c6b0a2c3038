"""A Gaussian state as a classical mixture of displaced pure states, which is how it is sampled.

Each pure state is exp(a†·B·a†/2 + γ·a†)|0⟩. All share the symmetric matrix B, which pairs photons,
and differ in the *loops* γ, which displace them. A mode is *lone* if B couples it to no other.
Takagi's decomposition B = U·diag(λ)·Uᵀ gives the *input* modes, in which each pure state is a
product of single-mode squeezed states.

The λ are tanh r of those squeezers. A mixed state draws γ at random, from as many real normal
numbers ξ as its *rank*. To *tilt* a state by t is to reweight each pattern of n photons by tⁿ,
which multiplies B by t and γ by √t.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._states.interruptible import interruptible
from gpugbs._states.linalg import (
    SMALL_SIZE,
    components,
    generic,
    narrow_span,
    takagi,
    without_noise,
)
from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals

_NARROW_MODES = 512  # up to so many modes, B takes at most 4 MiB, and is simply stored whole


class Coupling:
    """B = U·diag(λ)·Uᵀ on one group of modes, given as the matrix or as its factors.

    The columns of U are the group's *input* modes. They may be fewer than its modes.
    """

    def __init__(self, given: Array | tuple[Array, Array]) -> None:
        # Fill the cache of the form that was given, so that only the other form is ever computed.
        # A `cached_property` keeps its value in `vars(self)`, under its own name.
        vars(self)["takagi" if isinstance(given, tuple) else "matrix"] = given
        self._given = given

    @classmethod
    def of(cls, matrix: Array, has_loops: bool) -> "Coupling":
        """Wrap B. A large matrix of low rank keeps only its few inputs, unless the state has loops.

        Loops, whether from a displacement or from noise, can put light into the other inputs too.

        A matrix of up to SMALL_SIZE rows is quick to decompose anyway. `narrow_span` returns an
        orthonormal basis of the columns, or None if the rank is over a quarter of the rows.
        """
        if has_loops or len(matrix) <= SMALL_SIZE or (basis := narrow_span(matrix)) is None:
            return cls(matrix)
        # `basis` spans the columns of B. B is decomposed within that span, where it is small.
        values, unitary = takagi(basis.conj().T @ matrix @ basis.conj())
        coupling = cls((values, basis @ unitary))
        vars(coupling)["matrix"] = matrix
        return coupling

    @cached_property
    def matrix(self) -> Array:
        """B, with exact zeros in place of the entries that are only rounding noise.

        The floor of 10⁻¹⁴ of the largest λ is chosen, as about 50 times the precision of a double.
        """
        values, unitary = self.takagi
        return without_noise((unitary * values) @ unitary.T, 1e-14 * values.max())

    @cached_property
    def takagi(self) -> tuple[Array, Array]:
        """λ and U."""
        return takagi(self.matrix)

    @cached_property
    def common_value(self) -> float | None:
        """λ if B·Bᴴ = λ²·I, or else None. A few random vectors show it with no decomposition.

        That is the case if the group has an input for every mode, and all are equally squeezed.
        Values count as equal within a chosen tolerance of 10⁻¹⁰ of their size.
        """
        if isinstance(self._given, tuple):
            values, unitary = self._given
            is_equal = len(values) == len(unitary) and np.ptp(values) <= 1e-10 * values.max()
            return float(values.mean()) if is_equal else None
        # `square` is the mean of the λ², tr(B·Bᴴ)/modes. B is symmetric and the probes are real, so
        # B·conj(B·probes) is B·Bᴴ·probes. The probes are three columns of normal random numbers,
        # which are the same in every call.
        probes = generic(len(self.matrix), 3)
        square = float(np.vdot(self.matrix, self.matrix).real) / len(self.matrix)
        defect = np.abs(self.matrix @ (self.matrix @ probes).conj() - square * probes).max()
        return math.sqrt(square) if defect <= 1e-10 * square else None

    @property
    def is_narrow(self) -> bool:
        """Whether the modes so outnumber the inputs that the matrix is best kept as factors.

        That takes over 512 modes, and fewer than 512 inputs with over 8 modes for each. The factors
        have modes × inputs entries in place of modes², but each entry of B then costs a sum over
        the inputs. So the 8 demands that the factors save at least seven eighths of the memory, and
        the limit on the inputs keeps those sums short. Both are chosen and not derived: a smaller
        ratio would keep more states as factors, with less memory and slower entries.

        A coupling that holds no factors yet is never narrow. `of` finds them where B has a low
        rank.
        """
        if not isinstance(self._given, tuple):
            return False
        modes, inputs = self._given[1].shape
        return modes > _NARROW_MODES and 8 * inputs < min(modes, 8 * _NARROW_MODES)

    @property
    def values(self) -> Array:
        """λ of each input, found without a decomposition if all are equal."""
        if isinstance(self._given, tuple) or self.common_value is None:
            return self.takagi[0]
        return np.full(len(self.matrix), self.common_value)


class Coupled(NamedTuple):
    """A group of modes, and the part of B that couples them."""

    modes: Array
    coupling: Coupling


class InputModes(NamedTuple):
    """The modes in which each pure state is a product: first each group's, then the lone ones."""

    values: Array  # λ
    loops: Array  # c = Uᴴγ
    noise: Array  # inputs × rank: what each random number of `Mixture.noise` adds to c
    # An input's home serves to look up what its whole group shares, such as the tilt.
    homes: Array  # for each input, one of the modes of its group
    groups: list[slice]  # the inputs of each coupled group
    lone: slice  # the inputs of the lone modes


@dataclass(frozen=True, eq=False)
class Mixture:
    """The states exp(a†·B·a†/2 + γ·a†)|0⟩, with γ = loops + noise·ξ for standard normal ξ."""

    coupled: list[Coupled]  # the groups of modes that B couples
    lone: Array  # B's diagonal in the lone modes, and 0 in the coupled ones
    loops: Array  # the mean of γ
    noise: Array  # modes × rank; a pure state has rank 0
    # B is `coupled` and `lone` times these factors, which are equal within a group. They are kept
    # apart so that a tilt needs no new decomposition. `loops` and `noise` include them already.
    tilts: Array

    @classmethod
    def pure(cls, pairing: Array, amplitude: Array, *, gets_noise: bool = False) -> "Mixture":
        """Make the pure state with the matrix B = `pairing` and the mean ⟨a⟩ = `amplitude`.

        A caller that will add noise must say so, since the state then needs all its input modes.
        """
        has_loops = gets_noise or bool(amplitude.any())
        coupled, lone = [], pairing.diagonal().astype(complex)
        # The components are the sets of modes that the non-zero entries of B connect.
        for modes in components(pairing):
            if len(modes) > 1:
                own = pairing if len(modes) == len(pairing) else pairing[np.ix_(modes, modes)]
                coupled.append(Coupled(modes, Coupling.of(own, has_loops)))
                lone[modes] = 0
        # Displacing exp(a†·B·a†/2)|0⟩ by α gives it the loops γ = α − B·ᾱ.
        loops, no_noise = amplitude - pairing @ amplitude.conj(), np.zeros((len(lone), 0), complex)
        return cls(coupled, lone, loops, no_noise, np.ones(len(lone)))

    @classmethod
    def uncoupled(cls, diagonal: Array, loops: Array, noise: Array) -> "Mixture":
        """Make a state whose B is diagonal, so that every mode is lone."""
        return cls([], diagonal, loops, noise, np.ones(len(diagonal)))

    @classmethod
    def joined(cls, modes: int, parts: Sequence[tuple[Array, "Mixture"]]) -> "Mixture":
        """Put independent states side by side. Each comes with the list of its own modes."""
        noise = np.zeros((modes, sum(part.noise.shape[1] for _, part in parts)), dtype=complex)
        # The arrays of an empty state are filled in place. Each part gets columns of its own in
        # `noise`, so that the parts' random numbers are independent.
        whole, rank = cls.uncoupled(np.zeros(modes, complex), np.zeros(modes, complex), noise), 0
        for own, part in parts:
            whole.coupled.extend(Coupled(own[group], coupling) for group, coupling in part.coupled)
            whole.lone[own], whole.loops[own], whole.tilts[own] = part.lone, part.loops, part.tilts
            noise[own, rank : rank + part.noise.shape[1]] = part.noise
            rank += part.noise.shape[1]
        return whole

    def embedded(self, basis: Array) -> "Mixture":
        """Return the state behind an interferometer with the orthonormal columns `basis`.

        `basis` has a row for each new mode, and a column for each present one. γ becomes basis·γ,
        and U becomes basis·U, so all new modes form one coupled group, unless B = 0.
        """
        whole = Mixture.uncoupled(
            np.zeros(len(basis), complex), basis @ self.loops, basis @ self.noise
        )
        if self.coupled:
            values, unitary = self.takagi
            factors = values, basis @ unitary
        elif self.lone.any():
            # All modes are lone, so U is diagonal: the entry λ·exp(iφ) of B has U = exp(iφ/2).
            turns = np.exp(0.5j * np.angle(self.lone))
            factors = self.tilts * np.abs(self.lone), basis if (turns == 1).all() else basis * turns
        else:
            return whole
        return replace(whole, coupled=[Coupled(np.arange(len(basis)), Coupling(factors))])

    @property
    def is_pure(self) -> bool:
        return self.noise.shape[1] == 0

    @property
    def has_loops(self) -> bool:
        """Whether γ can differ from 0, through a displacement or through the noise."""
        return bool(self.loops.any()) or not self.is_pure

    @cached_property
    def is_lone(self) -> Array:
        is_lone = np.ones(len(self.lone), dtype=bool)
        for modes, _ in self.coupled:
            is_lone[modes] = False
        return is_lone

    @property
    def groups(self) -> list[Array]:
        """The coupled groups, and each lone mode."""
        return [*(modes for modes, _ in self.coupled), *np.flatnonzero(self.is_lone)[:, None]]

    @cached_property
    def ideal(self) -> float | None:
        """λ if the state is *ideal*: pure, undisplaced and with B·Bᴴ = λ²·I. Otherwise None."""
        if self.has_loops or any(coupling.common_value is None for _, coupling in self.coupled):
            return None
        # Modes in excess of the inputs hold the vacuum, and count with λ = 0. The tolerance is that
        # of `Coupling.common_value`.
        values = np.pad(self.inputs.values, (0, len(self.lone) - len(self.inputs.values)))
        return float(values.mean()) if np.ptp(values) <= 1e-10 * values.max() else None

    @cached_property
    def pairing(self) -> Array:
        """B in full. It is formed only on demand, since a wide state has no room for it."""
        # 64 bytes for each pair of modes allow for four complex matrices: B and its passing copies.
        require_memory(64 * len(self.lone) ** 2, f"a matrix of all {len(self.lone)} modes")
        # One untilted group of all modes holds B already.
        if [len(modes) for modes, _ in self.coupled] == [len(self.lone)] and self.tilts[0] == 1:
            return self.coupled[0].coupling.matrix
        pairing = np.diag(self.lone)
        for modes, coupling in self.coupled:
            pairing[np.ix_(modes, modes)] = coupling.matrix
        return pairing * self.tilts

    @cached_property
    def inputs(self) -> InputModes:
        """The input modes. A lone mode that is always empty has none."""
        # Column 0 is the mean of γ, and the others are what each number of ξ adds to it.
        gamma = np.column_stack([self.loops, self.noise])
        values, c, homes, groups, count = [], [], [], [], 0
        for modes, coupling in self.coupled:
            values.append(coupling.values)
            own, size = gamma[modes], len(values[-1])
            # This is Uᴴ·γ. If γ is 0, any rows of its zeros will do, and U need not be computed.
            c.append((own.conj().T @ coupling.takagi[1]).conj().T if own.any() else own[:size])
            homes.append(modes[:size])
            groups.append(slice(count, count + size))
            count += size
        # A lone mode whose entry of B is λ·exp(iφ) is its own input, with U = exp(iφ/2).
        lit = np.flatnonzero(self.is_lone & (gamma.any(axis=1) | (self.lone != 0)))
        turned = gamma[lit] * np.exp(-0.5j * np.angle(self.lone[lit]))[:, None]
        all_c, all_homes = np.vstack([*c, turned]), np.concatenate([*homes, lit])
        all_values = np.concatenate([*values, np.abs(self.lone[lit])]) * self.tilts[all_homes]
        lone = slice(count, len(all_homes))
        return InputModes(all_values, all_c[:, 0].copy(), all_c[:, 1:], all_homes, groups, lone)

    @property
    def takagi(self) -> tuple[Array, Array]:
        """λ and U of all groups together, with an input for every lone mode.

        U is modes × inputs, with the coupled groups' columns first. A lone mode whose entry of B is
        λ·exp(iφ) has a column with the single entry exp(iφ/2). The λ include the tilts.
        """
        lone, values, columns = np.flatnonzero(self.is_lone), [], []
        for modes, coupling in self.coupled:
            values.append(self.tilts[modes[0]] * coupling.takagi[0])
            columns.append(np.zeros((len(self.lone), len(values[-1])), dtype=complex))
            columns[-1][modes] = coupling.takagi[1]
        turns = np.zeros((len(self.lone), len(lone)), dtype=complex)
        turns[lone, np.arange(len(lone))] = np.exp(0.5j * np.angle(self.lone[lone]))
        strengths = np.abs(self.lone[lone]) * self.tilts[lone]
        return np.concatenate([*values, strengths]), np.hstack([*columns, turns])

    def tilted(self, tilts: Array) -> "Mixture":
        """Return the state in which each photon in mode i reweights a pattern by tilts[i].

        A tilt above 1 favours the brighter pure states, so the distribution of ξ changes too. Each
        is reweighted by its squared norm after the tilt over that before, which is Gaussian in ξ.
        The tilts must be equal within a group, so that its inputs U stay the same.
        """
        loops, noise = self.loops, self.noise
        if not self.is_pure:
            inputs = self.inputs
            # These arrays list every input twice: for Re c with λ, and then for Im c with −λ.
            t, values = np.tile(tilts[inputs.homes], 2), np.append(inputs.values, -inputs.values)
            # An input with the loop c has a squared norm ∝
            # exp(t·(Re c)²/(1 − tλ) + t·(Im c)²/(1 + tλ)) at the tilt t. Its change from t
            # = 1 is the weight exp(Σ gains·x²/2), where x = x₀ + axes·ξ lists the parts of all
            # c. Under that weight, ξ has the inverse covariance `precision` and the mean
            # precision⁻¹·pull. As rootᵀ·root is precision⁻¹, ξ = rootᵀ·(ξ′ + root·pull) for a
            # standard normal ξ′. That is absorbed into the noise and the loops.
            gains = 2 * (t / (1 - t * values) - 1 / (1 - values))
            axes = np.vstack([inputs.noise.real, inputs.noise.imag])
            precision = np.eye(axes.shape[1]) - (axes.T * gains) @ axes
            # `interruptible(f, matrix)` is f(matrix), computed so that Ctrl-C need not wait for it.
            root = interruptible(np.linalg.inv, interruptible(np.linalg.cholesky, precision))
            pull = axes.T @ (gains * np.append(inputs.loops.real, inputs.loops.imag))
            noise = noise @ root.T
            loops = loops + noise @ (root @ pull)
        roots = np.sqrt(tilts)
        return replace(
            self, loops=roots * loops, noise=roots[:, None] * noise, tilts=tilts * self.tilts
        )

    # The two methods below ignore the noise, so they are for pure states.

    def totals(self, inputs: slice = slice(None)) -> Totals:
        """Return the distribution of the total photon number in these input modes.

        `Totals` takes two numbers for each quadrature of an input. They are λ and (Re c)² for one,
        and −λ and (Im c)² for the other.
        """
        values, c = self.inputs.values[inputs], self.inputs.loops[inputs]
        return Totals(np.stack([values, -values]), np.stack([c.real**2, c.imag**2]))

    def moments(self) -> Moments:
        """Return the moments, from those of the inputs.

        An input with the loop c has ⟨a†a⟩ = λ²/(1 − λ²) and ⟨aa⟩ = λ/(1 − λ²) about its mean, which
        is (c + λ·c̄)/(1 − λ²).

        `Moments` takes the matrices ⟨aᵢ†aⱼ⟩ (`normal`) and ⟨aᵢaⱼ⟩ (`anomalous`), both about the
        mean, and then the mean ⟨aᵢ⟩.
        """
        if self.ideal is not None:
            # With equal λ, U drops out of ⟨a†a⟩, and ⟨aa⟩ is a multiple of B. The loops are 0, and
            # so is the mean.
            gain = 1 / (1 - self.ideal**2)
            normal = np.eye(len(self.lone), dtype=complex) * self.ideal**2 * gain
            return Moments(normal, self.pairing * gain, self.loops)
        values, u = self.takagi
        c, gain = u.conj().T @ self.loops, 1 / (1 - values**2)
        normal, anomalous = (u.conj() * values**2 * gain) @ u.T, (u * values * gain) @ u.T
        return Moments(normal, anomalous, u @ ((c + values * c.conj()) * gain))
