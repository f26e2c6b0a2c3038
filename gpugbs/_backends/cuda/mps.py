"""Take shots through a matrix product state on the GPU.

For each mode in turn, a kernel makes the mode's tensor, cuBLAS multiplies the shots' vectors by it,
and another kernel draws the counts. A *panel* is the shots of one such product.
`kernels/mps/mps.cu` states the formulas, and `tasks/mps.py` describes the sites and their sectors.

A *site* is one mode with its tensor, and a *bond* is the Fock states between two sites. The tensor
has a row for each state of its left bond. A column combines a *level*, which is a photon number of
the mode, with a state of the right bond. Entries of mixed parity vanish, so the tensor is held as
an even and an odd *sector*. The tensors hold a pure state, and a shot has a random displacement δ
in each mode, which makes up the rest of the mixed one. A shot carries a vector on the bond. The
task, `extent`, has the largest sizes that any site has.

Those sizes are a bond's `states`, a tensor's `columns` and `entries`, and a mode's `levels`. A
bond's `sizes` are its numbers of even and of odd states, and a site's `shapes` are those of its two
sectors. D(δ) is the displacement operator, and ⟨s|D(δ)|i⟩ takes the level i to the count s. A
`Kernel` takes the arguments that it needs from a mapping, and `set` gives it further ones.

A shot's vector times the tensor has a part θᵢ for each level i. The count s has the weight
‖Σᵢ ⟨s|D(δ)|i⟩·θᵢ‖², and that sum, normalised, is the vector on the next bond.

`named` holds the kernels' arguments by name. *Work* is time in complex multiply-adds. Its factors
here are rough allowances, by which `launcher.py` keeps each launch short.
"""

import itertools
import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._backends.cuda.products import product
from gpugbs._backends.tasks.mps import GPU_PANEL, REACH, Extent, MpsBatch, Site, Sites, Slots
from gpugbs._backends.tasks.program import TOLERANCE
from gpugbs._backends.tasks.task import panels
from gpugbs._core.types import COMPLEX_TYPES

_WARPS = 4  # the warps in a block of `draw_counts`, each of which takes one shot


def footprint(cuda: CudaBackend, extent: Extent) -> int:
    """Return the bytes for one tensor and one panel of shots."""
    return extent.footprint(GPU_PANEL, COMPLEX_TYPES[cuda.precision].itemsize)


