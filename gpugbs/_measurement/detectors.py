"""The public `Detector`, what the package derives from it, and the options that state it.

A count is the number of photons that reach a detector. A reading is what the detector reports.

In messages, `named` spells an argument as the user does, such as max_count in Python and
--max-count on the command line. `setting` does the same for an argument with its value. The
functions of `checks` return a value in its standard form, or raise an error that names it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named, setting
from gpugbs._core.option import Composition, Option
from gpugbs._core.types import Array

_NAMES = ("pnr", "threshold")


@dataclass(frozen=True)
class Detector:
    """The detectors of all modes, for the `detector` argument of any function.

    "pnr" stands for `Detector()`, and "threshold" for `Detector(pixels=1)`.

    A detector adds a Poisson number of dark counts to its photons. If it has pixels, it scatters
    them all evenly over those, and reads how many pixels were hit. Last, it clips the reading. The
    conditions on photons, such as `photons=`, still count the photons and not the readings.

    Args:
        pixels: the number of pixels in each detector, or None for one that counts every photon.
        max_count: the largest reading, or None for no limit.
        dark_counts: the mean number of dark counts in a shot, as one number for every detector or a
            list with one for each.

    Raises:
        ValueError: if `pixels` or `max_count` is not a positive integer below 2³¹, or a mean of the
            dark counts is negative.

    >>> laser = gpugbs.GaussianState.from_interferometer([[1]], 0, displacement=2**0.5)
    >>> round(gpugbs.probability(laser, [3], detector=gpugbs.Detector(pixels=8)), 6)
    0.173648
    """

    pixels: int | None = None
    max_count: int | None = None
    dark_counts: Any = 0.0

    def __post_init__(self) -> None:
        # Each field is replaced by its checked value. `vars` gets round the frozen class's guard.
        # An option's `checked` applies the check that it is given in `_FIELDS` below.
        vars(self).update({each.name: each.checked(getattr(self, each.name)) for each in _FIELDS})


class Readout:
    """A `Detector`, with the properties that the rest of the package asks about.

    `most` is the largest reading, or None if there is no limit. `clips` says that `max_count`
    lowers some readings of the pixels or of the counter. A detector that reads at most 1 is treated
    as one pixel, which does not clip.

    `pixels` is None for a detector that counts photons. `dark` has the mean dark counts, as an
    array without axes if all detectors share one mean, and otherwise with an entry for each.
    `only_clicks` says that every reading is 0 or 1.
    """

    def __init__(self, detector: Detector) -> None:
        self.detector, self.dark = detector, np.array(detector.dark_counts)
        limits = [each for each in (detector.pixels, detector.max_count) if each is not None]
        self.most = min(limits, default=None)
        self.pixels = 1 if self.most == 1 else detector.pixels
        self.clips = self.most != self.pixels
        self.has_dark = bool(np.count_nonzero(self.dark))
        self.only_clicks = self.most == 1
        self.counts_photons = self.most is None and not self.has_dark  # a reading is the count

    def dark_counts(self, detectors: int) -> Array:
        """Return each detector's mean dark counts. A list of the wrong length is refused."""
        if self.dark.ndim and len(self.dark) != detectors:
            raise ValueError(
                f"{named('dark_counts')} must be one number or one for each of the {detectors} "
                f"detectors, but has {len(self.dark)}"
            )
        means = np.broadcast_to(self.dark, detectors)
        # Dark counts have the same limit as a state's mean number of photons.
        if means.sum() > checks.MAX_MEAN_PHOTONS:
            raise CapacityError(
                f"{named('dark_counts')} adds up to over {checks.MAX_MEAN_PHOTONS:.0e}, which is "
                "the limit"
            )
        return means

    def at(self, kept: Array) -> "Readout":
        """Return the readout of these detectors alone."""
        return (
            Readout(replace(self.detector, dark_counts=self.dark[kept])) if self.dark.ndim else self
        )

    def checked(self, name: str, value: Any, modes: int) -> Array:
        """Return a user's patterns as an array … × modes, if they are possible readings."""
        # This accepts whole numbers from 0 to 2³¹ − 1, also as floats or bools.
        array = checks.whole_numbers(name, value)
        if array.ndim == 0 or array.shape[-1] != modes:
            raise ValueError(
                f"{named(name)} must have a count for each of the state's {modes} modes, "
                f"but has shape {array.shape}"
            )
        if self.has_dark or self.dark.ndim:
            self.dark_counts(modes)  # which refuses dark counts that do not suit so many modes
        if self.most is not None and (most := array.max(initial=0)) > self.most:
            allowed = (
                "0 or 1 with threshold" if self.only_clicks else f"at most {self.most} with these"
            )
            raise ValueError(f"{named(name)} must be {allowed} detectors, but has {most}")
        return array


