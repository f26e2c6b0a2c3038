"""Check a GPU before it is trusted.

Each kernel that a job needs is run on a small input, and its result is compared with the CPU's,
which comes from the back end or from a plain formula. A task names its checks in `self_checks`, and
`CHECKS` maps those names to functions. The inputs and the sizes of the launches are chosen so that
a small problem takes the paths of a large one.

So most sizes and scales below are simply chosen, and a comment says so where one has to reach a
certain path. All inputs come from fixed seeds. A `CudaBackend` is one GPU at one precision, and its
member `gpu` is the `Launcher` that starts kernels on the card. A `Team` is several such GPUs.

The files in `tasks/` describe each task and its data. The *sweep* is the algorithm for hafnians
(docs/sweep.md), and a *program* is a list of its steps. `program.hafnian(pairs, loops)` is that for
a hafnian of 2·pairs vertices, which is a loop hafnian if `loops` is true. A small sweep runs within
one block of threads, in pieces called *tiles*. A large one goes on a *flight*, which is a series of
launches that many shots share (`cuda/flights.py`).

`backend.execute(task, shared, rows, limit)` does a task within `limit` bytes, and writes the
results into `rows`. `shared` is the input that it only reads, and a bare `Shared()` is none.
`footprint(task)` is a limit that suffices for any one shot. `launcher.call(f)` runs f with that
card as the current GPU, and waits for its kernels. *Work* is time, in complex multiply-adds.

A `Graph` is a stack of matrices of edges, one for each shot or one for all, and its second argument
is the number of modes that photons can be drawn into. A `Batch` lists each shot's vertices by their
*kinds*, which are rows of that matrix. `Batch.placed` takes the vertices and any loops, and
`Batch.unplaced` takes the random numbers with which the vertices are to be drawn.
`random_symmetric(…, n)` gives a stack … × n × n of complex symmetric Gaussian matrices.
"""

import copy
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpugbs import _reference
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.flights import layer_kernels
from gpugbs._backends.cuda.launcher import WARP, Kernel
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.cuda.marginals import hafnian_bytes
from gpugbs._backends.cuda.products import product
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.cuda.team import Team
from gpugbs._backends.tasks import ops, program
from gpugbs._backends.tasks.batch import Batch, Graph, Stream
from gpugbs._backends.tasks.cavity import COEFFICIENTS, Cavity, CavityBatch, CavityState
from gpugbs._backends.tasks.cavity_blocks import BLOCK_FOCUS, BlockState, CavityBlocks
from gpugbs._backends.tasks.marginals import Marginals
from gpugbs._backends.tasks.mps import Bond, Extent, MpsBatch, Site, Sites
from gpugbs._backends.tasks.permanent import Permanents, PermanentStack
from gpugbs._backends.tasks.program import Program, Step
from gpugbs._backends.tasks.stacks import IS_LEFT, IS_SETTLED, IS_UNFIT, Matrices, Outcomes, Settle
from gpugbs._backends.tasks.task import Backend, Shared, Task
from gpugbs._backends.tasks.torontonian import StateStack, Torontonian
from gpugbs._backends.tasks.widths import DOUBLE, DOUBLE_DOUBLE
from gpugbs._core import random
from gpugbs._core.errors import DeviceError
from gpugbs._core.types import COMPLEX_TYPES, Array
from gpugbs._core.units import format_bytes
from gpugbs._states.haar import haar_unitary, random_symmetric
from gpugbs._states.heterodyne import HeterodyneLaw
from gpugbs._states.product import Product

_SHOTS = 12  # in the checks that draw samples
_LEAST_FREE = 1 << 20  # bytes, for the checks of the sweep
# A result may differ from the CPU's by this share of its largest entry. The limits are chosen far
# above each precision's rounding, since they are meant to catch wrong code or a faulty card.
_TOLERANCE = {"double": 1e-9, "single": 2e-3}


class _Mismatch(Exception):
    """The GPU's result differs from the CPU's. The message names what was compared."""


class _Counting(Program):
    """A program that always looks for equal pairs of vertices, and counts them."""

    counts_pairs = True  # though it is too small for that to pay on the CPU


def verify(team: Team, tasks: Iterable[Task]) -> None:
    """Run the checks that these tasks need and that have not passed yet."""
    for check in sorted({check for task in tasks for check in task.self_checks} - team.verified):
        verify_one(team, check)


def verify_one(team: Team, check: str) -> None:
    """Run one check on every GPU of the team, and remember that it has passed."""
    for member in team.members:
        run(check, member)
    team.verified.add(check)


