"""Heralds that no tilt makes likely: those of weak light, of many modes and of many photons."""

import functools
import itertools
import math

import mpmath
import numpy as np
import pytest
from circuits import brickwork, heralded_sources
from helpers import (
    FIVE_SIGMA,
    STATES,
    assert_follows,
    example,
    given,
    p_value,
    patterns_with,
    slow,
    walrus_click_probabilities,
    walrus_probabilities,
)
from scipy import integrate, stats

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, haar_unitary, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.chain import by_frontier, hermite, subtraction
from gpugbs._methods.chain.sizes import HeraldPlan
from gpugbs._methods.herald_list import method as herald_list
from gpugbs._methods.mode_by_mode.reading import NEEDS_HAFNIANS
from gpugbs._methods.options import Options
from gpugbs._planning.choice import _has_elusive_total
from gpugbs._runs.run import Run

CLICKS = {"detector": "threshold"}


def exact_weights(transfer, r):
    """Return the function P(s)/P(vacuum) for equal squeezers behind a lossy matrix.

    It runs the recurrence of the density matrix's Fock elements in 50 digits.
    """
    mp = mpmath.mp.clone()
    mp.dps, modes = 50, len(transfer)
    t = mp.matrix(transfer.tolist())
    n, m = t * t.H * mp.sinh(r) ** 2, -t * t.T * mp.sinh(2 * mp.mpf(r)) / 2
    blocks = [[n, m], [m.conjugate(), n.T]]
    excess = mp.matrix(np.block([[np.array(b.tolist()) for b in row] for row in blocks]).tolist())
    edges = np.roll((excess * (mp.eye(2 * modes) + excess) ** -1).tolist(), modes, axis=1)

    @functools.cache
    def hafnian(vertices):
        if not vertices:
            return 1
        first, rest = vertices[0], vertices[1:]
        return sum(
            rest.count(other) * edges[first, other] * hafnian(rest[:at] + rest[at + 1 :])
            for other in set(rest)
            for at in [rest.index(other)]
        )

    def weight(pattern):
        vertices = tuple(np.arange(2 * modes).repeat([*pattern, *pattern]).tolist())
        return mp.re(hafnian(vertices)) / math.prod(map(math.factorial, pattern))

    return weight


def weak_law(transfer, r, herald, are_clicks=False):
    """In light this weak, each heralded photon has at most one partner."""
    weight, law = exact_weights(transfer, r), {}
    for total in range(2 * sum(herald.values()) + 1):
        for pattern in patterns_with(len(transfer), total).tolist():
            readings = tuple(min(n, 1) if are_clicks else n for n in pattern)
            if all(readings[mode] == count for mode, count in herald.items()):
                law[readings] = law.get(readings, 0) + weight(pattern)
    return {readings: float(p) for readings, p in given(law, lambda _: True).items()}


def lossy(matrix, r, transmission=0.8):
    return GaussianState.from_interferometer(matrix, r, transmission=transmission)


def run_of(state, **options):
    return Run(state_of(state), Options(**options), 1000, seed=1)


@pytest.mark.parametrize("are_clicks", [False, True], ids=["counts", "clicks"])
@pytest.mark.parametrize(
    ("modes", "r", "herald"),
    [(2, 1e-7, {0: 1}), (2, 1e-12, {0: 1}), (6, 1e-5, {2: 1, 4: 0}), (5, 1e-7, {0: 1, 1: 1, 3: 1})],
    ids=str,
)
def test_an_odd_herald_of_weak_light(modes, r, herald, are_clicks):
    matrix, options = (
        haar_unitary(modes, seed=1),
        {"herald": herald} | (CLICKS if are_clicks else {}),
    )
    shots = sample(lossy(matrix, r), 20_000, seed=1, **options)
    assert_follows(shots, weak_law(0.8**0.5 * matrix, r, herald, are_clicks))
    assert p_value(shots, weak_law(0.75**0.5 * matrix, r, herald, are_clicks)) < FIVE_SIGMA


@pytest.mark.parametrize("options", [{}, CLICKS], ids=["counts", "clicks"])
@pytest.mark.parametrize(("modes", "herald"), [(2, {0: 1}), (40, {0: 1, 7: 1, 9: 1})], ids=str)
def test_weak_light_takes_no_more_work(modes, herald, options):
    matrix = haar_unitary(modes, seed=1)
    usual, weak = (run_of(lossy(matrix, r), herald=herald, **options) for r in (0.1, 1e-7))
    assert weak.needs.attempts < 2 and weak.work < 1.5 * usual.work


