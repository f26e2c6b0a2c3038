"""A detector turns photon counts into readings, and knows the readings' moments."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from gpugbs import _checks
from gpugbs._measurement.cumulants import cumulants_of_clicks, cumulants_of_counts
from gpugbs._option import Option
from gpugbs._states.moments import Moments
from gpugbs._types import Array


class Detector(ABC):
    name: ClassVar[str]
    counts_photons: ClassVar[bool] = False  # a reading is the count itself
    only_clicks: ClassVar[bool] = False  # a reading is min(count, 1)

    @abstractmethod
    def read(self, counts: Array) -> Array:
        """The readings. They may overwrite the counts."""

    @abstractmethod
    def moments(self, moments: Moments) -> tuple[Array, Array]:
        """The readings' means and their covariance matrix."""

    @abstractmethod
    def third_cumulants(self, moments: Moments) -> Array:
        """Those of all triples of modes, listed as in `cumulants.py`."""

    def checked(self, name: str, value: Any, modes: int) -> Array:
        """A user's patterns, as an array … × modes of readings that this detector can give."""
        array = _checks.whole_numbers(name, value)
        if array.ndim == 0 or array.shape[-1] != modes:
            raise ValueError(
                f"{name} must have a count for each of the state's {modes} modes, "
                f"but has shape {array.shape}"
            )
        if self.only_clicks and (most := array.max(initial=0)) > 1:
            raise ValueError(f"{name} must be 0 or 1 with {self.name} detectors, but has {most}")
        return array


class PhotonCounter(Detector):
    name, counts_photons = "pnr", True

    def read(self, counts: Array) -> Array:
        return counts

    def moments(self, moments: Moments) -> tuple[Array, Array]:
        return moments.mean_counts(), moments.count_covariance()

    def third_cumulants(self, moments: Moments) -> Array:
        return cumulants_of_counts(moments)


class Threshold(Detector):
    name, only_clicks = "threshold", True

    def read(self, counts: Array) -> Array:
        return np.minimum(counts, 1, out=counts)

    def moments(self, moments: Moments) -> tuple[Array, Array]:
        return moments.click_probabilities(), moments.click_covariance()

    def third_cumulants(self, moments: Moments) -> Array:
        return cumulants_of_clicks(moments)


DETECTORS = {each.name: each for each in (PhotonCounter(), Threshold())}
DETECTOR = Option(
    "detector", "pnr counts photons, and threshold only clicks", "pnr", choices=DETECTORS
)
