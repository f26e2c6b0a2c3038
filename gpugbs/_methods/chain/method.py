"""The method `chain`: the exact chain rule, for heralds and for shallow circuits.

A *shot* is one sample, and a *herald* is the condition that some modes have given readings. An
*edge* is an entry of the matrix B that pairs the state's photons. A shot is drawn as follows
(docs/methods.md, and `mode_by_mode/reading.py` for the formulas):

1. Heterodyne all modes, which is one draw from a normal distribution.
2. For one mode after another, take its heterodyne outcome back, and draw its count given all the
   other outcomes. That takes a polynomial whose values are loop hafnians of the earlier photons.
3. Find that polynomial from a table over the *open* photons, which still have an edge to a mode
   that is not yet measured (`by_frontier.py`). In a shallow circuit they are few (`shallow.py`). In
   a dense state, a shot whose table grows too large starts over with hafnians from a back end, and
   the same random numbers (`mode_by_mode/by_hafnians.py`).

A herald is merely checked after each attempt, unless each reading is one mode's own count or click,
with no dark counts. It is then met in one of two ways, between which `plan.py` chooses. Either the
state is *tilted*, which reweights each photon so that the herald becomes typical (`set_up.py`), or
the herald's photons are taken out of the state first (`subtraction.py`).

A tilt t weighs n photons in a heralded mode by tⁿ, which changes nothing if the herald fixes n. A
heralded click leaves n free. It is tilted toward one photon, and the attempt is kept with the
chance t^(1 − n), so that every n has the same weight again. That chance is why a click needs t ≥ 1.

To *take out* h photons is to apply the mode's lowering operator h times. The mode held just h if it
is then empty, so such a herald is met in every attempt. The state that is left is not Gaussian.
Those photons are in its hafnians from the start, and their squared loop hafnian multiplies the
normal density of step 1. A click takes out one photon, which weighs n photons in its mode by n.

Other methods split off an *amplifier*, the part of a mixed state's light that needs no hafnian, but
this one does not.
"""

from functools import cached_property, partial

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._methods.chain.by_frontier import ByFrontier
from gpugbs._methods.chain.plan import herald_plan
from gpugbs._methods.chain.set_up import Prepared, own_herald, prepare
from gpugbs._methods.chain.shallow import band_of
from gpugbs._methods.chain.sizes import ChainSizes, HeraldPlan
from gpugbs._methods.method import Method
from gpugbs._methods.mode_by_mode.by_hafnians import ByHafnians
from gpugbs._methods.mode_by_mode.head_start import HeadStart
from gpugbs._methods.mode_by_mode.reading import MEASURED, NEEDS_HAFNIANS
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import BATCH_BYTES
from gpugbs._states.state import State


