import networkx
import numpy as np
import piquasso
import pytest
import scipy.sparse
from helpers import STATES, example, ideal, patterns_with, walrus_optics
from hypothesis import given, settings
from hypothesis import strategies as st
from thewalrus import quantum, symplectic

import gpugbs
from gpugbs import GaussianState
from gpugbs._gaussian_state import state_of
from gpugbs._states import linalg
from gpugbs._states.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", STATES)
def test_means_and_covariances_agree_with_the_walrus(name):
    state, mean, cov = example(name)
    assert state.mean_counts() == pytest.approx(quantum.photon_number_mean_vector(mean, cov))
    assert state.count_covariance() == pytest.approx(quantum.photon_number_covmat(mean, cov))


@pytest.mark.parametrize("hbar", [1, 2, 0.7])
@pytest.mark.parametrize("name", ["displaced", "lossy-displaced"])
def test_hbar_is_only_a_convention(name, hbar):
    state, mean, cov = example(name)
    other = GaussianState.from_covariance(cov * hbar / 2, mean * np.sqrt(hbar / 2), hbar=hbar)
    assert repr(other) == repr(state)
    usual = GaussianState.from_covariance(cov, mean)
    assert np.array_equal(gpugbs.sample(other, 300, seed=1), gpugbs.sample(usual, 300, seed=1))
    assert fingerprint(state_of(other)) == fingerprint(state_of(state))


def test_ideal_states_are_recognised_in_every_form():
    unitary = gpugbs.haar_unitary(4, seed=1)
    forms = [
        GaussianState.from_interferometer(unitary, [0.5, -0.5, 0.5, 0.5]),
        GaussianState.from_covariance(walrus_optics(unitary, 0.5)[1]),
        GaussianState.from_graph(unitary @ unitary.T, 2),
    ]
    assert {repr(state) for state in forms} == {"<GaussianState: ideal, 4 modes>"}
    assert "pure" in repr(GaussianState.from_interferometer(unitary, [0.5, 0.5, 0.5, 0.500001]))


def test_graphs_may_be_sparse_and_have_the_stated_mean():
    state = GaussianState.from_graph(scipy.sparse.csr_array(1e-8 * (1 - np.eye(6))), 3.5)
    assert state.mean_counts().sum() == pytest.approx(3.5, rel=1e-12)


@pytest.mark.parametrize("clicks", [1e-4, 2.5, 5.9])
def test_a_graph_has_the_stated_mean_of_clicks(clicks):
    state = GaussianState.from_graph(networkx.path_graph(6), mean_clicks=clicks)
    assert state.click_probabilities().sum() == pytest.approx(clicks, rel=1e-9)


def assert_has_moments(state, mean, cov):
    assert 2 * state_of(state).moments.excess + np.eye(len(cov)) == pytest.approx(cov, abs=1e-10)
    assert 2 * state_of(state).moments.centre == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize("transmission", [1, 0.6])
def test_complex_squeezing_has_the_walruss_phase(transmission):
    unitary, r, phases = gpugbs.haar_unitary(3, seed=1), np.array([0.5, 0, 0.8]), [0.7, 1, -2.5]
    squeezer = symplectic.squeezing(r, phases)
    lossy = np.sqrt(transmission) * unitary
    expected = symplectic.passive_transformation(np.zeros(6), squeezer @ squeezer.T, lossy)
    state = GaussianState.from_interferometer(lossy, r * np.exp(1j * np.array(phases)))
    assert_has_moments(state, *expected)


def test_interleaved_quadratures():
    _, mean, cov = example("lossy-displaced")
    interleaved = symplectic.xxpp_to_xpxp(cov), symplectic.xxpp_to_xpxp(mean)
    assert_has_moments(GaussianState.from_covariance(*interleaved, order="xpxp"), mean, cov)


