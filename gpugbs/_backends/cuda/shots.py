"""A run of shots on the device."""

from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._contract.batch import Batch, Stream
from gpugbs._types import COMPLEX_TYPES


class DeviceShots:
    """`named` holds the kernels' arguments, under the names of their parameters."""

    def __init__(self, gpu: Launcher, precision: str, batch: Batch, modes: int) -> None:
        self.gpu, self.precision, self.dtype = gpu, precision, COMPLEX_TYPES[precision]
        self.count, self.n = batch.vertices.shape
        self.modes, uniforms = modes, batch.uniforms
        self.named: dict[str, Any] = {
            "n": self.n,
            "modes": modes,
            "vertices": gpu.upload(batch.vertices),
            "scales": gpu.upload(batch.scales),
            "uniforms": self._fill(uniforms)
            if isinstance(uniforms, Stream)
            else gpu.upload(uniforms),
            "draws": uniforms.shape[1] > 0,
            "loops": gpu.upload(batch.loops),
            "loop_pitch": batch.loops.shape[1] if len(batch.loops) > 1 else 0,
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
        return (
            20 * batch.vertices.shape[1]
            + 16 * (batch.loops.shape[1] + batch.cofactors.shape[1])
            + 36
        )

    def _fill(self, stream: Stream) -> Any:
        blocks = (stream.skipped + stream.count + 3) // 4 - stream.skipped // 4
        named = {
            "identities": self.gpu.upload(
                np.column_stack([stream.shots, stream.attempts]), np.int64
            ),
            "low_key": stream.key[0],
            "high_key": stream.key[1],
            "purpose": stream.purpose,
            "skipped": stream.skipped,
            "n": stream.count,
            "blocks": blocks,
            "uniforms": self.gpu.empty(self.count * stream.count, np.float64),
        }
        Kernel(self.gpu, "fill_uniforms", "double", named).launch_each(self.count * blocks, 20)
        return named["uniforms"]

    def kernel(self, name: str, **values: Any) -> Kernel:
        return Kernel(self.gpu, name, self.precision, self.named | values)

    def allocate(self, size_each: int, dtype: Any = None) -> Any:
        return self.gpu.empty(self.count * size_each, dtype or self.dtype)

    def download(self, batch: Batch) -> None:
        """Shots that draw have new vertices, and the others have results."""
        results = ("vertices",) if self.named["draws"] else ("scales", "amplitudes")
        for name in ("status", *results):
            self.named[name].get(out=getattr(batch, name))
        if len(batch.cofactors):
            self.named["reported"].get(out=batch.cofactors.reshape(-1))
