"""The method `marginal-polyspace`: the paper's Algorithm 1, which stores no table."""

from gpugbs._methods.marginal import MarginalGroup
from gpugbs._methods.total_first.ideal import IdealMethod


class PolyspaceGroup(MarginalGroup):
    polyspace = True


class MarginalPolyspace(IdealMethod):
    name = "marginal-polyspace"
    group = PolyspaceGroup
