"""Whatever the form, the reader returns the array that was written or refuses. Never another."""

import gzip

import numpy as np
import pytest
from helpers import slow
from written_forms import random_array, with_a_slip, written

from gpugbs._files.reader import read_array

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cases(seed, slips, count=700):
    random = np.random.default_rng(seed)
    for _ in range(count):
        array, expected = random_array(random)
        above, data = written(array, expected, random)
        if slips:
            row = random.choice(
                [0, 0, random.integers(len(data))]
            )  # the first is the dangerous one
            data[row] = with_a_slip(data[row], len(data) == 1, random)
        text = random.choice(["\n", "\r\n"]).join([*above, *data, ""])
        content = text.encode(random.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
        content = gzip.compress(content) if random.random() < 0.1 else content
        yield array.ravel() if expected.kind == "vector" else array, expected, text, content


def is_same(found, array):
    return found.shape == array.shape and np.allclose(found, array, rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_every_form_is_read(tmp_path, seed):
    for array, expected, text, content in cases(seed, slips=False):
        (tmp_path / "file").write_bytes(content)
        assert is_same(read_array(str(tmp_path / "file"), expected), array), text


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_slip_never_gives_another_array(tmp_path, seed):
    refusals = 0
    for array, expected, text, content in cases(seed, slips=True):
        (tmp_path / "file").write_bytes(content)
        try:
            found = read_array(str(tmp_path / "file"), expected)
        except ValueError as error:
            assert "Error" not in str(error), text
            refusals += 1
        else:
            # The command line refuses a list of another length.
            is_miscounted = expected.kind == "vector" and found.size not in (1, array.size)
            assert is_same(found, array) or is_miscounted, text
    assert refusals > 300
