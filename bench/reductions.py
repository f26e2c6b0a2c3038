"""Time states that reduce to smaller problems, through loss, classical light or few inputs.

The second table checks the cost model, which chooses the method and its strategy for such states.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from experiments import load_experiment
from measure import Quantity, Row, against, duration, factor, once, seconds, seconds_per_shot
from thewalrus import symplectic

import gpugbs
from gpugbs import GaussianState, haar_unitary
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._planning.choice import choose_method
from gpugbs._runs.run import Run

HEADER = ["Work", "Time", "Target"]
MODEL_HEADER = ["State", "`auto`", "A shot", "Of the fastest strategy", "Time for a unit of work"]
_SHOTS = 10_000


def _isometry(modes: int, inputs: int) -> np.ndarray:
    """Return a random matrix with orthonormal columns, without making a whole unitary."""
    return np.linalg.qr(np.random.default_rng(1).standard_normal((modes, inputs, 2)) @ [1, 1j])[0]


def _within(work: str, time: float, target: float) -> Row:
    return [work, duration(time), against(duration(target), time <= target)]


def _first_shot(modes: int) -> float:
    """Return the seconds to make a state of 30 unevenly lossy squeezers and draw one shot."""
    optics = _isometry(modes, 30) * np.sqrt(np.linspace(0.4, 0.6, modes))[:, None], 0.6
    return seconds(lambda: gpugbs.sample(GaussianState.from_interferometer(*optics), 1, seed=1))


def rows(data: Path | None) -> Iterator[Row]:
    optics = math.sqrt(0.5) * haar_unitary(100, seed=1), 0.88
    ours = seconds_per_shot(GaussianState.from_interferometer(*optics), _SHOTS, photons=36)
    yield [
        "A shot of Haar, 100 modes, r = 0.88, transmission 0.5, `photons=36`",
        duration(ours),
        "",
    ]

    state = GaussianState.from_interferometer(haar_unitary(216, seed=1), 1.1, transmission=0.3)
    time = once(partial(gpugbs.sample, state, 10, photons=100, seed=1, device="cpu"))
    yield [
        "10 shots of Haar, 216 modes, r = 1.1, transmission 0.3, `photons=100`",
        duration(time),
        "",
    ]

    for name, target in [("borealis216_low", 2.5e-3), ("borealis72", 6e-3)] if data else []:
        state = GaussianState.from_interferometer(*load_experiment(data / name))
        gpugbs.sample(state, 100, max_photons=40, seed=2, device="cpu")
        time = once(partial(gpugbs.sample, state, _SHOTS, seed=1, device="cpu")) / _SHOTS
        yield _within(f"A shot of `{name}`, the mean of 10⁴", time, target)

    for modes, target in [(3000, 5), (30_000, 50)]:
        work = f"Set-up and first shot of 30 unevenly lossy squeezers in {modes:,} modes"
        yield _within(work, _first_shot(modes), target)

    rotation = symplectic.interferometer(haar_unitary(144, seed=1))
    cov = rotation * np.repeat([1, 9], 144) @ rotation.T
    time = seconds(lambda: gpugbs.sample(GaussianState.from_covariance(cov), _SHOTS, seed=1))
    yield _within("Set-up and 10⁴ shots of a squashed state, 144 modes of 2 photons", time, 1)


# Each state has its modes, its squeezers, their r, its transmission and the options of its run. A
# pair of transmissions gives the range over the modes.
_GRID = [
    (3, 3, 1.0, 1.0, {"photons": 100}),
    (5, 5, 1.0, 1.0, {"photons": 40}),
    (8, 8, 1.0, 1.0, {"photons": 30}),
    (100, 100, 0.5, 1.0, {"photons": 30}),
    (100, 100, 0.5, 0.5, {}),
    (3, 3, 1.0, (0.5, 0.9), {"photons": 60}),
    (6, 6, 1.0, (0.5, 0.9), {"photons": 30}),
    (40, 40, 0.6, (0.3, 0.7), {"photons": 30}),
    (100, 1, 2.0, 0.5, {}),
    (100, 3, 1.5, 0.5, {"photons": 40}),
    (100, 6, 1.0, 1.0, {"photons": 24}),
    (100, 10, 1.0, 0.5, {"photons": 24}),
    (24, 24, 0.3, 0.5, {"detector": "threshold"}),
    (20, 20, 0.8, (0.7, 0.9), {"detector": "threshold"}),
]


def _measured(make: Callable[[], GaussianState], options: Options) -> tuple[float, float] | None:
    """Return the seconds for a shot, and the work that the cost model expects of it.

    The result is None if the method refuses the state or would take too long. Each timed run makes
    a new state, so that it pays for the lists of patterns that a state would otherwise keep.
    """
    try:
        state = state_of(make())
        work = choose_method(state, options).sizes.expected_work()
        shots = int(min(20_000, max(4, 1e9 / work)))
        if work > 1e9 or (run := Run(state, options, shots, seed=1)).work > 1e10:
            return None
    except (ValueError, gpugbs.CapacityError):
        return None
    time = seconds(lambda: list(Run(state_of(make()), options, shots, seed=1).batches()), budget=0)
    return time / shots, run.work / shots


def model_rows() -> Iterator[Row]:
    """Time `auto` against each method that it considers, and each strategy of its method.

    The time for a unit of work is larger where shots are so quick that the set-up shows.
    """
    for modes, inputs, r, transmission, condition in _GRID:
        shares = np.linspace(*np.broadcast_to(transmission, 2), modes)
        optics = np.sqrt(shares)[:, None] * _isometry(modes, inputs), r
        make = partial(GaussianState.from_interferometer, *optics)
        options = partial(Options, device="cpu", **condition)
        method = choose_method(state := state_of(make()), options())
        time, work = _measured(make, options())
        rivals = {"pairs", "rotation", "clicks"} - {method.name}
        others = [_measured(make, options(method=name)) for name in rivals]
        strategies = () if method.name == "clicks" else ("hafnians", "one by one", "listing")
        for strategy in strategies:
            if strategy != "listing" or (state.inner.is_pure and modes <= 8):
                entry = METHODS[method.name]._replace(arguments={"strategy": strategy})
                with patch.dict(METHODS, {method.name: entry}):
                    others.append(_measured(make, options()))
        fastest = min([time, *(other[0] for other in others if other)])
        extremes = " to ".join(map(str, np.ravel(transmission)))
        loss = "" if transmission == 1 else f", transmission {extremes}"
        conditions = "".join(f", `{name}={value}`" for name, value in condition.items())
        yield [
            f"{inputs} × (r = {r}) in {modes} modes{loss}{conditions}",
            f"`{method.name}`",
            duration(time),
            factor(time / fastest),
            Quantity(1e9 * time / work, "ns"),
        ]