@pytest.mark.parametrize("photons", [2, 3])
def test_a_herald_of_weak_light_with_a_fixed_total(photons):
    matrix = haar_unitary(4, seed=1)
    weight, patterns = exact_weights(0.8**0.5 * matrix, 1e-7), patterns_with(4, photons).tolist()
    law = given({tuple(s): float(weight(s)) for s in patterns}, lambda s: s[0] == 1)
    assert_follows(sample(lossy(matrix, 1e-7), 3000, herald={0: 1}, photons=photons, seed=1), law)


def test_odd_heralds_far_apart_in_a_weak_shallow_circuit():
    """Each is so rare beside a pair that the three together could pass for rounding noise."""
    matrix, herald = brickwork(30, 2), {3: 1, 15: 1, 27: 1}
    shots = sample(lossy(matrix, 1e-7), 5000, herald=herald, seed=1)
    for mode in herald:
        near = slice(mode - 3, mode + 3)
        assert_follows(shots[:, near], weak_law(0.8**0.5 * matrix[near], 1e-7, {3: 1}))


@pytest.fixture
def subtracting(overrule):
    """Make `chain` subtract every herald, even one that a tilt would meet sooner."""
    overrule("chain", plan=HeraldPlan(subtracts=True))


def walrus_law(name, herald, condition=lambda _: True, **options):
    """The table of counts ends at six in each mode, which is also asked of the samples."""
    table = walrus_click_probabilities(name) if options else walrus_probabilities(name)
    return given(table, lambda s: all(s[mode] == n for mode, n in herald.items()) and condition(s))


def within_table(shots):
    return shots[shots.max(axis=1) <= 6]