class Chain(Method):
    """The method `chain`. `Method` in `_methods/method.py` states its members' contracts.

    A `plan` overrules the choice of how to meet the herald. Without one, `herald_plan` picks the
    quicker way. A plan that `subtracts` takes the herald's photons out, and any other tilts the
    state or has no herald to meet. The base class supplies the `state`, the number of CPU
    `threads`, and the `measurement`, which holds the detector and the conditions on a shot.
    """

    name = "chain"

    def __init__(
        self, state: State, options: Options, seed: int, plan: HeraldPlan | None = None
    ) -> None:
        super().__init__(state, options, seed)
        self._plan = plan or herald_plan(state, self.measurement)
        # `meets` lists the conditions that every attempt fulfils, and that need no check
        # afterwards. Taking the photons out fixes heralded counts exactly.
        if self._plan.subtracts and self.measurement.detector.counts_photons:
            self.meets = (Herald,)

    @property
    def precision(self) -> str:
        """The precision of the arithmetic, which is double whatever the options say."""
        return "double"

    @cached_property
    def _prepared(self) -> Prepared:
        """The state as `prepare` sets it up. The latest is kept with the state."""
        # The set-up is made again unless the conditions, which `name` spells out, the kind of
        # detector and the plan are all those of the last one.
        measurement, subtracts = self.measurement, self._plan.subtracts
        key = measurement.name, measurement.detector.detector, subtracts
        # `prepare` here is the function of `set_up.py`. It puts the modes in their order of
        # measurement, and tilts the state or sets up the subtraction.
        return self.state.cache.get(
            "chain", partial(prepare, self.state, measurement, subtracts), key
        )

    def prepare(self) -> None:
        """Do the set-up at once, which the first attempt would otherwise do."""
        _ = self._prepared

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at the shot `shots[i]`, for every i.

        Return the counts as attempts × modes, and which attempts are valid. Every attempt first
        tries the table of open photons, and those that outgrow it are drawn again with hafnians.
        """
        # `order` lists the modes as they are measured, and `ordered` is the state in that order.
        # Only a dense state has a `graph` for hafnians. The set-up is shared between runs, so this
        # run's `key`, which its seed gives to the random numbers, is put in here.
        order, ordered, graph, subtraction = self._prepared
        ordered, machine = ordered._replace(key=self.key), (backend, self.threads)
        # `walk` measures the modes with the table of open photons. The usual `work` of an attempt
        # only decides how many threads it uses, and `backend` is the CPU or GPU that computes.
        walk = ByFrontier(
            ordered,
            is_dense=graph is not None,
            backend=backend,
            threads=self.threads,
            work=self.sizes.usual_work,
        )
        # A head start holds the photons that were taken out before the first mode is measured, and
        # a shift of each attempt's heterodyne outcomes. That is the part of them whose density the
        # photons change, which is drawn separately and added to the rest. `part` selects some
        # attempts.
        if subtraction is None:
            start = HeadStart.none(len(shots), len(order))
        else:
            start = subtraction.head_start(backend, self.key, shots, numbers)
        # An attempt's status is MEASURED if it has all its counts, and NEEDS_HAFNIANS if it outgrew
        # the table. One that has broken a condition has neither, and stays invalid.
        counts, status = walk.attempt(shots, numbers, start)
        is_valid, large = status == MEASURED, np.flatnonzero(status == NEEDS_HAFNIANS)
        # `large` lists the attempts that need hafnians, and `step` of them are made at once, but at
        # least 16. Each is allowed 64 bytes for each mode and 40,000 bytes for its hafnians, which
        # are empirical figures. `BATCH_BYTES` is the host's memory for all of them together.
        step = max(16, BATCH_BYTES // (64 * len(order) + 40_000))
        for rows in (large[at : at + step] for at in range(0, len(large), step)):
            assert graph is not None
            # `ByHafnians` can skip modes that an amplifier has made click, but this method has
            # none.
            unamplified = np.zeros((len(rows), len(order)), dtype=bool)
            # The method's name serves only for error messages.
            by_hafnians = ByHafnians(self.name, ordered, graph, *machine)
            counts[rows], is_valid[rows] = by_hafnians.attempt(
                shots[rows], numbers[rows], unamplified, start.part(rows)
            )
        if subtraction is not None:
            # `copies` has the photons that were taken out of each mode, which belong to its count.
            # If one stood for a click, and its mode has n photons in all, `keeps` undoes the weight
            # n by keeping the attempt with the chance 1/n.
            counts += start.copies
            is_valid &= subtraction.keeps(self.key, shots, numbers, counts)
        # The counts go back from the order of measurement to the user's order of the modes.
        return counts.take(order.argsort(), axis=1), is_valid

    @cached_property
    def sizes(self) -> ChainSizes:
        """The model of the shots' work and memory, which the planner reads."""
        return ChainSizes(self.state, self.measurement, self._plan)

    def explanation(self) -> str:
        """Return a clause that tells the user how this state is sampled."""
        clause = "modes are measured one by one"
        # Only a shallow state has a band, which is an order of its modes with short edges alone.
        # Its `width` is the most places by which two linked modes are apart.
        if band := band_of(self.state):
            clause += f", each linked to at most the next {band.width}"
        if self._plan.subtracts:
            return f"{clause}, after the herald's photons have been taken out"
        # `own_herald` returns the herald if it can be met mode by mode. It gives None if there is
        # no herald, or if that is merely checked after each attempt.
        if own_herald(self.state, self.measurement) is not None:
            return f"{clause}, with the herald made typical"
        return clause
