"""The method `marginal`: the paper's photon-by-photon sampler, with a table of small hafnians."""

from functools import lru_cache

from gpugbs._backends.bounded import Bounded
from gpugbs._contract.batch import Batch
from gpugbs._contract.chain import MAX_PREFIX, Chain
from gpugbs._methods.total_first.group import Shots
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod
from gpugbs._states.mixture import Mixture

_chain = lru_cache(maxsize=256)(Chain)


class MarginalGroup(IdealGroup):
    limit = MAX_PREFIX
    polyspace = False

    def task(self, total: int) -> Chain:
        total += total % 2
        return _chain(total, len(self.modes), total, self.polyspace)

    def place(self, backend: Bounded, shots: Shots) -> Batch:
        batch = Batch.unplaced(shots.stream, shots.collision_free)
        backend.run_chain(self.task(shots.total), self.graph, batch)
        return batch


class Marginal(IdealMethod):
    name = "marginal"

    @staticmethod
    def group(mixture: Mixture, index: int) -> IdealGroup:
        return MarginalGroup(mixture, index)
