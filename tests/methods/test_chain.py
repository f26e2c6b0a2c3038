"""The method `chain`, heralds and shallow circuits."""

import itertools
import json

import numpy as np
import pytest
from circuits import brickwork, heralded_sources
from helpers import (
    FIVE_SIGMA,
    STATES,
    assert_follows,
    click_law,
    example,
    given,
    ideal,
    p_value,
    patterns_with,
    walrus_click_probabilities,
    walrus_optics,
    walrus_probabilities,
)
from scipy import stats
from thewalrus import quantum

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, sample
from gpugbs._cli import main
from gpugbs._gaussian_state import state_of
from gpugbs._methods.chain import by_frontier, set_up
from gpugbs._methods.chain.method import Chain
from gpugbs._methods.chain.shallow import band_of
from gpugbs._methods.mode_by_mode import reading
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._planning.device import on_cpu
from gpugbs._states.mixture import Mixture

CHAIN = {"method": "chain", "seed": 1}
CLICKS = {"detector": "threshold"}


def chosen(state, **options):
    return choose_method(state_of(state), Options(**options)).name


def meets(herald):
    return lambda pattern: all(pattern[mode] == count for mode, count in herald.items())


def heralded_law(name, herald):
    """The table is cut off, so the herald's own probability comes from its modes alone."""
    _, mean, cov = example(name)
    counts = list(herald.values())
    own = quantum.reduced_gaussian(mean, cov, list(herald))
    chance = quantum.density_matrix(*own, cutoff=max(counts) + 1)[tuple(np.repeat(counts, 2))].real
    return {s: p / chance for s, p in walrus_probabilities(name).items() if meets(herald)(s)}


def twins(r, transmission=1.0):
    return GaussianState.from_interferometer(
        np.eye(2), r, two_mode=True, transmission=[1, transmission]
    )


@pytest.mark.parametrize("name", STATES)
def test_it_follows_the_walrus(name):
    state = example(name)[0]
    assert_follows(sample(state, 100_000, **CHAIN), walrus_probabilities(name))
    assert_follows(sample(state, 100_000, **CHAIN, **CLICKS), walrus_click_probabilities(name))


@pytest.mark.slow
@pytest.mark.parametrize("herald", [{0: 1}, {1: 3}, {2: 0}, {0: 2, 2: 1}, {0: 0, 1: 2}], ids=str)
@pytest.mark.parametrize("name", STATES)
def test_heralded_counts_follow_the_walrus(name, herald):
    shots = sample(example(name)[0], 30_000, herald=herald, **CHAIN)
    assert_follows(shots, heralded_law(name, herald))


@pytest.mark.parametrize("herald", [{0: 1}, {2: 0}, {0: 1, 2: 1}, {0: 0, 1: 1}], ids=str)
@pytest.mark.parametrize("name", STATES)
def test_heralded_clicks_follow_the_walrus(name, herald):
    shots = sample(example(name)[0], 30_000, herald=herald, **CHAIN, **CLICKS)
    assert_follows(shots, given(walrus_click_probabilities(name), meets(herald)))


def test_a_tilt_of_the_pure_part_alone_is_rejected(monkeypatch):
    state = example.__wrapped__("lossy")[0]
    inner, herald = state_of(state), {1: 2}
    order = set_up.mode_order(inner, Options(herald=herald).measurement.conditions[0])

    def without_reweighting(_, tilts):
        roots, mixture = np.sqrt(tilts[order.argsort()]), inner.mixture
        pure = Mixture.pure(mixture.pairing * np.outer(roots, roots), np.zeros(3))
        scaled = Mixture(
            pure.coupled,
            pure.lone,
            roots * mixture.loops,
            roots[:, None] * mixture.noise,
            pure.tilts,
        )
        return FieldLaw.of(scaled, order)

    monkeypatch.setattr(FieldLaw, "tilted", without_reweighting)
    shots = sample(state, 30_000, herald=herald, **CHAIN)
    assert p_value(shots, heralded_law("lossy", herald)) < FIVE_SIGMA


