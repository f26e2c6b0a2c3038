import math

import numpy as np
import pytest
from closed_forms import CLOSED_FORMS
from helpers import random_symmetric, walrus_hafnian

import gpugbs
from gpugbs import _reference as reference
from gpugbs import hafnian

TOLERANCE = {"double": 1e-11, "single": 2e-4}


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("loop", [False, True])
def test_agrees_with_the_reference(device, precision, loop):
    for n in range(10):
        stack = random_symmetric(3, n, seed=n)
        expected = [reference.hafnian(matrix, loop) for matrix in stack]
        found = hafnian(stack, loop=loop, device=device, precision=precision)
        assert found == pytest.approx(expected, rel=TOLERANCE[precision])


@pytest.mark.parametrize("n", [14, 18, 22, 26])
def test_agrees_with_the_walrus(device, n):
    matrix = random_symmetric(n)
    expected = walrus_hafnian(matrix)
    assert hafnian(matrix, device=device) == pytest.approx(expected, rel=1e-9)
    assert hafnian([matrix], device=device) == pytest.approx([expected], rel=1e-9)


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize(("n", "shots"), [(12, 37), (22, 11), (26, 3), (34, 2)])
def test_a_result_does_not_depend_on_its_lane_mates(precision, loop, n, shots):
    stack, options = random_symmetric(shots, n), {"loop": loop, "precision": precision}
    alone = [hafnian(matrix[None], device="cpu", **options)[0] for matrix in stack]
    assert hafnian(stack, device="cpu", **options).tolist() == alone


def test_large_loop_hafnian_counts_involutions(device):
    involutions = sum(math.comb(29, 2 * k) * math.prod(range(1, 2 * k, 2)) for k in range(15))
    assert hafnian(np.ones((1, 29, 29)), loop=True, device=device)[0] == pytest.approx(involutions)


def test_known_answers(device):
    spiked = np.ones((10, 10))
    spiked[2, 5] = spiked[5, 2] = 1e7
    assert hafnian(spiked, device=device) == 1_050_000_840
    tiny = hafnian(np.full((6, 6), 1e-10), device=device)
    assert tiny == pytest.approx(1.5e-29, rel=1e-14, abs=0)
    assert hafnian(np.zeros((0, 0)), device=device) == 1
    assert hafnian(np.zeros((6, 6)), device=device) == 0
    assert hafnian(np.ones((7, 7)), device=device) == 0
    assert hafnian(np.ones((7, 7)), loop=True, device=device) == 232


def test_forty_by_forty_of_ones():
    assert hafnian(np.ones((1, 40, 40), dtype=int))[0] == pytest.approx(
        math.prod(range(1, 40, 2)), 1e-13
    )


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_single_precision_has_the_range_of_double(device, scale):
    rows = 10.0 ** np.random.default_rng(0).uniform(-12, 12, 12)
    matrix = random_symmetric(12)
    expected = hafnian(matrix) * rows.prod() * scale**6
    found = hafnian(matrix * np.outer(rows, rows) * scale, precision="single", device=device)
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("form", CLOSED_FORMS)
@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("n", [40, *(pytest.param(n, marks=pytest.mark.slow) for n in (44, 50))])
def test_large_sizes_match_closed_forms(form, precision, n):
    matrix, expected = CLOSED_FORMS[form](n)
    found = hafnian(matrix, precision=precision, device="cpu")
    assert found == pytest.approx(expected, rel=TOLERANCE[precision], abs=0)


def test_types_and_layouts():
    base = np.array(random_symmetric(6).real > 0, dtype=complex)
    frozen, wide = base.copy(), np.kron(base, np.ones((2, 2)))
    frozen.flags.writeable = False
    real = base.real
    forms = [real.astype(kind) for kind in (int, bool, np.float32, np.uint8, ">f8")]
    for form in [*forms, real.tolist(), np.asfortranarray(base), wide[::2, ::2], frozen, base]:
        before = np.array(form)
        assert hafnian(form) == reference.hafnian(base) != 0
        assert np.array_equal(form, before)


def test_stacks_keep_their_shape():
    assert hafnian(random_symmetric(2, 3, 4)).shape == (2, 3)
    assert hafnian(np.zeros((0, 4, 4))).shape == (0,)
    assert hafnian(np.zeros((2, 0, 0))).tolist() == [1, 1]


def test_rounding_asymmetry_is_accepted():
    matrix = random_symmetric(6)
    assert hafnian(matrix + 1e-12 * np.tri(6)) == pytest.approx(hafnian(matrix))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.tri(4), "symmetric"),
        (1e-20 * np.tri(4), "symmetric"),
        (np.tri(3), "symmetric"),
        ([np.ones((2, 2)), np.tri(2)], r"matrix\[1\] must be symmetric"),
        (np.ones((2, 3)), "n × n"),
        ([1, 2], "n × n"),
        ([[1, 2], [3]], "rectangular"),
        ([[np.nan, 1], [1, 0]], "finite"),
        ([[0, np.inf], [np.inf, 0]], "finite"),
        ("abc", "numbers"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        hafnian(matrix)


def test_limits():
    with pytest.raises(gpugbs.CapacityError, match=r"needs .* up to size \d+ would fit"):
        hafnian(random_symmetric(100))
    with pytest.raises(gpugbs.CapacityError, match="floating-point range"):
        hafnian(np.full((8, 8), 1e200))
