"""The sizes of the shots of `chain`, from a model of their open photons.

A photon is *open* while its mode has an edge to one that is not yet measured. A shot measures the
modes in turn, and only such photons can still pair with later ones, so all others are summed out.
The number of open ones decides the size of the table (`by_frontier.py`) or of the hafnian that each
mode needs.

`_methods/sizes.py` defines work, price and stage, and states the contracts of the methods here. The
model serves only to estimate time and memory, and its numerical factors are empirical weights.

In short, *work* is time in complex multiply-adds, a *price* is an estimate of it, and a *stage* is
a part of a shot whose price depends on its *size*. A *herald* is the condition that some modes have
given readings. It is met by a *tilt*, which reweights each photon, or by *subtracting* its photons
first (`plan.py`). A shallow state has a *band*, an order of its modes in which all edges are short
(`shallow.py`), and a *dense* state has none.

An *edge* is an entry of the matrix B that pairs photons. The *table* has an axis for each mode that
holds open photons. It gives the *polynomial* of the next mode, from which that mode's count is
drawn, and hafnians can give the same. An *attempt* is one try at a shot, which a condition may
reject. `measurement.find` returns the condition of a given class, or None, and `own_herald` returns
the herald only if it can be met mode by mode. A click whose count is not needed takes one vertex in
the hafnians however bright it is, and so counts here as one photon.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import SURELY_FITS, Task
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._measurement.conditions import Herald, TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._methods.chain.by_frontier import ENTRY_BYTES, MOST_ENTRIES, table_room
from gpugbs._methods.chain.set_up import only_clicks, own_herald
from gpugbs._methods.chain.shallow import band_of
from gpugbs._methods.chain.subtraction import subtraction_task, subtraction_work
from gpugbs._methods.mode_by_mode.stage import (
    LARGEST_PRICED,
    Hafnians,
    hafnian_prices,
    hafnian_task,
)
from gpugbs._methods.sizes import Sizes
from gpugbs._states.optics import Optics
from gpugbs._states.state import State
from gpugbs._states.totals import Totals

_STEPS = 24  # evenly spaced modes that are modelled, and stand for all
_LARGEST = 400  # open photons; more count as this many
_PHOTONS = np.arange(_LARGEST + 1)
# These are the complex multiply-adds for each mode, each Fock amplitude and each entry of a table.
_MODE_WORK, _TERM_WORK, _ENTRY_WORK = 1000.0, 10.0, 10.0


class HeraldPlan(NamedTuple):
    """A way to meet the herald. `plan.py` chooses it."""

    subtracts: bool = False  # if not, the state is tilted
    attempts: float = 1.0  # about how many attempts a shot takes to meet the herald


class _OpenPhotons(NamedTuple):
    """A model of the open photons at some steps of a shot."""

    chances: Array  # steps × photons
    widths: Array  # for each step, the number of modes that they can be in
    entries: Array  # steps × photons: the size of the table
    terms: float  # the Fock amplitudes that a mode needs


class _Step(Hafnians):
    """Some consecutive modes, whose size is the number of photons that are open at one of them.

    Each array has an entry for every size. `vertices` and `entries` belong to the largest hafnian
    and the largest table up to that size.

    The base class adds the memory of a loop hafnian with so many `vertices`, and checks whether
    that fits. `limit` is the largest size allowed, and a `Bounded` is a device with the user's
    bound on its memory.
    """

    limit = _LARGEST

    def __init__(self, prices: Array, vertices: Array, entries: Array) -> None:
        self._prices, self._vertices, self._entries = prices, vertices, entries

    def prices(self, count: int) -> Array:
        return self._prices[:count]

    def vertices(self, size: int) -> int:
        return int(self._vertices[size])

    def footprint(self, backend: Bounded, size: int) -> int:
        """Return the bytes of the table or of the hafnian, whichever needs more."""
        return max(ENTRY_BYTES * int(self._entries[size]), super().footprint(backend, size))

    def objection(self, backend: Bounded, size: int, room: int) -> str:
        """Say why this size does not fit, or return "" if it does.

        `room` is the device's free memory. The table is always on the host, so with a GPU it is
        compared with the host's instead. A table within SURELY_FITS needs no check.
        """
        if (needed := ENTRY_BYTES * self._entries[size]) > SURELY_FITS:
            free = room if backend.name == "cpu" else table_room(backend)
            if needed > free:
                return f"cpu has {format_bytes(free)} free"
        return super().objection(backend, size, room)


class ChainSizes(Sizes):
    """Each modelled step of a shot is a stage."""

    def __init__(self, state: State, measurement: Measurement, plan: HeraldPlan) -> None:
        band, modes, herald = band_of(state), state.modes, own_herald(state, measurement)
        # The base work is that of drawing the fields, which are a shot's heterodyne outcomes and
        # loops. A loop is the weight of a photon that stays unpaired. Each of the fields' normal
        # numbers moves `reach` modes. That is only a band of them if the state is shallow and was
        # given by its `Optics`, that is, by its squeezers and its interferometer. `band.width` is
        # the length of the longest edge. The base class takes the number of modes and the base
        # work, which is that of an attempt apart from its stages.
        reach = band.width + 1 if band and isinstance(state.given, Optics) else modes
        super().__init__(modes, modes * (400 + 8.0 * reach))
        chances, widths, entries, terms = _open_photons(state, measurement, plan.subtracts)

        # `prices` is steps × photons. A mode's polynomial takes either passes over the table or one
        # hafnian for each coefficient, of which n photons give up to n + 1. The passes are taken as
        # two, and half of one for each mode that holds open photons. Only a dense state turns to
        # hafnians, since a band limits the table's axes. Either way, each coefficient then takes a
        # pass over the mode's Fock amplitudes, and each step stands for an equal share of the
        # modes.
        prices = _ENTRY_WORK * entries * (2 + np.minimum(_PHOTONS, widths) / 2)
        # MOST_ENTRIES[n] is the size of table beyond which hafnians are cheaper for n open photons,
        # and `hafnian_prices` lists the work of one hafnian by its number of vertices.
        by_hafnians = (entries > MOST_ENTRIES[_PHOTONS]) & (band is None)
        if by_hafnians.any():
            prices = np.where(by_hafnians, (_PHOTONS + 1) * hafnian_prices(_LARGEST + 1), prices)
        prices = (prices + _MODE_WORK + _TERM_WORK * terms * (_PHOTONS + 1)) * modes / len(prices)
        # A shot reaches a size by way of the smaller ones, so it needs the most memory of any. A
        # hafnian beyond LARGEST_PRICED vertices, which no machine can do, counts as one of that
        # size.
        vertices = np.maximum.accumulate(by_hafnians * _PHOTONS.clip(max=LARGEST_PRICED), axis=1)
        tables = np.maximum.accumulate(entries * ~by_hafnians, axis=1)
        self.chances, self.stages = list(chances), list(map(_Step, prices, vertices, tables))

        # `tasks` lists what a back end may be asked to run. A shallow state's table needs none. The
        # smallest hafnian stands for those of a dense state, and subtracting a herald takes a
        # hafnian of its own.
        tasks: list[Task] = [hafnian_task(1)] if band is None else []
        if plan.subtracts and herald is not None:
            self.base_work += subtraction_work(herald.readings)
            tasks.append(subtraction_task(herald.readings))
        elif band is None and plan.attempts != 1:
            # A dense state measures its heralded modes first, so a miss of the herald ends an
            # attempt before its costly steps. So only this share of the attempts pays for the
            # stages. The others pay `mean_work(0.999)`, which is the base work and that of the
            # sizes which nearly every attempt reaches.
            share = 1 / plan.attempts
            self.base_work = (1 - share) * self.mean_work(0.999) + share * self.base_work
            prices *= share  # the stages hold views of its rows
        # `eased` lists the conditions that the method makes likelier, and `eased_attempts` is the
        # number of attempts that a shot then needs to meet them.
        self.tasks, self.eased_attempts = tasks, plan.attempts
        self.eased = (Herald,) if herald is not None else ()
        if (total := measurement.find(TotalPhotons)) and total.least == total.most:
            self.eased += (TotalPhotons,)
            # A tilted total N has a standard deviation σ of the order of √N, and hitting it takes
            # about √(2π)·σ attempts. The 3 is a rough factor for both.
            self.eased_attempts *= 1 + 3 * total.most**0.5

    @cached_property
    def usual_work(self) -> float:
        """The mean work of an attempt in a short run, which meets no size rarer than 10⁻⁴."""
        return self.mean_work(1e-4)

    @cached_property
    def least_rows(self) -> int:
        """The fewest attempts worth making at once, which fill about a millisecond.

        A core does about 3·10⁶ units of work in that time. `max_rows` is the most attempts that a
        batch may have.
        """
        return min(self.max_rows, 1 + int(3e6 / self.usual_work))

    def chance_beyond(self, largest: list[int], shots: int) -> float:
        """Estimate the chance that some step has more open photons than its entry of `largest`.

        A shot that is large at one step is large at the next too, so the worst step counts, and not
        the sum over the steps.

        The caller passes the run's number of `shots` to say how accurate the result must be, but
        this estimate has no use for it.
        """
        pairs = zip(self.chances, largest, strict=True)
        return max(float(chances[size + 1 :].sum()) for chances, size in pairs)


def _open_photons(state: State, measurement: Measurement, subtracts: bool) -> _OpenPhotons:
    """Model the open photons at each step as negative binomial.

    If the method `subtracts` the herald's photons, those and their partners add a fixed number. The
    subtracted ones are vertices of the hafnians from the shot's start, and a *partner* is the
    photon that one of them is paired with.
    """
    herald, modes, band = own_herald(state, measurement), state.modes, band_of(state)
    # `means` has each mode's mean count. Here and below, 10⁻³⁰ prevents a division by zero.
    means = np.abs(state.single_modes.mean_counts()) + 1e-30
    # The Fano factor is a count's variance over its mean, and is 2 + 2n̄ for one squeezed mode. A
    # shallow state is given that of its brightest mode, and a dense one that of its total.
    fano = 2 + 2 * means.max() if band else _fano(state.totals)
    # `most_photons` is the largest total that the conditions allow, if they limit it.
    most = _LARGEST if measurement.most_photons is None else measurement.most_photons
    # The conditions scale all means alike. `taken` has the photons subtracted from each mode.
    taken = np.zeros(modes)
    # Subtracting a photon raises the mean total by fano − 1. One of those is its partner, which is
    # counted below. The others are stimulated photons, which matter in bright light.
    if herald is not None and subtracts:
        taken[herald.modes] = herald.readings
        means *= 1 + max(fano - 2, 0) * taken.sum() / means.sum()
    elif (total := measurement.find(TotalPhotons)) and (total.least or most < means.sum()):
        # The total is fixed, or is capped below its mean, so shots have about `most` photons.
        means *= most / means.sum()
    elif herald is not None:  # each heralded photon has a partner
        means *= 1 + 2 * herald.readings.sum() / means.sum()
    # This is about how many Fock amplitudes a mode of the average brightness needs.
    terms = 40 + 40 * float(means.mean())
    # `only_clicks` says that nothing depends on a mode's count beyond whether it is 0.
    is_clicking = only_clicks(state, measurement)
    if is_clicking:
        # Only clicks are counted, and each mode is taken to click as a thermal one does, with the
        # chance n̄/(1 + n̄). Clicks bunch less than photons, which the empirical cube allows for.
        means, fano = means / (1 + means), 1 + (fano - 1) / (1 + means.mean()) ** 3
        # This is the largest number of clicks that the conditions allow.
        most = measurement.accepted_clicks(modes)[-1]
    # For each step, `is_open` marks the measured modes that can hold open photons, and `is_held`
    # the modes whose subtracted photons are still open. `fixed` counts the latter with their
    # partners, and `loads` is the mean number of the other open photons.
    steps = np.linspace(0, modes - 1, min(modes, _STEPS)).round().astype(int)
    if band is None:
        # The dimmest modes come first. At each step, all earlier modes of a coupled group are open,
        # and every group is taken to have the size `groups` of the largest. The partners are spread
        # over the modes in proportion to their light.
        order, groups = means.argsort(kind="stable"), state.largest_group
        is_open = np.arange(modes) < steps[:, None]
        is_open &= np.arange(modes) > steps[:, None] - max(groups, 2)
        is_held = np.ones_like(is_open)
        partners = taken.sum() * (is_open @ means[order]) / means.sum()
    else:
        # A mode is open until the step reaches its `ends`, the place after its last edge. A
        # subtracted photon's partner is taken to appear once its own mode has been measured.
        order = band.order
        is_open = (np.arange(modes) < steps[:, None]) & (band.ends > steps[:, None])
        is_held, partners = band.ends > steps[:, None], is_open @ taken[order]
    fixed = np.rint(is_held @ taken[order] + partners).astype(int)[:, None]
    widths, loads = is_open.sum(axis=1, keepdims=True), is_open @ means[order] + 1e-30
    # `excess` is the open photons' Fano factor less 1. In a dense state they are a random share of
    # all photons, which scales the excess by that share. The 10⁻⁹ keeps it above 0, and 0·loads
    # gives it an entry for each step.
    excess = (fano - 1) * (1 if band else loads / (means.sum() + 1e-30)) + 1e-9 + 0 * loads
    # Modes that hold subtracted photons are axes of the table even before they are measured. `caps`
    # is the most open photons at each step, where a mode that only clicks holds at most one.
    widths += (is_held & ~is_open & (taken[order] > 0)).sum(axis=1, keepdims=True)
    caps = np.minimum(widths if is_clicking else _LARGEST, min(most, _LARGEST))
    fixed = np.minimum(fixed, caps)
    others = _negative_binomial(loads[:, None], excess[:, None], caps - fixed)
    # Shift each row by its `fixed` photons. Only zeros from beyond the cap wrap round.
    shifted = (_PHOTONS - fixed) % (_LARGEST + 1)
    chances, entries = np.take_along_axis(others, shifted, axis=1), _entries(widths, is_clicking)
    return _OpenPhotons(chances, widths, entries, terms)


def _entries(widths: Array, is_clicking: bool) -> Array:
    """Return the table's entries as steps × photons, if the photons spread as bosons do.

    `widths` is a column with the number of open modes at each step. The table has an axis of the
    length nᵢ + 1 for a mode with nᵢ photons. So n clicks give 2ⁿ entries, and n photons at most
    that.
    """
    widths = np.maximum(widths, 1)
    if is_clicking:
        return np.exp2(_PHOTONS + 0.0 * widths)
    crowding = _PHOTONS / widths
    # The table has ∏(nᵢ + 1) entries, which an even spread makes (1 + crowding)^widths. Bunching
    # makes it less, so the crowding is lowered by up to a quarter, which is an empirical share.
    bits = widths * np.log2(1 + crowding * (1 - 0.25 * crowding / (1 + crowding)))
    return np.exp2(np.minimum(bits, _PHOTONS))


def _fano(totals: Totals) -> float:
    """Return the total's variance over its mean, or 1 if that is more.

    Tilting each photon by t changes the mean at the rate d ln⟨n⟩/d ln t = variance/mean. That is
    taken as a difference, with a step of 10⁻⁶. `totals.mean(t)` is the mean total under that tilt.
    """
    return max(1.0, 1e6 * (1 - totals.mean(1 - 1e-6) / totals.mean())) if totals.mean() else 1.0


def _negative_binomial(means: Array, excess: Array, caps: Array) -> Array:
    """Return a negative binomial distribution in each row, of variance means·(1 + excess).

    The entry at each row's cap includes all larger counts.

    The three arguments are columns with a row for each step, and the result is steps × photons.
    """
    photons, shape = _PHOTONS, means / excess
    # P(n + 1)/P(n) = (shape + n)/(n + 1)·excess/(1 + excess), and P(0) = (1 + excess)^−shape.
    ratios = np.log((shape + photons[:-1]) / photons[1:] * excess / (1 + excess))
    chances = np.exp(np.pad(ratios.cumsum(axis=1), ((0, 0), (1, 0))) - shape * np.log1p(excess))
    rest = 1 - (chances * (photons < caps)).sum(axis=1, keepdims=True)
    # A smaller rest may be only the rounding of the sum.
    at_cap = np.where(rest > 1e-12, rest, chances)
    return np.where(photons == caps, at_cap, chances * (photons < caps))
