"""Draw counts mode by mode, with mean fields in place of large hafnians. See docs/cavity.md.

B is the matrix that pairs the photons of the state's *pure part*, which is what remains without its
random displacement. A *step* draws one mode's count, whose exact distribution needs a loop hafnian
of B on all earlier photons. The *focus* is the number of those that a step treats exactly. The
others act only by their mean effect on the hafnian's entries, which follows from a few *fields* for
each occupied mode. With a *block*, those are renewed only once for so many modes. The *audit*
recomputes some shots more accurately, to estimate the error (`error.py`). `Method` in
`_methods/method.py` states the contracts of the members below.

The method needs modes × modes numbers for B, which is 510 MiB for 8,176 modes in single precision.
The set-up and the audit are on the CPU, outside `memory=`, and each worker of a cluster does its
own set-up. A larger focus also refines the fields, by sums over all pairs of occupied modes. A step
makes one such sum from focus 8 on, and focus + 1 of them from 10 on. With n of m modes occupied, a
shot then takes a time of the order m·n² or focus·m·n². A mode's effect on the fields can diverge,
so it is capped. Those caps and the method's thresholds were chosen by trial on random circuits and
on the experiments Jiuzhang 2.0 and Borealis.

Drawing a count goes through n = 0, 1, 2, … in turn. Above 1,000 photons in a mode it always runs in
double precision, and a GPU refuses more than 10⁵. The audit lists the probability of each count of
a mode, and is refused if those lists would not fit in memory. With a block, the sums are in single
precision, but a GPU holds B and the fields in half precision. An overflow of those is an error.

`set_up(state)` decomposes the state at its first call, and returns the same object after that. The
state is *bright*, and the set-up `needs_double`, if a mode's mean count exceeds BRIGHT.
`self.filters` holds the detector and the *conditions* that an attempt at a shot must meet, such as
a fixed total. `named` and `setting` spell an option, without and with its value, as the user writes
it in Python or on the command line.
"""

from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import Cavity, CavityBatch
from gpugbs._backends.tasks.cavity_blocks import BLOCK_FOCUS, CavityBlocks
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named, setting
from gpugbs._core.types import Array
from gpugbs._methods.cavity import error
from gpugbs._methods.cavity.retries import fill_with_first_successes
from gpugbs._methods.cavity.set_up import BRIGHT, set_up
from gpugbs._methods.cavity.sizes import BlockSizes, CavitySizes
from gpugbs._methods.cavity.trials import checked
from gpugbs._methods.method import ExactShots, Method
from gpugbs._methods.options import Options
from gpugbs._states.state import State


