"""Draw a shot in two halves: its totals, at polynomial cost, and then its photons' places.

`method.py` describes the halves, and defines input, group, loops and amplifier. Throughout, row i
is attempt `numbers[i]` at the shot `shots[i]`.

In short, the state is a mixture of pure states that differ only in their displacement. Each is a
product state in the *input* modes, so their counts are easy to draw. An interferometer leads from
the inputs to the outputs. It conserves photons, so those counts give the totals. A *group* is a set
of coupled output modes, in which the photons of its inputs have to be placed. The *loops* displace
the state, and are called c in the inputs and γ in the outputs. For a mixed state they are drawn
anew in each attempt. A lossy state also equals a purer, dimmer one followed by *amplifiers*. Those
act classically on the counts, so the photons that they add need no hafnian. A *collision* is two
photons in one mode or detector, which the option `collision_free` forbids.

A shot is *attempted* until it meets the run's conditions, such as a *herald*, which asks for given
readings at some detectors. Its *pattern* is its count in each mode. A `Drawn` holds the inputs'
`counts` as shots × inputs, the photons `added` as shots × amplifiers, and the `loops`. The
`backend` is the CPU or GPU, with a bound on its memory, and a `kernel` is a function that numba
compiles.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import COLLIDED, LOST_DIGITS, OUT_OF_RANGE, Batch, Stream
from gpugbs._core import random
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import positive_values
from gpugbs._methods.total_first.counts import Drawn
from gpugbs._methods.total_first.group import Group, GroupShots
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.urn import add_photons

_PHOTONS_AT_ONCE = 1 << 22  # in one batch, which bounds its memory


@dataclass(frozen=True)
class FirstHalves:
    """One attempt at each of some shots, up to the point where their totals are known."""

    shots: Array
    numbers: Array  # which attempt at its shot each row is
    drawn: Drawn  # it has no counts or loops where the totals alone are needed
    group_totals: Array  # shots × groups
    totals: Array
    viable: Array  # False where a condition is already sure to fail

    def part(self, rows: slice) -> "FirstHalves":
        """Return these rows. A pure state's one row of loops serves all shots, and is kept."""
        counts, added, loops = self.drawn
        drawn = Drawn(counts[rows], added[rows], loops[rows] if len(loops) > 1 else loops)
        sums = self.group_totals[rows], self.totals[rows], self.viable[rows]
        return FirstHalves(self.shots[rows], self.numbers[rows], drawn, *sums)


