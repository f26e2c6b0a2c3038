"""Imports point one way. The layers are in pyproject.toml."""

import graphlib
import shutil
import subprocess
import sys

import grimp
import pytest
from helpers import ROOT

LINT = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


def lint(folder):
    line = [sys.executable, "-X", "utf8", "-c", LINT]
    return subprocess.run(line, cwd=folder, capture_output=True, encoding="utf-8")


def test_the_layers_hold():
    result = lint(ROOT)
    assert result.returncode == 0, result.stdout + result.stderr


def test_no_circle_of_files():
    """It also sees a circle through an __init__.py, which the contracts do not."""
    graph = grimp.build_graph("gpugbs", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


@pytest.mark.parametrize(
    ("file", "module", "contract"),
    [
        ("_backends/cpu/sweep.py", "_methods.pairs", "Imports point down the layers"),
        ("_backends/cpu/sweep.py", "_backends.cuda.sources", "know nothing of each other"),
        ("_runs/run.py", "_backends.cpu.sweep", "imports one of them"),
        ("_runs/run.py", "_methods.pairs", "knows no method by name"),
        ("_states/linalg.py", "_states.mixture", "No circle of files or packages"),
    ],
)
def test_a_lazy_import_that_points_the_wrong_way_is_caught(tmp_path, file, module, contract):
    shutil.copytree(ROOT / "gpugbs", tmp_path / "gpugbs", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / "gpugbs" / file).open("a") as source:
        source.write(f"\ndef lazy():\n    import gpugbs.{module}\n")
    result = lint(tmp_path)
    assert result.returncode == 1 and f"{contract} BROKEN" in result.stdout