@pytest.mark.parametrize("method", ["chain", "herald-list"])
@pytest.mark.parametrize(
    ("herald", "options"),
    [
        ({1: 3}, {}),
        ({0: 2, 2: 1}, {}),
        ({0: 0, 1: 2}, {}),
        ({0: 1}, CLICKS),
        ({0: 0, 1: 1}, CLICKS),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", [each if "lossy" in each else slow(each) for each in STATES])
def test_bright_heralds_follow_the_walrus(name, herald, options, method, subtracting):
    shots = sample(example(name)[0], 20_000, herald=herald, method=method, seed=1, **options)
    assert_follows(within_table(shots), walrus_law(name, herald, **options))


@pytest.mark.parametrize("method", ["chain", "herald-list"])
def test_a_further_condition(method, subtracting):
    state, options = example("lossy-displaced")[0], {"herald": {0: 1}, "method": method, "seed": 1}
    law = walrus_law("lossy-displaced", {0: 1}, lambda s: sum(s) <= 3)
    assert_follows(sample(state, 10_000, max_photons=3, **options), law)
    law = walrus_law("lossy-displaced", {0: 1}, lambda s: sum(s) <= 2, **CLICKS)
    assert_follows(sample(state, 10_000, max_clicks=2, **options, **CLICKS), law)


def test_a_click_that_is_weighed_by_its_photons_is_rejected(subtracting, monkeypatch):
    monkeypatch.setattr(subtraction.Subtraction, "keeps", lambda *_: True)
    shots = sample(example("lossy")[0], 20_000, herald={0: 1}, method="chain", seed=1, **CLICKS)
    assert p_value(shots, walrus_law("lossy", {0: 1}, **CLICKS)) < FIVE_SIGMA


@pytest.mark.slow_on_host
@pytest.mark.parametrize("options", [{"herald": {3: 2, 5: 0, 6: 1}}, {"herald": {3: 1}, **CLICKS}])
def test_the_hafnians_draw_the_tables_shots(options, device, subtracting, monkeypatch):
    state = GaussianState.from_interferometer(
        haar_unitary(10, seed=1), 0.5, transmission=0.8, displacement=0.2
    )
    expected = sample(state, 50, method="chain", seed=1, **options)

    def hand_over(self, shots, *_):
        return np.zeros((len(shots), 10), dtype=np.int32), np.full(len(shots), NEEDS_HAFNIANS)

    monkeypatch.setattr(by_frontier.ByFrontier, "attempt", hand_over)
    found = sample(state, 50, method="chain", seed=1, device=device, **options)
    assert np.array_equal(found, expected)


def test_eight_heralded_photons_reach_one_output_as_bosons_do():
    """That output's count has the factorial moments k!²·eₖ, for the eₖ of its eight |U|²."""
    shots = sample(heralded_sources(8, 12, 0.1), 3000, herald=dict.fromkeys(range(8), 1), seed=1)
    assert (shots[:, :8] == 1).all() and (shots.sum(axis=1) == 16).all()
    symmetric = np.poly(-(np.abs(haar_unitary(12, seed=1)[0, :8]) ** 2))

    def law(power):
        moments = [math.factorial(k) ** power * e for k, e in enumerate(symmetric)]
        return {
            (n,): sum((-1) ** (k - n) * math.comb(k, n) * moments[k] for k in range(n, 9))
            for n in range(9)
        }

    assert_follows(shots[:, 8:9], law(1))
    assert p_value(shots[:, 8:9], law(0)) < FIVE_SIGMA  # that of distinguishable photons


def test_a_polynomial_times_a_gaussian_is_inverted():
    def polynomial(x):
        return (x - 1) ** 2 * (x**2 + 0.1) * x**20

    def area(end):
        return integrate.quad(lambda x: polynomial(x) * stats.norm.pdf(x), -15, end, limit=200)[0]

    uniforms = np.array([1e-6, 0.3, 0.6, 0.9, 1 - 1e-6])
    x, values, means = hermite.draw(np.tile(polynomial(hermite.nodes(24)), (5, 1)), uniforms)
    assert np.allclose([area(each) / area(15) for each in x], uniforms, rtol=0, atol=1e-8)
    assert np.allclose(values, polynomial(x), rtol=1e-6) and np.allclose(means, area(15))


def test_hafnians_that_have_lost_their_digits_stop_the_run(monkeypatch):
    exact, factors = subtraction.Subtraction._values, itertools.cycle([1, 1 + 1e-4])
    monkeypatch.setattr(subtraction.Subtraction, "_values", lambda *a: exact(*a) * next(factors))
    with pytest.raises(CapacityError, match="cannot be met to six digits"):
        sample(lossy(haar_unitary(2, seed=1), 1e-7), 10, herald={0: 1}, seed=1)


@pytest.mark.parametrize("r", [1e-7, 1e-10])
def test_interference_still_forbids_a_herald_of_weak_light(r):
    splitter = np.array([[np.exp(0.3j), 1j], [1j, np.exp(-0.3j)]]) / 2**0.5
    state = GaussianState.from_interferometer(splitter, r, two_mode=True)
    for herald in ({0: 1, 1: 1}, {0: 1}, {0: 3}):
        with pytest.raises(ValueError, match="probability is 0"):
            sample(state, 1, herald=herald)


def pairs_of_one_source(shares, r, herald):
    """Return a state and the law of its free modes, for a squeezer whose light is only split.

    The 2k photons of k pairs then go to the outputs, or are lost, independently of each other.
    """
    counts, lost = list(herald.values()), 1 - sum(shares)
    free, law = len(shares) - len(counts), {}
    for rest in itertools.product(range(25), repeat=free):
        pattern = [*counts, *rest]
        pairs = np.arange((sum(pattern) + 1) // 2, 150)
        outcomes = np.column_stack([np.tile(pattern, (len(pairs), 1)), 2 * pairs - sum(pattern)])
        chances = stats.multinomial.pmf(outcomes, 2 * pairs, [*shares, lost])
        law[tuple(pattern)] = chances @ stats.nbinom.pmf(pairs, 0.5, np.cosh(r) ** -2)
    state = GaussianState.from_interferometer(np.sqrt(shares)[:, None], r)
    return state, law


@pytest.mark.parametrize("free", [1, slow(2)])
def test_a_rare_herald_of_many_photons(free):
    herald, shares = dict(enumerate([3, 2, 4, 3, 1, 3, 4])), [0.11] * 7 + [0.05] * free
    state, law = pairs_of_one_source(shares, 1.0, herald)
    assert sum(law.values()) < 1e-8
    shots = sample(state, 20_000, herald=herald, seed=1)
    assert_follows(shots, given(law, lambda _: True))
    wrong = pairs_of_one_source([*shares[:-1], 0.054], 1.0, herald)[1]
    assert p_value(shots, given(wrong, lambda _: True)) < FIVE_SIGMA


@pytest.mark.slow
def test_a_rare_herald_of_many_photons_behind_a_random_interferometer():
    matrix, counts = haar_unitary(4, seed=1), [4, 3, 5]
    weight = exact_weights(0.8**0.5 * matrix, 0.3)
    law = given({(*counts, n): float(weight([*counts, n])) for n in range(7)}, lambda _: True)
    state, herald = lossy(matrix, 0.3), dict(enumerate(counts))
    assert gpugbs.probability(state.reduced([0, 1, 2]), counts) < 1e-7
    shots = sample(state, 50_000, herald=herald, seed=1)
    assert_follows(shots[shots[:, 3] < 7], law)


def test_the_list_has_no_cut_off(monkeypatch):
    """The free mode is thermal and independent of the herald, so its quantiles are known."""
    state = GaussianState.from_covariance(np.diag([1.1, 3.0] * 2))
    uniforms = np.array([[0.4], [1 - 1.5 * 2.0**-20], [1 - 1.5 * 2.0**-36]])
    monkeypatch.setattr(herald_list.random, "uniforms", lambda *_: uniforms)
    shots = sample(state, 3, herald={0: 5}, method="herald-list", seed=1)
    assert shots[:, 1].tolist() == [0, 19, 35]


@pytest.mark.parametrize("error", [-1e-3, 1e-3])
def test_probabilities_that_do_not_add_up_stop_the_run(error, monkeypatch):
    def inexact(state, *others, exact=herald_list.log_readings):
        return exact(state, *others) + error * state.modes

    monkeypatch.setattr(herald_list, "log_readings", inexact)
    with pytest.raises(CapacityError, match="cannot be computed to six digits"):
        sample(
            lossy(haar_unitary(2, seed=1), 0.3), 20_000, herald={0: 1}, method="herald-list", seed=1
        )


def test_a_rare_herald_at_pixels_with_dark_counts():
    """Laser light hits each pixel independently, so every reading is binomial."""
    state = GaussianState.from_interferometer(np.eye(3), 0, displacement=[0.1, 1.0, 1.5])
    detector, hit = Detector(pixels=4, dark_counts=0.01), -np.expm1(-np.array([1.01, 2.26]) / 4)
    shots = sample(state, 10_000, herald={0: 4}, detector=detector, seed=1)
    law = {
        (4, *s): stats.binom.pmf(s, 4, hit).prod() for s in itertools.product(range(5), repeat=2)
    }
    assert_follows(shots, law)


def test_a_rare_herald_of_distinguishable_sources():
    state = GaussianState.from_interferometer(
        haar_unitary(3, seed=1), 0.02, indistinguishability=0.7
    )
    patterns = [(2, 1, n) for n in range(6)]
    law = given(dict(zip(patterns, gpugbs.probability(state, patterns), strict=True)), lambda _: 1)
    law.pop((2, 1, 0))  # no light is lost, so the total is even
    shots = sample(state, 50_000, herald={0: 2, 1: 1}, seed=1)
    assert_follows(shots, law)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "needs a herald"), ({"herald": {0: 1}, "max_photons": 3, **CLICKS}, "no condition on")],
)
def test_what_the_list_does_not_take(options, message):
    with pytest.raises(ValueError, match=message):
        sample(example("lossy")[0], 1, method="herald-list", **options)


@pytest.mark.parametrize("method", ["chain", "herald-list"])
def test_the_seed_promise(method):
    state = lossy(haar_unitary(5, seed=1), 1e-4)
    options = {"herald": {0: 1, 2: 2}, "method": method, "seed": 3}
    whole = sample(state, 500, **options)
    rest = np.vstack(list(gpugbs.sample_batches(state, 300, start=120, threads=1, **options)))
    assert np.array_equal(rest, whole[120:300]) and len(np.unique(whole, axis=0)) > 2


def test_a_total_is_elusive_by_its_own_chance_and_not_by_that_of_the_vacuum():
    """Twenty bright squeezers give 36 photons once in 18 shots, and an odd total never."""
    state = state_of(GaussianState.from_interferometer(haar_unitary(20, seed=1), 1.1))
    assert not _has_elusive_total(state, 36) and _has_elusive_total(state, 37)
