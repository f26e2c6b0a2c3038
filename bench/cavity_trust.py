"""Check on random states that no distance which samples prove exceeds `cavity_error`.

Run it as `python bench/cavity_trust.py`. Its seeds and statistics are not those of the stated
error: it looks for a telling event among whole patterns and among functions of all modes, and
measures that event on shots that had no part in finding it. The tests use it too.

The states are dim, bright, displaced, with strong lasers, heralded and under other conditions.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

import gpugbs
from gpugbs import GaussianState, haar_unitary
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._planning.cost import rough_work

KINDS = ("dim", "bright", "displaced", "lasers", "heralded", "other conditions")
_SIGMAS = 3  # standard errors that are taken off a measured distance, to call it proved
_SHOTS, _EXACT_WORK = 20_000, 2e9


class Case(NamedTuple):
    kind: str
    state: GaussianState
    focus: int
    conditions: dict[str, Any]


def random_case(number: int) -> Case:
    """Make a small state whose exact samples, or exact linear statistics, are within reach."""
    random, kind = np.random.default_rng([7, number]), KINDS[number % len(KINDS)]
    is_narrow = kind in ("bright", "displaced") or (kind in KINDS[4:] and random.random() < 0.5)
    modes = int(random.integers(2, 5 if is_narrow else 7))
    inputs, two_mode = 2 if is_narrow else modes // 2 * 2, bool(random.random() < 0.5)
    strongest = {"bright": 2.0, "displaced": 1.4, "lasers": 1.5}.get(
        kind, 1.4 if is_narrow else 0.9
    )
    lasers = {"displaced": (1, 3), "lasers": (3, 15)}.get(kind, (0, random.random() < 0.3))
    is_bare = two_mode and random.random() < 0.4  # twin beams with no interferometer behind them
    state = GaussianState.from_interferometer(
        (np.eye(modes) if is_bare else haar_unitary(modes, seed=number))[:, :inputs],
        random.uniform(strongest / 2, strongest, inputs // (1 + two_mode)),
        transmission=min(1, random.uniform(0.3, 1.15)),
        displacement=random.standard_normal(2 * modes).view(complex) * random.uniform(*lasers),
        two_mode=two_mode,
    )
    focus = int(random.choice([0, 2, 4, 4, 4, 8]))
    return Case(kind, state, focus, _conditions(kind, state, random))


def _conditions(kind: str, state: GaussianState, random: np.random.Generator) -> dict[str, Any]:
    """Choose conditions that one of the brighter among 200 exact shots meets."""
    if kind not in KINDS[4:]:
        return {}
    shots = gpugbs.sample(state, 200, seed=3)
    shot = shots[shots.sum(axis=1).argsort(kind="stable")[random.integers(160, 199)]].tolist()
    if kind == "heralded":
        modes = [int(np.argmax(shot)), int(random.integers(state.modes))]
        return {"herald": {mode: shot[mode] for mode in modes[: 1 + (state.modes > 2)]}}
    pixels = gpugbs.Detector(pixels=4, dark_counts=0.05)
    return [
        {"photons": sum(shot)},
        {"max_photons": sum(shot)},
        {"clicks": max(1, int(np.count_nonzero(shot))), "detector": "threshold"},
        {"min_clicks": min(4, sum(shot)), "detector": pixels},
    ][random.integers(4)]


def _discriminant(first: np.ndarray, second: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Score shots by a quadratic function that was fitted to tell the first set from the second."""

    def terms(counts: np.ndarray) -> np.ndarray:
        roots = np.column_stack([np.ones(len(counts)), np.sqrt(counts)])
        rows, columns = np.tril_indices(roots.shape[1])
        return roots[:, rows] * roots[:, columns]

    labels = np.repeat([1.0, -1.0], [len(first), len(second)])
    scores = terms(shots) @ np.linalg.lstsq(terms(np.vstack([first, second])), labels)[0]
    return np.digitize(scores, np.quantile(scores, np.arange(1, 12) / 12))


