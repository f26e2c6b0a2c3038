"""The method `marginal-polyspace`: the paper's Algorithm 1, which stores no table.

It draws photon by photon as `marginal.py` does, but computes the small hafnians whenever they are
needed. That takes polynomial memory, and more time.

The paper is arXiv:1908.10070.
"""

from gpugbs._methods.marginal import MarginalGroup
from gpugbs._methods.total_first.ideal import IdealMethod


class PolyspaceGroup(MarginalGroup):
    """Places the photons of a group of coupled modes as its base class does, but with no table."""

    polyspace = True


class MarginalPolyspace(IdealMethod):
    """The method itself. Its base class draws the total, and makes a `group` for coupled modes."""

    name = "marginal-polyspace"
    group = PolyspaceGroup
