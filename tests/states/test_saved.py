"""Saved states: every kind comes back the same, old files still load, and bad ones are refused."""

import io
import os
import sys
import zipfile

import numpy as np
import pytest
from helpers import ROOT, slow

import gpugbs
from gpugbs import GaussianState
from gpugbs._cli import main
from gpugbs._gaussian_state import state_of
from gpugbs._states.fingerprint import fingerprint

FIXTURES = ROOT / "tests" / "data" / "states1"
OPTICS = np.exp(2j * np.pi * np.outer(range(4), range(4)) / 4) / 2
EDGES = [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0.5], [0, 0, 0.5, 0]]


def device(**more):
    return GaussianState.from_interferometer(
        OPTICS, [0.5, 0.3j], transmission=[0.9, 0.8, 0.7, 1], two_mode=True, **more
    )


def from_quadratures():
    mean, cov = device(displacement=0.2).quadratures(hbar=1)
    order = np.arange(8).reshape(2, 4).T.ravel()
    return GaussianState.from_covariance(cov[order][:, order], mean[order], hbar=1, order="xpxp")


# The files in FIXTURES hold these states in format 1. They must never be written again.
KINDS = {
    "interferometer": lambda: device(thermalisation=[0.1, 0.3], displacement=[0, 0.1j, 0.2, 0]),
    "distinguishable": lambda: device(indistinguishability=0.8, thermalisation=0.1),
    "squashed": lambda: GaussianState.from_interferometer(OPTICS[:, :3], 0.4, light="squashed"),
    "unstated": lambda: GaussianState.from_interferometer(OPTICS),
    "covariance": from_quadratures,
    "graph": lambda: GaussianState.from_graph(EDGES, mean_clicks=1, transmission=0.8),
    "scaled-graph": lambda: GaussianState.from_graph(EDGES, scale=0.2),
    "unstated-graph": lambda: GaussianState.from_graph(EDGES).reduced([3, 1, 0, 2]),
    "reduced": lambda: device().reduced([3, 0, 1]).reduced([2, 0]),
    "nested": lambda: GaussianState.combined(
        [
            GaussianState.combined([device(), from_quadratures()]).reduced([0, 2]),
            GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=0.5),
        ]
    ),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shots_of(state):
    condition = {"photons": 4} if state_of(state).unstated else {}
    return gpugbs.sample(state, 100, seed=3, **condition)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_comes_back_the_same_from_a_new_file_and_from_an_old_one(kind):
    state = KINDS[kind]()
    state.save("new.npz")
    GaussianState.load("new.npz").save("again")
    assert sorted(os.listdir()) == ["again", "new.npz"]
    for path in ("again", FIXTURES / f"{kind}.npz"):
        loaded = GaussianState.load(path)
        assert fingerprint(state_of(loaded)) == fingerprint(state_of(state))
        assert np.array_equal(shots_of(loaded), shots_of(state))


def test_a_loaded_state_knows_its_sources_and_keeps_a_tiny_loss():
    state = GaussianState.from_interferometer(OPTICS, 0.5, transmission=1 - 1e-13)
    state.save("s.npz")
    loaded = GaussianState.load("s.npz")
    assert 0 < gpugbs.probability(loaded, [1, 0, 0, 0]) == gpugbs.probability(state, [1, 0, 0, 0])
    found = gpugbs.compare(loaded, shots_of(state), "thermal", subsystems=[[0, 1]])
    assert list(found.evidence) == ["thermal"]


def test_the_file_has_the_documented_entries_and_not_the_callers_later_changes():
    kept = np.array([2, 0])
    state = device(thermalisation=[0.1, 0.3]).reduced(kept)
    kept[:] = 1
    state.save("s.npz")
    with np.load("s.npz") as entries:
        assert (entries["gpugbs_state"], entries["kind"]) == (1, "reduced")
        assert entries["modes"].tolist() == [2, 0]
        assert entries["0/squeezing"].tolist() == [0.5, 0.3j]
        assert entries["0/thermalisation"].tolist() == [0.1, 0.3]


def test_a_failed_write_leaves_the_older_file(monkeypatch):
    device().save("s.npz")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*s\.npz"):
        KINDS["graph"]().save("s.npz")
    assert os.listdir() == ["s.npz"]
    assert np.array_equal(GaussianState.load("s.npz").mean_counts(), device().mean_counts())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gpugbs_state": 2, "kind": np.array([{}])}, "format version 2; update gpugbs"),
        ({"gpugbs_state": "one"}, "must be a positive integer"),
        ({"gpugbs_state": None}, "not a saved state"),
        ({"transmission": None}, "lacks the entry 'transmission'"),
        ({"transmision": 0.5}, "entry 'transmision', which no saved state has"),
        ({"kind": "load"}, "unknown kind 'load'"),
        ({"matrix": np.array([{}])}, "pickle, which is never loaded"),
        ({"matrix": 2 * OPTICS}, "holds no valid state: matrix amplifies"),
        ({"light": 3}, "holds no valid state: light must be one of"),
        ({"kind": "combined", "count": 10**12}, "lacks the entry '0/kind'"),
    ],
)
def test_an_edited_file_is_refused_with_the_cause(changes, message):
    with np.load(FIXTURES / "interferometer.npz") as entries:
        edited = {
            name: value for name, value in {**entries, **changes}.items() if value is not None
        }
    np.savez("s.npz", **edited)
    with pytest.raises(ValueError, match=rf"^s\.npz.* {message}"):
        GaussianState.load("s.npz")


