"""Compute a loop hafnian of low rank, in time that is polynomial in its size.

Such a hafnian is the amplitude ⟨0|∏aₗ|v⟩ of a Gaussian state v in only a few input modes, in which
each aₗ removes a photon. The part of v with the right number of photons is written out, and they
are removed one by one.

The edges are U·diag(λ)·Uᵀ. The columns of U are the inputs, λ is their squeezing, and c holds their
loops. `_states/lowering.py` does the arithmetic. *Work* is time in complex multiply-adds.

In full, v = exp(Σⱼ ½·λⱼ·bⱼ†² + cⱼ·bⱼ†)|0⟩ for the input modes bⱼ, and each copy of the vertex l
removes a photon by aₗ = Σⱼ U[l, j]·bⱼ. The graph is a `Repeated` (`repeated.py`), whose vertex l
has counts[l] copies, and whose `size` is the number of photons. `takagi` finds λ and U, and `gaps`
gives the relative difference of two values from their logarithms.

The limits and tolerances below are chosen.

The graph's `edges` are its matrix, and its `loops` the weights of vertices that stay unmatched.
`kernel` compiles a function with numba. `blas_threads_for` keeps BLAS to one thread if a matrix
with so many rows is of middling size. `Vectors` is the memory for v's Fock amplitudes, and
`lowering.states(inputs, photons)` is their number.
"""

import cmath
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.blas import blas_threads_for
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.twice import gaps
from gpugbs._states import lowering
from gpugbs._states.linalg import generic, orthonormal, takagi, without_noise
from gpugbs._states.lowering import Vectors
from gpugbs._states.totals import Totals

# The algorithm is not offered beyond this work, which takes some minutes.
_MOST_WORK = 1e12
# Shares this small count as rounding: the first of the edges, and the second of the loops.
_ROUNDING, _NOISE = 1e-13, 1e-15
_TOLERANCE = 1e-9  # the relative gap between two evaluations that is accepted
_EVEN_SCALE = 1e-6  # the least entry, beside the largest, that a decomposition keeps to nine digits
# `Factored` takes so many rounds to even out the scales of the vertices.
_BALANCING_ROUNDS = 12
# The rank is read from square blocks with at most this side, so it must be below that. A singular
# value counts if it is above the share `_VISIBLE` of the block's largest.
_BLOCK_SIDE, _VISIBLE = 16, 1e-12


@kernel
def _fill(vectors: Vectors, squeezing: Array, c: Array) -> tuple[float, float]:
    """Write out v's part with all photons. Return its squared norm, and the log of its divisor.

    The stored amplitudes are the true ones over that divisor. This and `_lower` exist because
    Python cannot call the compiled helpers of `lowering.py` directly.
    """
    return lowering.fill(vectors, squeezing, c)


@kernel
def _lower(vectors: Vectors, row: Array, photons: int) -> float:
    """Apply Σ row[j]·bⱼ, which leaves so many photons, and return the result's squared norm."""
    return lowering.lower(vectors, row, photons)


