"""The host lays out the tiles of a block's sweep, and the kernel takes them on trust."""

import re
from collections import Counter

import numpy as np
import pytest
from helpers import random_symmetric

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import layout, shapes, sources
from gpugbs._backends.cuda.launcher import MAX_SHARED_BYTES
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.program import hafnian
from gpugbs._methods.pairs import pair_growth

PROGRAMS = [hafnian(pairs, loops=False) for pairs in range(1, 31)]
PROGRAMS += [pair_growth(2 * pairs, modes) for pairs in range(1, 31) for modes in (3, 900)]
ROOM = {"single": 256, "double": 128}  # cells in a block


def laid_out(program, precision, rank=0):
    sizing = layout.fitted(Sizing(), program, precision)
    return sizing.most_middle, layout.block(program, precision, rank, sizing, is_alone=False)


def test_every_cell_of_a_shape_has_a_place_of_its_own():
    for pairs, shape in enumerate(shapes.table()):
        subsets, extensions = 1 << pairs, shape["layers"]["extensions"].sum()
        places = sorted(shape["extensions"]["place"][:extensions].tolist())
        assert places == list(range(subsets, subsets + extensions))


@pytest.mark.parametrize("precision", ROOM)
def test_every_shape_that_a_program_can_meet_fits_its_block(precision):
    for program in (each for each in PROGRAMS if not layout.flies(each, precision, Sizing())):
        middle, block = laid_out(program, precision, rank=1024 * (program.pairs % 2))
        assert program.pairs - 1 <= sources.constant("MOST_PAIRS")
        layers = shapes.table()["layers"][: min(middle.bit_length(), max(1, program.pairs - 2))]
        subsets, extensions = layers["subsets"].astype(int), layers["extensions"].astype(int)
        pack, pitch = 1 << block.pack_bits, block.places["cells_pitch"]
        cells = (subsets + extensions).sum(axis=1).max()
        assert cells <= pitch and (pack - 1) * pitch + cells <= ROOM[precision]
        busy = pack * max(2 * subsets.max(), extensions.max())
        assert busy <= sources.constant("LAYER_THREADS") <= block.threads // 2
        assert block.shared <= MAX_SHARED_BYTES


def test_four_shots_of_thirty_photons_fit_in_a_multiprocessor():
    """From sm_86 on it has 100 KiB of shared memory, of which each block's driver takes one."""
    middle, block = laid_out(pair_growth(30, 900), "single")
    assert (middle, block.pack_bits) == (64, 0)
    assert 4 * (block.shared + 1024) <= 100 * 1024 and 4 * block.threads * 128 <= 2**16


@pytest.mark.parametrize("precision", ROOM)
@pytest.mark.parametrize(("pairs", "loops"), [(5, True), (8, False), (9, True), (12, False)])
def test_a_shot_has_the_same_bits_in_a_pack_and_alone(cuda, monkeypatch, precision, pairs, loops):
    edges, program = random_symmetric(3, 2 * pairs), hafnian(pairs, loops)

    def values(backend):
        diagonals = edges.diagonal(axis1=1, axis2=2).copy() if loops else None
        batch = Batch.placed(np.tile(np.arange(2 * pairs), (3, 1)), diagonals)
        backend.execute(program, Graph(edges), batch)
        return batch.amplitudes / batch.scales.prod(axis=1)

    gpu, block = open_gpus((0,), precision), layout.block
    packed = values(gpu)
    monkeypatch.setattr(layout, "block", lambda *given, is_alone: block(*given, is_alone=True))
    assert np.array_equal(values(gpu), packed)
    assert packed == pytest.approx(values(CpuBackend()), rel={"single": 1e-4}.get(precision, 1e-11))


def test_no_two_structs_of_the_kernels_share_a_name():
    """The host finds a struct's layout by its name alone, among the files of all families."""
    text = "".join(path.read_text(encoding="utf-8") for path in sources.FOLDER.glob("*/*.cu*"))
    names = Counter(re.findall(r"struct (?:alignas\(\d+\) )?(\w+) \{", text))
    assert names["Pass"] == 1 and max(names.values()) == 1, names.most_common(3)