class Drawing:
    """Draws attempts at shots: `foresee` makes their first halves, and `attempt` the whole.

    The planner uses `foresee` to learn the shots' sizes before the costly work. `inputs` draws the
    first halves, `groups` place the photons, and `key` is the key of the run's random numbers.
    """

    def __init__(self, inputs: Inputs, groups: list[Group], options: Options, key: Array) -> None:
        self.state, self.inputs, self.groups = inputs.state, inputs, groups
        self.options, self.key = options, key
        # The state's `routes` hold the chances that a photon of each mode reaches each detector. An
        # attempt can be given up at the first collision in a mode, unless they spread a mode's
        # photons over several detectors. Photons that share a mode then need not share a detector.
        self.stops_at_collisions = options.collision_free and not self.state.routes.spreads
        # The first attempts that were foreseen last. `attempt` takes them over.
        self.foreseen: FirstHalves | None = None
        # A mode that is coupled to no other is its own input, so it needs no hafnian. `lone` marks
        # those among all inputs, of which `homes` has one entry for each.
        self.lone = np.ones(len(self.inputs.mixture.inputs.homes), dtype=bool)
        for group in self.groups:
            self.lone[group.inputs] = False
        # A fixed total that all belongs to one group is known without the inputs' counts. `photons`
        # is that total, or None if it is not fixed. `is_direct` says that the total is fixed and
        # the counts are drawn given their sum. There is then at most one amplifier, whose part of
        # the total is drawn first, and the inputs hold the rest.
        self.totals_need_no_counts = self.inputs.photons == 0 or (
            self.inputs.is_direct and len(self.groups) == 1 and not self.lone.any()
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the foreseen attempts out of the copy that a worker is sent."""
        return vars(self) | {"foreseen": None}

    @property
    def threads(self) -> int:
        """The number of threads for the host's work: the user's choice, or else the default."""
        return self.options.threads or default_threads()

    def attempt(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        """Write the patterns of these attempts into `zeros`. Return them, and which are valid."""
        # First attempts come as consecutive shots, so they can be a slice of the foreseen ones.
        if (foreseen := self.foreseen) is not None and not numbers.any():
            first = shots[0] - foreseen.shots[0]
            if 0 <= first <= len(foreseen.shots) - len(shots):
                return self._finish(backend, foreseen.part(slice(first, first + len(shots))), zeros)
        # The inputs' counts are left out if neither the totals nor the placing need them. A group
        # `needs_inputs` if it places its photons from those counts and the loops.
        skips = self.totals_need_no_counts and not any(each.needs_inputs for each in self.groups)
        return self._finish(backend, self._begin(shots, numbers, skips), zeros)

    def foresee(self, shots: Array) -> FirstHalves:
        """Begin the first attempt at each of these shots, and keep that for `attempt`.

        Halves without the inputs' counts are not kept, since a group may need those.
        """
        halves = self._begin(shots, np.zeros_like(shots), self.totals_need_no_counts)
        self.foreseen = None if self.totals_need_no_counts else halves
        return halves

    def _begin(self, shots: Array, numbers: Array, skip_counts: bool) -> FirstHalves:
        """Draw the totals of these attempts, and mark those that cannot meet the conditions.

        With `skip_counts`, the inputs' counts are not drawn. That needs `totals_need_no_counts`.
        """
        if skip_counts:
            # Only the amplifiers' photons are drawn. The group gets the rest of the fixed total.
            added = self.inputs.draw_added(self.key, shots, numbers)
            drawn = Drawn(np.zeros((len(shots), 0), dtype=np.int32), added, np.zeros((1, 0)))
            totals = np.full(len(shots), self.inputs.photons)
            group_totals = np.repeat(totals[:, None], len(self.groups), axis=1)
            group_totals -= added.sum(axis=1, keepdims=True)
        else:
            drawn = self.inputs.draw(self.key, shots, numbers, self.threads)
            group_totals = np.empty((len(shots), len(self.groups)), dtype=np.int64)
            for index, group in enumerate(self.groups):
                group_totals[:, index] = drawn.counts[:, group.inputs].sum(axis=1)
            others = drawn.counts[:, self.lone].sum(axis=1) + drawn.added.sum(axis=1)
            totals = group_totals.sum(axis=1) + others
        # Loss is part of the state, so every photon that is drawn reaches a detector. An attempt is
        # hopeless with fewer photons than a herald or the wanted clicks need. Without collisions,
        # it is so too with more photons than detectors, or than modes to hold them.
        viable = totals >= self.options.measurement.least_photons
        if self.options.collision_free:
            viable &= totals <= self.state.detectors
        if self.stops_at_collisions:
            viable &= (group_totals <= [len(group.modes) for group in self.groups]).all(axis=1)
            if not skip_counts:
                viable &= (drawn.counts[:, self.lone] <= 1).all(axis=1)
        return FirstHalves(shots, numbers, drawn, group_totals, totals, viable)

    def _finish(
        self, backend: Bounded, halves: FirstHalves, patterns: Array
    ) -> tuple[Array, Array]:
        """Place all photons in `patterns`, which starts as zeros.

        Return the patterns, and which attempts were not given up early.
        """
        viable, (counts, added, _) = halves.viable.copy(), halves.drawn
        if counts.size and self.lone.any():
            # A lone input's count is that of the mode in which it lies, which `homes` names.
            patterns[:, self.inputs.mixture.inputs.homes[self.lone]] = counts[:, self.lone]
        for index in range(len(self.groups)):
            # An attempt that has been given up counts as having no photons, and so is not placed.
            totals = halves.group_totals[:, index] * viable
            for parts in _in_portions(totals):
                # This lets a GPU run the batches together. Their results exist only after the
                # block.
                with backend.gathering() as gathering:
                    batches = [self._place(gathering, halves, rows, index) for rows in parts]
                for rows, batch in zip(parts, batches, strict=True):
                    viable[rows] = self._record(batch, int(totals[rows[0]]), rows, index, patterns)
        if added.any():
            # `add_photons` draws the modes of the amplifiers' photons, and adds those to the
            # patterns. It comes last, since an amplifier favours the modes that hold photons
            # already. `identities` selects its random numbers, and `most` sizes its scratch.
            identities, most = (self.key, halves.shots, halves.numbers), int(halves.totals.max())
            add_photons(self.inputs.amplifiers, patterns, added, identities, most)
        return patterns, viable

    def _place(self, backend: Bounded, halves: FirstHalves, rows: Array, index: int) -> Batch:
        """Have the photons of group `index` placed, in rows that have equally many of them.

        The `Batch` that is returned has a row of `vertices` for each shot, which begins with its
        photons' modes as indices into the group's `modes`. It also has a `status` for each shot.
        """
        group, total = self.groups[index], int(halves.group_totals[rows[0], index])
        identities = self.key, halves.shots[rows], halves.numbers[rows]
        # The stream is a recipe for the random numbers, of which each group has its own sequence.
        # `PLACEMENT + index` names that, and `random_numbers` is how many a shot uses.
        stream = Stream(*identities, random.PLACEMENT + index, group.random_numbers(total))
        counts = c = gamma = np.zeros((1, 0))
        if group.needs_inputs:
            counts, _, loops = halves.drawn
            counts, loops = counts[rows, group.inputs], loops[rows] if len(loops) > 1 else loops
            # A row of `loops` has c for every input, and then γ for every output.
            c, gamma = loops[:, : len(self.lone)][:, group.inputs], loops[:, len(self.lone) :]
            # A group of all modes takes γ as it is, which spares a copy.
            gamma = gamma if len(group.modes) == self.state.modes else gamma[:, group.modes]
        shots = GroupShots(total, stream, counts, c, gamma, self.stops_at_collisions, self.threads)
        return group.place(backend, shots)

    def _record(self, batch: Batch, total: int, rows: Array, index: int, patterns: Array) -> Array:
        """Add the photons that a batch has placed in group `index` to these rows of the patterns.

        Return which rows were not stopped by a collision, that is, by two photons in one mode.

        Each row has `total` photons. A shot that the arithmetic has failed stops the run, since
        failure depends on the photons that were drawn, and so drawing the shot again would bias the
        samples.

        The status OUT_OF_RANGE says that the weights of a draw left the floating-point range, and
        LOST_DIGITS that rounding errors grew too large. `named` spells an option as the user would.
        """
        if (batch.status == OUT_OF_RANGE).any():
            advice = f"use a lower {named('max_photons')}"
            if self.options.precision == "single":
                advice += ", or double precision"
            raise CapacityError(f"a shot with {total} photons left the range of numbers; {advice}")
        if (batch.status == LOST_DIGITS).any():
            raise CapacityError(
                f"a shot with {total} photons in few modes cancels too heavily for double "
                f"precision; use a lower {named('max_photons')}"
            )
        kept = batch.status != COLLIDED
        _count_photons(patterns, rows, kept, batch.vertices, total, self.groups[index].modes)
        return kept


def _in_portions(totals: Array) -> Iterator[list[Array]]:
    """Sort the rows by their totals, and yield as many sets of rows as may be placed at once.

    The rows of one set all have the same total, as a batch needs, and those with no photons are
    left out. Each list that is yielded holds at most about _PHOTONS_AT_ONCE photons.
    """
    portion: list[Array] = []
    photons = 0
    # These are the distinct totals above zero, in rising order.
    for total in positive_values(totals):
        rows = np.flatnonzero(totals == total)
        for some in np.array_split(rows, 1 + len(rows) * total // _PHOTONS_AT_ONCE):
            if portion and photons + len(some) * total > _PHOTONS_AT_ONCE:
                yield portion
                portion, photons = [], 0
            portion.append(some)
            photons += len(some) * total
    yield portion


@kernel
def _count_photons(
    patterns: Array, rows: Array, kept: Array, vertices: Array, total: int, modes: Array
) -> None:
    """Add each kept shot's photons to its row of `patterns`.

    `vertices` is shots × photons, and holds indices into `modes`.
    """
    for shot in range(len(rows)):
        for photon in range(total if kept[shot] else 0):
            patterns[rows[shot], modes[vertices[shot, photon]]] += 1
