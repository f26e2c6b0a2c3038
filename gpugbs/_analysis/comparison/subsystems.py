"""The subsystems that are compared: the user's, or a series of growing ones.

A *subsystem* is a subset of the modes, on which a state is tested against its *rivals*. Those are
other hypotheses for the samples, such as thermal light. A mode here is what one detector sees.

A larger subsystem tells the hypotheses apart better, but its probabilities cost more. So the caller
goes through the growing series for as long as its budget of work lasts.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.types import Array
from gpugbs._states.state import State

# These are the numbers of modes in the default series. They are chosen, and rise slowly since the
# cost of a pattern grows exponentially with its photons.
_SIZES = (2, 4, 6, 8, 12, 16, 20, 24, 28, 32, 48, 64)
# The subsystems are taken from so many of the brightest modes. That chosen number keeps the
# covariance matrix small for a huge state.
_CANDIDATES = 320


def checked_subsystems(subsystems: Any, modes: int) -> list[Array]:
    """Return a user's subsystems as arrays of distinct modes below `modes`, or refuse them."""
    is_listed = isinstance(subsystems, Iterable) and not isinstance(subsystems, str)
    listed = list(subsystems) if is_listed else []
    if not listed or not all(isinstance(each, Iterable) for each in listed):
        raise ValueError(
            f"subsystems must be a list of one or more lists of modes, not {subsystems!r:.60}"
        )
    return [checks.distinct_modes("a subsystem", list(each), modes) for each in listed]


def growing(state: State) -> list[Array]:
    """Return nested subsystems, each adding the modes most correlated with those before it.

    The choice depends on the state alone, so the shots cannot bias it.

    There is one for each of `_SIZES`, but none is larger than the state. Each is a sorted array of
    modes. Correlated modes are taken because the rivals differ from the state mainly in their
    correlations.
    """
    # `detected_means` and `detected_covariance` are those of the photon counts, and `at_detectors`
    # gives the state of the light that reaches just these detectors.
    modes = np.sort((-state.detected_means()).argsort(kind="stable")[:_CANDIDATES])
    candidates = state.at_detectors(modes) if len(modes) < state.detectors else state
    covariance = candidates.detected_covariance()
    # A *link* is the squared correlation coefficient of two modes' photon counts. The 10⁻¹⁰⁰ avoids
    # a division by 0 for a mode without light. Links that are equal by symmetry differ in their
    # last digits, which could pick other modes on another machine. Rounded to 12 decimals they tie,
    # and `argmax` takes the first.
    scales = (np.abs(covariance.diagonal()) + 1e-100) ** -0.5
    links = np.round((covariance * np.outer(scales, scales)) ** 2, 12)
    np.fill_diagonal(links, 0)
    # The series starts from a mode of the strongest link. It then adds the mode whose links to
    # those chosen have the largest sum. `chosen` holds indices into `modes`.
    chosen = [int(links.max(axis=1).argmax())]
    while len(chosen) < min(len(modes), _SIZES[-1]):
        pulls = links[chosen].sum(axis=0)
        pulls[chosen] = -1
        chosen.append(int(pulls.argmax()))
    return [
        np.sort(modes[chosen[:size]])
        for size in sorted({min(size, len(chosen)) for size in _SIZES})
    ]
