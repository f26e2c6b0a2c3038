"""The error of the approximate method."""

from gpugbs import _checks
from gpugbs._errors import explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._methods.options import Options
from gpugbs._runs.run import Run


@explains_memory_errors
def discarded_weight(state: GaussianState, bond: int) -> float:
    """The share of the state that `method="mps"` leaves out with this bond, from 0 to 1.

    It is the mean over some hundred shots or more, with a fixed seed. `sample` reuses the set-up.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> round(gpugbs.discarded_weight(twins, bond=2), 2)  # it keeps 0 or 1 photon in each
    0.25
    """
    inner = state_of(state)
    options = Options(method="mps", bond=_checks.count("bond", bond, minimum=1), device="cpu")
    return Run(inner, options, shots=0, seed=0).stated_error()["discarded_weight"]
