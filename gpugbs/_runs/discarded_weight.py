"""The public function that states the error of `method="mps"`.

A mixed Gaussian state is a pure one, its *pure part*, with a random displacement. The method holds
the pure part as a matrix product state, and draws the displacement for each shot. A *cut* divides
the row of modes in two. A state's *strength* is its amount of light, which the user may leave
unstated, since it drops out at a fixed total of photons. The discarded weight does depend on it.
The decorator turns a bare MemoryError into a CapacityError with an explanation.
"""

from gpugbs._core import checks
from gpugbs._core.errors import explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._methods.options import Options
from gpugbs._runs.run import Run


@explains_memory_errors
def discarded_weight(state: GaussianState, bond: int) -> float:
    """Estimate how much of the state `method="mps"` leaves out with this bond size.

    Truncation takes some share of each shot's squared norm as it is drawn. The estimate is the mean
    of that share over 256 to 16,384 shots with a fixed seed. It is right to about a tenth, or less
    well where it is tiny. A later call of `sample` with this state and bond reuses the set-up.

    Args:
        state: The state to be sampled.
        bond: The largest bond size, which is the number of Schmidt states kept at each cut.

    Returns:
        The share of the squared norm of the state's pure part that truncation removes, at all cuts
            together. It lies between 0 and 1, and is not a variation distance.

    Raises:
        ValueError: `bond` is not a positive integer, or the state's strength was left unstated.
        CapacityError: The bond does not fit in memory, or the state is too bright for this method.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> round(gpugbs.discarded_weight(twins, bond=2), 2)  # it keeps 0 or 1 photon in each
    0.25
    """
    # `state_of` checks the argument's type, and unwraps the package's own form of the state.
    # `checks.count` returns a whole number of at least `minimum`, and refuses anything else.
    inner = state_of(state)
    options = Options(method="mps", bond=checks.count("bond", bond, minimum=1), device="cpu")
    # The run needs no shots, since the estimate draws its own, on the CPU and with a seed of its
    # own. Making it still checks the memory. A `Run` is the plan of a sampling job, and
    # `stated_error` returns its method's figures for the error by name.
    return Run(inner, options, shots=0, seed=0).stated_error()["discarded_weight"]
