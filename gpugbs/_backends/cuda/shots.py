"""A run of shots on the device."""

from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._tasks.batch import Batch, Stream
from gpugbs._types import COMPLEX_TYPES, Array


def device_uniforms(gpu: Launcher, stream: Array | Stream) -> Any:
    """Random numbers that are yet to be made are made on the device."""
    if not isinstance(stream, Stream):
        return gpu.upload(stream)
    blocks = (stream.skipped + stream.count + 3) // 4 - stream.skipped // 4
    named = vars(stream) | {
        "low_key": stream.key[0],
        "high_key": stream.key[1],
        "n": stream.count,
    }
    named["identities"] = gpu.upload(np.stack([stream.shots, stream.attempts], 1), np.int64)
    named |= {
        "blocks": blocks,
        "uniforms": gpu.empty(len(stream.shots) * stream.count, np.float64),
    }
    Kernel(gpu, "fill_uniforms", "double", named).launch_each(len(stream.shots) * blocks, 20)
    return named["uniforms"]


class DeviceShots:
    """`named` holds the kernels' arguments, under the names of their parameters."""

    def __init__(self, gpu: Launcher, precision: str, batch: Batch, modes: int) -> None:
        self.gpu, self.precision, self.dtype = gpu, precision, COMPLEX_TYPES[precision]
        self.count, self.n = batch.vertices.shape
        self.modes, uniforms = modes, batch.uniforms
        self.named: dict[str, Any] = {
            "n": self.n,
            "modes": modes,
            "uniforms": device_uniforms(gpu, uniforms),
            "draws": uniforms.shape[1] > 0,
            "loop_pitch": batch.loops.shape[1] if len(batch.loops) > 1 else 0,
            **{name: gpu.upload(getattr(batch, name)) for name in ("vertices", "scales", "loops")},
            "has_loops": len(batch.loops) > 0,
            "loops_by_position": batch.loops_by_position,
            "collision_free": batch.collision_free,
            "status": gpu.zeros(self.count, np.int32),
            "amplitudes": gpu.zeros(self.count, np.complex128),
            "reported": gpu.empty(batch.cofactors.size, np.complex128),
            "reports": len(batch.cofactors) > 0,
        }

    @staticmethod
    def bytes_each(batch: Batch) -> int:
        complex_numbers = batch.loops.shape[1] + batch.cofactors.shape[1]
        return 20 * batch.vertices.shape[1] + 16 * complex_numbers + 36

    def kernel(self, name: str, **values: Any) -> Kernel:
        return Kernel(self.gpu, name, self.precision, self.named | values)

    def allocate(self, size_each: int, dtype: Any = None) -> Any:
        return self.gpu.empty(self.count * size_each, dtype or self.dtype)

    def download(self, batch: Batch) -> None:
        """Copy back the new vertices of shots that draw, or the results of hafnians."""
        results = ("vertices",) if self.named["draws"] else ("scales", "amplitudes")
        for name in ("status", *results):
            self.named[name].get(out=getattr(batch, name))
        if len(batch.cofactors):
            self.named["reported"].get(out=batch.cofactors.reshape(-1))
