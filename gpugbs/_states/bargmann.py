"""The matrices whose hafnians are a state's probabilities, which is its Bargmann form.

ρ(z, w) is ⟨0|exp(z·a)·ρ·exp(w·a†)|0⟩, with a variable z and a variable w for each mode. A bar means
the complex conjugate, and ᴴ the conjugate transpose.

Up to its vacuum probability, the state is ρ(z, w) = exp(zᵀBz/2 + zᵀCw + wᵀB̄w/2 + γᵀz + γ̄ᵀw). The
symmetric B pairs photons. The Hermitian C ⪰ 0 makes the state mixed, and the vector γ displaces it.
The entries of γ are called *loops*, since a loop hafnian has them on its diagonal.

B and C are kept apart because they can differ by many orders of magnitude. Dim squeezed light has
C ~ |B|², and nearly lossless light has a C of the size of its loss. Without a displacement, only C
makes an odd total possible. So a matrix that holds their sum, as one of quadratures does, would
round such a pattern away.

`Moments` holds ⟨a†a⟩ as `normal` and ⟨aa⟩ as `anomalous`, both about the mean, and ⟨a⟩ as
`amplitude`. Its *excess* X is (covariance − I)/2 with ħ = 2, and its *centre* d is half the mean of
the quadratures. It `is_pure` if its impurity is within rounding, and `is_purified` if it was made
pure on purpose. `interruptible(f, matrix)` is f(matrix), run so that Ctrl-C works.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._states.interruptible import interruptible
from gpugbs._states.linalg import components, is_narrow, orthonormal
from gpugbs._states.moments import Moments

# An entry is rounding noise if it is this small beside the terms of both of its modes. This share
# and the next are chosen as about 50 and 5 times the precision of a double.
_NOISE = 1e-14
_CANCELLED = 1e-15  # and so is a sum that is this small beside its own terms
_BYTES = 96  # for each pair of modes: six complex numbers, for B, C and their passing copies


@dataclass(frozen=True, eq=False)
class Bargmann:
    """B, C and γ of some modes. They decide every pattern in which all other modes are empty."""

    pairing: Array  # B
    mixing: Array  # C
    loops: Array  # γ

    @classmethod
    def of_moments(cls, moments: Moments) -> "Bargmann":
        """Return the form of all modes of the state that has these moments."""
        return Factors.of_moments(moments).at(np.arange(len(moments.amplitude)))

    def as_moments(self) -> Moments:
        """Return the `Moments` whose excess is the matrix A, and whose centre is the vector b.

        They are not the state's moments. `quadratures` defines A and b. The generating function of
        the counts needs A and b, and `Moments` already knows how to write them in either basis.
        """
        # The arguments take the places of ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩. C is transposed because it lies in A
        # where the transpose of ⟨a†a⟩ lies in X (see `Factors.of_moments`).
        return Moments(self.mixing.T, self.pairing, self.loops)

    @property
    def modes(self) -> int:
        return len(self.loops)

    @cached_property
    def is_pure(self) -> bool:
        return not self.mixing.any()

    @cached_property
    def groups(self) -> list[Array]:
        """The groups of modes whose counts are independent of each other."""
        # These are the connected components of the graph whose edges are the entries of B and C.
        return components((self.pairing != 0) | (self.mixing != 0))

    def at(self, modes: Array) -> "Bargmann":
        """Return the form of these modes. A mode may be listed several times."""
        square = modes[:, None], modes
        return Bargmann(self.pairing[square], self.mixing[square], self.loops[modes])

    def scaled(self, factors: Array) -> "Bargmann":
        """Multiply the amplitude of each photon in mode i by factors[i]."""
        both = np.outer(factors, factors)
        return Bargmann(both * self.pairing, both * self.mixing, factors * self.loops)

    def quadratures(self) -> tuple[Array, Array, Array]:
        """Return B, C and γ in the real basis x₁ … x_m, p₁ … p_m, without any rounding.

        With the excess X and the centre d of `moments.py`, the matrices add up to A = X·(I + X)⁻¹,
        and the vector is b = (I + X)⁻¹·d.
        """
        b, c, m = self.pairing, self.mixing, self.modes
        pairing, mixing = np.empty((2, 2 * m, 2 * m))
        pairing[:m, :m], pairing[m:, m:] = b.real, -b.real
        pairing[:m, m:] = pairing[m:, :m] = b.imag
        mixing[:m, :m] = mixing[m:, m:] = c.real
        mixing[:m, m:], mixing[m:, :m] = -c.imag, c.imag
        return pairing, mixing, np.concatenate([self.loops.real, self.loops.imag])


class Term(NamedTuple):
    """The matrix left·core·leftᵀ in B, or left·core·leftᴴ in C.

    `left` is None for the identity matrix. A `core` with one axis is a diagonal matrix.

    `left` has the shape modes × k, and `core` is k × k. Each method is told by `is_hermitian`
    whether the term belongs to C, and not to B.
    """

    left: Array | None
    core: Array

    def _weighted(self, rows: Array) -> Array:
        """Return rows·core."""
        return rows * self.core if self.core.ndim == 1 else rows @ self.core

    def block(self, modes: Array, is_hermitian: bool) -> tuple[Array, Array]:
        """Return the entries among these modes, and the size of the terms on their diagonal.

        A mode's size is Σₖ |(left·core)[i, k]·left[i, k]|, which is its diagonal entry without any
        cancellation. Without `left` nothing is summed here, so the sizes are 0, and `_tidied` takes
        no entry for noise on their account.
        """
        if self.left is None:
            return self.core[modes[:, None], modes], np.zeros(len(modes))
        weighted = self._weighted(rows := self.left[modes])
        sizes = np.abs(weighted * rows).sum(axis=1)
        return products(weighted, rows.conj() if is_hermitian else rows), sizes

    def times(self, vector: Array, is_hermitian: bool) -> Array:
        """Multiply the matrix with a vector, without forming the matrix."""
        if self.left is None:
            return self.core @ vector
        # `inner` is leftᴴ·vector or leftᵀ·vector. Conjugating the vector spares a copy of `left`.
        inner = (vector.conj() @ self.left).conj() if is_hermitian else vector @ self.left
        return self.left @ (self.core * inner if self.core.ndim == 1 else self.core @ inner)

    def hermitian_trace(self) -> float:
        """Return the trace of left·core·leftᴴ."""
        if self.left is None:
            return float(self.core.trace().real)
        return float(np.vdot(self.left, self._weighted(self.left)).real)

    def reach(self) -> Array:
        """Return the largest modulus in each mode's row of left·core, for `Factors.reach`."""
        factors = self.core if self.left is None else self._weighted(self.left)
        return np.abs(factors).max(axis=1, initial=0)


