"""Measure the speed of the approximate method `mps`, and its error on published experiments."""

import resource
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from experiments import load_experiment
from matplotlib.figure import Figure
from measure import Quantity, Row, against, duration, once, seconds
from scipy.io import loadmat
from truncated_law import variation_distance

import gpugbs
from gpugbs import GaussianState
from gpugbs._gaussian_state import state_of
from gpugbs._methods.mps.prepared import prepared

HEADER = ["Work", "Time", "Result", "Target"]
LISTED_HEADER = ["Bond", "Worst cut", "Discarded weight", "True variation distance"]
BONDS_HEADER = ["Experiment", "Bond", "Time", "Discarded weight", "Pairs' slope", "Triples' slope"]
_DETECTORS = {"jiuzhang2_1650mW": "threshold", "borealis216_high": "pnr"}
_BONDS, _PICTURE_SHOTS = (10, 30, 100, 300, 1000), 20_000
_BLUE, _ORANGE, _GREEN = "#1f6fb4", "#d95f02", "#1b9e77"


def _timed(folder: Path, bond: int, shots: int, **options: object) -> tuple:
    """Return an experiment's state, its samples, and the seconds from reading its files on."""
    started = perf_counter()
    state = GaussianState.from_interferometer(*load_experiment(folder))
    options |= {"detector": _DETECTORS.get(folder.name, "threshold"), "precision": "single"}
    samples = gpugbs.sample(state, shots, method="mps", bond=bond, seed=1, device="cpu", **options)
    return state, samples, perf_counter() - started


def _slope(fit: tuple[float, float]) -> Quantity:
    return Quantity(fit[0], error=fit[1])


def _cgemm_rate() -> float:
    """Return the flops a second of numpy's complex matrix product in single precision."""
    matrix = np.full((2000, 2000), 1 + 1j, dtype=np.complex64)
    return 8 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix)


def _measured_slope(folder: Path, state: GaussianState) -> float:
    """Return the slope of the experiment's own pair cumulants against the exact ones."""
    means = loadmat(folder / "expk.mat")["Nc"].ravel()
    products = loadmat(folder / "expk2m.mat")["K2p"].ravel()
    pairs = np.triu_indices(state.modes, 1)
    expected = state.click_covariance()[pairs]
    return (products - np.outer(means, means)[pairs]) @ expected / (expected @ expected)


def rows(data: Path | None) -> Iterator[Row]:
    inputs = gpugbs.haar_unitary(288, seed=1)[:, :144]
    lossy = GaussianState.from_interferometer(inputs, 1.5, transmission=0.3)
    counts = gpugbs.sample(lossy, 10**6, method="mps", bond=1, seed=1, device="cpu")
    for detector, most in [("pnr", None), ("threshold", 1)]:
        time = once(partial(gpugbs.validate, lossy, counts.clip(0, most), detector=detector))
        work = f"`validate`, 10⁶ samples of 288 modes, `detector={detector}`"
        yield [work, duration(time), "", against("120 s", time <= 120)]
    if data is None:
        yield ["The experiments", "not run: give --data", "", ""]
        return
    _timed(data / "jiuzhang2", 10, 1)  # This compiles.
    limit = _cgemm_rate()
    yield ["numpy's CGEMM", "", Quantity(limit / 1e9, "GFLOP/s"), ""]
    state, clicks, time = _timed(data / "jiuzhang2_1650mW", 1000, 4000)
    share = 8 * state.modes * 1000**2 * len(clicks) / time / limit
    work, target = "`jiuzhang2_1650mW`, bond 1,000, 4,000 shots", "40%; aim 70%"
    result = [Quantity(100 * share, "%"), " of CGEMM"]
    yield [work, duration(time), result, against(target, share >= 0.4)]
    fit = gpugbs.validate(state, clicks, detector="threshold").slopes[2]
    measured = Quantity(_measured_slope(data / "jiuzhang2_1650mW", state))
    result = [_slope(fit), "; the experiment has ", measured]
    yield ["The slope of their pair cumulants", "", result, against("0.95", fit[0] >= 0.95)]
    for name, bond, shots, most in [
        ("jiuzhang2_300mW", 2000, 100, 60),
        ("borealis216_high", 1000, 4000, 180),
    ]:
        time = _timed(data / name, bond, shots)[2]
        work = f"`{name}`, bond {bond:,}, {shots:,} shots"
        yield [work, duration(time), "", against(f"{most} s", time <= most)]


