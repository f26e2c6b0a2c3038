"""The fit's own formulas give the library's moments, and their derivatives are right."""

import numpy as np
import pytest

import gpugbs
from gpugbs import Detector, GaussianState
from gpugbs._analysis.fitting.model import OF_DETECTORS, Model, Reading
from gpugbs._analysis.fitting.parameters import NAMES, Parameters
from gpugbs._gaussian_state import setups_of, state_of
from gpugbs._measurement.detectors import Readout

MODES = 5
PAIRS = np.column_stack(np.triu_indices(MODES, 1))
DARK = [0.02, 0, 0.1, 0.05, 0.01]


def state(squeezing=(0.5, -0.8, 0, 0.6j), **sources):
    matrix, kept = gpugbs.haar_unitary(MODES, seed=2)[:, :4], np.linspace(0.5, 0.8, MODES)
    return GaussianState.from_interferometer(matrix, squeezing, transmission=kept, **sources)


TWINS = {"squeezing": [0.7, 0.5 - 0.4j], "two_mode": True}
SHIFT = {"displacement": [0.3, 0.2j, 0, -0.4 + 0.1j, 0.1]}
STATES = {
    "single-mode": state(thermalisation=[0.1, 0.2, 0, 0.05]),
    "two-mode": state(**TWINS, thermalisation=0.1),
    "squashed": state(light="squashed", **SHIFT),
    "thermal": state(light="thermal", indistinguishability=0.6),
    "distinguishable": state(indistinguishability=0.8, thermalisation=0.1, **SHIFT),
    "distinguishable twins": state(**TWINS, indistinguishability=0.5, **SHIFT),
    "combined": GaussianState.combined([state(**TWINS, **SHIFT), state(0.2, light="thermal")]),
}
DETECTORS = {
    "counts": Detector(dark_counts=DARK),
    "clicks": Detector(pixels=1, dark_counts=DARK),
    "pixels": Detector(pixels=8, dark_counts=0.03),
    "clipped": Detector(max_count=2, dark_counts=DARK),
    "clipped pixels": Detector(pixels=4, max_count=3),
}


def model_of(given, detector):
    readout = Readout(detector)
    reading = Reading.of(state_of(given), readout, 10**8)
    return Model(setups_of(given), readout.dark_counts(MODES), reading)


@pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)
@pytest.mark.parametrize("given", STATES.values(), ids=STATES)
def test_the_moments_are_the_states_cumulants(given, detector):
    exact = [given.cumulants(each, detector=detector) for each in (np.c_[:MODES], PAIRS)]
    found = model_of(given, detector).moments(PAIRS)
    np.testing.assert_allclose(found, np.concatenate(exact), rtol=1e-6, atol=2e-9)


@pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)
def test_the_variances_follow_from_the_probabilities(detector):
    given = state(displacement=0.2)
    top = Readout(detector).most or 16
    readings = np.indices((top + 1, top + 1)).reshape(2, -1).T
    two = Detector(detector.pixels, detector.max_count, Readout(detector).dark_counts(MODES)[:2])
    chances = gpugbs.probability(given.reduced([0, 1]), readings, detector=two)
    deviations = readings - chances @ readings
    products = deviations.prod(axis=1)
    exact = [*(chances @ deviations**2), chances @ products**2 - (chances @ products) ** 2]
    found = model_of(given, detector).variances(PAIRS)[[0, 1, MODES]]
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.parametrize("detector", ["counts", "clicks", "clipped"])
@pytest.mark.parametrize("name", STATES)
def test_the_derivatives_match_differences(name, detector):
    given = model_of(STATES[name], DETECTORS[detector])
    lacks = {"squashed": ["thermalisation"], "thermal": ["thermalisation", "phases"]}.get(name, [])
    vary = [each for each in NAMES if each not in lacks]
    parameters = Parameters(setups_of(STATES[name]), given.dark, np.ones(MODES), vary)

    def model_at(vector):
        dark = parameters.dark_counts(vector)
        return Model(parameters.setups_at(vector), dark, given.reading, vary)

    inside = np.clip(parameters.given, parameters.lower + 0.01, parameters.upper - 0.01)
    blocks = list(model_at(inside).linearised(PAIRS))
    for kind in parameters.kinds.values():
        direction = np.zeros(len(inside))
        direction[kind.span] = own = np.random.default_rng(1).normal(size=len(kind.places))
        higher, lower = (model_at(inside + h * direction).moments(PAIRS) for h in (1e-4, -1e-4))
        if kind.name == "transmission":
            own = own / inside[kind.span]
        found = [
            (each[kind.name] * (own[detectors] if kind.name in OF_DETECTORS else own)).sum(axis=1)
            for detectors, _, each in blocks
        ]
        expected = (higher - lower) / 2e-4
        assert np.abs(expected).max() > 1e-4
        np.testing.assert_allclose(np.concatenate(found), expected, atol=3e-7, err_msg=kind.name)
