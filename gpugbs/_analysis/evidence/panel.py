"""The numbers behind one panel of a figure, which the results of all analyses make public."""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array


class Panel(NamedTuple):
    """Measured values beside the state's. Each array has one entry for each point."""

    of: Array  # what each point belongs to: a mode, a row of modes, a total or a bin's centre
    observed: Array
    expected: Array | None  # None if the state's values cannot be computed
    errors: Array | None  # the standard errors of observed − expected, or None if they are unknown


class Law(NamedTuple):
    """The probabilities of the totals 0, 1, 2 …, with standard errors that are 0 if it is exact."""

    probabilities: Array
    errors: Array

    @classmethod
    def exact(cls, probabilities: Array) -> "Law":
        return cls(probabilities, np.zeros(len(probabilities)))

    @classmethod
    def counted(cls, counts: Array) -> "Law":
        """Estimate the law from a histogram. A total that was never seen is not impossible."""
        shares = counts / (shots := counts.sum())
        return cls(shares, standard_errors(shares * (1 - shares), shots))


def standard_errors(variances: Array, shots: float) -> Array:
    """Return the errors of means over so many shots. None is below what one event would add."""
    return np.sqrt(variances.clip(1 / shots) / shots)


def total_panel(histogram: Array, law: Law | None) -> Panel:
    """Set the histogram of the shots' totals beside the state's law, up to the largest total."""
    shots, totals = histogram.sum(), np.arange(np.flatnonzero(histogram)[-1] + 1)
    observed = histogram[totals] / shots
    if law is None:
        return Panel(totals, observed, None, None)
    expected, errors = (np.pad(each, (0, len(totals)))[totals] for each in law)
    noise = standard_errors(expected * (1 - expected), shots)
    return Panel(totals, observed, expected, np.hypot(noise, errors))
