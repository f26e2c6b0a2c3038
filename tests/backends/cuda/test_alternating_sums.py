"""The kernels of the permanent and of the torontonian, against their formulas written out."""

import itertools
import math

import mpmath
import numpy as np
import pytest

from gpugbs import DeviceError
from gpugbs._backends import selfcheck
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks.permanent import Permanents, PermanentStack
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import StateStack, Torontonian


def glynn(rows, copies):
    """Return the sum of the terms and that of their squares, in numpy's longest numbers."""
    ks = np.indices([c + 1 for c in copies]).reshape(len(copies), math.prod(c + 1 for c in copies))
    weights, sums = np.ones(ks.shape[1], np.longdouble), rows[0].astype(np.clongdouble)
    for c, k, row in zip(copies, ks, rows[1:], strict=False):
        weights *= np.array([(-1) ** j * math.comb(c, j) for j in range(c + 1)])[k]
        sums = sums + np.outer(c - 2 * k, row.astype(np.clongdouble))
    terms = weights * np.atleast_2d(sums).prod(axis=1)
    return complex(terms.sum()), float((abs(terms) ** 2).sum())


# Each list fills the kernel's groups of digits in another way, or takes several rounds for them.
COPIES = [[1] * ones for ones in (0, 1, 2, 3, 4, 7, 8, 9, 12)]
COPIES += [[2] * 7, [1, 2, 3, 3, 3], [4] * 5, [1, 5, 6, 7], [1, 1, 1, 1, 2, 2, 2, 20], [9, 20, 30]]


@pytest.mark.parametrize("copies", COPIES, ids=lambda copies: "-".join(map(str, copies)))
def test_glynns_sum_for_every_grouping_of_the_rows(cuda, copies):
    n = 1 + sum(copies)
    rows = np.random.default_rng(n).normal(size=(2, n, n, 2)).view(complex)[..., 0] / n**0.5
    listed = np.zeros((2, n), np.int32)
    listed[:, 1 : 1 + len(copies)] = copies
    stack = PermanentStack(
        rows, listed, (listed + 1).prod(axis=1), np.empty(2, complex), np.empty(2)
    )
    open_gpus((0,), "double").execute(Permanents(), Shared(), stack)
    for matrix, found, found_squares in zip(rows, stack.sums, stack.squares, strict=True):
        expected, squares = glynn(matrix, copies)
        # This is the error that `_matrices/glynn.py` expects, without its margin.
        assert abs(found - expected) <= 4e-16 * n * squares**0.5
        assert found_squares == pytest.approx(squares, rel=1e-12)


def torontonian(excess, centre):
    modes, total = len(centre) // 2, 0
    with mpmath.workdps(80):
        for taken in itertools.product((False, True), repeat=modes):
            if not len(own := np.flatnonzero(np.repeat(taken, 2))):
                total += 1
                continue
            matrix = mpmath.matrix(excess[np.ix_(own, own)].tolist()) + mpmath.eye(len(own))
            d = mpmath.matrix(centre[own].tolist())
            exponent = (d.T * mpmath.lu_solve(matrix, d))[0]
            total += (-1) ** sum(taken) * mpmath.exp(-exponent) / mpmath.sqrt(mpmath.det(matrix))
        return float(total)


def states(count, modes, light, is_displaced):
    roots = np.random.default_rng(modes).normal(size=(count, 2 * modes, 2 * modes + 1))
    excess = light * roots[..., 1:] @ roots[..., 1:].swapaxes(1, 2)
    return StateStack(
        (excess + excess.swapaxes(1, 2)) / 2, is_displaced * light**0.5 * roots[..., 0]
    )


@pytest.mark.parametrize(("width", "light"), [(1, 0.1), (2, 1e-4), (8, 1e-7)])
@pytest.mark.parametrize(("modes", "is_displaced"), [(1, True), (4, False), (5, True)])
def test_a_torontonian_in_every_width(cuda, width, light, modes, is_displaced):
    stack = states(2, modes, light, is_displaced)
    open_gpus((0,), "double").execute(Torontonian(width), Shared(), stack)
    expected = list(map(torontonian, stack.excess, stack.centre))
    assert stack.chances == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize("limit", [1, 700_000])
def test_a_torontonian_with_little_memory_takes_its_items_in_turns(cuda, limit):
    whole, in_turns = (states(3, 10, 1e-2, True) for _ in range(2))
    open_gpus((0,), "double").execute(Torontonian(2), Shared(), whole)
    open_gpus((0,), "double").execute(Torontonian(2), Shared(), in_turns, limit)
    assert np.array_equal(whole.chances, in_turns.chances)
    assert np.array_equal(whole.sizes, in_turns.sizes) and (whole.sizes > 10).all()


def test_one_pattern_gives_every_multiprocessor_its_threads(host_gpu, monkeypatch):
    cupy = host_gpu(memory=8 << 30)
    monkeypatch.setattr(cupy, "enqueue", lambda _: None)  # the launches are only counted
    monkeypatch.setattr(Launcher, "multiprocessors", 132)
    open_gpus((0,), "double").execute(Torontonian(2), Shared(), states(1, 20, 0.1, False))
    *tree, last = cupy.launches
    assert [launch.blocks for launch in tree] == [2**8, 2**12, 2**14, 2**15, 2**16]
    assert last.blocks * last.threads == 2**16 and sum(cupy.fetched) == 2**16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "barrier"),
    [("torontonian", "if (TOGETHER) __syncthreads();"), ("permanent", "\n    __syncthreads();")],
    ids=["torontonian", "permanent"],
)
def test_the_self_check_sees_a_missing_barrier(host_gpu, check, barrier):
    host_gpu(reverse=True, edit=lambda code: code.replace(barrier, "", 1))
    with pytest.raises(DeviceError, match="failed its self-check"):
        selfcheck.run(check, open_gpus((0,), "double").members[0])