@pytest.mark.parametrize("method", ["chain", "rotation", "auto"])
@pytest.mark.parametrize(
    ("options", "condition"),
    [
        ({"photons": 5}, lambda s: sum(s) == 5),
        ({"max_photons": 3}, lambda s: sum(s) <= 3),
        ({"collision_free": True}, lambda s: max(s) <= 1),
    ],
    ids=["photons", "max_photons", "collision_free"],
)
def test_a_herald_with_another_condition(method, options, condition):
    law = given(walrus_probabilities("lossy-displaced"), lambda s: s[0] == 1 and condition(s))
    state = example("lossy-displaced")[0]
    assert_follows(sample(state, 20_000, herald={0: 1}, method=method, seed=1, **options), law)


@pytest.mark.parametrize("method", ["chain", "clicks"])
def test_a_herald_with_a_condition_on_clicks(method):
    law = given(walrus_click_probabilities("graph"), lambda s: s[0] == 1 and 2 <= sum(s) <= 3)
    options = {"herald": {0: 1}, "min_clicks": 2, "max_clicks": 3, "method": method, "seed": 1}
    assert_follows(sample(example("graph")[0], 20_000, **options, **CLICKS), law)


@pytest.mark.parametrize("herald", [None, {0: 2}])
def test_a_fixed_total_needs_no_strength(herald):
    patterns = patterns_with(4, 6)
    chances = gpugbs.probability(ideal(4), patterns, given_total=True)
    law = given(dict(zip(map(tuple, patterns.tolist()), chances, strict=True)), meets(herald or {}))
    assert_follows(sample(ideal(4), 20_000, photons=6, herald=herald, **CHAIN), law)


@pytest.mark.parametrize("method", ["chain", "auto"])
def test_other_detectors_and_sources_wait_for_their_herald(method):
    optics = gpugbs.haar_unitary(3, seed=1)
    state = GaussianState.from_interferometer(optics, 0.6, indistinguishability=0.7)
    detector, patterns = (
        Detector(pixels=2, dark_counts=0.1),
        list(itertools.product(range(3), repeat=3)),
    )
    law = dict(zip(patterns, gpugbs.probability(state, patterns, detector=detector), strict=True))
    shots = sample(state, 10_000, herald={1: 2}, detector=detector, method=method, seed=1)
    assert_follows(shots, given(law, meets({1: 2})))


@pytest.mark.parametrize(("r", "count"), [(0.3, 6), (1e-3, 3), (0.5, 60), (2.0, 200)])
def test_a_rare_herald_of_twin_beams_gives_a_binomial(r, count):
    shots = sample(twins(r, 0.6), 400 if count > 100 else 3000, herald={0: count}, seed=1)
    assert_follows(shots, {(count, n): stats.binom.pmf(n, count, 0.6) for n in range(count + 1)})


def test_heralded_single_photons_give_permanents():
    shots = sample(heralded_sources(3, 4, 0.01), 5000, herald=dict.fromkeys(range(3), 1), seed=1)
    unitary, law = gpugbs.haar_unitary(4, seed=1)[:, :3], {}
    for pattern in patterns_with(4, 3):
        rows = unitary.repeat(pattern, axis=0)
        amplitude = sum(
            rows[[0, 1, 2], list(each)].prod() for each in itertools.permutations(range(3))
        )
        law[1, 1, 1, *pattern.tolist()] = abs(amplitude) ** 2 / np.prod(
            [[1, 1, 2, 6][n] for n in pattern]
        )
    assert_follows(shots, law)


@pytest.mark.parametrize(
    ("herald", "options", "message"),
    [
        ({0: 1, 1: 2}, {}, "probability is 0"),
        ({0: 0, 1: 1}, CLICKS, "probability is 0"),
        ({0: 2}, CLICKS, "reads at most 1"),
        ({0: 2}, {"collision_free": True}, "with collision_free"),
        ({0: 3}, {"max_photons": 2}, "exceeds max_photons=2"),
        ({0: 1, 1: 1}, {"max_clicks": 1, **CLICKS}, "exceeds max_clicks=1"),
        ({2: 1}, {}, "must lie in 0 … 1"),
        ({0: -1}, {}, "a reading of the herald"),
        ({0: 1.5}, {}, "a reading of the herald"),
        ({"0": 1}, {}, "a mode of the herald"),
        ([0, 1], {}, "must map modes to readings"),
        ([(0, 1), (0, 2)], {}, "each mode once"),
    ],
)
def test_bad_heralds(herald, options, message):
    with pytest.raises(ValueError, match=message):
        sample(twins(0.3, 0.6), 1, herald=herald, **options)
    with pytest.raises(ValueError, match=message):
        gpugbs.validate(twins(0.3, 0.6), [[1, 1]], herald=herald, **options)


