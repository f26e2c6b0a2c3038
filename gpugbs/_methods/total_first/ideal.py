"""What the methods for ideal states share: they need only W = U·Uᵀ."""

from abc import abstractmethod
from functools import cached_property

from gpugbs._contract.batch import Graph
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.group import Group, TaskGroup, coupled_groups
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import GaussianState


class IdealGroup(TaskGroup):
    def __init__(self, mixture: Mixture, index: int) -> None:
        self.modes, self._coupling = mixture.coupled[index]
        self.inputs = mixture.inputs.groups[index]

    @cached_property
    def graph(self) -> Graph:
        w = self._coupling.matrix / self._coupling.common_value
        return Graph(w[None], len(self.modes), unitary=True)


class IdealMethod(TotalFirst):
    @staticmethod
    @abstractmethod
    def group(mixture: Mixture, index: int) -> Group: ...

    @classmethod
    def refusal(cls, state: GaussianState, options: Options) -> str | None:
        if state._inner._ideal is None:
            return (
                "needs an ideal state: equal squeezing in every input, no displacement, and no "
                "loss unless it is uniform. Use 'rotation' or 'auto' for this one"
            )
        return super().refusal(state, options)

    def make_groups(self) -> list[Group]:
        return coupled_groups(self.inputs.inner._mixture, self.group)  # W has no tilt
