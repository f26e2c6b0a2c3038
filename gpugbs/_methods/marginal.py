"""The method `marginal`: a photon-by-photon sampler, with a table of small hafnians.

It is that of the paper arXiv:1908.10070, and takes *ideal* states, which have equal squeezing in
all inputs of a unitary (`total_first/ideal.py`). Once the total is drawn, each photon's mode is
drawn from its marginal probability given the earlier photons, with the later ones summed out. The
back end does this as the task `Marginals`, and `_reference.py` has the paper's formulas.

A *group* is a set of modes that the state couples.

A *task* describes a computation for the *back end*, which is the CPU or a GPU. The *planner*
estimates what a run would cost with each method.
"""

from functools import lru_cache

from gpugbs._backends.tasks.marginals import MAX_PREFIX, Marginals
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod

# A task computes its tables of factors on first use, so equal tasks share one object.
_marginals = lru_cache(maxsize=256)(Marginals)


class MarginalGroup(IdealGroup):
    """Places a group's photons one by one. `total_first/group.py` states the contract.

    The base class runs and prices the `task`. It has the group's modes as `modes`, and takes
    `limit` as the most photons that can be drawn.
    """

    # The photons drawn so far are the *prefix*. The task stores its subsets as 64-bit masks, which
    # limits its length.
    limit = MAX_PREFIX
    # The table holds the hafnians of those subsets. If this is True, they are computed whenever
    # they are needed, which takes more time but only polynomial space (`marginal_polyspace.py`).
    polyspace = False

    def task(self, total: int) -> Marginals:
        """Return the task that draws all of so many photons.

        An ideal state has no odd total, since its photons come in pairs. But the planner asks for
        the cost of every size, so an odd one is rounded up.
        """
        total += total % 2
        # `length` is how many of the photons are drawn, which here is all of them.
        return _marginals(
            photons=total, modes=len(self.modes), length=total, polyspace=self.polyspace
        )


class Marginal(IdealMethod):
    """The method itself. Its base class draws the total, and makes a `group` for coupled modes."""

    name = "marginal"
    group = MarginalGroup