def usable_memory(gpus: Team | CudaBackend) -> int:
    """Return the free bytes, or raise a `DeviceError` if they are too few for the checks.

    With less, a sweep would be left undone, which looks like a wrong result.
    """
    if (free := gpus.memory()) < _LEAST_FREE:
        raise DeviceError(f"{gpus.name} is full: only {format_bytes(free)} is free")
    return free


def run(check: str, gpu: CudaBackend) -> None:
    """Run one check on one GPU, and report any failure as a `DeviceError`."""
    try:
        usable_memory(gpu)
        CHECKS[check](gpu)
    except _Mismatch as error:
        raise DeviceError(
            f"{gpu.name} failed its self-check ({check}): its {error} differ from the CPU's"
        ) from None
    except DeviceError:
        raise
    except Exception as error:  # CuPy's compiler, driver and loader errors have no common base
        raise DeviceError(f"{gpu.name} cannot run the {check} kernels: {error}") from error


def _expect_close(what: str, found: Array, expected: Array, gpu: CudaBackend) -> None:
    """Raise `_Mismatch` unless the arrays agree. The negated comparison also catches a NaN."""
    error = np.abs(found - expected).max()
    if not error <= _TOLERANCE[gpu.precision] * np.abs(expected).max():
        raise _Mismatch(what)


def _ideal(modes: int, photons: int) -> tuple[Graph, Batch]:
    """Return the graph of a random lossless interferometer, and a batch of shots for it.

    The graph is the matrix U·Uᵀ of equally squeezed inputs. The shots' photons are still to be
    drawn, and their random numbers stay clear of 0 and 1 so that they can be nudged. The graph is
    marked as `unitary`, which lets a draw know the sum of its weights in advance.
    """
    unitary = haar_unitary(modes, seed=0)
    uniforms = np.random.default_rng(0).uniform(0.01, 0.99, (_SHOTS, photons))
    return Graph((unitary @ unitary.T)[None], modes, unitary=True), Batch.unplaced(uniforms)


def _variants(gpu: CudaBackend) -> tuple[CudaBackend, ...]:
    """Return two back ends that treat small sweeps as the GPU treats large ones.

    The first goes tile by tile in one block, since its tiles are tiny. The second puts even the
    smallest shots on flights. It also starts only two blocks at once, so that the grid of any
    kernel is cut into several launches.

    A tile has all subsets of two *inner* pairs and of some *middle* ones, and `most_middle` limits
    the subsets of the latter. Programs of `flying_pairs` pairs or more go on flights.
    """
    cutting = copy.copy(gpu.gpu)
    cutting.max_blocks = 2
    in_tiles = CudaBackend(gpu.gpu, gpu.precision, Sizing(most_middle=2))
    return in_tiles, CudaBackend(cutting, gpu.precision, Sizing(flying_pairs=1))


def _compare_steps(gpu: CudaBackend, modes: int, loops: bool, kinds: int | None = None) -> None:
    """Compare every kind of step that draws: add a sixth pair to five, then move two photons.

    Each step has the position u of a photon, whose partner is at u ^ 1, and the number of other
    pairs. With `kinds`, the number of distinct vertices, equal pairs are counted.

    START collects the edges of the pairs 0 … 4, and ADD puts photon u in a random mode. TABULATE
    makes the table of the hafnians of all subsets of the other pairs. LOOP tabulates those with u
    added, and CLOSE those with u and its partner. SWEEP finds the hafnians that lack one vertex,
    from which DRAW picks a mode. KEEP stores a step's result, REUSE reads a stored one, and FRESH
    does neither (`tasks/ops.py`).
    """
    steps = [Step(ops.START, 0, 4), Step(ops.ADD, 10, 5)]
    # Each round draws the partner of u. The first completes the new pair, and has to make the
    # table. The others reuse the table, and confirm the amplitude that the last draw has left,
    # which is to compute it in a second way as a check on rounding.
    for u in (10, 0, 5):
        before = ops.FRESH if u == 10 else ops.REUSE
        steps += [Step(ops.TABULATE, u, 5, before), *[Step(ops.LOOP, u, 5, ops.KEEP)] * loops]
        steps += [Step(ops.SWEEP, u, 5, ops.KEEP), Step(ops.DRAW, u ^ 1, 5, confirms=u < 10)]
        steps += [Step(ops.CLOSE, u, 5, ops.REUSE)]
    graph, batch = _ideal(modes, 12)
    batch.vertices[:, :10] = np.arange(10) % modes
    if loops:
        # This case also checks a graph that is given as F·Fᵀ, with an F of five columns.
        factors = np.ascontiguousarray(graph.edges[:, :, :5])
        graph, batch.loops = (
            Graph(factors, modes, factored=True),
            random_symmetric(modes)[:_SHOTS] / 10,
        )
    # The 6 is the number of pairs in a shot.
    _compare_shots(
        gpu, (_Counting if kinds else Program)(tuple(steps), 6, loops, kinds), graph, batch
    )


