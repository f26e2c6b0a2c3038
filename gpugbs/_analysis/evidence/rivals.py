"""The hypotheses that a state is compared with.

The named rivals send other light through the same interferometer: squashed or thermal light, or
distinguishable photons. Each source keeps its mean number of photons, so a rival cannot be told
from the state by its brightness alone. The rival "uniform" needs no state. A user may also give any
states as rivals.

A *set-up* is a group of sources with their interferometer. A state has one, or several if it was
combined from independent parts, or none if it was given as a covariance matrix or a graph. Squashed
light is the classical light that is most like squeezed light, and has the vacuum's noise in one
quadrature.

A `GaussianState` is the user's object. `state_of` unwraps the package's own `State` from it, and
`setups_of` gives its set-ups. A detector's *reading* is its count of photons or clicks.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gpugbs._core import checks
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, setups_of, state_of
from gpugbs._states.sources import Setup
from gpugbs._states.state import State

UNIFORM = "uniform"
# Each rival changes these fields of the sources. Only squeezed light may have a thermalisation,
# which is the share of ⟨aa⟩ that it has lost, so the other kinds of light reset it. The
# indistinguishability is the Hong–Ou–Mandel visibility between any two sources.
_CHANGES: dict[str, dict[str, Any]] = {
    "squashed": {"light": "squashed", "thermalisation": 0.0},
    "thermal": {"light": "thermal", "thermalisation": 0.0},
    "distinguishable": {"indistinguishability": 0.0},
}
NAMES = (*_CHANGES, UNIFORM)

# A hypothesis is a function from the indices of some detectors to the state of the light there, so
# that a huge rival need never be built whole. None stands for the uniform rival, under which all
# patterns with the same sum of readings are equally likely.
Hypothesis: TypeAlias = Callable[[Array], State] | None


def _changed(setups: Sequence[Setup], changes: dict[str, Any], kept: Array) -> State:
    """Return the state at the detectors `kept`, with these changes made to its sources."""
    # `at` keeps these outputs of a set-up, and `state` makes its state with the changed sources.
    # `combined` sends the light of those independent states to the same detectors.
    return State.combined([each.at(kept).state(**changes) for each in setups])


def _differs(setups: Sequence[Setup], name: str) -> bool:
    """Tell whether the named rival has other sources than the state itself."""
    changes = _CHANGES[name].items()
    sources = [each.sources for each in setups]
    return any(np.any(getattr(each, key) != value) for each in sources for key, value in changes)


def rivals_of(state: GaussianState, rivals: Any = None) -> dict[str, Hypothesis]:
    """Turn a user's `rivals` into hypotheses by name. None stands for all that apply.

    `rivals` may also be one name, a list of names, or a dict from names to states. A named rival
    applies if it differs from the state, so a state without set-ups has only the uniform one.
    """
    setups = setups_of(state)
    if rivals is None:
        rivals = [*(name for name in _CHANGES if _differs(setups, name)), UNIFORM]
    if not isinstance(rivals, Collection) or isinstance(rivals, GaussianState) or not len(rivals):
        raise ValueError(
            "rivals must be a list of one or more names, or a dict from names to states"
        )
    if isinstance(rivals, Mapping):
        if len(set(map(str, rivals))) < len(rivals):
            raise ValueError(f"the rivals' names must differ as text, but are {list(rivals)!r:.80}")
        return {str(name): _given(str(name), each, state.modes) for name, each in rivals.items()}
    found: dict[str, Hypothesis] = {}
    for name in [rivals] if isinstance(rivals, str) else rivals:
        # `choice` returns the name, or raises an error if it is not among NAMES.
        if checks.choice("a rival", name, NAMES) != UNIFORM and not setups:
            raise ValueError(
                f"the rival {name!r} needs a state that was made from sources behind an "
                "interferometer, since a covariance matrix or a graph does not tell them"
            )
        found[name] = None if name == UNIFORM else partial(_changed, setups, _CHANGES[name])
    return found


def _given(name: str, rival: Any, modes: int) -> Hypothesis:
    """Check a state that the user gave as a rival, and return it as a hypothesis."""
    if not isinstance(rival, GaussianState) or rival.modes != modes:
        raise ValueError(
            f"the rival {name!r} must be a GaussianState of {modes} modes, not {rival!r:.60}"
        )
    # This refuses a state that was made without saying how bright it is.
    state_of(rival).require_strength("a rival needs")
    # This method gives the state of the light at some detectors, and so is a hypothesis.
    return state_of(rival).at_detectors