@pytest.mark.parametrize("modes", [[1], [2, 0], [2, 0, 1]])
@pytest.mark.parametrize("name", ["pure", "displaced", "lossy-displaced"])
def test_reduced_states(name, modes):
    state, mean, cov = example(name)
    kept = np.concatenate([modes, np.add(modes, 3)])
    assert_has_moments(state.reduced(modes), mean[kept], cov[np.ix_(kept, kept)])


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ([], "one or more"),
        ([0, 0], "repeats 0"),
        ([3], "0 … 2"),
        ([-1], "-1"),
        ([True] * 3, "mode numbers"),
        ([0], "without squeezing"),
    ],
)
def test_bad_reductions(modes, message):
    with pytest.raises(ValueError, match=message):
        ideal(3).reduced(modes)


def test_a_networkx_graph_keeps_its_order_and_weights():
    graph = networkx.Graph([("b", "a", {"weight": 2}), ("a", "c")])
    expected = GaussianState.from_graph([[0, 2, 0], [2, 0, 1], [0, 1, 0]], 1.5)
    found = GaussianState.from_graph(graph, 1.5)
    assert fingerprint(state_of(found)) == fingerprint(state_of(expected))


@pytest.mark.parametrize("hbar", [2, 0.7])
def test_a_state_from_piquasso(hbar):
    with piquasso.Program() as program:
        piquasso.Q() | piquasso.Vacuum()
        piquasso.Q(0) | piquasso.Squeezing(r=0.5, phi=0.4)
        piquasso.Q(1) | piquasso.Displacement(r=0.8, phi=1.1)
        piquasso.Q(0, 1) | piquasso.Beamsplitter(theta=0.6, phi=0.3)
    simulator = piquasso.GaussianSimulator(d=2, config=piquasso.Config(hbar=hbar))
    theirs = simulator.execute(program).state
    state = GaussianState.from_covariance(
        theirs.xxpp_covariance_matrix / 2, theirs.xxpp_mean_vector, hbar=hbar
    )
    assert "pure" in repr(state)
    assert state.mean_counts().sum() == pytest.approx(np.sinh(0.5) ** 2 + 0.8**2)
    assert state.mean_counts() == pytest.approx([theirs.mean_photon_number((i,)) for i in (0, 1)])
    assert state.count_covariance().sum() == pytest.approx(theirs.variance_photon_number())


@st.composite
def random_states(draw):
    """Equal and zero values are drawn often, since they are the hard case."""
    modes = draw(st.integers(1, 4))

    def values(*choices):
        return np.array(draw(st.lists(st.sampled_from(choices), min_size=modes, max_size=modes)))

    seed = draw(st.integers(0, 20))
    unitary = gpugbs.haar_unitary(modes, seed=seed) if seed else np.eye(modes)
    s = symplectic.interferometer(unitary) @ symplectic.squeezing(values(0, 0.5, -0.5, 1.1, 1e-4))
    cov = s @ np.diag(np.tile(values(1, 1, 1, 1.4, 3), 2)) @ s.T
    return cov, np.concatenate([values(0, 0, 0.7), values(0, 0, -1.0)])


@given(random_states())
@settings(max_examples=150)
def test_decompositions_rebuild_their_input(drawn):
    cov, mean = drawn
    modes, mixture = len(cov) // 2, state_of(GaussianState.from_covariance(cov, mean)).mixture
    values, unitary = mixture.takagi
    assert unitary.conj().T @ unitary == pytest.approx(np.eye(modes), abs=1e-12)
    assert (unitary * values) @ unitary.T == pytest.approx(mixture.pairing, abs=1e-11)
    assert 0 <= values.min() <= values.max() < 1
    s = symplectic.interferometer(unitary) @ symplectic.squeezing(-np.arctanh(values))
    loops = unitary.conj().T @ np.column_stack([mixture.loops, mixture.noise])
    amplitudes = unitary @ ((loops + values[:, None] * loops.conj()) / (1 - values[:, None] ** 2))
    shifts = 2 * np.vstack([amplitudes.real, amplitudes.imag])
    assert shifts[:, 0] == pytest.approx(mean, abs=1e-9)
    assert s @ s.T + shifts[:, 1:] @ shifts[:, 1:].T == pytest.approx(cov, abs=1e-9)