def _compare_hafnians(
    gpu: CudaBackend, task: Program, graph: Graph, batch: Batch, limit: int | None = None
) -> None:
    """Compare the batch's hafnians, where the GPU may use at most `limit` bytes.

    Each device may scale the vertices in its own way, so the scales are divided out.
    """
    found, expected = copy.deepcopy(batch), copy.deepcopy(batch)
    gpu.execute(task, graph, found, limit)
    CpuBackend().execute(task, graph, expected)
    # `amplitudes` holds each hafnian times the scales of all its vertices.
    values = [own.amplitudes / own.scales.prod(axis=1) for own in (found, expected)]
    _expect_close("hafnians", values[0], values[1], gpu)


def _compare_shots(gpu: CudaBackend, task: Task, graph: Graph, batch: Batch) -> None:
    """Compare the modes that the GPU and the CPU draw for the photons of a batch."""

    def draw(backend: Backend, nudge: float) -> Array:
        own = copy.deepcopy(batch)
        own.uniforms = np.asarray(own.uniforms) + nudge
        backend.execute(task, graph, own)
        return own.vertices

    _expect_same_shots(draw(gpu, 0.0), draw)


def _expect_same_shots(found: Array, draw: Callable[[Backend, float], Array]) -> Array:
    """Compare the shots in which rounding could not tip a draw, and return which those are.

    `found` has the GPU's shots as rows. `draw` repeats them on a back end, with a nudge added to
    all random numbers. A shot is *firm* if the CPU draws the same with a nudge either way, whose
    size is chosen above single precision's rounding. At least half must be firm, so that the check
    cannot pass for want of shots.
    """
    expected = draw(CpuBackend(), -1e-4)
    firm = (expected == draw(CpuBackend(), 1e-4)).all(axis=1)
    if 2 * firm.sum() < len(firm) or (found[firm] != expected[firm]).any():
        raise _Mismatch("samples")
    return firm


