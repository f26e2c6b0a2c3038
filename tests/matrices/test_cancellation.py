"""Hafnians and permanents whose terms cancel, against exact arithmetic in Python's integers."""

import math
import sys
from fractions import Fraction
from functools import cache, partial

import numpy as np
import pytest
from helpers import random_symmetric, slow
from scipy import linalg

from gpugbs import CapacityError, GaussianState, haar_unitary, hafnian, permanent
from gpugbs._matrices import dispatch, exact, modular
from gpugbs._matrices.exact import Exact
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.sweeps import Machine

ONE = np.array([[7.0, 9], [11, -14]])  # its permanent is −98 + 99


def true_hafnian(edges, loops=None, counts=None):
    """Expand along the first vertex in Gaussian integers, and round only the result."""
    size = len(edges)
    rows = [list(map(complex, row)) for row in (*edges, np.zeros(size) if loops is None else loops)]
    parts = [[(Fraction(z.real), Fraction(z.imag)) for z in row] for row in rows]
    unit = max(part.denominator for row in parts for entry in row for part in entry)
    units = [unit**2] * size + [unit]  # each vertex is scaled by `unit`
    whole = [
        [(int(x * u), int(y * u)) for x, y in row] for row, u in zip(parts, units, strict=True)
    ]

    @cache
    def expand(left):
        if not any(left):
            return 1, 0
        i, real, imag = next(at for at, count in enumerate(left) if count), 0, 0
        rest = (*left[:i], left[i] - 1, *left[i + 1 :])
        for j in range(i, size + 1):
            times, (a, b) = 1 if j == size else rest[j], whole[j][i]
            if times and (a or b):
                x, y = expand(rest if j == size else (*rest[:j], rest[j] - 1, *rest[j + 1 :]))
                real, imag = real + times * (a * x - b * y), imag + times * (a * y + b * x)
        return real, imag

    counts = (1,) * size if counts is None else tuple(map(int, counts))
    return complex(*(part / unit ** sum(counts) for part in expand(counts)))


def true_value(matrix, loop):
    return true_hafnian(matrix, matrix.diagonal() * loop)


def bipartite(block):
    return np.block([[0 * block, block], [block.T, 0 * block]])


def true_permanent(matrix):
    return true_hafnian(bipartite(matrix))


def by_both_routes(matrix, **options):
    """A small matrix alone takes a short cut, and a stack of one goes through the back end."""
    return [hafnian(matrix, **options), hafnian(np.asarray(matrix)[None], **options)[0]]


def close(expected):
    return pytest.approx(expected, rel=1e-6, abs=0)


def draw(rng, kind, *shape):
    """Entries whose terms have random phases, or line up, or have very different sizes."""
    real, imag = rng.standard_normal((2, *shape))
    return {
        "real": real,
        "complex": real + 1j * imag,
        "aligned": 1 + real / 100,
        "sparse": (real + 1j * imag) * (rng.random(shape) < 0.5),
        "wild": real * 10 ** (3 * imag),
    }[kind]


KINDS = ["real", "complex", "aligned", "sparse", "wild"]


def symmetric(matrix):
    return np.tril(matrix) + np.tril(matrix, -1).T


def cancelled(matrix, value, row, left, is_symmetric=True):
    """Change one entry of a row, in which the value is linear, until only `left` of it remains."""
    column = np.abs(matrix[row] * (np.arange(len(matrix)) != row)).argmax()
    change = np.zeros_like(matrix)
    change[row, column] = matrix[row, column]
    change = change + change.T if is_symmetric else change
    before = value(matrix)
    share = (1 - left) * before / (value(matrix + change) - before or 1)
    return matrix - (share if np.iscomplexobj(matrix) else share.real) * change


LEFT = [1e-6, 1e-9, 1e-12, 0]


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [4, 7, 10, 14, slow(18)])
def test_cancelling_hafnians(n, kind, loop):
    rng, n = np.random.default_rng(n), n + (n % 2 and not loop)
    matrix = symmetric(draw(rng, kind, n, n))
    stack = [
        cancelled(matrix, lambda each: hafnian(each, loop=loop), rng.integers(n), left)
        for left in LEFT
    ]
    expected = [true_value(each, loop) for each in (matrix, *stack)]
    assert [hafnian(each, loop=loop) for each in (matrix, *stack)] == close(expected)
    assert hafnian([matrix, *stack], loop=loop) == close(expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 5, 9, slow(13)])
