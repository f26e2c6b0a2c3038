"""The method `marginal-polyspace`: the paper's Algorithm 1, which stores no table.

It draws photon by photon as `marginal.py` does, but computes the small hafnians whenever they are
needed. That takes polynomial memory, and more time.
"""

from gpugbs._methods.marginal import MarginalGroup
from gpugbs._methods.total_first.ideal import IdealMethod


class PolyspaceGroup(MarginalGroup):
    polyspace = True


class MarginalPolyspace(IdealMethod):
    name = "marginal-polyspace"
    group = PolyspaceGroup
