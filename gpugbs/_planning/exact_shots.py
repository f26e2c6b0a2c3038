"""Draw exact shots where that is quick, so that an approximate method can be compared with them."""

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._planning.cost import rough_work
from gpugbs._planning.device import on_cpu
from gpugbs._states.state import State

# This is arbitrary, but differs from the seed of the approximate shots, so that the two sets are
# independent.
_SEED = 0x63617669747A
_MOST_DETECTORS = 32  # beyond so many, even pricing the exact methods can take long
# These are the fewest shots that are worth a comparison, and the budget of *work* for drawing them.
# Work is counted in complex multiply-adds, and this is half a second of a core. Both are chosen.
_LEAST_SHOTS, _WORK = 200, 2e9


def exact_shots(state: State, options: Options, most: int) -> Array | None:
    """Return up to `most` exact shots with these conditions and detectors, if that is quick.

    The result is shots × detectors. It is None if too few shots fit the budget, or if the run is
    too large for the machine. `options` are those of the approximate run, whose method and device
    are replaced here.
    """
    if state.detectors > _MOST_DETECTORS:
        return None
    # `for_method` also clears the approximate method's own parameters, such as `focus`.
    options = options.for_method("auto", precision="double", memory=None, device="cpu")
    try:
        method = choose_method(state, options, _SEED)
        # `rough_work` estimates the work of a whole run. The work of _LEAST_SHOTS shots tells how
        # many would fit the budget in proportion. But a longer run meets rare shots with more
        # photons, which cost exponentially more. So its work is estimated again, and is accepted up
        # to twice the budget.
        shots = min(most, int(_LEAST_SHOTS * _WORK / max(rough_work(method, _LEAST_SHOTS), 1)))
        if shots < min(most, _LEAST_SHOTS) or rough_work(method, shots) > 2 * _WORK:
            return None
        # `on_cpu` gives the CPU's back end, and the range has the numbers of the shots to draw.
        return method.draw(on_cpu(method), range(shots))
    except CapacityError:
        return None
