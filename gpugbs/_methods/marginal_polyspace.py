"""The method `marginal-polyspace`: Algorithm 1 of arXiv:1908.10070, which stores no table.

The method takes *ideal* states, which have equal squeezing in all inputs of a unitary. A shot first
draws its *total* number of photons. Each photon's mode is then drawn from its marginal probability
given the earlier photons. That probability is a sum of products of the *small hafnians*, which
belong to the subsets of those photons, and the *table* of `marginal.py` stores them. A *group* is a
set of modes that the state couples, and its photons are placed independently of the other groups'.

This method draws photon by photon as `marginal.py` does, but computes the small hafnians whenever
they are needed. That takes polynomial memory, and more time.
"""

from gpugbs._methods.marginal import MarginalGroup
from gpugbs._methods.total_first.ideal import IdealMethod


class PolyspaceGroup(MarginalGroup):
    """Places the photons of a group of coupled modes as its base class does, but with no table."""

    # The base class hands this flag to the CPU or GPU, which then does without the table.
    polyspace = True


class MarginalPolyspace(IdealMethod):
    """The method itself. Its base class draws the total, and makes a `group` for coupled modes."""

    # The user selects the method by `name`, and `group` is the class that places the photons.
    name = "marginal-polyspace"
    group = PolyspaceGroup
