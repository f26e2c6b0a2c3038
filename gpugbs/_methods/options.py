"""The options of a sampling run."""

from dataclasses import dataclass, replace

from gpugbs import _checks
from gpugbs._types import COMPLEX_TYPES, DETECTORS


@dataclass
class Options:
    photons: int | None = None
    max_photons: int | None = None
    collision_free: bool = False
    detector: str = "pnr"
    method: str = "auto"
    device: str = "auto"
    precision: str = "double"
    threads: int | None = None

    def __post_init__(self) -> None:
        self.photons = _checks.optional_count("photons", self.photons)
        self.max_photons = _checks.optional_count("max_photons", self.max_photons)
        self.threads = _checks.optional_count("threads", self.threads, minimum=1)
        self.collision_free = _checks.flag("collision_free", self.collision_free)
        _checks.choice("detector", self.detector, DETECTORS)
        _checks.choice("precision", self.precision, COMPLEX_TYPES)
        if self.max_photons is not None and (self.photons or 0) > self.max_photons:
            raise ValueError(f"photons={self.photons} exceeds max_photons={self.max_photons}")

    def with_fewer_photons(self, largest: int, fewer: int) -> "Options":
        """These options, with shots of up to `largest` photons cut down to `fewer`."""
        if fewer >= largest:
            return self
        if self.photons is None:
            return replace(self, max_photons=fewer)
        return replace(self, photons=self.photons - (largest - fewer))

    @property
    def largest_total(self) -> int | None:
        return self.max_photons if self.photons is None else self.photons