def test_cancelling_permanents(n, kind):
    rng = np.random.default_rng(n)
    matrix = draw(rng, kind, n, n)
    stack = [matrix, *(cancelled(matrix, permanent, rng.integers(n), x, False) for x in LEFT)]
    expected = list(map(true_permanent, stack))
    assert list(map(permanent, stack)) == close(expected)
    assert permanent(stack) == close(expected)


def test_cancelling_stacks_on_a_device(device):
    rng = np.random.default_rng(1)
    plain = symmetric(draw(rng, "complex", 8, 8))
    lopsided = plain * (np.add.outer(*[np.arange(8) > 4] * 2))  # it has no perfect matching
    stack = np.array([plain, cancelled(plain, hafnian, 3, 1e-12), lopsided, np.abs(plain)])
    given = sys.modules["cupy"].asarray(stack) if device != "cpu" else stack
    for loop in (False, True):
        expected = [true_value(each, loop) for each in stack]
        found = hafnian(given, loop=loop, device=device)
        assert (found if given is stack else found.get()) == close(expected)
    stack = np.array([plain, cancelled(plain, permanent, 3, 1e-12, False), lopsided])
    assert permanent(stack, device=device) == close(list(map(true_permanent, stack)))


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("counts", [[9, 8, 1], [12, 9, 6, 1], [30, 29, 1]], ids=str)
@pytest.mark.parametrize("left", [1e-9, 0])
def test_cancelling_hafnians_with_equal_rows(counts, left, loop):
    rng, kinds = np.random.default_rng(2), np.arange(len(counts)).repeat(counts)
    edges = symmetric(draw(rng, "complex", len(counts), len(counts)))

    def spread(few):
        return few[np.ix_(kinds, kinds)]

    edges = cancelled(edges, lambda few: hafnian(spread(few), loop=loop), len(counts) - 1, left)
    expected = true_hafnian(edges, edges.diagonal() * loop, counts)
    assert by_both_routes(spread(edges), loop=loop) == close([expected] * 2)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("left", LEFT)
def test_cancelling_banded_hafnians(left, loop):
    rng = np.random.default_rng(3)
    matrix = symmetric(np.triu(draw(rng, "real", 60, 60), -3))
    matrix = cancelled(matrix, lambda each: hafnian(each, loop=loop), 31, left)
    assert hafnian(matrix, loop=loop) == close(true_value(matrix, loop))


@pytest.mark.parametrize("n", [26, slow(36)])
@pytest.mark.parametrize("row", [0, 13, -1])
def test_terms_that_line_up_and_then_cancel(n, row):
    """Haf(v·vᵀ) is far larger than random phases would make it, and so are its rounding errors."""
    v = 1 + np.random.default_rng(4).integers(1 << 20, size=n) / 2**20
    signs = np.resize([1, -1], n - 1) * np.append(np.ones(n - 2), 2.0**-40)
    others = np.arange(n) != row % n
    matrix = np.outer(v, v)
    matrix[row, others] = matrix[others, row] = signs * v[others]
    expected = 2.0**-40 * math.prod(range(1, n - 2, 2)) * v[others].prod()
    assert hafnian(matrix) == close(expected)


def test_a_split_hafnian_that_cancels():
    matrix = random_symmetric(16)
    for left in (1e-5, 1e-12):
        small = cancelled(matrix, hafnian, 15, left)
        assert hafnian(small, memory=4000) == close(true_value(small, False))
    assert hafnian(np.ones((20, 20)), memory=13_000) == math.prod(range(1, 20, 2))


@pytest.mark.parametrize("blocks", [4, 7, 9, slow(12)])
@pytest.mark.parametrize("added", [0, 1e-30])
def test_blocks_that_each_cancel_a_little(blocks, added):
    matrix = np.kron(np.eye(blocks), ONE) + added
    assert permanent(matrix) == close(1)
    assert hafnian(bipartite(matrix)) == close(1)


