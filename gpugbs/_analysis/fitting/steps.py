"""One step of Gauss and Newton's method, within the limits of the parameters.

The method replaces the cost of a fit by a quadratic in the step. Its matrix is called the
*curvature*, and minus half its gradient the *pull*. `search.py` computes both.

A `vector` holds the fitted numbers, such as squeezings and transmissions, and `Parameters` knows
their limits. Its `broken_limits(vector)` returns those that the vector breaks, as the `rows` and
`bounds` of the inequalities rows·vector ≤ bounds. The caller applies a step with
`Parameters.moved`, which puts whatever lies beyond a limit back on it.
"""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from gpugbs._analysis.fitting.parameters import Parameters
from gpugbs._core.types import Array

# This chosen number ends the rounds of `limited_step`. Whatever limit the step then still breaks is
# enforced by `Parameters.moved`.
_MOST_ROUNDS = 40


def factorised(curvature: Array) -> Array:
    """Return Cholesky's lower factor of a symmetric matrix, which is overwritten.

    The diagonal is first raised by a few hundred roundings. The matrix is the data's part, which is
    singular if the data leave some direction open, plus the prior's, which holds the parameters
    near their first values. With very many shots the rounding of the former exceeds the latter. The
    sum might then not be positive definite.
    """
    curvature[np.diag_indices(len(curvature))] *= 1 + 1e-13
    # The transpose is the same matrix in Fortran's order, which LAPACK can overwrite without a
    # copy.
    return cholesky(curvature.T, lower=True, overwrite_a=True)


def limited_step(parameters: Parameters, vector: Array, curvature: Array, pull: Array) -> Array:
    """Return the step s that minimises sᵀ·curvature·s − 2·pullᵀ·s, and keeps vector + s valid.

    Some parameters have bounds, and the interferometer must not amplify light. For one
    superposition of the inputs, the latter is a linear limit on the transmissions, but there are
    infinitely many superpositions. So limits are added as the step breaks them. They are dropped
    when they are slack, and come back if a later round breaks them.

    Let `free` be the best step without limits, and curvature = L·Lᵀ. Apart from a constant, the
    cost is then |y|², for the correction y = Lᵀ·(free − s). A limit row·(vector + s) ≤ bound
    becomes normal·y ≥ excess, where the normal is L⁻¹·row and the excess is the amount by which
    `free` breaks it. Each round looks for the shortest y that keeps the limits, which is a problem
    of non-negative least squares (Lawson and Hanson, Solving Least Squares Problems, chapter 23).

    The matrix `curvature` is overwritten.
    """
    factor = factorised(curvature)
    step = free = cho_solve((factor, True), pull)
    normals, excesses = np.zeros((len(vector), 0)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        rows, bounds = parameters.broken_limits(vector + step)
        if not len(rows):
            break
        # `normals` has a column for each limit. Each limit is scaled to a normal of length 1.
        added = solve_triangular(factor, rows.T, lower=True)
        lengths = np.linalg.norm(added, axis=0)
        normals = np.hstack([normals, added / lengths])
        excesses = np.append(excesses, (rows @ (vector + free) - bounds) / lengths)
        # With the normals G and the excesses h, find the f ≥ 0 that brings (G·f, h·f) nearest to
        # (0, 1). Then y = G·f/(1 − h·f). That difference would lose its digits for a long y, so h
        # and y are measured in a `unit` of about the length of y. The entries of f are proportional
        # to the limits' Lagrange multipliers, and are 0 for slack ones. The limit on the iterations
        # is a generous choice.
        unit = np.linalg.norm(excesses.clip(0)) + 1e-300
        target = np.append(np.zeros(len(vector)), 1)
        system = np.vstack([normals, excesses / unit])
        forces = nnls(system, target, maxiter=30 * len(excesses) + 100)[0]
        correction = unit * (normals @ forces) / (1 - system[-1] @ forces)
        step = free - solve_triangular(factor, correction, lower=True, trans="T")
        normals, excesses = normals[:, forces > 0], excesses[forces > 0]
    return step
