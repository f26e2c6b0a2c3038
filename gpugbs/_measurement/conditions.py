"""The conditions that a shot can be drawn under. To add one, list its class in CONDITIONS.

A *count* is the number of photons that reach a detector, and a *reading* is what the detector
reports. A `Readout` describes the detectors: `most` is their largest reading or None, and
`has_dark` says that they have dark counts. `named` and `setting` spell an option, without and with
its value, as the user has to write it in Python or on the command line.

A detector with *pixels* spreads its light over that many threshold detectors, and reads how many of
them click. A plain threshold detector has one pixel, and `Readout.pixels` is None for a detector
that counts photons. `state.detectors` is the number of detectors.

An `Option` is made from its name, its help text, its default and a function that checks a value.
Without the last two, its default is None and it takes an integer of at least 0. Its `metavar`
stands for the value in --help. The functions of `checks` return a value in its standard form, or
raise ValueError: `flag` wants a bool, `count` an integer of at least 0, and `distinct_modes`
different modes below a limit.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from gpugbs._core import checks
from gpugbs._core.names import named, setting
from gpugbs._core.option import Option
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._states.linalg import largest_matching
from gpugbs._states.mixture import Coupling
from gpugbs._states.state import State

_UNBOUNDED = 2**62  # stands in for the largest sum where there is no cap


class Condition(ABC):
    """A requirement that every shot must meet, such as a fixed number of photons.

    A condition is made from the values of all options. `given` holds those of its own `options`
    that the user has set, and the condition applies only if there are any.
    """

    options: ClassVar[tuple[Option, ...]]
    on_readings: ClassVar[bool] = False  # if not, it concerns the photons before the detectors

    def __init__(self, values: Mapping[str, Any]) -> None:
        own = ((each.name, values[each.name], each.default) for each in self.options)
        self.given = {name: value for name, value, default in own if value != default}

    @property
    def name(self) -> str:
        """The condition as the user would write it, for messages: its first option that is set."""
        name, value = next(iter(self.given.items()))
        return named(name) if value is True else setting(name, value)

    @abstractmethod
    def accepts(self, patterns: Array) -> Array:
        """Tell for each row of shots × modes whether it meets the condition.

        The rows hold readings if `on_readings` is set, and otherwise counts of photons.
        """

    def allows(self, readings: Array) -> Array:
        """Tell for each row of readings whether its photons could have met the condition.

        This is for conditions on photons, and detectors without dark counts. Those may have read
        fewer than the photons that arrived, so by default no row is ruled out.
        """
        return np.ones(len(readings), dtype=bool)

    def check(self, state: State, photons: int) -> None:  # noqa: B027 (most have no check)
        """Raise ValueError if the state cannot meet it. `photons` is a fixed total, or else 0."""


class Total(Condition):
    """The condition that a pattern's sum lies between `least` and `most`, both included.

    A subclass's first option fixes the sum, and its second caps it.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        exactly, most = (values[each.name] for each in self.options[:2])
        # `most` is None if neither option is set. The condition then does not apply, unless a
        # subclass has a further option and supplies a `most` itself.
        self.least, self.most = exactly or 0, most if exactly is None else exactly
        self.check_within(self.options[1].name, most)

    def check_within(self, name: str, most: int | None) -> None:
        """Raise ValueError if the least sum exceeds the cap `most`, which the option `name` set."""
        if most is not None and self.least > most:
            raise ValueError(f"{self.name} exceeds {setting(name, most)}")

    def accepts(self, patterns: Array) -> Array:
        totals = patterns.sum(axis=1, dtype=np.int64)
        return (totals >= self.least) & (totals <= self.most)


