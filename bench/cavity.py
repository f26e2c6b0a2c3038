"""The cavity method: its speed, its stated error, and how far that can be trusted."""

import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from cavity_references import monte_carlo_chances, whitened_normals
from experiments import load_experiment, stand_in
from matplotlib.figure import Figure
from measure import Row, against, duration, figure, once, seconds

import gpugbs
from gpugbs import GaussianState
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.threads import default_threads
from gpugbs._gaussian_state import state_of
from gpugbs._methods.cavity import audit
from gpugbs._methods.cavity.trials import Trials

HEADER = ["Work", "Time", "Result", "Target"]
REFERENCE_HEADER = ["The distance between", "The median shot", "The mean"]
LOSS_HEADER = ["Transmission", "Photons", "Focus 0", "Focus 4", "Focus 10"]
_OPTIONS = {"method": "cavity", "precision": "single", "seed": 1, "device": "cpu"}
_NO_DATA = "not run: give --data"


def _experiment(folder: Path) -> GaussianState:
    return GaussianState.from_interferometer(*load_experiment(folder))


def _shot(state: GaussianState, shots: int, **options: object) -> float:
    """Seconds for each, without the set-up."""
    return seconds(partial(gpugbs.sample, state, shots, **_OPTIONS | options), budget=0) / shots


def _error(found: tuple[float, float]) -> str:
    return "{:.4f} ± {:.4f}".format(*found)


def rows(data: Path | None) -> Iterator[Row]:
    if data is None:
        yield ["The experiments", _NO_DATA, "", ""]
        return
    state, peer = _experiment(data / "jiuzhang2_1650mW"), _OPTIONS | {"method": "mps", "bond": 1000}
    gpugbs.sample(state, 1, **peer)
    theirs = once(partial(gpugbs.sample, state, 4096, **peer)) / 4096
    ratio = theirs / (own := _shot(state, 20_000))
    result = f"{figure(ratio)}× `mps` with bond 1,000"
    yield [
        "A shot of `jiuzhang2_1650mW`",
        duration(own),
        result,
        against("30×; aim 100×", ratio >= 30),
    ]
    for focus, shots in [(0, 20_000), (4, 0), (8, 4000), (10, 2000), (12, 512), (14, 256)]:
        found = gpugbs.cavity_error(state, focus)
        time = duration(_shot(state, shots, focus=focus) if shots else own)
        target = (
            against("0.025", found[0] <= 0.025)
            if focus == 4
            else "aim 0.005 in 10 ms" * (focus > 4)
        )
        yield [f"The same with focus {focus}", time, f"error {_error(found)}", target]
    report = gpugbs.validate(
        state, gpugbs.sample(state, 10**6, detector="threshold", **_OPTIONS), detector="threshold"
    )
    for order, (slope, spread) in report.slopes.items():
        target = against("within 0.01 of 1", abs(slope - 1) <= 0.01 + 2 * spread)
        yield [
            f"The slope of its click cumulants of order {order}, 10⁶ shots",
            "",
            _error((slope, spread)),
            target,
        ]
    found = gpugbs.cavity_error(state := _experiment(data / "borealis216_high"))
    time, target = duration(_shot(state, 10_000)), against("0.035", found[0] <= 0.035)
    yield ["A shot of `borealis216_high`", time, f"error {_error(found)}", target]


def _on_the_stand_in(pulses: int) -> tuple:
    """In a process of its own, so that the peak of its memory is its own."""
    started = perf_counter()
    gpugbs.sample(state := stand_in(pulses), 200, **_OPTIONS)
    whole, peak = perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    each = once(partial(gpugbs.sample, state, 128, **_OPTIONS)) / 128
    started, found = perf_counter(), gpugbs.cavity_error(stand_in(pulses))
    return (
        state.modes,
        state.mean_counts().sum(),
        whole,
        peak / 2**20,
        each,
        found,
        perf_counter() - started,
    )


def stand_in_rows() -> Iterator[Row]:
    context, sizes = multiprocessing.get_context("spawn"), []
    for pulses in (16, 64, 256):
        with ProcessPoolExecutor(1, context) as pool:
            modes, photons, whole, peak, each, found, audited = pool.submit(
                _on_the_stand_in, pulses
            ).result()
        work = f"A shot of the stand-in, {modes:,} modes, {photons:,.0f} photons"
        target = "aim 0.1 s" * (pulses == 256)
        yield [work, duration(each), f"error {_error(found)}", target]
        sizes.append((modes, photons, each))
    target = against("120 s and 4 GiB", whole <= 120 and peak <= 4)
    yield ["200 shots of the largest, with the set-up", duration(whole), f"{peak:.1f} GiB", target]
    target = against("0.12 in 120 s", found[0] <= 0.12 and audited <= 120)
    yield ["Its stated error, with the set-up", duration(audited), "", target]
    *logs, times = np.log(sizes).T
    by_modes, by_photons = (np.polyfit(each, times, 1)[0] for each in logs)
    result = f"modes^{by_modes:.1f}, or photons^{by_photons:.1f}"
    yield ["Time over these three, whose photons grow faster than their modes", "", result, ""]


