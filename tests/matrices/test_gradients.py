"""The gradients of `hafnian` and `permanent`, in torch and JAX."""

import itertools
from functools import partial

import numpy as np
import pytest
from helpers import random_symmetric, run_python, slow

from gpugbs import hafnian, permanent


def repeated(matrix, copies):
    return matrix.repeat(copies, axis=0).repeat(copies, axis=1)


def with_zero_hafnian():
    """The hafnian is linear in each edge, so one edge can cancel the others' terms."""
    matrix = random_symmetric(6)
    matrix[0, 1] = matrix[1, 0] = matrix[0, 1] - hafnian(matrix) / hafnian(matrix[2:, 2:])
    return matrix


def band(n, width=1):
    return np.triu(np.tril(random_symmetric(n), width), -width)


SMALL = {
    "complex": random_symmetric(6),
    "real": random_symmetric(6).real,
    "odd": random_symmetric(5),
    "one row": random_symmetric(1),
    "two rows": random_symmetric(2),
    "stack": random_symmetric(2, 1, 4),
    "cancelled": with_zero_hafnian(),
    "zeros": np.zeros((4, 4)),
    "star": np.pad(np.zeros((3, 3)), (1, 0), constant_values=1),
    "repeated": repeated(random_symmetric(2), 3),
    "sparse": band(6),
}


def symmetrised(x, **options):
    return hafnian((x + x.mT) / 2, **options)


def gradient(torch, function, matrix, **options):
    """The holomorphic derivative, which is the conjugate of torch's gradient of the real part."""
    tensor = torch.tensor(matrix + 0j, requires_grad=True)
    function(tensor, **options).real.sum().backward()
    return tensor.grad.resolve_conj().numpy().conj()


def by_definition(matrix, loop, pairs):
    rests = (np.delete(range(len(matrix)), pair) for pair in pairs)
    values = [hafnian(matrix[np.ix_(rest, rest)], loop=loop) for rest in rests]
    return np.array([loop if i == j else 0.5 for i, j in pairs]) * values


def assert_is_the_gradient(found, matrix, loop, most=40):
    pairs = np.argwhere(np.ones_like(matrix, dtype=bool))
    pairs = np.vstack([np.random.default_rng(1).permutation(pairs)[:most], pairs[[0, 1, -2, -1]]])
    expected = by_definition(matrix, loop, pairs)
    assert found[tuple(pairs.T)] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("name", SMALL)
def test_torchs_gradcheck_of_the_hafnian(torch, name, loop):
    tensor = torch.tensor(SMALL[name], requires_grad=True)
    assert torch.autograd.gradcheck(partial(symmetrised, loop=loop), tensor, check_forward_ad=True)


@pytest.mark.parametrize("name", SMALL)
def test_torchs_gradcheck_of_the_permanent(torch, name):
    tensor = torch.tensor(SMALL[name] * np.arange(SMALL[name].shape[-1]), requires_grad=True)
    assert torch.autograd.gradcheck(permanent, tensor, check_forward_ad=True, fast_mode=True)
    tensor = torch.tensor(SMALL[name] * np.arange(1, 1 + SMALL[name].shape[-1]), requires_grad=True)
    assert torch.autograd.gradcheck(permanent, tensor)


@pytest.mark.parametrize("name", ["complex", "real", "cancelled", "repeated", "sparse"])
@pytest.mark.slow
def test_jaxs_check_grads(jax, name):
    from jax.test_util import check_grads

    for function in symmetrised, partial(symmetrised, loop=True), permanent:
        check_grads(function, (jax.numpy.asarray(SMALL[name]),), order=1)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [
        random_symmetric(15),
        random_symmetric(18) * np.outer(*[10.0 ** np.linspace(-30, 35, 18)] * 2),
        repeated(random_symmetric(4), [9, 1, 12, 2]),
        slow(random_symmetric(26)),
        slow(repeated(random_symmetric(3), [20, 30, 21])),
        slow(repeated(random_symmetric(3), [20, 30, 22])),
        slow(band(60, 2)),
        slow(np.kron(np.eye(6), random_symmetric(8))),
    ],
    ids=["odd", "unbalanced", "twins", "dense", "crowded and odd", "crowded", "band", "blocks"],
)
def test_larger_hafnians_have_their_cofactors(torch, matrix, loop):
    assert_is_the_gradient(gradient(torch, hafnian, matrix, loop=loop), matrix, loop)


def test_cofactors_that_cancel_heavily_keep_their_digits(torch):
    """Whole numbers of 10⁹ cancel in each cofactor, so a sweep would leave it no digit."""
    matrix, signs = np.rint(3 * random_symmetric(8).real), np.array([1, 1, 1, -1, 0, 0, 0, 0])
    for (i, j), sign in zip([(0, 1), (2, 3), (0, 2), (1, 3)], signs, strict=False):
        matrix[i, j] = matrix[j, i] = sign * 1e12
    assert_is_the_gradient(gradient(torch, hafnian, matrix), matrix, False, most=64)


