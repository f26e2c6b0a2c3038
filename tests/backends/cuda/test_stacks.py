"""Stacks of matrices that a GPU checks, computes and judges by itself."""

import itertools
import math
import sys

import numpy as np
import pytest
from helpers import random_symmetric

from gpugbs import CapacityError, DeviceError, haar_unitary, hafnian, permanent
from gpugbs import _reference as reference
from gpugbs._backends import select
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.permanent import Permanents
from gpugbs._backends.tasks.stacks import IS_LEFT, IS_SETTLED, Matrices, Outcomes, Settle
from gpugbs._matrices.glynn import Glynn
from gpugbs._matrices.sizes import suspects


def on_card(array):
    return sys.modules["cupy"].asarray(array)


def outcomes(summing, stack):
    count = len(stack)
    found = Outcomes(np.arange(count), np.empty(count, complex), np.empty(count, np.int32))
    open_gpus((0,), "double").execute(Settle(summing), Matrices(stack), found)
    return found.outcomes


def by_permutations(stack):
    n = stack.shape[-1]
    return stack[..., np.arange(n), list(itertools.permutations(range(n)))].prod(-1).sum(-1)


@pytest.mark.parametrize(("n", "loop"), [(1, True), (7, False), (7, True), (8, False), (8, True)])
def test_a_cupy_stack_gives_a_cupy_array(cuda, n, loop):
    stack = random_symmetric(6, n)
    expected = np.reshape([reference.hafnian(matrix, loop=loop) for matrix in stack], (2, 3))
    for device in ("auto", "cuda", "cpu"):
        found = hafnian(on_card(stack.reshape(2, 3, n, n)), loop=loop, device=device)
        assert found.dtype == complex and found.get() == pytest.approx(expected, rel=1e-11)
    alone = hafnian(on_card(stack[0]), loop=loop, precision="single")
    assert alone.shape == () and alone.get() == pytest.approx(expected[0, 0], rel=1e-4)
    assert permanent(on_card(stack)).get() == pytest.approx(by_permutations(stack), rel=1e-11)


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", "i2", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
)
def test_every_type_and_any_strides(cuda, dtype):
    numbers = np.random.default_rng(0).integers(-5, 6, (3, 4, 10, 5, 2)) @ [1, 1j]
    kind = np.dtype(dtype).kind
    given = numbers if kind == "c" else numbers.real % 256 if kind == "u" else numbers.real
    given = given.astype(dtype)
    expected = by_permutations(given[::-1, 1:, ::2].swapaxes(0, 1).astype(complex))
    found = permanent(on_card(given)[::-1, 1:, ::2].swapaxes(0, 1)).get()
    assert found == pytest.approx(expected, rel=1e-13)
    assert np.array_equal(permanent(given[::-1, 1:, ::2].swapaxes(0, 1), device=cuda), found)


@pytest.mark.parametrize("dtype", ["f2", ">f8", np.longdouble])
def test_types_that_only_the_host_reads(cuda, dtype):
    assert hafnian(np.full((2, 4, 4), 0.5, dtype), device=cuda).tolist() == [0.75, 0.75]


def test_empty_stacks_and_matrices(cuda):
    for function in (hafnian, permanent):
        assert function(on_card(np.zeros((0, 4, 4)))).shape == (0,)
        assert function(on_card(np.zeros((2, 0, 0)))).get().tolist() == [1, 1]
        with pytest.raises(ValueError, match=r"not of shape \(2, 3\)"):
            function(on_card(np.zeros((2, 3))))


def test_a_bad_matrix_is_named(cuda):
    stack = random_symmetric(6, 4).reshape(2, 3, 4, 4)
    for bad, message in [(7, "symmetric"), (np.inf, "finite"), (np.nan, "finite")]:
        stack[1, 2, 1, 0] = bad
        with pytest.raises(ValueError, match=rf"matrix\[1, 2\] must be {message}"):
            hafnian(on_card(stack))
    with pytest.raises(ValueError, match=r"finite, but has .* at index \[1, 2, 1, 0\]"):
        permanent(on_card(stack))
    with pytest.raises(CapacityError, match="beyond the floating-point range"):
        hafnian(on_card(np.full((2, 4, 4), 1e200)))
    with pytest.raises(CapacityError, match="below the floating-point range"):
        permanent(on_card(np.full((2, 4, 4), 1e-100)))


