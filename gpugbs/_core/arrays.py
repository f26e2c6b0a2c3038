"""Take arrays from CuPy, torch and JAX, and give results back in the same kind.

Such an array is called *foreign* here. gpugbs computes on numpy arrays on the host and on CuPy
arrays on a GPU, and DLPack lets those share their memory with a foreign one. Nothing here imports
torch or JAX, since a caller who holds one of their arrays has done that already.

gpugbs works on CUDA streams of its own, and returns only when it has finished. So the caller's
stream is respected if it is waited for once, before an array is read or written.

DLPack is the standard by which array libraries lend memory to each other. A CUDA *stream* is a
queue of work for a GPU, and work in different streams runs in no fixed order.

`array_namespace` returns the functions of an array's own library, under standard names. JAX's
setting *x64* allows it 64-bit numbers.
"""

import sys
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_jax_array, is_torch_array

from gpugbs._core.types import Array


def is_cupy_array(array: Any) -> bool:
    """Tell whether this is a CuPy array, without importing CuPy, which may not be installed."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_foreign(array: Any) -> bool:
    """Tell whether this is an array of CuPy, torch or JAX."""
    # The usual case is answered first, for speed.
    if type(array) is np.ndarray:
        return False
    return is_cupy_array(array) or is_torch_array(array) or is_jax_array(array)


def gpu_of(array: Any) -> int | None:
    """Return the index of the one CUDA GPU that holds this array, or None if there is none."""
    if is_cupy_array(array):
        return int(array.data.device_id)
    if is_torch_array(array):
        return array.device.index if array.is_cuda else None
    if is_jax_array(array):
        # JAX can spread one array over several devices, and then no single GPU holds it.
        first, *others = array.devices()
        return first.local_hardware_id if first.platform == "gpu" and not others else None
    return None


def complex_type(array: Any) -> np.dtype[Any]:
    """Return the widest complex type of this array's library. JAX needs x64 for complex128."""
    if is_jax_array(array):
        return np.dtype(sys.modules["jax"].dtypes.canonicalize_dtype(np.complex128))
    return np.dtype(np.complex128)


def _plain(array: Any) -> Any:
    """Return the same numbers in a form that every library can read.

    torch may keep a tensor sparse, or put off a conjugation or a negation. Floats of fewer than 32
    bits differ from one library to the next, and become float32.
    """
    if is_torch_array(array):
        array = array.detach().to_dense().resolve_conj().resolve_neg()
    # The test goes by the type's name, since the libraries share no classes for types like
    # bfloat16.
    if "float" in str(array.dtype) and array.dtype.itemsize < 4:
        return array.float() if is_torch_array(array) else array.astype(np.float32)
    return array


def to_numpy(array: Any) -> Array:
    """Return a foreign array's numbers on the host. They may be shared, and may be read-only."""
    if is_cupy_array(array):
        with array.device:  # whose current stream is the one that the copy must follow
            return _plain(array).get()
    return np.asarray(_plain(array).cpu() if is_torch_array(array) else _plain(array))


def to_cupy(array: Any) -> Any:
    """Return a CuPy array that shares the memory of a foreign array on a GPU.

    The caller's work on it has then finished, so it may be used on any stream and in any thread.
    """
    import cupy

    with cupy.cuda.Device(gpu_of(array)):
        # DLPack makes CuPy's current stream wait for the stream of the other library.
        shared = _plain(array) if is_cupy_array(array) else cupy.from_dlpack(_plain(array))
        cupy.cuda.get_current_stream().synchronize()
    return shared


def room_for_results(count: int, beside: Any) -> Any:
    """Return an uninitialised complex128 CuPy array on the GPU of the foreign array `beside`.

    Its memory is the caller's, and belongs to the caller's stream. Memory from gpugbs's pool could
    be used again while that stream still reads the results.

    The array has `count` entries. If `beside` is a torch tensor, torch allocates it. Otherwise it
    comes from CuPy's ordinary allocator, and not from the pool that gpugbs keeps for its own work.
    """
    import cupy

    if is_torch_array(beside):
        torch = sys.modules["torch"]
        return to_cupy(torch.empty(count, dtype=torch.complex128, device=beside.device))
    with cupy.cuda.Device(gpu_of(beside)):
        return to_cupy(cupy.empty(count, np.complex128))


def like(values: Any, model: Any) -> Any:
    """Return the values as an array of the library of `model`, and on its device.

    `values` is a numpy array, or a CuPy array on that device, whose memory is then shared. JAX
    rounds them to single precision unless it has x64 enabled.
    """
    if is_cupy_array(values):
        with values.device:
            return values if is_cupy_array(model) else array_namespace(model).from_dlpack(values)
    if is_cupy_array(model):
        # The copy is made flat and then reshaped, since for an array without axes CuPy would
        # compile a kernel.
        with model.device:
            return sys.modules["cupy"].asarray(values.ravel()).reshape(values.shape)
    # A JAX array that is spread over several devices has a layout that need not suit the values'
    # shape, so they go to JAX's default device.
    is_sharded = is_jax_array(model) and len(model.devices()) > 1
    return array_namespace(model).asarray(values, device=None if is_sharded else model.device)
