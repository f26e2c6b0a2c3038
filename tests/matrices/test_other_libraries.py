"""`hafnian` and `permanent` for arrays of torch and JAX, on the CPU and on a card."""

import numpy as np
import pytest
from frameworks import framework
from helpers import random_symmetric

from gpugbs import CapacityError, DeviceError, hafnian, permanent
from gpugbs._backends.cuda import discovery

PLACES = ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)]
FUNCTIONS = [hafnian, permanent]
STACK = random_symmetric(6, 8).reshape(2, 3, 8, 8)


def skip_unless(has_card):
    try:
        cupy, _ = discovery.import_cupy()
    except DeviceError as error:
        pytest.skip(f"needs a GPU: {error}")
    if not has_card:
        pytest.skip("needs a build of this library for CUDA")
    return cupy


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("place", PLACES)
def test_torch(function, place):
    torch = framework("torch")
    if place == "gpu":
        skip_unless(torch.cuda.is_available())
    tensor = torch.tensor(STACK, device="cuda" if place == "gpu" else "cpu")
    for given, same in [
        (tensor, STACK),
        (tensor[1, 2], STACK[1, 2]),
        (tensor.conj().mT[:, ::2], STACK.conj()[:, ::2]),
        (tensor.real.float(), STACK.real.astype("f4")),
        (tensor.real > 0, STACK.real > 0),
        (tensor[:0], STACK[:0]),
    ]:
        for device in ("auto", "cpu"):
            found = function(given, device=device)
            assert (found.dtype, found.device) == (torch.complex128, tensor.device)
            assert found.shape == same.shape[:-2]
            assert found.cpu().numpy() == pytest.approx(function(same, device="cpu"), rel=1e-10)
    with pytest.raises(ValueError, match=r"not of shape \(2, 3, 8, 7\)"):
        function(tensor[..., 1:])


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(("x64", "dtype"), [(False, np.complex64), (True, np.complex128)])
@pytest.mark.parametrize("place", PLACES)
def test_jax(function, place, x64, dtype):
    jax = framework("jax")
    if place == "gpu":
        skip_unless(jax.default_backend() == "gpu")
    with jax.enable_x64(x64):
        for same in (STACK.astype(dtype), STACK[0, 0].astype(dtype)):
            found = function(given := jax.device_put(same, jax.devices(place)[0]))
            assert (found.dtype, found.devices()) == (dtype, given.devices())
            assert found.shape == same.shape[:-2]
            assert np.asarray(found) == pytest.approx(function(same), rel=1e-10 if x64 else 2e-7)
        for factor in () if x64 else (1e12, 1e-12):
            with pytest.raises(CapacityError, match="jax_enable_x64"):
                function(given * factor)


def test_a_tensor_on_the_cpu_may_be_sent_to_a_gpu(cuda):
    found = hafnian(framework("torch").tensor(STACK), device=cuda)
    assert found.numpy() == pytest.approx(hafnian(STACK, device="cpu"))


@pytest.mark.gpu
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", ["cupy", "torch", "jax"])
def test_an_array_that_another_stream_is_still_making(function, name):
    """The stack is the last result of a long chain of products. JAX has only streams of its own."""
    library = skip_unless(True) if name == "cupy" else framework(name)
    if name == "torch":
        skip_unless(library.cuda.is_available())
        xp, context = library, library.cuda.stream(library.cuda.Stream())
    elif name == "jax":
        skip_unless(library.default_backend() == "gpu")
        xp, context = library.numpy, library.enable_x64(True)
    else:
        xp, context = library, library.cuda.Stream(non_blocking=True)
    where = {"device": "cuda"} if name == "torch" else {}
    with context:
        function(given := xp.asarray(STACK, **where))  # so that nothing is left to compile
        slow = xp.eye(4096, **where)
        for _ in range(30):
            slow = slow @ slow
        found = (2 * function(given * (3 * slow[0, 0]))).tolist()
    assert np.array(found) == pytest.approx(2 * function(3 * STACK, device="cpu"))