def execute(
    cuda: CudaBackend, extent: Extent, sites: Sites, shots: MpsBatch, limit: int | None
) -> None:
    """Draw every mode of every shot.

    Each pass over the modes makes all tensors anew, so it takes as many panels as the memory holds.

    `limit` is the user's bound on memory, in bytes. `batch_room` allows half of the free memory,
    within that bound. `shots.rows` has an entry for each shot, which fixes its row in a panel. A
    product's rounding may depend on the row, and a shot must come out the same in any batch.
    """
    cuda.resident.clear()  # the matrices of other tasks would only take room
    gpu, precision, itemsize = cuda.gpu, cuda.precision, COMPLEX_TYPES[cuda.precision].itemsize
    spare = max(0, batch_room(gpu.free_memory(), limit) - footprint(cuda, extent))
    # The footprint covers one panel, and each further one needs only its vectors and its shots.
    rows = GPU_PANEL * (1 + spare // extent.panel_bytes(GPU_PANEL, itemsize))
    for first in range(0, len(shots.rows), rows):
        _Panels(gpu, precision, extent, shots.part(slice(first, first + rows))).through(sites)


class _Panels:
    """The panels of shots of one pass over the modes, with the memory for one site's tensor."""

    def __init__(self, gpu: Launcher, precision: str, extent: Extent, shots: MpsBatch) -> None:
        self.gpu, self.precision, self.extent, self.shots = gpu, precision, extent, shots
        self.dtype = dtype = COMPLEX_TYPES[precision]
        # Both are shots × modes. A uniform random number draws each count.
        given = {"displacements": shots.displacements, "uniforms": shots.uniforms}
        # `panels` is panels × GPU_PANEL, with the index of the shot in each row or −1. `kept` is
        # the share of each shot's squared norm that truncation has left.
        given |= {"panels": panels(shots.rows, GPU_PANEL), "kept": np.ones(len(shots.rows))}
        uploaded = gpu.upload_all(given)
        self.panels = uploaded.pop("panels")
        self.vectors = gpu.empty(self.panels.size * extent.states, dtype)
        self.tensor = gpu.empty(extent.entries, dtype)
        self.products = gpu.empty(GPU_PANEL * extent.columns, dtype)
        self.named: dict[str, Any] = uploaded | {
            "counts": gpu.zeros(shots.counts.size, np.int32),
            # A shot's status says whether it is sound, was emptied by truncation, or has lost
            # digits.
            "status": gpu.zeros(len(shots.rows), np.int32),
            "modes": extent.modes,
            # The recurrence for ⟨s|D(δ)|i⟩ keeps three rows s for each shot, and a copy of the last
            # in the job's precision.
            "rows_of_d": gpu.empty(3 * GPU_PANEL * extent.levels, np.complex128),
            "narrow_rows": gpu.empty(GPU_PANEL * extent.levels, dtype),
            # This is the relative rounding error that a shot may show and still be sound.
            "tolerance": TOLERANCE[precision],
        }

    def through(self, sites: list[Site]) -> None:
        """Take the shots through all sites, and copy their results back to the host."""
        # Every shot starts with the vector (1) on a bond whose only state is the vacuum.
        for index in range(len(self.panels)):
            self.gpu.write(np.ones(GPU_PANEL), self._vectors(index, (1, 0))[0])
        for mode, site in enumerate(sites):
            self._draw(mode, site, self._sectors(site))
        for name in ("counts", "kept", "status"):
            self.gpu.download(self.named[name], getattr(self.shots, name))

    def _vectors(self, panel: int, sizes: tuple[int, int]) -> list[Any]:
        """Return a panel's vectors on a bond with so many even and odd states, as two matrices.

        All bonds use the same memory, so the vectors on the next bond overwrite these.
        """
        memory = self.vectors[panel * GPU_PANEL * self.extent.states :]
        return _carved(memory, [(GPU_PANEL, size) for size in sizes])

    def _sectors(self, site: Site) -> list[Any]:
        """Make a site's tensor on the GPU, and return its even and its odd sector.

        Each sector is columns × rows. The first column is given, and the kernel makes every other
        from those with one and two photons fewer, by the recurrence that `Columns` in
        `tasks/mps.py` states. `Slots` there lists each row's occupied modes.

        The tensor holds the Fock amplitudes of a Gaussian, so each added photon pairs up with an
        earlier one. If that is in the row, the coefficient is in the matrix `across`. If it is in
        the column, the coefficient is in `factors`, which has a *slot* for each mode that a column
        can occupy. `rows.evens` is the number of even rows, which are numbered before the odd ones.
        """
        rows, columns = Slots.of(site.left, self.dtype), site.columns(self.dtype)
        tables = rows._asdict() | columns._asdict() | {"across": site.across.astype(self.dtype)}
        # Only the host needs these two.
        del tables["evens"], tables["photons"]
        named = self.gpu.upload_all(tables)
        named |= {"slots": columns.factors.shape[1], "across_pitch": site.across.shape[1]}
        kernel = Kernel(self.gpu, "fill_columns", self.precision, named)
        sectors, sizes = _carved(self.tensor, site.shapes), site.left.sizes
        self.gpu.write(site.first_column, self.tensor[: rows.evens])
        # Columns with equally many photons do not need each other, so they share a launch.
        # The columns are sorted by their photons, and the −1 at both ends makes those bounds too. A
        # layer is written to the sector `own`, and the columns with one photon fewer lie in the
        # `other`.
        layers = np.flatnonzero(np.diff(columns.photons, prepend=-1, append=-1)).tolist()
        for first, end in itertools.pairwise(layers):
            odd = int(columns.photons[first] % 2)
            kernel.set(first_column=first, first_row=odd * rows.evens, own=sectors[odd])
            kernel.set(rows=sizes[odd], other_rows=sizes[1 - odd], other=sectors[1 - odd])
            # A thread makes one entry, from a few others for each mode that a column can occupy.
            # The arguments are the number of threads and the work of each.
            kernel.launch_each((end - first) * sizes[odd], 8 * named["slots"])
        return sectors

    def _draw(self, mode: int, site: Site, sectors: list[Any]) -> None:
        """Draw one mode's count for all panels, and move their vectors on to the next bond."""
        (evens, odds), levels = site.right.sizes, len(site.widths)
        columns = [shape[0] for shape in site.shapes]
        kernel = Kernel(self.gpu, "draw_counts", self.precision, self.named)
        # For each level and each parity of the right bond's states, `widths` has the number of
        # columns, and `starts` the place of the first in its sector.
        kernel.set(**self.gpu.upload_all({"widths": site.widths, "starts": site.starts}))
        kernel.set(even_columns=columns[0], odd_columns=columns[1], evens=evens, odds=odds)
        kernel.set(mode=mode, levels=levels)
        # Estimate how many counts a shot tries on average. The displacement spreads the levels over
        # further counts, in proportion to |δ| and to REACH, the distance in √s beyond which D(δ) is
        # negligible. Each try goes through all columns, and computes a row of D with whole warps.
        tries = 1 + levels + 2 * np.abs(self.shots.displacements[:, mode]).mean() * REACH
        work = _WARPS * tries * (4 * sum(columns) + 100 * WARP * math.ceil(levels / WARP))
        outs = _carved(self.products, [(GPU_PANEL, size) for size in columns])
        for index in range(len(self.panels)):
            # For each parity, `product` writes vectors·sectorᵀ into `outs`, and returns it.
            factors = zip(self._vectors(index, site.left.sizes), sectors, outs, strict=True)
            even, odd = (product(self.gpu, self.precision, *each) for each in factors)
            kernel.set(even_products=even, odd_products=odd, panel=self.panels[index])
            even, odd = self._vectors(index, site.right.sizes)
            kernel.set(even_vectors=even, odd_vectors=odd)
            # The arguments are the number of blocks, and the threads and the work of each.
            kernel.launch(GPU_PANEL // _WARPS, _WARPS * WARP, work)


def _carved(memory: Any, shapes: list[tuple[int, int]]) -> list[Any]:
    """Return matrices of these shapes that lie one after the other in `memory`."""
    bounds = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [memory[a:b].reshape(shape) for (a, b), shape in zip(bounds, shapes, strict=True)]