def _check_limit(name: str, value: Any) -> int | None:
    """Check `pixels` or `max_count`. Readings are 32-bit integers, which sets the limit."""
    if (limit := checks.optional_positive(name, value)) is not None and limit >= 2**31:
        raise ValueError(f"{named(name)} must be below 2³¹, or else None, not {limit}")
    return limit


def _check_dark(name: str, value: Any) -> float | tuple[float, ...]:
    """Return the mean dark counts as one float or a tuple, which keeps a `Detector` hashable."""
    # This gives an array of finite floats, of any shape.
    means = checks.finite(name, value, real=True)
    if means.ndim > 1 or not means.size or means.min() < 0:
        raise ValueError(
            f"{named(name)} must be one mean or a list of means, none below 0, not {value!r:.60}"
        )
    return float(means.item()) if means.size == 1 else tuple(means.tolist())


def _check_detector(name: str, value: Any) -> Detector:
    """Return the `Detector` that the user has given, as an object or by one of the two names."""
    if isinstance(value, Detector):
        return value
    if not isinstance(value, str) or value not in _NAMES:
        raise ValueError(
            f"{named(name)} must be one of {', '.join(_NAMES)} or a Detector, not {value!r}"
        )
    return Detector(pixels=1 if value == "threshold" else None)


def _joined(detector: str = "pnr", pixels: int | None = None, **others: Any) -> Detector:
    """Make a `Detector` from the separate options of the command line or of a run's record."""
    if _KIND.checked(detector) == "threshold" and pixels not in (None, 1):
        raise ValueError(
            f"{setting('detector', 'threshold')} has one pixel, so it does not go with "
            f"{setting('pixels', pixels)}"
        )
    return Detector(1 if detector == "threshold" else pixels, **others)


def _split(detector: Detector) -> dict[str, Any]:
    """Turn a `Detector` into the separate options that `_joined` takes.

    A threshold detector keeps the name under which older records have it.
    """
    dark, is_threshold = detector.dark_counts, detector.pixels == 1
    return {
        "detector": _NAMES[is_threshold],
        "pixels": None if is_threshold else detector.pixels,
        "max_count": detector.max_count,
        "dark_counts": list(dark) if isinstance(dark, tuple) else dark,
    }


# An `Option` declares a name, a help text, a default and a check (see `_core/option.py`). In
# Python, `detector` is the single option DETECTOR. The command line and a run's record cannot hold
# an object, so they have its parts: _KIND, and _FIELDS for the fields of `Detector`.
# The `Composition` lists those parts, with the functions that convert to the object and back.
# `metavar` stands for the value in the command line's help, where it is a number or a file of
# numbers.
_KIND = Option("detector", "pnr counts photons, and threshold only clicks", "pnr", choices=_NAMES)
_FIELDS = (
    Option(
        "pixels",
        "the number of pixels in each detector, which reads how many were hit",
        check=_check_limit,
    ),
    Option("max_count", "the largest reading of a detector", check=_check_limit),
    Option(
        "dark_counts",
        "the mean number of dark counts in a shot, for all detectors or for each",
        0.0,
        _check_dark,
        metavar="X|FILE",
    ),
)
DETECTOR = Option(
    "detector",
    '"pnr" counts photons, "threshold" only clicks, and a `Detector` states any other',
    "pnr",
    _check_detector,
    parts=Composition((_KIND, *_FIELDS), _joined, _split),
)
# These are threshold detectors without dark counts.
CLICKS = Readout(Detector(pixels=1))
