"""The package's internal Gaussian state, which computes each of its forms once, on demand.

The forms are these, each with a module of its own.

`Optics` is a set of squeezers with their columns of an interferometer, and `Moments` is ⟨a†a⟩, ⟨aa⟩
and ⟨a⟩. `Parts` splits the state into independent groups of modes. A `Mixture` is a pure state
exp(a†·B·a†/2 + γ·a†)|0⟩ whose *loops* γ may be random, and samplers use it. `Totals` is the
distribution of the total photon number. An `Origin` (`origins.py`) is what the state was made from,
with even the smallest loss intact. It gives the `Expansion` (`bargmann.py`), whose hafnians are
probabilities.

A detector that cannot tell spectral or temporal modes apart sees several *internal* modes. A
`Routing` holds the chances P that a photon of each reaches each detector, and its `applied`
multiplies by P. A mode *spreads* if its photons can reach several detectors. A mode or a detector
is *dark* if it has no photon.

The *strength* is the overall amount of squeezing, a common factor on B. A state that is given by
its B is a *graph's* state. The user may leave the strength of a lossless state *unstated*, since
changing it multiplies the chances of all patterns of one total alike. In the forms, `pairing` is B,
`amplitude` is ⟨a⟩, and `groups` lists the sets of modes that are coupled to each other. Their
`reduced` keeps some modes, and `attenuated` keeps a share of each mode's light.

The kinds of `Origin` are `Columns` for optics, `LossyGraph` for a graph's state behind a loss,
`Covariance` for bare moments, `SideBySide` for independent states together, and `Selection` for
some modes of another origin, with a share of each one's light.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpugbs._core.memory import require_memory
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._states.amplifiers import Amplifiers
from gpugbs._states.bargmann import Expansion
from gpugbs._states.cache import Cache
from gpugbs._states.dark_chances import log_dark_chance
from gpugbs._states.generating import Functional, Generating, Layout
from gpugbs._states.linalg import components
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments, PrincipalAxes, SingleModes, Subspace
from gpugbs._states.optics import Optics
from gpugbs._states.origins import Columns, Covariance, LossyGraph, Origin, Selection, SideBySide
from gpugbs._states.parts import Part, Parts
from gpugbs._states.routing import Routing
from gpugbs._states.totals import Totals

_MOMENTS_BYTES = 96  # for each pair of modes: six complex numbers, for both moments and copies
# A click probability is first found as 1 − F(0), whose rounding grows with the number of internal
# modes. Below this much for each of them, it may have under seven digits, and is computed again.
_FEW_CLICKS = 1e-8


@dataclass(frozen=True, eq=False)
class State:
    """A state in the form in which it was `given`, and every other form that follows from it.

    If it has a `routing`, its modes are internal ones, whose photons the routing sends to the
    detectors. Members then concern the internal modes, unless they speak of detectors.
    """

    given: Optics | Moments | Parts | Mixture  # a mixture only if it is pure
    # The argument that was left out, if only the state's shape is known. The state is then held at
    # an arbitrary strength, which drops out of any probability given a fixed total.
    unstated: str | None = None
    routing: Routing | None = None
    made_from: Origin | None = None  # set if it knows the state more accurately than `given`
    # Other modules keep here what they have prepared for this state, such as a sampler's set-up.
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @classmethod
    def combined(cls, states: Sequence["State"]) -> "State":
        """Put independent states on the same detectors. Their modes become internal modes.

        If all are given as optics, the result is too, since that form is the smallest. Otherwise
        their parts are listed together, each with its modes shifted by its state's first one.
        """
        if len(states) == 1:
            return states[0]
        routing = Routing.joined([each.routes for each in states])
        optics = [each.given for each in states if isinstance(each.given, Optics)]
        starts = np.cumsum([0, *(each.modes for each in states)])
        # The `given` forms supply the moments of any state whose origin has no finer ones.
        origin = SideBySide(
            [each.origin for each in states], starts, [each.given for each in states]
        )
        if len(optics) == len(states):
            return cls(Optics.joined(optics), routing=routing, made_from=origin)
        parts = [
            replace(part, modes=start + part.modes)
            for start, each in zip(starts, states, strict=False)
            for part in each.parts.parts
        ]
        return cls(Parts(int(starts[-1]), parts), routing=routing, made_from=origin)

    @cached_property
    def origin(self) -> Origin:
        """What the state was made from, or else the most accurate form that it has."""
        given = self.given
        if self.made_from is not None:
            return self.made_from
        if isinstance(given, Optics):
            return Columns(given)
        if isinstance(given, Mixture) and not given.has_loops:
            # An undisplaced pure state is the state of the graph B, here with a transmission of 1.
            return LossyGraph(given, np.ones(self.modes))
        return Covariance(given if isinstance(given, Moments) else given.moments())

    @cached_property
    def expansion(self) -> Expansion:
        """The state's Bargmann form, from which all probabilities of patterns are computed."""
        # `factors` takes the modes that are wanted and the share of light that each keeps, here
        # all.
        return Expansion(self.origin.factors(np.arange(self.modes), np.ones(self.modes)))

    @cached_property
    def _finer_moments(self) -> Moments | None:
        """The moments computed from `origin`, if `given` has rounded some of them away."""
        # A weak edge of a graph, for example, is lost in the decomposition of B, but kept in the
        # origin. Bare `Parts` and a displaced mixture have no such origin: theirs would be made of
        # their own moments, at a cost, and would know no more.
        if self.made_from is None and (isinstance(self.given, Parts) or self._is_displaced_mixture):
            return None
        return self.origin.finer_moments()

    @property
    def _is_displaced_mixture(self) -> bool:
        return isinstance(self.given, Mixture) and self.given.has_loops

    @property
    def detectors(self) -> int:
        return self.modes if self.routing is None else self.routing.detectors

    @cached_property
    def routes(self) -> Routing:
        """The routing of modes to detectors. Unlike `routing`, it is never None."""
        return self.routing or Routing.direct(self.modes)

    @cached_property
    def _without_routing(self) -> "State":
        return State(self.given)

    @property
    def unrouted(self) -> "State":
        """The same light, with a detector for each internal mode.

        It serves for estimates and rehearsals, so it does without the finer `made_from`.
        """
        return self if self.routing is None else self._without_routing

    def at_detectors(self, kept: Array) -> "State":
        """Return the state of the light that reaches these detectors."""
        if self.routing is None:
            return self.reduced(kept)
        # The light that goes to other detectors counts as lost, so each mode keeps only a share.
        modes, shares, routing = self.routing.restricted(kept)
        given = self.linear_form.reduced(modes).attenuated(shares)
        return State(given, routing=routing, made_from=Selection(self.origin, modes, shares))

    @cached_property
    def detector_groups(self) -> list[Array]:
        """The groups of detectors whose counts are independent. Dark ones may be left out."""
        return self._at_detectors(self.linear_form.groups)

    def _at_detectors(self, groups: list[Array]) -> list[Array]:
        """Turn independent groups of internal modes into those of the detectors.

        A mode that spreads over several detectors joins them all, so it counts as a further group.
        """
        if (routing := self.routing) is None:
            return groups
        is_lit = self.single_modes.mean_counts() > 0
        # members[a, k] says that mode a holds light and belongs to group k, and reached[i, k] that
        # the light of group k gets to detector i. Two detectors are linked if one group reaches
        # both. The type float32 lets BLAS do that product.
        members = np.zeros((self.modes, len(groups) + len(routing.spreading)))
        for index, modes in enumerate([*groups, *routing.spreading[:, None]]):
            members[modes, index] = is_lit[modes]
        reached = (routing.applied(members) > 0).astype(np.float32)
        # `components` lists the groups of indices that a matrix's non-zero entries connect.
        return components(reached @ reached.T)

    def independent_parts(self) -> "Iterator[tuple[Array, State]]":
        """Yield every group of detectors, dark ones too, with the light at those alone.

        `detector_groups` ignores a correlation that is as weak as rounding, which no sample could
        show. Here it still joins two groups, since it may rule the probability of a very rare
        pattern.

        The groups come from the exact zeros of the `expansion`. If that is narrow, with far more
        modes than its light has dimensions, its whole matrices are avoided, and `detector_groups`
        serves after all.
        """
        is_narrow = self.expansion.is_narrow
        groups = (
            self.detector_groups if is_narrow else self._at_detectors(self.expansion.whole.groups)
        )
        lit = np.concatenate([np.zeros(0, int), *groups])
        for group in [*groups, *np.setdiff1d(range(self.detectors), lit)[:, None]]:
            yield group, self if len(group) == self.detectors else self.at_detectors(group)

    def detected_means(self) -> Array:
        """Return the mean photon count at each detector."""
        means = self.single_modes.mean_counts()
        return means if self.routing is None else self.routing.applied(means)

    def detected_covariance(self) -> Array:
        """Return the covariance of the counts at the detectors.

        `bunching` is the covariance of the modes' counts without the Poisson term on its diagonal.
        It is routed as P·bunching·Pᵀ, and the detectors' own Poisson term is then added.
        """
        if (routing := self.routing) is None:
            return self.moments.count_covariance()
        bunching = routing.applied(routing.applied(self.moments.bunching()).T)
        return bunching + np.diag(self.detected_means())

    @cached_property
    def layout(self) -> Layout:
        """The arrangement of the internal modes that the generating function uses.

        It leaves out dark modes, and sorts the others into those of one detector and those that
        spread.
        """
        # An independent group whose modes all spread gets a small determinant of its own. The
        # layout uses the groups for nothing else, so they are not sought if no mode spreads.
        groups = self.linear_form.groups if self.routes.spreads else []
        return Layout.of(self.routes, groups, self.single_modes.mean_counts() > 0)

    @cached_property
    def generating(self) -> Generating:
        """The generating function of the counts at the detectors."""
        return Generating(self.moments, self.layout)

    def click_probabilities(self) -> Array:
        """Return the probability that each detector clicks.

        If a mode's photons can reach several detectors, it is 1 − F(0) for the generating function
        F. That loses the digits of a dim detector, which is therefore computed again.
        """
        if not self.routes.spreads:
            # A `Routing` demands that the modes which send all their photons to one detector are
            # independent, as different colours are. So the logs of their chances to be dark add up.
            return -np.expm1(self.routes.applied(self.single_modes.log_dark_chances()))
        # Each row is a set of one detector, and so is each `dim` below. With `Functional.dark`,
        # `mean_products` gives F(0) for each set, the chance that it is dark. `log_dark_chance`
        # finds the logarithm of that more accurately, from the detector's row of P.
        each = np.arange(self.detectors)[:, None]
        chances = 1 - self.generating.mean_products(Functional.dark(self.detectors), each)
        for dim in each[chances < _FEW_CLICKS * self.modes]:
            chances[dim] = -np.expm1(log_dark_chance(self.moments, self.routes.rows(dim)[0]))
        return chances

    @property
    def modes(self) -> int:
        given = self.given
        if isinstance(given, Parts):
            return given.modes
        return len(given.loops if isinstance(given, Mixture) else given.amplitude)

    def reduced(self, kept: Array) -> "State":
        """Return the state of these modes alone, without a routing.

        `kept` lists distinct modes. If it has all of them, it only reorders the state, which needs
        no strength, and which leaves a pure state pure.
        """
        if len(kept) < self.modes:
            self.require_strength("the state of some of its modes depends on")
        elif isinstance(self.given, Mixture) and not self.given.has_loops:
            # This is a graph's state, which keeps its exact zeros. Its loops and its mean are 0.
            pairing = self.given.pairing[np.ix_(kept, kept)]
            # So the loops can serve as the second argument, which is the mean.
            return State(Mixture.pure(pairing, self.given.loops), self.unstated)
        # The origin of a routed state is not passed on. That of a combined state can only be asked
        # for modes in rising order, which `kept` need not have.
        origin = Selection(self.origin, kept) if self.routing is None else None
        return State(self.linear_form.reduced(kept), self.unstated, made_from=origin)

    @cached_property
    def mean_photons(self) -> float:
        """The mean total photon number, which needs no decomposition."""
        return float(self.single_modes.mean_counts().sum())

    @cached_property
    def single_modes(self) -> SingleModes:
        """The moments of each mode alone, which need no modes × modes matrix."""
        return (self._finer_moments or self.linear_form).single_modes()

    @cached_property
    def moments(self) -> Moments:
        """The matrices ⟨a†a⟩ and ⟨aa⟩ and the mean. A CapacityError says if they would not fit."""
        if isinstance(self.given, Moments):
            return self._finer_moments or self.given
        subject = f"this takes a matrix of all {self.modes} modes, which"
        require_memory(_MOMENTS_BYTES * self.modes**2, subject)
        return self._finer_moments or self.given.moments()

    @property
    def subspace(self) -> Subspace | None:
        """The state in the few dimensions that its light fills, if they are few."""
        return self.linear_form.subspace

    @cached_property
    def principal_axes(self) -> PrincipalAxes:
        """The eigenvalues and eigenvectors of the covariance in excess of the vacuum's."""
        if self.subspace is not None:
            return PrincipalAxes.within(self.subspace)
        # The result also holds the `centre`, the real and then the imaginary parts of ⟨a⟩.
        return PrincipalAxes(*self.moments.principal_axes, self.moments.centre)

    @property
    def largest_group(self) -> int:
        """The number of modes in the largest coupled group."""
        return max(map(len, self.linear_form.groups), default=1)

    @property
    def linear_form(self) -> Optics | Moments:
        """The smallest form from which the moments of any modes follow."""
        return self.given if isinstance(self.given, Optics | Moments) else self.moments

    @cached_property
    def parts(self) -> Parts:
        """The state's independent groups of modes."""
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
        """The amplifiers, and the state that enters them, which is None if there are none.

        A lossy state equals a purer and dimmer one behind phase-insensitive amplifiers, as
        `amplifiers.py` explains. The photons that those add follow a classical law, so a sampler
        needs hafnians only for the fewer photons of the dimmer state. None stands for the state
        itself, which must not refer to itself if it is to be freed as soon as it is dropped.
        """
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

    @cached_property
    def is_pure(self) -> bool:
        return self.parts.is_pure

    @property
    def is_narrow(self) -> bool:
        """Whether the light lies in a subspace of under a quarter as many dimensions as modes.

        `totals.q` has a column for each mode of the parts, once each part is cut down to the
        subspace that holds its light. The quarter is a chosen limit, which the planner and the
        samplers use to avoid work on all modes. The `expansion` has a test of its own by this name,
        which concerns only its matrices.
        """
        return 4 * self.totals.q.shape[1] < self.modes

    @property
    def holds_pairs_only(self) -> bool:
        """Whether the state is pure and undisplaced, so that every total photon number is even."""
        return self.is_pure and not self.mixture.has_loops

    @property
    def ideal(self) -> float | None:
        """λ = tanh r if the state is ideal, or else None. Finding out decomposes no mixed state.

        An ideal state is pure and undisplaced, and has the same squeezing in as many inputs as
        modes.
        """
        return self.mixture.ideal if self.is_pure else None

    @property
    def at_some_strength(self) -> "State":
        """The state itself, or with its arbitrary strength as if that had been stated.

        A state of `unstated` strength refuses whatever depends on its strength. This one does not,
        and serves callers for which any strength will do, as in asking whether a pattern is
        possible at all. No state of unstated strength has a routing.
        """
        return State(self.given, made_from=self.made_from) if self.unstated else self

    def require_strength(self, purpose: str) -> None:
        """Refuse a state of unstated strength. `purpose` ends the message."""
        if self.unstated is not None:
            # `named` spells the argument as the user knows it, in Python or on the command line.
            raise ValueError(f"the state was made without {named(self.unstated)}, which {purpose}")
