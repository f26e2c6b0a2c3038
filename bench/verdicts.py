"""How often `validate` fails right samples, and how soon it fails wrong ones."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from experiments import load_experiment
from measure import Row

import gpugbs
from gpugbs import GaussianState, haar_unitary

ALARMS_HEADER = ["Check", "Sets judged", "Over 1σ", "Over 2σ", "Over 3σ", "Largest"]
POWER_HEADER = ["The samples are of", "Half of the sets fail from", "All fail from"]
SIZES = (10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000)
_SETS = (40, 40, 40, 40, 40, 20, 8, 2, 2)  # of each size, for each state
_CLICKS = {"detector": "threshold"}


def _haar(modes: int, inputs: int, r: Any, **optics: Any) -> GaussianState:
    return GaussianState.from_interferometer(haar_unitary(modes, seed=1)[:, :inputs], r, **optics)


def right_cases() -> dict[str, tuple[GaussianState, dict[str, Any]]]:
    lossy = _haar(10, 10, np.linspace(0.2, 0.8, 10), transmission=0.6)
    dead = _haar(6, 6, 0.5, transmission=[0, *[0.8] * 5])
    displaced = _haar(3, 1, 0.45, transmission=0.8, displacement=[0, 0.2j, 0.03])
    return {
        "dim": (_haar(8, 8, 0.05), {}),
        "dim clicks": (_haar(12, 4, 0.2, transmission=0.3), _CLICKS),
        "one bright squeezer": (_haar(4, 1, 2.0, transmission=0.9), {}),
        "bright clicks": (_haar(8, 4, 2.0, transmission=0.8), _CLICKS),
        "lossy": (lossy, {}),
        "lossy clicks": (lossy, _CLICKS),
        "many modes": (_haar(30, 10, 0.6, transmission=0.5), {}),
        "dim and displaced": (displaced, {}),
        "bright lasers": (_haar(4, 2, 0.7, transmission=0.5, displacement=[3, 1j, 2, 0]), {}),
        "a dead detector, 4 photons": (dead, {"photons": 4}),
        "at most 3 photons": (lossy, {"max_photons": 3}),
        "no collisions": (lossy, {"collision_free": True}),
        "3 clicks": (lossy, _CLICKS | {"clicks": 3}),
        "a dead detector, at most 2 clicks": (dead, _CLICKS | {"max_clicks": 2}),
    }


def statistics_of(patterns: np.ndarray) -> gpugbs.Statistics:
    """Return what a paper would publish about these shots."""
    values, shots = patterns.astype(float), len(patterns)
    products = (values.T @ values / shots)[np.triu_indices(values.shape[1], 1)]
    totals = np.bincount(patterns.sum(axis=1))
    return gpugbs.Statistics(shots, means=values.mean(axis=0), products=products, totals=totals)


def deviations(
    case: str, shots: int, sets: int, data: Callable[[np.ndarray], Any] = np.asarray
) -> list[dict[str, float]]:
    """Judge so many sets of right shots, or the `data` that are made of each set."""
    state, options = right_cases()[case]
    parts = np.split(gpugbs.sample(state, shots * sets, seed=shots, **options), sets)
    return [gpugbs.validate(state, data(part), **options).deviations for part in parts]


def _alarms(data: Callable[[np.ndarray], Any], remark: str) -> Iterator[Row]:
    found = [
        each
        for case in right_cases()
        for shots, sets in zip(SIZES, _SETS, strict=True)
        for each in deviations(case, shots, sets, data)
    ]
    for name in ("means", "correlations", "third order", "total", "log-probability"):
        if len(own := np.array([each[name] for each in found if name in each])):
            shares = [f"{np.mean(own > sigma):.2%}" for sigma in (1, 2, 3)]
            yield [name + remark, f"{len(own):,}", *shares, f"{own.max():.1f}σ"]


def alarm_rows() -> Iterator[Row]:
    yield from _alarms(np.asarray, "")
    yield from _alarms(statistics_of, ", of statistics")
    yield ["A normal law", "", "31.73%", "4.55%", "0.27%", ""]


def classical_clicks(
    matrix: np.ndarray, r: np.ndarray, light: str, shots: int, random: np.random.Generator
) -> np.ndarray:
    """Light with the same mean photons, drawn without gpugbs. `r` is real."""
    photons, normals = np.sinh(r) ** 2, random.standard_normal((2, shots, len(r)))
    if light == "squashed":  # its noise lies along the squeezed light's wide quadrature
        amplitudes = np.sqrt(photons) * normals[0] * np.where(r > 0, 1j, 1)
    else:
        amplitudes = np.sqrt(photons / 2) * (normals[0] + 1j * normals[1])
    return random.poisson(np.abs(amplitudes @ matrix.T) ** 2) > 0


def _distinguishable(matrix: np.ndarray, r: np.ndarray, shots: int, seed: int) -> np.ndarray:
    """Each arm of each two-mode source sends its photons to the detectors one by one."""
    arms = np.abs(matrix @ np.kron(np.eye(len(r) // 2), [[1, 1], [-1, 1]])).T ** 2 / 2
    random, counts = np.random.default_rng(seed), np.zeros((shots, len(matrix) + 1), dtype=int)
    pairs = random.geometric(1 / np.cosh(r[::2]) ** 2, (shots, len(r) // 2)) - 1
    for arm, chances in enumerate(arms):
        counts += random.multinomial(pairs[:, arm // 2], [*chances, 0])
    return counts[:, :-1] > 0


def power_rows(data: Path | None) -> Iterator[Row]:
    """Ten sets of each size, against the clicks of `jiuzhang2_1650mW`."""
    if data is None:
        yield ["The experiment", "not run: give --data", ""]
        return
    matrix, r = load_experiment(data / "jiuzhang2_1650mW")
    state = GaussianState.from_interferometer(matrix, r)
    dimmer = GaussianState.from_interferometer(matrix, r, transmission=0.98)
    rng = np.random.default_rng
    wrong: dict[str, Callable[[int, int], np.ndarray]] = {
        "Squashed light": lambda n, seed: classical_clicks(matrix, r, "squashed", n, rng(seed)),
        "Thermal light": lambda n, seed: classical_clicks(matrix, r, "thermal", n, rng(seed)),
        "Distinguishable photons": lambda n, seed: _distinguishable(matrix, r, n, seed),
        "A transmission that is 2% lower, by `cavity`": lambda n, seed: gpugbs.sample(
            dimmer, n, method="cavity", precision="single", seed=seed, **_CLICKS
        ),
    }
    for name, draw in wrong.items():
        failed: dict[int, int] = {}
        for shots in (size * each for size in (10, 100, 1000, 10_000) for each in (1, 2, 5)):
            reports = (gpugbs.validate(state, draw(shots, seed), **_CLICKS) for seed in range(10))
            failed[shots] = sum(not report.passed for report in reports)
            if failed[shots] == 10:
                break
        firsts = (min((n for n in failed if failed[n] >= least), default=0) for least in (5, 10))
        yield [name, *(f"{shots:,} shots" if shots else "over 50,000" for shots in firsts)]