def test_a_permanent_with_equal_rows_and_columns(torch):
    matrix = (random_symmetric(4) * [1, 2, 3, 4]).repeat([5, 1, 3, 3], 0).repeat([2, 4, 5, 1], 1)
    expected = [
        permanent(np.delete(np.delete(matrix, i, 0), j, 1))
        for i, j in itertools.product(range(12), repeat=2)
    ]
    assert gradient(torch, permanent, matrix).ravel() == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loop", [False, True])
def test_the_gpu_gives_the_same_gradient(torch, cuda, loop):
    twins = repeated(random_symmetric(3), [12, 9, 15])
    for matrix in random_symmetric(2, 8 - loop), random_symmetric(20 - loop), twins:
        found, expected = (
            gradient(torch, hafnian, matrix, loop=loop, device=each) for each in (cuda, "cpu")
        )
        assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("options", [{"precision": "single"}, slow({"memory": 60_000})], ids=str)
def test_the_options_of_the_value_hold_for_the_gradient(torch, options):
    matrix = random_symmetric(20)
    found, expected = gradient(torch, hafnian, matrix, **options), gradient(torch, hafnian, matrix)
    assert (
        0
        < abs(found - expected).max()
        < (1e-7 if "memory" in options else 1e-4) * abs(expected).max()
    )


def real_part(x):
    return symmetrised(x, loop=True).real


def test_torchs_transforms(torch):
    stack = random_symmetric(3, 4).real
    expected = gradient(torch, hafnian, stack, loop=True).real
    for transform in torch.func.grad, torch.func.jacrev, torch.func.jacfwd:
        found = torch.vmap(transform(real_part), in_dims=1)(torch.tensor(stack).movedim(0, 1))
        assert found.numpy() == pytest.approx(expected)
    single = torch.tensor(stack, dtype=torch.float32, requires_grad=True)
    real_part(single).sum().backward()
    assert single.grad.numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_torchs_compiler(torch):
    tensor = torch.tensor(matrix := random_symmetric(4).real, requires_grad=True)
    torch.compile(real_part, backend="eager")(tensor).backward()
    assert tensor.grad.numpy() == pytest.approx(gradient(torch, hafnian, matrix, loop=True).real)


def test_jaxs_transforms(jax):
    stack, pairs = random_symmetric(3, 4).real, list(np.ndindex(4, 4))
    expected = np.array([by_definition(each, True, pairs).real for each in stack])
    for transform in jax.grad, jax.jacfwd:
        found = jax.jit(jax.vmap(transform(real_part)))(stack)
        assert np.reshape(found, (3, 16)) == pytest.approx(expected)
    jax.config.update("jax_enable_x64", False)
    found = jax.jit(jax.grad(real_part))(stack[0])
    assert found.dtype == np.float32 and np.ravel(found) == pytest.approx(expected[0], rel=1e-4)


def test_a_second_derivative_is_an_error_in_torch(torch):
    tensor, modes = torch.tensor(random_symmetric(4).real), (torch.func.jacrev, torch.func.jacfwd)
    for outer, inner in itertools.product(modes, repeat=2):
        with pytest.raises(NotImplementedError, match="no second one"):
            outer(inner(real_part))(tensor)
    with pytest.raises(NotImplementedError, match="no second one"):
        torch.autograd.functional.hessian(real_part, tensor)


def test_errors_in_jax(jax):
    matrix = jax.numpy.asarray(random_symmetric(4).real)
    for outer, inner in itertools.product((jax.jacrev, jax.jacfwd), repeat=2):
        with pytest.raises(NotImplementedError, match="no second one"):
            jax.jit(outer(inner(real_part)))(matrix)
    with pytest.raises(ValueError, match="must be n × n"):
        jax.jit(hafnian)(matrix[1:])
    lopsided = matrix.at[0, 1].add(1)
    with pytest.raises(ValueError, match="must be symmetric"):
        jax.grad(lambda x: hafnian(x).real)(lopsided)
    with pytest.warns(UserWarning, match="gives NaN.*must be symmetric"):
        value, slopes = jax.jit(jax.value_and_grad(lambda x: hafnian(x).real))(lopsided)
        assert np.isnan(value) and np.isnan(slopes).all()


@pytest.mark.slow
def test_no_framework_is_imported_unasked():
    run_python(
        "import sys, gpugbs; gpugbs.hafnian([[0, 1], [1, 0]]); gpugbs.autodiff.probability\n"
        "assert not {'torch', 'jax'} & set(sys.modules)"
    )
