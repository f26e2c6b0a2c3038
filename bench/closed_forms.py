"""Make large matrices whose hafnians are known, for the benchmarks and the tests."""

import math
from functools import cache

import numpy as np

from gpugbs import _reference


def _complex_normal(generator: np.random.Generator, *shape: int) -> np.ndarray:
    return generator.standard_normal((*shape, 2)) @ [1, 1j]


def _shuffled(matrix: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    order = generator.permutation(len(matrix))
    return matrix[np.ix_(order, order)]


def rank_one(n: int) -> tuple[np.ndarray, complex]:
    """Return a matrix v·vᵀ and its hafnian, which is (n − 1)!!·∏vᵢ."""
    v = _complex_normal(np.random.default_rng(n), n)
    return np.outer(v, v), math.prod(range(1, n, 2)) * complex(v.prod())


def block_diagonal(n: int) -> tuple[np.ndarray, complex]:
    """Return a shuffled block-diagonal matrix and its hafnian, the product over its blocks.

    Negligible entries join the blocks, so that gpugbs cannot compute them apart.
    """
    generator, matrix, product = np.random.default_rng(n), np.zeros((n, n), dtype=complex), 1 + 0j
    for start in range(0, n, 10):
        block = _complex_normal(generator, *[min(10, n - start)] * 2)
        matrix[start : start + 10, start : start + 10] = block + block.T
        product *= _reference.hafnian(block + block.T)
    return _shuffled(matrix + 1e-30 * (matrix == 0), generator), product


def _permanent(matrix: np.ndarray) -> complex:
    """Return the permanent by expanding along the rows, which involves no subtraction.

    The table holds, for each subset of k columns, the permanent of the first k rows in them.
    """
    size = len(matrix)
    subsets = np.arange(1 << size, dtype=np.int32)
    sizes, table = np.bitwise_count(subsets), np.zeros(1 << size, dtype=complex)
    table[0] = 1
    for row in range(size):
        layer = subsets[sizes == row]
        for column in range(size):
            without = layer[layer >> column & 1 == 0]
            table[without | 1 << column] += matrix[row, column] * table[without]
    return complex(table[-1])


@cache
def bipartite(n: int) -> tuple[np.ndarray, complex]:
    """Return the matrix [[0, B], [Bᵀ, 0]], shuffled, and its hafnian, which is Per(B)."""
    generator = np.random.default_rng(n)
    block = _complex_normal(generator, n // 2, n // 2)
    matrix = np.block([[0 * block, block], [block.T, 0 * block]])
    return _shuffled(matrix, generator), _permanent(block)


CLOSED_FORMS = {"rank one": rank_one, "block-diagonal": block_diagonal, "bipartite": bipartite}
