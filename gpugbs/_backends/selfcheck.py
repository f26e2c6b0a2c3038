"""Before a GPU is trusted, run each kernel that a job needs on a small input against the CPU."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpugbs import _reference
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import WARP
from gpugbs._backends.cuda.team import Team
from gpugbs._contract import program
from gpugbs._contract.backend import Backend, Task
from gpugbs._contract.batch import Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import (
    ADD,
    CLOSE,
    DRAW,
    FRESH,
    LOOP,
    REUSE,
    START,
    SWEEP,
    TABULATE,
    Program,
    Step,
)
from gpugbs._errors import CapacityError, DeviceError
from gpugbs._states.haar import haar_unitary
from gpugbs._types import COMPLEX_TYPES, Array

_SHOTS = 24
_TOLERANCE = {"double": 1e-9, "single": 2e-3}


class _Mismatch(Exception):
    pass


class _Crowded(Program):
    is_crowded = True  # though it is too small for that to pay


def verify(team: Team, tasks: Iterable[Task]) -> None:
    """Run the checks that these tasks need and that have not passed yet."""
    _verify(team, {_check_for(task) for task in tasks})


def verify_sweeps(team: Team) -> None:
    """For programs that are not known beforehand."""
    _verify(team, {"sweep", "repeated pairs"})


def _verify(team: Team, checks: set[str]) -> None:
    for check in sorted(checks - team.verified):
        for member in team.members:
            run(check, member)
        team.verified.add(check)


def _check_for(task: Task) -> str:
    if isinstance(task, Chain):
        return "marginal-polyspace" if task.polyspace else "marginal"
    return "repeated pairs" if task.is_crowded else "sweep"


def run(check: str, gpu: CudaBackend) -> None:
    try:
        CHECKS[check](gpu)
    except _Mismatch as error:
        raise DeviceError(
            f"{gpu.name} failed its self-check ({check}): its {error} differ from the CPU's"
        ) from None
    except CapacityError:
        raise
    except Exception as error:  # CuPy's compiler, driver and loader errors have no common base
        raise DeviceError(f"{gpu.name} cannot run the {check} kernels: {error}") from error


def _expect_close(what: str, found: Array, expected: Array, gpu: CudaBackend) -> None:
    error = np.abs(found - expected).max()
    if not error <= _TOLERANCE[gpu.precision] * np.abs(expected).max():
        raise _Mismatch(what)


def _symmetric(*shape: int) -> Array:
    matrices = np.random.default_rng(0).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return np.ascontiguousarray(matrices + matrices.swapaxes(-1, -2))


def _ideal(modes: int, photons: int) -> tuple[Graph, Batch]:
    unitary = haar_unitary(modes, seed=0)
    uniforms = np.random.default_rng(0).uniform(0.01, 0.99, (_SHOTS, photons))
    return Graph((unitary @ unitary.T)[None], modes, unitary=True), Batch.unplaced(uniforms)


def _compare_steps(gpu: CudaBackend, modes: int, loops: bool, kinds: int | None = None) -> None:
    """Every kind of step that draws: add a fourth pair to three, then move a photon of each."""
    steps = [Step(START, 0, 2), Step(ADD, 6, 3)]
    for u in (6, 0, 3, 4):
        before = FRESH if u == 6 else REUSE
        steps += [Step(TABULATE, u, 3, before), *[Step(LOOP, u, 3)] * loops]
        steps += [Step(SWEEP, u, 3), Step(DRAW, u ^ 1, 3, before), Step(CLOSE, u, 3)]
    graph, batch = _ideal(modes, 8)
    batch.vertices[:, :6] = np.arange(6) % modes
    if loops:
        graph, batch.loops = Graph(graph.edges, modes), _symmetric(modes)[:_SHOTS] / 10
    task = (_Crowded if kinds else Program)(tuple(steps), 4, loops, kinds)
    _compare_shots(gpu, task, graph, batch)
    if loops:
        factors = np.ascontiguousarray(graph.edges[:, :, :5])
        _compare_shots(gpu, task, Graph(factors, modes, factored=True), batch)


def _compare_hafnians(gpu: CudaBackend, task: Program, graph: Graph, batch: Batch) -> None:
    values = []
    for backend in (gpu, CpuBackend()):
        own = copy.deepcopy(batch)
        backend.run(task, graph, own)
        values.append(own.amplitudes / own.scales.prod(axis=1))
    _expect_close("hafnians", values[0], values[1], gpu)


def _compare_shots(gpu: CudaBackend, task: Task, graph: Graph, batch: Batch) -> None:
    def draw(backend: Backend, nudge: float) -> Array:
        own = copy.deepcopy(batch)
        own.uniforms += nudge
        if isinstance(task, Chain):
            backend.run_chain(task, graph, own)
        else:
            backend.run(task, graph, own)
        return own.vertices

    # A shot counts only if rounding could not tip one of its draws.
    expected = draw(CpuBackend(), -1e-4)
    firm = (expected == draw(CpuBackend(), 1e-4)).all(axis=1)
    if 2 * firm.sum() < len(firm) or (draw(gpu, 0.0)[firm] != expected[firm]).any():
        raise _Mismatch("samples")


def _check_sweep(gpu: CudaBackend) -> None:
    matrices = _symmetric(3, 14) * 1e-5
    matrices_and_loops = Batch.placed(np.tile(np.arange(14), (3, 1)), _symmetric(14)[:3] / 300)
    for variant in (gpu, CudaBackend(gpu.gpu, gpu.precision, block_pairs=2)):
        _compare_hafnians(variant, program.hafnian(7, True), Graph(matrices), matrices_and_loops)
        _compare_steps(variant, 40, loops=False)
    _compare_steps(gpu, 40, loops=True)
    reordered = Batch.placed(np.tile(np.arange(14)[::-1], (3, 1)), matrices_and_loops.loops)
    reordered.loops_by_position = True
    _compare_hafnians(gpu, program.hafnian(7, True), Graph(matrices[:1]), reordered)
    matrices[1, 0, 1] *= 2
    with gpu.gpu.active():
        on_device = gpu.gpu.upload(matrices)
    _expect_close("asymmetries", gpu.asymmetry(on_device), CpuBackend().asymmetry(matrices), gpu)


def _check_repeated(gpu: CudaBackend) -> None:
    batch = Batch.placed(np.random.default_rng(0).integers(3, size=(3, 30)), _symmetric(3)[:1])
    _compare_hafnians(gpu, program.hafnian(15, True, 3), Graph(_symmetric(1, 3)), batch)
    _compare_steps(gpu, 3, loops=False, kinds=3)


def _check_chain(gpu: CudaBackend, polyspace: bool) -> None:
    chain, (graph, batch) = Chain(6, 5, 6, polyspace), _ideal(5, 6)
    _compare_shots(gpu, chain, graph, batch)
    chain, weights = Chain(8, 5, 5, polyspace), []
    for backend in (gpu, CpuBackend()):
        prefix = Batch.unplaced(np.zeros((1, 5)))
        prefix.vertices[0, :4] = [1, 3, 1, 0]
        weights.append(backend.run_chain(chain, graph, prefix))
    _expect_close("marginals", weights[0], weights[1], gpu)


def small_hafnians(gpu: CudaBackend, matrices: Array) -> Array:
    count, n, _ = matrices.shape
    launcher = gpu.gpu
    with launcher.active():
        named: dict[str, Any] = {"n": n, "hafnians": launcher.empty(count, np.complex128)}
        named["matrices"] = launcher.upload(matrices, COMPLEX_TYPES[gpu.precision])
        sizes = {"blocks": count, "threads": WARP, "shared": 16 * n * n}
        launcher.launch("small_hafnians", gpu.precision, named, work=n * 2**n, **sizes)
        return named["hafnians"].get()


def collision_permanents(gpu: CudaBackend, prefixes: Array, subsets: Array) -> Array:
    """Per(S_AB) for each prefix (count × k) and each of its pairs of masks (count × pairs × 2)."""
    (count, k), pairs, launcher = prefixes.shape, subsets.shape[1], gpu.gpu
    with launcher.active():
        named: dict[str, Any] = {"k": k, "pairs": pairs}
        named["prefixes"] = launcher.upload(prefixes, np.int32)
        named["subsets"] = launcher.upload(subsets, np.uint64)
        named["permanents"] = launcher.empty(count * pairs, np.float64)
        sizes = {"blocks": count, "threads": 2 * WARP, "shared": 8 * k}
        launcher.launch("collision_permanents", gpu.precision, named, work=k * pairs, **sizes)
        return named["permanents"].get().reshape(count, pairs)


def _check_polyspace(gpu: CudaBackend) -> None:
    matrices = _symmetric(2, 8)
    expected = np.array([_reference.hafnian(matrix) for matrix in matrices])
    _expect_close("small hafnians", small_hafnians(gpu, matrices), expected, gpu)
    prefix, lists = (
        np.array([2, 0, 2, 2, 1]),
        np.array([[0, 1, 2], [1, 2, 3], [0, 2, 3], [0, 2, 4]]),
    )
    masks = (1 << lists).sum(axis=1)
    found = collision_permanents(gpu, prefix[None], np.array([[(masks[0], b) for b in masks]]))
    expected = np.array(
        [_reference.collision_permanent(prefix[lists[0]], prefix[b]) for b in lists]
    )
    _expect_close("collision permanents", found[0], expected, gpu)
    _check_chain(gpu, polyspace=True)


CHECKS: dict[str, Callable[[CudaBackend], None]] = {
    "sweep": _check_sweep,
    "repeated pairs": _check_repeated,
    "marginal": lambda gpu: _check_chain(gpu, polyspace=False),
    "marginal-polyspace": _check_polyspace,
}
