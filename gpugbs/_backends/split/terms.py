"""Evaluate the parts of a split hafnian. docs/sweep.md derives them.

A hafnian's memory doubles with each pair of vertices, so one that does not fit is *split* by taking
out a set Q of q pairs. A loop hafnian is the mean of a product of formal Gaussian variables, one
for each vertex, with the edges as their covariance. The factor y·y′ of pair j is replaced by
exp(xⱼ·y·y′), in which it is the coefficient of xⱼ. The integral over Q is then Gaussian, and leaves
a smaller matrix on the other vertices R. A *term* is the sweep of that matrix for one choice of x.
The wanted *cofactors*, the hafnians with one vertex left out, are the coefficient of x₁·…·x_q in
the result. `series.py` finds that by averaging the terms over the signs and phases of a small x.

The *sweep* is the algorithm that finds all cofactors of a matrix at once, and a *program* is the
list of steps by which a back end runs it. A hafnian's *edges* are its matrix's entries, and a
vertex's *loop* is its weight if it stays unmatched.

A *back end* is a CPU or a GPU. It takes the edges as a `Graph`, and a `Batch` with one row, or
*shot*, for each hafnian. A vertex's *kind* is its row in the edges. Vertices of one kind are equal,
and the sweep saves work on equal pairs of them.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._backends.tasks import counting, program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.task import Backend
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array


class NoRoom(CapacityError):
    """The terms do not fit in the memory that the device had reported as free."""


def term_program(counts: counting.Counts, loops: bool) -> program.Program:
    """Return the program of one term: the pairs of R, and u paired with a vertex without edges.

    `counts` tells how often each distinct pair occurs in R, and u is the sweep's one unpaired
    vertex. A program needs whole pairs, and reports the cofactors of all vertices before its last,
    so the added vertex only fills that place. Each distinct pair has at most two kinds of vertex,
    and u and the added vertex make two more.

    With `balance`, the program would rescale the vertices, and each term's cofactors would come
    back with scales of their own in them. `Problem.terms` uses the cofactors as they are. Nor do
    they need balancing, since `shot.py` has scaled the matrix before it is split.
    """
    # The first three arguments are the number of pairs, whether there are loops, and a bound on the
    # number of kinds. The fourth gives the numbers of equal pairs, on which the time and the memory
    # depend.
    return program.hafnian(sum(counts) + 1, loops, 2 * len(counts) + 2, counts, balance=False)


@dataclass(frozen=True, eq=False)
class Problem:
    """A sweep to be split. Its vertices are the pairs of Q, then those of R, and last u.

    u is the one vertex without a partner, so their number is odd. `vertices` has indices into
    `edges` and `loops`, which list each distinct vertex once.
    """

    edges: Array  # between the distinct vertices
    loops: Array | None  # or None for a hafnian without loops
    vertices: Array
    q: int  # the number of pairs in Q

    @property
    def program(self) -> program.Program:
        """The program of each term, which has the equal pairs that R allows."""
        # `counts_of` pairs the vertices anew so that many pairs are equal, and returns how often
        # each distinct pair occurs.
        counts = counting.counts_of(self.vertices[2 * self.q : -1].tolist())
        return term_program(counts, self.loops is not None)

    @property
    def within_q(self) -> Array:
        """The edges among the vertices of Q, with zeros on the diagonal.

        No matching joins a vertex to itself, so the diagonal cannot change the wanted coefficient.
        It would only raise this matrix's norm, which bounds the x that `series.py` may choose.
        """
        block = self.edges[np.ix_(self.vertices[: 2 * self.q], self.vertices[: 2 * self.q])]
        return block - np.diag(block.diagonal())

    def terms(self, backend: Backend, x: Array, limit: int) -> Array:
        """Return for each row of x every vertex's cofactor and then the loop hafnian, over ∏xⱼ.

        x is terms × q, and the result is terms × (vertices + 1). The back end may use `limit`
        bytes. Dividing by ∏xⱼ makes the wanted coefficient the constant one.
        """
        q, (removed, rest) = self.q, np.split(self.vertices, [2 * self.q])
        loops = np.zeros(len(self.edges)) if self.loops is None else self.loops
        # For each term, `swap` has a block [[0, xⱼ], [xⱼ, 0]] for pair j. The partner of i is
        # i ^ 1.
        swap = np.zeros((len(x), 2 * q, 2 * q), dtype=complex)
        swap[:, np.arange(2 * q), np.arange(2 * q) ^ 1] = np.repeat(x, 2, axis=1)
        # Let A be the edges, Q the removed vertices, γ their loops and S = `swap`. With
        # G = (I − S·A_QQ)⁻¹·S, the Gaussian integral over Q adds linksᵀ·G·links to the edges and
        # γᵀ·G·links to the loops, and gives the factor exp(γᵀ·G·γ/2)/√det(I − S·A_QQ). Here `links`
        # has the edges from Q to every distinct vertex.
        shrunk = np.eye(2 * q) - swap @ self.within_q
        g, links, gamma = np.linalg.solve(shrunk, swap), self.edges[removed], loops[removed]
        # `series.py` keeps x so small that every eigenvalue of `shrunk` lies within 1 of 1. Their
        # principal roots therefore give the branch of √det that is 1 at x = 0, as the series needs.
        logs = gamma @ g @ gamma / 2 - np.log(np.linalg.eigvals(shrunk)).sum(axis=1) / 2

        edges = self.edges + links.T @ g @ links
        # Rounding's asymmetry is averaged away, and the padding is the vertex without edges. Each
        # term is then one shot of a batch, with a matrix of its own.
        edges = np.pad((edges + edges.swapaxes(1, 2)) / 2, ((0, 0), (0, 1), (0, 1)))
        own_loops = (
            None if self.loops is None else np.pad(loops + gamma @ g @ links, ((0, 0), (0, 1)))
        )
        # `Batch.placed` takes each shot's vertices and its loops. All shots have the same vertices:
        # those of R, then u, and then the added one.
        batch = Batch.placed(np.tile(np.append(rest, len(self.edges)), (len(x), 1)), own_loops)
        # This array asks the back end for the cofactors. A status other than 0 is a failure.
        batch.cofactors = np.zeros((len(x), len(rest) + 2), dtype=complex)
        backend.execute(self.program, Graph(edges), batch, limit)
        if batch.status.any():
            raise NoRoom(f"{backend.name} no longer has room for the parts of a split hafnian")
        # The columns belong to R and u, then to the added vertex, and last to that vertex's loop,
        # whose cofactor is the loop hafnian of R and u. Without loops, that hafnian is 0, since R
        # and u are an odd number of vertices.
        of_rest = batch.cofactors[:, :-2]
        whole = np.zeros((len(x), 1)) if self.loops is None else batch.cofactors[:, -1:]
        # With the cofactors D and the loop hafnian L of the rest, those of Q are G·(A_QR·D + γ·L).
        of_removed = g @ (of_rest @ links[:, rest].T + whole * gamma)[..., None]
        factors = np.exp(logs) / x.prod(axis=1)
        return factors[:, None] * np.hstack([of_removed[..., 0], of_rest, whole])