def least_distance(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return a lower bound on the distance behind two equally large sets of shots, and its error.

    The first half of each finds, for each of many features, an event that is likelier in the first
    set. The third quarter chooses among these events, and the last quarter measures the chosen one.
    """
    both, half = np.vstack([first, second]), len(first) // 2
    pairs = itertools.combinations(both.T, 2)
    features = [*both.T, both.sum(axis=1), *(a - b for a, b in pairs)]
    features.append(np.unique(both, axis=0, return_inverse=True)[1].ravel())
    features += [each * 30 // (np.ptp(each) + 1) for each in features] + [both.sum(axis=1) % 2]
    features.append(_discriminant(first[:half], second[:half], both))
    candidates = []
    for feature in features:
        cells = np.unique(feature, return_inverse=True)[1].reshape(2, -1)
        seen = [np.bincount(each[:half], minlength=cells.max() + 1) for each in cells]
        hits = (seen[0] - seen[1] > np.sqrt(seen[0] + seen[1]))[cells]
        choosing, measuring = np.array_split(hits[:, half:], 2, axis=1)
        spread = np.sqrt(measuring.var(axis=1).sum() / measuring.shape[1])
        candidates.append(
            (np.subtract(*choosing.mean(axis=1)), np.subtract(*measuring.mean(axis=1)), spread)
        )
    return max(candidates)[1:]


def combination_chances(state: GaussianState, weights: np.ndarray, points: int) -> np.ndarray:
    """Return the exact distribution of Σ weights·counts modulo `points`, for whole weights."""
    moments = state_of(state).moments
    angles = 2 * np.pi * np.arange(points) / points
    losses = 1 - np.exp(1j * np.outer(angles, np.tile(weights, 2)))
    matrices = np.eye(2 * state.modes) + moments.excess * losses[:, None]
    solved = np.linalg.solve(matrices, np.tile(moments.centre, (points, 1))[..., None])[..., 0]
    determinants = np.linalg.det(matrices)
    logs = np.log(np.abs(determinants)) + 1j * np.unwrap(np.angle(determinants))
    return np.fft.fft(np.exp(-(losses * solved) @ moments.centre - logs / 2)).real / points


def least_distance_from(state: GaussianState, shots: np.ndarray) -> tuple[float, float]:
    """Return a lower bound on the shots' distance from a state too bright for exact samples.

    The first half of the shots finds the combination of all counts whose mean or variance is most
    wrong, and the values that it takes too often. The second half measures their excess.
    """
    finding, measuring = np.array_split(shots, 2)
    means, covariance = state.mean_counts(), state_of(state).moments.count_covariance()
    axes = linalg.eigh(np.cov(finding.T), covariance)[1].T
    candidates = []
    for axis in (axes[0], axes[-1], np.linalg.solve(covariance, finding.mean(axis=0) - means)):
        weights = np.rint(8 * axis / np.abs(axis).max()).astype(int)
        points = 40 * int(np.sqrt(weights @ covariance @ weights) / 4 + 12)
        lowest = int(weights @ means) - points // 2
        exact = np.roll(combination_chances(state, weights, points), -lowest)
        exact = exact.reshape(40, -1).sum(axis=1)
        found, measured = (
            np.bincount((each @ weights - lowest) % points * 40 // points, minlength=40) / len(each)
            for each in (finding, measuring)
        )
        event = found > exact
        candidates.append(((found - exact)[event].sum(), (measured - exact)[event].sum()))
    return max(candidates)[1], 0.5 / np.sqrt(len(measuring))


def judge(case: Case, block: int | None = None) -> tuple[float, float]:
    """Return the stated error of this case, and the distance that samples prove.

    A block replaces the case's focus.
    """
    _, state, focus, conditions = case
    own = {"block": block} if block else {"focus": focus}
    shots = _SHOTS
    if case.kind != "lasers":
        inner, options = state_of(state), Options(**conditions)
        work = rough_work(choose_method(inner, options), 1000) / 1000
        shots = int(np.clip(_EXACT_WORK / max(work, 1), 2000, 4000 if conditions else _SHOTS))
    stated, _ = gpugbs.cavity_error(state, **own, **conditions)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "these samples are poor")
        found = gpugbs.sample(state, shots, method="cavity", seed=1, **own, **conditions)
    if case.kind == "lasers":
        distance, noise = least_distance_from(state, found)
    else:
        distance, noise = least_distance(found, gpugbs.sample(state, shots, seed=2, **conditions))
    return stated, max(0.0, distance - _SIGMAS * noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first state")
    parser.add_argument("--states", type=int, default=204, help="how many to judge")
    parser.add_argument("--block", type=int, help="judge the method by blocks of this size")
    flags, results = parser.parse_args(), defaultdict(list)
    for number in range(flags.first, flags.first + flags.states):
        stated, proved = judge(case := random_case(number), flags.block)
        results[case.kind].append((stated, proved))
        print(f"{number} ({case.kind}): stated {stated:.3f}, proved {proved:.3f}", flush=True)
    print("\n| Kind | States | With a proved distance | Largest proved/stated | Above the stated |")
    print("| --- " * 5 + "|")
    for kind, figures in results.items():
        stated, proved = np.transpose(figures)
        ratio, above = (proved / stated.clip(1e-12)).max(), np.count_nonzero(proved > stated)
        print(f"| {kind} | {len(stated)} | {np.count_nonzero(proved)} | {ratio:.2f} | {above} |")
    raise SystemExit(any(proved > stated for each in results.values() for stated, proved in each))


if __name__ == "__main__":
    main()