@pytest.mark.parametrize("r", [1e-4, 0.3, 1.5])
def test_a_herald_that_interference_forbids(r):
    splitter = np.array([[np.exp(0.3j), 1j], [1j, np.exp(-0.3j)]]) / 2**0.5
    state = GaussianState.from_interferometer(splitter, r, two_mode=True)
    for herald in ({0: 1, 1: 1}, {0: 3}):
        with pytest.raises(ValueError, match="probability is 0"):
            sample(state, 1, herald=herald)
    assert (sample(state, 5, herald={0: 2}, seed=1)[:, 0] == 2).all()


def test_validate_takes_a_herald():
    state, other = (heralded_sources(2, 4, 0.4, transmission=kept) for kept in (0.7, 0.6))
    herald = {0: 1, 1: 2}
    assert gpugbs.validate(state, sample(state, 5000, herald=herald, seed=1), herald=herald).passed
    for wrong in (sample(other, 5000, herald=herald, seed=1), sample(state, 100, seed=1)):
        assert not gpugbs.validate(state, wrong, herald=herald).passed


def test_the_command_line(tmp_path, capsys):
    np.save(tmp_path / "t.npy", np.diag([1, 0.6**0.5]))
    state = ["--matrix", str(tmp_path / "t.npy"), "--squeezing", "0.3", "--two-mode"]
    out = str(tmp_path / "s.npy")
    run = ["sample", *state, "--seed", "1", "--out", out, "--herald"]
    assert main([*run, "0=6", "--shots", "300", "--dry-run"]) == 0
    assert main([*run, "0=6", "--shots", "300"]) == 0
    printed = capsys.readouterr()
    assert "herald has the probability 3.418e-7" in printed.err and "chain" in printed.out
    assert json.loads((tmp_path / "s.npy.json").read_text())["options"]["herald"] == [[0, 6]]
    assert main([*run, "0=6", "--shots", "500", "--resume"]) == 0
    assert np.array_equal(np.load(out), sample(twins(0.3, 0.6), 500, herald={0: 6}, seed=1))
    assert main(["validate", *state, "--samples", out]) == 0
    assert "--herald 0=6, as" in capsys.readouterr().err
    assert main([*run, "0=5", "--shots", "500", "--resume"]) == 2
    assert main([*run, "0=1,1=2", "--force"]) == 2
    assert "--herald 0=1,1=2 is impossible" in capsys.readouterr().err


SHALLOW = {
    "pure": {},
    "lossy": {"transmission": np.linspace(0.3, 0.9, 30)},
    "displaced": {"transmission": 0.7, "displacement": 0.4 * np.exp(1j * np.arange(30))},
}


@pytest.mark.parametrize("herald", [None, {14: 2}], ids=["free", "heralded"])
@pytest.mark.parametrize("name", SHALLOW)
def test_a_shallow_circuit_follows_the_walrus(name, herald):
    """In shuffled modes. Three of them are compared, after many others have been measured."""
    shuffled, squeezing = np.random.default_rng(1).permutation(30), np.linspace(0.3, 0.7, 30)
    matrix = brickwork(30, 3)[shuffled]
    state = GaussianState.from_interferometer(matrix, squeezing, **SHALLOW[name])
    assert band_of(state_of(state)).width <= 7
    near = [14, *shuffled.argsort()[shuffled[14] + np.array([-1, -2])].tolist()]
    mean, cov = walrus_optics(matrix, squeezing, **SHALLOW[name])
    own = quantum.reduced_gaussian(mean, cov, near)
    table = np.einsum("aabbcc->abc", quantum.density_matrix(*own, cutoff=7)).real
    if herald:
        chance = quantum.density_matrix(*quantum.reduced_gaussian(mean, cov, [14]), cutoff=3)[2, 2]
        table = table * (np.arange(7) == 2)[:, None, None] / chance.real
    assert_follows(
        sample(state, 10_000, herald=herald, **CHAIN)[:, near], dict(np.ndenumerate(table))
    )
    if not herald:
        assert_follows(sample(state, 10_000, **CHAIN, **CLICKS)[:, near], click_law(*own))