def test_whole_numbers_are_exact_or_refused(cuda):
    large = 2**40 + 1  # whose square a double cannot hold
    matrix = np.array([[large, large + 1], [1 - large, large]])
    assert permanent(on_card(matrix)).get() == 1
    graph = np.block([[0 * matrix, matrix], [matrix.T, 0 * matrix]])
    assert hafnian(on_card(graph)).get() == 1
    assert permanent(on_card(np.ones((2, 12, 12), int))).get().tolist() == [math.factorial(12)] * 2
    with pytest.raises(CapacityError, match="whole numbers above 2⁵³"):
        permanent(on_card(np.array([[2**60 + 1, 2**60], [-1, 1]])))


def cancelling(function, matrix, shares):
    """Set the corner, in which the value is linear, so that only these shares of it are left."""
    stack = np.repeat(matrix[None], len(shares), axis=0)
    matrix[0, 0] = 0
    stack[:, 0, 0] = -function(matrix) / function(matrix[1:, 1:]) * (1 + shares)
    return stack


SHARES = np.logspace(-12, -2, 41)


@pytest.mark.parametrize("n", [6, 13])
def test_the_gpu_doubts_the_hafnians_that_the_cpu_doubts(cuda, n):
    scales = np.logspace(-2, 2, n)
    matrix = (random_symmetric(n) + 0.5) * np.outer(scales, scales)
    np.fill_diagonal(matrix, matrix.diagonal() / scales)
    stack = cancelling(lambda each: hafnian(each, loop=True), matrix, SHARES)
    expected = hafnian(stack, loop=True, device="cpu")
    vertices = np.tile(np.arange(n), (len(stack), 1))
    doubts = suspects(stack, stack.diagonal(0, 1, 2), vertices, np.log(np.abs(expected)))
    assert 8 < doubts.sum() < 33
    assert np.array_equal(outcomes(program.hafnian((n + 1) // 2, True), stack) == IS_LEFT, doubts)
    assert hafnian(on_card(stack), loop=True).get() == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(("n", "kinds"), [(6, 6), (14, 14), (28, 5)])
def test_the_gpu_doubts_the_permanents_that_the_cpu_doubts(cuda, n, kinds):
    rows = np.append(0, 1 + np.arange(n - 1) % (kinds - 1))
    matrix = haar_unitary(60, seed=1)[rows, :n] * np.logspace(-3, 3, n)
    stack = cancelling(permanent, matrix, SHARES[8::2] * 100)
    doubts = ~Glynn(stack).sums("cpu").is_sound
    assert 2 < doubts.sum() < len(stack) - 2
    assert np.count_nonzero((outcomes(Permanents(), stack) == IS_LEFT) != doubts) <= 1
    expected = permanent(stack, device="cpu")
    assert permanent(on_card(stack)).get() == pytest.approx(expected, rel=1e-6, abs=0)


def test_only_the_estimate_vouches_for_a_large_permanent_with_random_phases(cuda):
    stack = haar_unitary(60, seed=1)[np.arange(36) % 4, :36][None]
    assert outcomes(Permanents(), stack).tolist() == [IS_SETTLED]


def test_one_large_permanent_from_the_host(cuda):
    matrix = haar_unitary(60, seed=1)[np.arange(24) % 4, :24]
    assert permanent(matrix, device=cuda) == pytest.approx(permanent(matrix), rel=1e-9, abs=0)
    assert permanent(np.tri(24, k=1, dtype=int), device=cuda) == 2**23


def test_the_gpu_finds_every_kind_of_structure(cuda):
    """An odd number of vertices needs no sweep."""
    stack = np.repeat(random_symmetric(1, 63), 6, axis=0)
    stack[1] = np.triu(np.tril(stack[1], 15), -15)
    stack[2, 60:, :60] = stack[2, :60, 60:] = 0
    stack[3] = stack[3][np.ix_(*[np.r_[:61, 40, 50]] * 2)]
    stack[4] = stack[4, :, :12] @ stack[4, :12] + np.eye(63)
    stack[5, 40, :] = stack[5, :, 40] = np.arange(63) == 62  # which is still connected
    assert outcomes(program.hafnian(32, False), stack).tolist() == [IS_SETTLED, *[IS_LEFT] * 4, 0]


def test_large_matrices_with_structure_take_the_hosts_algorithms(cuda):
    path = np.eye(40, k=1) + np.eye(40, k=-1)
    assert hafnian(on_card(np.stack([path, np.ones((40, 40))])), loop=False).get() == pytest.approx(
        [1, math.prod(range(1, 40, 2))]
    )
    found = permanent(on_card(np.stack([path + np.eye(40), np.tri(40)]).astype("f4"))).get()
    assert found == pytest.approx([165580141, 1])  # a Fibonacci number


@pytest.mark.parametrize(("function", "n"), [(hafnian, 15), (permanent, 9)])
def test_a_stack_on_the_card_never_visits_the_host(host_gpu, function, n):
    cupy, stack = host_gpu(), random_symmetric(40, n + 1)
    function(given := on_card(stack))  # with the self-checks
    cupy.sent.clear(), cupy.fetched.clear()
    found = function(given)
    assert sum(cupy.sent) <= 8 * 40 and sum(cupy.fetched) <= 12 * 40  # a value would take 16 bytes
    assert found.get() == pytest.approx(function(stack, device="cpu"))


def test_the_callers_stream_is_waited_for(cuda):
    cupy, stack = sys.modules["cupy"], random_symmetric(5, 6)
    with cupy.cuda.Stream(non_blocking=True):
        found = hafnian(on_card(stack)).get()
    assert found == pytest.approx(hafnian(stack, device="cpu"))


def test_auto_leaves_an_array_on_its_own_gpu(host_gpu):
    cupy, stack = host_gpu(), random_symmetric(3, 6)
    with cupy.cuda.Device(1):
        given = on_card(stack)
    for device, used in [("auto", 1), ("cuda:1", 1), ("cuda", 0)]:
        cupy.launches.clear()
        found = hafnian(given, device=device)
        assert {launch.device for launch in cupy.launches} == {used} and found.device.id == 1
        with found.device:
            assert found.get() == pytest.approx(hafnian(stack, device="cpu"))


def test_a_long_stack_from_the_host_goes_over_on_several_streams(host_gpu):
    cupy, stack = host_gpu(), random_symmetric(300, 6)
    hafnian(stack[:2], device="cuda")
    cupy.launches.clear()
    found = Outcomes(np.arange(300), np.empty(300, complex), np.empty(300, np.int32))
    task = Settle(program.hafnian(3, False), portion_bytes=20_000)
    open_gpus((0,), "double").execute(task, Matrices(stack), found)
    assert found.values == pytest.approx(hafnian(stack, device="cpu")) and not found.outcomes.any()
    assert len({launch.stream for launch in cupy.launches}) > 1


def test_little_memory_takes_a_stack_in_portions(host_gpu):
    cupy, stack = host_gpu(), random_symmetric(200, 8)
    for function in (hafnian, permanent):
        function(given := on_card(stack))
        cupy.memory, expected = cupy.used[0] + (1200 << 10), function(stack, device="cpu")
        assert function(given, device="cuda").get() == pytest.approx(expected)
        cupy.memory = 1 << 30


def test_auto_goes_on_with_the_cpu_if_the_gpu_fails(host_gpu, monkeypatch):
    host_gpu(edit=lambda code: code.replace("exponent -= ilogb", "exponent += ilogb"))
    monkeypatch.setattr(select, "GPU_WORK", 0)
    stack = random_symmetric(3, 6)
    with pytest.raises(DeviceError, match="failed its self-check"):
        hafnian(stack, device="cuda")
    with pytest.warns(UserWarning, match="using the CPU") as notices:
        found = hafnian(stack), hafnian(on_card(stack)).get()
    assert len(notices) == 1 and np.array_equal(found, [hafnian(stack, device="cpu")] * 2)
