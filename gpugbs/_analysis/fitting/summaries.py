"""The numbers of a fit that its table and its figure share.

The *moments* that a fit matches are the detectors' means, and the covariances of some pairs of
them. χ² adds up their squared differences from the model, in standard errors.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array

MOVED = 5.0  # a parameter is reported as moved from this `significance` on; checks fail at 5σ too


def chance_limit(moments: int) -> float:
    """Return the limit that a right model's χ²/moments stays below, given so many moments.

    If the moments are independent, χ²/moments has the mean 1 and the variance 2/moments. The limit
    is five standard deviations above that mean, plus an empirical 0.1 that allows for correlations.
    """
    return 1.1 + 5 * (2 / moments) ** 0.5


class Residuals(NamedTuple):
    """All means and then the covariances of `pairs`, as measured and in the two models.

    `pairs` has a row (i, j) of detectors for each pair. `before` is of the given model, and `after`
    of the fitted one.
    """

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
    """What a fit did to one kind of parameter. The arrays have an entry for each parameter.

    A kind is a name such as "squeezing". An entry that was not varied has the error 0.

    The parameters of a kind can be uncertain together, and yet be known well against each other. So
    a parameter's *own error* is the standard error of its difference from the mean of the
    well-known ones of its kind, which have at most three times the median error. Their common
    change is taken to be the median one, which a few outliers do not shift. For squeezing and
    transmission, which move by factors, such differences are those of the logarithms, and
    `own_errors` is converted back to the parameter's units.
    """

    given: Array  # before the fit
    values: Array  # after it
    errors: Array  # the standard errors of `values`
    places: Array  # the indices of the entries that were varied
    own_errors: Array  # without the error that all of this kind share
    apart: Array  # the change less the median change of its kind, in own errors
    mean_error: float  # the standard error of the mean of the varied values

    def sigmas(self) -> Array:
        """Return the changes in standard errors, which are 0 where the error is 0."""
        return (self.values - self.given) / np.where(self.errors, self.errors, np.inf)

    def significance(self) -> Array:
        """Return by how many standard errors each parameter moved.

        That is the larger of its move from its given value, and its move against the others of its
        kind.
        """
        return np.maximum(np.abs(self.sigmas()), np.abs(self.apart))
