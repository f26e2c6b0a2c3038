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
    """Places a group's photons one by one. `total_first/group.py` states the contract."""

    limit = MAX_PREFIX
    polyspace = False

    def task(self, total: int) -> Marginals:
        """Return the task that draws all of so many photons.

        An ideal state has no odd total, but the planner asks for the cost of every size. So an odd
        one is rounded up.
        """
        total += total % 2
        return _marginals(
            photons=total, modes=len(self.modes), length=total, polyspace=self.polyspace
        )


class Marginal(IdealMethod):
    name = "marginal"
    group = MarginalGroup
