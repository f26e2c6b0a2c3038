"""The method `marginal-polyspace`: the paper's Algorithm 1, which stores no table."""

from gpugbs._methods.marginal import MarginalGroup
from gpugbs._methods.total_first.ideal import IdealGroup, IdealMethod
from gpugbs._states.mixture import Mixture


class PolyspaceGroup(MarginalGroup):
    polyspace = True


class MarginalPolyspace(IdealMethod):
    name = "marginal-polyspace"

    @staticmethod
    def group(mixture: Mixture, index: int) -> IdealGroup:
        return PolyspaceGroup(mixture, index)
