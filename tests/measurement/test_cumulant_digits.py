"""Cumulants are right to six digits or refused, however dim or bright the light is.

The oracle builds each state from its sources in mpmath, and shares no code with the package.
"""

import itertools

import mpmath as mp
import numpy as np
import pytest
from helpers import slow
from scipy.linalg import expm

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState


class Oracle:
    """Squeezers behind a transfer matrix, with their generating function in mpmath."""

    def __init__(self, transfer, squeezing, displacement=None):
        self.transfer, self.squeezing = np.asarray(transfer, complex), squeezing
        self.displacement = np.zeros(len(transfer)) if displacement is None else displacement

    def state(self, **options):
        return GaussianState.from_interferometer(
            self.transfer, self.squeezing, displacement=self.displacement, **options
        )

    def generating(self, losses):
        """⟨∏(1 − loss)ⁿ⟩, as a Gaussian integral over the quadratures of the inputs."""
        rows, means, weights = [], [], []
        for mode, loss in losses.items():
            row, mean = self.transfer[mode], complex(self.displacement[mode])
            rows += [[*row.real, *-row.imag], [*row.imag, *row.real]]
            means, weights = [*means, mean.real, mean.imag], [*weights, loss, loss]
        excess = [mp.expm1(sign * 2 * mp.mpf(r)) / 2 for sign in (-1, 1) for r in self.squeezing]
        rows, means, weights = mp.matrix(rows), mp.matrix(means), mp.diag(weights)
        widened = mp.eye(len(means)) + rows * mp.diag(excess) * rows.T * weights
        exponent = (means.T * weights * mp.lu_solve(widened, means))[0] if any(means) else 0
        return mp.exp(-exponent) / mp.sqrt(mp.det(widened))

    def cumulant(self, modes, detector, digits=150):
        with mp.workdps(digits):
            return float(cumulant_of(self.generating, modes, detector))


def points_of(detector):
    """Losses and weights whose sum over the generating function is the mean reading."""
    pixels, most, step = detector.pixels, detector.max_count, mp.mpf(10) ** -20
    if most is None:
        size = mp.mpf(pixels) if pixels else 1 / step
        return [(mp.mpf(0), size), (1 / size, -size)]
    # Forward differences at z = 0 give the chance of each reading below the largest.
    step = mp.mpf(1) / pixels if pixels else step
    ways = [mp.binomial(pixels, c) if pixels else step**-c / mp.factorial(c) for c in range(most)]
    weights = [
        sum((c - most) * ways[c] * mp.binomial(c, j) * (-1) ** (c - j) for c in range(j, most))
        for j in range(most)
    ]
    return [(mp.mpf(0), most), *((1 - j * step, weights[j]) for j in range(most))]


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [(items[0],), *rest]
        for at in range(len(rest)):
            yield [*rest[:at], (items[0], *rest[at]), *rest[at + 1 :]]


def cumulant_of(generating, modes, detector):
    points, values, moments = points_of(detector), {}, {}

    def value(losses):
        lit = tuple((mode, loss) for mode, loss in losses if loss)
        if lit not in values:
            dark = mp.exp(-detector.dark_counts * mp.fsum(loss for _, loss in lit))
            values[lit] = dark * generating(dict(lit)) if lit else 1
        return values[lit]

    for size in range(1, len(modes) + 1):
        for subset in itertools.combinations(modes, size):
            moments[subset] = mp.fsum(
                mp.fprod(weight for _, weight in chosen)
                * value(zip(subset, (loss for loss, _ in chosen), strict=True))
                for chosen in itertools.product(points, repeat=size)
            )
    return mp.fsum(
        (-1) ** (len(blocks) - 1)
        * mp.factorial(len(blocks) - 1)
        * mp.fprod(map(moments.get, blocks))
        for blocks in partitions(tuple(modes))
    )


def six_digits(expected):
    return pytest.approx(expected, rel=1e-6, abs=0)


def three_of_eight(squeezing):
    return Oracle(gpugbs.haar_unitary(8, seed=1)[:, :3] * 0.5**0.5, [squeezing] * 3)


@pytest.mark.parametrize(
    ("squeezing", "pixels", "known"),
    [(0.8, 256, -8.6e-6), (0.1, 8, -2.7e-12), (0.01, 1, -1.6e-18), (0.8, 1000, None)],
)
def test_fifth_cumulants_of_pixels(squeezing, pixels, known):
    oracle, detector = three_of_eight(squeezing), Detector(pixels=pixels)
    (found,) = oracle.state().cumulants([range(5)], detector=detector)
    assert found == six_digits(oracle.cumulant(range(5), detector))
    assert known is None or found == pytest.approx(known, rel=0.04, abs=0)


