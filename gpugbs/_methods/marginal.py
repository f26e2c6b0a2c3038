"""The method `marginal`: the paper's photon-by-photon sampler, with a table of small hafnians.

It takes ideal states (`total_first/ideal.py`). Once the total is drawn, each photon's mode is drawn
from its marginal probability given the earlier photons, with the later ones summed out. The back
end does this as the task `Marginals`, and `_reference.py` has the paper's formulas.
"""

from functools import lru_cache

from gpugbs._backends.tasks.marginals import MAX_PREFIX, Marginals
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod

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
