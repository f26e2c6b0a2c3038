"""The options of a sampling run."""

from dataclasses import dataclass, replace

from gpugbs import _checks
from gpugbs._states.state import GaussianState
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
    clicks: int | None = None
    max_clicks: int | None = None
    memory: int | None = None
    bond: int | None = None

    def __post_init__(self) -> None:
        self.photons = _checks.optional_count("photons", self.photons)
        self.max_photons = _checks.optional_count("max_photons", self.max_photons)
        self.clicks = _checks.optional_count("clicks", self.clicks)
        self.max_clicks = _checks.optional_count("max_clicks", self.max_clicks)
        self.threads = _checks.optional_count("threads", self.threads, minimum=1)
        self.memory = _checks.memory(self.memory)
        self.bond = _checks.optional_count("bond", self.bond, minimum=1)
        if self.bond is None and self.method == "mps":
            raise ValueError("method='mps' is approximate, and needs bond= to set its error")
        if self.bond is not None and self.method != "mps":
            raise ValueError(f"bond={self.bond} needs method='mps', which is approximate")
        self.collision_free = _checks.flag("collision_free", self.collision_free)
        _checks.choice("detector", self.detector, DETECTORS)
        _checks.choice("precision", self.precision, COMPLEX_TYPES)
        if self.max_photons is not None and (self.photons or 0) > self.max_photons:
            raise ValueError(f"photons={self.photons} exceeds max_photons={self.max_photons}")
        if self.most_clicks is not None and self.detector != "threshold":
            raise ValueError(f"{self._clicks_condition} needs detector='threshold'")
        for name, most in [
            ("max_clicks", self.max_clicks),
            ("photons", self.photons),
            ("max_photons", self.max_photons),
        ]:
            if most is not None and (self.clicks or 0) > most:
                raise ValueError(f"clicks={self.clicks} exceeds {name}={most}")

    def with_fewer_photons(self, largest: int, fewer: int) -> "Options":
        """These options, with shots of up to `largest` photons cut down to `fewer`."""
        if fewer >= largest:
            return self
        if (self.clicks or 0) > fewer:
            return replace(self, clicks=None).with_fewer_photons(largest, fewer)
        if self.photons is None:
            return replace(self, max_photons=fewer)
        return replace(self, photons=self.photons - (largest - fewer))

    @property
    def largest_total(self) -> int | None:
        return self.max_photons if self.photons is None else self.photons

    @property
    def most_clicks(self) -> int | None:
        return self.max_clicks if self.clicks is None else self.clicks

    def accepted_clicks(self, state: GaussianState) -> range:
        if (self.clicks or 0) > state.modes:
            raise ValueError(f"clicks={self.clicks} is impossible in {state.modes} modes")
        most = state.modes if self.most_clicks is None else min(self.most_clicks, state.modes)
        return range(self.clicks or 0, most + 1)

    @property
    def _clicks_condition(self) -> str:
        return f"{'max_' * (self.clicks is None)}clicks={self.most_clicks}"

    @property
    def condition(self) -> str:
        """The conditions that are met by starting a shot again, by name. It is empty if none is."""
        names = ["collision_free"] * self.collision_free
        return " with ".join(names + [self._clicks_condition] * (self.most_clicks is not None))