def largest_rows() -> Iterator[Row]:
    found = gpugbs.cavity_error(state := stand_in(), 8)
    gpugbs.sample_batches(state, 4, focus=8, **_OPTIONS)  # the set-up
    time = once(partial(gpugbs.sample, state, 4, focus=8, **_OPTIONS)) / 4
    yield [
        "A shot of the largest with focus 8",
        duration(time),
        f"error {_error(found)}",
        "aim 0.01",
    ]


def reference_rows(data: Path | None, shots: int = 48, judged: int = 24) -> Iterator[Row]:
    """The stated error on some steps of Jiuzhang 2.0, by the audit and by Monte Carlo.

    The focus is 4. The integral shares no approximation with the audit, and has two runs of 200,000
    draws for each judged mode. Noise can make a figure negative.
    """
    if data is None:
        yield [_NO_DATA, "", ""]
        return
    trials = Trials(state_of(_experiment(data / "jiuzhang2_1650mW")), 4, default_threads())
    task, threads = trials.task, trials.threads
    runs = [whitened_normals(200_000, task.inputs, seed) for seed in (1, 2)]
    state, (paths, used) = trials.matrices, trials.paths(np.arange(shots))
    every = task.modes // judged

    def gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        roots = (np.sqrt(np.pad(each[:64], (0, 64 - len(each[:64])))) for each in (first, second))
        return np.subtract(*roots)

    def sums(shot: int) -> np.ndarray:
        """h three times. The product of two runs' gaps has no bias from their noise."""
        (solved,) = audit.solve(state, paths[shot], np.arange(shot % every, task.modes, every))
        audited = solved.chances(*audit.Depth.beyond(task))
        sampler = audit.count_chances(used[shot, solved.steps])
        h = np.array([audit.hellinger(audited, sampler).sum(), 0, 0])
        for row in range(len(solved.steps)):
            first, second = (monte_carlo_chances(solved, row, normals)[0] for normals in runs)
            h[1:] += [
                gap(first, each[row]) @ gap(second, each[row]) / 2 for each in (sampler, audited)
            ]
        return h * every

    with one_blas_thread():
        h = np.array(list(in_threads((partial(sums, shot) for shot in range(shots)), threads)))
    distances = np.sign(h) * np.sqrt(-np.expm1(-2 * np.abs(h)))  # noise can make h negative
    resampled = np.random.default_rng(0).integers(shots, size=(1000, shots))
    names = "The sampler and the audit", "The sampler and Monte Carlo", "The audit and Monte Carlo"
    for name, each in zip(names, distances.T, strict=True):
        figures = ((of(each), of(each[resampled], axis=1).std()) for of in (np.median, np.mean))
        yield [name, *map(_error, figures)]


def loss_rows() -> Iterator[Row]:
    """It also draws docs/figures/cavity.png."""
    inputs, shares = gpugbs.haar_unitary(144, seed=1)[:, :50], np.arange(0.2, 0.95, 0.1)
    errors = []
    for share in shares:
        state = GaussianState.from_interferometer(inputs, 1.3, transmission=share)
        errors.append([gpugbs.cavity_error(state, focus) for focus in (0, 4, 10)])
        yield [f"{share:.1f}", f"{state.mean_counts().sum():.0f}", *map(_error, errors[-1])]
    picture = Figure(figsize=(7, 4), layout="constrained")
    axes, curves = picture.subplots(), np.transpose(errors, (1, 2, 0))
    for focus, (means, spreads), colour in zip(
        (0, 4, 10), curves, ("#d95f02", "#1f6fb4", "#1b9e77"), strict=True
    ):
        axes.errorbar(shares, means, spreads, fmt="o-", color=colour, label=f"focus {focus}")
    axes.axhline(0.2, color="black", linewidth=0.8, linestyle="--", label="warned of as poor")
    axes.set(xlabel="transmission", ylabel="stated variation distance", yscale="log")
    axes.set_title("50 squeezers with r = 1.3, in 144 modes")
    axes.legend(loc="lower right")
    picture.savefig(Path(__file__).parents[1] / "docs" / "figures" / "cavity.png", dpi=100)
