"""The distribution of the number of clicks, by the best strategy that a state allows.

A *coupled group* is a set of modes that is independent of all others. An estimate *in phase space*
averages over random amplitudes of the light, for each of which the detectors click independently.
For squeezed light their chances of a click are then complex numbers, and only the mean is a
probability. That is why an estimate can be negative, and why a few draws can outweigh the rest.

A state's *strength* is its overall amount of squeezing. A graph's state may leave it unstated,
since it drops out at a fixed total of photons. `explains_memory_errors` turns a bare MemoryError
into a `CapacityError`, and `notify` issues a Python warning.
"""

import numpy as np

from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, explains_memory_errors, notify
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._methods.options import Options
from gpugbs._probabilities import phase_space, vacuum
from gpugbs._probabilities.click_numbers import exact_click_numbers
from gpugbs._runs.run import Run
from gpugbs._states.state import State

# Both limits are chosen.
_SIMULATION_WORK = 6e10  # the multiply-adds for counting exact shots: about 15 seconds of one core
_LEAST_SHOTS = 100  # a histogram of fewer shots is not worth having


@explains_memory_errors
def click_number_distribution(
    state: GaussianState, *, draws: int = 100_000, seed: int | None = None
) -> tuple[Array, Array]:
    """Return the probabilities that 0 … m threshold detectors click, and their standard errors.

    With up to 16 modes in each coupled group, the probabilities have six digits or more, and the
    errors are 0. If six digits of a very small probability would take too long, its error is
    instead an allowance for the rounding in it.

    With larger groups they are unbiased estimates from random points in phase space, and can be
    slightly negative. For bright, nearly pure states those estimates have heavy tails. Exact shots
    are then counted instead, or if they would take too long, a warning says that the errors are
    unreliable.

    Args:
        state: The state to measure, with m modes.
        draws: The number of points in phase space, and the most shots that are counted instead. It
            must be at least 2.
        seed: A non-negative integer that fixes an estimate. `None` draws one.

    Returns:
        The probabilities and their standard errors, as two arrays of length m + 1.

    Raises:
        ValueError: An argument makes no sense, or the state's strength was left unstated.
        CapacityError: The job needs more memory than there is.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> chances, errors = gpugbs.click_number_distribution(twins)
    >>> chances.round(9), errors
    (array([0.5, 0. , 0.5]), array([0., 0., 0.]))
    """
    # `state_of` checks the argument's type, and unwraps the internal `State`. The two checks return
    # their integers or raise. The clause for `require_strength` ends its error message.
    inner = state_of(state)
    draws = checks.count("draws", draws, minimum=2)
    seed = checks.optional_count("seed", seed)
    inner.require_strength("the distribution of the clicks depends on")
    # This holds if each group is small enough for a table with every set of its detectors.
    if vacuum.has_exact_click_numbers(inner):
        return exact_click_numbers(inner)
    estimate = phase_space.estimate(inner, draws, seed)
    if not estimate.is_reliable:
        if (counts := _simulate(inner, draws, seed)) is not None:
            shots = counts.sum()
            # A share p of the shots has the binomial error √(p·(1 − p)/shots). With p from
            # Laplace's rule of succession, a number that was never seen still gets an error.
            smoothed = (counts + 1) / (shots + 2)
            return counts / shots, np.sqrt(smoothed * (1 - smoothed) / shots)
        notify(
            "the standard errors are unreliable: a few draws in phase space outweigh the rest, "
            "and the state is too large to simulate instead"
        )
    return estimate.probabilities, estimate.errors


def _simulate(state: State, most: int, seed: int | None) -> Array | None:
    """Return the histogram of the clicks in up to `most` exact shots, drawn in some seconds.

    The result is None if too few shots can be drawn in that time, or if the run is refused.
    """
    options = Options(detector="threshold", device="cpu")
    try:
        # A run needs an integer seed, which is drawn from the user's, or at random if that is None.
        run = Run(state, options, most, int(np.random.default_rng(seed).integers(1 << 62)))
        # The run is planned for `most` shots, but only as many are drawn as its modelled work
        # allows.
        shots = run.shots_within(_SIMULATION_WORK)
        if shots < min(most, _LEAST_SHOTS):
            return None
        # The run yields its first `shots` shots in batches, each as its place in the run and its
        # patterns. Those are shots × detectors, with a 1 for a click.
        batches = (patterns.sum(axis=1) for _, patterns in run.batches(shots))
        return np.sum(
            [np.bincount(clicks, minlength=state.detectors + 1) for clicks in batches], axis=0
        )
    except CapacityError:
        return None
