"""Sample a random displacement of a truncated matrix product state.

A Gaussian state is a pure one, its *pure part*, with a random displacement. That part is written as
a matrix product state, and each shot draws a displacement and then its counts, mode by mode.
docs/mps.md explains the error.

The *bond* size is the number of Schmidt states that are kept at each *cut* between two modes, and a
*site* describes one mode's tensor. The *discarded weight* is the share of the squared norm that
this truncation removes, and the *worst cut* is the most that a single cut removes.

`prepared(state)` makes the set-up on demand and keeps it. Its `cuts` hold the pure part and the
distribution of the displacement, its `truncation` lists the Schmidt states that a bond size keeps,
and its `sites` describe the tensors. A *back end* is the CPU or GPU that draws the counts. A shot
is the first of its *attempts* that is valid and meets the run's conditions.

For messages, `keyword` and `setting` spell an option as the user would: as "bond=" and
"method='mps'" in Python, and as "--bond" and "--method mps" on the command line.
"""

from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.mps import CPU_PANEL, LOST, RUNNING, Extent, MpsBatch
from gpugbs._backends.tasks.task import panels
from gpugbs._core import random
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import keyword, setting
from gpugbs._core.types import Array
from gpugbs._methods.method import ExactShots, Method
from gpugbs._methods.mps.cuts import too_bright
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.mps.schmidt import Truncation
from gpugbs._methods.mps.sizes import MpsSizes
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import host_room
from gpugbs._states.state import State

# The discarded weight is estimated with this seed ("mps" in ASCII), in about so many complex
# multiply-adds, which take a second, and from at most so many shots. The last two are chosen.
_ERROR_SEED, _ERROR_WORK, _MOST_ERROR_SHOTS = 0x6D7073, 4e9, 1 << 14
# Beside a discarded weight above this chosen one, the rounding of single precision does not show.
_SEEN_IN_SINGLE = 1e-3


