"""The method `marginal`: the paper's photon-by-photon sampler, with a table of small hafnians."""

from functools import lru_cache

from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod
from gpugbs._tasks.marginals import MAX_PREFIX, Marginals

_marginals = lru_cache(maxsize=256)(Marginals)


class MarginalGroup(IdealGroup):
    limit = MAX_PREFIX
    polyspace = False

    def task(self, total: int) -> Marginals:
        total += total % 2
        return _marginals(total, len(self.modes), total, self.polyspace)


class Marginal(IdealMethod):
    name = "marginal"
    group = MarginalGroup