def test_column_sums_that_cancel_in_every_term():
    """Glynn's terms are all small here, so their sizes do not show what has been lost."""
    matrix = linalg.block_diag([[0.3, 0.3], [0.7, -0.7 + 1e-12]], np.ones((14, 14))) + 1e-17
    expected = true_permanent(matrix[:2, :2]) * math.factorial(14)
    assert permanent([matrix, matrix.T]) == close([expected] * 2)


def whole(rng, is_complex, *shape):
    real, imag = rng.integers(-3, 4, size=(2, *shape))
    return real + 1j * imag if is_complex else real.astype(float)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("n", [6, 12, 18, slow(24)])
def test_hafnians_of_whole_numbers_are_exact(n, loop, is_complex):
    """Two vertices get huge edges that cancel exactly, so the value keeps its ordinary size."""
    rng = np.random.default_rng(n + 1)
    small = symmetric(whole(rng, is_complex, n, n))
    small[2, 4:], small[4:, 2], small[2, 2] = small[1, 4:], small[4:, 1], small[1, 1]
    small[3, 2] = small[2, 3] = small[1, 3]
    large = small.copy()
    large[0, 1:3] = large[1:3, 0] = small[0, 1:3] + np.array([1, -1]) * (2**50 - 12345)
    expected = true_value(small, loop)
    assert by_both_routes(small, loop=loop) == by_both_routes(large, loop=loop) == [expected] * 2
    assert expected != 0


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [3, 8, 13])
def test_permanents_of_whole_numbers_are_exact(n, is_complex):
    small = whole(np.random.default_rng(n), is_complex, n, n)
    small[1:, 1] = small[1:, 0]
    large = small.copy()
    large[0, :2] += np.array([1, -1]) * (2**50 - 12345)
    assert permanent(small) == permanent(large) == true_permanent(small) != 0


@pytest.mark.parametrize(("n", "zeros"), [(17, 17), (18, 9), (18, 18), (18, 0)])
def test_permanents_just_below_the_last_exact_double(n, zeros):
    """Inclusion and exclusion count the permutations that avoid some of the diagonal."""
    terms = ((-1) ** k * math.comb(zeros, k) * math.factorial(n - k) for k in range(zeros + 1))
    found = permanent(np.ones((n, n)) - np.diag(np.arange(n) < zeros))
    assert int(found.real) == sum(terms) and found.imag == 0


