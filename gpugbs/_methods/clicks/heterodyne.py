"""Draw clicks mode by mode, with the later modes heterodyned. The hafnians go to a back end.

`method.py` lists the steps. An *amplifier* is the part of a mixed state's light that needs no
hafnian (see `_states/amplifiers.py`).

A *shot* is one sample, and a *back end* is a CPU or GPU. A state's `mixture` writes it as pure
states exp(a†Ba†/2 + γ·a†)|0⟩ with a random γ, and B is the `pairing`. A shot starts from γ and a
heterodyne outcome for every mode. One mode after another then has its outcome replaced by a click
or none, which is drawn given all the others. That is exact, because the way in which a mode is
measured does not change the distribution of the other modes' outcomes. For the same reason, a mode
that is known to click can keep its heterodyne outcome.

A detector that clicks absorbs light only until its first photon, and the light that is left is
heterodyned. So each click adds just one vertex to the hafnians of the later modes.

The *fields* are the conjugates z of those outcomes together with γ + B·z, and `law` is their normal
distribution at the start. A mode's *rule* is a record of how it is measured, and of the range of
modes to which B links it (see `mode_by_mode/reading.py`).
"""

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Graph
from gpugbs._core.memory import require_memory
from gpugbs._core.names import setting
from gpugbs._core.random import ADDED, uniforms
from gpugbs._core.types import Array
from gpugbs._methods.mode_by_mode.by_hafnians import ByHafnians
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.mode_by_mode.order import dimmest_first
from gpugbs._methods.mode_by_mode.reading import OrderedState, plain_rules
from gpugbs._states.state import State

# A mode whose chance of being dark has a smaller logarithm than this is taken to click always. That
# chance is about 10⁻³⁰, far below any uniform number's resolution.
_SURELY_LIT = -70.0
# The set-up is allowed so many bytes for each pair of modes, which is an empirical figure.
_SQUARE_BYTES = 400


def is_uncertain(state: State) -> Array:
    """Say for each mode whether it can be dark, to within rounding.

    The others are reported as clicks and stay heterodyned, which costs nothing.
    """
    return state.single_modes.log_dark_chances() > _SURELY_LIT


class Heterodyne:
    """A state that is prepared for the chain rule, with its modes in the order of measurement.

    It depends on neither the seed nor the options, so it is cached as long as its state lives.
    """

    def __init__(self, state: State, d: Array) -> None:
        """Prepare `state`, which is the one before the amplifiers.

        `d` has for each mode the chance that its amplifier makes it click even if no photon enters.
        An amplifier removes no photon, so a mode clicks if either that happens or `state` clicks.
        """
        mixture, self.modes = state.mixture, state.modes
        # `require_memory` raises a CapacityError that begins with `subject`, if the bytes are not
        # free. `setting` writes method='clicks', or --method clicks on the command line.
        subject = f"{setting('method', 'clicks')}, to set up {self.modes} modes,"
        require_memory(_SQUARE_BYTES * self.modes**2, subject)
        uncertain = is_uncertain(state)
        # The modes that can be dark come first in the order, and only those are `measured`.
        # Among them the dim ones go first, so that fewer steps have many clicks behind them. But
        # far displaced ones precede all others. After dimmer clicks, their hafnians would be far
        # larger than the amplitudes that are found from them, which would lose digits. `order` has
        # the mode at each position.
        self.order, self.measured = dimmest_first(state, uncertain), int(uncertain.sum())
        self.d = d[self.order[: self.measured]]
        self.pairing = mixture.pairing[np.ix_(self.order, self.order)]
        # The extra vertex without edges pads a hafnian of odd size. The leading axis of length 1
        # says that all shots share the matrix.
        self.graph = Graph(np.pad(self.pairing, (0, 1))[None])
        # The plain rules are those of threshold detectors with no condition on any single mode.
        self.law, self.rules = FieldLaw.of(mixture, self.order), plain_rules(self.pairing)
        # No later mode depends on the last measured mode of a coupled group. Marking it `is_last`
        # spares drawing the light that its click leaves behind. `places` has each mode's position
        # in the order.
        places = np.argsort(self.order)
        for group in mixture.groups:
            if uncertain[group].any():
                self.rules["is_last"][places[group[uncertain[group]]].max()] = True

    def attempt(
        self,
        backend: Bounded,
        threads: int,
        key: Array,
        accepted: range,
        shots: Array,
        attempts: Array,
    ) -> tuple[Array, Array]:
        """Return the click patterns of these attempts, and which of them were finished.

        An attempt stops as soon as its number of clicks cannot end up in `accepted`.

        Row i is attempt `attempts[i]` at the shot `shots[i]`, and `key` is the key of the run's
        random numbers. The patterns are attempts × modes, in the state's own order of the modes.
        """
        # The modes that are sure to click are not measured, so they come off the accepted totals.
        certain = self.modes - self.measured
        bounds = accepted.start - certain, accepted[-1] - certain
        # This bundles what the steps read. `bounds` are the least and the greatest accepted total,
        # which here is one of clicks and not of photons.
        ordered = OrderedState(
            self.pairing, self.law, self.rules, key, *bounds, totals_photons=False
        )
        # Draw which modes the amplifiers make click. ADDED names that sequence of random numbers.
        amplified = np.zeros((len(shots), self.measured), dtype=bool)
        if self.d.any():
            amplified = uniforms(key, shots, attempts, ADDED, self.measured) < self.d
        # `walk.attempt` takes the attempts through the measured modes, and returns their readings
        # in the order of measurement. "clicks" is the method's name for its error messages.
        walk = ByHafnians("clicks", ordered, self.graph, backend, threads)
        # The modes that are not measured keep this 1.
        patterns = np.ones((len(shots), self.modes), dtype=np.int32)
        patterns[:, self.order[: self.measured]], is_valid = walk.attempt(
            shots, attempts, amplified
        )
        return patterns, is_valid