@pytest.mark.parametrize("sources", [{"thermalisation": 0.2}, {"light": "squashed"}], ids=str)
def test_shallow_circuits_of_impure_light(sources):
    state = GaussianState.from_interferometer(brickwork(24, 2), 0.8, transmission=0.8, **sources)
    table = gpugbs.probability_table(state.reduced([9, 10, 11]), 8)
    assert_follows(sample(state, 20_000, **CHAIN)[:, 9:12], dict(np.ndenumerate(table)))


def test_a_path_graph_is_shallow():
    state = GaussianState.from_graph(np.eye(200, k=1) + np.eye(200, k=-1), mean_photons=100)
    assert chosen(state) == "chain"
    shots = sample(state, 3000, seed=1)
    assert (shots[:, ::2].sum(axis=1) == shots[:, 1::2].sum(axis=1)).all()
    table = gpugbs.probability_table(state.reduced([100, 101]), 10)
    assert_follows(shots[:, 100:102], dict(np.ndenumerate(table)))


@pytest.mark.slow
def test_400_shallow_modes_pass_validate():
    state = GaussianState.from_interferometer(brickwork(400, 3), 0.5, transmission=0.7)
    assert gpugbs.validate(state, sample(state, 20_000, seed=1)).passed


def test_auto_takes_it_only_where_it_is_cheaper():
    assert chosen(ideal(30, 0.3)) == "pairs"
    assert chosen(GaussianState.from_interferometer(brickwork(200, 3), 0.5)) == "chain"
    assert chosen(heralded_sources(4, 4, 0.2), herald=dict.fromkeys(range(4), 1)) == "chain"
    assert chosen(ideal(100, 0.45), herald={0: 0}) == "pairs"


@pytest.mark.slow_on_host
@pytest.mark.parametrize("options", [{}, {"herald": {3: 2}}, {"herald": {3: 1}, **CLICKS}], ids=str)
def test_the_hafnians_draw_the_tables_shots(options, device, monkeypatch):
    optics = gpugbs.haar_unitary(12, seed=1)
    state = GaussianState.from_interferometer(optics, 0.5, transmission=0.8, displacement=0.2)
    expected = sample(state, 100, **CHAIN, **options)

    def hand_over(self, shots, *_):
        return np.zeros((len(shots), 12), dtype=np.int32), np.full(
            len(shots), reading.NEEDS_HAFNIANS
        )

    monkeypatch.setattr(by_frontier.ByFrontier, "attempt", hand_over)
    assert np.array_equal(sample(state, 100, device=device, **CHAIN, **options), expected)


@pytest.mark.slow
def test_large_shots_of_a_dense_state():
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(60, seed=1), 0.42)
    shots = sample(state, 1000, max_photons=24, **CHAIN)
    chances = gpugbs.photon_number_distribution(state, 24)
    assert_follows(shots.sum(axis=1, keepdims=True), dict(np.ndenumerate(chances / chances.sum())))
    assert shots.sum(axis=1).max() >= 22


def test_a_far_displaced_state_is_left_to_another_method():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(3, seed=1), [0.4, 0.65, 0.9], displacement=8 * np.exp([0, 1j, 2j])
    )
    assert chosen(state, herald={0: 64}) == "rotation"
    method = Chain(state_of(state), Options(herald={0: 64}), seed=1)
    with pytest.raises(CapacityError, match="cancels too heavily"):
        method.draw(on_cpu(method), range(100))


def test_the_seed_promise():
    state, options = (
        heralded_sources(2, 5, 0.5, transmission=0.8),
        {"herald": {0: 1, 1: 2}, "seed": 3},
    )
    whole = sample(state, 500, **options)
    rest = np.vstack(list(gpugbs.sample_batches(state, 300, start=120, threads=1, **options)))
    assert np.array_equal(rest, whole[120:300])


def test_a_large_dense_state_is_refused_at_the_start():
    with pytest.raises(CapacityError, match=r"more photons in coupled modes .* needs \S+ \w+ with"):
        sample(ideal(60, 1.2), 10, **CHAIN)


def test_a_shot_beyond_the_tables_limit_is_not_said_to_have_lost_its_digits():
    twins = GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=20_000)
    with pytest.raises(
        CapacityError, match="over 1024 photons in nearby modes, which is the limit"
    ):
        sample(twins, 20, method="chain", seed=1)
