"""The detectors and the conditions of a run, together.

The conditions (`conditions.py`) concern either the photons that reach the detectors, or the
*readings* that the detectors report. Pixels, a largest reading and dark counts make the two differ.

`CONDITIONS` lists the classes of condition. `TotalPhotons` keeps the total of the photons between
its `least` and its `most`, and `TotalClicks` does so for the total of the readings. `CollisionFree`
allows at most one photon in each detector, and a `Herald` demands given `readings` of some
detectors. The conditions on clicks and heralds concern the readings, and so have `on_readings` set.

A `Readout` describes the detectors. Its `most` is their largest reading or None, `has_dark` says
that they have dark counts, and `counts_photons` that every reading equals its count. An `Option`
describes one of the user's arguments, and `DETECTOR` is the one for the detectors. `named` and
`keyword` spell an argument for a message, as in Python or as a flag of the command line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.names import keyword, named
from gpugbs._core.option import Option
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import (
    CONDITIONS,
    CollisionFree,
    Condition,
    Herald,
    TotalClicks,
    TotalPhotons,
)
from gpugbs._measurement.detectors import DETECTOR, Readout
from gpugbs._states.state import State

# The largest value of photons=. It is a chosen limit, at which the methods' searches over totals
# end too.
MAX_FIXED_TOTAL = 20_000

Kind = TypeVar("Kind", bound=Condition)


def measurement_options() -> list[Option]:
    """Return the options of all conditions, and that of the detectors."""
    return [*(option for kind in CONDITIONS for option in kind.options), DETECTOR]


@dataclass(frozen=True)
class Measurement:
    """The detectors of a run, and those conditions that the user has set."""

    detector: Readout
    conditions: tuple[Condition, ...]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Measurement":
        """Make the measurement from the checked values of all options."""
        # Each class picks out its own options, and `given` holds those that the user has set.
        conditions = (kind(values) for kind in CONDITIONS)
        return cls(Readout(values["detector"]), tuple(each for each in conditions if each.given))

    @property
    def name(self) -> str:
        """The conditions as the user would write them, or "" if there are none."""
        return " with ".join(each.name for each in self.conditions)

    def find(self, kind: type[Kind]) -> Kind | None:
        """Return the condition of this class, or None if the user has not set it."""
        return next((each for each in self.conditions if isinstance(each, kind)), None)

    def without(self, *kinds: type[Condition]) -> "Measurement":
        """Return the same detectors with all conditions but those of these classes."""
        others = tuple(each for each in self.conditions if not isinstance(each, kinds))
        return Measurement(self.detector, others)

    def only(self, *kinds: type[Condition]) -> "Measurement":
        """Return the same detectors with only the conditions of these classes."""
        own = tuple(each for each in self.conditions if isinstance(each, kinds))
        return Measurement(self.detector, own)

    @property
    def most_photons(self) -> int | None:
        """The largest total of photons that the conditions allow, or None if they set no limit."""
        return total.most if (total := self.find(TotalPhotons)) else None

    @property
    def least_photons(self) -> int:
        """The fewest photons with which the conditions on the readings can be met.

        Each unit of a reading takes a photon, unless dark counts can supply it.
        """
        clicks, herald = self.find(TotalClicks), self.find(Herald)
        least = max(clicks.least if clicks else 0, int(herald.readings.sum()) if herald else 0)
        return 0 if self.detector.has_dark else least

    def accepted_clicks(self, most: int) -> range:
        """Return the totals of the readings, up to `most`, that the condition on clicks accepts."""
        clicks = self.find(TotalClicks)
        return range(clicks.least, min(clicks.most, most) + 1) if clicks else range(most + 1)

    def check(self, state: State) -> None:
        """Refuse conditions that the state cannot meet."""
        # This call only refuses dark counts that do not suit the number of detectors.
        self.detector.dark_counts(state.detectors)
        # `photons` is the fixed total, or else 0, since a user can fix the total or cap it, but
        # cannot give it a lower limit alone. A state can be made without its *strength*, its
        # overall squeezing, as a graph is without a mean photon number. The strength weighs all
        # patterns of one total alike, so it drops out if the total is fixed, which a cap of 0 does
        # too.
        photons = total.least if (total := self.find(TotalPhotons)) else 0
        if not photons and self.most_photons != 0:
            # This raises a ValueError, which ends in these words, if the strength is missing.
            state.require_strength(f"is needed unless {keyword('photons')} fixes the total")
        for condition in self.conditions:
            condition.check(state, photons)
        if photons > MAX_FIXED_TOTAL:
            raise CapacityError(
                f"{named('photons')} is {photons}, and the limit is {MAX_FIXED_TOTAL}"
            )

    def allows(self, readings: Array) -> Array:
        """Tell for each row of readings whether it could have been drawn under these conditions.

        A condition on photons can be tested exactly only if the readings are the counts, as they
        also are under `CollisionFree`. Otherwise `Condition.allows` makes a weaker test. With dark
        counts, the readings show nothing for certain about the photons, so such a condition is not
        tested.
        """
        are_counts = self.detector.counts_photons or self.find(CollisionFree)
        # 2³¹ is beyond every 32-bit reading, and so stands for no limit.
        allowed = readings.max(axis=1) <= (self.detector.most or 2**31)
        # `accepts` is a condition's exact test. `allows` only asks whether some photons that meet
        # the condition could have given the readings.
        for each in self.conditions:
            if each.on_readings or not self.detector.has_dark:
                test = each.accepts if are_counts or each.on_readings else each.allows
                allowed &= test(readings)
        return allowed

    def empty_chance(self, state: State) -> float:
        """Bound from above the chance that an accepted shot has no photon.

        The check of a resumed file uses this to tell true rows of zeros from lost data. The bound
        is the vacuum's share among the totals that are sure to meet the conditions. With a
        condition on the readings no total is sure to, and the bound is 1.
        """
        if self.without(TotalPhotons, CollisionFree).conditions:
            return 1.0
        if (total := self.find(TotalPhotons)) and total.least:
            return 0.0
        # One photon cannot collide. Ending the sum at 1000 photons can only raise the bound.
        most = min(1 if self.find(CollisionFree) else 1000, total.most if total else 1000)
        # These are the chances of the totals 0 … most. All of them underflow for very bright light.
        chances = np.exp(state.totals.log_probabilities(most))
        return float(chances[0] / chances.sum()) if chances.any() else 0.0
