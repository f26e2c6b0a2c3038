"""The examples in the manual run, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex

import numpy as np
import pytest
from helpers import ROOT

import gpugbs
from gpugbs._cli.arguments import build_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    """Examples that need a cluster or a GPU are fenced as `py` instead."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "gpugbs" in names


def test_commands_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(
        r"gpugbs ((?:sample|probability|validate|compare|benchmark|info)[^\n#|>]*)", text
    )
    assert len(lines) > 8
    for line in lines:
        assert build_parser().parse_args(shlex.split(line)).command == line.split()[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


PUBLIC = {name: getattr(gpugbs, name) for name in gpugbs.__all__ if "Error" not in name}
PUBLIC |= {name: getattr(gpugbs.GaussianState, name) for name in dir(gpugbs.GaussianState)}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith("_")])
def test_every_public_docstring_has_an_example_that_runs(name):
    names = {"gpugbs": gpugbs, "np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_help_shows_every_option():
    for function in (gpugbs.sample, gpugbs.validate):
        parameters = inspect.signature(function).parameters
        assert parameters["detector"].default == "pnr"
        keywords = [name for name, each in parameters.items() if each.kind == each.KEYWORD_ONLY]
        assert all(f"{name}: " in function.__doc__ for name in keywords)
    with pytest.raises(TypeError, match="unexpected keyword argument 'method'"):
        gpugbs.validate(gpugbs.GaussianState.from_covariance(np.eye(2)), [[0]], method="auto")