class Mps(Method):
    """The method `mps`. `Method` in `_methods/method.py` states its members' contracts.

    Its set-up is kept with the state, by `prepared.py`.
    """

    name = "mps"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        # A user who fixes the total may leave the overall squeezing, or *strength*, unstated. Such
        # a state is refused here, since the truncation depends on how bright it is. The argument
        # ends the message.
        state.require_strength(f"{setting('method', 'mps')} needs")
        super().__init__(state, options, seed)
        self.bond: int = options.bond

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Return None if the method can run, or else the reason, worded to follow its name."""
        if options.bond:
            return None
        return f"is approximate, and needs {keyword('bond')} to set its error"

    @property
    def _truncation(self) -> Truncation:
        return prepared(self.state).truncation(self.bond)

    @property
    def precision(self) -> str:
        """The precision is as asked, unless the Schmidt states hold too many photons for single.

        The tensors come from a recurrence that adds one photon at a time, and gathers rounding.
        """
        return "double" if self._truncation.needs_double else self.options.precision

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at the shot `shots[i]`, and say which attempts are valid.

        An attempt is invalid if the truncation has left nothing of it.
        """
        batch = self._draw_batch(backend, shots, numbers)
        # A shot that is still RUNNING after the last mode is sound.
        return batch.counts, batch.status == RUNNING

    def _draw_batch(self, backend: Bounded, shots: Array, tries: Array) -> MpsBatch:
        """Draw the displacements and then the counts of the attempts `tries` at these shots.

        A displacement is mean + ξ·kicks, for a row ξ of standard normal numbers. The complex matrix
        `kicks` has a row for each of those, and a column for each mode. This method raises
        CapacityError if rounding has spoilt a shot, which the back end marks as LOST.
        """
        own, modes = prepared(self.state), self.state.modes
        # If the sites are new, they are made within the host's free memory and the user's bound.
        sites = own.sites(self.bond, self.threads, host_room(self.options.memory))
        # An attempt's random numbers depend only on the seed's `key`, its shot, its own number and
        # their purpose. COUNTS gives a uniform number to draw each mode's count, and NOISE gives ξ.
        uniforms = random.uniforms(self.key, shots, tries, random.COUNTS, modes)
        # A *panel* is the attempts that go through one matrix product together. shots + tries fixes
        # an attempt's row in its panel, so that several attempts at one shot can share a panel.
        batch = MpsBatch(shots + tries, np.tile(own.cuts.mean, (len(shots), 1)), uniforms)
        normals = random.normals(self.key, shots, tries, random.NOISE, len(own.cuts.kicks))
        # BLAS's rounding may depend on a product's shape and row. Panels of one shape, in which a
        # shot has a fixed row, keep it independent of the batch. `panels` lists for each panel the
        # attempt in each of its CPU_PANEL rows, or −1 if a row is unused. The row is the entry of
        # `batch.rows`, which is shots + tries, modulo CPU_PANEL. The rounding also depends on the
        # number of BLAS's threads, so it gets just one.
        with one_blas_thread():
            for panel in panels(batch.rows, CPU_PANEL):
                # ξ is real, so the product is taken with the kicks' real and imaginary parts side
                # by side.
                kicks = (normals[panel] @ own.cuts.kicks.view(float)).view(complex)
                batch.displacements[panel[panel >= 0]] += kicks[panel >= 0]
        # The back end fills in the batch's `counts`, its `status`, and the share of the squared
        # norm that each attempt has `kept`. The `Extent` tells it the sites' largest sizes.
        backend.execute(Extent.of(sites), sites, batch)
        if LOST in batch.status:
            retry = (
                f"; {setting('precision', 'double')} may do" if self.precision == "single" else ""
            )
            # `too_bright` says that the squeezed light is too bright for this method.
            raise CapacityError(f"rounding spoilt a shot: {too_bright()}{retry}")
        return batch

    @cached_property
    def sizes(self) -> MpsSizes:
        """The model of a run's time and memory. Its `base_work` is the work of one attempt."""
        return MpsSizes(self.state, self.bond, self.precision, self.threads)

    def explanation(self) -> str:
        """Tell the user how the state is sampled, with its pure part's mean total and its own."""
        pure, whole = prepared(self.state).cuts.photons, self.state.totals.mean()
        return (
            f"approximately, as a randomly displaced pure state that holds {pure:.4g} of the "
            f"{whole:.4g} photons before it is displaced"
        )

    def stated_error(self, backend: Bounded, exact_shots: ExactShots) -> dict[str, float]:
        """Estimate the discarded weight, which depends on the state and the bond alone.

        At each mode, truncation leaves a shot some share of its squared norm. The product of those
        shares, averaged over shots, is the weight that is kept.

        Other methods may find their errors with `backend` and `exact_shots`, but this one needs
        neither.
        """
        # The `probe` is this method with a fixed seed. It runs on the CPU whatever `backend` is, so
        # that the figure is the same on every device. Single precision is quicker, and serves for a
        # large weight.
        is_coarse = self._truncation.worst_cut > _SEEN_IN_SINGLE
        options = self.options.replace(precision="single" if is_coarse else "double")
        probe = Mps(self.state, options, _ERROR_SEED)
        backend = select_backend(
            "cpu", probe.precision, threads=options.threads, memory=options.memory
        )
        # The shots fill as many whole panels as the work allows. But they are at least
        # `least_rows`, since each batch makes the tensors anew, and fewer shots would hardly be
        # quicker.
        panels = int(_ERROR_WORK / probe.sizes.base_work) // CPU_PANEL
        shots = np.arange(np.clip(panels * CPU_PANEL, MpsSizes.least_rows, _MOST_ERROR_SHOTS))
        kept = float(probe._draw_batch(backend, shots, 0 * shots).kept.mean())
        # The shots may miss a rare loss, but all cuts together remove at least what the worst does.
        return {"discarded_weight": max(1 - kept, float(self._truncation.worst_cut))}
