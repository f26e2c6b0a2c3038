"""The scripts in examples/ run, and find what they set out to find."""

import runpy
import sys

import numpy as np
import pytest
import scipy.io
from frameworks import require_frameworks
from helpers import ROOT

import gpugbs

FINDINGS = {
    "dense_subgraph.py": ["the nodes [0, 1, 2, 3, 4, 5], and 100%"],
    "fit_jiuzhang.py": ["phase of source 0", "which was not fitted", "in the experiment"],
    "graph_similarity.py": ["renumbered ring is 0.0000", "prism is 0.0"],
    "heralded_cat.py": ["the fidelity 0.9", "falls to -0.2"],
    "judge_an_experiment.py": ["do not agree", "favour the state over the rival squashed"],
    "train_a_graph.py": ["[[0, 1], [0, 4], [1, 2], [2, 3], [3, 4]]", "by more than 0.00"],
    "vibronic_spectrum.py": ["first.\n     0 1/cm"],  # the 0–0 line is the strongest
}


def write_like_jiuzhang(folder):
    """Write the files of a small experiment in the published form. One source is out of phase."""
    matrix = 0.7 * gpugbs.haar_unitary(10, seed=1)[:, :6]
    real = gpugbs.GaussianState.from_interferometer(matrix, np.exp([0.5j, 0, 0]), two_mode=True)
    clicks = gpugbs.sample(real, 50_000, detector="threshold", seed=1)
    np.savetxt(folder / "matrix_re.csv", matrix.T.real, delimiter=",")
    np.savetxt(folder / "matrix_im.csv", matrix.T.imag, delimiter=",")
    np.savetxt(folder / "squeezing.csv", [-1, 1] * 3)
    for file, name, sums in [
        ("expk", "Nc", clicks.sum(axis=0)),
        ("expk1", "Cp1", np.bincount(clicks.sum(axis=1))),
        ("expk2m", "K2p", (clicks.T @ clicks)[np.triu_indices(10, 1)]),
    ]:
        variables = {"Count": len(clicks), name: sums[:, None] / len(clicks)}
        scipy.io.savemat(folder / f"{file}.mat", variables)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_finds_its_result(script, tmp_path, monkeypatch, capsys):
    require_frameworks(script.read_text("utf-8"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    if script.name == "fit_jiuzhang.py":
        write_like_jiuzhang(tmp_path)
        sys.argv.append(str(tmp_path))
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert [finding for finding in FINDINGS[script.name] if finding not in printed] == []
