"""Large shots: the sweep on the tensor cores, its passes, and the flights that share launches."""

from functools import partial

import numpy as np
import pytest
from helpers import random_symmetric, slow
from test_cuda import replacing, under_address_sanitizer

import gpugbs
from gpugbs import DeviceError, GaussianState, hafnian, sample
from gpugbs import _reference as reference
from gpugbs._backends import select, selfcheck
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import arenas, layout
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.selfcheck import _Counting
from gpugbs._backends.tasks import counting, ops, program
from gpugbs._backends.tasks.batch import FINISHED, LOST_DIGITS, Batch, Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle
from gpugbs._backends.tasks.program import Program, Step
from gpugbs._core.background import time_limit
from gpugbs._methods.pairs import pair_growth

PRECISIONS = ["double", "single"]
ACCURACY = {"double": 1e-11, "single": 3e-5}


def flying(precision="double"):
    """A back end on which even the smallest program flies."""
    gpu = open_gpus((0,), precision).members[0].gpu
    return CudaBackend(gpu, precision, Sizing(flying_pairs=1))


def values(backend, task, edges, vertices, limit=None):
    loops = edges.diagonal(axis1=1, axis2=2) if task.loops else None
    batch = Batch.placed(np.atleast_2d(vertices), loops)
    backend.execute(task, Graph(edges), batch, limit)
    assert not batch.status.any()
    return batch.amplitudes / batch.scales.prod(axis=1)


def counted(vertices, loops):
    """The program that counts the equal pairs of these vertices, whether or not that pays."""
    pairs, counts = len(vertices) // 2, counting.counts_of(vertices[:-2].tolist())
    steps = program.hafnian(pairs, loops).steps
    return _Counting(steps, pairs, loops, len(set(vertices)), counts, is_known=True)


def expect_the_references_hafnians(backend):
    for pairs, loops in [(1, True), (2, False), (3, True), (4, True), (5, False), (6, True)]:
        edges = random_symmetric(1, 2 * pairs)
        found = values(backend, program.hafnian(pairs, loops), edges, np.arange(2 * pairs))
        expected = reference.hafnian(edges[0], loop=loops)
        assert found == pytest.approx([expected], rel=ACCURACY[backend.precision])
    job = program.hafnian(10, True), random_symmetric(1, 20), np.arange(20)
    expected = values(CpuBackend(), *job)
    assert values(backend, *job) == pytest.approx(expected, rel=ACCURACY[backend.precision])


@pytest.mark.parametrize("precision", PRECISIONS)
def test_hafnians_agree_with_the_reference(cuda, precision):
    expect_the_references_hafnians(flying(precision))


@pytest.mark.slow
@pytest.mark.parametrize(("card", "precision"), [(800, "double"), (750, "double"), (750, "single")])
def test_the_products_of_older_cards(host_gpu, card, precision):
    host_gpu(edit=replacing("__CUDA_ARCH__", str(card)))
    expect_the_references_hafnians(flying(precision))


@pytest.mark.parametrize(
    "copies",
    [[20], [9, 9], [8, 7, 7], [3, 3, 3, 3, 2, 2, 2, 2], [27, 2, 2, 2, 2, 1], [6, 4, *[1] * 12]],
    ids=str,
)
@pytest.mark.parametrize("loops", [False, True])
def test_equal_pairs_have_the_same_bits_in_any_number_of_passes(cuda, copies, loops):
    """A sweep that is given the least memory must fit, and makes its highest classes slow."""
    vertices, gpu = np.arange(len(copies)).repeat(copies), flying()
    job = (task := counted(vertices, loops)), random_symmetric(1, len(copies)), vertices
    found = values(gpu, *job)
    assert found == pytest.approx(values(CpuBackend(), *job), rel=1e-10)
    assert values(gpu, *job, limit=gpu.footprint(task)) == found


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("loops", [False, slow(True)])
def test_single_pairs_have_the_same_bits_in_any_number_of_passes(cuda, precision, loops):
    gpu, task = flying(precision), program.hafnian(12, loops)
    job, sizes = (task, random_symmetric(1, 24), np.arange(24)), arenas.sizes(task, precision)
    found = values(gpu, *job)
    for most_slow in (1, 2, arenas.MOST_SLOW):
        saved = sizes.ample - arenas.size((1,) * 11, loops, precision, most_slow)
        limit = gpu.footprint(task) + sizes.ample - saved - sizes.least
        assert saved > 0 and values(gpu, *job, limit=limit) == found


@pytest.mark.slow
def test_a_tile_that_holds_many_classes(cuda):
    """Its kernel reads the columns of the weights from shared memory."""
    job = program.hafnian(18, False), random_symmetric(1, 36), np.arange(36)
    assert values(flying(), *job) == pytest.approx(values(CpuBackend(), *job), rel=1e-11)


