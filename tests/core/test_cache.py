"""The cache of machine code, tried on a copy of the package."""

import errno
import io
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import grimp
import numba
import numpy as np
import pytest
from helpers import ROOT

from gpugbs._core import random
from gpugbs._core.compiled import cache
from gpugbs._core.compiled.jit import kernel


def test_an_edited_helper_takes_effect(tmp_path):
    shutil.copytree(ROOT / "gpugbs", tmp_path / "gpugbs", ignore=lambda *_: ["__pycache__"])
    code = (
        "import numpy as np\n"
        "from gpugbs._backends.cpu.asymmetry import _measure_asymmetry as measure\n"
        "result, sizes, rows = np.zeros(1), np.zeros(1), np.zeros(2, complex)\n"
        "given = np.array([[[0, 1j], [0, 0]]]), False, (0.0,) * 4, 1e9\n"
        "measure(*given, result, sizes, rows, np.zeros(17, dtype=np.int64))\n"
        "print(result[0] == 1, len(measure.stats.cache_hits))"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        line = [sys.executable, "-c", code]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, text=True).split()

    assert [run(), run()] == [["True", "0"], ["True", "1"]]
    helper = tmp_path / "gpugbs" / "_core" / "compiled" / "threads.py"
    old = "return _add(counter, _CLAIMED, 1)"
    helper.write_text(helper.read_text("utf-8").replace(old, f"{old} + 1"), "utf-8")
    assert run() == ["False", "0"]  # the first item is now skipped


def test_the_key_covers_every_imported_file():
    graph = grimp.build_graph("gpugbs", cache_dir=None)
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
        for path in (ROOT / "gpugbs").rglob("*.py")
    }
    entry_points = [name for name, text in files.items() if "\n@kernel\n" in text]
    assert "gpugbs._backends.cpu.photons" in cache.source_hashes("gpugbs._backends.cpu.programs")
    for name in entry_points:
        imported = graph.find_upstream_modules(name) & files.keys()  # a package holds no code
        assert cache.source_hashes(name).keys() == {name, *imported}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Use a kernel as a new process would. Return whether it was compiled, and what was said."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    arguments = random.key_of(1), np.array([3]), np.array([0]), 2
    expected = random.uniforms(*arguments, 5)

    def use(stderr=Terminal):
        with monkeypatch.context() as patch:
            patch.setattr(cache.MachineCodeCache, "_last_compilation", -math.inf)
            patch.setattr(sys, "stderr", said := stderr())
            fill, found = kernel(random._fill_rows.py_func), np.zeros((1, 5))
            fill(found, *arguments)
        assert np.array_equal(found, expected)
        return not fill.stats.cache_hits, said.getvalue()

    return use


def test_only_a_terminal_is_told_and_only_of_a_compilation(start, tmp_path):
    compiled, said = start()
    assert compiled and "compiling" in said and "first use" in said
    assert start() == (False, "")
    next(tmp_path.rglob("*.nbc")).unlink()
    assert start(io.StringIO) == (True, "")


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda code: code[:-9], lambda code: code[:900] + bytes(500) + code[1400:]],
    ids=["empty", "cut short", "zeros"],
)
def test_a_damaged_cache_costs_one_compilation(start, tmp_path, damage):
    start()
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    compiled, said = start()
    assert compiled and "damaged" in said
    assert start() == (False, "")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_fails_costs_a_compilation(start, tmp_path, monkeypatch, code):
    def fail(path, _):
        path.touch()
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", fail)
    compiled, said = start()
    assert compiled and os.strerror(code) in said
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_no_folder_is_writable(start, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(os, "makedirs", fail)
    compiled, said = start()
    assert compiled and "NUMBA_CACHE_DIR" in said
