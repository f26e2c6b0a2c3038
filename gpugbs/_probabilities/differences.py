"""The probability of any readings, as an alternating sum of F in as many digits as it needs.

Exactly c of N pixels are hit with the chance C(N, c)·Σⱼ (−1)^(c−j)·C(c, j)·F(z = j/N). A clipped
reading has F(z = 1) less all lower ones. A detector that counts is the limit of many pixels.
"""

import decimal
import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from gpugbs._background import stop_if_abandoned
from gpugbs._errors import CapacityError
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.kernel import Block, Kernel, stages_of
from gpugbs._types import Array

_COUNTING = 10**30  # pixels, with which two photons share one far more rarely than rounding shows
_MOST_WORK = 2e11
_LOG_TOLERANCE = -8  # decimal, like the two below
_LOG_NOISE = -25  # beside the chance for independent photons, a smaller sum is the state's rounding
_ENTRIES_AT_ONCE = 1 << 18

Nodes: TypeAlias = list[tuple[Fraction, int]]  # z, and its weight


def nodes_of(readout: Readout, reading: int) -> Nodes:
    pixels = readout.pixels or _COUNTING

    def weight(hit: int, j: int) -> int:
        return int(math.comb(pixels, hit) * math.comb(hit, j) * (-1) ** (hit - j))

    if reading != readout.most or not readout.clips:
        return [(Fraction(j, pixels), weight(reading, j)) for j in range(reading + 1)]
    lower = [
        (Fraction(j, pixels), -sum(weight(hit, j) for hit in range(j, reading)))
        for j in range(reading)
    ]
    return [*lower, (Fraction(1), 1)]


def work(kernel: Kernel, readings: Array, digits: int = 0) -> float:
    """In double precision, or with so many digits."""
    stages = np.bincount(stages_of(kernel.main.chances[:, 0]), minlength=len(readings) + 1)
    terms, sizes = np.cumprod(readings + 1.0), stages.sum() + 2 - np.append(0, stages.cumsum())
    steps = np.append(terms, terms[-1]) @ ((sizes[:-1] ** 3 - sizes[1:] ** 3) / 3 + 30)
    steps += terms[-1] * np.sum((kernel.sizes[1:] + 2) ** 3 / 3 + 30)
    return float(steps * (600 + digits**2 / 10 if digits else 8) + 3e5 * stages.sum())


def log_sum(kernel: Kernel, readout: Readout, readings: Array) -> float:
    """log p(s)/p(0), to six digits or better."""
    _check_work(kernel, readings, 0)
    nodes = [nodes_of(readout, reading) for reading in readings.tolist()]
    means = kernel.dark.copy()
    for bordered, chances in kernel.blocks:
        light = np.abs(bordered.diagonal(axis1=1, axis2=2)) / 2 + bordered[:, -1] ** 2
        means += np.einsum("dpa,pa->d", chances, light[:, :-1])
    guess = float(readings @ np.log10(means.clip(1e-300, 1) / readings))
    size = sum(math.log10(sum(abs(weight) for _, weight in each)) for each in nodes)
    # An error in one step grows with the brightness, and so with the exponent.
    growth = math.log10(10 * (kernel.sizes.sum() + 1) * (1 - kernel.log_vacuum))
    if size < 15:
        with np.errstate(all="ignore"):
            total, magnitude = _sums(kernel, nodes, float)
        if 0 < magnitude * 10 ** (growth - 16 - _LOG_TOLERANCE) <= total < math.inf:
            return math.log(total)
    digits = max(28, math.ceil(size + growth - guess - _LOG_TOLERANCE) + 4)
    while True:
        _check_work(kernel, readings, digits)
        with decimal.localcontext(
            decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        ):
            total, magnitude = _sums(kernel, nodes, Decimal)
            error = float(magnitude.log10()) + growth - digits
            if total > 0 and error <= float(total.log10()) + _LOG_TOLERANCE:
                return float(total.ln())
        if error < guess + _LOG_NOISE:
            return -math.inf
        digits += max(20, digits // 2)


def _check_work(kernel: Kernel, readings: Array, digits: int) -> None:
    if work(kernel, readings, digits) > _MOST_WORK:
        cause = f" that cancel so heavily that they need {digits} digits" * bool(digits)
        raise CapacityError(
            f"the probability of these readings in {len(readings)} coupled detectors takes too "
            f"long: it sums {np.prod(readings + 1.0):.3g} determinants{cause}"
        )


def _integrated(bordered: Array, z: Array) -> tuple[Array, Any]:
    """Integrate out the first quadratures, one for each z. Return the rest, and the determinant."""
    determinants: Any = 1
    for at in range(z.shape[-1]):
        pivots, links = 1 - z[..., at] * bordered[..., 0, 0], bordered[..., 0, 1:]
        scaled = links * (z[..., at] / pivots)[..., None]
        bordered = bordered[..., 1:, 1:] + scaled[..., None] * links[..., None, :]
        determinants = determinants * pivots
    return bordered, determinants


def _sums(kernel: Kernel, nodes: list[Nodes], number: type) -> tuple[Any, Any]:
    """Σ term and Σ|term|. Terms share the elimination of the earlier detectors' quadratures."""

    def numbers(values: Array) -> Any:
        return values if number is float else np.frompyfunc(Decimal, 1, 1)(values)

    stages, entries = stages_of(kernel.main.chances[:, 0]), np.sum((kernel.sizes[1:] + 1) ** 2)
    main, *others = (Block(*map(numbers, each)) for each in kernel.blocks)

    def from_stage(stage: int, rest: Array, z: Array, weights: Array) -> Array:
        """`rest` is a stack of what is left of the main part, and `z` has the points so far."""
        stop_if_abandoned()
        if len(rest) > 1 and rest.size + len(rest) * entries > _ENTRIES_AT_ONCE:
            halves = slice(len(rest) // 2), slice(len(rest) // 2, None)
            return np.add(*(from_stage(stage, rest[own], z[own], weights[own]) for own in halves))
        if stage < len(nodes):
            own = np.array([number(at.numerator) / at.denominator for at, _ in nodes[stage]])
            factors = np.array([number(weight) for _, weight in nodes[stage]])
            weights = np.outer(weights, factors * np.exp(own * number(kernel.dark[stage]))).ravel()
            rest = rest.repeat(len(own), axis=0)
            z = np.column_stack([z.repeat(len(own), axis=0), np.tile(own, len(z))])
        if (is_known := stages == stage).any():
            rest, determinants = _integrated(rest, z @ main.chances[: z.shape[1], 0, is_known])
            weights = weights / np.sqrt(determinants)
        if stage < len(nodes):
            return from_stage(stage + 1, rest, z, weights)
        exponents = rest[:, 0, 0]
        for bordered, chances in others:
            corners, determinants = _integrated(bordered, np.tensordot(z, chances, 1))
            weights = weights / np.sqrt(determinants.prod(axis=1))
            exponents = exponents + corners.sum(axis=(1, 2, 3))
        terms = weights * np.exp(exponents)
        return np.array([terms.sum(), np.abs(terms).sum()])

    total, magnitude = from_stage(0, main.bordered, numbers(np.zeros((1, 0))), numbers(np.ones(1)))
    return total, magnitude
