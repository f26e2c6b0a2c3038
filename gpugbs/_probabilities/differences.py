"""The probability of any readings, as an alternating sum in as many digits as it needs.

The sum is over values of the generating function F(z) = ⟨∏ zᵢ^nᵢ⟩ of the photon counts nᵢ
(`near_vacuum.py`). So F(j/N) is the chance that all of a detector's photons land in j given ones of
its N pixels. Exactly c pixels are hit with the chance C(N, c)·Σⱼ (−1)^(c−j)·C(c, j)·F(z = j/N). A
reading is *clipped* if it is the detector's largest, and so stands for all higher ones too. It then
has F(z = 1) less all lower ones. A detector that counts is the limit of many pixels.

The points z at which a reading needs F are that reading's *nodes*. This is the slowest algorithm,
and the last resort of all the others.

The sum for a pattern has a term for each choice of one node in every occupied detector. Everything
is divided by F(0) = p(0), the probability that no detector reads anything.

The algorithm is slowest for distinguishable inputs. Each adds a mode of its own, whose light
reaches several detectors, so its two rows must be eliminated anew for every term of the sum.

A `NearVacuum` holds F's matrix A, bordered by its vector b, as a *main* part and further
independent parts, each of which is a source whose photons may reach any of several detectors. A is
the sum of a term from B, which pairs photons, and one from C, which makes the state mixed, and b
comes from the loops γ (`_states/bargmann.py`). The quadratures of the main part are integrated out
in *stages*: stage i takes those that reach only detector i, and the last stage those that reach
several.

Its `blocks` are stacks of equally large parts, and the first holds the main part alone. A block has
the term from B with the border as `pairing`, the term from C as `mixing`, and their sum as
`bordered`. Its `chances`, as detectors × parts × quadratures, are those with which a quadrature's
light reaches a detector, and `stages_of` finds the stages from them. `sizes` counts the quadratures
of each part, `dark` has each detector's mean dark count, and `log_vacuum` is ln F(0).

With a diagonal Z that holds each quadrature's z, and apart from dark counts, F(z)/F(0) is
exp(bᵀ·Z·(I − A·Z)⁻¹·b)/√det(I − Z·A). A `Readout` describes the detectors: `pixels` is N, or None
if they count, `most` is their largest reading, and `clips` says that this reading is clipped.
"""

import decimal
import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.near_vacuum import NearVacuum, stages_of
from gpugbs._probabilities.waiting import announce
from gpugbs._states.elimination import as_decimals, integrated, with_digits

_MOST_WORK = 2e11  # in complex multiply-adds, which is about a minute
# This is log₁₀ of the relative error that is accepted. Errors and sizes below are decimal
# logarithms too. The error is only estimated, so this asks for two digits more than are promised.
_LOG_TOLERANCE = -8
# A sum counts as zero if it is 10³⁴ times smaller than the smallest term that the pattern's hafnian
# could have (see `_light`). The 34 is a chosen margin. A larger one would cost more digits for each
# pattern that is truly impossible.
_LOG_NOISE = -34
_ENTRIES_AT_ONCE = 1 << 18  # a stack of matrices with more entries is halved, to bound the memory

Nodes: TypeAlias = list[tuple[Fraction, int]]  # each point z, with the factor of F(z) in the sum


def nodes_of(pixels: int, reading: int, is_clipped: bool) -> Nodes:
    """Return the points of F, and their weights, whose sum is the chance of one reading.

    For a clipped reading r, the point j/N gets −Σ C(N, c)·(−1)^(c−j)·C(c, j) from the readings
    j ≤ c < r. That sum is (−1)^(r−j)·C(N, j)·C(N − j − 1, r − j − 1).
    """
    if is_clipped:  # less all lower readings, whose weights at each point add up in closed form
        weights = [
            (-1) ** (reading - j)
            * math.comb(pixels, j)
            * math.comb(pixels - j - 1, reading - j - 1)
            for j in range(reading)
        ]
        return [*((Fraction(j, pixels), each) for j, each in enumerate(weights)), (Fraction(1), 1)]
    ways = math.comb(pixels, reading)
    return [
        (Fraction(j, pixels), (-1) ** (reading - j) * ways * math.comb(reading, j))
        for j in range(reading + 1)
    ]