class _Inputs(NamedTuple):
    """The edges are U·diag(λ)·Uᵀ, and the loops U·c.

    `values` is λ, with an entry for each input as `c` has, and `unitary` is U, which is
    vertices × inputs and has orthonormal columns.
    """

    values: Array
    c: Array
    unitary: Array

    @classmethod
    def of(cls, values: Array, unitary: Array, loops: Array) -> "_Inputs":
        """Build the inputs from the squeezed ones. Coherent light outside them takes one more.

        c is the loops' projection on the columns of U. What is left of them becomes a further
        column, with λ = 0. That column is also added if there would otherwise be no input at all.
        """
        c = unitary.conj().T @ loops
        size = float(np.linalg.norm(rest := loops - unitary @ c))
        if size > _NOISE * np.linalg.norm(loops) or not len(values):
            values, c = np.append(values, 0), np.append(c, size)
            unitary = np.column_stack([unitary, rest / (size or 1)])
        return cls(values, c, np.ascontiguousarray(unitary))

    def log_hafnian(self, counts: Array, offset: float) -> complex:
        """Return the complex logarithm of the hafnian with counts[i] copies of vertex i.

        Each vertex's photons are spread evenly through the order of removal, so that the state that
        is left stays typical: the photons still to be removed keep the pattern's proportions. The
        aₗ commute, so the order affects only the rounding. `offset`, between 0 and 1, varies it.
        """
        (values, c, unitary), size = self, int(counts.sum())
        # This is the distribution of v's total photon number, given by each input's two
        # quadratures. The first argument has their squeezing ±λ, and the second their squared
        # loops.
        totals = Totals(np.stack([values, -values]), np.stack([c.real**2, c.imag**2]))
        # A state without any light has no amplitude for these photons. The mean is taken with each
        # photon weighed by a tiny factor, since λ may exceed 1, where the plain mean would diverge.
        if totals.mean(1e-9 / max(1, values.max())) == 0:
            return -math.inf
        # Weighing each photon by the tilt makes this total typical, which keeps the amplitudes in
        # range. It multiplies λ by the tilt and c by its root, and so the hafnian by tilt^(size/2),
        # which the last line divides out. `tilt_for` finds the tilt that gives a certain mean
        # total, here with `offset` added so that the two evaluations differ.
        tilt = totals.tilt_for(size + offset)
        # The k-th of a vertex's copies is removed at the time (k + offset)/count, between 0 and 1.
        times = np.concatenate([(np.arange(count) + offset) / count for count in counts])
        order = np.repeat(np.arange(len(unitary)), counts)[times.argsort(kind="stable")]
        vectors = Vectors.of(len(values), size)
        # Each removal also divides the vector by the norm that it had, and `log_size` collects the
        # logarithms of all divisors. In the end one amplitude is left, that of the vacuum.
        norm, log_size = _fill(vectors, tilt * values, math.sqrt(tilt) * c)
        for left, vertex in zip(reversed(range(size)), order.tolist(), strict=True):
            # This raises an error if the call is part of background work that has been given up.
            stop_if_abandoned()
            if norm > 0:
                log_size += math.log(norm) / 2
                norm = _lower(vectors, unitary[vertex] / math.sqrt(norm), left)
        if not norm:
            return -math.inf
        return log_size + cmath.log(vectors.amplitudes[0, 0]) - size * math.log(tilt) / 2


def _work(rank: int, size: int) -> float:
    """Estimate the work of two evaluations, with an empirical overhead for each photon.

    `rank` is the number of inputs, and `size` that of photons. The result is infinite from
    `_MOST_WORK` on. `lowering.work` is the work of removing all photons once.
    """
    work = 2 * (lowering.work(max(1, rank), size) + 2e4 * size)
    return work if work < _MOST_WORK else math.inf


class LowRank:
    """The algorithm for the matrix of a state's pattern.

    Such a matrix is known only to the rounding of its largest entry, so a plain decomposition will
    do, whose errors are of that size too. `Factored` must also fit the small entries.
    """

    def __init__(self, graph: Repeated, power: int) -> None:
        """Prepare the weight |lHaf|^power/∏sᵢ! of the pattern that has this graph.

        lHaf is the loop hafnian, and sᵢ the photons in mode i. `power` is 2 for a pure state, whose
        hafnian is an amplitude. It is 1 for a mixed one, whose graph has vertices for both the ket
        and the bra. Vertex l is scaled by 2^exponents[l], which brings its largest weight near 1.
        """
        self._graph, self._power, scales = graph, power, np.exp2(graph.exponents)
        self._edges, self._loops = graph.edges * scales[:, None] * scales, graph.loops * scales

    @cached_property
    def work(self) -> float:
        """The work of `evaluate`, or infinity if the rank is too high or the scales too uneven."""
        # A decomposition rounds every entry as coarsely as the largest.
        if not (_is_evenly_scaled(self._edges) and _is_evenly_scaled(self._loops)):
            return math.inf
        with blas_threads_for(len(self._edges)):
            rank = int(np.linalg.matrix_rank(self._edges, _ROUNDING * np.linalg.norm(self._edges)))
        # The loops may take one more input (see `_Inputs.of`).
        return _work(min(rank + self._graph.has_loops, len(self._edges)), self._graph.size)

    def evaluate(self) -> tuple[float, float]:
        """Return the logarithms of p(s)/p(0) and of its error, as two orders of removal show it.

        p(s) is the pattern's probability, and p(0) that of the vacuum. The error is an absolute
        one.
        """
        # The number of BLAS threads is set for a real matrix of twice the size, which `takagi`
        # uses.
        with blas_threads_for(2 * len(self._edges)):
            values, unitary = takagi(self._edges)
        graph, inputs = (
            self._graph,
            _Inputs.of(values[values > 0], unitary[:, values > 0], self._loops),
        )
        # The two offsets are arbitrary. The larger value is taken, so −inf means that both are
        # zero.
        first, second = sorted(inputs.log_hafnian(graph.counts, at).real for at in (0.25, 0.75))
        if second == -math.inf:
            return second, second
        # This divides out the scales of the vertices.
        log_size = second - math.log(2) * float(graph.counts @ graph.exponents)
        # This is log(|lHaf|^power/∏sᵢ!), which is that of p(s)/p(0).
        log_weight = graph.log_weight(log_size, self._power)
        # The two orders could agree by luck, so they must agree to more digits than are needed. The
        # margin of 300 is chosen, and so is the least relative error, which is some tens of
        # roundings.
        return log_weight, log_weight + math.log(3e-15 + 300 * gaps(second, first))


