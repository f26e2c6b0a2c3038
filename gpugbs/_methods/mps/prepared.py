"""Keep the set-up of `mps` for as long as its state lives, so that later runs reuse it.

The method samples from a matrix product state, which has a *site* with a tensor for each mode. A
*cut* divides the row of modes into two sides, and the *bond* size says how many of its heaviest
Schmidt states are kept.

The set-up has three levels. The `Cuts` depend on the state alone. A `Truncation` lists the Schmidt
states that a bond size keeps, and the `Sites` describe its tensors. The sites take longest to make,
so an estimate of the cost does without them. The package's `__init__.py` explains the words.
"""

import threading
from functools import lru_cache, partial
from weakref import WeakKeyDictionary

from gpugbs._backends.tasks.mps import Sites
from gpugbs._core.errors import tell_terminal
from gpugbs._methods.mps.cuts import Cuts
from gpugbs._methods.mps.schmidt import Truncation
from gpugbs._methods.mps.sites import make_sites
from gpugbs._states.state import State

# With more entries in all tensors than this chosen number, the set-up is announced on a terminal.
# It *weighs* the columns of every tensor, in order to keep only those that matter.
_LONG_WEIGHING = 1e9

_lock = threading.RLock()  # a process's threads wait for one set-up, which uses all cores


class Prepared:
    """A state's cuts, with its truncations and sites for the last few bond sizes that were used."""

    def __init__(self, state: State) -> None:
        self.cuts = Cuts(state)
        # `truncation(bond)` makes a truncation or recalls it. A dry run, which estimates a run
        # without doing it, looks at the given bond size, at half of it and at a larger one, so the
        # four entries of this cache hold them all. The sites' keys are weak, so they go when their
        # truncation does.
        self.truncation = lru_cache(maxsize=4)(partial(Truncation, self.cuts))
        self._sites: WeakKeyDictionary[Truncation, Sites] = WeakKeyDictionary()

    def has_sites(self, bond: int) -> bool:
        """Say whether the sites for this bond size exist, and so cost no more work."""
        return self.truncation(bond) in self._sites

    def sites(self, bond: int, threads: int, room: int) -> Sites:
        """Return the sites for this bond size. If they are new, make them within `room` bytes."""
        with _lock:
            if (truncation := self.truncation(bond)) not in self._sites:
                if truncation.entries > _LONG_WEIGHING:
                    tell_terminal(f"setting up the tensors for a bond of {bond}")
                self._sites[truncation] = make_sites(truncation, threads, room)
            return self._sites[truncation]


def prepared(state: State) -> Prepared:
    """Return the state's set-up, which is made on the first call."""
    # The state's cache calls the function only if it has nothing under this name yet.
    return state.cache.get("mps", lambda: Prepared(state))
