"""`gpugbs.autodiff`, against the package's other functions and against finite differences."""

import itertools
from functools import partial

import numpy as np
import pytest

import gpugbs
from gpugbs import CapacityError, GaussianState, autodiff

optics = GaussianState.from_interferometer
MIXER = gpugbs.haar_unitary(3, seed=1)
STATES = {
    "displaced": optics(MIXER, [0.5, 0.3j, 0.4], transmission=0.8, displacement=[0.3, 0.2j, -0.4]),
    "pure": optics(MIXER, [0.5, 0.3j, 0.4]),
}
PATTERNS = np.array([[[0, 0, 0], [1, 2, 0], [2, 0, 2]], [[1, 1, 0], [1, 2, 0], [0, 0, 1]]])
HERALDS = [None, {1: 1}, {0: 3, 2: 2}, {0: 0, 2: 1}]


def tensors(torch, state, hbar=2):
    mean, cov = (torch.tensor(each, requires_grad=True) for each in state.quadratures(hbar))
    return cov, mean if mean.any() else None


@pytest.mark.parametrize("name", STATES)
def test_probabilities(torch, name):
    expected, light = gpugbs.probability(STATES[name], PATTERNS), tensors(torch, STATES[name], 1)
    function = partial(autodiff.probability, patterns=PATTERNS, hbar=1)
    found = function(*light).detach().numpy()
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-16) and found.min() >= 0
    assert torch.autograd.gradcheck(function, light)
    log = autodiff.probability(*light, torch.tensor([2, 0, 2]), hbar=1, log=True)
    assert log.shape == () and log.item() == pytest.approx(np.log(expected[0, 2]))
    assert function(*light, patterns=np.zeros((0, 3))).shape == (0,)


@pytest.mark.parametrize(("r", "alpha", "count"), [(0, 1e-20, 30), (0, 12, 150), (2, 0, 200)])
def test_a_logarithm_stays_in_range(torch, r, alpha, count):
    state = optics([[1]], r, displacement=alpha)
    found = autodiff.probability(*tensors(torch, state), [count], log=True)
    assert found.item() == pytest.approx(gpugbs.probability(state, [count], log=True), abs=1e-7)


def test_the_gradient_of_a_poisson_law(torch):
    """log p = −α² + 2n·log α − log n!, and the mean of x is 2α."""
    mean = torch.tensor([6.0, 0.0], requires_grad=True)
    autodiff.probability(np.eye(2), mean, [20], log=True).backward()
    assert mean.grad.tolist() == pytest.approx([-3 + 20 / 3, 0], abs=1e-6)


@pytest.mark.parametrize("herald", HERALDS, ids=str)
@pytest.mark.parametrize("name", STATES)
def test_density_matrices(torch, name, herald):
    cutoff, light = [4, 3, 2][: 3 - len(herald or {})], tensors(torch, STATES[name])
    function = partial(autodiff.density_matrix, cutoff=cutoff, herald=herald)
    expected = gpugbs.density_matrix(STATES[name], cutoff, herald=herald)
    assert function(*light).detach().numpy() == pytest.approx(expected, abs=1e-12)
    assert torch.autograd.gradcheck(function, light, check_forward_ad=True, fast_mode=True)


def both(cov, mean):
    rho = autodiff.density_matrix(cov, mean, 3, herald={0: 1, 1: 2})
    return rho[1, 2].imag + autodiff.probability(cov, mean, [[1, 1, 0], [0, 0, 2]], log=True).sum()


def gradients_in_torch(torch):
    mean, cov = map(torch.tensor, STATES["displaced"].quadratures())
    covs = torch.stack([cov, 1.1 * cov])
    found = torch.vmap(torch.func.grad(both, argnums=(0, 1)), in_dims=(0, None))(covs, mean)
    return covs, mean, found


def test_torchs_transforms(torch):
    covs, mean, found = gradients_in_torch(torch)
    for cov, *slopes in zip(covs, *found, strict=True):
        expected = torch.autograd.functional.jacobian(both, (cov, mean))
        assert all(map(torch.allclose, slopes, expected))


@pytest.mark.slow
def test_jax_agrees_with_torch_under_jit_and_vmap(torch, jax):
    covs, mean, expected = gradients_in_torch(torch)
    function = jax.jit(jax.vmap(jax.grad(both, argnums=(0, 1)), in_axes=(0, None)))
    for found, theirs in zip(function(covs.numpy(), mean.numpy()), expected, strict=True):
        assert np.asarray(found) == pytest.approx(theirs.numpy(), abs=1e-10)


@pytest.mark.slow
def test_jaxs_check_grads_and_single_precision(jax):
    from jax.test_util import check_grads

    mean, cov = STATES["displaced"].quadratures()
    check_grads(compiled := jax.jit(both), (cov, mean), order=1)
    expected = compiled(cov, mean)
    jax.config.update("jax_enable_x64", False)
    assert jax.jit(both)(cov, mean) == pytest.approx(float(expected), rel=1e-4)


def test_bad_arguments(torch):
    eye = torch.eye(4)
    functions = (
        partial(autodiff.probability, patterns=[1, 0]),
        partial(autodiff.density_matrix, cutoff=2),
    )
    for function, (cov, mean, words) in itertools.product(
        functions,
        [
            (np.eye(4), None, "must be torch tensors, or else JAX"),
            (eye[:3, :3], None, "2m × 2m"),
            (eye[0], None, "2m × 2m"),
            (eye + 0j, None, "must be real"),
            (eye, [0, 0], "must have 4 entries"),
            (eye / 2, None, "uncertainty relation.*hbar"),
            (eye * np.nan, None, "cov must be finite"),
            (eye, eye[0] * np.nan, "mean must be finite"),
        ],
    ):
        with pytest.raises(ValueError, match=words):
            function(cov, mean)
    with pytest.raises(ValueError, match="a count for each of the state's 2 modes"):
        autodiff.probability(eye, None, [1])
    with pytest.raises(ValueError, match="herald is impossible"):
        autodiff.density_matrix(eye, None, 3, herald={0: 1})
    with pytest.raises(CapacityError, match="limit is 600"):
        autodiff.probability(eye, None, [10**6, 0])
    with pytest.raises(CapacityError, match="density matrix of 1000\\^4 entries"):
        autodiff.density_matrix(eye, None, 1000)