def test_a_flight_of_over_a_thousand_shots(cuda):
    """A warp then needs three looks to find its shot, and its run of tiles spans several shots."""
    vertices = np.random.default_rng(0).integers(30, size=(1100, 6))
    job = program.hafnian(3, False), random_symmetric(1, 30), vertices
    assert values(flying(), *job) == pytest.approx(values(CpuBackend(), *job), rel=1e-10)


def test_a_shot_with_an_unusually_large_table_is_tried_again(cuda):
    vertices = np.array([np.arange(24) % kinds for kinds in (2, 24, 3, 12)])
    task = _Counting(program.hafnian(12, False).steps, 12, False, 24, typical=(11,))
    job, gpu = (task, random_symmetric(1, 24), vertices), flying()
    found = values(gpu, *job, limit=gpu.footprint(task))
    assert found == pytest.approx(values(CpuBackend(), *job), rel=1e-10)
    assert np.array_equal(found, values(gpu, *job))


def test_the_diagonal_cannot_overflow_single_precision(cuda):
    edges = random_symmetric(1, 12) * 1e-25
    np.fill_diagonal(edges[0], 1e20)
    found = values(flying("single"), program.hafnian(6, False), edges, np.arange(12))
    assert found == pytest.approx([reference.hafnian(edges[0])], rel=1e-5, abs=0)


@pytest.mark.parametrize(("precision", "status"), [("double", FINISHED), ("single", LOST_DIGITS)])
def test_three_products_of_tf32_confirm_even_small_sweeps(cuda, precision, status):
    """BALANCE changes the amplitude behind the back of the second draw, as lost digits would."""
    draw = [Step(ops.TABULATE, 2, 1), Step(ops.SWEEP, 2, 1), Step(ops.DRAW, 3, 1)]
    task = Program((*draw, Step(ops.BALANCE, 0, 1), *draw), 2, False)
    batch = Batch.unplaced(np.full((1, 4), 0.5))
    batch.vertices[0, :3], batch.scales[0] = [0, 1, 2], [1e-6, 1, 1, 1]
    flying(precision).execute(task, Graph(random_symmetric(1, 4), 4), batch)
    assert batch.status.tolist() == [status]


def lossy(modes=30, squeezing=0.75):
    unitary, shares = gpugbs.haar_unitary(modes, seed=1), np.linspace(0.6, 0.9, modes)
    return GaussianState.from_interferometer(unitary, squeezing, transmission=shares)


@pytest.fixture
def small_shots_fly(monkeypatch):
    """Make programs fly from five pairs on, in the back ends that are opened later."""
    monkeypatch.setattr("gpugbs._backends.cuda.backend.Sizing", partial(Sizing, flying_pairs=5))
    open_gpus.cache_clear()
    yield
    open_gpus.cache_clear()


@pytest.mark.parametrize("precision", ["double", slow("single")])
def test_all_totals_draw_the_cpus_shots_in_any_batch(cuda, small_shots_fly, precision):
    draw = partial(sample, lossy(), 14, max_photons=17, seed=1)
    expected = draw(device="cpu")
    assert len(set(expected.sum(axis=1))) > 5
    assert np.array_equal(draw(device=cuda, precision=precision), expected)
    assert np.array_equal(draw(device=cuda, precision=precision, memory=150_000), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "options"),
    [
        (lossy(), {"photons": 21}),
        (lossy(40, 0.5), {"photons": 10, "collision_free": True}),
        (lossy(30, 0.8), {"detector": "threshold", "method": "clicks"}),
    ],
    ids=["rotation", "collision-free", "clicks"],
)
def test_other_methods_draw_the_cpus_shots(cuda, small_shots_fly, state, options):
    draw = partial(sample, state, 4, seed=1, **options)
    assert np.array_equal(draw(device=cuda), draw(device="cpu"))


def test_several_gpus_or_the_cpu_can_take_a_bundle(host_gpu, small_shots_fly, monkeypatch):
    gpu, draw = host_gpu(devices=3), partial(sample, lossy(), 9, max_photons=13, seed=1)
    expected = draw(device="cpu")
    assert np.array_equal(draw(device="cuda:0,1,2"), expected)
    draw(device="cuda")
    monkeypatch.setattr(select, "GPU_WORK", 0)
    gpu.enqueue = lambda _: (_ for _ in ()).throw(gpu.cuda.runtime.CUDARuntimeError("lost"))
    with pytest.warns(UserWarning, match="using the CPU"):
        assert np.array_equal(draw(), expected)


