"""`compare(totals=…)`: ΔH and the cross-entropy of whole patterns, with honest errors."""

import json
import math

import numpy as np
import pytest
from helpers import patterns_with, slow, walrus_optics
from thewalrus.quantum import density_matrix_element

import gpugbs
from gpugbs import CapacityError, GaussianState, compare, sample
from gpugbs._cli import main

OPTICS = gpugbs.haar_unitary(3, seed=0)
CLICKS = {"detector": "threshold"}


def lossy(squeezing=(0.7, 0.5, 0.6), **more):
    return GaussianState.from_interferometer(OPTICS, squeezing, transmission=0.7, **more)


def walrus_logs(squeezing, shots):
    """Return ln P(s | C) of shots that share one total, and the number of such patterns."""
    mean, cov = walrus_optics(OPTICS, np.array(squeezing), 0.7)
    patterns = [list(each) for each in patterns_with(3, int(shots[0].sum()))]
    chances = np.array([density_matrix_element(mean, cov, s, s).real for s in patterns])
    return np.log(chances / chances.sum())[[patterns.index(s) for s in shots.tolist()]], len(
        patterns
    )


def test_both_figures_follow_from_the_walrus_probabilities():
    shots, other = sample(lossy(), 3000, seed=1), (0.7, -0.5, 0.2)
    found = compare(lossy(), shots, {"other": lossy(other)}, totals=[3, 40, 2])
    assert found.totals == [3, 40, 2] and found.subsystems == [[0, 1, 2]]
    for at in (0, 2):
        own = shots[shots.sum(axis=1) == found.totals[at]]
        logs, ways = walrus_logs((0.7, 0.5, 0.6), own)
        for (values, errors), each in [
            (found.evidence["other"], logs - walrus_logs(other, own)[0]),
            (found.cross_entropy, logs + math.log(ways)),
        ]:
            assert values[at] == pytest.approx(each.mean())
            assert errors[at] == pytest.approx(each.std(ddof=1) / math.sqrt(len(own)))
        assert found.used["other"][at] == len(own)
    assert np.isnan(found.evidence["other"][0][1]) and found.used["other"][1] == 0
    assert "favour the state over the rival other" in str(found) and "at the total 2" in str(found)


@pytest.mark.parametrize("detector", ["pnr", "threshold", gpugbs.Detector(2, None, 0.02)], ids=str)
def test_the_sign_tells_whose_shots_they_are(detector):
    for light, sign in [("squeezed", 1), ("thermal", -1)]:
        shots = sample(lossy(light=light), 50_000, seed=1, detector=detector)
        gaps, errors = compare(lossy(), shots, "thermal", totals=2, detector=detector).evidence[
            "thermal"
        ]
        assert sign * gaps[0] > 5 * errors[0]


@pytest.mark.parametrize(("squeezing", "transmission"), [slow(1.5, 0.3), slow(2.0, 1.0)])
def test_the_error_of_an_estimated_total_enters_the_result(squeezing, transmission):
    """One source lights 40 modes evenly, so all patterns of a total are equally likely.

    The true cross-entropy is then 0, and whatever is found is the error of the estimate. The lossy
    state's comes from phase space, and the lossless one's from simulated shots.
    """
    optics = np.full((40, 1), 40**-0.5)
    state = GaussianState.from_interferometer(optics, squeezing, transmission=transmission)
    shots = np.arange(40) < np.repeat([1, 6, 7, 8, 9], 50)[:, None]
    found = compare(state, shots, "uniform", totals=[1, 6, 7, 8, 9], **CLICKS)
    values, errors = found.cross_entropy
    assert abs(values[0]) < 1e-6 and errors[0] < 1e-6
    assert np.all((errors[1:] > 1e-4) & (errors[1:] < 0.03))
    assert 0.05 < np.abs(values[1:] / errors[1:]).max() < 4
    assert "cannot tell the state from" in str(found)


def test_a_total_that_a_hypothesis_rules_out_decides():
    pure = GaussianState.from_interferometer(OPTICS, 0.5)
    found = compare(pure, sample(lossy(), 300, seed=1), {"lossy": lossy()}, totals=[1, 2])
    assert found.evidence["lossy"][0][0] == -np.inf and "cannot occur under the state" in str(found)


def test_a_costly_rival_is_left_out_unless_it_was_named():
    optics = gpugbs.haar_unitary(40, seed=1)
    state = GaussianState.from_interferometer(optics, 0.5)
    shots = np.random.default_rng(1).permuted(np.tile(np.arange(40) < 34, (100, 1)), axis=1)
    with pytest.raises(CapacityError, match="total 34 cannot be compared: for the rival 'thermal'"):
        compare(state, shots, "thermal", totals=[34])
    with pytest.raises(CapacityError, match="total 34 cannot be compared: for the state"):
        compare(state, shots, totals=[34], **CLICKS)
    found = compare(state, shots[:1], totals=[34])
    assert np.isfinite(found.cross_entropy[0][0]) and not found.used["thermal"].any()
    assert "not compared with the rival thermal" in str(found) and "take too long" in str(found)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"totals": []}, "one or more different totals"),
        ({"totals": [2, 2]}, "one or more different totals"),
        ({"totals": [1.5]}, "whole numbers"),
        ({"totals": "10-20"}, "must hold numbers"),
        ({"totals": [5]}, "theirs lie between 1 and 2"),
        ({"totals": [2], "subsystems": [[0]]}, "does not go with subsystems"),
    ],
)
def test_bad_totals(keywords, message):
    with pytest.raises(ValueError, match=message):
        compare(lossy(), [[1, 0, 0], [1, 1, 0]], **keywords)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lossy().save("m.npz")
    np.save("s.npy", shots := sample(lossy(), 500, seed=1))
    flags = "compare --state m.npz --samples s.npy --totals 2-3,90 --rivals squashed,uniform --json"
    assert main(flags.split()) == 0
    record = json.loads(capsys.readouterr().out)
    expected = compare(lossy(), shots, "squashed", totals=range(2, 4)).evidence["squashed"][0]
    assert record["totals"] == [2, 3, 90]
    assert record["evidence"]["squashed"]["delta_h"] == [*expected, None]
    assert record["cross_entropy"]["xe"] == record["evidence"]["uniform"]["delta_h"]
