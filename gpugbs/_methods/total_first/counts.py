"""Draw how many photons each input mode holds, and how many each amplifier adds.

This is the compiled first half of a shot (see `method.py`). The state is a mixture of pure states,
each of which is a product over the *input* modes. An input with the squeezing λ and the *loop* c is
in the state exp(λ·a†²/2 + c·a†)|0⟩, and γ are the same loops in the output modes. An *amplifier*
adds photons by a classical process, to those that enter it (`_states/amplifiers.py`).

A *trial* draws the inputs' loops c, which are random in a mixed state, and then each count by
inverting its cumulative distribution. Trials are repeated until the total is accepted. To make that
likely, the state may have been *tilted*, which weighs n photons by tiltⁿ (`inputs.py`). That
changes nothing at a fixed total. Under a cap on the total, the tilt is at most 1, and is undone by
rejecting some trials. A pure state with a fixed total can instead have tables, from which the
counts are drawn given that total, with no rejection (`_draw_given_total`).

An input has the Fock amplitudes aₙ of `_states/fock.py` for b = λ, where a₀ = 1. It holds n photons
with the probability |aₙ|²/Z, where

    Z = exp((|c|² + λ·Re c²)/(1 − λ²))/√(1 − λ²).

A mixed state that holds mostly pairs rarely has an odd total. If one is asked for, a trial chooses
an input and the loops with a weight that bounds that input's chance of an odd count
(`_favour_odd`). It draws an odd count there with its probability over that bound, or else fails
(`_draw_odd`). The bound thus cancels, and no outcome is missed, since an odd total has at least one
odd count. Each outcome then has its true weight once for each of its odd counts, which `_try_shot`
divides out.

An *attempt* is one try at the whole shot, and takes as many trials as it needs. `next_amplitude` is
the recurrence aₙ = (c·aₙ₋₁ + √(n − 1)·λ·aₙ₋₂)/√n, and is passed those two roots. numba compiles
each `kernel` for Python to call, and each `helper` for compiled callers alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.random import ADDED, COUNTS, NOISE, fill_normal, fill_uniform
from gpugbs._core.types import Array
from gpugbs._states.fock import next_amplitude

_ROWS_PER_CLAIM = 64  # the shots that a thread takes at a time
# Above this mean, a Poisson count is sought outwards from the most likely one. The value is chosen,
# and is large enough for three terms of Stirling's series to be right to about 10⁻¹⁵.
_BRIGHT = 50.0


class Law(NamedTuple):
    """The distribution of the counts, as plain arrays for compiled code.

    `loops` and each row of `noise` hold complex numbers as pairs of reals: first the inputs' c, and
    then the outputs' γ.

    The *rank* is the number of standard normal numbers that the loops depend on, and is 0 for a
    pure state.
    """

    squeezing: Array  # λ
    loops: Array  # their means
    noise: Array  # rank × loops: what each standard normal number adds to them
    least: int  # the least and the most photons that are accepted
    most: int
    tilt: float  # a total n is kept with probability tilt^(most − n)
    # For a pure state with a fixed total: P(input j holds k), and P(inputs j … hold k together).
    # Both are known up to a factor for each j, and `remaining` has a last row for no inputs at all.
    # For any other state or total, they have no rows.
    single: Array
    remaining: Array
    amplifiers: Array  # the index of the one behind each input, or a negative number
    d: Array  # for each amplifier: its gain is 1/(1 − d)
    widths: Array  # the number of modes of each amplifier
    # For an odd total that is rare, the running sums of `odd_weights`. Otherwise it is empty.
    odd: Array


class Drawn(NamedTuple):
    """The counts and the loops that were drawn for a batch of shots."""

    counts: Array  # shots × inputs
    added: Array  # shots × amplifiers
    loops: Array  # a pure state has one row for all shots


@helper
def _draw_poisson(mean: float, uniform: float) -> int:
    """Draw a Poisson count with a large mean, in about √mean steps.

    The counts are tried outwards from the most likely one, k, in the order k, k + 1, k − 1 …. P(k)
    comes from Stirling's series, in a form in which no large terms cancel.

    That form is P(k) = exp(−stirling − deviance)/√(2πk), where `stirling` is log
    k! − log(√(2πk)·(k/e)ᵏ), and `deviance` is k·log(k/mean) + mean − k. `below` and `above` are the
    probabilities of `low` and `high`, and each is taken off `uniform` until that is used up. If
    rounding leaves a little over, the search ends where the terms are negligible, at 10⁻²⁵.
    """
    low = high = int(mean)
    k = float(low)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    deviance = k * math.log1p((k - mean) / mean) + (mean - k)
    below = above = math.exp(-stirling - deviance) / math.sqrt(2 * math.pi * k)
    uniform -= below
    while uniform >= 0 and above > 1e-25:
        high += 1
        above *= mean / high
        uniform -= above
        if uniform >= 0 and low > 0:
            below *= low / mean
            low -= 1
            uniform -= below
            if uniform < 0:
                return low
    return high


@helper
def _draw_added(d: float, tickets: int, uniform: float) -> int:
    """Draw how many photons an amplifier adds, by inverting a negative binomial distribution.

    `tickets` is the number of its modes plus that of the photons which enter it.

    For T tickets, a photons are added with the probability C(a + T − 1, a)·dᵃ·(1 − d)^T. That is
    held as weight·unit, where the unit starts as (1 − d)^T and takes over factors of 10²⁰⁰ from the
    weight. If rounding leaves the sum short of `uniform`, the loop ends at a negligible term beyond
    the median.
    """
    log_unit = tickets * math.log1p(-d)
    added, weight, unit = 0, 1.0, math.exp(log_unit)
    cumulative = unit
    while uniform >= cumulative and (cumulative < 0.5 or weight * unit > 1e-25):
        weight *= d * (added + tickets) / (added + 1)
        added += 1
        if weight > 1e200:  # the first terms underflow for many modes
            weight, log_unit = weight * 1e-200, log_unit + math.log(1e200)
            unit = math.exp(log_unit)
        cumulative += weight * unit
    return added


@helper
def _draw_count(squeezing: float, c: complex, uniform: float, most: int) -> int:
    """Return the input's count at which the cumulative probability passes `uniform`.

    If that is beyond `most`, the result is some number beyond `most`.
    """
    # `log_norm` is the exponent of Z, written in the two parts of c. `unit` is 1/Z, and so the
    # chance of no photon. Without squeezing the count is Poissonian, with the mean |c|².
    gap = 1 - squeezing * squeezing
    log_norm = c.real**2 / (1 - squeezing) + c.imag**2 / (1 + squeezing)
    if squeezing == 0 and log_norm > _BRIGHT:
        return _draw_poisson(log_norm, uniform)
    unit = math.sqrt(gap) * math.exp(-log_norm) if log_norm else math.sqrt(gap)
    if uniform < unit:
        return 0
    previous, current, root, count, cumulative = 0j, 1 + 0j, 0.0, 0, unit
    while count <= most:
        count += 1
        last_root, root = root, math.sqrt(count)
        following = next_amplitude(squeezing, c, previous, current, last_root, root)
        previous, current = current, following
        weight = current.real**2 + current.imag**2
        if weight > 1e200:  # Z overflows for bright modes, so the amplitudes are scaled down
            previous, current, weight = previous * 1e-100, current * 1e-100, weight * 1e-200
            log_norm -= math.log(1e200)
            unit = math.sqrt(gap) * math.exp(-log_norm)
        cumulative += weight * unit
        # Rounding can leave the sum short of a uniform that is within 1e-15 of 1. So the search
        # also ends beyond the median, once two terms in a row are negligible. One would not do,
        # since every odd term is 0 if c is. The count that is returned must itself be possible.
        exhausted = cumulative > 0.5 and (weight + abs(previous) ** 2) * unit < 1e-25
        if uniform < cumulative or (exhausted and weight > 0):
            break
    return count


def odd_weights(squeezing: Array, loops: Array, noise: Array) -> Array:
    """Return the weights by which an input is chosen to hold an odd count, as inputs × 3.

    The columns are |mean c|² and the variances of Re c and Im c, all divided by 1 − λ². Given c, an
    odd count has the chance (1 − exp(−2x))/2 ≤ x, with x = |c|²/(1 − λ²).

    That is because the mean of (−1)ⁿ is exp(−2x). `loops` has the inputs' mean c, and `noise` is
    inputs × rank, with what each standard normal number adds to c. Both are complex.
    """
    parts = np.abs(loops) ** 2, (noise.real**2).sum(axis=1), (noise.imag**2).sum(axis=1)
    return np.column_stack(parts) / (1 - squeezing[:, None] ** 2)


@helper
def _favour_odd(law: Law, uniforms: Array, normals: Array) -> int:
    """Choose the input that is to hold an odd count, and return its index.

    `normals` is changed in place, so that its density is weighted by that input's `_odd_bound`.

    That bound is a sum of three parts, which are the columns of `odd_weights`. `uniforms[0]` picks
    an input and a part together. Part 0 is a constant, and leaves the normal numbers alone. Parts 1
    and 2 are the squares of the noise in Re c and in Im c, so they reweight one direction of
    `normals`.
    """
    chosen = 0
    while chosen < len(law.odd) - 1 and law.odd[chosen] <= uniforms[0] * law.odd[-1]:
        chosen += 1
    mode, part = chosen // 3, chosen % 3
    if part:  # a normal u that is weighted by u² is ±√(u² + χ₂²)
        # `axis` is that direction, `size` its squared length, and `along` the noise, so that u is
        # along/√size. The weight u² turns the square of u from a χ² number of one degree of freedom
        # into one of three. The two that are added give −2·log(1 − uniform).
        axis, size, along = law.noise[:, 2 * mode + part - 1], 0.0, 0.0
        for index in range(len(axis)):
            size, along = size + axis[index] ** 2, along + axis[index] * normals[index]
        longer = math.sqrt(along**2 - 2 * size * math.log1p(-uniforms[1]))
        for index in range(len(axis)):
            normals[index] += (math.copysign(longer, along) - along) * axis[index] / size
    return mode


@helper
def _odd_bound(squeezing: float, c: complex, mean: complex) -> float:
    """Return an upper bound on the chance of an odd count, given the loop c and its mean.

    It is the x of `odd_weights`, with |c|² ≤ 2·(|mean|² + |c − mean|²). Its mean over the noise is
    thus twice the sum of that input's weights.
    """
    return 2 * (abs(mean) ** 2 + abs(c - mean) ** 2) / (1 - squeezing**2)


@helper
def _draw_odd(squeezing: float, c: complex, target: float, most: int) -> int:
    """Return the odd count at which the odd counts' probabilities add up to `target`.

    If they do not reach it by `most`, the result is `most` + 1, which rejects the trial.

    `target` is a uniform number times `_odd_bound`, so each odd count comes with its probability
    over that bound.
    """
    log_norm = c.real**2 / (1 - squeezing) + c.imag**2 / (1 + squeezing)
    # The amplitudes start from 1/√Z, so that their squares are probabilities.
    previous, current = 0j, (1 - squeezing**2) ** 0.25 * math.exp(-log_norm / 2) + 0j
    for count in range(1, most + 1):
        roots = math.sqrt(count - 1), math.sqrt(count)
        previous, current = current, next_amplitude(squeezing, c, previous, current, *roots)
        target -= count % 2 * abs(current) ** 2
        if target < 0:
            return count
    return most + 1


@helper
def _draw_given_total(law: Law, uniforms: Array, counts: Array, left: int) -> None:
    """Draw the inputs' counts one after another, given that they add up to `left`.

    An input holds k with a weight that is its own chance of k, times the chance that the later
    inputs hold left − k. The first loop sums those weights, and the second finds where a uniform
    share of the sum is used up. If rounding leaves some over, the last possible count is taken.
    """
    for mode in range(len(counts)):
        single, others, total = law.single[mode], law.remaining[mode + 1], 0.0
        for count in range(left + 1):
            total += single[count] * others[left - count]
        remaining, chosen = uniforms[mode] * total, 0
        for count in range(left + 1):
            weight = single[count] * others[left - count]
            if weight > 0:
                chosen = count
                if weight > remaining:
                    break
                remaining -= weight
        counts[mode] = chosen
        left -= chosen


@helper
def _add_noise(law: Law, normals: Array, loops: Array, first: int, last: int) -> None:
    """Set loops[first:last] to their means plus the noise that these normal numbers give."""
    out = loops[first:last]
    for index in range(len(out)):
        out[index] = law.loops[first + index]
    # An axis is a row of the noise. Four axes at a time spare most loads and stores, and `& -4`
    # rounds their number down to a multiple of 4.
    whole = len(law.noise) & -4
    for axis in range(0, whole, 4):
        a, b = law.noise[axis, first:last], law.noise[axis + 1, first:last]
        c, d = law.noise[axis + 2, first:last], law.noise[axis + 3, first:last]
        p, q, r, s = normals[axis], normals[axis + 1], normals[axis + 2], normals[axis + 3]
        for index in range(len(out)):
            out[index] = out[index] + p * a[index] + q * b[index] + r * c[index] + s * d[index]
    for axis in range(whole, len(law.noise)):
        kick, normal = law.noise[axis, first:last], normals[axis]
        for index in range(len(out)):
            out[index] += normal * kick[index]


@helper
def _amplify(
    law: Law, key: Array, shot: int, trial: int, counts: Array, added: Array, uniforms: Array
) -> int:
    """Draw how many photons each amplifier adds to these counts, and return their sum.

    `added` first collects each amplifier's tickets for `_draw_added`, and then takes the result.
    `uniforms` is room for a number for each amplifier.
    """
    for amplifier in range(len(added)):
        added[amplifier] = law.widths[amplifier]
    for mode in range(len(counts)):
        if law.amplifiers[mode] >= 0:
            added[law.amplifiers[mode]] += counts[mode]
    fill_uniform(uniforms, key, shot, trial, ADDED)
    total = 0
    for amplifier in range(len(added)):
        added[amplifier] = _draw_added(law.d[amplifier], added[amplifier], uniforms[amplifier])
        total += added[amplifier]
    return total


@helper
def _try_shot(
    law: Law, key: Array, shot: int, trial: int, drawn: Drawn, row: int, scratch: Array
) -> bool:
    """Make one trial at a shot, write it to `row` of `drawn`, and say whether it is accepted.

    `scratch` holds a uniform number for each input, one for the acceptance and one for each
    amplifier, then the normal numbers, and last two uniform numbers for `_favour_odd`.

    `key`, `shot` and `trial` select the random numbers, and COUNTS, NOISE and ADDED name
    independent sequences of them (`_core/random.py`). Here `modes` is the number of inputs.
    """
    counts, added = drawn.counts[row], drawn.added[row]
    modes, rank, loops = len(counts), len(law.noise), drawn.loops[min(row, len(drawn.loops) - 1)]
    uniforms, normals = scratch[: modes + 1], scratch[modes + 1 + len(added) : -2]
    fill_uniform(uniforms, key, shot, trial, COUNTS)
    if len(law.single):
        # A law has these tables only if there is no amplifier, or one for all inputs (see
        # `Inputs.is_direct`). What it adds then depends on the inputs' sum alone, so the caller
        # has drawn that given the total. The inputs hold the rest, and no trial is rejected.
        _draw_given_total(law, uniforms, counts, law.most - (added[0] if len(added) else 0))
        return True
    # `odd_mode` is the input that is made to hold an odd count, or −1 if there is none.
    total, odd_counts, odd_mode = 0, 0, -1
    if rank:
        fill_normal(normals, key, shot, trial, NOISE)
        if len(law.odd):
            fill_uniform(scratch[-2:], key, shot, trial, ADDED)  # it has no amplifiers
            odd_mode = _favour_odd(law, scratch[-2:], normals)
        _add_noise(law, normals, loops, 0, 2 * modes)
    for mode in range(modes):
        c, squeezing = complex(loops[2 * mode], loops[2 * mode + 1]), law.squeezing[mode]
        if mode == odd_mode:
            bound = _odd_bound(squeezing, c, complex(law.loops[2 * mode], law.loops[2 * mode + 1]))
            counts[mode] = _draw_odd(squeezing, c, bound * uniforms[mode], law.most - total)
        else:
            counts[mode] = _draw_count(squeezing, c, uniforms[mode], law.most - total)
        total, odd_counts = total + counts[mode], odd_counts + counts[mode] % 2
        if total > law.most:
            return False
    if len(added):
        spare = scratch[modes + 1 : modes + 1 + len(added)]
        total += _amplify(law, key, shot, trial, counts, added, spare)
    if not law.least <= total <= law.most:
        return False
    # Any input with an odd count could have been the chosen one, so the trial is kept with the
    # chance 1/odd_counts. The test of the tilt may use the same uniform number, because the two
    # never both reject: an odd count is forced only for a fixed total, where tilt⁰ = 1.
    if odd_mode >= 0 and uniforms[modes] * odd_counts >= 1:
        return False
    # The tilt has weighed this total by tilt^total, and this test makes that tilt^most for all.
    if law.tilt < 1 and uniforms[modes] >= law.tilt ** float(law.most - total):
        return False
    if rank:
        # The outputs' loops are computed only for a trial that is accepted.
        _add_noise(law, normals, loops, 2 * modes, len(loops))
    return True


@kernel
def _draw_rows(law: Law, identities: Any, drawn: Drawn, scratch: Array, counter: Array) -> None:
    """Claim rows from the shared `counter`, and repeat trials at each until one is accepted.

    `identities` holds the key, and each row's shot and attempt, which select its random numbers.

    `claim` returns the next number that no thread has taken. `cancelled` says that the threads have
    been told to stop, as after Ctrl-C.
    """
    key, shots, attempts = identities
    first = _ROWS_PER_CLAIM * claim(counter)
    while first < len(shots):
        for row in range(first, min(first + _ROWS_PER_CLAIM, len(shots))):
            trial = attempts[row] << 32  # the low 32 bits count the trials within this attempt
            while not _try_shot(law, key, shots[row], trial, drawn, row, scratch):
                if cancelled(counter):
                    return
                trial += 1
        first = _ROWS_PER_CLAIM * claim(counter)


def draw(
    law: Law, key: Array, shots: Array, attempts: Array, added: Array, threads: int, work: float
) -> Drawn:
    """Draw the counts and the loops of these shots, on several threads.

    `added` is filled in, unless the law has tables for a fixed total, which take it as given.
    `work` is the estimate for the whole batch, and decides how many threads are worth using.

    Row i is attempt `attempts[i]` at the shot `shots[i]`, and `added` is shots × amplifiers. The
    loops of the result are complex numbers, and not pairs of reals.
    """
    modes, rank = len(law.squeezing), len(law.noise)
    loops = np.empty((len(shots), len(law.loops))) if rank else law.loops[None].copy()
    drawn = Drawn(np.empty((len(shots), modes), dtype=np.int32), added, loops)

    def take_rows(_: int, counter: Array) -> None:
        # The layout is that of `_try_shot`. Of the 4, one number is for the acceptance and two are
        # for `_favour_odd`. The fourth is a spare normal number, since those are made in pairs.
        scratch = np.empty(modes + len(law.d) + 4 + rank)
        _draw_rows(law, (key, shots, attempts), drawn, scratch, counter)

    # `share` calls `take_rows` on each thread, with its index and a common counter, and waits for
    # them all. `useful_threads` allows no more threads than there are full claims or work for, but
    # at least one.
    share(take_rows, useful_threads(threads, len(shots) // _ROWS_PER_CLAIM, work), work)
    return drawn._replace(loops=loops.view(np.complex128))
