"""Copies, streams and waits of the launcher, and the imitation's power to see mistakes in them."""

import sys

import numpy as np
import pytest

from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._core.background import in_threads

NUMBERS = np.arange(3000) * (1 + 2j)


@pytest.fixture
def gpu(cuda):
    return Launcher(sys.modules["cupy"], 0)


def transposed(gpu, array, rows):
    """Queue a kernel that transposes a flat matrix with so many rows."""
    named = {"edges": array, "modes": rows, "row_step": 1, "mode_step": array.size // rows}
    named["output_edges"] = gpu.empty(array.size, complex)
    Kernel(gpu, "lay_out_outputs", "double", named).launch_each(array.size, 1)
    return named["output_edges"]


@pytest.mark.parametrize("pinned_bytes", [1024, 20_000, 1 << 24])
def test_copies_of_any_length_pass_through_the_pinned_buffer(gpu, pinned_bytes):
    gpu.pinned_bytes, found = pinned_bytes, np.zeros((4, 3000), complex)

    def work():
        given = NUMBERS.copy()
        for out in found:
            gpu.download(transposed(gpu, gpu.upload(given), 30), out)
            given += 1  # which the copy that is queued must not see

    gpu.call(work)
    assert np.array_equal(found, NUMBERS.reshape(30, -1).T.ravel() + np.arange(4)[:, None])


def test_small_arrays_go_in_one_copy_and_come_back_with_one_wait(host_gpu):
    cupy = host_gpu()
    gpu = Launcher(cupy, 0)
    given = {"odd": np.arange(3, dtype="i4"), "strided": NUMBERS[::7], "none": np.zeros((0, 2))}
    given |= {"matrix": np.eye(5), "large": np.arange(40_000.0)}
    found = {name: np.empty(each.shape, each.dtype) for name, each in given.items()}

    def work():
        for name, array in gpu.upload_all(given).items():
            assert array.shape == given[name].shape and array.data.ptr % 16 == 0
            gpu.download(array, found[name])

    gpu.call(work)
    assert all(np.array_equal(found[name], given[name]) for name in given)
    assert len(cupy.sent) == 2 and cupy.waits == 1


def test_a_copy_between_unlike_arrays_is_refused(gpu):
    for out in (np.empty(2999, complex), np.empty(6000), np.empty(6000, complex)[::2]):
        with pytest.raises(TypeError, match="same type and size"):
            gpu.call(lambda out=out: gpu.download(gpu.upload(NUMBERS), out))


def test_a_constant_is_ready_for_another_thread_at_once(gpu):
    def read():
        return gpu.call(lambda: gpu.fetch(gpu.constant(NUMBERS.copy)))

    (found,) = gpu.call(lambda: (gpu.constant(NUMBERS.copy), *in_threads([read], 1))[1:])
    assert np.array_equal(found, NUMBERS)


def test_threads_copy_at_the_same_time(gpu):
    def round_trip(shift):
        return lambda: gpu.call(lambda: gpu.fetch(transposed(gpu, gpu.upload(NUMBERS + shift), 1)))

    found = list(in_threads(map(round_trip, range(12)), 4))
    assert np.array_equal(found, NUMBERS + np.arange(12)[:, None])


def forgets_to_wait(gpu, out):
    gpu.download(gpu.upload(NUMBERS), arriving := np.zeros_like(out))
    out[:] = arriving


def reads_on_another_stream(gpu, out):
    with gpu.cupy.cuda.Stream(non_blocking=True):
        array = gpu.upload(NUMBERS)
    gpu.download(array, out)


def frees_what_another_stream_reads(gpu, out):
    array, pinned = gpu.upload(NUMBERS), gpu.cupy.cuda.PinnedMemory(NUMBERS.nbytes)
    with gpu.cupy.cuda.Stream(non_blocking=True) as other:
        array.data.copy_to_host_async(pinned.ctypes.data, len(pinned))
    del array
    gpu.wait()
    other.synchronize()
    out[:] = pinned.view(complex)


def reuses_pinned_memory(gpu, out):
    array, pinned = gpu.empty(3000, complex), gpu.cupy.cuda.PinnedMemory(NUMBERS.nbytes)
    pinned[:] = NUMBERS.view(np.uint8)
    array.data.copy_from_host_async(pinned.ctypes.data, len(pinned))
    pinned[:] = 0
    gpu.download(array, out)


@pytest.mark.parametrize(
    "mistake",
    [
        forgets_to_wait,
        reads_on_another_stream,
        frees_what_another_stream_reads,
        reuses_pinned_memory,
    ],
)
def test_the_imitation_sees_a_mistake(host_gpu, mistake):
    gpu, found = Launcher(host_gpu(), 0), np.zeros_like(NUMBERS)
    gpu.call(lambda: mistake(gpu, found))
    assert not np.array_equal(found, NUMBERS)
