"""The work and memory of `mps`. They follow from the bond size, and are the same for all shots.

Work is time in complex multiply-adds, and the numerical factors here are empirical weights. `Sizes`
in `_methods/sizes.py` states the methods' contracts, and `__init__.py` explains the words. A
*panel* is the shots that go through one matrix product together.

A *batch* is the shots of one call to a back end, with a *row* for each. To *weigh* a tensor is to
find which of its columns matter, which is done once (`sites.py`). A back end's name is "cpu", or
lists its GPUs with commas.

A Gaussian state is a pure one with a random *displacement*, which each shot draws for itself. The
method samples the pure one as a matrix product state, which has a tensor for each mode. The *bond*
size is the most states that it keeps between two modes. A tensor has a row for each state on its
left, and a column for some of the pairs of a photon number and a state on its right. A shot is
drawn in *attempts*, until one meets the run's conditions. `prepared(state)` is the set-up that is
kept with the state, and a `Bounded` is a back end within the user's bound on memory.
"""

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.mps import CPU_PANEL
from gpugbs._core.types import COMPLEX_TYPES
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.mps.sites import weighing_bytes
from gpugbs._methods.sizes import Memory, Sizes
from gpugbs._states.state import State

_BATCH_BYTES = 1 << 28  # the host's memory for the attempts that are made at once
_BATCH_ROWS = 4096  # the shots of a usual batch
# Units of work for each entry of a tensor: to multiply a shot by it, to make it and to weigh it.
_PRODUCT_WORK, _MAKING_WORK, _WEIGHING_WORK = {"single": 0.4, "double": 0.8}, 50, 130


class MpsSizes(Sizes):
    """The sizes of a run of `mps`, whose batches are large.

    That is because making the tensors takes as long as some hundred shots, and each batch makes
    them anew. They are not stored, so only a few are in memory at a time.
    """

    # These are the fewest attempts worth making at once, since fewer would be no quicker, and the
    # shots of a *span*. The planner cuts a run into spans and joins those into batches, so a batch
    # is a multiple of that many shots.
    least_rows, span_rows = 256, 1024

    def __init__(self, state: State, bond: int, precision: str, threads: int) -> None:
        # The truncation says what is kept at this bond size, and estimates the tensors' sizes
        # before any is made. It has each mode's number of `columns`, the `entries` of all tensors
        # together, and in `extent` the largest sizes of any one.
        truncation, modes = prepared(state).truncation(bond), state.modes
        means = np.abs(state.single_modes.mean_counts())
        # A draw goes up through the counts of a mode until it finds the shot's. In a bright mode it
        # skips those far below the mean, and so tries only a number that grows as the mean's root.
        tried = np.minimum(means, 20 * np.sqrt(means))
        # Each tried count visits all columns of the mode's tensor. The last term is the overhead of
        # each mode, and the product of about modes² terms that gives the shot's displacement.
        draws = (truncation.columns + 10) @ (8 + 4 * tried) + modes * (700 + modes // 2)
        self._shot_work = float(_PRODUCT_WORK[precision] * truncation.entries + draws)
        # Apart from its entries, each tensor has a fixed cost of 10⁶.
        self._making_work = _MAKING_WORK * truncation.entries + 1e6 * modes
        # The base work of a shot includes its share of making the tensors for a usual batch.
        super().__init__(modes, self.run_work(_BATCH_ROWS) / _BATCH_ROWS)
        self._state, self._bond, self._precision, self._threads = state, bond, precision, threads
        self._entries, self._weighing_bytes = truncation.entries, weighing_bytes(truncation)
        # The extent also serves as the task, which is all that a back end is asked to do.
        self.extent = truncation.extent
        self.tasks = [self.extent]

    def run_work(self, shots: int) -> float:
        """Shots are multiplied in whole panels, and each batch makes the tensors once."""
        # -(-a // b) is a/b, rounded up.
        panels, batches = -(-shots // CPU_PANEL), -(-shots // _BATCH_ROWS)
        return panels * CPU_PANEL * self._shot_work + batches * self._making_work

    def set_up_work(self, shots: int) -> float:
        """Return the work of weighing the tensors, or 0 if an earlier run has done that."""
        is_weighed = prepared(self._state).has_sites(self._bond)
        return 0.0 if is_weighed else _WEIGHING_WORK * self._entries

    @property
    def max_rows(self) -> int:
        """The most attempts at once, in whole usual batches, at 48 bytes for each mode of a shot.

        Its displacement, its uniform number and its count take 28 of those, and the rest is an
        allowance for temporary arrays.
        """
        return max(1, _BATCH_BYTES // (48 * self.modes * _BATCH_ROWS)) * _BATCH_ROWS

    def batch_rows(self, backend: Bounded) -> int:
        """Return the shots that keep a back end busy.

        The CPU wants a span for each thread, and at least a usual batch. Each GPU wants two usual
        batches.
        """
        if backend.name == "cpu":
            return max(_BATCH_ROWS, self.span_rows * self._threads)
        return 2 * _BATCH_ROWS * len(backend.name.split(","))

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """A run wants a tensor for each thread, and a batch. The host also weighs the tensors."""
        # The footprint is that of the largest tensor with one panel, which is the least that will
        # do. `wanted` adds the vectors that a batch's shots carry from mode to mode, and is then
        # cut to what is free. `room_for` gives the free bytes, and uses its argument only to avoid
        # asking the system about a small amount.
        least = tensors = backend.footprint(self.extent)
        if backend.name == "cpu":
            least, tensors = max(least, self._weighing_bytes), tensors * self._threads
        rows = min(shots, self.batch_rows(backend))
        wanted = tensors + self.extent.panel_bytes(rows, COMPLEX_TYPES[self._precision].itemsize)
        wanted = max(least, min(wanted, backend.room_for(wanted)))
        # The last figure is what the host needs, whichever device draws the shots.
        return Memory(wanted, least, self._weighing_bytes)
