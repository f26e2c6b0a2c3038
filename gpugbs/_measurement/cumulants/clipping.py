"""A bound on how much a detector's largest reading can change a joint cumulant.

A detector *clips* if it reports its largest reading in place of any higher one. The *norm* of a
random x for the power p is ⟨|x|ᵖ⟩^(1/p).
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

# The number of products of moments in a cumulant of the orders 1 to 5, each counted with the
# modulus of its coefficient. That is Σ (blocks − 1)! over the partitions of the variables.
_TERMS = (1, 2, 6, 26, 150)
# The power of the norm that Hölder's inequality takes of the other readings of a tuple. It is
# chosen high, since the tiny part that is cut off then gets a power near 1, where its norm is
# smallest. A still higher one would make the other norms grow.
_HIGH_POWER = 32
# The values of s that Chernoff's bound tries, as shares of the largest s that is considered. They
# crowd towards 0 and towards 1. Any s gives a valid bound, so the grid only sets how tight it is.
_STEPS = np.concatenate([np.geomspace(1e-4, 0.5, 24), 1 - np.geomspace(0.4, 0.01, 8)])


def clipping_bound(state: State, readout: Readout, tuples: Array) -> Array:
    """Return, for each tuple, a bound on the change of its cumulant if the clipping is left out.

    A cumulant is linear in each reading, so the clipping can be left out one detector at a time.
    Each step changes it by the cumulant of the counts that are cut off with the other readings.
    Hölder's inequality bounds every term of that by a product of norms.

    `readout.most` is the largest reading. `whole` holds the logarithms of the norms of the counts,
    and `cut_off` those of their parts above that reading.

    `tuples` is tuples × order, and lists detectors. A reading is at most its count, so the counts'
    norms serve for detectors with pixels too.
    """
    order = tuples.shape[1]
    assert readout.most is not None
    whole = log_excess_norms(state, readout, 0, _HIGH_POWER)[tuples]
    # Hölder's exponents must have inverses that add up to 1, and order − 1 of them are high.
    cut_off = log_excess_norms(state, readout, readout.most, 1 / (1 - (order - 1) / _HIGH_POWER))[
        tuples
    ]
    # Each column takes the cut-off part of one detector, and the whole counts of all others.
    logs = whole.sum(axis=1, keepdims=True) - whole + cut_off
    return _TERMS[order - 1] * np.exp(logs).sum(axis=1)


def log_excess_norms(state: State, readout: Readout, limit: int | Array, power: float) -> Array:
    """Bound the logarithm of ⟨max(n − limit, 0)^power⟩^(1/power), for the count n of each detector.

    This is Chernoff's bound, from F(1 + s) = ⟨(1 + s)ⁿ⟩ at the best of some values of s. If the
    light at a detector has N photons beside its displacement, no quadrature has an excess above
    ν = N + √(N² + N), and ln F(1 + s) ≤ (s·⟨n⟩ + s²·ν²)/(1 − s·ν). By the uncertainty principle,
    the extreme case has all N in one mode of squeezed vacuum, with the excesses N ± √(N² + N).

    The reason is that ln F is a sum over the principal quadratures, each with an excess v and with
    d² photons of the displacement. Each adds s·d²/(1 − s·v) − ln(1 − s·v)/2. As |v| ≤ ν, that is at
    most s·v/2 + (s·d² + s²·v²/4)/(1 − s·ν). The v/2 add up to N, the d² to ⟨n⟩ − N, and the v² to
    at most the 4N² + 2N of the extreme case, which is below 2ν².

    The count includes the dark counts. The result has an entry for each detector. An array `limit`
    must end in two axes of length 1, and its other axes come first in the result.
    """
    # `single_modes.n` is each mode's ⟨a†a⟩ about its mean, and `routes.applied` adds those up at
    # each detector, which gives N. `widest` is ν, and a quadrature's *excess* is (variance − 1)/2
    # if the vacuum's variance is 1. The arrays are detectors × values of s.
    photons = state.routes.applied(np.abs(state.single_modes.n))[:, None]
    means = (np.abs(state.detected_means()) + readout.dark_counts(state.detectors))[:, None]
    widest = photons + np.sqrt(photons**2 + photons)
    # The bound needs s < 1/ν. Where ν is small, the count is nearly Poissonian, and s need not go
    # beyond about (limit + power)/⟨n⟩, where the growth of ln F = s·⟨n⟩ outweighs the fall of the
    # last line's other terms. The denominator keeps to both limits, and the 10⁻³⁰⁰ avoids a
    # division by zero for the vacuum.
    steps = _STEPS / (widest + means / (limit + power) + 1e-300)
    log_generating = (steps * means + (steps * widest) ** 2) / (1 - steps * widest)
    rates = np.log1p(steps)
    # For x ≥ 0 and a rate r, x^power ≤ (power/(e·r))^power·exp(r·x). Here exp(r) = 1 + s.
    # With x = n − limit, the mean of exp(r·x) is F(1 + s)·exp(−r·limit).
    return (np.log(power / rates) - 1 + (log_generating - rates * limit) / power).min(axis=-1)