def _check_random_numbers(gpu: CudaBackend) -> None:
    """Check that the GPU generates exactly the CPU's uniform numbers (`_core/random.py`).

    The shots' numbers and the purpose go beyond 32 bits, and the attempts `shots // 7` are
    arbitrary. Each shot takes 10 numbers after skipping 3, so the CPU makes 13.

    A `Stream` is a recipe for the numbers. They are fixed by the seed's key, the shot, the attempt
    and the *purpose*, a constant that keeps different uses apart. `DeviceShots` generates them on
    the GPU. Its last argument, the number of modes, does not matter here.
    """
    key, shots, purpose = random.key_of(0), np.arange(50) << 30, random.ADDED
    batch = Batch.unplaced(Stream(key, shots, shots // 7, purpose, count=10, skipped=3))
    found = gpu.gpu.call(
        lambda: DeviceShots(gpu.gpu, gpu.precision, batch, 1).named["uniforms"].get()
    )
    if (found != random.uniforms(key, shots, shots // 7, purpose, 13)[:, 3:].ravel()).any():
        raise _Mismatch("random numbers")


def _check_flights(gpu: CudaBackend) -> None:
    """Check the sweep on the tensor cores, in one pass and in many, and each of its kernels."""
    graph, flying = Graph(random_symmetric(1, 20)), _variants(gpu)[1]
    _compare_hafnians(flying, program.hafnian(10, False), graph, Batch.placed(np.arange(20)[None]))
    task, batch = program.hafnian(9, True), Batch.placed(np.arange(18)[None], graph.edges[0, :1])
    # With the least memory that is allowed, the sweep has to take several passes.
    _compare_hafnians(flying, task, graph, batch, limit=flying.footprint(task))
    task, batch = program.hafnian(7, False), Batch.placed(np.arange(14)[None])
    # There are kernels for tiles with different numbers of matrix products, and `layer_kernels`
    # lists those numbers. `least_products` rules out the smaller ones, which forces each in turn.
    for products in layer_kernels():
        sizing = Sizing(flying_pairs=1, least_products=products)
        _compare_hafnians(CudaBackend(gpu.gpu, gpu.precision, sizing), task, graph, batch)
    _compare_steps(flying, 40, loops=True)


def _check_sweep(gpu: CudaBackend) -> None:
    """Check the sweep on flights and in blocks, with and without loops and stored sweeps.

    A hafnian of 13 pairs gives a block tiles of the full size. It is checked only in single
    precision, since in double it would go on a flight. Those of 9 pairs are small enough to share
    a block.
    """
    _check_flights(gpu)
    # The hafnians of `small` need their vertices scaled, since seven edges give 10⁻³⁵, which is
    # near the end of single precision's range. A loop gets about the root of an edge's factor.
    large, small = random_symmetric(3, 26), random_symmetric(3, 14) * 1e-5
    vertices, loops = np.tile(np.arange(26), (3, 1)), random_symmetric(14)[:3] / 300
    if gpu.precision == "single":
        one = Graph(large[:1]), Batch.placed(vertices[:1])
        _compare_hafnians(gpu, program.hafnian(13, False), *one)
    _compare_hafnians(gpu, program.hafnian(9, False), Graph(large), Batch.placed(vertices[:, :18]))
    with_loops = Batch.placed(vertices[:, :14], loops)
    for variant in _variants(gpu):
        _compare_hafnians(variant, program.hafnian(7, True), Graph(small), with_loops)
    _compare_steps(gpu, 40, loops=False)
    _compare_steps(_variants(gpu)[0], 40, loops=True)
    # With room for only 8 subsets, a sweep cannot be stored for reuse, and is computed again.
    _compare_steps(
        CudaBackend(gpu.gpu, gpu.precision, Sizing(kept_subsets=8, most_middle=2)), 40, True
    )
    # With the vertices reversed, it matters whether loops are looked up by position or by kind.
    reordered = Batch.placed(vertices[:, 13::-1], loops)
    reordered.loops_by_position = True
    _compare_hafnians(gpu, program.hafnian(7, True), Graph(small[:1]), reordered)


def _check_repeated(gpu: CudaBackend) -> None:
    """Check sweeps that count equal pairs of vertices, instead of listing each.

    The two hafnians have 22 vertices of only four kinds. They are computed with ample memory, and
    with the least that is allowed. `typical` is a guess at the numbers of equal pairs, from which
    the task estimates its time and memory.
    """
    batch = Batch.placed(
        np.random.default_rng(0).integers(4, size=(2, 22)), random_symmetric(4)[:1]
    )
    hafnian = program.hafnian(11, True)
    task = _Counting(hafnian.steps, 11, True, kinds=4, typical=(4, 4, 2))
    for limit in (None, gpu.footprint(task)):
        _compare_hafnians(_variants(gpu)[1], task, Graph(random_symmetric(1, 4)), batch, limit)
    _compare_steps(gpu, 3, loops=False, kinds=3)


def _check_marginals(gpu: CudaBackend, polyspace: bool) -> None:
    """Check whole shots, and the weights of the next photon after a long list of earlier ones.

    That list repeats some modes, as the squares modulo 9 do, and needs several warps and blocks.
    The arguments of `Marginals` are the state's total of photons, its modes, how many of the first
    photons a shot draws, and whether it does without a table of hafnians.
    """
    _compare_shots(gpu, Marginals(4, 5, 4, polyspace), *_ideal(5, 4))
    length, weights = 10 if polyspace else 12, []
    task = Marginals(12 if polyspace else 22, 9, length, polyspace)
    for backend in (_variants(gpu)[1], CpuBackend()):
        # All photons but the last are given. Setting `weights` asks for the weight of each mode for
        # that last one.
        prefix = Batch.unplaced(np.zeros((1, length)))
        prefix.vertices[0, :-1], prefix.weights = np.arange(length - 1) ** 2 % 9, np.zeros((1, 9))
        backend.execute(task, _ideal(9, 0)[0], prefix)
        weights.append(prefix.weights)
    _expect_close("marginals", weights[0], weights[1], gpu)


def small_hafnians(gpu: CudaBackend, matrices: Array) -> Array:
    """Return the hafnians of a stack of small matrices, with one warp for each."""
    (count, n, _), launcher, dtype = matrices.shape, gpu.gpu, COMPLEX_TYPES[gpu.precision]

    def compute() -> Array:
        named: dict[str, Any] = {"n": n, "hafnians": launcher.empty(count, np.complex128)}
        named["matrices"] = launcher.upload(matrices, dtype)
        kernel = Kernel(launcher, "small_hafnians", gpu.precision, named)
        # The arguments are the blocks, and each block's threads, work and bytes of shared memory.
        # The work is a rough allowance, which only decides where the grid is cut into launches.
        kernel.launch(count, WARP, n * 2**n, hafnian_bytes(n, dtype))
        return named["hafnians"].get()

    return launcher.call(compute)


def collision_permanents(gpu: CudaBackend, prefixes: Array, subsets: Array) -> Array:
    """Return Per(S_AB) for each prefix (count × k) and its pairs of masks (count × pairs × 2).

    A *prefix* lists the modes of k photons, and the bits of two masks pick its subsets A and B. The
    matrix S_AB is 1 where a photon of A and one of B share a mode (`tasks/marginals.py`).
    """
    (count, k), pairs, launcher = prefixes.shape, subsets.shape[1], gpu.gpu

    def compute() -> Array:
        named: dict[str, Any] = {"k": k, "pairs": pairs}
        named["prefixes"] = launcher.upload(prefixes, np.int32)
        named["subsets"] = launcher.upload(subsets, np.uint64)
        named["permanents"] = launcher.empty(count * pairs, np.float64)
        kernel = Kernel(launcher, "collision_permanents", gpu.precision, named)
        # Each prefix gets a block of two warps, with shared memory for k integers of four bytes.
        # Its work is a rough allowance of k for each pair of masks.
        kernel.launch(count, 2 * WARP, k * pairs, 4 * k)
        return named["permanents"].get().reshape(count, pairs)

    return launcher.call(compute)


def _check_polyspace(gpu: CudaBackend) -> None:
    """Check the sampler that stores no table: first its two ingredients, and then the whole.

    The ingredients are compared with `_reference.py`, which has the formulas of arXiv:1908.10070 in
    plain numpy.
    """
    matrices = random_symmetric(2, 8)
    expected = np.array([_reference.hafnian(matrix) for matrix in matrices])
    _expect_close("small hafnians", small_hafnians(gpu, matrices), expected, gpu)
    prefix = np.array([2, 0, 2, 2, 1])
    # These are subsets of the prefix, as positions in it. The first is A, and each in turn is B.
    lists = np.array([[0, 1, 2], [1, 2, 3], [0, 2, 3], [0, 2, 4]])
    masks = (1 << lists).sum(axis=1)
    found = collision_permanents(gpu, prefix[None], np.array([[(masks[0], b) for b in masks]]))
    expected = np.array(
        [_reference.collision_permanent(prefix[lists[0]], prefix[b]) for b in lists]
    )
    _expect_close("collision permanents", found[0], expected, gpu)
    _check_marginals(gpu, polyspace=True)


def _check_torontonian(gpu: CudaBackend) -> None:
    """Check three widths of numbers. A wider one gets weaker light, where more digits cancel.

    The widths are double, double-double and fixed point with 8 limbs (`tasks/widths.py`). There are
    three states of six modes. Their excess over the vacuum is light·R·Rᵀ for a random R, so it is
    positive, and one more random column gives their displacement.

    The first *limb* of such a number is its whole part, and each further one holds 24 bits. The
    results, `chances`, are the probabilities that all modes click.
    """
    roots = np.random.default_rng(0).standard_normal((3, 12, 13))
    for width, light in ((DOUBLE, 0.1), (DOUBLE_DOUBLE, 1e-4), (8, 1e-7)):
        excess = light * roots[..., 1:] @ roots[..., 1:].swapaxes(1, 2)
        state = excess, light**0.5 * roots[..., 0]
        _variants(gpu)[1].execute(Torontonian(width), Shared(), found := StateStack(*state))
        CpuBackend().execute(Torontonian(width), Shared(), expected := StateStack(*state))
        _expect_close("torontonians", found.chances, expected.chances, gpu)


def _check_permanent(gpu: CudaBackend) -> None:
    """Check a sum of several parts, and a matrix whose equal rows take several rounds.

    Both matrices have 18 rows. The first has no equal ones, so its 2¹⁷ terms are shared among
    several blocks. In the second, the 17 rows after the first are 1, 2, 4, 4 and 6 copies of five
    rows. That gives more combinations of signs than the kernel's tables of row sums hold at once,
    so it has to fill them several times, once for each *round*.

    Glynn's formula sums over a sign for each row but the first. c equal rows need only c + 1 terms,
    by their number of minus signs. `copies` has each row's c, or 0 for the first row and unused
    ones, so there are ∏(c + 1) terms. `sums` receives their sum, and `squares` that of their
    squared moduli.
    """
    copies, stacks = np.zeros((2, 18), dtype=np.int32), []
    copies[0, 1:], copies[1, 1:6] = 1, [1, 2, 4, 4, 6]
    for backend in (_variants(gpu)[1], CpuBackend()):
        results = np.empty(2, dtype=complex), np.empty(2)
        stacks.append(
            PermanentStack(random_symmetric(2, 18), copies, (copies + 1).prod(axis=1), *results)
        )
        backend.execute(Permanents(), Shared(), stacks[-1])
    found, expected = (np.append(each.sums, each.squares) for each in stacks)
    _expect_close("permanents", found / expected, np.ones(4), gpu)


def _settled(gpu: CudaBackend, task: Settle, stack: Array, outcomes: list[int]) -> Array:
    """Return the values of a stack, whose matrices must have these outcomes.

    A matrix is *settled* if the GPU vouches for its value, *left* if the host is to compute it, and
    *unfit* if it is no valid input (`tasks/stacks.py`).
    """
    count = len(stack)
    # The arguments are the matrices' places in the stack, and room for their values and outcomes.
    found = Outcomes(np.arange(count), np.empty(count, dtype=complex), np.empty(count, np.int32))
    gpu.execute(task, Matrices(stack), found)
    if found.outcomes.tolist() != outcomes:
        raise _Mismatch("judgements of matrices")
    return found.values


def _check_hafnian_stacks(gpu: CudaBackend) -> None:
    """Check the survey, the search for structure, and the judgement of the values' digits.

    The first matrix is ordinary. The second has rows of such different sizes that the plain bound
    on its rounding error is too large, and only the finer estimate vouches for it. The loop hafnian
    of the third cancels, which single precision does not mind, since its digits are not judged. The
    fourth is not symmetric. Their 7 rows are padded to four pairs.

    The *survey* is one pass over a matrix, which checks its symmetry and bounds the size of its
    terms. A *structure*, such as a low rank or a block of zeros, lets the host use a faster
    algorithm, and is sought only in large matrices.
    """
    stack, scales = random_symmetric(4, 7), 100.0 ** np.arange(-3, 4)
    stack[1] *= np.outer(scales, scales)
    np.fill_diagonal(stack[1], stack[0].diagonal() * scales)
    rest, stack[2, 0, 0], stack[3, 0, 1] = stack[2, 1:, 1:], 0, 2 * stack[3, 1, 0]
    # The loop hafnian is linear in the first loop, so this value of it makes the result 0.
    stack[2, 0, 0] = -_reference.hafnian(stack[2], loop=True) / _reference.hafnian(rest, loop=True)
    outcomes = [IS_SETTLED, IS_SETTLED, IS_LEFT if gpu.precision == "double" else IS_SETTLED]
    found = _settled(gpu, Settle(program.hafnian(4, True)), stack, [*outcomes, IS_UNFIT])
    expected = np.array([_reference.hafnian(matrix, loop=True) for matrix in stack[:2]])
    _expect_close("hafnians", found[:2], expected, gpu)
    large = random_symmetric(2, 35)  # an odd size has the hafnian 0, and needs no sweep
    # The second large matrix has the rank 3, so the GPU must leave it to the host.
    large[1] = large[0, :, :3] @ large[0, :3]
    _settled(gpu, Settle(program.hafnian(18, False)), large, [IS_SETTLED, IS_LEFT])


def _check_permanent_stacks(gpu: CudaBackend) -> None:
    """Check the scaling, the counting of equal rows and columns, and the judging of the digits."""
    # The columns differ greatly in size. The first matrix gets three equal rows, and the second
    # four equal columns.
    stack = random_symmetric(4, 5) * 100.0 ** np.arange(-2, 3)
    stack[0, 3:], stack[1, :, 1:], stack[3, 1, 2] = stack[0, 1], stack[1, :, 1:2], np.nan
    # The third matrix gets a block whose permanent cancels, and the fourth has a NaN.
    stack[2, :2, :2], stack[2, :2, 2:] = [[0.3, 0.7], [0.3, -0.7]], 0
    found = _settled(gpu, Settle(Permanents()), stack, [IS_SETTLED, IS_SETTLED, IS_LEFT, IS_UNFIT])
    # By its definition, a permanent has one such product for each permutation.
    terms = stack[:2, np.arange(5), list(itertools.permutations(range(5)))].prod(axis=2)
    _expect_close("permanents", found[:2] / terms.sum(axis=1), np.ones(2), gpu)
    large = random_symmetric(2, 34)
    # One matrix has the rank 3 and the other a block of zeros, so the GPU must leave both.
    large[0], large[1, :2, 2:] = large[0, :, :3] @ large[0, :3], 0
    _settled(gpu, Settle(Permanents()), large, [IS_LEFT, IS_LEFT])


def _some_sites() -> Sites:
    """Make up the sites of a matrix product state, which belong to no Gaussian state.

    A *site* is one mode's tensor, and a *bond* lists the Fock states between two sites, with the
    even ones first (`tasks/mps.py`). There are three sites, with the vacuum alone at either end.
    The two bonds between them have the 126 states of up to five photons in four modes, which fill
    several warps. The factors 1/12 and 0.3 are chosen so that the traces, the shares of a shot's
    squared norm that a site keeps, stay below 1.
    """
    states = [each for each in itertools.product(range(6), repeat=4) if sum(each) < 6]
    counts = np.array(sorted(states, key=lambda each: (sum(each) % 2, sum(each))))
    couplings, sites = random_symmetric(2, 5) / 12, Sites()
    for left, right in itertools.pairwise([counts[:1], counts, counts, counts[:1]]):
        photons, bond = right.sum(axis=1), Bond.of(left)
        # With i photons in the site's own mode, the right bond may hold up to 5 − i. Row i of
        # `widths` counts its even and its odd states that do so.
        widths = [np.bincount(photons[photons < 6 - i] % 2, minlength=2) for i in range(6)]
        # A recurrence makes the tensor from these: the couplings among the site's mode and the
        # right bond's four, their couplings to the left bond, and the column of the vacuum.
        tables = couplings[0], couplings[1], 0.3 / (1 + np.arange(bond.evens)) + 0j
        sites.append(Site(bond, Bond.of(right), *tables, np.array(widths, dtype=np.int32)))
    return sites


def _check_products(gpu: CudaBackend) -> None:
    """Check a matrix product in several launches. Single precision passes, and TF32 does not.

    TF32 is the tensor cores' format with a mantissa of only 10 bits, which is too coarse here. A
    small `launch_work`, the limit on the work of one launch, cuts the product up.

    `product` computes left·rightᵀ. The limit of 10⁻³ is chosen between the errors of the two
    formats.
    """
    launcher, dtype = copy.copy(gpu.gpu), COMPLEX_TYPES[gpu.precision]
    left, right = random_symmetric(128), random_symmetric(192)[:, :128]
    launcher.launch_work = 2e4

    def compute() -> Array:
        out = launcher.empty((len(left), len(right)), dtype)
        factors = launcher.upload(left, dtype), launcher.upload(right, dtype)
        return product(launcher, gpu.precision, *factors, out).get()

    if not np.abs(launcher.call(compute) - left @ right.T).max() <= 1e-3:  # of entries near 50
        raise _Mismatch("matrix products")


def _check_mps(gpu: CudaBackend) -> None:
    """Check the method `mps`. One mode is so bright that its draws skip the low counts."""
    _check_products(gpu)
    sites, uniforms = _some_sites(), np.random.default_rng(0).uniform(0.01, 0.99, (_SHOTS, 3))

    def draw(backend: Backend, nudge: float) -> MpsBatch:
        # The last mode has about 12² photons. The step of 103 scatters the shots over the rows of a
        # panel, the group of shots that share a matrix product.
        displacements = random_symmetric(_SHOTS)[:, :3] / 3 + [0, 0, 12]
        shots = MpsBatch(np.arange(_SHOTS) * 103, displacements, uniforms + nudge)
        # An `Extent` is the task of drawing from the sites, and holds their largest sizes.
        backend.execute(Extent.of(sites), sites, shots)
        return shots

    found, expected = draw(_variants(gpu)[1], 0.0), draw(CpuBackend(), 0.0)
    firm = _expect_same_shots(found.counts, lambda *given: draw(*given).counts)
    # `kept` is the product of a shot's traces at all sites.
    _expect_close("traces", found.kept[firm], expected.kept[firm], gpu)


def _lossy_state(modes: int, precision: str) -> CavityState:
    """Return 20 squeezed and displaced inputs behind loss and a random interferometer.

    Each has the squeezing r = 1.5, keeps 0.6 of its light, is fully coherent and has the amplitude
    2. The state is set up on one thread.

    `embedded` and `behind` both apply the interferometer. The method begins a shot with heterodyne
    outcomes, whose distribution is `law`, and takes its caps from the moments of the single modes.
    """
    unitary, each = haar_unitary(modes, seed=0)[:, :20], np.ones(20)
    inputs = Product.lossy(1.5 * each, 0.6 * each, each, 2 * each + 0j)
    law = HeterodyneLaw.of(inputs.mixture().embedded(unitary)).astype(COMPLEX_TYPES[precision])
    return CavityState.of(law, inputs.moments().behind(unitary).single_modes(), 1)


def _compare_steps_of_cavity(
    gpu: CudaBackend, task: Cavity, states: tuple[CavityState, CavityState], shots: int
) -> None:
    """Compare the counts and conditionals of shots, given a state for the GPU and one for the CPU.

    A *conditional* is the state of one mode from which its count is drawn, and the *focus* is the
    earlier photons that it treats exactly (`tasks/cavity.py`). Rounding may tip a draw, or a choice
    of the focus, so the worst third of the shots is left out.
    """
    numbers, batches = np.arange(shots), []
    backends: tuple[Backend, Backend] = gpu, CpuBackend()
    for backend, state in zip(backends, states, strict=True):
        # `numbers` serves for both the shots and their attempts. With `reports`, the batch keeps
        # every conditional.
        batches.append(CavityBatch.of(task, random.key_of(0), numbers, numbers, reports=True))
        backend.execute(task, state, batches[-1])
    found, expected = batches
    errors = np.abs(_scaled(found) - _scaled(expected)).max(axis=(1, 2))
    firm = errors.argsort()[: shots - shots // 3]
    if (found.counts[firm] != expected.counts[firm]).any():
        raise _Mismatch("samples")
    _expect_close("conditionals", _scaled(found)[firm], _scaled(expected)[firm], gpu)


def _check_cavity(gpu: CudaBackend) -> None:
    """Check the method `cavity`, with enough occupied modes to fill two warps.

    The second task is cut into short launches. Its focus of 10 is the least at which the effect of
    the other modes on the whole focus is taken to the second order.
    """
    states, cutting = (
        (_lossy_state(44, gpu.precision), _lossy_state(44, "double")),
        _variants(gpu)[1],
    )
    cutting.gpu.launch_work = 1e7
    for device, focus in ((gpu, 3), (cutting, 10)):
        # There are 44 modes, 20 inputs and a random displacement of the rank 20. The last four
        # numbers are the mean photons, the share of those that is not due to the displacement, the
        # mean number of modes with photons, and the largest mean count. They only size the
        # launches, and the 128 is overstated so that a shot gets two warps or more.
        task = Cavity(44, 20, 20, focus, 130.0, 0.1, 128.0, 8.0)
        _compare_steps_of_cavity(device, task, states, shots=3)


def _check_cavity_blocks(gpu: CudaBackend) -> None:
    """Check the method `cavity` by blocks of modes, where the last block is a short one.

    The second task has the larger block, and its matrix products are cut into several launches. The
    tasks' numbers mean what they do in `_check_cavity`. Blocks always run in single precision.
    """
    launcher = copy.copy(gpu.gpu)
    launcher.launch_work = 1e3
    for own, modes, block in ((gpu.gpu, 44, 8), (launcher, 170, 32)):
        # Blocks have a fixed focus, and `gpu_panel` shots share a matrix product. `sharing` makes
        # the state for blocks from the arrays of the plain one.
        task = CavityBlocks(modes, 20, 20, BLOCK_FOCUS, 130.0, 0.1, 64.0, 8.0, block, gpu_panel=16)
        state = BlockState.sharing(_lossy_state(modes, "single"))
        _compare_steps_of_cavity(CudaBackend(own, "single"), task, (state, state), shots=9)


def _scaled(batch: CavityBatch) -> Array:
    """Return the conditionals, scaled so that each polynomial's largest coefficient has size 1.

    The entries before COEFFICIENTS describe the conditional's Gaussian factor, and stay as they
    are. The size of the polynomial has no effect on the draw.
    """
    gaussians, polynomials = np.split(batch.conditionals, [COEFFICIENTS], axis=2)
    with np.errstate(invalid="ignore"):  # a faulty GPU may give anything
        return np.dstack([gaussians, polynomials / np.abs(polynomials).max(axis=2, keepdims=True)])


CHECKS: dict[str, Callable[[CudaBackend], None]] = {
    "random numbers": _check_random_numbers,
    "sweep": _check_sweep,
    "repeated pairs": _check_repeated,
    "marginal": lambda gpu: _check_marginals(gpu, polyspace=False),
    "marginal-polyspace": _check_polyspace,
    "torontonian": _check_torontonian,
    "permanent": _check_permanent,
    "stacks of hafnians": _check_hafnian_stacks,
    "stacks of permanents": _check_permanent_stacks,
    "mps": _check_mps,
    "cavity": _check_cavity,
    "cavity blocks": _check_cavity_blocks,
}
