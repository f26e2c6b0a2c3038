"""Sample a matrix product state on the CPU. `tasks/mps.py` defines the classes used here.

Each mode has a *site* with a tensor T[α; i, β]. Its rows α are the Fock states of the *bond* on its
left. A column is a *level* i, the mode's own photon number, with a state β of the bond on its
right. A shot also has a random displacement δ in each mode, whose operator is D(δ). That is because
a mixed Gaussian state is a pure one with a random displacement, and the tensors hold only the pure
part, undisplaced.

A shot carries a vector v over a bond's states from site to site. At each site it forms θ = v·T,
which has one part θ[i] for each level i. It then draws the count s with the weight
‖Σᵢ ⟨s|D(δ)|i⟩·θ[i]‖², and that sum, normalised, is its next v. A bond's states stand for
orthonormal Schmidt states of all the modes to its right, so this norm sums over whatever those will
read.

The shots go in groups of CPU_PANEL, the *panels*, so that v·T is a matrix product, which BLAS does.
numba does the rest. Undisplaced pure light has its photons in pairs, so T is zero unless its row
and its column have photon numbers of the same parity. So tensors, vectors and products are held as
pairs of arrays, for the even and the odd *sector*.

`@kernel`, `@helper` and `@reordered` compile a function with numba. Python can call only the first
kind, and the last lets the compiler reorder sums so that it can vectorise them.

An `MpsBatch` holds each shot's δ and one uniform random number for each mode, and receives the
`counts`, `kept` and `status`. A status is RUNNING for as long as the shot is sound. The constants
of `tasks/mps.py` are HEADROOM = 650, REACH = 8, LEAST_TRACE = 10⁻¹² and NEGLIGIBLE = 10⁻³⁶.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks import mps
from gpugbs._backends.tasks.mps import CPU_PANEL, Columns, Extent, MpsBatch, Site, Sites, Slots
from gpugbs._backends.tasks.program import TOLERANCE
from gpugbs._backends.tasks.task import panels
from gpugbs._core.background import in_threads, stop_if_abandoned
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.jit import helper, kernel, reordered
from gpugbs._core.types import Array

# Tensors are made about this many bytes at a time, or more if threads would otherwise be idle. The
# size is chosen.
_TENSOR_BYTES = 1 << 27


def fill_tensor(site: Site, sectors: list[Array], first_level: int = 0) -> None:
    """Compute a site's columns from `first_level` on, into its even and odd `sectors`.

    The columns of lower levels must be there already. The first even column is the vacuum's, from
    which the recurrence starts. `Slots.of` and `site.columns` make the tables that `_fill_columns`
    explains, for the left bond's states and for the columns.
    """
    dtype = sectors[0].dtype
    sectors[0][0] = site.first_column
    rows, columns = Slots.of(site.left, dtype), site.columns(dtype, first_level)
    _fill_columns(sectors[0], sectors[1], rows, columns, site.across.astype(dtype))


@kernel
def _fill_columns(even: Array, odd: Array, rows: Slots, columns: Columns, across: Array) -> None:
    """Make each of the `columns` n from earlier ones. Each sector is an array of columns × rows.

    This is the recurrence for a Gaussian's Fock amplitudes, as `Columns` states it:

        T[α; n] = scale·Σ_l across[pivot, l]·√α_l·T[α − e_l; parent] + Σ factors·T[α; elders]

    The *parent* column has one photon fewer than n, in the mode `pivot`, and so lies in the other
    sector. The *elders* have two fewer, and lie in the same one. The row α has a *slot* for each
    mode l that it occupies. For each slot, `modes` has l, `roots` has √α_l, and `lower` has the row
    α − e_l, with one photon fewer in that mode. `across` holds the Gaussian's couplings of the
    columns' modes to the rows' modes, and `scale` is 1/√(the photons of n in the pivot). So the
    pivot's photon pairs up with one of the row, or with one of the parent. An elder lacks that
    second photon, and its factor is the coupling of the two modes, times `scale` and the root of
    the parent's count in the second.
    """
    # The field that is left out is `rows.evens`, the number of even rows. `columns` lists the
    # columns in rising order of their `photons`, and `places` has each one's index in its sector.
    first_slot, modes, lower, roots = rows[1:]
    for at in range(len(columns.places)):
        # `first_slot` lists the even states and then the odd ones, and `first` is where this
        # sector's begin.
        own, other, first = (odd, even, rows.evens) if columns.photons[at] % 2 else (even, odd, 0)
        column, parent = own[columns.places[at]], other[columns.parents[at]]
        weights, scale = across[columns.pivots[at]], columns.scales[at]
        for row in range(len(column)):
            total = weights[0] - weights[0]  # a zero in the working precision
            # An unsigned index spares numba its test for negative ones.
            for slot in range(np.uint32(first_slot[first + row]), first_slot[first + row + 1]):
                entry, root = parent[np.uint32(lower[np.uint32(slot)])], roots[np.uint32(slot)]
                total += weights[np.uint32(modes[np.uint32(slot)])] * entry * root
            column[row] = total * scale
        # The list of elders is padded with factors of 0.
        for slot in range(columns.factors.shape[1]):
            if columns.factors[at, slot] != 0:
                _add_multiple(column, columns.factors[at, slot], own[columns.elders[at, slot]])


@reordered
def _add_multiple(total: Array, factor: complex, values: Array) -> None:
    for at in range(len(values)):
        total[at] += factor * values[at]


@reordered
def _squared_norm(values: Array) -> float:
    total = 0.0
    for at in range(len(values)):
        total += values[at].real ** 2 + values[at].imag ** 2
    return total


@helper
def _edge(delta: complex, photons: int) -> complex:
    """Return ⟨photons|D(δ)|0⟩, which lies at the edge of D's matrix, multiplied by exp(HEADROOM).

    For n photons it is exp(−|δ|²/2)·δⁿ/√n!, which is computed through its logarithm. The other
    elements of D are made from these, and the huge factor keeps them from underflowing on the way.
    No element exceeds 1 and a double reaches e⁷⁰⁹, so it cannot make them overflow.
    """
    x, angle = delta.real**2 + delta.imag**2, photons * math.atan2(delta.imag, delta.real)
    log_size = mps.HEADROOM - x / 2
    if photons:
        log_size += (photons * math.log(x) - math.lgamma(photons + 1)) / 2
    return math.exp(log_size) * complex(math.cos(angle), math.sin(angle))


@helper
def _next_row(d: Array, delta: complex, s: int, first: int) -> None:
    """Put the row ⟨s|D(δ)|i⟩ for all levels i into d[s % 3], multiplied by exp(HEADROOM).

    The other two rows of `d` hold the rows s − 1 and s − 2, and those before `first` count as zero.
    The recurrence is that of the Laguerre polynomials, which runs along the diagonals and is
    stable:

        √(s·i)·D[s, i] = (s + i − 1 − |δ|²)·D[s−1, i−1] − √((s−1)·(i−1))·D[s−2, i−2]
    """
    row, last, earlier, x = d[s % 3], d[(s + 2) % 3], d[(s + 1) % 3], abs(delta) ** 2
    row[0] = _edge(delta, s)
    for i in range(1, len(row)):
        # Row 0 is ⟨0|D(δ)|i⟩ = ⟨i|D(−conj δ)|0⟩. If the first row is a later one, these elements
        # lie on diagonals that began before it, and the caller has made sure that they are
        # negligible.
        if s == first:
            row[i] = _edge(-delta.conjugate(), i) if s == 0 else 0
            continue
        value = (s + i - 1 - x) * last[i - 1]
        if i > 1 and s > first + 1:
            value -= math.sqrt((s - 1.0) * (i - 1)) * earlier[i - 2]
        row[i] = value * (1 / math.sqrt(s * float(i)))


@helper
def _project(
    vectors: Any, products: Any, row: int, d: Array, widths: Array, starts: Array
) -> float:
    """Set the vector of the panel's shot `row` to Σᵢ d[i]·θ[i], and return its squared norm.

    `products` holds θ as shots × columns for each sector, and `vectors` holds v as shots × states
    for each parity. The part of θ[level] for the states of one parity lies in the sector
    (level + parity) % 2, from starts[level, parity] on. It covers only the first widths[level,
    parity] of those states, since truncation has dropped the others.
    """
    weight = 0.0
    for parity in range(2):
        vector = vectors[parity][row]
        for at in range(len(vector)):
            vector[at] = 0
        for level in range(len(d)):
            if d[level] != 0:
                start, theta = starts[level, parity], products[(level + parity) % 2][row]
                _add_multiple(vector, d[level], theta[start : start + widths[level, parity]])
        weight += _squared_norm(vector)
    return weight


@kernel
def _draw_counts(
    panel: Array, mode: int, shots: Any, site: Any, products: Any, vectors: Any, scratch: Any
) -> None:
    """Draw the count of one mode for each shot of a panel, and write its next vector.

    `products` holds each shot's θ, and `vectors` receives its new v. The weights of all counts add
    up to the *trace* ‖θ‖², so the counts are tried in rising order until their weights pass a
    uniform fraction of it. The trace is below 1 by what truncation has removed, and `kept` is the
    product of a shot's traces, whose mean over shots tells the user how much was lost. A trace of
    LEAST_TRACE or less is only rounding, and gives no count.

    `panel` has the shot in each row, or −1 for none. `shots` holds the arrays of an `MpsBatch`, and
    `site` is a `_Tensor.layout`. `scratch` has room for three rows of D, and one more for `narrow`.
    """
    displacements, uniforms, counts, kept, status = shots
    (widths, starts, tolerance), (d, narrow), shrink = site, scratch, math.exp(-mps.HEADROOM)
    # In phase space, level i is a ring of radius √i, which D moves by δ. So ⟨s|D(δ)|i⟩ falls off
    # quickly once √s is further than √i from |δ|, and is negligible at all levels beyond `reach`.
    # `widths` has a row for each level, and REACH is a generous margin.
    reach = math.sqrt(len(widths)) + mps.REACH
    for row, shot in enumerate(panel):
        weight = 0.0
        if shot >= 0 and status[shot] == mps.RUNNING:
            trace = _squared_norm(products[0][row]) + _squared_norm(products[1][row])
            delta, remaining = displacements[shot, mode], trace * uniforms[shot, mode]
            # Counts that are too far from |δ|² have no weight, so the search skips them. It starts
            # earlier by the number of levels, since the diagonal of D through (s, i) begins in the
            # row s − i.
            first = int(max(0.0, max(0.0, abs(delta) - reach) ** 2 - len(widths)))
            s, end = first - 1, (abs(delta) + reach) ** 2
            while remaining >= 0 and s < end and trace > mps.LEAST_TRACE:
                s += 1
                _next_row(d, delta, s, first)
                # `narrow` is the row at its true size, and in the working precision. Negligible
                # elements become 0, so that `_project` skips their levels.
                for level in range(len(narrow)):
                    value = d[s % 3, level] * shrink
                    narrow[level] = value if value.real**2 + value.imag**2 > mps.NEGLIGIBLE else 0
                weight = _project(vectors, products, row, narrow, widths, starts)
                remaining -= weight
            counts[shot, mode], kept[shot] = s, kept[shot] * trace
            # A trace above 1, or weights that fall short of the trace, show that rounding errors
            # have grown, and the shot is LOST. So is one with a NaN, which fails both tests. A shot
            # that found no count for any other reason has nothing left, and is EMPTY.
            if not (trace <= 1 + tolerance and remaining <= tolerance * trace + mps.LEAST_TRACE):
                status[shot], weight = mps.LOST, 0.0
            elif remaining >= 0:
                status[shot], kept[shot], weight = mps.EMPTY, 0.0, 0.0
        # Normalise the vector, or clear it if this row has no running shot. Passing through
        # `narrow` gives the factor the working precision.
        narrow[0] = 1 / math.sqrt(weight) if weight > 0 else 0
        for vector in (vectors[0][row], vectors[1][row]):
            _scale(vector, narrow[0])


@reordered
def _scale(values: Array, factor: complex) -> None:
    """Multiply the values by a factor. A factor of 0 also clears infinities and NaNs."""
    for at in range(len(values)):
        values[at] = values[at] * factor if factor != 0 else factor


class _Tensor:
    """A site together with its tensor, which is computed here.

    `layout` is what `_draw_counts` needs of the site: the number and the start of each level's
    columns (see `_project`), and the relative rounding error beyond which a shot is given up.
    """

    def __init__(self, mode: int, site: Site, dtype: np.dtype[Any]) -> None:
        self.mode, self.site = mode, site
        self.sectors = [np.empty(shape, dtype) for shape in site.shapes]
        fill_tensor(site, self.sectors)
        # A complex number of 8 bytes has single precision.
        tolerance = TOLERANCE["single" if dtype.itemsize == 8 else "double"]
        self.layout = site.widths, site.starts, tolerance


def _draw_sites(tensors: list[_Tensor], shots: MpsBatch, panel: Array, memory: Array) -> None:
    """Take one panel through these sites.

    `panel` has the shot in each row, or −1 for none. The two rows of `memory` hold the panel's even
    and odd vectors, and are long enough for the largest bond. A site's new vectors overwrite the
    old ones, which are not needed once the products have been made.
    """
    arrays = shots.displacements, shots.uniforms, shots.counts, shots.kept, shots.status

    def vectors(sizes: tuple[int, int]) -> tuple[Array, ...]:
        """View the memory as shots × states, for a bond with so many even and odd states."""
        return tuple(
            memory[at, : CPU_PANEL * size].reshape(CPU_PANEL, size) for at, size in enumerate(sizes)
        )

    for tensor in tensors:
        # This raises an error if nobody waits for the shots any more, as after Ctrl-C.
        stop_if_abandoned()
        site, levels = tensor.site, len(tensor.site.widths)
        before = zip(vectors(site.left.sizes), tensor.sectors, strict=True)
        products = tuple(vector @ sector.T for vector, sector in before)
        scratch = np.empty((3, levels), dtype=np.complex128), np.empty(levels, memory.dtype)
        after = vectors(site.right.sizes)
        _draw_counts(panel, tensor.mode, arrays, tensor.layout, products, after, scratch)


def footprint(cpu: CpuBackend, extent: Extent) -> int:
    """Return the bytes for one panel and one tensor."""
    return extent.footprint(CPU_PANEL, cpu.dtype.itemsize)


def execute(
    cpu: CpuBackend, extent: Extent, sites: Sites, shots: MpsBatch, limit: int | None
) -> None:
    """Take all shots through all sites, making the tensors a few at a time.

    The results go into `shots`, and `limit` is the user's bound in bytes. `extent` has the most
    `states` of any bond and the most `entries` of any tensor. It also gives the bytes that a panel
    carries from site to site (`panel_bytes`), and those of its θ and scratch (`product_bytes`).

    One panel and one tensor are the minimum. The memory beyond that is divided equally among more
    panels, more threads and more tensors. If the panels do not all fit at once, the tensors are
    made again for each lot of them.
    """
    # `filled` is panels × CPU_PANEL, and has the shot in each row or −1. `shots.rows` fixes each
    # shot's row, so that its rounding is the same in any batch.
    dtype, itemsize, filled = cpu.dtype, cpu.dtype.itemsize, panels(shots.rows, CPU_PANEL)
    # Taking at most half of the free memory is a chosen margin. 2⁶² bytes stand for no limit.
    room = min(cpu.memory() // 2, limit or 1 << 62)
    spare = max(0, room - extent.footprint(CPU_PANEL, itemsize)) // 3
    tensor = itemsize * extent.entries
    panels_at_once = 1 + spare // extent.panel_bytes(CPU_PANEL, itemsize)
    # A thread still holds one site's products while it makes the next site's, hence the 2.
    threads = min(cpu.threads, 1 + spare // (2 * extent.product_bytes(CPU_PANEL, itemsize)))
    # As far as memory allows, each thread makes equally many tensors, and at least one.
    sites_at_once = min(1 + spare // tensor, threads * max(1, _TENSOR_BYTES // tensor // threads))
    builds = [partial(_Tensor, mode, site, dtype) for mode, site in enumerate(sites)]
    shots.kept[:], shots.status[:] = 1, mps.RUNNING
    # With more threads, BLAS's rounding would depend on their number.
    with one_blas_thread():
        for first in range(0, len(filled), panels_at_once):
            own = filled[first : first + panels_at_once]
            memories = np.zeros((len(own), 2, CPU_PANEL * extent.states), dtype)
            # The first bond has only the vacuum, so each shot starts from the even vector (1). A
            # row without a shot gets (0).
            memories[:, 0, :CPU_PANEL] = own >= 0
            for mode in range(0, len(sites), sites_at_once):
                # `in_threads` runs the calls on so many threads, and yields their results in order.
                tensors = list(in_threads(builds[mode : mode + sites_at_once], threads))
                pairs = zip(own, memories, strict=True)
                calls = (partial(_draw_sites, tensors, shots, *each) for each in pairs)
                list(in_threads(calls, threads))
                tensors.clear()  # free these before the next ones are made
