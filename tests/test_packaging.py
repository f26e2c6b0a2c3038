import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import gpugbs

MAIN = [
    "-m",
    "gpugbs",
    "sample",
    "--modes",
    "900",
    "--photons",
    "30",
    "--shots",
    "10",
    "--out",
    "s.npy",
]


def test_the_public_names():
    assert [name for name in gpugbs.__all__ if getattr(gpugbs, name) is None] == []
    public = [path.name for path in (ROOT / "gpugbs").iterdir() if not path.name.startswith("_")]
    assert sorted(public) == ["autodiff.py", "py.typed"]


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), "-q", "--no-deps"], check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, origin):
    site = tmp_path / "site"
    if origin == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        pip("install", *tmp_path.glob("*.whl"), "--target", site)
        # Permissions do not bind root, so files block every place where a cache could be written.
        for folder in {path.parent for path in site.glob("gpugbs/**/*.py")}:
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)
            (folder / "__pycache__").touch()
    elif (ROOT / ".git").exists():
        pip("install", f"git+{ROOT.as_uri()}", "--target", site)
    else:
        pytest.skip("this copy is not a git checkout")
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "HOME": os.devnull,
        "XDG_CACHE_HOME": os.devnull,
    }

    def python(*arguments):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    python(*MAIN)
    assert (np.load(tmp_path / "s.npy").sum(axis=1) == 30).all()
    code = "from gpugbs._backends.cuda.sources import *\n"
    code += "print(FOLDER, source('sweep/programs.cu', 'double'))"
    found = python("-c", code)
    assert found.startswith(str(site)) and "run_programs" in found and "struct Workspace" in found
    if origin != "wheel":
        return
    report = json.loads(python("-m", "gpugbs", "benchmark", "--json", "--device", "cpu"))
    assert len(report["throughput"]) > 10 and all(
        each["per_second"] for each in report["throughput"]
    )