@pytest.mark.parametrize("step", [61, slow(5)])
def test_damage_is_refused_and_never_gives_another_state(step, tmp_path):
    whole, path = (FIXTURES / "graph.npz").read_bytes(), tmp_path / "s.npz"
    expected, refused = fingerprint(state_of(KINDS["graph"]())), 0
    flipped = (whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(len(whole)))
    for content in [b"", whole[:-30], whole[:500], b"0.1,0.2\n", *list(flipped)[::step]]:
        path.write_bytes(content)
        try:
            assert fingerprint(state_of(GaussianState.load(path))) == expected
        except ValueError as error:
            refused += 1
            assert str(error).startswith(str(path))
    assert refused > 500 / step


def test_a_file_whose_list_of_entries_has_lost_one_is_refused():
    """Without its squeezing, the state would be a valid one of unstated strength."""
    GaussianState.from_interferometer(OPTICS, 0.5).save("s.npz")
    with zipfile.ZipFile("s.npz") as whole, zipfile.ZipFile("cut.npz", "w") as cut:
        for name in set(whole.namelist()) - {"squeezing.npy"}:
            cut.writestr(name, whole.read(name))
    with pytest.raises(ValueError, match="lacks the entry 'squeezing'"):
        GaussianState.load("cut.npz")


def test_each_source_has_its_own_thermalisation():
    r, lost = np.array([0.5, 0.4, 0.6]), np.array([0, 0.3, 1])
    state = GaussianState.from_interferometer(np.eye(3), r, thermalisation=lost)
    expected = np.cosh(2 * r) - (1 - lost) * np.sinh(2 * r)
    assert state.quadratures()[1].diagonal()[:3] == pytest.approx(expected)
    alone = [GaussianState.from_interferometer([[1]], r[k], thermalisation=lost[k]) for k in (1, 2)]
    expected = gpugbs.probability(alone[0], [1]) * gpugbs.probability(alone[1], [3]) / np.cosh(r[0])
    assert gpugbs.probability(state, [0, 1, 3]) == pytest.approx(expected)
    for given in (lost[1:], np.repeat(lost[1:], 2)):
        pairs = GaussianState.from_interferometer(
            np.eye(4), r[1:], two_mode=True, thermalisation=given
        )
        links = pairs.quadratures()[1][[0, 2], [1, 3]]
        assert links == pytest.approx((1 - lost[1:]) * np.sinh(2 * r[1:]))
    for bad, message in [([0, 0.1, 0.2, 0.3], "each of the 2 two-mode"), ([0, 2], "between 0")]:
        with pytest.raises(ValueError, match=message):
            device(thermalisation=bad)


def test_the_command_line_saves_a_state_and_every_command_takes_it(capsys, monkeypatch, tmp_path):
    np.savetxt("lost.txt", [0.1, 0.3])
    flags = ["--modes", "4", "--squeezing", "0.5,0.6", "--two-mode", "--thermalisation", "lost.txt"]
    run = ["--seed", "1", "--out", "s.npy", "--shots"]
    assert main(["save", *flags, "--out", "m.npz"]) == main(["sample", *flags, *run, "200"]) == 0
    assert main(["sample", "--state", "m.npz", *run, "300", "--resume"]) == 0
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(4, seed=0), [0.5, 0.6], two_mode=True, thermalisation=[0.1, 0.3]
    )
    assert np.array_equal(np.load("s.npy"), gpugbs.sample(state, 300, seed=1))
    for command in ("probability", "validate", "compare --subsystems 0,1"):
        assert main([*command.split(), "--state", "m.npz", "--samples", "s.npy"]) == 0
    assert "another state" not in capsys.readouterr().err
    piped = io.TextIOWrapper(io.BytesIO((tmp_path / "m.npz").read_bytes()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert main(["save", "--state", "-", "--measure", "3,0", "--out", "m.npz", "--force"]) == 0
    assert GaussianState.load("m.npz").mean_counts() == pytest.approx(state.mean_counts()[[3, 0]])
    for words, message in [
        ("save --modes 2 --out m.npz", "m.npz exists; use --force"),
        ("save --modes 2 --out s.npy --force", "must end in .npz"),
        ("save --modes 2 --out no/m.npz", "there is no folder no"),
        ("sample --state m.npz --transmission 0.5", "--transmission does not go with --state"),
        ("sample --state s.npy", "s.npy: it is not a saved state"),
        ("sample --state lacking.npz", "lacking.npz: No such file"),
    ]:
        assert main(words.split()) == 2 and message in capsys.readouterr().err


def test_the_command_line_keeps_the_detector_with_the_state(capsys):
    flags = "--modes 3 --squeezing 0.5 --detector threshold --dark-counts 0.1,0.2,0.3"
    assert main(f"save {flags} --out m.npz".split()) == 0
    state = GaussianState.load("m.npz")
    for more, own, detector in [
        ("", state, gpugbs.Detector(1, None, [0.1, 0.2, 0.3])),
        ("--pixels 4 --dark-counts 0", state, gpugbs.Detector(4)),
        (
            "--detector pnr --measure 2,0",
            state.reduced([2, 0]),
            gpugbs.Detector(None, None, [0.3, 0.1]),
        ),
    ]:
        assert (
            main(f"sample --state m.npz {more} --shots 99 --seed 1 --out s.npy --force".split())
            == 0
        )
        assert np.array_equal(np.load("s.npy"), gpugbs.sample(own, 99, seed=1, detector=detector))
    assert capsys.readouterr().err.count("--detector threshold, as m.npz records") == 1
