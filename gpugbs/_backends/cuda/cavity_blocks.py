"""Run the cavity method by blocks on a GPU, one panel of shots after another.

`tasks/cavity_blocks.py` has the sequence of products, and `kernels/cavity/blocks.cu` the kernels.
The host only queues their launches, and fetches the counts at the end.

A *panel* is the shots that share each matrix product, with a row for each. A *block* is here the
modes that are drawn together. The `first` modes before it are its *background*. The state has the
pairing matrix B = U·diag(λ)·Uᵀ = F·Fᵀ and the loops γ, which depend on a shot's normal numbers ξ.
The columns of U are its *inputs*, and z is a shot's heterodyne outcomes (`_states/heterodyne.py`).

`named` holds the kernels' arguments by the names of their parameters. *Work* is time in complex
multiply-adds. Its rough estimates here serve only to keep each launch short (`launcher.py`).

The method draws z for all modes, and then replaces each z by a photon count in turn. It treats a
few earlier photons exactly, the *focus*, and the other modes as mean fields. A mode's *field* is
its loop given the others. If that moves by δ, a counted mode's amplitude gains the factor
exp(y·δ + x·δ²/2). To *answer* is to find this *response* (y, x), which is capped and becomes the
mode's *message*. The others then see y where they saw z, so their fields move by B·c, with the
*change* c = y − z. The x add Σⱼ B_aj·xⱼ·B_a′j to the edge between any two modes a and a′.

`task.padded` has the numbers of modes and inputs, rounded up to multiples of 32, and
`task.gpu_panel` is the number of a panel's rows. ξ has `task.rank` numbers. A shot takes
`task.normals` normal numbers in all, which are two for each mode and then ξ. A block has
`task.block` modes and `task.pairs` pairs of them, where a mode also pairs with itself.
`task.brightest` is the largest mean count of a mode.

`Kernel(gpu, name, precision, named)` takes from `named` the arguments that the kernel has, and
`set` changes some. `launch(blocks, threads, work, shared)` runs so many CUDA blocks, each with that
work and those bytes of shared memory. `launch_each(count, work)` runs a thread for each item.
`sources.constant` reads a constant from the kernels' text, and HALVES is the type of a complex
number in half precision.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._backends.cuda.products import HALVES, half_product, product
from gpugbs._backends.cuda.shots import device_uniforms
from gpugbs._backends.tasks.batch import Stream
from gpugbs._backends.tasks.cavity import CavityBatch
from gpugbs._backends.tasks.cavity_blocks import BlockState, CavityBlocks, Panel, panels_of
from gpugbs._core import random
from gpugbs._core.types import Array

_MODE_WORK = 60  # of a kernel that visits one mode of one shot
# These arrays of a `BlockState` have a row or an entry for each mode, and are uploaded unpadded.
# They are B without its diagonal, that diagonal, each mode's Σ|B|² over the others, the κ that caps
# its response at about 1/κ, and the largest self-edge and count that mean fields may give it.
_BY_MODE = "pairing", "diagonal", "strengths", "stiffness", "widest_edges", "ceilings"


def footprint(cuda: CudaBackend, task: CavityBlocks) -> int:
    """Return the bytes for one panel, with its counts and its table of pairs.

    In each row, a mode takes 64 bytes in the panel's arrays, and 16 more only while the panel is
    heterodyned. The other 8 allow for its count and its random number. An input takes 4 bytes for
    Fᵀ·c, and 16 for the two vectors of `_heterodyne`. A number of ξ takes 8, and as many for the
    random number that it is made from.
    """
    modes, inputs = task.padded
    # `Panel` has a complex64 for the added edge of each pair of the block's modes. For each of
    # those modes it has five more, for its edges to the four photons of the focus and for its
    # field, and as many bytes as a sixth for changes that the background has yet to see. The 64
    # bytes allow for a row's indices. An entry of the table of pairs takes 8 bytes.
    small = 8 * (task.pairs + 6 * task.block) + sources.constant("BLOCK_FOCUS_BYTES") + 64
    each = 88 * modes + 20 * inputs + 16 * (task.rank + 1) + small
    return task.gpu_panel * each + 8 * task.pairs * modes


def _padded(array: Array, *shape: int) -> Array:
    """Return the array with zeros appended along each axis, up to this shape."""
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _table(gpu: Launcher, matrix: Any, shape: tuple[int, int], **changes: int) -> Any:
    """Make a padded table of this shape from a matrix on the GPU, for `half_product`.

    `changes` are other arguments for the kernel, by which it squares or transposes the matrix.

    The table is rows × 2 × columns, since `half_product` multiplies only real matrices and needs
    each row in two forms. One gives a product's real part, and the other its imaginary part. The
    kernel reads an entry at row·row_step + column·column_step of `source`, and `pitch` is the
    length of a row in the table.
    """
    table, columns = gpu.zeros((shape[0], 2, shape[1]), HALVES), matrix.shape[1]
    named = {"source": matrix, "columns": columns, "row_step": columns, "column_step": 1}
    named |= {"is_squared": 0, "table": table, "pitch": shape[1]} | changes
    # The 4 is the work for one entry.
    Kernel(gpu, "fill_table", "single", named).launch_each(matrix.size, 4)
    return table


def _matrices(cuda: CudaBackend, task: CavityBlocks, state: BlockState) -> dict[str, Any]:
    """Put this state's matrices and tables on the GPU once, and evict those of other states."""
    # `cuda.resident` keeps each state's arrays on the GPU from one batch to the next.
    if (resident := cuda.resident.get(state)) is not None:
        return resident
    cuda.resident.clear()
    gpu, law, (modes, inputs) = cuda.gpu, state.law, task.padded
    # In the `law` of the outcomes, `unitary` is U and `values` is λ. `gamma` has the mean of γ and
    # then what each number of ξ adds, and `shifts` has the same for the mean outcome in the inputs.
    # `stretches` has the ratios of each input's two quadrature widths to the vacuum's, less 1, and
    # the view packs them into one complex number. `state.factor` is F.
    arrays = {name: getattr(state, name) for name in _BY_MODE} | {
        "unitary": _padded(law.unitary, modes, inputs),
        "transposed": _padded(law.unitary.T, inputs, modes),
        "gamma": _padded(law.gamma.T, modes, task.rank + 1),
        "shifts": _padded(law.shifts.T, inputs, task.rank + 1),
        "values": _padded(law.values, inputs),
        "stretches": _padded(law.stretches, inputs, 2).view(np.complex64),
    }
    resident, factor = gpu.upload_all(arrays), gpu.upload(_padded(state.factor, modes, inputs))
    # These tables hold B, the squares of its entries, F and Fᵀ, in half precision. The squares turn
    # the x into each mode's edge to itself. With few inputs, F·(Fᵀ·c) is cheaper than B·c.
    resident["edges"] = _table(gpu, resident["pairing"], (modes, modes))
    resident["squares"] = _table(gpu, resident["pairing"], (modes, modes), is_squared=1)
    resident["factor"] = _table(gpu, factor, (modes, inputs))
    transposing = {"columns": modes, "row_step": 1, "column_step": inputs}
    resident["transposed_factor"] = _table(gpu, factor, (inputs, modes), **transposing)
    cuda.resident[state] = resident
    return resident


