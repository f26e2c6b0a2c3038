"""Draw the *trials*, the shots of a fixed seed from which the cavity method's error is found.

A run draws each shot in *attempts*, until one meets its conditions. A trial is named by its number,
and is always attempt 0 of the shot with that number. That is what `0 * numbers` stands for below. A
*panel* is the shots that go through one matrix product together, and *work* is time in complex
multiply-adds, of which a core does about 4·10⁹ in a second. The limits below are chosen.

The sampler draws one mode's count in each *step*, from an approximate *conditional* distribution
given the earlier counts. It treats up to `focus` of the earlier photons exactly, and the others by
mean fields. With a *block*, it renews those fields only once for so many modes. The *audit* repeats
the steps of a trial more accurately, to estimate the error (docs/cavity.md).

`set_up(state)` is kept with the state. It makes the *task*, which has the sizes of the job and the
`work` of one shot, and the matrices that a back end reads. `named` spells an option as the user
gives it, and `setting` adds its value.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.cavity import Cavity, CavityBatch, CavityState
from gpugbs._backends.tasks.cavity_blocks import CavityBlocks
from gpugbs._core import random
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named, setting
from gpugbs._core.types import Array
from gpugbs._measurement.measurement import Measurement
from gpugbs._measurement.reading import measure
from gpugbs._methods.cavity.audit import ShotPath
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.cavity.sizes import panel_on
from gpugbs._states.state import State

SEED = 0x636176697479  # "cavity" in ASCII
MANY_MODES = 1024  # above this, the trials are in single precision, which is quicker

# The search for accepted shots draws at most so many shots × modes together, or else one panel.
_ENTRIES_AT_ONCE = 1 << 20
_MOST_ATTEMPTS, _MOST_WORK = 10**7, 2e11  # after which the search for accepted shots ends


class Accepted(NamedTuple):
    """The trial shots that meet the conditions."""

    numbers: Array
    readings: Array


def checked(task: Cavity, batch: CavityBatch) -> CavityBatch:
    """Return a drawn batch, unless a step has found no count because its numbers overflowed.

    A back end marks such a step by a negative count.
    """
    if batch.counts.min() < 0:
        remedy = f"; leave out {named('block')}" if isinstance(task, CavityBlocks) else ""
        raise CapacityError(
            f"a shot of {setting('method', 'cavity')} has left the range of numbers{remedy}"
        )
    return batch


class Trials:
    """Draws the sampler's shots by their numbers, and always in the same way.

    With a block it draws them on the run's back end, since a GPU then holds its matrices in half
    precision, and that rounding is part of the error to be found. Otherwise all devices draw the
    same shots up to a far smaller rounding, and the CPU serves.
    """

    def __init__(
        self,
        state: State,
        focus: int,
        threads: int,
        block: int | None = None,
        backend: Bounded | None = None,
    ) -> None:
        self.state, self.threads, own = state, threads, set_up(state)
        # The key, a shot's number and its attempt together fix all of the shot's random numbers.
        self.task, self._key = own.task(focus, block), random.key_of(SEED)
        # A state `needs_double` if one of its modes is very bright.
        is_double = state.modes <= MANY_MODES or own.needs_double
        self._precision = "double" if is_double else "single"
        on_cpu = select_backend("cpu", self._precision, threads=threads)
        self.backend = backend if backend and block else on_cpu
        # This is the number of shots in a panel on that back end.
        self.panel = panel_on(self.backend, self.task)
        # With a block, the shots of a panel share the matrix products that renew their fields, so
        # they are taken to cost no more than one shot does.
        self.shots_for_one = self.panel if block else 1
        self._first_counts = np.zeros((0, state.modes), np.int32)  # of the shots 0, 1, …

    @property
    def matrices(self) -> CavityState:
        """The matrices for the audit."""
        return set_up(self.state).matrices(self._precision, self.threads)

    def _drawn(self, numbers: Array, reports: bool) -> CavityBatch:
        """Draw the trials with these numbers, which must rise.

        If the batch `reports`, it also holds the conditional that the sampler used at each step.
        """
        # This raises an error if nobody waits for the trials any more, as after Ctrl-C.
        stop_if_abandoned()
        batch = CavityBatch.of(self.task, self._key, numbers, 0 * numbers, reports)
        matrices = set_up(self.state).matrices_for(self.task, self._precision, self.threads)
        self.backend.execute(self.task, matrices, batch)
        checked(self.task, batch)
        # Rising numbers that end at their length less 1 are 0, 1, 2, …. The longest such run is
        # kept, so that `counts` need not draw it again.
        if numbers[-1] == len(numbers) - 1 >= len(self._first_counts):
            self._first_counts = batch.counts
        return batch

    def counts(self, shots: int) -> Array:
        """Return the photon counts of the first shots, in the state's own modes."""
        if shots > len(self._first_counts):
            self._drawn(np.arange(shots), reports=False)
        return self._first_counts[:shots]

    def paths(self, numbers: Array) -> tuple[list[ShotPath], Array]:
        """Return the paths of these shots, and the conditionals that the sampler used on them.

        A *path* is a shot's heterodyne outcomes z, its loops g and its counts. The sampler first
        draws z for all modes, and then replaces these outcomes by counts, mode by mode. g[k] is the
        diagonal entry of mode k in the loop hafnians, given the z of the later modes. The
        conditionals are shots × modes × entries, in the layout of `_backends/tasks/cavity.py`.
        """
        batch = self._drawn(numbers, reports=True)
        # The back end does not return z and g, so they are made again from the same random numbers.
        # NOISE names the stream of a shot's standard normal numbers, `task.normals` says how many
        # it takes, and `begin` turns them into z and g.
        normals = random.normals(self._key, numbers, 0 * numbers, random.NOISE, self.task.normals)
        # BLAS's rounding depends on its number of threads. With one, the audit's result does not.
        with one_blas_thread():
            z, g = self.matrices.begin(normals)
        return list(map(ShotPath, z, g, batch.counts)), batch.conditionals

    def accepted(self, measurement: Measurement, least: int, most: int, work: float) -> Accepted:
        """Return the first shots that meet the conditions: up to `most`, as far as `work` allows.

        The search goes on beyond that work until it has `least` shots. It gives up on those only
        after about a minute's work for one core, or after _MOST_ATTEMPTS trials if that comes
        first.
        """
        # `hopeless` is the number of trials after which even `least` shots are given up.
        hopeless = max(work / self.task.work, min(_MOST_ATTEMPTS, _MOST_WORK / self.task.work))
        at_once = max(self.panel, _ENTRIES_AT_ONCE // self.task.modes)
        parts, tried, found = [], 0, 0
        while found < most and tried < (hopeless if found < least else work / self.task.work):
            # Each batch adds a quarter to the trials so far, so the search overshoots by little.
            numbers = tried + np.arange(min(at_once, max(self.panel, tried // 4)))
            # The readings overwrite the counts, which `_drawn` may have kept, so they are copied.
            counts = self._drawn(numbers, False).counts.copy()
            # These fix the detectors' own random numbers, such as those of dark counts.
            identities = self._key, numbers, 0 * numbers
            # This turns the counts into what the detectors report, and tells which shots meet all
            # conditions. `routing` says which detectors each mode reaches, or is None if each has
            # its own.
            readings, meets = measure(measurement, self.state.routing, counts, identities)
            parts.append((numbers[meets], readings[meets]))
            tried, found = tried + len(numbers), found + int(meets.sum())
        return Accepted(*(np.concatenate(each)[:most] for each in zip(*parts, strict=True)))