def _log_weights(pixels: int, reading: int) -> float:
    """Return about log₁₀ Σ|weight| of a reading's nodes, without computing any of them.

    For c of N pixels the sum is C(N, c)·2^c. `log_falling` is ln N!/(N − c)!.
    """
    # With very many pixels, the difference of two log-gamma values would cancel.
    if reading * 10**6 < pixels:
        log_falling = reading * math.log(pixels)
    else:
        log_falling = math.lgamma(pixels + 1) - math.lgamma(pixels - reading + 1)
    return (log_falling - math.lgamma(reading + 1) + reading * math.log(2)) / math.log(10)


def work(near_vacuum: NearVacuum, readings: Array, digits: int = 0) -> float:
    """Estimate the work of the sum in double precision, or with so many decimal digits.

    The unit is the time of a complex multiply-add. The steps of the elimination are counted, at
    n³/3 for n quadratures. The time of a step, and the fixed allowances, are empirical weights.
    """
    # `stages` counts the quadratures of each stage, and `terms` the choices of nodes up to each
    # detector, with a cap that keeps it finite. `sizes` has about the rows that are left before
    # each stage and after the last, so a stage takes the difference of two cubes, and 30 steps of
    # overhead. The other parts are eliminated whole for each term. The 2 that is added to the
    # quadratures is a rough allowance for the border.
    stages = np.bincount(stages_of(near_vacuum.main.chances[:, 0]), minlength=len(readings) + 1)
    terms = np.exp(np.log1p(readings).cumsum().clip(max=600))
    sizes = stages.sum() + 2 - np.append(0, stages.cumsum())
    steps = np.append(terms, terms[-1]) @ ((sizes[:-1] ** 3 - sizes[1:] ** 3) / 3 + 30)
    steps += terms[-1] * np.sum((near_vacuum.sizes[1:] + 2) ** 3 / 3 + 30)
    # An exponential in decimals takes a number of products that grows with the digits, and is given
    # the empirical weight of digits/4 steps. It costs nothing if its argument is zero.
    is_displaced = any(block.pairing[:, -1].any() for block in near_vacuum.blocks)
    # A displaced state needs one for each term, and a detector with dark counts one for each node.
    steps += digits / 4 * (terms[-1] * is_displaced + (readings + 1.0) @ (near_vacuum.dark > 0))
    # A step costs 8 in doubles and 600 + digits²/10 in decimals, and 3·10⁵ is for each quadrature
    # of the main part.
    return float(steps * (600 + digits**2 / 10 if digits else 8) + 3e5 * stages.sum())


def _light(near_vacuum: NearVacuum) -> tuple[Array, Array]:
    """Return log₁₀ of two rough weights of a photon in each detector: a typical one, and the least.

    A photon gives the pattern's hafnian two vertices, a ket and a bra. They can be matched to other
    photons by B, which gives |B|² for two photons, or by C, or each can take its loop γ. So the
    typical weight is about |B| + |C| + |γ|², with the largest entries in the mode's row. It is
    added up over the modes by their chances of reaching the detector, with the mean dark count.

    The least weight takes the smallest entries that are not zero: the square of one of B or γ, for
    the ket and the bra, or one of C, times the square of the chance. A dark count may be smaller
    still, and no weight is above 1. The squares only err on the low side, so any pattern that has a
    term at all has one that is no smaller than the product of these weights.
    """
    typical, weakest = (
        near_vacuum.dark.copy(),
        np.where(near_vacuum.dark > 0, near_vacuum.dark, 1).clip(max=1),
    )
    logs = np.log10(weakest)
    # The matrices are parts × rows × rows, with each mode's x and p adjacent and b as the last row
    # and column. `chances` is detectors × parts × quadratures.
    for pairing, mixing, chances in near_vacuum.blocks:
        # `light` is for each quadrature, and a mode has two, hence the halves.
        light = np.abs(pairing[:, :-1, :-1]).max(axis=2, initial=0) / 2 + pairing[:, -1, :-1] ** 2
        light += np.abs(mixing[:, :-1]).max(axis=2, initial=0) / 2
        typical += np.einsum("dpa,pa->d", chances, light)
        # The size of a complex entry counts, and not that of its real or imaginary part.
        # Those two parts stand in the mode's rows x and p. Zeros are replaced by 1, whose log is 0.
        sizes = [np.hypot(each[:, :-1:2], each[:, 1:-1:2]) for each in (pairing, mixing)]
        pairs, single = (np.log10(np.where(each > 0, each, 1).min(axis=2)) for each in sizes)
        shares = np.log10(np.where(chances > 0, chances, 1))[..., ::2]
        own = (np.minimum(2 * pairs, single) + 2 * shares) * (chances[..., ::2] > 0)
        logs = np.minimum(logs, own.min(axis=(1, 2), initial=0))
    return np.log10(typical.clip(1e-300)), logs


