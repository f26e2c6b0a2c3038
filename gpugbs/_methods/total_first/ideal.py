"""The shared part of the methods for ideal states.

An ideal state has the same squeezing r in all inputs of a unitary U. Given its total, a pattern's
probability depends only on W = U·Uᵀ. So to place the photons, these methods need neither U nor each
input's count. They also take such a state after uniform loss, as `IdealMethod` explains.

Such a state is exp(a†Ba†/2)|0⟩ with B = λ·W, where λ = tanh r. A *group* is a set of modes that B
couples, and its *task* is what a CPU or GPU runs to place its photons (`group.py`).

The *inputs* are the modes before U, each with the squeezing parameter r, and a *total* is a number
of photons. A `Mixture` is a state as a random mixture of pure ones, of which an ideal state has
just one. The base class `TotalFirst` draws each group's total, and then has the group place that
many photons.
"""

from functools import cached_property
from typing import Any, ClassVar

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.group import Group, GroupShots, TaskGroup, coupled_groups
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import State


class IdealGroup(TaskGroup):
    """A group whose task draws photons from the matrix W alone."""

    def __init__(self, mixture: Mixture, index: int) -> None:
        """Take the coupled group number `index`: its modes, its part of B and its inputs.

        `inputs` only tells the base class which inputs' photons make up this group's total.
        """
        self.modes, self._coupling = mixture.coupled[index]
        self.inputs = mixture.inputs.groups[index]

    @cached_property
    def graph(self) -> Graph:
        """The symmetric unitary W = B/λ, where λ = tanh r is the same for all inputs."""
        # `matrix` is the group's part of B, and `common_value` is λ.
        w = self._coupling.matrix / self._coupling.common_value
        # The leading axis says that all shots share W, and every row of W is an output mode.
        return Graph(w[None], outputs=len(self.modes), unitary=True)

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Have the back end draw every photon's mode, as `Group.place` in `group.py` describes."""
        # The batch starts with no photon placed, and `stream` gives it its random numbers. With
        # `collision_free`, a shot may stop once two photons share a mode, as it will be rejected.
        batch = Batch.unplaced(shots.stream, shots.collision_free)
        backend.execute(self.task(shots.total), self.graph, batch)
        return batch


class IdealMethod(TotalFirst):
    """A method for states that are ideal once their amplifier has been taken off.

    A squeezed state with uniform loss equals a dimmer pure state followed by an amplifier, whose
    added photons need no hafnians (`_states/amplifiers.py`). Loss and gain commute with U, and the
    gain and the squeezing can be chosen to give the lossy state's two quadrature variances. `inner`
    is the state before the amplifier, and its `ideal` is λ, or None if it is not ideal. The
    method's `self.inputs` is the object that draws the totals, and holds that state too.
    """

    group: ClassVar[Any]  # the class of its groups

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Return why the method does not take this run, as words to follow its name, or None."""
        if state.inner.ideal is None:
            return (
                "needs an ideal state: equal squeezing in every input, no displacement, and no "
                "loss unless it is uniform. Use 'rotation' or 'auto' for this one"
            )
        return super().refusal(state, options)

    def make_groups(self) -> list[Group]:
        """Return an object of the class `group` for each set of coupled modes."""
        inner = self.inputs.inner
        # A condition on the total is met more often if each photon is reweighted by a *tilt* t
        # (`inputs.py`). That is the state with t·B in place of B, which has the same W, so the
        # untilted mixture serves every run.
        # `coupled_groups` calls group(mixture, index) for each set, and caches that with `inner`.
        return coupled_groups(inner, inner.mixture, self.group)