@pytest.mark.parametrize("n", [21, slow(24)])
def test_the_largest_permanents_that_must_be_exact(n):
    """Two dense blocks share one entry each way, so three of their minors give the value."""
    rng = np.random.default_rng(n)
    first, second = (rng.integers(-1, 3, (size, size)) for size in (n // 2, n - n // 2))
    matrix = linalg.block_diag(first, second)
    matrix[0, -1] = matrix[-1, 0] = 1
    pairs = (first, second), (first[1:, 1:], second[:-1, :-1])
    expected = sum(int(true_permanent(a).real) * int(true_permanent(b).real) for a, b in pairs)
    assert 1e7 < abs(expected) < 2**53 and permanent(matrix) == expected


@pytest.mark.parametrize("form", [list, np.array, partial(np.array, dtype=object)])
def test_whole_numbers_that_no_double_holds(form):
    for large in (2**60, 2**80):
        with pytest.raises(CapacityError, match="depends on their last digits"):
            permanent(form([[large + 1, 1], [-large, 1]]))
        with pytest.raises(CapacityError, match="depends on their last digits"):
            hafnian(form([[large + 1, -large], [-large, 1]]), loop=True)
        assert permanent(form([[large + 1, 1], [large, 1]])) == close(2 * large)


@pytest.mark.parametrize("n", [2, 6, 14, 18, 22, slow(26)])
def test_fourier_suppression_is_zero_or_noise(n, monkeypatch):
    if n > 20:  # so large a one must be known as noise without exact arithmetic
        monkeypatch.delattr(modular.Modular, "values")
    fourier = np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / math.sqrt(n)
    typical = math.sqrt(math.factorial(n) / n**n)
    assert abs(permanent(fourier)) < 1e-12 * typical
    assert abs(hafnian(bipartite(fourier))) < 1e-12 * typical


def test_hong_ou_mandel_is_zero():
    splitter = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    assert permanent(splitter) == hafnian(bipartite(splitter)) == 0
    assert permanent(np.kron(splitter, np.ones((15, 15)))) == 0  # fifteen photons in each arm
    assert permanent(linalg.block_diag(splitter, haar_unitary(70, seed=1))) == 0


def test_a_large_dense_hafnian_that_is_zero_by_interference_needs_no_exact_arithmetic(monkeypatch):
    """Swapping two vertices changes the sign of every edge of a third, and nothing else."""
    matrix = random_symmetric(40)
    matrix[2, 3:], matrix[3:, 2] = matrix[1, 3:], matrix[3:, 1]
    size = abs(hafnian(matrix))
    matrix[0] = matrix[:, 0] = np.append([0, 1, -1], np.zeros(37))
    monkeypatch.delattr(modular.Modular, "values")
    assert abs(hafnian(matrix)) < 1e-13 * size


@pytest.mark.parametrize("seed", [4, 8, 15])
def test_an_algorithms_own_noise_is_not_taken_for_interference(seed, monkeypatch):
    """Glynn's terms nearly vanish for these ones and signs, so its noise grows with any shake."""
    monkeypatch.setattr(dispatch, "_QUICK_EXACT_WORK", 0)
    rng, side = np.random.default_rng(seed), np.arange(17) < 8
    scales = 10 ** rng.uniform(-9, 9, 17)
    matrix = np.not_equal.outer(side, side) + 1e-150
    matrix[0] = matrix[:, 0] = matrix[0] * rng.choice([-1, 1], 17)
    matrix *= np.outer(scales, scales)
    (mantissa,), (exponent,) = exact.exact_permanents(matrix[None] + 0j)
    assert permanent(matrix) == close(mantissa * 2.0**exponent)


def test_a_value_that_exact_arithmetic_cannot_reach_is_refused(monkeypatch):
    matrix = cancelled(random_symmetric(34), hafnian, 5, 1e-10)
    with pytest.raises(CapacityError, match=r"size 34 cannot .* six digits.* needs \d.* MiB"):
        hafnian(matrix, memory=1 << 24)
    monkeypatch.setattr(exact, "MOST_WORK", 1e3)
    with pytest.raises(CapacityError, match=r"cancels too heavily.* over a day"):
        hafnian(matrix)


def test_triangular_blocks():
    rng = np.random.default_rng(5)
    matrix = np.triu(draw(rng, "complex", 60, 60))
    assert permanent(matrix) == pytest.approx(matrix.diagonal().prod(), rel=1e-13)
    blocks = [draw(rng, "complex", size, size) for size in (1, 8, 3, 8, 2, 1, 7) * 3]
    matrix = linalg.block_diag(*blocks)
    matrix += np.triu(draw(rng, "real", 90, 90)) * (matrix == 0)
    stack = [matrix, matrix[rng.permutation(90)][:, rng.permutation(90)].T]
    assert permanent(stack) == pytest.approx([math.prod(map(true_permanent, blocks))] * 2, 1e-12)
    matrix[:, 0] = 0
    assert permanent(matrix) == 0
    assert permanent(np.kron(np.eye(11), ONE)) == permanent(np.kron(np.eye(100), ONE)) == 1


@pytest.mark.parametrize("seed", range(12))
def test_entries_that_span_the_floating_point_range(seed):
    """Each value is right, or is refused just if no double can hold it."""
    rng = np.random.default_rng(seed)
    n, loop = 2 * rng.integers(2, 6), bool(seed % 2)
    sizes = 10 ** (rng.uniform(-300, 30, (n, n)) * (rng.random((n, n)) < 0.8))
    matrix = symmetric(draw(rng, "sparse", n, n) * sizes)
    for compute, truth in [
        (lambda: hafnian(matrix, loop=loop), lambda: true_value(matrix, loop)),
        (lambda: permanent(matrix), lambda: true_permanent(matrix)),
    ]:
        try:
            found = compute()
        except CapacityError as error:
            assert "below the floating-point range" in str(error) and abs(truth()) < 1e-315
        else:
            assert found == close(truth())


def test_a_value_below_the_range_is_refused_and_not_zero():
    for function in (hafnian, permanent):
        with pytest.raises(CapacityError, match="below the floating-point range"):
            function(np.full((4, 4), 1e-200))
    assert hafnian(np.full((4, 4), 1e-150)) == close(3e-300)


def test_faint_edges_that_make_the_only_matching():
    """The strong edges of this path belong to no perfect matching."""
    edges = np.resize([1e-170, 1], 39)
    edges[::2][2:] = 1e10
    matrix = np.diag(edges, 1) + np.diag(edges, -1)
    assert hafnian(matrix) == close(1e-160)


@pytest.mark.parametrize("shape", ["dense", "banded", "bipartite"])
@pytest.mark.parametrize("seed", range(6))
def test_each_exact_algorithm_is_correctly_rounded(shape, seed):
    rng = np.random.default_rng(seed)
    size = {"dense": 5, "banded": 14, "bipartite": 12}[shape]
    edges = symmetric(draw(rng, KINDS[seed % 2], size, size))
    loops, counts = draw(rng, "wild", size) * (seed > 1), rng.integers(1, 4, size)
    if shape == "banded":
        edges = np.triu(np.tril(edges, 1), -1)
    if shape == "bipartite":
        edges, loops = bipartite(edges[:6, 6:]), 0 * loops
        counts = np.append(*[rng.permutation([1, 1, 1, 1, 2, 3]) for _ in range(2)])
    graph = Repeated(edges + 0j, loops + 0j, counts)
    way, expected = Exact(graph, None), true_hafnian(edges, loops, counts)
    names = {"dense": "Sweep", "banded": "Frontier", "bipartite": "Glynn"}
    assert type(way._task).__name__.startswith(names[shape])
    mantissa, exponent = way.value()
    assert mantissa * 2.0**exponent == expected
    mantissa, exponent = dispatch.graph_hafnian(graph, Machine())
    assert mantissa * 2.0**exponent == close(expected)


@pytest.mark.parametrize("large", [1e10, 1e15, 1e100])
def test_a_large_entry_does_not_hide_an_asymmetry(large, device):
    beside = linalg.block_diag(np.full((2, 2), large), [[0, 1], [2, 0]])
    among = np.ones((20, 20))
    among[0, 0], among[0, 1] = large, 2
    for matrix in ([[large, 1], [2, 0]], beside, among, [among, among]):
        with pytest.raises(ValueError, match=r"must be symmetric, but its entries .* differ by 1$"):
            hafnian(matrix, device=device)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_products_that_are_symmetric_up_to_rounding_are_accepted(dtype, device):
    haar = haar_unitary(8, seed=1).astype(dtype)
    real = linalg.qr(haar.real)[0]
    graded = linalg.block_diag(haar_unitary(4, seed=2), haar_unitary(4, seed=3)).astype(dtype)
    values = np.geomspace(1e6, 1e-9, 8).astype(dtype)
    dark = haar.conj().T @ ((haar * (np.arange(8) < 4)) @ haar.T) @ haar.conj()  # rows of noise
    for matrix in ((haar * values) @ haar.T, (graded * values) @ graded.T, 7 * real @ real.T, dark):
        assert (matrix != matrix.T).any()
        lower = symmetric(matrix).astype(complex)
        size = hafnian(np.abs(lower) + 1e-3 * np.abs(lower).max(), loop=True).real
        found = hafnian(matrix, loop=True, device=device)
        assert found == pytest.approx(true_value(lower, True), abs=1e-5 * size)


@pytest.mark.parametrize("large", [1e10, 1e15, 1e100])
def test_a_large_weight_does_not_hide_a_directed_edge(large):
    with pytest.raises(ValueError, match=r"adjacency must be symmetric.*\[0, 1\] and \[1, 0\]"):
        GaussianState.from_graph([[large, 1], [2, 0]], mean_photons=1)
    faint = linalg.block_diag([[0, 1], [1, 0]], [[0, 1e-5], [0, 0]])
    with pytest.raises(ValueError, match=r"adjacency must be symmetric.*\[2, 3\] and \[3, 2\]"):
        GaussianState.from_graph(faint, mean_photons=1)
