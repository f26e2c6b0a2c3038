"""What the methods for ideal states share: they need only W = U·Uᵀ."""

from typing import ClassVar

import numpy as np

from gpugbs._contract.batch import Graph
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.group import Group, coupled_groups
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import GaussianState
from gpugbs._types import Array


class IdealGroup(Group):
    def __init__(self, mixture: Mixture, modes: Array) -> None:
        self.modes = modes
        w = mixture.pairing[np.ix_(modes, modes)] / mixture.ideal
        self.graph = Graph(w[None], len(modes), unitary=True)


class IdealMethod(TotalFirst):
    group: ClassVar[type[IdealGroup]]

    @classmethod
    def refusal(cls, state: GaussianState, options: Options) -> str | None:
        if state._mixture.ideal is None:
            return (
                "needs an ideal state: equal squeezing in every input, no loss and no "
                "displacement. Use 'rotation' or 'auto' for this one"
            )
        return super().refusal(state, options)

    def make_groups(self) -> list[Group]:
        return coupled_groups(self.state._mixture, self.group)  # W has no tilt