def largest_rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        yield ["Bond 10,000", "not run: give --data", "", ""]
        return
    state, _, time = _timed(data / "jiuzhang2_1650mW", 10_000, 256, memory=7 << 30)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    worst_cut = prepared(state_of(state)).truncation(10_000).worst_cut
    result = [Quantity(peak, "GiB"), "; worst cut ", Quantity(worst_cut)]
    work = "`jiuzhang2_1650mW`, bond 10,000, 256 shots, `memory=` 7 GiB"
    yield [work, duration(time), result, against("8 GiB", peak <= 8)]


def listed_rows() -> Iterator[Row]:
    """Compare the stated errors with the true one, for a state whose patterns can be listed."""
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=1), 0.4)
    for bond in (1, 3, 10, 30, 100):
        worst_cut = prepared(state_of(state)).truncation(bond).worst_cut
        errors = (
            worst_cut,
            gpugbs.discarded_weight(state, bond),
            variation_distance(state, bond, 20),
        )
        yield [str(bond), *(Quantity(error) for error in errors)]


def _draw(panels: np.ndarray, name: str, results: list[tuple], measured: float | None) -> None:
    """Plot one experiment's discarded weight and slopes against the bond dimension."""
    times, weights, pairs, triples = map(np.array, zip(*results, strict=True))
    errors, slopes = panels
    errors.plot(_BONDS, weights, "o-", color=_BLUE)
    errors.set(title=name, ylabel="discarded weight", ylim=(0, 1), xscale="log")
    errors.secondary_xaxis("top").set_xticks(_BONDS, [f"{time:.0f} s" for time in times])
    slopes.errorbar(_BONDS, *pairs.T, fmt="o-", color=_BLUE, label="pairs")
    slopes.errorbar(_BONDS, *triples.T, fmt="s-", color=_GREEN, label="triples")
    slopes.axhline(1, color="black", linewidth=0.8, label="exact")
    if measured is not None:
        slopes.axhline(measured, color=_ORANGE, linestyle="--", label="the experiment's pairs")
    slopes.set(xlabel="bond", ylabel="slope of the cumulants", ylim=(0.4, 1.1))
    slopes.set_xticks(_BONDS, list(map(str, _BONDS)))
    slopes.legend(loc="lower right")


def bonds_rows(data: Path | None) -> Iterator[Row]:
    """Measure how the error falls as the bond grows, and draw docs/figures/bonds.png.

    All points have the same seed. The files of Borealis have no measured pairs for this run.
    """
    if data is None:
        yield ["not run: give --data", "", "", "", "", ""]
        return
    _timed(data / "jiuzhang2", 10, 1)  # This compiles.
    picture = Figure(figsize=(10, 6), layout="constrained")
    columns = picture.subplots(2, 2, sharex=True).T
    for panels, (name, detector) in zip(columns, _DETECTORS.items(), strict=True):
        results = []
        for bond in _BONDS:
            state, samples, time = _timed(data / name, bond, _PICTURE_SHOTS)
            fits = gpugbs.validate(state, samples, detector=detector).slopes.values()
            results.append((time, weight := gpugbs.discarded_weight(state, bond), *fits))
            yield [name, str(bond), duration(time), Quantity(weight), *map(_slope, fits)]
        has_pairs = (data / name / "expk2m.mat").exists()
        _draw(panels, name, results, _measured_slope(data / name, state) if has_pairs else None)
    picture.savefig(Path(__file__).parents[1] / "docs" / "figures" / "bonds.png", dpi=100)