class TotalPhotons(Total):
    """A condition on the number of photons that reach the detectors."""

    options = (
        Option("photons", "take only shots with exactly this many photons"),
        Option("max_photons", "take only shots with at most this many photons"),
    )

    def allows(self, readings: Array) -> Array:
        """Require at most `most` in all, and at least 1 if there must be any photons.

        Several photons can give a reading of 1, so the readings may add up to less than `least`.
        But a detector misses no light altogether, since all loss is part of the state.
        """
        totals = readings.sum(axis=1, dtype=np.int64)
        return (totals >= min(self.least, 1)) & (totals <= self.most)

    def check(self, state: State, photons: int) -> None:
        """Refuse a fixed total that the state never has (see `Condition.check`)."""
        # `state.totals` is the distribution of the total number of photons. `holds_pairs_only` says
        # that the state is pure and undisplaced.
        if photons and state.totals.mean() == 0:
            raise ValueError(f"{self.name} is impossible: the state is the vacuum")
        if photons % 2 and state.holds_pairs_only:
            raise ValueError(
                f"{self.name} is impossible: a pure state without displacement holds pairs only, "
                "so the total must be even"
            )


class TotalClicks(Total):
    """A condition on the sum of the readings, which is the number of pixels that click."""

    options = (
        Option("clicks", "take only shots in which exactly this many detectors or pixels click"),
        Option("max_clicks", "take only shots with at most this many clicks"),
        Option("min_clicks", "take only shots with at least this many clicks"),
    )
    on_readings = True

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.readout, fewest = Readout(values["detector"]), values["min_clicks"] or 0
        if self.given and self.readout.pixels is None:
            raise ValueError(
                f"{self.name} needs {setting('detector', 'threshold')}, or a detector with pixels"
            )
        if self.most is not None and fewest > self.most:
            # The base class's name is the first option that is set, which gave `most`.
            raise ValueError(f"{setting('min_clicks', fewest)} exceeds {super().name}")
        self.least = max(self.least, fewest)
        self.most = _UNBOUNDED if self.most is None else self.most
        # Without dark counts, every click needs a photon, so a limit on photons limits the clicks.
        for option in () if self.readout.has_dark else TotalPhotons.options:
            self.check_within(option.name, values[option.name])

    @property
    def name(self) -> str:
        """The condition for messages: `clicks` alone if it is set, or else both bounds."""
        # The reverse order puts min_clicks before max_clicks.
        shown = ["clicks"] if "clicks" in self.given else sorted(self.given, reverse=True)
        return " with ".join(setting(name, self.given[name]) for name in shown)

    def check(self, state: State, photons: int) -> None:
        """Refuse more clicks than there can be, or none at all if a photon must arrive.

        The arguments are those of `Condition.check`.
        """
        if self.least > state.detectors * (self.readout.most or 1):
            raise ValueError(f"{self.name} is impossible in {state.detectors} modes")
        if photons and self.most == 0:
            raise ValueError(f"{self.name} is impossible with {setting('photons', photons)}")


class CollisionFree(Condition):
    """The condition that no detector receives more than one photon."""

    options = (
        Option(
            "collision_free",
            "take only shots with at most one photon in each mode",
            False,
            checks.flag,
        ),
    )

    def accepts(self, patterns: Array) -> Array:
        return patterns.max(axis=1) <= 1

    def check(self, state: State, photons: int) -> None:
        """Refuse a fixed total of more photons than can lie in different detectors.

        A pure, undisplaced state emits pairs along the edges of its matrix B. Without collisions,
        those edges must be disjoint, unless the photons then scatter over several detectors.
        Such a state is exp(a†Ba†/2)|0⟩, and an edge is a nonzero entry of B off its diagonal. A
        diagonal entry puts both photons in one mode, and so is of no use.
        """
        refusal = f"{named('collision_free')} with {setting('photons', photons)} is impossible"
        if photons > state.detectors:
            raise ValueError(f"{refusal} in {state.detectors} modes")
        if photons and state.holds_pairs_only and not state.routes.spreads:
            # `mixture.coupled` lists the groups of modes that B connects, each with its block of B.
            # `routes.spreads` says that the photons of some mode can reach several detectors.
            matched = sum(_matched(coupling) for _, coupling in state.mixture.coupled)
            if matched < photons:
                raise ValueError(
                    f"{refusal}: the largest matching of the state's graph covers {matched} modes"
                )


