"""The probability of each number of clicks, from the chances that sets of detectors are dark.

Let eⱼ be the sum of those chances over all sets of j among the m detectors. Then c clicks have the
probability P(c) = Σⱼ (−1)^(j − m + c)·C(j, m − c)·eⱼ. That alternating sum can be far smaller than
its terms, so the eⱼ are computed in as many digits as it needs, up to about 93 and within a budget
of work.

A detector is *dark* if it does not click. The formula is inclusion and exclusion for exactly m − c
dark detectors. X and d are the excess and the centre of `_states/moments.py`: the covariance above
the vacuum's, and half the mean. Work is time, counted in complex multiply-adds.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import DarkSums, SumsBySize
from gpugbs._backends.tasks.widths import DOUBLE_DOUBLE, rounding_of, work_of
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.vacuum import quadratures
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

_TOLERANCE = 1e-9  # the relative error that is aimed for; up to 100 times as much is accepted
# These number formats are tried in turn, and have about 31, 50 and 93 digits. A width is the number
# of doubles in one number. The first format is floating-point, and the two others are fixed-point,
# with one double for the whole part and 24 bits in each further one (`_backends/tasks/widths.py`).
_WIDTHS = (DOUBLE_DOUBLE, 8, 14)
# A format beyond the first is tried only if it takes at most so many complex multiply-adds. That is
# a chosen budget, of about ten seconds for each group of coupled detectors.
_MOST_WORK = 5e10
_ENTRY_ROUNDING = 2e-16  # the relative error of an entry of the excess X (`_states/moments.py`)


def click_totals_work(state: State) -> float:
    """Estimate the work of `log_click_totals`, if double-double numbers are enough."""
    # A group of m coupled detectors has 2^m sets, and 10⁷ is an empirical allowance for its set-up.
    # The cap at 200 keeps the estimate finite. `work_of` gives the work of one set's chance, its
    # *term*, at a width.
    sizes = np.minimum([len(group) for group in state.detector_groups], 200)
    return float(np.sum(work_of(DOUBLE_DOUBLE) * np.exp2(sizes) + 1e7))


def log_click_totals(state: State, readout: Readout) -> Array:
    """Return the log probabilities of 0 … m clicks, for a state without internal modes.

    An entry is NaN if the widest affordable numbers cannot resolve it, or if the rounding of the
    state's moments could have spoilt it.
    """
    dark = readout.dark_counts(state.modes)
    # An amplifier of the gain g = exp(mean dark count) stands in for the dark counts, as
    # `pixels.py` explains: either divides the chance that a detector is dark by g. The amplifier
    # multiplies the light by g, which `attenuated` does with a share above 1, and adds g − 1
    # photons of noise to ⟨a†a⟩, which is the matrix `normal`.
    moments = state.moments.attenuated(np.exp(dark))
    moments = replace(moments, normal=moments.normal + np.diag(np.expm1(dark)))
    logs, errors = np.zeros(1), np.full(1, -np.inf)
    # The clicks of independent groups add up, so their distributions are convolved. `groups` lists
    # the modes of each, and `reduced` gives the moments of those modes alone.
    for group in moments.groups:
        own, own_errors = _of_group(moments.reduced(group))
        # A product of p ± a and q ± b is off by at most a·(q + b) + p·b. All four are logs here.
        errors = np.logaddexp(
            _convolved(errors, np.logaddexp(own, own_errors)), _convolved(logs, own_errors)
        )
        logs = _convolved(logs, own)
    return np.where(errors <= logs + math.log(100 * _TOLERANCE), logs, np.nan)


def _convolved(first: Array, second: Array) -> Array:
    """Convolve two sequences that are given by their logarithms, and return the logarithms."""
    logs = np.full(len(first) + len(second) - 1, -np.inf)
    for shift, each in enumerate(second):
        logs[shift : shift + len(first)] = np.logaddexp(
            logs[shift : shift + len(first)], first + each
        )
    return logs


def _of_group(moments: Moments) -> tuple[Array, Array]:
    """Return the logs of the probabilities of 0 … m clicks in one group, and of their errors."""
    m = len(moments.amplitude)
    # The back end wants the quadratures in the order x₁, p₁, x₂, p₂, …. `own` lists their indices
    # in X and d in that order, given that a mode's p lies m entries after its x.
    own = quadratures(np.arange(m), m)
    excess, centre = moments.excess[np.ix_(own, own)], moments.centre[own]
    # `growth` is a term's error in units of one rounding. It rises with the m modes that are
    # eliminated, with the brightest mode, and with the exponent, which is of the order of |d|². The
    # weights 10 and 30 are empirical.
    growth = 10 * (m + 1) * (1 + excess.max() + 30 * centre @ centre)
    for width in _WIDTHS:
        # The back end leaves e₀ … e_m in `stack.sums`, as fractions with all their digits. This
        # task shares no data among its rows, hence the empty `Shared`. `[None]` makes a stack of
        # one state, which is the task's only row.
        stack = SumsBySize(excess[None], centre[None])
        cpu_backend().execute(DarkSums(width), Shared(), stack)
        # The error of eⱼ is `sizes[j]` times that of a term. Floating-point numbers have a relative
        # error, so it is eⱼ itself. Fixed-point ones have an absolute error in each of the C(m, j)
        # terms.
        sizes = [
            float(e) if width == DOUBLE_DOUBLE else math.comb(m, j)
            for j, e in enumerate(stack.sums)
        ]
        logs, errors = np.empty((2, m + 1))
        for clicks in range(m + 1):
            # These are the factors of the eⱼ in P(c). The sum is exact, and its log is taken in two
            # parts because it may lie below the range of a double.
            weights = [
                math.comb(j, m - clicks) * (-1) ** ((j - m + clicks) % 2) for j in range(m + 1)
            ]
            chance = Fraction(
                sum(weight * e for weight, e in zip(weights, stack.sums, strict=True))
            )
            logs[clicks] = (
                math.log(chance.numerator) - math.log(chance.denominator) if chance > 0 else -np.inf
            )
            # `rounding_of` gives the error of one operation at this width.
            error = growth * rounding_of(np.array(width)) * (np.abs(weights) @ np.array(sizes))
            # The 10⁻²⁹⁰ keeps the logarithm finite if the error has underflowed.
            errors[clicks] = math.log(error + 1e-290)
        wider = next((each for each in _WIDTHS if each > width), None)
        if (
            (errors <= logs + math.log(_TOLERANCE)).all()
            or not wider
            or work_of(wider) * 2**m > _MOST_WORK
        ):
            break
    # An entry of X that is off by δ acts like δ thermal photons, which add or take away a click.
    # `log_noise` is log δ, with the error of each row's largest entry added up over the rows.
    with np.errstate(divide="ignore"):
        log_noise = np.log(_ENTRY_ROUNDING * np.abs(excess).max(axis=1).sum())
    # Probability thus leaks from c clicks to c and c ± 1 with the factor δ, and to c ± 2 with δ².
    # The last takes two such photons, or the pair that an error δ in ⟨aa⟩ makes with the chance δ².
    # The five powers belong to the shifts −2 … 2, so the result has two extra entries at each end.
    moved = _convolved(logs, log_noise * np.array([2, 1, 1, 1, 2]))
    return logs, np.logaddexp(errors, moved[2:-2])
