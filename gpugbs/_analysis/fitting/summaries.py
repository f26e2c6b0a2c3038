"""The numbers of a fit that its table and its figure share."""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array

MOVED = 5.0  # the standard errors by which a parameter must move to count, as a check fails at 5σ


def chance_limit(moments: int) -> float:
    """Return the χ² for each moment that a right model stays below, even with correlations.

    That is five standard deviations of χ²/moments above 1, plus an empirical 0.1.
    """
    return 1.1 + 5 * (2 / moments) ** 0.5


class Residuals(NamedTuple):
    """All means and then the covariances of `pairs`, as measured and in the two models."""

    pairs: Array
    measured: Array
    errors: Array  # the standard errors of `measured`
    before: Array
    after: Array

    def sigmas(self) -> tuple[Array, Array]:
        """Return the data less the model in standard errors, before and after the fit."""
        return (self.measured - self.before) / self.errors, (
            self.measured - self.after
        ) / self.errors


class Change(NamedTuple):
    """What a fit did to one kind of parameter. The arrays have an entry for each parameter."""

    given: Array
    values: Array
    errors: Array
    places: Array  # the entries that were varied
    own_errors: Array  # without the error that all of this kind share
    apart: Array  # the change less the median change of its kind, in those errors
    mean_error: float  # the standard error of the mean of the varied values

    def sigmas(self) -> Array:
        """Return the changes in standard errors."""
        return (self.values - self.given) / np.where(self.errors, self.errors, np.inf)

    def significance(self) -> Array:
        """Return by how many standard errors each moved, by itself or else beside the others."""
        return np.maximum(np.abs(self.sigmas()), np.abs(self.apart))