def _is_evenly_scaled(entries: Array) -> bool:
    """Tell whether no entry but a zero is below the share `_EVEN_SCALE` of the largest."""
    sizes = np.abs(entries[entries != 0])
    return bool(sizes.min(initial=np.inf) >= _EVEN_SCALE * sizes.max(initial=0))


class Factored:
    """The algorithm for a user's matrix, in which even the smallest entry counts.

    The diagonal need not be of low rank with the rest. A diagonal entry is the edge between two
    copies of its vertex. With one copy the hafnian does not use it, so it is replaced by the one
    that makes the rank low.

    This class is an `Algorithm` of `repeated.py`, so it states its `work` and offers a `value`.
    `memory` is the user's bound in bytes.
    """

    def __init__(self, graph: Repeated, memory: int | None) -> None:
        self._graph, self._memory = graph, memory

    @cached_property
    def _exponents(self) -> Array:
        """Scales of the vertices that bring each row's geometric mean near 1.

        They are given as exponents e of two. `logs` is the sum of the binary exponents of a row's
        edges, so once it is scaled, their mean is eᵢ + (logs[i] + Σⱼ eⱼ)/degrees[i], over its
        neighbours j. Each round removes half of that, since the edges' other ends move too.
        """
        sizes, exponents = np.abs(self._graph.edges), np.zeros(len(self._graph.edges))
        is_edge = (sizes > 0) & ~np.eye(len(sizes), dtype=bool)
        degrees, logs = is_edge.sum(axis=1).clip(1), (np.frexp(sizes)[1] * is_edge).sum(axis=1)
        for _ in range(_BALANCING_ROUNDS):
            exponents -= (exponents + (logs + is_edge @ exponents) / degrees) / 2
        return np.rint(exponents).astype(np.int64)

    @cached_property
    def _balanced(self) -> tuple[Array, Array]:
        """The scaled edges and loops. A diagonal entry that no two copies use is set to zero."""
        graph, exponents = self._graph, self._exponents
        edges = graph.edges - np.diag(graph.edges.diagonal() * (graph.counts == 1))
        return _shifted(edges, np.add.outer(exponents, exponents)), _shifted(graph.loops, exponents)

    @cached_property
    def _crossings(self) -> list[tuple[Array, Array]]:
        """Two blocks that miss the diagonal, with no index in common, as rows and columns.

        They take four disjoint sets of vertices. Those are drawn at random, with a fixed seed, so
        that a pattern in the order of the rows is unlikely to hide a part of the rank.
        """
        shuffled = np.random.default_rng(0).permutation(len(self._graph.edges))
        side = min(_BLOCK_SIDE, len(shuffled) // 4)
        return [(rows, columns) for rows, columns in shuffled[: 4 * side].reshape(2, 2, side)]

    def _rank_of(self, edges: Array) -> int:
        """Return the larger rank of the two `_crossings`, which shows a low rank of the whole."""
        blocks = [edges[rows[:, None], columns] for rows, columns in self._crossings]
        return int(np.linalg.matrix_rank(np.array(blocks), rtol=_VISIBLE).max())

    @cached_property
    def _rank(self) -> int:
        """The rank of the scaled edges, as far as the two blocks show it."""
        return self._rank_of(self._balanced[0])

    @cached_property
    def work(self) -> float:
        """The work of `value`, or infinity if the rank is not low or the amplitudes do not fit."""
        graph, side = self._graph, len(self._crossings[0][0])
        # A block of full rank shows that the rank is not low. The unscaled edges are tried first,
        # which is quick and safe, since bad scales could only hide some of the rank.
        if side < 2 or self._rank_of(graph.edges) == side:
            return math.inf
        # The chosen limit of 10¹⁰⁰ keeps products of a few entries far from overflow.
        is_in_range = all(np.abs(each).max() < 1e100 for each in self._balanced)
        if not is_in_range or not 0 < self._rank < side:
            return math.inf
        inputs, size = self._rank + graph.has_loops, graph.size
        # The bytes are those of two complex vectors. The 300 below is an empirical weight for the
        # decomposition.
        needed, work = 32 * lowering.states(inputs, size), _work(inputs, size)
        fits = needed <= min(available_memory(), self._memory or needed)
        return work + 300 * len(graph.edges) ** 2 if fits else math.inf

    def _completed(self) -> Array:
        """Return the edges, with the diagonal that the other entries imply.

        If a block E[R, C] has the full rank of E, then E = E[:, C]·E[R, C]⁺·E[R, :]. That gives the
        diagonal entry of any vertex outside R and C. Those inside take it from the other block.

        R and C are a block's rows and columns, and ⁺ is the pseudo-inverse.
        """
        edges, counts = self._balanced[0], self._graph.counts
        guesses = []
        for rows, columns in self._crossings:
            inverse = np.linalg.pinv(edges[np.ix_(rows, columns)], rtol=_VISIBLE)
            guesses.append(np.sum(edges[:, columns] @ inverse * edges[:, rows], axis=1))
        inside = np.concatenate(self._crossings[0])
        guesses[0][inside] = guesses[1][inside]
        completed = edges.copy()
        np.fill_diagonal(completed, np.where(counts > 1, edges.diagonal(), guesses[0]))
        return completed

    def _factorised(self) -> tuple[Array, Array, Array]:
        """Return λ and U of the edges U·diag(λ)·Uᵀ, and each entry's misfit beside its terms.

        The columns that belong to the first block span the range of the edges E, and give an
        orthonormal basis B of it. Then E = B·M·Bᵀ with the small matrix M = B†·E·B*, and Takagi's
        decomposition of M gives λ and the `turn` from B to U.

        With F = U·√λ, an entry is Σₖ F[i, k]·F[j, k]. Its misfit is its distance from that sum,
        over the sum of those terms' moduli. The 10⁻³⁰⁰ avoids 0/0.
        """
        edges = self._completed()
        some = edges[:, np.concatenate(self._crossings[0])]
        basis = np.linalg.svd(some, full_matrices=False)[0][:, : self._rank]
        # E·B* = B·M has the same span, but draws on all columns of E, which makes it more accurate.
        basis = orthonormal(edges @ basis.conj())
        # With the floor 0, `without_noise` only makes M exactly symmetric.
        values, turn = takagi(without_noise(basis.conj().T @ edges @ basis.conj(), 0))
        factors = (unitary := basis @ turn) * np.sqrt(values)
        terms = abs(factors) @ abs(factors).T + 1e-300
        with np.errstate(over="ignore"):  # an entry that has no terms at all
            return values, unitary, np.abs(edges - factors @ factors.T) / terms

    def value(self) -> Scaled | None:
        """Return the hafnian, or None if the factors cannot be trusted.

        Each entry must fit them to its own rounding, and a misfit of that size must not change the
        value.
        """
        graph = self._graph
        with blas_threads_for(len(graph.edges)):
            values, unitary, misfits = self._factorised()
        if not misfits.max() <= _ROUNDING:
            return None
        inputs = _Inputs.of(values, unitary, self._balanced[1])
        # The second evaluation changes U at random by the mean misfit, plus a few roundings. It
        # also has another offset, which changes the roundings on the way. `generic` gives normal
        # random numbers, which are the same in every call.
        shaken = inputs.unitary * (1 + (misfits.mean() + 1e-15) * generic(*inputs.unitary.shape))
        first = inputs.log_hafnian(graph.counts, 0.25)
        second = inputs._replace(unitary=shaken).log_hafnian(graph.counts, 0.75)
        if math.isinf(first.real + second.real) or not gaps(first, second) <= _TOLERANCE:
            return None
        # A `Scaled` is mantissa·2^exponent, so the last line can divide out the vertices' scales.
        value = Scaled.of_log(first)
        # The factors of a real matrix may be complex, and leave an imaginary part that is only
        # noise.
        is_real = not (graph.edges.imag.any() or graph.loops.imag.any())
        mantissa = complex(value.mantissa.real) if is_real else value.mantissa
        return Scaled(mantissa, value.exponent - int(self._exponents @ graph.counts))


def _shifted(values: Array, exponents: Array) -> Array:
    """Return values·2^exponents."""
    # Entries of very different sizes may overflow here, and `Factored.work` then declines them.
    with np.errstate(all="ignore"):
        return np.ldexp(values.real, exponents) + 1j * np.ldexp(values.imag, exponents)
