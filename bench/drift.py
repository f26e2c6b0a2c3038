"""How often `validate` reports a drift in steady runs, and how few drifted shots it needs.

Run it as `python bench/drift.py`. It prints the figures on drift in docs/performance.md.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import verdicts
from measure import Row, print_table

import gpugbs
from gpugbs import Detector, GaussianState, haar_unitary
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.validation.drift import DRIFT_THRESHOLD, Stability, find_drift
from gpugbs._analysis.validation.trial import Trial
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options

ALARMS_HEADER = ["Shots", "Runs", "Over 1σ", "Over 2σ", "Over 3σ", "Largest", "Drifts reported"]
POWER_HEADER = ["What changes", "Half are found from", "All are found from", "Error of the ends"]
RUN = 30_000
_SETS = {32: 60, 100: 60, 300: 60, 1000: 60, 10_000: 15, 100_000: 2}  # of each size and state
_LENGTHS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000)
_RUNS = 12  # for each length: four each with the stretch at the start, in the middle and at the end
_ALTERNATE = (-1.0) ** np.arange(8)


def stability(state: GaussianState, samples: np.ndarray, **options: Any) -> Stability:
    """Make the test for drift alone, which is many times quicker than all of `validate`."""
    found = find_drift(Trial(state_of(state), Shots(samples), Options(**options)))
    assert found is not None
    return found


def device(phases: Any = 0.0, transmission: Any = 1.0, mixing: float = 0.0) -> GaussianState:
    """Return 8 squeezers behind 16 modes, with their phases, loss or interferometer changed.

    `transmission` is relative to the usual 0.6. `mixing` is the angle of beam splitters that join
    the outputs in pairs.
    """
    splitter = [[np.cos(mixing), np.sin(mixing)], [-np.sin(mixing), np.cos(mixing)]]
    matrix = np.kron(np.eye(8), splitter) @ haar_unitary(16, seed=1)[:, :8] * np.exp(1j * phases)
    return GaussianState.from_interferometer(matrix, 0.7, transmission=0.6 * np.array(transmission))


CHANGES: dict[str, Callable[[float], GaussianState]] = {  # each takes the share of its full size
    "All light is lost": lambda x: device(transmission=1 - x),
    "The transmission falls by 20%": lambda x: device(transmission=1 - 0.2 * x),
    "One detector dies": lambda x: device(transmission=[1 - x, *[1] * 15]),
    "One detector loses 30%": lambda x: device(transmission=[1 - 0.3 * x, *[1] * 15]),
    "The outputs mix by 0.3 rad": lambda x: device(mixing=0.3 * x),
    "The inputs' phases turn by ±0.45 rad": lambda x: device(phases=0.45 * x * _ALTERNATE),
    "The inputs' phases turn by ±0.2 rad": lambda x: device(phases=0.2 * x * _ALTERNATE),
}


def steady_cases() -> dict[str, tuple[GaussianState, dict[str, Any]]]:
    """Return the states of the other checks' study, and some that are harder for this test."""
    return verdicts.right_cases() | {
        "a few photons in a whole run": (device(transmission=1e-3), {}),
        "detectors that nearly always click": (
            GaussianState.from_interferometer(np.eye(4), 0.3, displacement=2.5),
            {"detector": "threshold"},
        ),
        "pixels with dark counts": (device(), {"detector": Detector(pixels=3, dark_counts=0.01)}),
        "a herald": (GaussianState.from_graph(1 - np.eye(5), 2), {"herald": {0: 1}}),
    }


def steady_sigmas(shots: int, sets: int) -> np.ndarray:
    """Return the deviations of so many steady runs of each state."""
    found = []
    for state, options in steady_cases().values():
        runs = np.split(gpugbs.sample(state, shots * sets, seed=shots, **options), sets)
        found += [stability(state, run, **options).sigma for run in runs]
    return np.array(found)


def alarm_rows() -> Iterator[Row]:
    for shots, sets in _SETS.items():
        found = steady_sigmas(shots, sets)
        shares = [f"{np.mean(found > sigma):.2%}" for sigma in (1, 2, 3)]
        reported = np.sum(found >= DRIFT_THRESHOLD)
        yield [f"{shots:,}", f"{len(found):,}", *shares, f"{found.max():.1f}σ", str(reported)]
    yield ["A normal law", "", "31.73%", "4.55%", "0.27%", "", ""]


def _misplaced(found: tuple[int, int] | None, start: int, stop: int) -> float:
    """Count the rows that are wrongly in or out, over the true length. NaN means not found."""
    if found is None or min(found[1], stop) <= max(found[0], start):
        return np.nan
    return (abs(found[0] - start) + abs(found[1] - stop)) / (stop - start)


def power_rows() -> Iterator[Row]:
    """Put ever longer stretches of a changed device into runs of the steady one."""
    state = device()
    steady = np.split(gpugbs.sample(state, _RUNS * RUN, seed=1), _RUNS)
    for name, change in CHANGES.items():
        half, whole, errors = 0, 0, []
        for length in _LENGTHS:
            changed = np.split(gpugbs.sample(change(1), _RUNS * length, seed=2), _RUNS)
            errors = []
            for index, (run, stretch) in enumerate(zip(steady, changed, strict=True)):
                start, run = (0, (RUN - length) * 4 // 7, RUN - length)[index % 3], run.copy()
                run[start : start + length] = stretch
                errors.append(_misplaced(stability(state, run).rows, start, start + length))
            found = np.isfinite(errors).sum()
            half, whole = half or length * (2 * found >= _RUNS), length * (found == _RUNS)
            if whole:
                break
        sizes = (f"{each:,} shots" if each else f"over {length:,}" for each in (half, whole))
        yield [name, *sizes, f"{np.nanmedian(errors):.0%}"]


def ramp(change: Callable[[float], GaussianState], size: float, seed: int) -> np.ndarray:
    """Draw a run in which a change grows in ten even steps, from nothing to this share of it."""
    steps = enumerate(np.linspace(0, size, 10))
    return np.vstack([gpugbs.sample(change(x), RUN // 10, seed=10 * seed + at) for at, x in steps])


def ramp_rows() -> Iterator[Row]:
    """Find how steep a ramp over the whole run must be."""
    ramps = {
        "The transmission falls steadily by {:.0%}": ("All light is lost", 1.0),
        "One detector steadily loses {:.0%}": ("One detector dies", 1.0),
        "The phases turn steadily to ±{:.2f} rad": ("The inputs' phases turn by ±0.2 rad", 0.2),
    }
    for text, (name, unit) in ramps.items():
        for size in np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5]) / unit:
            runs = (ramp(CHANGES[name], size, seed) for seed in range(6))
            if found := sum(stability(device(), run).rows is not None for run in runs):
                yield [text.format(size * unit), f"{found} of 6"]
            if found == 6:
                break


if __name__ == "__main__":
    print_table(ALARMS_HEADER, alarm_rows())
    print_table(POWER_HEADER, power_rows())
    print_table(["A ramp over the whole run", "Found"], ramp_rows())