@given(random_states())
@settings(max_examples=60)
def test_probabilities_sum_to_the_distribution_of_the_total(drawn):
    state = GaussianState.from_covariance(*drawn)
    sums = [gpugbs.probability(state, patterns_with(state.modes, n)).sum() for n in range(6)]
    assert sums == pytest.approx(gpugbs.photon_number_distribution(state, 5), abs=1e-11)


def test_the_takagi_basis_does_not_depend_on_rounding():
    complete = (1 - np.eye(7)) + 0j
    noise = np.random.default_rng(0).standard_normal((7, 7)) * 1e-15
    assert linalg.takagi(complete + noise + noise.T)[1] == pytest.approx(linalg.takagi(complete)[1])


@pytest.mark.parametrize(
    "unitary",
    [
        *(gpugbs.haar_unitary(m, seed=m) for m in (2, 3, 16, 400)),
        np.array([[1, 1], [1, -1]]) / 2**0.5,
    ],
)
@pytest.mark.parametrize("save", [lambda u: u.round(4), lambda u: u.astype(np.complex64)])
def test_a_rounded_unitary_is_still_ideal(unitary, save):
    with pytest.warns(UserWarning, match=r"looks rounded.* \de-0\d|\d\.\de-0\d") as notices:
        state = GaussianState.from_interferometer(save(unitary), 0.3)
    assert "ideal" in repr(state) and notices[0].filename == __file__


@pytest.mark.parametrize(("modes", "squeezing"), [(2, 0.3), (5, 1.5), (60, 1.0)])
def test_a_rounded_pure_covariance_is_still_pure(modes, squeezing):
    unitary, r = gpugbs.haar_unitary(modes, seed=1), np.linspace(0, squeezing, modes)
    with pytest.warns(UserWarning, match="nearest pure state"):
        state = GaussianState.from_covariance(walrus_optics(unitary, r)[1].round(4))
    assert "pure" in repr(state)
    exact = GaussianState.from_interferometer(unitary, r)
    assert state.mean_counts() == pytest.approx(exact.mean_counts(), abs=2e-4)


def test_rounded_lossy_inputs_keep_their_loss():
    unitary = gpugbs.haar_unitary(8, seed=1)
    matrix = unitary * np.sqrt([1] * 6 + [0.5, 0.9])
    exact = GaussianState.from_interferometer(matrix, 0.6).mean_counts()
    with pytest.warns(UserWarning, match="does not amplify"):
        first = GaussianState.from_interferometer(matrix.round(4), 0.6)
    with pytest.warns(UserWarning, match="physical state"):
        second = GaussianState.from_covariance(walrus_optics(matrix, 0.6)[1].round(4))
    for state in (first, second):
        assert "mixed" in repr(state) and state.mean_counts() == pytest.approx(exact, abs=2e-4)


def test_slight_real_loss_is_not_taken_for_rounding():
    assert "mixed" in repr(
        GaussianState.from_interferometer(0.9999 * gpugbs.haar_unitary(50, seed=1), 0.3)
    )
    assert "mixed" in repr(GaussianState.from_covariance(1.0002 * np.eye(2)))


