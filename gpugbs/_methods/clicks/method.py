"""The method `clicks`: draw what threshold detectors read, without counting photons.

If every group of coupled modes is small, all click patterns are listed once, and shots are drawn
from the list (`table.py`). Otherwise a shot follows the chain rule (`heterodyne.py`):

1. Let each amplifier make its modes click with its chance d. Those need no further measurement.
2. Heterodyne all modes, which is one draw from a normal distribution.
3. For one mode after another, discard its heterodyne outcome, and draw whether it clicks, given
   all the other outcomes. That takes loop hafnians with one vertex for each earlier click.

`mode_by_mode/` holds those steps, and docs/methods.md derives them. They rest on the fact that how
one mode is measured does not change the statistics of the others. So a mode whose click is already
known simply stays heterodyned, which adds no vertex.

An *amplifier* is the part of a mixed state's light that needs no hafnian (see
`_states/amplifiers.py`). Its gain is 1/(1 − d), and `d_by_mode` has the d of each mode's amplifier.
It emits light with the chance d even if none enters, and it never removes a photon. `state.inner`
is the state before the amplifiers.

In step 3 a count n is drawn. If it is not 0, the detector absorbs light only until its first
photon, so that a click adds one vertex however large n is. Each photon lies at a uniform place in
the light, so the share that is left is the largest of n uniform numbers, which is drawn as u^(1/n)
from one uniform u. That light is heterodyned.

Given the other outcomes, a mode's state is a Gaussian one times a polynomial in its a†. The
hafnians are that polynomial's values at points on a circle. Interpolating it costs up to five
digits, and a step that would lose over eight stops the run. A mode that fails to click with a
chance below 10⁻³⁰ is taken to click, and is not measured. The method takes dark counts and combined
states. It refuses partly distinguishable sources, whose photons must be counted to be routed.

Combined states and distinguishable sources have more *internal* modes than detectors, and
`state.routing` says which detectors each one feeds (`_states/routing.py`). It is None if each mode
has its own detector.

A shot is the first of its numbered *attempts* that is valid and meets the run's conditions.
`self.key` is the key for the random numbers, which follows from the seed. `setting` and `keyword`
spell an option, with or without a value, as the user would write it in Python or on the command
line.
"""

from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.names import keyword, setting
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalClicks
from gpugbs._methods.clicks.heterodyne import Heterodyne
from gpugbs._methods.clicks.sizes import ChainRuleSizes, ListedSizes
from gpugbs._methods.clicks.table import Tables
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import Sizes
from gpugbs._probabilities import vacuum
from gpugbs._states.state import State


class Clicks(Method):
    """The method `clicks`. `Method` in `_methods/method.py` states its members' contracts."""

    name = "clicks"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        # The clicks of the modes are the readings, unless there are internal modes or dark counts.
        self.is_plain = state.routing is None and not self.measurement.detector.has_dark
        # These are the numbers of clicking modes that an attempt may have.
        self.accepted = self.measurement.accepted_clicks(state.detectors)
        if not self.is_plain:
            # Only an upper limit carries over then, since a dark count can supply a click that no
            # mode has. A detector's click may hide one in each of its `residents`, the internal
            # modes that feed it, and `shape[1]` is the most that any detector has.
            most = self.accepted[-1] * state.routes.residents.shape[1]
            self.accepted = range(min(most, state.modes) + 1)
        self.is_listed = vacuum.can_be_listed(state)
        if self.is_listed and self.is_plain:
            # A list draws only accepted numbers of clicks, so that condition needs no check
            # afterwards. `meets` names the kinds of condition that the base class need not check.
            self.meets = (TotalClicks,)

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Return why clicks alone cannot serve this run, or None if they can.

        Routes that `spread` send one mode's photons to several detectors. A condition that is not
        `on_readings` concerns the photons before the detectors.
        """
        if not options.measurement.detector.only_clicks:
            return f"does not count photons, so it needs {setting('detector', 'threshold')}"
        if state.routes.spreads:
            return (
                "does not count photons, and those of distinguishable sources go to the detectors "
                "one by one. Use another method"
            )
        if not all(each.on_readings for each in options.measurement.conditions):
            return (
                "does not count photons, so it takes no condition on them. Use "
                f"{keyword('clicks')} or {keyword('max_clicks')}, or another method"
            )
        return None

    @property
    def precision(self) -> str:
        return "double"  # interpolation costs up to five digits

    @cached_property
    def _tables(self) -> Tables:
        """The lists of all click patterns, prepared for this run's accepted numbers of clicks."""
        tables = Tables(self.state, self.accepted)
        if not tables.is_possible:
            raise ValueError(f"{self.measurement.name} is impossible: its probability is 0")
        return tables

    @property
    def _heterodyne(self) -> Heterodyne:
        """The set-up for the chain rule. It suits any run, so it is kept with the state."""
        inner, amplifiers = self.state.inner, self.state.amplifiers
        return self.state.cache.get("clicks", lambda: Heterodyne(inner, amplifiers.d_by_mode))

    def prepare(self) -> None:
        _ = self._tables if self.is_listed else self._heterodyne

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Draw these attempts. Counts stop at 1, which is all that the detectors can tell.

        Row i is attempt `numbers[i]` at the shot `shots[i]`. The second result says which attempts
        are valid, as all from a list are. The chain rule gives an attempt up as invalid as soon as
        its number of clicks cannot end up in `accepted`.
        """
        if self.is_listed:
            return self._tables.draw(self.key, shots, numbers), np.ones(len(shots), dtype=bool)
        return self._heterodyne.attempt(
            backend, self.threads, self.key, self.accepted, shots, numbers
        )

    @cached_property
    def sizes(self) -> Sizes:
        """The model of the shots' work and memory, which the planner reads."""
        if self.is_listed:
            return ListedSizes(self.state, self.accepted)
        # `can_cap` says whether `max_clicks` limits the number of modes that click.
        return ChainRuleSizes(self.state, self.accepted, can_cap=self.is_plain)

    def explanation(self) -> str:
        state = self.state
        if self.is_listed:
            return "clicks are drawn from a list of all patterns"
        if not state.amplifiers:
            return "each click adds a row to the hafnians"
        # This is the mean number of clicks that step 1 settles, over the mean number of all clicks.
        share = state.amplifiers.d_by_mode.sum() / state.single_modes.click_probabilities().sum()
        return f"an amplifier settles {share:.0%} of the clicks, and hafnians the rest"
