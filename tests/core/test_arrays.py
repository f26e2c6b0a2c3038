"""Arrays of torch and JAX on the CPU, on their way in and out."""

import subprocess
import sys

import numpy as np
import pytest
from frameworks import framework

from gpugbs._core import arrays

NUMBERS = np.arange(6).reshape(2, 3) * (1 + 2j)


def test_a_tensor_is_read_whatever_torch_has_put_off():
    torch = framework("torch")
    tensor = torch.tensor(NUMBERS, requires_grad=True)
    for given, expected in [
        (tensor, NUMBERS),
        (tensor.conj().T, NUMBERS.conj().T),
        (tensor.conj().imag, -NUMBERS.imag),
        (tensor.real.to_sparse(), NUMBERS.real),
        (tensor.real.bfloat16(), NUMBERS.real),
    ]:
        assert arrays.is_foreign(given) and arrays.gpu_of(given) is None
        assert np.array_equal(arrays.to_numpy(given), expected)
    assert arrays.to_numpy(tensor).ctypes.data == tensor.data_ptr()
    back = arrays.like(NUMBERS, tensor.real.float())
    assert back.dtype == torch.complex128 and back.tolist() == NUMBERS.tolist()


@pytest.mark.parametrize(("x64", "dtype"), [(False, np.complex64), (True, np.complex128)])
def test_jax_keeps_double_precision_only_with_x64(x64, dtype):
    jax = framework("jax")
    with jax.enable_x64(x64), jax.default_device(jax.devices("cpu")[0]):
        given = jax.numpy.asarray(NUMBERS.real, jax.numpy.bfloat16)
        assert arrays.is_foreign(given) and arrays.gpu_of(given) is None
        assert arrays.to_numpy(given).dtype == np.float32
        back = arrays.like(NUMBERS, given)
        assert isinstance(back, jax.Array) and back.dtype == dtype == arrays.complex_type(given)
        assert np.array_equal(arrays.to_numpy(back), NUMBERS)


def test_plain_arrays_import_no_other_library():
    code = (
        "import sys, gpugbs; from gpugbs._core import arrays\n"
        "assert not arrays.is_foreign([[1]]) and gpugbs.hafnian([[0, 2], [2, 0]]) == 2\n"
        "assert not {'torch', 'jax', 'cupy'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