@pytest.mark.parametrize(
    ("constructor", "arguments", "message"),
    [
        ("interferometer", {"matrix": 1.01 * np.eye(2), "squeezing": 1}, "amplifies.*0.01 more"),
        ("interferometer", {"matrix": np.ones(3)}, "must be a matrix"),
        ("interferometer", {"matrix": [[np.nan]]}, "finite"),
        ("interferometer", {"matrix": np.eye(2), "squeezing": [1, 2, 3]}, "each of the 2 inputs"),
        ("interferometer", {"matrix": np.eye(2), "squeezing": 1, "transmission": 1j}, "be real"),
        ("covariance", {"cov": np.eye(2), "order": "ppxx"}, "order must be one of"),
        ("graph", {"adjacency": networkx.DiGraph([(0, 1)])}, "symmetric"),
        ("interferometer", {"matrix": np.eye(2), "transmission": 0.5}, "squeezing must be given"),
        ("interferometer", {"matrix": np.eye(2), "displacement": 1}, "squeezing must be given"),
        ("interferometer", {"matrix": [[1]], "squeezing": 1, "transmission": 2}, "between 0 and 1"),
        ("covariance", {"cov": 0.5 * np.eye(2)}, "not physical.*-0.5"),
        ("covariance", {"cov": np.eye(3)}, "2m × 2m"),
        ("covariance", {"cov": [[2, 0.1], [0, 2]]}, "symmetric.*0.1"),
        ("covariance", {"cov": np.eye(2), "mean": [1]}, "2 entries"),
        ("covariance", {"cov": np.eye(2), "hbar": 0}, "hbar must be a positive"),
        ("graph", {"adjacency": [[0, 1], [0, 0]]}, "symmetric.*differ by 1"),
        ("graph", {"adjacency": [[0, 1e-9], [0, 0]]}, "symmetric"),
        ("graph", {"adjacency": np.ones((2, 2)), "mean_photons": 1, "mean_clicks": 1}, "give one"),
        ("graph", {"adjacency": np.zeros((2, 2))}, "no edges"),
        ("graph", {"adjacency": np.ones((2, 2)), "mean_photons": -1}, "mean_photons"),
    ],
)
def test_bad_states(constructor, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(GaussianState, f"from_{constructor}")(**arguments)


def test_an_unstated_strength_has_no_means():
    with pytest.raises(ValueError, match="without squeezing"):
        ideal(3).mean_counts()


def test_absurd_sizes_are_refused():
    with pytest.raises(gpugbs.CapacityError, match="photons on average"):
        ideal(2, 1000.0)
    with pytest.raises(gpugbs.CapacityError, match="modes would fit"):
        gpugbs.haar_unitary(10**7)


def test_haar_unitaries_are_uniform():
    unitaries = np.array([gpugbs.haar_unitary(3, seed=seed) for seed in range(1000)])
    assert unitaries[0] @ unitaries[0].conj().T == pytest.approx(np.eye(3))
    traces = np.trace(unitaries, axis1=1, axis2=2)
    assert abs(traces.mean()) < 5 / 1000**0.5 and abs(np.mean(abs(traces) ** 2) - 1) < 5 / 1000**0.5


@pytest.mark.parametrize("squeezing", [[0.5, 0.9], [0.5, 0.5, 0.9, 0.9], [-0.5, 0.5, -0.9, 0.9]])
def test_two_mode_sources_are_those_of_the_walrus(squeezing):
    unitary, sources = gpugbs.haar_unitary(4, seed=1), np.eye(8)
    for first, r in [(0, 0.5), (2, 0.9)]:
        sources = (
            symplectic.expand(symplectic.two_mode_squeezing(r, 0), [first, first + 1], 4) @ sources
        )
    whole = symplectic.interferometer(unitary) @ sources
    state = GaussianState.from_interferometer(unitary, squeezing, two_mode=True)
    assert 2 * state_of(state).moments.excess + np.eye(8) == pytest.approx(whole @ whole.T)


@pytest.mark.parametrize(
    ("inputs", "squeezing", "message"),
    [
        (3, 1, "an even number of inputs"),
        (4, [1, 1, 1, 2], "entries 2 and 3 differ"),
        (4, [1, 1, 1], "2 two-mode sources"),
    ],
)
def test_bad_two_mode_sources(inputs, squeezing, message):
    with pytest.raises(ValueError, match=message):
        GaussianState.from_interferometer(np.eye(inputs), squeezing, two_mode=True)
