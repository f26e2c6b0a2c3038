"""Check that every pattern meets the conditions that it is said to have been drawn under."""

import numpy as np

from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.trial import Trial


def check_conditions(trial: Trial) -> Check:
    """Fail with an infinite deviation if any shot breaks a condition, such as a fixed total.

    `measurement.allows` tells for each row of readings whether it could have been drawn under the
    conditions. The detail counts rows from 1.

    A `Trial` holds the `shots` that are being judged, whose `chunks` are arrays of consecutive
    rows, and the `measurement`, which is the detectors and the conditions. A `Check` is one row of
    the report: a name, a deviation in standard deviations, and a text with the detail.
    """
    broken = ~np.concatenate(list(map(trial.measurement.allows, trial.shots.chunks())))
    if not broken.any():
        return Check("conditions", 0.0, "every pattern meets them")
    detail = f"{broken.sum()} patterns break them, first in row {broken.argmax() + 1}"
    return Check("conditions", np.inf, detail)
