"""`compare` shows its rivals' names as they were typed, and does not go by the clock."""

import itertools
import json
import time
from xml.etree import ElementTree

import matplotlib
import pytest

from gpugbs import GaussianState, compare, haar_unitary, probability, sample
from gpugbs._analysis.comparison import result
from gpugbs._analysis.evidence.figures import STATE
from gpugbs._analysis.evidence.json_text import to_json

NAMES = ["cost $5 or $6", "_old", "state", "samples", r"$\bad{ 50% \$"]


def lossy(transmission):
    return GaussianState.from_interferometer(
        haar_unitary(6, seed=1), 0.6, transmission=transmission
    )


@pytest.fixture(scope="module")
def found():
    rivals = {name: lossy(0.1 * at + 0.1) for at, name in enumerate(NAMES)}
    return compare(lossy(0.9), sample(lossy(0.9), 500, seed=1), rivals, subsystems=[range(6)])


def test_the_table_and_json(found):
    assert all(name in str(found).splitlines()[1] for name in NAMES)
    evidence = json.loads(to_json(result.as_record(found)))["evidence"]
    assert list(evidence) == NAMES and evidence["state"]["favours_state"] is True


def test_the_figure(found, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = found.plot(tmp_path / "rivals.svg")
    texts = [
        each.text for each in ElementTree.parse(tmp_path / "rivals.svg").iterfind(".//{*}text")
    ]
    for letter, name in zip("abcde", NAMES, strict=True):
        assert name in texts and f"({letter}) against {name}" in texts
    assert "state under test" in texts and "samples under test" in texts
    (curve,) = (each for each in figure.axes[-2].lines if each.get_color() == STATE)
    assert curve.get_ydata()[0] == pytest.approx(probability(lossy(0.9), [0] * 6))


def test_names_that_would_merge_are_refused():
    with pytest.raises(ValueError, match="names must differ"):
        compare(lossy(0.9), [[0] * 6], {1: lossy(0.5), "1": lossy(0.4)})


def test_the_subsystems_are_the_same_on_a_machine_that_crawls(monkeypatch):
    samples, hours = sample(lossy(0.9), 100, seed=1, detector="threshold"), itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 3600.0 * next(hours))
    found = compare(lossy(0.9), samples, ["thermal"], detector="threshold")
    assert list(map(len, found.subsystems)) == [2, 4, 6]
