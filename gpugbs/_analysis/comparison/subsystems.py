"""The subsystems that are compared: the user's, or a series of growing ones."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.types import Array
from gpugbs._states.state import State

_SIZES = (2, 4, 6, 8, 12, 16, 20, 24, 28, 32, 48, 64)
_CANDIDATES = 320  # the subsystems are chosen among so many of the brightest modes


def checked_subsystems(subsystems: Any, modes: int) -> list[Array]:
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
    """
    modes = np.sort((-state.detected_means()).argsort(kind="stable")[:_CANDIDATES])
    candidates = state.at_detectors(modes) if len(modes) < state.detectors else state
    covariance = candidates.detected_covariance()
    scales = (np.abs(covariance.diagonal()) + 1e-100) ** -0.5
    links = np.round((covariance * np.outer(scales, scales)) ** 2, 12)  # rounding decides no tie
    np.fill_diagonal(links, 0)
    # A link is a squared correlation coefficient. The series starts from the strongest one.
    chosen = [int(links.max(axis=1).argmax())]
    while len(chosen) < min(len(modes), _SIZES[-1]):
        pulls = links[chosen].sum(axis=0)
        pulls[chosen] = -1
        chosen.append(int(pulls.argmax()))
    return [
        np.sort(modes[chosen[:size]])
        for size in sorted({min(size, len(chosen)) for size in _SIZES})
    ]
