"""The examples in the manual run, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from frameworks import require_frameworks
from helpers import ROOT

import gpugbs
from gpugbs._cli.arguments import build_parser

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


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
        require_frameworks(block)
        exec(block, names)
    assert "gpugbs" in names


def test_commands_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(
        r"gpugbs ((?:sample|probability|validate|compare|fit|benchmark|info)[^\n#|>]*)", text
    )
    assert len(lines) > 8
    for line in lines:
        assert build_parser().parse_args(shlex.split(line)).command == line.split()[0]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """Return the anchors that a code host makes of the headings. MkDocs checks its own."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    assert broken_links(page) == []


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `auto` method\n[a](#the-auto-method) [b](page.md#auto) [c](other.md)")
    assert broken_links(page) == ["page.md#auto", "other.md"]


def test_the_source_cites_only_pages_that_exist():
    files = [
        path
        for folder in ("gpugbs", "kernels", "bench")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".cu", ".cuh")
    ]
    cited = {
        page for path in files for page in re.findall(r"docs/\w+\.md", path.read_text("utf-8"))
    }
    assert cited and [page for page in cited if not (ROOT / page).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: gpugbs\.(\w+)", prose(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert set(listed) == set(gpugbs.__all__) - {"__version__"}


@pytest.mark.slow
def test_the_site_shows_the_options_that_are_added_at_import(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    page = (tmp_path / "api" / "index.html").read_text("utf-8")
    assert "{options}" not in page
    assert "<blockquote" not in page, "an example's prompt was read as a quotation"
    for function in (gpugbs.sample, gpugbs.validate):
        section = page.split(f'id="gpugbs.{function.__name__}"')[1].split("<h3")[0]
        signature = re.sub("<[^>]+>", "", section.split("</pre>")[0])
        assert all(name in signature for name in inspect.signature(function).parameters)


PUBLIC = {name: getattr(gpugbs, name) for name in gpugbs.__all__ if "Error" not in name}
PUBLIC |= {name: getattr(gpugbs.GaussianState, name) for name in dir(gpugbs.GaussianState)}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith("_")])
def test_every_public_docstring_has_an_example_that_runs(name):
    names = {"gpugbs": gpugbs, "np": np}
    require_frameworks(PUBLIC[name].__doc__)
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