@dataclass(frozen=True, eq=False)
class Factors:
    """The Bargmann form of all modes of a state, as factors. Few inputs make the factors thin."""

    pairing: list[Term]  # their sum is B
    mixing: list[Term]  # their sum is C
    amplitude: Array  # ⟨a⟩
    log_undisplaced_vacuum: float  # log P(no photon), as it would be with ⟨a⟩ = 0

    @classmethod
    def traced(
        cls, pairing: Term, links: Array, lost: Array, amplitude: Array, log_vacuum: float
    ) -> "Factors":
        """Discard the last modes of a pure state whose B is [[pairing, links], [linksᵀ, lost]].

        With F = links, D = lost and P = (I − D̄·D)⁻¹, that adds F·P·D̄·Fᵀ to B, and leaves
        C = F·P·Fᴴ. Nothing is subtracted, so the smallest loss keeps its digits. `log_vacuum`
        belongs to the pure state.

        The lost modes may hold any number of photons, which multiplies the probability of the
        vacuum by det(I − D̄·D)^(−1/2). `amplitude` is ⟨a⟩ of the modes that are kept, and
        `log_vacuum` leaves that displacement out.
        """
        if not len(lost):
            return cls([pairing], [], amplitude, log_vacuum)
        gaps = np.eye(len(lost)) - lost.conj() @ lost
        gains = interruptible(np.linalg.inv, gaps)
        log_vacuum -= interruptible(np.linalg.slogdet, gaps)[1] / 2
        terms = [pairing, Term(links, gains @ lost.conj())]
        return cls(terms, [Term(links, gains)], amplitude, float(log_vacuum))

    @classmethod
    def of_moments(cls, moments: Moments, basis: Array | None = None) -> "Factors":
        """Solve for B and C, of a state that may lie behind the orthonormal columns `basis`.

        This is A = X·(I + X)⁻¹ for the excess X, in the basis of a and a† in place of x and p.
        C is a difference of moments here, so it is only as accurate as they are.

        I + X is the covariance of the Husimi function, and the vacuum's probability is its
        determinant to the power −1/2.

        With a `basis`, of shape modes × k, the moments are those of the k modes that enter it.
        """
        n, m, modes = moments.normal, moments.anomalous, len(moments.amplitude)
        # With n = ⟨a†a⟩ and m = ⟨aa⟩, X is [[nᵀ, m], [m̄, n]] and A is [[C, B], [B̄, C̄]]. Solving
        # for the right half of X gives the right half of A.
        husimi = np.block([[n.T, m], [m.conj(), n]]) + np.eye(2 * modes)
        solved = interruptible(lambda q: np.linalg.solve(q, np.vstack([m, n])), husimi)
        pairing, mixing = solved[:modes], solved[modes:].conj()
        # A pure state gets no term in C at all. In the terms below, the size of a mode is its
        # largest entry in B, and its diagonal entry in C.
        is_pure = moments.is_purified or _is_only_noise(
            mixing, moments, is_turned=basis is not None
        )
        return cls(
            [
                Term(
                    basis,
                    _tidied(pairing, np.abs(pairing).max(axis=0, initial=0), is_hermitian=False),
                )
            ],
            []
            if is_pure
            else [Term(basis, _tidied(mixing, mixing.diagonal().real, is_hermitian=True))],
            moments.amplitude if basis is None else basis @ moments.amplitude,
            float(-interruptible(np.linalg.slogdet, husimi)[1] / 2),
        )

    @cached_property
    def loops(self) -> Array:
        """γ = α − B·ᾱ − C·α, for the amplitudes α."""
        loops = alpha = self.amplitude.astype(complex)
        if alpha.any():
            loops = loops - sum(
                term.times(alpha.conj(), is_hermitian=False) for term in self.pairing
            )
            loops = loops - sum(term.times(alpha, is_hermitian=True) for term in self.mixing)
        return loops

    @property
    def log_vacuum(self) -> float:
        """The logarithm of the probability of no photon, which a displacement lowers by Re(αᴴγ)."""
        return self.log_undisplaced_vacuum - float(np.vdot(self.amplitude, self.loops).real)

    @property
    def rank(self) -> int:
        """A bound on the dimensions that the light fills, of which one is for the displacement.

        The columns of the first term's `left` span those of all other terms, in B and in C. They
        are the ways in which the inputs reach the modes, and loss puts light nowhere else.
        """
        lefts = [term.left for term in self.pairing]
        return 1 + max(len(self.amplitude) if each is None else each.shape[1] for each in lefts)

    def reach(self) -> Array:
        """Return the size of each mode's amplitudes, by which `dim_light.py` finds too dim modes.

        It is about the root of a dim mode's mean count, and so does not underflow where the mean
        does. A C that was solved from moments gives the mean itself, which errs towards refusing.
        B's second term comes from loss, and is left out. In the symbols of `traced`, its rows are
        those of C's term times D̄, which has a norm below 1 and so only shortens them.
        """
        sizes = [term.reach() for term in self.pairing[:1] + self.mixing]
        return np.max([np.abs(self.loops), *sizes], axis=0)

    @cached_property
    def mixing_trace(self) -> float:
        """tr C, which is P(1)/P(0) if there is no displacement."""
        return float(sum(term.hermitian_trace() for term in self.mixing))

    def at(self, modes: Array) -> Bargmann:
        """Multiply the factors out for these modes."""
        matrices = []
        for terms, is_hermitian in ((self.pairing, False), (self.mixing, True)):
            matrix, sizes = np.zeros((len(modes),) * 2, dtype=complex), np.zeros(len(modes))
            for term in terms:
                entries, own = term.block(modes, is_hermitian)
                matrix, sizes = matrix + entries, sizes + own
            matrices.append(_tidied(matrix, sizes, is_hermitian) if terms else matrix)
        return Bargmann(matrices[0], matrices[1], self.loops[modes])

    def gathered(self) -> Bargmann:
        """Return a form with the same total photon number, in as few modes as the light fills.

        An interferometer does not change the total. `turn` is the one that takes the span of the
        light to the first modes. It is not used if that span is no smaller than all modes.
        """
        left = self.pairing[0].left
        if left is None or self.rank >= len(left):
            return self.at(np.arange(len(self.amplitude)))
        # `orthonormal` returns an orthonormal basis that spans these columns.
        turn = orthonormal(np.column_stack([left, self.amplitude])).conj().T
        pairing, mixing = (
            [Term(turn @ term.left, term.core) for term in terms]
            for terms in (self.pairing, self.mixing)
        )
        # `at` does not read the vacuum's probability, so 0.0 stands in for it.
        return Factors(pairing, mixing, turn @ self.amplitude, 0.0).at(np.arange(len(turn)))


