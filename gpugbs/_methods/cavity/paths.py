"""Compare the sampler's paths with the audit's. This is the stated error's first source. A *path*
is all that a shot draws: its displacement γ, its heterodyne outcomes z and its counts.

The exact and the approximate chain share γ and z, so the distance between their samples is at most
that between their paths. The audit stands in for the exact conditionals P, and the sampler's are Q.
Along a path, let h = −Σ ln Σₙ√(Pₙ·Qₙ) over the modes. The estimate is the mean of √(1 − exp(−2h)),
since two distributions with the overlap Σ√(P·Q) = exp(−h) are at most that far apart.
"""

import math
from functools import partial

import numpy as np

from gpugbs._backends.tasks.cavity import DEGREE, Cavity, CavityState
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.types import Array
from gpugbs._methods.cavity.audit import Depth, ShotPath, count_chances, hellinger, solve
from gpugbs._methods.cavity.trials import MANY_MODES, SEED, Trials

# The steps of a shot that are audited, if it has many modes. On the stand-in with 5,104 modes, ten
# times as many moved the error by 2%.
_JUDGED = 64
_REPORTED_AT_ONCE = 128  # shots whose conditionals are held together
_LEAST_CHANCE = 1e-11  # below which a conditional's list of probabilities may have ended


def audit_work(task: Cavity) -> float:
    """Estimate the work of drawing and auditing one shot, in complex multiply-adds.

    A step has a table of the focus's subsets, the fields of the occupied modes, and a list of
    counts that grows with the brightest mode. The factors are weights for their times.
    """
    focus, judged = min(Depth.beyond(task).focus, 2 * task.photons), _judged(task)
    step = 2 * (focus + 4) * 2.0**focus + 3000 * task.occupied + 25 * task.occupied**2
    return task.work + 6e6 + judged * (step + 4000 * task.brightest**0.5 + 300 * task.brightest)


def _judged(task: Cavity) -> int:
    """Return how many steps of a shot are audited."""
    return task.modes if task.modes <= MANY_MODES else _JUDGED


def _is_exact(state: CavityState, counts: Array, conditionals: Array) -> Array:
    """Tell whether each shot's polynomials held all photons before them, at every coupled mode."""
    photons = counts * (is_coupled := state.strengths > 0)
    before = photons.cumsum(axis=1) - photons
    return (conditionals[..., DEGREE].real == before * is_coupled).all(axis=1)


def _log_chances_of(counts: Array, chances: Array) -> Array:
    """Return the logarithm of each row's entry for its count."""
    listed = chances[np.arange(len(counts)), counts.clip(max=chances.shape[1] - 1)]
    return np.log(listed.clip(_LEAST_CHANCE))


def _audit(trials: Trials, heralded: Array, shot: int, path: ShotPath, used: Array) -> Array:
    """Return √(1 − exp(−2h)) of one shot, and ln(P/Q) of the counts that it drew.

    With many modes, one step stands for each of some equal stretches of them. Its terms of h add up
    over the stretch, and those of ln(P/Q) add up with random signs. The steps of the `heralded`
    modes are always judged, since their counts need not be typical.
    """
    task, judged = trials.task, _judged(trials.task)
    offsets = np.random.default_rng([SEED, shot]).random(judged)
    weights = np.zeros(task.modes)
    weights[heralded] = 1
    weights[((np.arange(judged) + offsets) * task.modes / judged).astype(int)] = task.modes / judged
    h = log_ratio = 0.0
    for solved in solve(trials.matrices, path, np.flatnonzero(weights)):
        better, own = solved.chances(*Depth.beyond(task)), count_chances(used[solved.steps])
        counts, weight = path.counts[solved.steps], weights[solved.steps]
        h -= float(weight @ np.log1p(-np.minimum(hellinger(better, own), 1 - 1e-16)))
        logs = _log_chances_of(counts, better) - _log_chances_of(counts, own)
        log_ratio += float(weight**0.5 @ logs)
    return np.array([math.sqrt(-math.expm1(-2 * h)), log_ratio])


def audited(trials: Trials, numbers: Array, count: int, heralded: Array) -> tuple[Array, Array]:
    """Return the two figures of `_audit` for these shots, until `count` of them were not exact.

    A shot whose every photon was in the focus needs no audit, and both its figures are 0.
    """
    parts, at_once = [], min(trials.task.panel, count)
    if trials.shots_for_one > 1:  # few shots would take as long as many
        at_once = max(trials.task.panel, min(count, _REPORTED_AT_ONCE))
    for first in range(0, len(numbers), at_once):
        shots = numbers[first : first + at_once]
        paths, used = trials.paths(shots)
        is_exact = _is_exact(trials.matrices, np.array([path.counts for path in paths]), used)
        rows = np.flatnonzero(~is_exact)[:count].tolist()
        count -= len(rows)
        parts.append(found := np.zeros((len(shots) if count else rows[-1] + 1, 2)))
        calls = (partial(_audit, trials, heralded, shots[at], paths[at], used[at]) for at in rows)
        with one_blas_thread():
            found[rows] = np.reshape(list(in_threads(calls, trials.threads)), (-1, 2))
        if not count:
            break
    distances, log_ratios = np.concatenate(parts).T
    return distances, log_ratios


def excess_shares(log_ratios: Array) -> Array:
    """Return for each accepted shot the share of its probability that the exact chain lacks.

    A condition can pick counts from a conditional's tail, where Q may be off by a large factor
    although h is small. Given the condition, a path's exact probability is its approximate one
    times L/⟨L⟩, with L = P/Q. So the mean of max(0, 1 − L/⟨L⟩) is the distance between the two.
    One shot from L's long tail could decide its mean, so its few largest values are cut down.
    """
    highest = np.sort(log_ratios)[-2 - math.isqrt(len(log_ratios)) // 4]
    ratios = np.exp(log_ratios.clip(max=highest) - highest)
    return (1 - ratios / ratios.mean()).clip(0)
