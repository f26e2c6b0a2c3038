"""One step of Gauss and Newton's method, within the limits of the parameters."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from gpugbs._analysis.fitting.parameters import Parameters
from gpugbs._core.types import Array

_MOST_ROUNDS = 40


def factorised(curvature: Array) -> Array:
    """Return Cholesky's lower factor, in place of the matrix.

    The diagonal is raised a little first, since with very many shots the rounding of the data's
    part exceeds the prior's.
    """
    curvature[np.diag_indices(len(curvature))] *= 1 + 1e-13
    return cholesky(curvature.T, lower=True, overwrite_a=True)


def limited_step(parameters: Parameters, vector: Array, curvature: Array, pull: Array) -> Array:
    """Return the step s that minimises sᵀ·curvature·s − 2·pullᵀ·s, and keeps the vector valid.

    That the matrix must not amplify is a linear limit for each mode of the inputs, of which there
    are infinitely many. So limits are added as the step breaks them, and dropped when they are
    slack. With curvature = L·Lᵀ, each round looks for the shortest correction Lᵀ·(free − s) that
    keeps them, which is a problem of non-negative least squares (Lawson and Hanson, chapter 23).
    The matrix `curvature` is overwritten.
    """
    factor = factorised(curvature)
    step = free = cho_solve((factor, True), pull)
    normals, excesses = np.zeros((len(vector), 0)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        rows, bounds = parameters.broken_limits(vector + step)
        if not len(rows):
            break
        added = solve_triangular(factor, rows.T, lower=True)
        lengths = np.linalg.norm(added, axis=0)
        normals = np.hstack([normals, added / lengths])
        excesses = np.append(excesses, (rows @ (vector + free) - bounds) / lengths)
        unit = np.linalg.norm(excesses.clip(0)) + 1e-300
        target = np.append(np.zeros(len(vector)), 1)
        system = np.vstack([normals, excesses / unit])
        forces = nnls(system, target, maxiter=30 * len(excesses) + 100)[0]
        correction = unit * (normals @ forces) / (1 - system[-1] @ forces)
        step = free - solve_triangular(factor, correction, lower=True, trans="T")
        normals, excesses = normals[:, forces > 0], excesses[forces > 0]
    return step
