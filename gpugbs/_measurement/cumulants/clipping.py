"""A bound on how much a detector's largest reading can change a joint cumulant."""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

_TERMS = (1, 2, 6, 26, 150)  # the products of moments in a cumulant of each order
_HIGH_POWER = 32  # the norm that Hölder's inequality takes of the readings that are not clipped
# The values of s that Chernoff's bound tries, as shares of the largest s that it allows.
_STEPS = np.concatenate([np.geomspace(1e-4, 0.5, 24), 1 - np.geomspace(0.4, 0.01, 8)])


def clipping_bound(state: State, readout: Readout, tuples: Array) -> Array:
    """Return, for each tuple, a bound on the change of its cumulant if the clipping is left out.

    A cumulant is linear in each reading, so the clipping can be left out one detector at a time.
    Each step changes it by the cumulant of the counts that are cut off with the other readings.
    Hölder's inequality bounds every term of that by a product of norms.

    `readout.most` is the largest reading. `whole` holds the logarithms of the norms of the counts,
    and `cut_off` those of their parts above that reading.
    """
    order = tuples.shape[1]
    assert readout.most is not None
    whole = log_excess_norms(state, readout, 0, _HIGH_POWER)[tuples]
    # Hölder's exponents must have inverses that add up to 1, and order − 1 of them are high.
    cut_off = log_excess_norms(state, readout, readout.most, 1 / (1 - (order - 1) / _HIGH_POWER))[
        tuples
    ]
    logs = whole.sum(axis=1, keepdims=True) - whole + cut_off
    return _TERMS[order - 1] * np.exp(logs).sum(axis=1)


def log_excess_norms(state: State, readout: Readout, limit: int | Array, power: float) -> Array:
    """Bound the logarithm of ⟨max(n − limit, 0)^power⟩^(1/power), for the count n of each detector.

    This is Chernoff's bound, from F(1 + s) = ⟨(1 + s)ⁿ⟩ at the best of some values of s. If the
    light at a detector has N photons beside its displacement, no quadrature has an excess above
    ν = N + √(N² + N), and ln F(1 + s) ≤ (s·⟨n⟩ + s²·ν²)/(1 − s·ν).
    """
    photons = state.routes.applied(np.abs(state.single_modes.n))[:, None]
    means = (np.abs(state.detected_means()) + readout.dark_counts(state.detectors))[:, None]
    widest = photons + np.sqrt(photons**2 + photons)
    steps = _STEPS / (widest + means / (limit + power) + 1e-300)
    log_generating = (steps * means + (steps * widest) ** 2) / (1 - steps * widest)
    rates = np.log1p(steps)
    # For x ≥ 0 and a rate r, x^power ≤ (power/(e·r))^power·exp(r·x). Here exp(r) = 1 + s.
    return (np.log(power / rates) - 1 + (log_generating - rates * limit) / power).min(axis=-1)