def log_sum(near_vacuum: NearVacuum, readout: Readout, readings: Array) -> float:
    """Return log p(s)/p(0) to six digits or better, or refuse at once if that takes too long.

    `readings` has the reading of each detector of `near_vacuum`, and none of them is 0. The result
    is −inf if the sum counts as zero. The sum is tried in doubles if it may keep its digits there,
    and then in ever more decimal digits, until its error is small enough.
    """
    _check_work(near_vacuum, readings, digits=0)
    typical, weakest = _light(near_vacuum)
    # n photons of the weight w give about wⁿ/n!, which is taken as (w/n)ⁿ. So `guess` is a rough
    # log₁₀ of the result, which only sets the digits of the first try, and below `floor` the result
    # counts as zero. `size` will be log₁₀ of the terms, so about size − guess digits cancel.
    guess = float(readings @ np.minimum(typical - np.log10(readings), 0))
    floor = float(readings @ (weakest - np.log10(readings))) + _LOG_NOISE
    # A counting detector is given N pixels. Two photons share one with the chance 1/N, and a
    # pattern with one photon more then passes for this one. That pattern can be far likelier, as
    # when its extra photon completes a pair. So N allows for a ratio of 1/w², with the least weight
    # w, and for 16 digits beyond that. The lower limit of 10³⁰ is a further margin.
    pixels = readout.pixels or 10 ** max(30, math.ceil(16 - 2 * weakest.min()))
    size = sum(_log_weights(pixels, reading) for reading in readings.tolist())
    # `growth` is log₁₀ of a term's error in units of one rounding. It rises with the number of
    # quadratures that are eliminated, and with the exponent, for which |log F(0)| stands. The
    # factor 10 is a margin.
    growth = math.log10(10 * (near_vacuum.sizes.sum() + 1) * (1 + abs(near_vacuum.log_vacuum)))
    growth += _log_gain(near_vacuum)
    # 28 digits are the default of `decimal`, and the 4 are a margin.
    digits = max(28, math.ceil(size + growth - guess - _LOG_TOLERANCE) + 4)
    # Terms above 10¹⁵ leave double precision no chance. Smaller ones are tried in it first.
    if size >= 15:
        _check_work(near_vacuum, readings, digits)
    nodes = [
        nodes_of(pixels, reading, readout.clips and reading == readout.most)
        for reading in readings.tolist()
    ]
    if size < 15:
        with np.errstate(all="ignore"):
            total, magnitude = _sums(near_vacuum, nodes, float)
        # A double has 16 digits, so the error is about magnitude·10^(growth − 16).
        if 0 < magnitude * 10 ** (growth - 16 - _LOG_TOLERANCE) <= total < math.inf:
            return math.log(total)
    while True:
        _check_work(near_vacuum, readings, digits)
        # `announce` tells the user how long this will take, if the wait is noticeable.
        # `with_digits` sets the precision of the decimals, and lifts the limits on their range.
        announce(work(near_vacuum, readings, digits))
        with with_digits(digits):
            total, magnitude = _sums(near_vacuum, nodes, Decimal)
            # `adjusted` is the decimal exponent, so it is log₁₀ rounded down.
            error = magnitude.adjusted() + 1 + growth - digits
            if total > 0 and error <= total.adjusted() + _LOG_TOLERANCE:
                # Twenty digits of the logarithm are enough to fill a double.
                return float(total.ln(decimal.Context(20)))
        # The state's entries are doubles, and their rounding can take a probability of 0 below 0.
        # So a sum that is negative by more than its error counts as zero too.
        if error < floor or (total < 0 and error < total.adjusted()):
            return -math.inf
        # Add the digits that would take the error below `floor`, but no more than double them. At
        # least 20 are added, so that a further try is worth its time.
        digits += max(20, min(digits, math.ceil(error - floor) + 1))


def _log_gain(near_vacuum: NearVacuum) -> float:
    """Return log₁₀ of the most that the pivots of a bright state can magnify an error.

    For 0 ≤ z ≤ 1, no pivot of I − Z·A is below 1 − q, where q is the largest eigenvalue of A. It
    approaches 1 for bright light. The floor of 10⁻¹⁶ is the rounding of q.
    """
    blocks = (block.bordered[:, :-1, :-1] for block in near_vacuum.blocks)
    largest = max(np.linalg.eigvalsh(each).max(initial=0) for each in blocks)
    return -math.log10(max(1 - largest, 1e-16))


