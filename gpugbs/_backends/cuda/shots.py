"""A run of shots on the device, and the launches that all methods share."""

from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import WARP, Launcher
from gpugbs._contract.batch import Batch
from gpugbs._types import COMPLEX_TYPES


class DeviceShots:
    """`named` holds the kernels' arguments, under the names of their parameters."""

    def __init__(self, gpu: Launcher, precision: str, batch: Batch, modes: int) -> None:
        self.gpu, self.precision, self.dtype = gpu, precision, COMPLEX_TYPES[precision]
        self.count, self.n = batch.vertices.shape
        self.modes = modes
        self.named: dict[str, Any] = {
            "n": self.n,
            "modes": modes,
            "vertices": gpu.upload(batch.vertices),
            "scales": gpu.upload(batch.scales),
            "uniforms": gpu.upload(batch.uniforms),
            "loops": gpu.upload(batch.loops),
            "loop_pitch": batch.loops.shape[1] if len(batch.loops) > 1 else 0,
            "has_loops": int(len(batch.loops) > 0),
            "loops_by_position": int(batch.loops_by_position),
            "collision_free": int(batch.collision_free),
            "status": gpu.zeros(self.count, np.int32),
            "amplitudes": gpu.zeros(self.count, np.complex128),
            "weights": gpu.zeros(self.count * modes, np.float64),
            "binomials": gpu.binomials,
        }

    @staticmethod
    def bytes_each(batch: Batch, modes: int) -> int:
        return 20 * batch.vertices.shape[1] + 16 * batch.loops.shape[1] + 8 * modes + 20

    def allocate(self, name: str, size_each: int, dtype: Any = None) -> None:
        self.named[name] = self.gpu.empty(self.count * size_each, dtype or self.dtype)

    def launch(
        self, kernel: str, threads: int, work: float, shared: int = 0, each: int = 1, **values: Any
    ) -> None:
        """Run `each` blocks for every shot."""
        sizes = {"blocks": self.count * each, "threads": threads, "shared": shared}
        self.gpu.launch(kernel, self.precision, self.named | values, work=work, **sizes)

    def launch_each(self, kernel: str, work: float, each: int = 1, **values: Any) -> None:
        """Run `each` threads for every shot."""
        count = self.count * each
        self.gpu.launch_each(kernel, self.precision, self.named | values, count=count, work=work)

    def choose_mode(self, position: int) -> None:
        self.launch("choose_mode", WARP, self.modes + 500, position=position)

    def download(self, batch: Batch) -> None:
        for name in ("vertices", "scales", "status", "amplitudes"):
            getattr(batch, name)[:] = self.named[name].get()
        if len(batch.cofactors):
            batch.cofactors[:] = self.named["cofactors"].get().reshape(batch.cofactors.shape)
