"""The method `pairs`: grow an ideal state's pattern two photons at a time."""

from functools import lru_cache

from gpugbs._backends.bounded import Bounded
from gpugbs._contract.batch import Batch
from gpugbs._contract.program import (
    ADD,
    CLOSE,
    DRAW,
    FRESH,
    KEEP,
    REUSE,
    START,
    SWEEP,
    TABULATE,
    Program,
    Step,
    confirmation,
    sampling,
)
from gpugbs._methods.few_inputs.cheapest import Cheapest
from gpugbs._methods.total_first.group import Group, Shots
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import GaussianState


@lru_cache(maxsize=1024)
def pair_growth(photons: int, modes: int) -> Program:
    pairs = photons // 2
    steps = [Step(START, 0, 0)]
    for h in range(pairs):
        u, last = 2 * h, h == pairs - 1
        steps += [Step(ADD, u, h), Step(TABULATE, u, h, REUSE)]
        steps += [Step(SWEEP, u, h, FRESH if last else KEEP), Step(DRAW, u + 1, h, confirmation(h))]
        if not last:
            steps += [Step(CLOSE, u, h, REUSE)]
    return sampling(steps, pairs, False, modes, modes, modes * modes)


class PairsGroup(IdealGroup):
    def task(self, total: int) -> Program:
        return pair_growth(total + total % 2, len(self.modes))

    def place(self, backend: Bounded, shots: Shots) -> Batch:
        batch = Batch.unplaced(shots.stream, shots.collision_free)
        backend.run(self.task(shots.total), self.graph, batch)
        return batch


class Pairs(IdealMethod):
    name = "pairs"

    @staticmethod
    def group(mixture: Mixture, index: int) -> Group:
        return Cheapest(PairsGroup(mixture, index), mixture, index)

    @classmethod
    def is_automatic(cls, state: GaussianState) -> bool:
        return True
