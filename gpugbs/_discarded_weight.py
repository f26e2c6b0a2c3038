"""The error of the approximate method."""

from gpugbs import _checks
from gpugbs._methods.options import Options
from gpugbs._runs.run import Run
from gpugbs._states.state import GaussianState, check_state


def discarded_weight(state: GaussianState, bond: int) -> float:
    """The share of the state that `method="mps"` leaves out with this bond, from 0 to 1.

    It is the mean over some hundred shots or more, with a fixed seed. `sample` reuses the set-up.
    """
    check_state(state)
    options = Options(method="mps", bond=_checks.count("bond", bond, minimum=1), device="cpu")
    return Run(state, options, shots=0, seed=0).discarded_weight() or 0.0