class Expansion:
    """The Bargmann form of a whole state, whose independent sources lie side by side.

    A *source* here is the `Factors` of a run of consecutive modes, which are independent of all
    others. Most states have one source, and a combination of states has one for each.
    """

    def __init__(self, sources: Sequence[Factors]) -> None:
        self.sources = sources
        # These are the first mode of each source, and then the number of all modes.
        self._starts = np.cumsum([0, *(len(each.amplitude) for each in sources)])
        self.modes = int(self._starts[-1])
        self.log_vacuum = sum(each.log_vacuum for each in sources)
        self.rank = sum(each.rank for each in sources)
        # Without C and without a displacement, photons come in pairs, and every total is even.
        self.has_pairs_only = not any(each.mixing or each.amplitude.any() for each in sources)
        # A state is narrow if it has many modes, and its rank is at most a quarter of their number.
        # `at` then multiplies out just the modes that it is asked for.
        self.is_narrow = is_narrow(self.rank, self.modes)

    @cached_property
    def whole(self) -> Bargmann:
        """The form of all modes, with B and C multiplied out."""
        subject = f"this takes a matrix of all {self.modes} modes, which"
        # If so many bytes are not free, this raises an error that begins with `subject`.
        require_memory(_BYTES * self.modes**2, subject)
        return self._multiplied(np.arange(self.modes))

    def at(self, modes: Array) -> Bargmann:
        """Return the form of these modes."""
        return self._multiplied(modes) if self.is_narrow else self.whole.at(modes)

    def _multiplied(self, modes: Array) -> Bargmann:
        """Multiply out the form of these modes, source by source. B and C link no two sources."""
        if len(self.sources) == 1:
            return self.sources[0].at(modes)
        pairing, mixing = np.zeros((2, len(modes), len(modes)), dtype=complex)
        loops = np.zeros(len(modes), dtype=complex)
        for source, start, end in zip(self.sources, self._starts, self._starts[1:], strict=False):
            rows = np.flatnonzero((start <= modes) & (modes < end))
            own, square = source.at(modes[rows] - start), np.ix_(rows, rows)
            pairing[square], mixing[square], loops[rows] = own.pairing, own.mixing, own.loops
        return Bargmann(pairing, mixing, loops)