def execute(
    cuda: CudaBackend, task: CavityBlocks, state: BlockState, batch: CavityBatch, limit: int | None
) -> None:
    """Draw the batch in parts, each with as many panels as there is memory for their results."""
    gpu, matrices = cuda.gpu, _matrices(cuda, task, state)
    # `batch_room` is half of the free bytes, or the user's `limit` if that is less.
    spare = max(0, batch_room(gpu.free_memory(), limit) - footprint(cuda, task))
    each = task.gpu_panel * (batch.counts[0].nbytes + batch.conditionals[0].nbytes)
    # The footprint covers one panel's results, and each further panel takes `each` bytes.
    at_once = task.gpu_panel * (1 + spare // each)
    for first in range(0, len(batch), at_once):
        _draw(gpu, task, matrices, batch.part(slice(first, first + at_once)))


def _draw(gpu: Launcher, task: CavityBlocks, matrices: dict[str, Any], batch: CavityBatch) -> None:
    """Draw the batch panel by panel, and queue one download of all their results.

    The `conditionals` are each step's state of its mode. They have entries only for an *audit*,
    which checks the steps of some shots to estimate the method's error.
    """
    counts = gpu.empty(batch.counts.size, np.int32)
    conditionals = gpu.empty(batch.conditionals.size, np.complex128)
    named = matrices | {"counts": counts, "conditionals": conditionals}
    # `panels_of` deals the shots out to panels. A product's rounding may depend on the row. So a
    # shot's row depends only on its number in the run and that of the attempt, or try, at it, and
    # the shot comes out the same in any batch.
    for places in panels_of(batch, task.gpu_panel):
        _GpuPanel(gpu, task, named, batch, places).draw()
    gpu.download(counts, batch.counts)
    gpu.download(conditionals, batch.conditionals)


class _GpuPanel(Panel):
    """A panel in half precision. `places` has each row's index in the batch, or −1 if it is empty.

    `given` has the state's matrices and the batch's results on the GPU. The constructor heterodynes
    all modes, and `Panel.draw` then draws the counts. `Panel` in `tasks/cavity_blocks.py` says what
    each of the public methods must do.
    """

    def __init__(
        self,
        gpu: Launcher,
        task: CavityBlocks,
        given: dict[str, Any],
        batch: CavityBatch,
        places: Array,
    ) -> None:
        # `rows` lists the rows that hold a shot, and `own` has those shots' indices in the batch.
        rows, own, (modes, inputs) = np.flatnonzero(places >= 0), places[places >= 0], task.padded
        identities, shape = (batch.key, batch.shots[own], batch.attempts[own]), (len(places), modes)
        self._gpu, self._shots, self._kernels = gpu, len(rows), dict[str, Kernel]()
        named = given | gpu.upload_all({"rows": rows.astype(np.int32), "places": own})
        self._named = named
        named |= {name: getattr(task, name) for name in ("modes", "rank", "normals", "block")}
        # `pitch` is the padded length of a row. `most_surprise` limits how unlikely mean fields may
        # make a mode's z, and `reported` is the number of entries that are kept of a conditional.
        named |= {"pitch": modes, "inputs": inputs, "most_surprise": task.most_surprise}
        named |= {"reported": batch.conditionals.shape[2], "z": gpu.zeros(shape, np.complex64)}
        xi = gpu.zeros((len(places), task.rank + 1), np.complex64)
        # A `Stream` names so many uniform numbers for each shot, by the seed's key, the shot, the
        # attempt and their purpose, and `device_uniforms` generates them on the GPU. `draw_noise`
        # turns them into ξ and the vacuum's noise, which it puts in z.
        noise = Stream(*identities, random.NOISE, task.normals)
        self._run_once("draw_noise", xi=xi, uniforms=device_uniforms(gpu, noise))

        # `Panel` allocates its arrays as attributes, and the kernels take them by the same names.
        super().__init__(task, (*shape, inputs), gpu.zeros, HALVES)
        named |= {name: each for name, each in vars(self).items() if not name.startswith("_")}
        # These are copies of z and `start` in half precision, which are quicker to read.
        named |= {name: gpu.empty(shape, HALVES) for name in ("rough_z", "rough_start")}
        # These hold the counts so far, each shot's focus, and B_aj·B_a′j for each pair (a, a′) of
        # the block and each mode j of the background.
        named["photons"] = gpu.empty(shape, np.int32)
        named["focus"] = gpu.empty(len(places) * sources.constant("BLOCK_FOCUS_BYTES"), np.uint8)
        named["pair_table"] = gpu.zeros((task.pairs, 2, modes), HALVES)
        self._heterodyne(xi)
        named["uniforms"] = device_uniforms(gpu, Stream(*identities, random.COUNTS, task.modes))
        # With its two stored rows on the last axis, a table is sliced like any matrix.
        for name in ("edges", "squares", "factor", "transposed_factor", "pair_table"):
            setattr(self, name, named[name].swapaxes(1, 2))

    def _times(self, left: Any, name: str) -> Any:
        """Return the product with the transpose of a state's matrix, in single precision."""
        out = self._gpu.empty((len(left), len(self._named[name])), np.complex64)
        return product(self._gpu, "single", left, self._named[name], out)

    def _heterodyne(self, xi: Any) -> None:
        """Find z and `start`, given ξ and the vacuum's noise in place of z.

        `start` is γ + B·z, each mode's field before any count is drawn. `xi` is rows × (1 + rank),
        and each row begins with a 1 that stands for the mean. The products find γ, the noise as the
        inputs see it (Uᵀ·noise), and ξ's shift of the inputs. `squeeze_inputs` replaces the last
        two by vectors that U takes to `to_z`, which is what the squeezing adds to conj z, and to
        B·z. `finish_outcomes` then forms `start`, and z = noise + conj(γ + to_z).
        """
        self._named["start"] = self._times(xi, "gamma")
        seen, shifted = self._times(self._named["z"], "transposed"), self._times(xi, "shifts")
        self._run_once("squeeze_inputs", seen=seen, shifted=shifted)
        to_z, to_start = self._times(seen, "unitary"), self._times(shifted, "unitary")
        self._run_once("finish_outcomes", to_z=to_z, to_start=to_start)

    def _run_once(self, name: str, **arrays: Any) -> None:
        """Launch a warp for each shot, with arrays that are not kept afterwards."""
        kernel = Kernel(self._gpu, name, "single", self._named | arrays)
        kernel.launch(self._shots, WARP, _MODE_WORK * self._named["normals"])

    def _kernel(self, name: str, first: int) -> Kernel:
        """Return a kernel for the block at `first`. Its other arguments are packed only once."""
        if name not in self._kernels:
            self._kernels[name] = Kernel(self._gpu, name, "single", self._named)
        return self._kernels[name].set(first=first)

    def _visit(self, kernel: Kernel, first: int) -> None:
        """Launch a warp for each shot, to go through its background."""
        # A mode's response takes a step for each photon, which the largest mean count allows for.
        kernel.launch(self._shots, WARP, (_MODE_WORK + self.task.brightest) * first)

    def multiply(self, out: Any, left: Any, table: Any, adds: bool = False) -> None:
        """Write left·tableᵀ to `out`, or add it if `adds` is set."""
        # The tables are stored 2^TABLE_EXPONENT times too large, so that their small entries keep
        # their digits in half precision.
        half_product(self._gpu, out, left, table, 2.0 ** -sources.constant("TABLE_EXPONENT"), adds)

    def answer_and_restart(self, first: int, has_diagonal: bool) -> None:
        """Let the background answer, and reset its fields for the product B·c to be added.

        `has_diagonal` says that the product will be taken as F·Fᵀ·c. That includes B's diagonal,
        whose share is therefore taken off in advance.
        """
        self._visit(self._kernel("answer_and_restart", first).set(has_diagonal=has_diagonal), first)

    def answer_and_choose(self, first: int) -> None:
        """Let the background answer, and choose the focus from the modes that respond most."""
        self._visit(self._kernel("answer_and_choose", first), first)

    def weigh_focus(self, first: int) -> None:
        """Take the focus out of the mean fields, and find the loops and edges of its photons."""
        self._visit(self._kernel("weigh_focus", first), first)

    def fill_pair_table(self, first: int) -> None:
        """Compute B_aj·B_a′j for each pair of the block's modes and each background mode j."""
        # Eight warps take each two modes of the block, and share out the background's columns.
        # Each column counts as 4 units of work.
        self._kernel("fill_pair_table", first).launch(self.task.block**2, 8 * WARP, 4 * first)

    def draw_block(self, first: int) -> None:
        """Draw the block's counts, and make its modes a part of the background."""
        # All lanes go through each mode's draw, which has a fixed part and one for each photon.
        work = self.task.block * WARP * (300 + 60 * self.task.brightest)
        shared = sources.constant("BLOCK_SCRATCH_BYTES")
        self._kernel("draw_block", first).launch(self._shots, WARP, work, shared)
