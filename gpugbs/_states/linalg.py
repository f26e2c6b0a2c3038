"""Decompositions that hold for equal and zero values."""

from collections.abc import Callable

import numpy as np

from gpugbs._types import Array

_EQUAL = 1e-12  # values this close, relative to the largest, differ by rounding alone


def orthonormal(columns: Array) -> Array:
    """Gram–Schmidt's basis: Q of the QR decomposition whose R has a positive diagonal."""
    q, r = np.linalg.qr(columns)
    return q * np.where(r.diagonal() == 0, 1, np.sign(r.diagonal()))


def _generic(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((columns, rows)).T


def positive_eigenpairs(matrix: Array, floor: float) -> tuple[Array, Array]:
    """The eigenvalues above `floor` of a real symmetric matrix, falling, with their vectors.

    LAPACK picks signs, and a basis among equal values, by rounding that changes with the number
    of threads. Samples depend on that basis, so it is replaced by one that does not.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > floor)[::-1]
    values, vectors = values[kept], vectors[:, kept]
    if not len(values):
        return values, vectors
    clusters = np.split(
        np.arange(len(kept)), 1 + np.flatnonzero(-np.diff(values) > _EQUAL * values[0])
    )
    generic = _generic(len(matrix), max(map(len, clusters)))
    for cluster in clusters:
        basis = vectors[:, cluster]
        vectors[:, cluster] = basis @ orthonormal(basis.T @ generic[:, : len(cluster)])
    return values, vectors


def takagi(symmetric: Array) -> tuple[Array, Array]:
    """λ ≥ 0 and a unitary U with symmetric = U·diag(λ)·Uᵀ."""
    size, real, imag = len(symmetric), symmetric.real, symmetric.imag
    floor = 1e-14 * float(np.linalg.norm(symmetric))
    values, vectors = positive_eigenpairs(np.block([[real, imag], [imag, -real]]), floor)
    columns = np.hstack([vectors[:size] + 1j * vectors[size:], _generic(size, size - len(values))])
    return np.pad(values, (0, size - len(values))), orthonormal(columns)


def hermitian_function(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.conj().T


def symplectic_form(modes: int) -> Array:
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes))


def williamson_pure_part(cov: Array) -> Array:
    """S·Sᵀ, where cov = S·D·Sᵀ. It is R·|iRΩR|⁻¹·R with R = √cov, so S itself is not needed."""
    root = hermitian_function(cov, np.sqrt)
    form = 1j * root @ symplectic_form(len(cov) // 2) @ root
    pure = root @ hermitian_function(form, lambda values: 1 / np.abs(values)).real @ root
    return (pure + pure.T) / 2


def without_noise(matrix: Array, floor: float) -> Array:
    """Symmetrise, and restore the zeros that rounding has hidden."""
    symmetric = (matrix + matrix.T) / 2
    symmetric[np.abs(symmetric) <= floor] = 0
    return symmetric


def components(matrix: Array) -> list[Array]:
    """The groups of indices that the non-zero entries of a symmetric matrix connect."""
    linked, unseen, groups = matrix != 0, np.ones(len(matrix), dtype=bool), []
    while unseen.any():
        before, frontier = unseen.copy(), np.array([unseen.argmax()])
        while len(frontier):
            unseen[frontier] = False
            frontier = np.flatnonzero(linked[frontier].any(axis=0) & unseen)
        groups.append(np.flatnonzero(before & ~unseen))
    return groups


def largest_matching(matrix: Array) -> int:
    """The most vertices that disjoint non-zero edges can cover: the rank of a Tutte matrix."""
    upper = np.triu(_generic(*matrix.shape) * (matrix != 0), 1)
    return int(np.linalg.matrix_rank(upper - upper.T))
