"""Matrix decompositions that stay valid and reproducible when values are equal or zero.

Small helpers for matrices and their graphs are here too. `interruptible(f, matrix)` is f(matrix),
run so that Ctrl-C can end the wait. The tolerances here are chosen, as margins above the rounding
of doubles, which is about 10⁻¹⁶.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.interruptible import interruptible

SMALL_SIZE = 256  # any decomposition of up to so many rows takes well under a second
_NOISE = 1e-14  # a singular value up to this share of the largest is rounding, and counts as 0
_EQUAL = 1e-12  # values this close, relative to the largest, differ by rounding alone
# `generic` copies a small matrix from these numbers, which is quicker than making a new generator.
# Their count is chosen, and changes no result.
_FIRST_NORMALS = np.random.default_rng(0).standard_normal(1024)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of a Hermitian matrix, and its eigenvectors as columns."""
    values, vectors = interruptible(np.linalg.eigh, matrix)
    return values, vectors


def is_positive_definite(matrix: Array) -> bool:
    """Tell by Cholesky's method, at a tenth of the cost of the eigenvalues."""
    try:
        interruptible(np.linalg.cholesky, matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def orthonormal(columns: Array) -> Array:
    """Return Gram–Schmidt's basis, which is the Q of a QR whose R has a positive diagonal."""
    q, r = interruptible(np.linalg.qr, columns)
    # Each column of Q takes over the sign or phase of its entry in R's diagonal, if that has one.
    return q * np.where(r.diagonal() == 0, 1, np.sign(r.diagonal()))


def generic(rows: int, columns: int) -> Array:
    """Return a matrix of normal random numbers, which is the same in every call.

    It serves where a matrix only has to be free of any pattern. It is filled column by column, so
    its first columns do not depend on how many are asked for.
    """
    if rows * columns <= len(_FIRST_NORMALS):
        return _FIRST_NORMALS[: rows * columns].reshape(columns, rows).copy().T
    return np.random.default_rng(0).standard_normal((columns, rows)).T


def is_narrow(rank: int, size: int) -> bool:
    """Tell whether `rank` vectors are so few beside `size` that it pays to work in their span.

    `size` is the length of the vectors. The limit of a quarter is chosen, and a size that is quick
    to decompose anyway never counts.
    """
    return size > SMALL_SIZE and 4 * rank <= size


def narrow_span(*matrices: Array) -> Array | None:
    """Return an orthonormal basis for all the matrices' columns, or None unless `is_narrow` holds.

    Random combinations of the columns find it, in time that is linear in the rank. Their number
    doubles until they are no longer independent.

    The matrices have equally many rows. Each is divided by its largest entry, so that a small one
    is not taken for the noise of a large one, and a matrix of zeros is left out.
    """
    size, lit = len(matrices[0]), [each / top for each in matrices if (top := np.abs(each).max())]
    # The first count and the 4 spare combinations below are chosen. A count is reached only if half
    # of it was too few, so the search ends once that half is no longer narrow.
    count = 8
    while lit and is_narrow(count // 2, size):
        probes = np.random.default_rng(0).standard_normal
        mixed = sum(each @ probes((each.shape[1], count)) for each in lit)
        left, values, _ = interruptible(
            partial(np.linalg.svd, full_matrices=False), np.asarray(mixed)
        )
        rank = int(np.count_nonzero(values > _NOISE * values[0]))
        if rank <= count - 4:  # a few spare combinations show that none is missing
            return left[:, :rank] if is_narrow(rank, size) else None
        count *= 2
    return None


def positive_eigenpairs(values: Array, vectors: Array, floor: float) -> tuple[Array, Array]:
    """Return the eigenpairs of a real symmetric matrix above `floor`, in falling order.

    LAPACK picks signs, and a basis among equal values, by rounding that changes with the number
    of threads. A sampler multiplies its random numbers by these vectors, so one seed would give
    different samples. The basis is therefore replaced by one that does not depend on that rounding.

    `values` and `vectors` are as `eigh` returns them, with the values rising.
    """
    kept = np.flatnonzero(values > floor)[::-1]
    values, vectors = values[kept], vectors[:, kept]
    if not len(values):
        return values, vectors
    # A cluster is a run of equal values. Its new basis comes from projecting fixed vectors onto its
    # eigenspace and making them orthonormal, which depends on that space alone. For a single
    # vector, this only fixes the sign.
    clusters = np.split(
        np.arange(len(kept)), 1 + np.flatnonzero(-np.diff(values) > _EQUAL * values[0])
    )
    probes = generic(len(vectors), max(map(len, clusters)))
    for cluster in clusters:
        basis = vectors[:, cluster]
        turn = basis.T @ probes[:, : len(cluster)]
        vectors[:, cluster] = basis @ (orthonormal(turn) if turn.size > 1 else np.copysign(1, turn))
    return values, vectors


def takagi(symmetric: Array) -> tuple[Array, Array]:
    """Return λ ≥ 0 and a unitary U with symmetric = U·diag(λ)·Uᵀ.

    The real matrix [[Re, Im], [Im, −Re]] has the eigenvalues ±λ, and the eigenvectors of +λ hold
    the real and imaginary parts of U. Multiplying a column by i gives an eigenvector of −λ, which
    is orthogonal to all those of +λ, so the columns are orthonormal as complex vectors too. Generic
    columns complete U where λ = 0.
    """
    size, real, imag = len(symmetric), symmetric.real, symmetric.imag
    # A λ below this floor is rounding, and counts as 0. The others come in falling order.
    floor = 1e-13 * float(np.linalg.norm(symmetric))
    values, vectors = positive_eigenpairs(*eigh(np.block([[real, imag], [imag, -real]])), floor)
    columns = np.hstack([vectors[:size] + 1j * vectors[size:], generic(size, size - len(values))])
    return np.pad(values, (0, size - len(values))), orthonormal(columns)


def hermitian_function(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the eigenvalues of a Hermitian matrix."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)) @ vectors.conj().T


def clipped(matrix: Array) -> Array:
    """Return the matrix with its singular values cut down to at most 1."""
    left, values, right = interruptible(np.linalg.svd, matrix)
    return (left * np.minimum(values, 1)) @ right


def symplectic_form(modes: int) -> Array:
    """Return Ω = [[0, I], [−I, 0]], for the order x₁ … x_m, p₁ … p_m."""
    return np.eye(2 * modes, k=modes) - np.eye(2 * modes, k=-modes)


def without_noise(matrix: Array, floor: float) -> Array:
    """Symmetrise, and restore the zeros that rounding has hidden: the entries up to `floor`."""
    symmetric = (matrix + matrix.T) / 2
    symmetric[np.abs(symmetric) <= floor] = 0
    return symmetric


def components(matrix: Array) -> list[Array]:
    """Return the groups of indices that the non-zero entries of a symmetric matrix connect."""
    linked, unseen, groups = matrix != 0, np.ones(len(matrix), dtype=bool), []
    # Each group grows from the first unseen index, by a breadth-first search.
    while unseen.any():
        before, frontier = unseen.copy(), np.array([unseen.argmax()])
        while len(frontier):
            unseen[frontier] = False
            frontier = np.flatnonzero(linked[frontier].any(axis=0) & unseen)
        groups.append(np.flatnonzero(before & ~unseen))
    return groups


def largest_matching(matrix: Array) -> int:
    """Return the most vertices that disjoint edges can cover, as the rank of a Tutte matrix.

    That is an antisymmetric matrix with a random number for each edge, which is each entry of
    `matrix` off its diagonal that is not 0.

    By a theorem of Tutte and Lovász, that rank is twice the size of the largest matching, for
    almost all values of the random numbers.
    """
    upper = np.triu(generic(*matrix.shape) * (matrix != 0), 1)
    return int(np.linalg.matrix_rank(upper - upper.T))


def is_isometry(matrix: Array) -> bool:
    """Tell whether the columns are orthonormal, by trying a few random vectors."""
    probes = generic(matrix.shape[1], 3)
    # This is (MᴴM − I)·probes for the matrix M, computed without forming MᴴM or copying M.
    defect = ((matrix @ probes).conj().T @ matrix).conj().T - probes
    return bool(np.abs(defect).max(initial=0) <= 1e-11)
