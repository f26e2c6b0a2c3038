"""A Gaussian state as the package reads it: every form that it has, each computed once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._memory import require_memory
from gpugbs._states.amplifiers import Amplifiers
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments, PrincipalAxes, SingleModes, Subspace
from gpugbs._states.optics import Optics
from gpugbs._states.parts import Part, Parts
from gpugbs._states.totals import Totals
from gpugbs._types import Array

_MOMENTS_BYTES = 96  # for each pair of modes: both moments, and the copies that their users make


@dataclass(frozen=True, eq=False)
class State:
    given: Optics | Moments | Parts | Mixture  # a mixture only if it is pure
    # The argument that was left out, if only the state's shape is known. The state then has an
    # arbitrary strength, which drops out of any question about a fixed total.
    unstated: str | None = None

    @property
    def modes(self) -> int:
        given = self.given
        if isinstance(given, Parts):
            return given.modes
        return len(given.loops if isinstance(given, Mixture) else given.amplitude)

    def reduced(self, kept: Array) -> "State":
        """The state of these modes alone."""
        if len(kept) < self.modes:
            self.require_strength("the state of some of its modes depends on")
        elif isinstance(self.given, Mixture):  # a graph's state, which keeps its exact zeros
            pairing = self.given.pairing[np.ix_(kept, kept)]
            return State(Mixture.pure(pairing, self.given.loops), self.unstated)
        return State(self.linear_form.reduced(kept), self.unstated)

    @property
    def single_modes(self) -> SingleModes:
        """Each mode alone, which needs no modes × modes matrix."""
        return self.linear_form.single_modes()

    @cached_property
    def moments(self) -> Moments:
        if isinstance(self.given, Moments):
            return self.given
        subject = f"this takes a matrix of all {self.modes} modes, which"
        require_memory(_MOMENTS_BYTES * self.modes**2, subject)
        return self.given.moments()

    @property
    def subspace(self) -> Subspace | None:
        """The state in the few dimensions that its light fills, if they are few."""
        return self.linear_form.subspace

    @cached_property
    def principal_axes(self) -> PrincipalAxes:
        if self.subspace is not None:
            return PrincipalAxes.within(self.subspace)
        return PrincipalAxes(*self.moments.principal_axes, self.moments.centre)

    @property
    def largest_group(self) -> int:
        """The most modes that it couples."""
        return max(map(len, self.linear_form.groups), default=1)

    @property
    def linear_form(self) -> Optics | Moments:
        """The smallest form from which the moments of any modes follow."""
        return self.given if isinstance(self.given, Optics) else self.moments

    @cached_property
    def parts(self) -> Parts:
        """Its independent groups of modes."""
        given = self.given
        if isinstance(given, Mixture):
            return Parts(self.modes, [Part(np.arange(self.modes), given)])
        if isinstance(given, Moments):
            return Parts.of(given)
        return given.parts() if isinstance(given, Optics) else given

    @cached_property
    def mixture(self) -> Mixture:
        """The random pure states that it is sampled as."""
        return self.parts.mixture()

    @cached_property
    def totals(self) -> Totals:
        """The distribution of its total photon number."""
        return self.parts.totals()

    @cached_property
    def _before_amplifiers(self) -> "tuple[Amplifiers, State | None]":
        amplifiers, inner = self.parts.before_amplifiers()
        return amplifiers, State(inner) if amplifiers else None

    @property
    def amplifiers(self) -> Amplifiers:
        """The amplifiers that its loss hides. They act classically on the counts of `inner`."""
        return self._before_amplifiers[0]

    @property
    def inner(self) -> "State":
        """The state that the amplifiers turn into this one."""
        return self._before_amplifiers[1] or self

    @property
    def is_pure(self) -> bool:
        return self.parts.is_pure

    @property
    def is_narrow(self) -> bool:
        """Whether its light fills only a small share of its modes' dimensions."""
        return 8 * self.totals.q.shape[1] < self.modes

    @property
    def holds_pairs_only(self) -> bool:
        """Whether every total is even."""
        return self.is_pure and not self.mixture.has_loops

    @property
    def ideal(self) -> float | None:
        """λ, if the state is ideal. Telling so decomposes no mixed state."""
        return self.mixture.ideal if self.is_pure else None

    def require_strength(self, purpose: str) -> None:
        """Refuse a state of unstated strength. `purpose` ends the message."""
        if self.unstated is not None:
            raise ValueError(f"the state was made without {self.unstated}, which {purpose}")
