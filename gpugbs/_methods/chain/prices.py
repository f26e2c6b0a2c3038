"""Estimate the cost of the method `chain`, from a model of its open photons.

A photon is *open* while its mode has an edge to one that is not yet measured. Their number decides
the size of the table (`by_frontier.py`) or of the hafnian that each mode needs.
"""

from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._methods.chain.by_frontier import MOST_ENTRIES
from gpugbs._methods.chain.set_up import only_clicks, own_herald
from gpugbs._methods.chain.shallow import band_of
from gpugbs._methods.mode_by_mode.by_hafnians import hafnian_task
from gpugbs._states.optics import Optics
from gpugbs._states.state import State
from gpugbs._states.totals import Totals

_STEPS = 24  # evenly spaced modes that are modelled, and stand for all
_LARGEST = 400  # open photons; more count as this many
_LARGEST_HAFNIAN = 120  # photons; a larger hafnian is priced as this one
# The work for each mode, Fock amplitude and entry of a table, and the overhead of each hafnian.
_MODE_WORK, _TERM_WORK, _ENTRY_WORK, _HAFNIAN_WORK = 1000.0, 10.0, 10.0, 2500.0


class Prices:
    """The distribution of the open photons at some steps of a shot, and the work that follows.

    `chances` is steps × photons. At each step, the open photons are taken to be negative binomial.
    If the method `subtracts` the herald's photons, those and their partners add a fixed number.
    `widths` holds the number of modes that they can be in.
    """

    def __init__(self, state: State, measurement: Measurement, subtracts: bool) -> None:
        self.state, self.band = state, band_of(state)
        herald, modes = own_herald(state, measurement), state.modes
        means = np.abs(state.single_modes.mean_counts()) + 1e-30
        fano = 2 + 2 * means.max() if self.band else _fano(state.totals)
        most = _LARGEST if measurement.most_photons is None else measurement.most_photons
        taken = np.zeros(modes)
        if herald is not None and subtracts:  # in bright light, each also stimulates further ones
            taken[herald.modes] = herald.readings
            means *= 1 + max(fano - 2, 0) * taken.sum() / means.sum()
        elif (total := measurement.find(TotalPhotons)) and (total.least or most < means.sum()):
            means *= most / means.sum()
        elif herald is not None:  # each heralded photon has a partner
            means *= 1 + 2 * herald.readings.sum() / means.sum()
        self.terms = 40 + 40 * float(means.mean())
        self.is_clicking = only_clicks(state, measurement)
        if self.is_clicking:
            means, fano = means / (1 + means), 1 + (fano - 1) / (1 + means.mean()) ** 3
            most = measurement.accepted_clicks(modes)[-1]
        steps = np.linspace(0, modes - 1, min(modes, _STEPS)).round().astype(int)
        if self.band is None:
            order, groups = means.argsort(kind="stable"), state.largest_group
            is_open = np.arange(modes) < steps[:, None]
            is_open &= np.arange(modes) > steps[:, None] - max(groups, 2)
            is_held = np.ones_like(is_open)
            partners = taken.sum() * (is_open @ means[order]) / means.sum()
        else:
            order = self.band.order
            is_open = (np.arange(modes) < steps[:, None]) & (self.band.ends > steps[:, None])
            is_held, partners = self.band.ends > steps[:, None], is_open @ taken[order]
        fixed = np.rint(is_held @ taken[order] + partners).astype(int)[:, None]
        self.widths, loads = is_open.sum(axis=1, keepdims=True), is_open @ means[order] + 1e-30
        excess = (fano - 1) * (1 if self.band else loads / (means.sum() + 1e-30)) + 1e-9 + 0 * loads
        self.widths += (is_held & ~is_open & (taken[order] > 0)).sum(axis=1, keepdims=True)
        caps = np.minimum(self.widths if self.is_clicking else _LARGEST, min(most, _LARGEST))
        fixed = np.minimum(fixed, caps)
        others = _negative_binomial(loads[:, None], excess[:, None], caps - fixed)
        shifted = (np.arange(_LARGEST + 1) - fixed) % (_LARGEST + 1)
        self.chances = np.take_along_axis(others, shifted, axis=1)

    @cached_property
    def entries(self) -> Array:
        """Return the table's entries as steps × photons, if the photons spread as bosons do."""
        photons, widths = np.arange(_LARGEST + 1), np.maximum(self.widths, 1)
        crowding = photons / widths
        bits = np.minimum(
            widths * np.log2(1 + crowding * (1 - 0.25 * crowding / (1 + crowding))), photons
        )
        return np.exp2(photons + 0.0 * widths if self.is_clicking else bits)

    @cached_property
    def by_hafnians(self) -> Array:
        """Say, as steps × photons, where hafnians take the place of the table."""
        return (self.entries > MOST_ENTRIES[: _LARGEST + 1]) & (self.band is None)

    def _reached(self, rarest: float) -> Array:
        """Say, as steps × photons, where at least so many have a chance above `rarest`."""
        return self.chances[:, ::-1].cumsum(axis=1)[:, ::-1] > rarest

    def work(self, rarest: float) -> float:
        """Estimate the work of one whole attempt, without the tail beyond the chance `rarest`."""
        photons, is_reached = np.arange(_LARGEST + 1), self._reached(rarest)
        each = _ENTRY_WORK * self.entries * (2 + np.minimum(photons, self.widths) / 2)
        for size in np.flatnonzero((self.by_hafnians & is_reached).any(axis=0)).tolist():
            one = hafnian_task(min(size, _LARGEST_HAFNIAN)).work + _HAFNIAN_WORK
            each[self.by_hafnians[:, size], size] = (size + 1) * one
        each += _MODE_WORK + _TERM_WORK * self.terms * (photons + 1)
        modes = self.state.modes
        width = self.band.width + 1 if self.band and isinstance(self.state.given, Optics) else modes
        return modes * float(
            (self.chances * each * is_reached).sum(axis=1).mean() + 400 + 8 * width
        )

    def largest(self, rarest: float) -> tuple[int, int]:
        """Return the entries of the largest table, and the photons of the largest hafnian.

        Sizes in the tail beyond the chance `rarest` are ignored.
        """
        is_reached = self._reached(rarest)
        hafnians = np.flatnonzero((is_reached & self.by_hafnians).any(axis=0))
        return int(self.entries[is_reached & ~self.by_hafnians].max()), int(hafnians.max(initial=0))


def _fano(totals: Totals) -> float:
    """Return the total's variance over its mean, or 1 if that is more."""
    return max(1.0, 1e6 * (1 - totals.mean(1 - 1e-6) / totals.mean())) if totals.mean() else 1.0


def _negative_binomial(means: Array, excess: Array, caps: Array) -> Array:
    """Return a negative binomial distribution in each row, of variance means·(1 + excess).

    The entry at each row's cap includes all larger counts.
    """
    photons, shape = np.arange(_LARGEST + 1), means / excess
    ratios = np.log((shape + photons[:-1]) / photons[1:] * excess / (1 + excess))
    chances = np.exp(np.pad(ratios.cumsum(axis=1), ((0, 0), (1, 0))) - shape * np.log1p(excess))
    rest = 1 - (chances * (photons < caps)).sum(axis=1, keepdims=True)
    at_cap = np.where(rest > 1e-12, rest, chances)
    return np.where(photons == caps, at_cap, chances * (photons < caps))