def _matched(coupling: Coupling) -> int:
    """Return the most modes of a coupled group that disjoint photon pairs can occupy.

    `coupling` holds the group's block of B, as `matrix` or as the factors `takagi` = (λ, U) of
    B = U·diag(λ)·Uᵀ. Two cases get just the number of modes, which is an upper bound: a matrix
    without zeros, for which it is at most 1 too large, and a large one of low rank.
    """
    # A *narrow* matrix is large and of low rank, and is not worth multiplying out. U has a row for
    # each mode. An upper bound refuses no possible run. An impossible one is left to the trial
    # shots, which are drawn before a run to see how often its conditions are met.
    if coupling.is_narrow:
        return len(coupling.takagi[1])
    # `largest_matching` counts the modes that the most disjoint edges cover, not the edges.
    return len(coupling.matrix) if coupling.matrix.all() else largest_matching(coupling.matrix)


def _checked_herald(name: str, value: Any) -> list[list[int]] | None:
    """Return a herald as sorted pairs [mode, reading], which is also how a run's record has it.

    The value is a mapping, such a list of pairs, or None. An empty herald gives None.
    """
    pairs = list(value.items()) if isinstance(value, Mapping) else [] if value is None else value
    if not isinstance(pairs, list) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(
            f"{named(name)} must map modes to readings, like {{0: 1, 5: 2}}, not {value!r:.60}"
        )
    checked = [
        [checks.count(f"a mode of the {name}", mode), checks.count(f"a reading of the {name}", n)]
        for mode, n in pairs
    ]
    if len({mode for mode, _ in checked}) < len(checked):
        raise ValueError(f"{named(name)} must name each mode once")
    # This call only refuses numbers of 2³¹ or more, which no array of patterns can hold.
    checks.whole_numbers(name, checked)
    return sorted(checked) or None


class Herald(Condition):
    """The condition that some modes have given readings."""

    options = (
        Option(
            "herald",
            "take only shots with these readings in these modes",
            None,
            _checked_herald,
            metavar="0=1,5=2",
        ),
    )
    on_readings = True

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        pairs = np.array(values["herald"] or [], dtype=np.int64).reshape(-1, 2)
        self.modes, self.readings = pairs.T
        if not self.given:
            return
        readout, largest = Readout(values["detector"]), int(self.readings.max())
        if largest > (readout.most or largest):
            raise ValueError(f"{self.name} is impossible: a detector reads at most {readout.most}")
        # Without dark counts, a reading above 1 needs several photons in one detector.
        if largest > 1 and values["collision_free"] and not readout.has_dark:
            raise ValueError(f"{self.name} is impossible with {named('collision_free')}")
        # The herald's readings count toward `clicks` and `max_clicks`. Without dark counts they
        # need as many photons, and so count toward `photons` and `max_photons` too. A tuple times
        # False is empty, so dark counts leave out the options on photons.
        for cap in (*TotalClicks.options[:2], *TotalPhotons.options * (not readout.has_dark)):
            if values[cap.name] is not None and self.readings.sum() > values[cap.name]:
                raise ValueError(f"{self.name} exceeds {setting(cap.name, values[cap.name])}")

    @property
    def name(self) -> str:
        return setting("herald", dict(self.given["herald"]))

    def accepts(self, patterns: Array) -> Array:
        return (patterns[:, self.modes] == self.readings).all(axis=1)

    def check(self, state: State, photons: int) -> None:
        """Refuse a herald that names a mode that the state does not have."""
        checks.distinct_modes("the herald's modes", self.modes, state.detectors)


CONDITIONS: list[type[Condition]] = [TotalPhotons, CollisionFree, TotalClicks, Herald]
