"""Prepare a state for the cavity method, and keep the result for as long as the state lives.

The method writes the state as a *pure part* exp(a†Ba†/2)|0⟩ with a random displacement, and needs
B = U·diag(λ)·Uᵀ. The columns of U are the squeezed *inputs*. If the state was made from a few
squeezers, U is found within the span of their light, and no matrix of all modes is decomposed.
`_backends/tasks/cavity.py` defines the method's other words.

In short, a shot draws a heterodyne outcome for every mode, and replaces those by photon counts one
mode at a time. A few of the earlier photons, the *focus*, are treated exactly. The rest act as
*mean fields*, which shift each mode's linear coefficient, its *field*. With a *block*, the fields
are renewed only once for so many modes. A *task* holds the sizes from which a back end, the code
for the CPU or a GPU, estimates its time and memory.
"""

import threading
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gpugbs._backends.tasks.cavity import Cavity, CavityState
from gpugbs._backends.tasks.cavity_blocks import BlockState, CavityBlocks
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.types import COMPLEX_TYPES
from gpugbs._states.heterodyne import HeterodyneLaw
from gpugbs._states.state import State

# A mode with a larger mean count needs double precision. Let μ_s be the derivative, by its field,
# of the logarithm of its amplitude for s photons. The mean fields also need the second derivative,
# μ_s·(μ_{s−1} − μ_s). That difference of two nearly equal numbers loses about a factor s in
# accuracy. The threshold is chosen.
BRIGHT = 1000

_lock = threading.RLock()  # the threads of a process wait for one set-up, which uses all cores


class CavitySetUp:
    """What all runs on one state share: its heterodyne law, matrices and estimated errors.

    `law` is the distribution of the heterodyne outcomes with which a shot begins, and holds λ, U
    and the displacement (`_states/heterodyne.py`). `pure_photons` is the pure part's mean total.
    """

    def __init__(self, state: State) -> None:
        # A mixed state can be split into a pure part and a displacement in several ways.
        # `dimmest_mixture` finds the pure part with the fewest photons. B is then small, so the
        # modes are weakly coupled, and mean fields work best.
        # One BLAS thread keeps the rounding, and so a seed's shots, independent of the number of
        # threads.
        with one_blas_thread():
            self.law = HeterodyneLaw.of(state.parts.dimmest_mixture())
        # These are the moments of each mode alone, and `law.unitary` below is U.
        self._single_modes = state.single_modes
        values, means = self.law.values, np.abs(state.single_modes.mean_counts())
        # `values` holds each pure input's λ = tanh r, and its mean is sinh² r = λ²/(1 − λ²).
        self.pure_photons = float(np.sum(values**2 / (1 - values**2)))
        self.needs_double = means.max() > BRIGHT
        # Entry k is the mean number of modes up to k that hold a photon. Only the modes that some
        # squeezed input reaches are counted, since the others take no part in the fields. The mean
        # of these entries is how many modes act as mean fields in a typical step, from which the
        # task estimates its time.
        occupied = (
            state.single_modes.click_probabilities() * self.law.unitary.any(axis=1)
        ).cumsum()
        # `law.gamma` has a row for the mean displacement, and one for each of its random numbers.
        sizes, photons = (state.modes, len(values), len(self.law.gamma) - 1), float(means.sum())
        light = (
            photons,
            self.pure_photons / (photons or 1),
            float(occupied.mean()),
            float(means.max()),
        )
        # The arguments are modes, inputs, rank, focus, photons, pure_share, occupied and brightest.
        # The focus of 0 is a placeholder, which `task` replaces. The rank is the number of the
        # displacement's random numbers.
        self._task = Cavity(*sizes, 0, *light)
        self._matrices: dict[str, CavityState] = {}
        # `error.py` keeps its estimates here, by their settings. Each is the variation distance
        # from exact samples, with its standard error.
        self.errors: dict[Hashable, tuple[float, float]] = {}

    def task(self, focus: int, block: int | None = None) -> Cavity:
        """Return the task for a focus of so many exact photons, and for a block if one is given."""
        task = replace(self._task, focus=focus)
        return CavityBlocks(**vars(task), block=block) if block else task

    def matrices_for(self, task: Cavity, precision: str, threads: int) -> CavityState:
        """Return what a back end reads for this task, if the job has this precision.

        A task with blocks always runs in single precision, and shares the arrays of that precision.
        The callers allow no blocks for a state that `needs_double`.
        """
        if not isinstance(task, CavityBlocks):
            return self.matrices(precision, threads)
        with _lock:
            if "blocks" not in self._matrices:
                # `sharing` copies only the caps on the modes' effects on the fields, and tightens
                # them so that those effects fit in half precision.
                self._matrices["blocks"] = BlockState.sharing(self.matrices("single", threads))
            return self._matrices["blocks"]

    def matrices(self, precision: str, threads: int) -> CavityState:
        """Return the state's matrices in this precision, which are made on first use.

        `CavityState.of` multiplies out B and finds the caps on each mode's effect on the fields,
        with so many `threads`.
        """
        with _lock:
            if precision not in self._matrices:
                self._matrices[precision] = CavityState.of(
                    self.law.astype(COMPLEX_TYPES[precision]), self._single_modes, threads
                )
            return self._matrices[precision]


def set_up(state: State) -> CavitySetUp:
    """Return the state's set-up, which is made on first use."""
    return state.cache.get("cavity", lambda: CavitySetUp(state))
