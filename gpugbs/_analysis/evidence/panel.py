"""The numbers behind one panel of a figure, which the results of all analyses make public.

A shot's *total* is the sum of its detectors' readings, and a *law* is the distribution of that.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array


class Panel(NamedTuple):
    """Measured values beside the state's. Each array has one entry for each point."""

    # This says what each point belongs to: a mode, a row of the modes that share a cumulant, a
    # total, or the centre of a histogram's bin.
    of: Array
    observed: Array
    expected: Array | None  # None if the state's values cannot be computed
    errors: Array | None  # the standard errors of observed − expected, or None if they are unknown


class Law(NamedTuple):
    """The probabilities of the totals 0, 1, 2 …, with standard errors that are 0 if it is exact."""

    probabilities: Array
    errors: Array

    @classmethod
    def exact(cls, probabilities: Array) -> "Law":
        """Return the law of probabilities that were computed, and so have no statistical error."""
        return cls(probabilities, np.zeros(len(probabilities)))

    @classmethod
    def counted(cls, counts: Array) -> "Law":
        """Estimate the law from the counts of shots with each total, with binomial errors.

        A total that was never seen is not impossible, so it gets the error of one event.
        """
        shares = counts / (shots := counts.sum())
        return cls(shares, standard_errors(shares * (1 - shares), shots))


def standard_errors(variances: Array, shots: float) -> Array:
    """Return the errors of means over so many shots, given the variances of a single shot.

    One event more would move a mean by 1/shots, and no error is taken to be smaller than that.
    """
    return np.sqrt(variances.clip(1 / shots) / shots)


def total_panel(histogram: Array, law: Law | None) -> Panel:
    """Set the histogram of the shots' totals beside the state's law, up to the largest total.

    `histogram` counts the shots of each total. The errors combine the binomial noise that the law
    predicts for so many shots with the law's own errors. A law that ends early is padded with
    zeros.
    """
    shots, totals = histogram.sum(), np.arange(np.flatnonzero(histogram)[-1] + 1)
    observed = histogram[totals] / shots
    if law is None:
        return Panel(totals, observed, None, None)
    expected, errors = (np.pad(each, (0, len(totals)))[totals] for each in law)
    noise = standard_errors(expected * (1 - expected), shots)
    return Panel(totals, observed, expected, np.hypot(noise, errors))