def mixed_light(rng):
    """Very dim and bright sources, behind a circuit that mixes them strongly or hardly at all."""
    mixing = rng.normal(size=(5, 5)) + 1j * rng.normal(size=(5, 5))
    circuit = expm(rng.choice([1, 1, 1e-2, 1e-5]) * (mixing - mixing.conj().T))
    transfer = np.sqrt(rng.choice([0.9, 0.5, 1e-3, 1e-9], 5))[:, None] * circuit
    strengths = [[1e-12, 1e-8], [1e-8, 1e-3, 0.3], [1e-8, 0.1, 1, 3]][rng.integers(3)]
    squeezing = rng.choice(strengths, 5) * rng.uniform(0.5, 1, 5)
    sizes = rng.choice([[0, 0], [0, 1e-6], [0.3, 1], [1e-4, 6]][rng.integers(4)], 5)
    return Oracle(transfer, squeezing, sizes * np.exp(2j * np.pi * rng.random(5)))


DETECTORS = [
    (Detector(), 5),
    (Detector(pixels=1), 5),
    (Detector(pixels=1, dark_counts=1e-3), 4),
    (Detector(pixels=16), 4),
    (Detector(pixels=10**6), 4),
    (Detector(max_count=2, dark_counts=0.01), 3),
    (Detector(max_count=5), 2),
    (Detector(pixels=6, max_count=3), 3),
]


@pytest.mark.parametrize("seed", [0, 1, 2, *map(slow, range(3, 15))])
def test_dim_and_bright_modes_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    for detector, highest in DETECTORS:
        oracle = mixed_light(rng)
        for order in (rng.integers(1, highest), highest):
            modes = rng.permutation(5)[:order].tolist()
            (found,) = oracle.state().cumulants([modes], detector=detector)
            assert found == six_digits(oracle.cumulant(modes, detector, 400)), (detector, modes)


@pytest.mark.parametrize(
    "detector", [Detector(pixels=1), Detector(pixels=99), Detector(max_count=2)]
)
def test_dim_light_in_internal_modes(detector):
    """Fully distinguishable sources are independent, so their generating functions multiply."""
    transfer, squeezing = gpugbs.haar_unitary(4, seed=2)[:, :2] * 0.8, [1e-5, 2e-5]
    alone = [Oracle(transfer[:, [at]], [squeezing[at]]) for at in range(2)]
    with mp.workdps(150):
        product = lambda losses: mp.fprod(each.generating(losses) for each in alone)  # noqa: E731
        expected = float(cumulant_of(product, [3, 0, 1], detector))
    for state in (
        Oracle(transfer, squeezing).state(indistinguishability=0),
        GaussianState.combined([each.state() for each in alone]),
    ):
        assert state.cumulants([[3, 0, 1]], detector=detector) == six_digits([expected])


@pytest.mark.parametrize("detector", [Detector(), Detector(pixels=7), Detector(max_count=2)])
def test_partly_distinguishable_dim_light(detector):
    """The common mode of two inputs is coupled to their own modes, whose photons spread."""
    transfer, squeezing, share = gpugbs.haar_unitary(3, seed=3)[:, :2] * 0.8, [1e-4, 3e-5], 0.75
    own = [np.sqrt(1 - share) * transfer * (np.arange(2) == at) for at in range(2)]
    internal = Oracle(np.vstack([np.sqrt(share) * transfer, *own]), squeezing)

    def generating(losses):
        return internal.generating({3 * k + i: losses[i] for k in range(3) for i in losses})

    with mp.workdps(150):
        expected = float(cumulant_of(generating, [0, 1, 2], detector))
    state = Oracle(transfer, squeezing).state(indistinguishability=share**2)
    assert state.cumulants([[0, 1, 2]], detector=detector) == six_digits([expected])


def test_the_click_covariance_of_dim_light():
    oracle, clicks = three_of_eight(1e-7), Detector(pixels=1)
    found = oracle.state().click_covariance()
    assert (found == found.T).all()
    assert found[6, [0, 7]] == six_digits([oracle.cumulant([6, each], clicks) for each in (0, 7)])
    assert found[2, 2] == six_digits(oracle.cumulant([2], clicks))


def test_independent_detectors_give_zero_at_once():
    state = GaussianState.from_interferometer(np.kron(np.eye(3), gpugbs.haar_unitary(2, seed=1)), 1)
    for detector in ("pnr", "threshold", Detector(max_count=20)):
        assert state.cumulants([range(5)], detector=detector) == 0
    assert not state.click_covariance()[:2, 2:].any()


def test_a_largest_reading_that_is_never_reached_is_left_out():
    oracle = three_of_eight(0.05)
    found = oracle.state().cumulants([range(5)], detector=Detector(max_count=20))
    assert found == six_digits([oracle.cumulant(range(5), Detector())])


def test_what_would_take_too_long_is_refused():
    state = three_of_eight(1.5).state()
    with pytest.raises(CapacityError, match=r"order 5 .* each .* a lower max_count or none"):
        state.cumulants([range(5)], detector=Detector(max_count=20))
    with pytest.raises(CapacityError, match="ask for fewer at a time"):
        state.cumulants([range(5)] * 20_000, detector=Detector(max_count=5))


@pytest.mark.slow
def test_validate_reports_the_fourth_order_with_many_pixels():
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=1)[:, :2], 1.1)
    detector = Detector(pixels=10**5)
    shots = gpugbs.sample(state, 200_000, detector=detector, seed=1)
    slope, error = gpugbs.validate(state, shots, detector=detector).fourth_order
    assert abs(slope - 1) < 4 * error < 1