class CavityMethod(Method):
    """The approximate sampler, which estimates its own error."""

    name = "cavity"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        # A state's strength is `unstated` if it was made without saying how bright it is, as from a
        # graph alone. Its B is then known only up to a factor. That is a *tilt*, which weighs every
        # pattern of n photons by tⁿ, and so drops out at a fixed total. Shots of another total are
        # rejected, so the tilt is chosen to make the wanted total the mean one.
        if state.unstated and options.photons:
            tilts = np.full(state.modes, state.totals.tilt_for(options.photons))
            self.state = State(state.mixture.tilted(tilts))
        self.focus: int = options.focus
        self.block: int | None = options.block
        if self.block:
            self._check_block()

    def _check_block(self) -> None:
        """Refuse a block with another focus than its own, or with a state that is too bright."""
        block = setting("block", self.block)
        if self.focus != BLOCK_FOCUS:
            raise ValueError(
                f"{block} has a focus of {BLOCK_FOCUS}, so {setting('focus', self.focus)} cannot "
                "go with it"
            )
        if set_up(self.state).needs_double:
            raise CapacityError(
                f"{block} works in single precision, which holds up to {BRIGHT} photons in a mode "
                f"on average, not {self.task.brightest:.4g}; leave out {named('block')}"
            )

    @property
    def task(self) -> Cavity:
        """The sizes and settings that tell a back end how to draw this state's shots."""
        return set_up(self.state).task(self.focus, self.block)

    @property
    def precision(self) -> str:
        """Double precision for a bright state, single with a block, and otherwise as asked."""
        is_bright = set_up(self.state).needs_double
        return "double" if is_bright else self.task.precision(self.options.precision)

    def prepare(self) -> None:
        """Make the state's matrices, which the set-up then keeps."""
        set_up(self.state).matrices_for(self.task, self.precision, self.threads)

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Have the back end draw the counts of these attempts, all of which are valid."""
        state = set_up(self.state).matrices_for(task := self.task, self.precision, self.threads)
        # The batch allocates the counts. The seed's key and the numbers of the shots and attempts
        # fix its random numbers.
        batch = CavityBatch.of(task, self.key, shots, numbers)
        # The counts are zeros already. Writing them makes the system provide their pages of memory
        # here, and not while a GPU waits.
        batch.counts.fill(0)
        backend.execute(task, state, batch)
        # `checked` raises a `CapacityError` if a step's numbers have overflowed.
        return checked(task, batch).counts, np.ones(len(shots), dtype=bool)

    def draw(self, backend: Bounded, shots: range, zeros: Array | None = None) -> Array:
        """Return the readings of these shots, with further attempts that suit a block.

        With a block, shots go through matrix products in large *panels*, which cost the same
        however empty they are. So under a condition `retries.py` chooses the attempts. The shots
        are the same as those of `Method.draw`.

        `zeros`, if given, is an array of zeros that receives the readings.
        """
        if not (isinstance(self.sizes, BlockSizes) and self.filters.conditions):
            return super().draw(backend, shots, zeros)
        out = np.zeros((len(shots), self.state.detectors), np.int32) if zeros is None else zeros
        # `shape` is the number of panels that the back end takes at once, and the shots in each.
        # `measured` gives a function that makes attempts and says which meet the conditions, and
        # `out` receives each shot's first that does. An error names them by `filters.name`.
        shape = self.sizes.panels_at_once(backend)
        fill_with_first_successes(out, self.measured(backend), shots, shape, self.filters.name)
        return out

    @cached_property
    def sizes(self) -> CavitySizes:
        """The model of the shots' work and memory, from which a run is planned."""
        if isinstance(task := self.task, CavityBlocks):
            # Under a condition the batches are made larger, which the last argument asks for.
            return BlockSizes(task, self.threads, bool(self.filters.conditions))
        return CavitySizes(task, self.threads)

    def explanation(self) -> str:
        pure, whole = set_up(self.state).pure_photons, self.state.totals.mean()
        renewed = f", renewed every {self.block} modes" if self.block else ""
        return (
            f"approximately, by mean fields around a focus of {self.focus}{renewed}; a random "
            f"displacement accounts for all but {pure:.4g} of the {whole:.4g} photons"
        )

    def estimate(self, backend: Bounded, effort: error.Effort) -> error.Estimate:
        """Return the error of the shots that this back end draws, and its standard error."""
        return error.estimate(self.state, self.options, effort, backend)

    def stated_error(self, backend: Bounded, exact_shots: ExactShots) -> dict[str, float]:
        """Return the estimated variation distance from exact samples, and its standard error."""
        # An `Effort` says how many shots the estimate rests on, and `full` is the one for a stated
        # error. Shots under a condition may be compared with those of `exact_shots`.
        found = self.estimate(backend, error.Effort.full(self.task, exact_shots))
        return dict(zip(("variation_distance", "standard_error"), found, strict=True))

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        """Word the figures of `stated_error` as a clause, given the mean attempts at a shot.

        Under a condition it also names the *acceptance*, the share of attempts that succeed, since
        a condition can raise the error by up to its inverse.
        """
        distance, spread = figures["variation_distance"], figures["standard_error"]
        line = f"the variation distance is an estimated {distance:.2g} +- {spread:.1g}"
        if not self.filters.conditions:
            return line
        return f"given {self.filters.name}, {line}; the acceptance is about {1 / attempts:.2g}"
