"""A method and a condition can be added from outside, with no change to a file of the package."""

import json

import numpy as np
import pytest
from helpers import assert_follows, example, given, walrus_click_probabilities, walrus_probabilities

from gpugbs import GaussianState, sample, validate
from gpugbs._cli import main
from gpugbs._core import random
from gpugbs._core.option import Option
from gpugbs._measurement import measurement
from gpugbs._measurement.conditions import Condition
from gpugbs._methods import registry
from gpugbs._methods.method import Method
from gpugbs._methods.sizes import Sizes

FLAGS = ["sample", "--modes", "3", "--squeezing", "0.4", "--seed", "1"]


class Dice(Method):
    """Every mode gets 0 … faces − 1 photons, whatever the state."""

    name = "dice"

    @property
    def sizes(self):
        return Sizes(self.state.modes, base_work=100.0 * self.state.modes)

    def explanation(self):
        return f"each mode throws a die with {self.options.faces} faces"

    def attempt(self, backend, shots, numbers):
        throws = random.uniforms(self.key, shots, numbers, random.COUNTS, self.state.modes)
        return (throws * self.options.faces).astype(np.int32), np.ones(len(shots), dtype=bool)


class FirstMode(Condition):
    options = (Option("first_mode", "given that mode 0 reads this"),)
    on_readings = True

    def accepts(self, patterns):
        return patterns[:, 0] == self.given["first_mode"]


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    entry = registry.Entry(f"{__name__}:Dice", (Option("faces", "for dice: of each die", 6),))
    monkeypatch.setitem(registry.METHODS, "dice", entry)
    measurement.CONDITIONS.append(FirstMode)
    yield
    measurement.CONDITIONS.remove(FirstMode)


def test_the_method_gets_its_parameter_the_detector_and_every_condition():
    state = GaussianState.from_covariance(3 * np.eye(6))
    samples = sample(state, 4000, method="dice", faces=3, first_mode=2, max_photons=4, seed=1)
    law = dict.fromkeys(np.ndindex(3, 3, 3), 1)
    assert_follows(samples, given(law, lambda s: s[0] == 2 and sum(s) <= 4))
    assert sample(state, 50, method="dice", detector="threshold", seed=1).max() == 1
    with pytest.raises(ValueError, match="faces=3 needs method='dice'"):
        sample(state, 1, faces=3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "mps", "bond": 60}, {"method": "clicks", "detector": "threshold"}]
)
def test_the_condition_holds_for_the_methods_and_for_validate(options):
    state, detector = example("lossy")[0], options.get("detector", "pnr")
    samples = sample(state, 5000, first_mode=1, seed=1, **options)
    law = (walrus_probabilities if detector == "pnr" else walrus_click_probabilities)("lossy")
    assert_follows(samples, given(law, lambda s: s[0] == 1))
    assert validate(state, samples, first_mode=1, detector=detector).passed
    assert validate(state, samples, first_mode=0, detector=detector).deviations["conditions"] > 5


def test_both_are_in_the_record_and_in_its_messages(tmp_path, capsys):
    line = [*FLAGS, "--method", "dice", "--first-mode", "2", "--out", str(tmp_path / "s.npy")]
    assert main([*line, "--faces", "4", "--shots", "50"]) == 0
    options = json.loads((tmp_path / "s.npy.json").read_text())["options"]
    assert (options["method"], options["faces"], options["first_mode"]) == ("dice", 4, 2)
    assert set(np.load(tmp_path / "s.npy")[:, 0]) == {2}
    assert main([*line, "--faces", "5", "--shots", "60", "--resume"]) == 2
    assert "--faces was 4 and is now 5" in capsys.readouterr().err


def test_a_record_that_lacks_an_option_has_its_default(tmp_path):
    line, path = [*FLAGS, "--out", str(tmp_path / "s.npy")], tmp_path / "s.npy.json"
    assert main([*line, "--shots", "5"]) == 0
    record = json.loads(path.read_text())
    del record["options"]["faces"], record["options"]["collision_free"]
    path.write_text(json.dumps(record))
    assert main([*line, "--shots", "9", "--resume"]) == 0


def test_both_are_in_the_dry_run(capsys):
    line = [*FLAGS, "--method", "dice", "--faces", "4", "--first-mode", "2", "--dry-run"]
    assert main(line) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert "a die with 4 faces" in lines["why"] and "time" in lines
    assert 2 < float(lines["attempts"].split()[1]) < 8