def products(first: Array, second: Array) -> Array:
    """Return first·secondᵀ, with zeros for the sums that cancel down to their own rounding.

    Such a sum is at most _CANCELLED times the sum of its terms' moduli. Exact zeros matter, since
    they show which modes are independent and which patterns are impossible.
    """
    sums = first @ second.T
    sums[np.abs(sums) <= _CANCELLED * (np.abs(first) @ np.abs(second).T)] = 0
    return sums


def _tidied(matrix: Array, sizes: Array, is_hermitian: bool) -> Array:
    """Make the symmetry exact, and restore the zeros that rounding has hidden.

    `sizes` has the size of each mode's own terms. An entry is judged by the dimmer of its modes.
    """
    matrix = (matrix + (matrix.conj() if is_hermitian else matrix).T) / 2
    if sizes.any():
        matrix[np.abs(matrix) <= _NOISE * np.minimum.outer(sizes, sizes)] = 0
    return matrix


def _is_only_noise(mixing: Array, moments: Moments, is_turned: bool) -> bool:
    """Tell whether the C of nearly pure moments is their rounding, and not a slight loss.

    Loss gives a C without negative eigenvalues, whereas rounding gives both signs. Moments that
    were turned into another basis have lost the digits that could show a slight loss, so they
    count as pure whenever their `is_pure` says so.

    `mixing` is the C that was solved from `moments`, and `is_turned` says that they are in another
    basis.
    """
    if not mixing.any():
        return True
    # This quick test only saves the next one: 10⁻⁶ is far above any rounding.
    if (mixing.diagonal().real > 1e-6 * (1 + moments.normal.diagonal().real.max())).any():
        return False
    if not moments.is_pure:
        return False
    # A C whose diagonal is within the rounding of each mode's ⟨a†a⟩ needs no eigenvalues either.
    if is_turned or (mixing.diagonal().real <= _NOISE * moments.normal.diagonal().real).all():
        return True
    values = interruptible(np.linalg.eigvalsh, mixing)
    # Rounding makes the two ends of the spectrum about equally large. A tenth allows for luck.
    return bool(values[0] < -0.1 * values[-1])
