"""Estimate the error of the cavity method by comparing the sampler's paths with the audit's.

The state is a pure one under a random displacement γ. A shot draws γ, and a heterodyne outcome z
for every mode. It then replaces those outcomes by counts, one mode in each *step*. The count comes
from the mode's *conditional* distribution, given the earlier counts and the later z. A *chain* is
the whole sequence of steps, and a *path* is all that a shot draws: γ, z and the counts.

The sampler's conditionals Q treat only a few earlier photons, the *focus*, exactly. The others act
through mean *fields* in the modes that they occupy. The *audit* (`audit.py`) recomputes the
conditionals more accurately, and stands in for the exact ones, P. It does so for *trials*, which
are shots of a fixed seed (`trials.py`).

A sample is a part of its path, so the variation distance between exact and approximate samples is
at most that between their paths. γ and z are drawn exactly, so only the conditionals differ. Along
a path, let h = −Σ ln Σₙ√(Pₙ·Qₙ) over the modes. The estimate is the mean of √(1 − exp(−2h)), since
two distributions with the overlap Σ√(P·Q) = exp(−h) are at most that far apart. It is no strict
bound, as h varies from path to path. `error.py` also compares the shots with exact marginals, and
states the larger of the two estimates to the user.

The `task` describes one shot: it has `photons` on average, a step has `occupied` earlier modes with
photons on average, `brightest` is the largest mean count, and `work` is the time to draw it.
`Depth.beyond(task)` is the audit's accuracy. It has a `focus` of 12 to 18 photons. The other modes
respond to a change in their fields, and the audit keeps one more order of that response than the
sampler does.

A run may have a *condition* on its shots, and those that meet it are *accepted*. A herald is one
that demands given counts of the *heralded* modes. A condition can magnify the error, so
`excess_shares` estimates that of the accepted shots from the ratio P/Q of their counts.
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

# So many steps of a shot are audited, if it has over MANY_MODES (1,024) modes. On a random circuit
# of 5,104 modes that stands in for a large experiment, ten times as many moved the error by 2%.
_JUDGED = 64
_REPORTED_AT_ONCE = 128  # shots whose conditionals are held together
_LEAST_CHANCE = 1e-11  # below which a conditional's list of probabilities may have ended


def audit_work(task: Cavity) -> float:
    """Estimate the work of drawing and auditing one shot, in complex multiply-adds.

    A step has a table of the focus's subsets, the fields of the occupied modes, and a list of
    counts that grows with the brightest mode. The factors are rough weights for their times, and
    are not derived.

    The table is priced for a focus of at most twice the mean photons, since few shots would fill a
    larger one. The fields take a term for each occupied mode and for each pair of them, and 6·10⁶
    is the overhead of a shot.
    """
    focus, judged = min(Depth.beyond(task).focus, 2 * task.photons), _judged(task)
    step = 2 * (focus + 4) * 2.0**focus + 3000 * task.occupied + 25 * task.occupied**2
    return task.work + 6e6 + judged * (step + 4000 * task.brightest**0.5 + 300 * task.brightest)


def _judged(task: Cavity) -> int:
    """Return how many steps of a shot are audited."""
    return task.modes if task.modes <= MANY_MODES else _JUDGED


def _is_exact(state: CavityState, counts: Array, conditionals: Array) -> Array:
    """Tell for each shot whether the focus held all earlier photons, at every coupled mode.

    `counts` is shots × modes, and `conditionals` has the sampler's record of each of those steps.
    A record gives the mode's state as a polynomial in a† times a Gaussian, and the polynomial's
    degree is the number of photons in the focus. A mode is *coupled* if the pure state makes pairs
    of photons between it and another mode. The photons of any other mode affect no later step, and
    its own degree is 0.
    """
    # `strengths` is positive just for the coupled modes, and DEGREE is the degree's place in a
    # record.
    photons = counts * (is_coupled := state.strengths > 0)
    before = photons.cumsum(axis=1) - photons
    return (conditionals[..., DEGREE].real == before * is_coupled).all(axis=1)


def _log_chances_of(counts: Array, chances: Array) -> Array:
    """Return the logarithm of each row's entry for its count.

    `chances` is steps × counts. A count beyond its list gets the list's last entry, and no chance
    is taken as less than _LEAST_CHANCE, so the logarithms stay finite.
    """
    listed = chances[np.arange(len(counts)), counts.clip(max=chances.shape[1] - 1)]
    return np.log(listed.clip(_LEAST_CHANCE))


def _audit(trials: Trials, heralded: Array, shot: int, path: ShotPath, used: Array) -> Array:
    """Return √(1 − exp(−2h)) of one shot, and ln(P/Q) of the counts that it drew.

    With many modes, one step stands for each of some equal stretches of them. Its terms of h add up
    over the stretch, and those of ln(P/Q) add up with random signs. The steps of the `heralded`
    modes are always judged, since their counts need not be typical.

    `shot` is the trial's number, and `used` has the sampler's conditional for each mode. A step's
    *weight* is the number of steps that it stands for. A sum of so many terms with random signs
    grows as the root of their number, so ln(P/Q) takes the root of the weight. A heralded step has
    the weight 1, unless it is also the one that is picked for its stretch.
    """
    task, judged = trials.task, _judged(trials.task)
    # One step is picked at random in each stretch. If all are judged, a stretch is a single mode.
    offsets = np.random.default_rng([SEED, shot]).random(judged)
    weights = np.zeros(task.modes)
    weights[heralded] = 1
    weights[((np.arange(judged) + offsets) * task.modes / judged).astype(int)] = task.modes / judged
    h = log_ratio = 0.0
    # `solve` finds the fields at the judged steps, and yields them for some `steps` at a time.
    # `better` and `own` are then P and Q, as steps × counts.
    for solved in solve(trials.matrices, path, np.flatnonzero(weights)):
        better, own = solved.chances(*Depth.beyond(task)), count_chances(used[solved.steps])
        counts, weight = path.counts[solved.steps], weights[solved.steps]
        # `hellinger` is 1 − Σ√(P·Q). The cap keeps h finite where the two have no overlap.
        h -= float(weight @ np.log1p(-np.minimum(hellinger(better, own), 1 - 1e-16)))
        logs = _log_chances_of(counts, better) - _log_chances_of(counts, own)
        log_ratio += float(weight**0.5 @ logs)
    return np.array([math.sqrt(-math.expm1(-2 * h)), log_ratio])


def audited(trials: Trials, numbers: Array, count: int, heralded: Array) -> tuple[Array, Array]:
    """Return the two figures of `_audit` for these shots, until `count` of them were not exact.

    A shot whose every photon was in the focus needs no audit, and both its figures are 0.

    `numbers` lists the trials, and `heralded` the modes whose steps are always judged. Each result
    has an entry for every shot that was looked at. Once `count` have been audited, all later shots
    are left out, even exact ones that are already drawn. Their zeros would lower the mean, since
    the inexact shots among them go unaudited.
    """
    # The shots are drawn a *panel* at a time, which is the number that share one matrix product.
    parts, at_once = [], min(trials.task.panel, count)
    # `shots_for_one` shots take no longer to draw than one. It exceeds 1 with the option `block`,
    # which renews the fields by matrix products. At least a whole panel is then drawn at a time,
    # since the spare shots cost nothing.
    if trials.shots_for_one > 1:
        at_once = max(trials.task.panel, min(count, _REPORTED_AT_ONCE))
    for first in range(0, len(numbers), at_once):
        shots = numbers[first : first + at_once]
        # This draws the shots, and gives the sampler's conditionals too. `trials.matrices` is the
        # state, in the form that the sampler and the audit read.
        paths, used = trials.paths(shots)
        is_exact = _is_exact(trials.matrices, np.array([path.counts for path in paths]), used)
        rows = np.flatnonzero(~is_exact)[:count].tolist()
        count -= len(rows)
        # `count` is what remains to be audited. Once it is 0, this part ends at its last audit.
        parts.append(found := np.zeros((len(shots) if count else rows[-1] + 1, 2)))
        calls = (partial(_audit, trials, heralded, shots[at], paths[at], used[at]) for at in rows)
        # The audits run side by side, so each gets only one thread of BLAS.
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

    `log_ratios` has ln L for each of n ≥ 2 shots. The 1 + √n/4 largest are lowered to the next one,
    which is a chosen rule. L is then divided by that value, which drops out of L/⟨L⟩ and prevents
    an overflow.
    """
    highest = np.sort(log_ratios)[-2 - math.isqrt(len(log_ratios)) // 4]
    ratios = np.exp(log_ratios.clip(max=highest) - highest)
    return (1 - ratios / ratios.mean()).clip(0)
