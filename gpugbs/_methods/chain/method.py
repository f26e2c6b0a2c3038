"""The method `chain`: the exact chain rule, for heralds and for shallow circuits.

A shot is drawn as follows (docs/methods.md, and `mode_by_mode/reading.py` for the formulas):

1. Heterodyne all modes, which is one draw from a normal distribution.
2. For one mode after another, take its heterodyne outcome back, and draw its count given all the
   other outcomes. That takes a polynomial whose values are loop hafnians of the earlier photons.
3. Find that polynomial from a table over the *open* photons, which still have an edge to a mode
   that is not yet measured (`by_frontier.py`). In a shallow circuit they are few (`shallow.py`). In
   a dense state, a shot whose table grows too large starts over with hafnians from a back end, and
   the same random numbers (`mode_by_mode/by_hafnians.py`).

A herald is met in one of two ways, between which `plan.py` chooses. Either the state is *tilted*,
which reweights each photon so that the herald becomes typical (`set_up.py`), or the herald's
photons are taken out of the state first (`subtraction.py`).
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
    """A `plan` overrules the choice of how to meet the herald."""

    name = "chain"

    def __init__(
        self, state: State, options: Options, seed: int, plan: HeraldPlan | None = None
    ) -> None:
        super().__init__(state, options, seed)
        self._plan = plan or herald_plan(state, self.measurement)
        if self._plan.subtracts and self.measurement.detector.counts_photons:
            self.meets = (Herald,)

    @property
    def precision(self) -> str:
        return "double"

    @cached_property
    def _prepared(self) -> Prepared:
        """The state as `prepare` sets it up. The latest is kept with the state."""
        measurement, subtracts = self.measurement, self._plan.subtracts
        key = measurement.name, measurement.detector.detector, subtracts
        return self.state.cache.get(
            "chain", partial(prepare, self.state, measurement, subtracts), key
        )

    def prepare(self) -> None:
        _ = self._prepared

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        order, ordered, graph, subtraction = self._prepared
        ordered, machine = ordered._replace(key=self.key), (backend, self.threads)
        walk = ByFrontier(ordered, graph is not None, *machine, self.sizes.usual_work)
        if subtraction is None:
            start = HeadStart.none(len(shots), len(order))
        else:
            start = subtraction.head_start(backend, self.key, shots, numbers)
        counts, status = walk.attempt(shots, numbers, start)
        is_valid, large = status == MEASURED, np.flatnonzero(status == NEEDS_HAFNIANS)
        step = max(16, BATCH_BYTES // (64 * len(order) + 40_000))
        for rows in (large[at : at + step] for at in range(0, len(large), step)):
            assert graph is not None
            unamplified = np.zeros((len(rows), len(order)), dtype=bool)
            by_hafnians = ByHafnians(self.name, ordered, graph, *machine)
            counts[rows], is_valid[rows] = by_hafnians.attempt(
                shots[rows], numbers[rows], unamplified, start.part(rows)
            )
        if subtraction is not None:
            counts += start.copies
            is_valid &= subtraction.keeps(self.key, shots, numbers, counts)
        return counts.take(order.argsort(), axis=1), is_valid

    @cached_property
    def sizes(self) -> ChainSizes:
        return ChainSizes(self.state, self.measurement, self._plan)

    def explanation(self) -> str:
        clause = "modes are measured one by one"
        if band := band_of(self.state):
            clause += f", each linked to at most the next {band.width}"
        if self._plan.subtracts:
            return f"{clause}, after the herald's photons have been taken out"
        if own_herald(self.state, self.measurement) is not None:
            return f"{clause}, with the herald made typical"
        return clause
