"""The formulas of the paper, arXiv:1908.10070, in plain numpy.

They are slow and obvious, and serve to check the fast code.

An ideal state has the same squeezing in all m inputs of a unitary U. W = U Uᵀ is its symmetric
unitary, and n is the total number of photons. A position list x holds the mode of each photon, and
a prefix is the start of such a list. Subsets of a list are subsets of its indices. Haf(x) is the
hafnian of the matrix W[xᵢ, xⱼ], and a list x has the probability |Haf(x)|²/fₙ among those of n
photons. The total n is even, since the photons come in pairs.

Theorem 1 gives the probability of a prefix X of k photons. `marginal_by_theorem`, `_matched_sum`
and `split_hafnian` explain the other symbols of the following list. In the paper's notation, these
formulas depart from the printed text as follows:

- In Theorem 1, B and e′ come from X∖a′ and not from X∖a.
- There, μ starts at max(k mod 2, 3k − 2j₁ − 2j₂ − n).
- F's binomial has the lower index (n − 3k + μ)/2 + j₁ + j₂, which is whole for odd m too.
- In the splitting lemma, a′ has n − 2k + 2j elements.

The paper also cuts the total off at a multiple of its most likely value. That value is 0 in its own
example, m = 36 with the squeezing r = 0.2, so nothing is cut off here.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpugbs._core.types import Array


def hafnian(matrix: Array, loop: bool = False) -> complex:
    """Sum over perfect matchings: vertex 0 takes each partner in turn, or its own loop."""

    def matchings(vertices: tuple[int, ...]) -> complex:
        if not vertices:
            return 1
        first, rest = vertices[0], vertices[1:]
        total = matrix[first, first] * matchings(rest) if loop else 0
        for index, partner in enumerate(rest):
            total += matrix[first, partner] * matchings(rest[:index] + rest[index + 1 :])
        return total

    return complex(matchings(tuple(range(len(matrix)))))


def permanent(matrix: Array) -> complex:
    """Sum, over all permutations σ, the product of the entries [i, σ(i)]."""
    rows = np.arange(len(matrix))
    orders = itertools.permutations(rows)
    return complex(sum(matrix[rows, np.array(order, dtype=int)].prod() for order in orders))


def collision_permanent(first: Sequence[int], second: Sequence[int]) -> float:
    """Return Per(S), where S[i, j] is 1 if photons first[i] and second[j] share a mode, else 0."""
    return permanent(np.equal.outer(first, second).astype(float)).real


def binomial(upper: float, lower: int) -> float:
    """Return C(upper, lower), for half-integer `upper` too. It is 0 for negative `lower`."""
    return math.prod((upper - i) / (i + 1) for i in range(lower)) if lower >= 0 else 0.0


def _splits(indices: Iterable[int], size: int) -> Iterator[tuple[list[int], list[int]]]:
    """Yield every subset of one size, together with its complement."""
    indices = list(indices)
    for subset in itertools.combinations(indices, size):
        yield list(subset), [index for index in indices if index not in subset]


def _haf(matrix: Array, indices: Sequence[int]) -> complex:
    """Return the hafnian of these rows and columns, which may be listed several times."""
    return hafnian(matrix[np.ix_(indices, indices)])


def split_hafnian(matrix: Array, k: int) -> complex:
    """Return the hafnian by the splitting lemma, with a cut after the first k vertices.

    Haf = Σ Haf(a)·Haf(a′)·Per(e, e′). The vertices a and a′ are matched on their own side of the
    cut, and the remaining ones, e and e′, are matched across it.
    """
    n, total = len(matrix), 0j
    # j pairs lie within the first k vertices. The other k − 2j need partners among the n − k beyond
    # the cut, which sets the least j. `a2` and `e2` are a′ and e′.
    for j in range(max(0, k - n // 2), k // 2 + 1):
        for a, e in _splits(range(k), 2 * j):
            for a2, e2 in _splits(range(k, n), n - 2 * k + 2 * j):
                total += _haf(matrix, a) * _haf(matrix, a2) * permanent(matrix[np.ix_(e, e2)])
    return total


def _f(n: int, m: int) -> float:
    """Return the normalisation fₙ, which is Σ |Haf(x)|² over all position lists of n photons.

    Each pattern s has n!/∏sᵢ! lists, and Σ |Haf(s)|²/∏sᵢ! is the coefficient of tⁿ in
    (1 − t²)^(−m/2), which is the binomial.
    """
    return math.factorial(n) * binomial((m + n) / 2 - 1, n // 2)


def marginal_by_summation(w: Array, prefix: Sequence[int], n: int) -> float:
    """Return qₙ(x₁ … x_k) by its definition, Σ |Haf(x)|²/fₙ over the other photons' modes.

    qₙ is the chance that the first k of n photons, listed in random order, lie in the modes
    `prefix`. The argument `w` is the matrix W.
    """
    others = itertools.product(range(len(w)), repeat=n - len(prefix))
    return sum(abs(_haf(w, [*prefix, *rest])) ** 2 for rest in others) / _f(n, len(w))


def _matched_sum(r: Array, x: Array, left: Iterable[int], right: Sequence[int], mu: int) -> complex:
    """Return Σ Per(S_AB)·Haf(e)·conj Haf(e′), with the hafnians taken from the matrix `r`.

    The sum runs over all ways to split `left` into A and e, and `right` into B and e′, with |A| =
    |B| = μ.

    `x` is the prefix, `r` is the matrix W[xᵢ, xⱼ], and `left` and `right` list indices into both.
    S_AB is the matrix of `collision_permanent`, for the photons A and B.
    """
    return sum(
        (
            collision_permanent(list(x[a]), list(x[b])) * _haf(r, e) * _haf(r, e2).conjugate()
            for a, e in _splits(left, mu)
            for b, e2 in _splits(right, mu)
        ),
        start=0j,
    )


def marginal_by_theorem(w: Array, prefix: Sequence[int], n: int) -> float:
    """Return qₙ(x₁ … x_k) by Theorem 1 with all its sums: over j₁, j₂, a, a′, μ, A and B.

    The subsets a and a′ of the prefix have 2·j₁ and 2·j₂ photons, which are matched among
    themselves, in the hafnian and in its conjugate. `_matched_sum` deals with the other photons.

    A term of |Haf|² is a matching from the hafnian and one from its conjugate. Together they form
    closed cycles among the n − k photons outside the prefix, and paths through those photons that
    end in the prefix. Since W·W̄ = I, the sum over their modes leaves m for each cycle. A path from
    the hafnian's side to the conjugate's leaves 1 if its ends share a mode, and there are μ of
    those. A path that returns to its own side leaves an entry of W or W̄.

    `sizes` has the values of μ for which the outer photons suffice. `paths` is the binomial of the
    paper's factor F. Its lower index is the number of pairs of outer photons that the shortest
    paths leave over, and it counts the ways to put those into longer paths and into cycles.

    A shortest path has one outer photon if it crosses, and two if it returns. There are
    P = k − j₁ − j₂ paths, and each can take any number of further pairs, which is the series
    1/(1 − t). The cycles give (1 − t)^(−m/2), as in `_f`. So for L spare pairs the binomial is the
    coefficient of t^L in (1 − t)^(−P − m/2). The (n − k)! assigns the outer photons to the places.
    """
    m, k, x = len(w), len(prefix), np.array(prefix, dtype=int)
    r, total = w[np.ix_(x, x)], 0j
    for j1, j2 in itertools.product(range(max(0, k - n // 2), k // 2 + 1), repeat=2):
        sizes = range(max(k % 2, 3 * k - 2 * (j1 + j2) - n), k - 2 * max(j1, j2) + 1, 2)
        for a, left in _splits(range(k), 2 * j1):
            for a2, right in _splits(range(k), 2 * j2):
                outside = _haf(r, a) * _haf(r, a2).conjugate()
                for mu in sizes:
                    paths = binomial((n - k + mu + m) / 2 - 1, (n - 3 * k + mu) // 2 + j1 + j2)
                    total += outside * paths * _matched_sum(r, x, left, right, mu)
    return math.factorial(n - k) * total.real / _f(n, m)


def marginal_folded(w: Array, prefix: Sequence[int], n: int) -> float:
    """Return qₙ(x₁ … x_k) by Theorem 1, with the sums over j₁, j₂, a and a′ in closed form.

    A pair within the prefix leaves the same entry of W as a path that returns to its own side (see
    `marginal_by_theorem`), so it counts as such a path with no outer photon. There are then always
    k paths, of which only the μ that cross need an outer photon. The binomial shares the other
    (n − k − μ)/2 pairs out among the paths and the cycles.
    """
    m, k, x = len(w), len(prefix), np.array(prefix, dtype=int)
    total = sum(
        binomial((n + k - mu + m) / 2 - 1, (n - k - mu) // 2)
        * _matched_sum(w[np.ix_(x, x)], x, range(k), range(k), mu)
        for mu in range(k % 2, min(k, n - k) + 1, 2)
    )
    return math.factorial(n - k) * total.real / _f(n, m)


def pattern_probabilities(w: Array, n: int) -> tuple[Array, Array]:
    """Return every pattern s of n photons, and its probability pₙ(s) = n!·|Haf(s)|²/(fₙ·∏sᵢ!).

    A pattern has the count of each mode, and the patterns are returned as patterns × modes. Each is
    found from its sorted position list, and has n!/∏sᵢ! orderings of that list.
    """
    m = len(w)
    lists = list(itertools.combinations_with_replacement(range(m), n))
    patterns = np.array([np.bincount(np.array(x, dtype=int), minlength=m) for x in lists])
    orderings = [math.factorial(n) / math.prod(map(math.factorial, s)) for s in patterns]
    return patterns, np.array([abs(_haf(w, x)) ** 2 for x in lists]) * orderings / _f(n, m)


def brute_force_sample(w: Array, n: int, shots: int, generator: np.random.Generator) -> Array:
    """Sample as the paper's baseline does: list every pattern with its probability, then draw."""
    patterns, probabilities = pattern_probabilities(w, n)
    return patterns[generator.choice(len(patterns), size=shots, p=probabilities)]
