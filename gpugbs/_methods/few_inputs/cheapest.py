"""For each number of photons, take the cheapest strategy: hafnians, or one that needs none.

A *strategy* places a given *total* of photons in a *group* of modes that the state couples. Its
*work* is its modelled time, in complex multiply-adds. Hafnians are computed by the *sweep*
(docs/sweep.md), whose work is exponential in the total. `one_by_one.py` and `listing.py` need work
that is polynomial in the total, but grows steeply with the number of inputs or modes. There are two
exceptions to the cheapest choice: very small hafnians are always taken, and very large ones are
avoided since they can lose digits. The thresholds below are chosen, and not derived.

A `Mixture` is the state as a random mixture of displaced pure states. Each of those is a product of
squeezed modes, its *inputs*, and the *loops* are the terms that displace it. `OneByOne` holds all
Fock amplitudes that the inputs have for the total. It draws one photon's mode, applies that mode's
lowering operator to them, and repeats. `Listing` makes a *list* of all patterns of a total with
their probabilities, and looks each shot up in it. The *host* is the CPU.
"""

from collections.abc import Callable

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Batch
from gpugbs._backends.tasks.task import Task
from gpugbs._methods.few_inputs.listing import Listing
from gpugbs._methods.few_inputs.one_by_one import OneByOne
from gpugbs._methods.total_first.group import Group, GroupShots
from gpugbs._states.mixture import Mixture

# Hafnians of at most so many complex multiply-adds, about 5 µs, are always taken. The other
# strategies run on the host, so this keeps small shots on the requested device.
_ALWAYS_SWEPT = 2e4
# The terms of a hafnian with loops can cancel. As a rule of thumb, that costs up to a digit for
# every ten photons that share modes, and so ten digits at this total. `OneByOne` loses none. From
# here on it is preferred wherever it can take the total, whether or not there are loops.
_NEVER_SWEPT = 100
# The strategies turn the same random numbers into different shots. The choice must therefore not
# depend on the number of shots, or a longer run would not begin like a shorter one. So a list is
# taken to serve _SHOTS_PER_LIST of them. If it takes less work than _QUICK_LIST, which a short run
# would not notice, it is taken to serve _SHOTS_PER_QUICK_LIST.
_SHOTS_PER_LIST, _SHOTS_PER_QUICK_LIST, _QUICK_LIST = 4, 1000, 1e9


class Cheapest(Group):
    """A group that hands each total to its hafnians, to `OneByOne` or to `Listing`.

    The choice rests on modelled work and the total alone, so that a seed gives the same shots on
    every machine. `only` overrules it with "hafnians", "one by one" or "listing".

    `index` says which of the mixture's groups this is, and `sweeps(mixture, index)` makes its
    strategy of hafnians. Each strategy is itself a `Group`. The methods at the end pass each call
    on to the chosen one, and `total_first/group.py` states their contracts.
    """

    def __init__(
        self, mixture: Mixture, index: int, sweeps: Callable[..., Group], only: str | None = None
    ) -> None:
        self.hafnians = hafnians = sweeps(mixture, index)
        self.modes, self.inputs = hafnians.modes, hafnians.inputs
        self._one_by_one = OneByOne(mixture, index)
        # A mixed state has another displacement in every shot, so no list could serve two of them.
        self._listing = Listing(mixture, index) if mixture.is_pure else None
        # A shot's total is the sum of its inputs' photon counts, and some strategies start from
        # those counts and the loops. They are drawn before the total, and so the strategy, is
        # known. So they are provided if any strategy needs them.
        self.needs_inputs = hafnians.needs_inputs or self._one_by_one.needs_inputs
        # `limit` is the largest total that a strategy takes. The hafnians have the default that
        # this class inherits too, beyond which they could leave the floating-point range. So this
        # leaves the larger of the two limits.
        if self._one_by_one.limit > hafnians.limit:
            self.limit = self._one_by_one.limit
        strategies = {
            "hafnians": hafnians,
            "one by one": self._one_by_one,
            "listing": self._listing,
        }
        self._only = strategies[only] if only else None
        self._chosen: dict[int, Group] = {}

    def _for(self, total: int) -> Group:
        """Return the strategy for this total, which is chosen only once."""
        if total not in self._chosen:
            self._chosen[total] = self._only or self._choose(total)
        return self._chosen[total]

    def _choose(self, total: int) -> Group:
        """Return the strategy with the least work for a shot, a list's share of set-up included."""
        best: Group = self._one_by_one
        # Hafnians compete only while they are accurate, or where `OneByOne` cannot take the total.
        if total < _NEVER_SWEPT or total > best.limit:
            if self.hafnians.work(total) <= _ALWAYS_SWEPT:
                return self.hafnians
            best = min(self.hafnians, best, key=lambda strategy: strategy.work(total))
        if self._listing is not None:
            # Making the list is compared with drawing all the shots that it would serve in another
            # way. Looking a shot up costs next to nothing.
            once = self._listing.listing_work(total)
            shots = _SHOTS_PER_QUICK_LIST if once < _QUICK_LIST else _SHOTS_PER_LIST
            if once < shots * best.work(total):
                return self._listing
        return best

    def task(self, total: int) -> Task | None:
        """Return what the CPU or GPU runs for this total, or None if the host does the work."""
        return self._for(total).task(total)

    def random_numbers(self, total: int) -> int:
        """Return how many uniform random numbers one shot uses."""
        return self._for(total).random_numbers(total)

    def work(self, total: int) -> float:
        return self._for(total).work(total)

    def listing_work(self, total: int) -> float:
        """Return the work of making the list, which is done once, or 0 if there is no list."""
        return self._for(total).listing_work(total)

    def footprint(self, backend: Bounded, total: int) -> int:
        """Return the bytes that one shot needs."""
        return self._for(total).footprint(backend, total)

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        """Say why this total cannot be drawn in `room` bytes, or return "" if it can."""
        return self._for(total).objection(backend, total, room)

    def strategy(self, total: int) -> str:
        """Name the chosen strategy, in words for the user."""
        return self._for(total).strategy(total)

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Draw each photon's mode, for shots that all have the same total in this group."""
        return self._for(shots.total).place(backend, shots)
