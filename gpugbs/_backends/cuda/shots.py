"""Copy a batch of shots to the GPU, and their results back.

`tasks/batch.py` describes a `Batch`. A shot has n *positions*, each with a vertex (a photon's
mode), a scale that keeps its hafnians in range, and a random number. A `Stream` is a recipe for
such numbers, which depend only on a key, a purpose, and the shot's number and attempt. An *attempt*
counts how often a rejected shot has been drawn again. A stream gives each shot the `count` numbers
that follow the first `skipped` of its sequence.

A batch either draws its photons' modes, or computes each shot's hafnian, which is its *amplitude*.
Its *loops* are the diagonal entries of a loop hafnian, and its *cofactors* are hafnians with one
vertex left out.

A `Launcher` queues copies and kernels on one GPU, and its `wait` returns once they are done.
`upload_all` copies a dictionary of arrays there. A `Kernel` takes its arguments from a dictionary
by the names of its parameters, and ignores the other entries.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._backends.tasks.batch import Batch, Stream
from gpugbs._core.types import COMPLEX_TYPES, Array


def device_uniforms(gpu: Launcher, stream: Array | Stream) -> Any:
    """Return the shots' random numbers on the GPU. Those of a `Stream` are made there."""
    if not isinstance(stream, Stream):
        return gpu.upload(stream)
    return _generated(gpu, stream, gpu.upload(_identities(stream)))


def _identities(stream: Stream) -> Array:
    """Return each shot's number and attempt, as shots × 2."""
    return np.stack([stream.shots, stream.attempts], 1).astype(np.int64, copy=False)


def _generated(gpu: Launcher, stream: Stream, identities: Any) -> Any:
    """Queue the kernel that makes the stream's numbers, and return them as flat shots × count.

    `identities` is the result of `_identities`, on the GPU.
    """
    # The generator, Philox, makes blocks of four numbers, and a shot's numbers touch so many of
    # them.
    blocks = (stream.skipped + stream.count + 3) // 4 - stream.skipped // 4
    # `vars` supplies the kernel's `purpose` and `skipped`. The key has two words of 64 bits.
    named = vars(stream) | {
        "low_key": stream.key[0],
        "high_key": stream.key[1],
        "n": stream.count,
    }
    named["identities"] = identities
    named |= {
        "blocks": blocks,
        "uniforms": gpu.empty(len(stream.shots) * stream.count, np.float64),
    }
    # `launch_each` takes the number of threads, and the work of each. A thread makes one block, in
    # ten rounds of two multiplications, hence the 20.
    Kernel(gpu, "fill_uniforms", "double", named).launch_each(len(stream.shots) * blocks, 20)
    return named["uniforms"]


class DeviceShots:
    """A batch's arrays on the GPU.

    `named` holds the kernels' arguments by the names of their parameters, and callers add to it.

    The names are those of the structs `Shots` in `kernels/common/shots.cuh`, `Graph` in
    `kernels/sweep/photons.cuh` and `Program` in `kernels/sweep/steps.cuh`. `modes` is the number of
    modes that a photon can be drawn into.
    """

    def __init__(self, gpu: Launcher, precision: str, batch: Batch, modes: int) -> None:
        self.gpu, self.precision, self.dtype = gpu, precision, COMPLEX_TYPES[precision]
        self.count, self.n = batch.vertices.shape
        self.modes, uniforms = modes, batch.uniforms
        given = {name: getattr(batch, name) for name in ("vertices", "scales", "loops")}
        if isinstance(uniforms, Stream):
            arrays = gpu.upload_all(given | {"identities": _identities(uniforms)})
            arrays["uniforms"] = _generated(gpu, uniforms, arrays.pop("identities"))
        else:
            arrays = gpu.upload_all(given | {"uniforms": uniforms})
        self.named: dict[str, Any] = arrays | {
            "n": self.n,
            "modes": modes,
            # A batch of hafnians has no random numbers. A `Stream` has the `shape` of the array
            # that it stands for.
            "draws": uniforms.shape[1] > 0,
            # With a pitch of 0, all shots read the same row of loops.
            "loop_pitch": batch.loops.shape[1] if len(batch.loops) > 1 else 0,
            "has_loops": len(batch.loops) > 0,
            # This says that a row of loops has an entry for each position, and not each mode.
            "loops_by_position": batch.loops_by_position,
            # This lets a shot stop as soon as two of its photons meet in one mode.
            "collision_free": batch.collision_free,
            # 0 is FINISHED, which a shot stays unless it fails.
            "status": gpu.zeros(self.count, np.int32),
            "amplitudes": gpu.zeros(self.count, np.complex128),
            # These are the cofactors, for which a batch has rows only if its caller wants them.
            "reported": gpu.empty(batch.cofactors.size, np.complex128),
            "reports": len(batch.cofactors) > 0,
        }

    @staticmethod
    def bytes_each(batch: Batch) -> int:
        """Return the bytes that one shot's arrays take on the GPU."""
        complex_numbers = batch.loops.shape[1] + batch.cofactors.shape[1]
        # Each position has a vertex, a scale and a random number, in 4 + 8 + 8 bytes. Each shot has
        # a status, an amplitude, and its number and attempt, in 4 + 16 + 16. Each loop and each
        # cofactor takes 16.
        return 20 * batch.vertices.shape[1] + 16 * complex_numbers + 36

    def kernel(self, name: str, **values: Any) -> Kernel:
        """Return the kernel of this name, with these shots' arguments and the given ones set."""
        return Kernel(self.gpu, name, self.precision, self.named | values)

    def allocate(self, size_each: int, dtype: Any = None) -> Any:
        """Return an uninitialised array with so many entries for each shot, complex by default."""
        return self.gpu.empty(self.count * size_each, dtype or self.dtype)

    def queue_downloads(self, batch: Batch) -> None:
        """Queue the copies of the results: the vertices of shots that draw, or the hafnians.

        A scale multiplies all edges of its vertex, and so the hafnian. The kernels choose a
        hafnian's scales, so those are copied too, for the host to divide out.
        """
        results = ("vertices",) if self.named["draws"] else ("scales", "amplitudes")
        for name in ("status", *results):
            self.gpu.download(self.named[name], getattr(batch, name))
        if len(batch.cofactors):
            self.gpu.download(self.named["reported"], batch.cofactors)

    def download(self, batch: Batch) -> None:
        """Copy the results into the batch, and wait until they are there."""
        self.queue_downloads(batch)
        self.gpu.wait()