def test_the_parts_of_a_bundle_hold_each_shot_once():
    batches = [Batch.placed(np.zeros((count, 2))) for count in (40, 7, 1, 1, 1, 1, 1, 1)]
    rows = Batches(batches)
    parts = [rows.part(slice(*ends)) for ends in [(0, 17), (17, 35), (35, 53)]]
    for part in parts:
        for batch in part.batches:
            batch.status += 1
        assert 1 <= sum(map(len, part.batches[2:])) <= 3
    assert all((batch.status == 1).all() for batch in batches)


def counts_of_ideal_shots(gpu, totals):
    """Return the waits and the layers' launches for one shot of each total, once all is loaded."""
    backend, (graph, _) = flying(), selfcheck._ideal(200, 0)
    bundle = Bundle(tuple(pair_growth(total, 200) for total in totals))
    for _ in range(2):
        waits, launches = gpu.waits, len(gpu.launches)
        batches = [Batch.unplaced(np.full((1, total), 0.3)) for total in totals]
        backend.execute(bundle, graph, Batches(batches))
        assert all((batch.vertices >= 0).all() for batch in batches)
    layers = sum(launch.kernel.startswith("sweep_layer") for launch in gpu.launches[launches:])
    return gpu.waits - waits, layers


def test_the_hosts_waits_do_not_grow_with_the_sweeps_or_the_totals(host_gpu):
    gpu = host_gpu()
    few, many, mixed = (counts_of_ideal_shots(gpu, each) for each in ([4], [22], range(2, 24, 2)))
    assert few[0] == many[0] == mixed[0] == 1
    assert few[1] < many[1] == mixed[1]


def test_a_long_sweep_is_cut_into_short_launches_and_can_be_stopped(host_gpu, monkeypatch):
    gpu, job = host_gpu(), (program.hafnian(13, False), random_symmetric(1, 26), np.arange(26))
    expected = values(flying(), *job)
    monkeypatch.setattr(Launcher, "launch_work", 2e4)
    waits, _ = gpu.waits, gpu.launches.clear()
    assert values(flying(), *job) == expected
    assert gpu.waits - waits > 5 and any(launch.first_block for launch in gpu.launches)
    gpu.launches.clear()
    with pytest.raises(TimeoutError), time_limit(0):
        values(flying(), *job)
    assert len(gpu.launches) == 1


@pytest.mark.parametrize("share", [0.5, slow(0.04)])
def test_a_card_that_gives_less_than_it_reports(host_gpu, monkeypatch, share):
    """The sweep first takes more passes, and is then split."""
    gpu, matrix = host_gpu(), random_symmetric(26)
    hafnian(matrix[:4, :4], device="cuda")  # the self-checks
    pool = open_gpus((0,), "double").members[0].gpu.pool
    allocate, most = pool.allocate, share * arenas.sizes(program.hafnian(13, False), "double").ample

    def in_small_pieces(size):
        if size > most:
            raise gpu.cuda.memory.OutOfMemoryError("out of device memory")
        return allocate(size)

    monkeypatch.setattr(pool, "allocate", in_small_pieces)
    assert hafnian(matrix, device="cuda") == pytest.approx(hafnian(matrix, device="cpu"), rel=1e-9)


@pytest.mark.parametrize(("photons", "precision"), [(62, "double"), (64, "single")])
def test_the_largest_shots_that_need_no_splitting_in_64_gib(photons, precision):
    assert arenas.sizes(pair_growth(photons, 3600), precision).least < 64 << 30
    assert arenas.sizes(pair_growth(photons + 2, 3600), precision).least > 100 << 30


def test_the_path_depends_on_the_program_and_the_precision():
    def first_flying(precision):
        sizes = range(2, 40, 2)
        return next(n for n in sizes if layout.flies(pair_growth(n, 900), precision, Sizing()))

    assert [first_flying(precision) for precision in PRECISIONS] == [20, 32]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ('"d"(second.re), "d"(first.im)', '"d"(first.im), "d"(second.re)'),
        ("-1;\n        }\n        __syncwarp();", "-1;\n        }"),
    ],
    ids=["fragment", "lists"],
)
def test_the_self_check_sees_a_fault_in_a_warps_tile(host_gpu, right, wrong):
    host_gpu(reverse=True, edit=replacing(right, wrong))
    with pytest.raises(DeviceError, match="failed its self-check"):
        selfcheck.run("sweep", open_gpus((0,), "double").members[0])


@pytest.mark.slow
def test_flights_pass_under_address_sanitizer(host_gpu):
    tests = "host-falling and (reference or equal_pairs or tried_again or thousand)"
    flags = ["-q", "-n0", "--slow", "--capture=sys", "-k", tests]
    result = under_address_sanitizer("-m", "pytest", __file__, *flags)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    assert " skipped" not in result.stdout
