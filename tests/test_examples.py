"""The scripts in examples/ run, and find what they set out to find."""

import runpy
import sys

import pytest
from helpers import ROOT

FINDINGS = {
    "dense_subgraph.py": ["the nodes [0, 1, 2, 3, 4, 5], and 100%"],
    "graph_similarity.py": ["renumbered ring is 0.0000", "prism is 0.0"],
    "judge_an_experiment.py": ["do not agree", "favour the state over the rival squashed"],
    "vibronic_spectrum.py": ["first.\n     0 1/cm"],  # the 0–0 line is the strongest
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_finds_its_result(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert [finding for finding in FINDINGS[script.name] if finding not in printed] == []
