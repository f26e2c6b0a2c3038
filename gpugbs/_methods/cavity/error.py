"""The stated error: an estimate of the variation distance between the samples and exact ones.

The exact and the approximate chain share γ and z, so the distance between their samples is at most
that between their paths. Along a path, let h be the sum of the squared Hellinger distances between
the two conditionals. The stated error is the mean of √(1 − exp(−2h)), with the audit as exact.
"""

import math
from functools import partial

import numpy as np

from gpugbs import _random
from gpugbs._backends.select import cpu_backend
from gpugbs._background import in_threads
from gpugbs._blas import one_blas_thread
from gpugbs._methods.cavity.audit import Depth, ShotPath, audit, count_chances, hellinger
from gpugbs._methods.cavity.set_up import CavitySetUp
from gpugbs._tasks.cavity import Cavity, CavityBatch, CavityState
from gpugbs._types import Array

_SEED = 0x636176697479
_MANY_MODES = 1024  # above this, the audit is in single precision, and judges only some steps
_JUDGED = 64
_LEAST_SHOTS, _USUAL_SHOTS, _MOST_SHOTS = 8, 100, 1024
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
    state, batch = (
        own.matrices(precision, threads),
        CavityBatch.of(task, key, shots, 0 * shots, True),
    )
    cpu_backend(precision, threads).execute(task, state, batch)
    with one_blas_thread():
        z, g = state.begin(_random.normals(key, shots, 0 * shots, _random.NOISE, task.normals))
    return state, list(map(ShotPath, z, g, batch.counts)), batch.conditionals


def distances(own: CavitySetUp, focus: int, count: int, threads: int) -> Array:
    """√(1 − exp(−2h)) of the first shots. Those that were found before are kept."""
    task, judged = own.task(focus), _judged(own.task(focus))

    def distance(state: CavityState, shot: int, path: ShotPath, conditionals: Array) -> float:
        # One step from each of some equal stretches of the modes.
        offsets = np.random.default_rng([_SEED, shot]).random(judged)
        steps = ((np.arange(judged) + offsets) * task.modes / judged).astype(int)
        used, h = conditionals[steps], 0.0
        for part, chances in audit(state, path, steps, Depth.beyond(task)):
            h += hellinger(chances, count_chances(used[part])).sum() * task.modes / judged
        return math.sqrt(-math.expm1(-2 * h))

    while len(known := own.errors.get(focus, np.zeros(0))) < count:
        shots = np.arange(len(known), min(count, len(known) + task.panel))
        state, *drawn = paths(own, focus, shots, threads)
        calls = (
            partial(distance, state, *each) for each in zip(shots.tolist(), *drawn, strict=True)
        )
        with one_blas_thread():
            own.errors[focus] = np.append(known, list(in_threads(calls, threads)))
    return known[:count]


def stated_error(own: CavitySetUp, focus: int, threads: int) -> tuple[float, float]:
    """The error, and its standard error."""
    each = distances(own, focus, audited_shots(own.task(focus)), threads)
    return float(each.mean()), float(each.std(ddof=1) / math.sqrt(len(each)))