def _check_work(near_vacuum: NearVacuum, readings: Array, digits: int) -> None:
    """Refuse a sum that would take too long with so many digits, where 0 means double precision."""
    if work(near_vacuum, readings, digits) > _MOST_WORK:
        cause = f" that cancel so heavily that they need {digits} digits" if digits else ""
        raise CapacityError(
            f"the probability of these readings in {len(readings)} coupled detectors takes too "
            f"long: it sums {Decimal(math.prod((readings + 1).tolist())):.3g} determinants{cause}"
        )


def _integrated(bordered: Array, z: Array) -> tuple[Array, Any]:
    """Integrate out the first quadratures, one for each z. Return the rest, and the determinant.

    `bordered` is a stack of matrices, and the last axis of `z` runs over the quadratures. With
    Z = diag(z), the determinant is that of I − Z·A on those quadratures, and the last corner gains
    their share of F's exponent. `_states/elimination.py` does the steps for I + A·diag(loss), with
    any numbers as the loss, so it is given −z. The axis of the quadratures goes first for it.
    """
    return integrated(bordered, np.moveaxis(-z, -1, 0))


def _sums(near_vacuum: NearVacuum, nodes: list[Nodes], number: type) -> tuple[Any, Any]:
    """Return Σ term and Σ|term| over all choices of nodes, in the type `number`.

    That type is float or Decimal. Terms that agree in the earlier detectors' nodes share the
    elimination of those detectors' quadratures.
    """

    def numbers(values: Array) -> Any:
        return values if number is float else as_decimals(values)

    # `stages` has the stage of each quadrature of the main part. `entries` counts the matrix
    # entries of the other parts, which each term needs too.
    stages, entries = (
        stages_of(near_vacuum.main.chances[:, 0]),
        np.sum((near_vacuum.sizes[1:] + 1) ** 2),
    )
    # The two terms of A are added only after the conversion, so that decimals keep the smaller one.
    (main, main_chances), *others = (
        (numbers(pairing) + numbers(mixing), numbers(chances))
        for pairing, mixing, chances in near_vacuum.blocks
    )

    def from_stage(stage: int, rest: Array, z: Array, weights: Array) -> Array:
        """Sum over the nodes of the detector `stage` and of all later ones.

        The arrays have a row for each choice of the earlier nodes. `rest` has what is left of the
        main part, `z` the points chosen so far, and `weights` the product of their factors over the
        roots of the determinants so far. Return Σ term and Σ|term| in one array.
        """
        # This raises an error if nobody waits for the result any more, as after Ctrl-C.
        stop_if_abandoned()
        if len(rest) > 1 and rest.size + len(rest) * entries > _ENTRIES_AT_ONCE:
            halves = slice(len(rest) // 2), slice(len(rest) // 2, None)
            return np.add(*(from_stage(stage, rest[own], z[own], weights[own]) for own in halves))
        if stage < len(nodes):
            # Combine each row with each node of this detector. Its dark counts give F the factor
            # exp(dark·z).
            own = np.array([number(at.numerator) / at.denominator for at, _ in nodes[stage]])
            factors = np.array([number(weight) for _, weight in nodes[stage]])
            weights = np.outer(
                weights, factors * np.exp(own * number(near_vacuum.dark[stage]))
            ).ravel()
            rest = rest.repeat(len(own), axis=0)
            z = np.column_stack([z.repeat(len(own), axis=0), np.tile(own, len(z))])
        # A quadrature's own z is the sum of the detectors' z, weighted by its chances to reach
        # them.
        if (is_known := stages == stage).any():
            rest, determinants = _integrated(rest, z @ main_chances[: z.shape[1], 0, is_known])
            weights = weights / np.sqrt(determinants)
        if stage < len(nodes):
            return from_stage(stage + 1, rest, z, weights)
        # Only the corner of the main part is left, which holds its exponent. The other parts depend
        # on all detectors, and their corners come as rows × parts × 1 × 1.
        exponents = rest[:, 0, 0]
        for bordered, chances in others:
            corners, determinants = _integrated(bordered, np.tensordot(z, chances, 1))
            weights = weights / np.sqrt(determinants.prod(axis=1))
            exponents = exponents + corners.sum(axis=(1, 2, 3))
        terms = weights * np.exp(exponents)
        return np.array([terms.sum(), np.abs(terms).sum()])

    total, magnitude = from_stage(0, main, numbers(np.zeros((1, 0))), numbers(np.ones(1)))
    return total, magnitude
