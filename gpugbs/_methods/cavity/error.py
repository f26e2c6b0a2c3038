"""The stated error: an estimate of the variation distance between the samples and exact ones.

The exact and the approximate chain share γ and z, so the distance between their samples is at most
that between their paths. Along a path, let h = −Σ ln Σₙ√(Pₙ·Qₙ) over the modes, for the two
conditionals. The stated error is the mean of √(1 − exp(−2h)), with the audit as exact.
"""

import math
from functools import partial

import numpy as np

from gpugbs import _random
from gpugbs._backends.select import cpu_backend
from gpugbs._background import in_threads
from gpugbs._blas import one_blas_thread
from gpugbs._methods.cavity.audit import Depth, ShotPath, count_chances, hellinger, solve
from gpugbs._methods.cavity.set_up import CavitySetUp
from gpugbs._tasks.cavity import DEGREE, Cavity, CavityBatch, CavityState
from gpugbs._types import Array

_SEED = 0x636176697479
_MANY_MODES = 1024  # above this, the audit is in single precision, and judges only some steps
_JUDGED = 64
_LEAST_SHOTS, _USUAL_SHOTS, _MOST_SHOTS = 8, 100, 1024
_EXACT_FOR_EACH = 16  # shots that need no audit are cheap, and show how rare the others are
_QUICK_WORK, _MOST_WORK = 1.5e10, 6e11  # for more than the usual shots, and for the usual ones


def audit_work(task: Cavity) -> float:
    """That of one shot with its audit."""
    focus, judged = min(Depth.beyond(task).focus, 2 * task.photons), _judged(task)
    step = 2 * (focus + 4) * 2.0**focus + 3000 * task.occupied + 25 * task.occupied**2
    return task.work + 6e6 + judged * (step + 4000 * task.brightest**0.5 + 300 * task.brightest)


def audited_shots(task: Cavity) -> int:
    work = audit_work(task)
    usual = min(_USUAL_SHOTS, max(_LEAST_SHOTS, _MOST_WORK / work))
    return int(max(usual, min(_MOST_SHOTS, _QUICK_WORK / work)))


def _judged(task: Cavity) -> int:
    return task.modes if task.modes <= _MANY_MODES else _JUDGED


def paths(
    own: CavitySetUp, focus: int, shots: Array, threads: int
) -> tuple[CavityState, list[ShotPath], Array]:
    """The matrices, and these shots of the fixed seed with the sampler's conditionals."""
    task, key = own.task(focus), _random.key_of(_SEED)
    precision = "double" if task.modes <= _MANY_MODES or own.needs_double else "single"
    state = own.matrices(precision, threads)
    batch = CavityBatch.of(task, key, shots, 0 * shots, True)
    cpu_backend(precision, threads).execute(task, state, batch)
    with one_blas_thread():
        z, g = state.begin(_random.normals(key, shots, 0 * shots, _random.NOISE, task.normals))
    return state, list(map(ShotPath, z, g, batch.counts)), batch.conditionals


def _is_exact(state: CavityState, counts: Array, conditionals: Array) -> Array:
    """Whether each shot's polynomials held all the photons before them, at every coupled mode."""
    photons = counts * (is_coupled := state.strengths > 0)
    before = photons.cumsum(axis=1) - photons
    return (conditionals[..., DEGREE].real == before * is_coupled).all(axis=1)


def _distance(task: Cavity, state: CavityState, shot: int, path: ShotPath, used: Array) -> float:
    """√(1 − exp(−2h)) of one shot. It judges one step in each of some equal stretches of modes."""
    judged, h = _judged(task), 0.0
    offsets = np.random.default_rng([_SEED, shot]).random(judged)
    steps = ((np.arange(judged) + offsets) * task.modes / judged).astype(int)
    for solved in solve(state, path, steps):
        each = hellinger(solved.chances(*Depth.beyond(task)), count_chances(used[solved.steps]))
        h -= np.log1p(-np.minimum(each, 1 - 1e-16)).sum() * task.modes / judged
    return math.sqrt(-math.expm1(-2 * h))


def distances(own: CavitySetUp, focus: int, count: int, threads: int) -> Array:
    """Those of the first shots, until `count` of them are not exact. They are found only once."""
    task, known, most = own.task(focus), own.errors.get(focus, np.zeros(0)), _EXACT_FOR_EACH * count
    while len(known) < most and (missing := count - int(np.count_nonzero(known))) > 0:
        shots = len(known) + np.arange(min(task.panel, max(missing, len(known))))
        state, all_paths, used = paths(own, focus, shots, threads)
        inexact = ~_is_exact(state, np.array([path.counts for path in all_paths]), used)
        rows = np.flatnonzero(inexact)[:missing].tolist()
        found = np.zeros(rows[-1] + 1 if len(rows) == missing else len(shots))
        calls = (partial(_distance, task, state, shots[at], all_paths[at], used[at]) for at in rows)
        with one_blas_thread():
            found[rows] = np.maximum(list(in_threads(calls, threads)), np.finfo(float).tiny)
        own.errors[focus] = known = np.append(known, found)
    return known[: min(most, (known != 0).cumsum().searchsorted(count) + 1)]


def stated_error(own: CavitySetUp, focus: int, threads: int) -> tuple[float, float]:
    """The error, and its standard error."""
    each = distances(own, focus, audited_shots(own.task(focus)), threads)
    return float(each.mean()), float(each.std(ddof=1) / math.sqrt(len(each)))
