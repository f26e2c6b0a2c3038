"""The public function for the paper's marginal, the probability of the first few photons.

The paper is Wu et al., arXiv:1908.10070, whose formulas `gpugbs/_reference.py` has in plain numpy.

`blas_threads_by_state` keeps BLAS to one thread for a state of middling size, since its threads
would only wait for each other.
"""

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.marginals import MAX_PREFIX, Marginals
from gpugbs._core import checks
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.names import setting
from gpugbs._core.units import format_bytes
from gpugbs._gaussian_state import GaussianState, state_of


# The first decorator turns a bare MemoryError into a CapacityError. The second keeps the linear
# algebra on one thread unless the state is large.
@explains_memory_errors
@blas_threads_by_state
def marginal(state: GaussianState, positions: ArrayLike, *, photons: int) -> float:
    """Return the paper's marginal qₙ(x₁ … x_k), for an ideal state with n photons.

    It is the probability that the first k photons, in a random order, lie in the modes x₁ … x_k.

    Args:
        state: An ideal state, which has equal squeezing, no loss and no displacement.
        positions: The modes x₁ … x_k, which count from 0. There may be at most n of them.
        photons: The total n, which must be even.

    Returns:
        The probability, given that the total is n.

    Raises:
        ValueError: If the state is not ideal or never holds n photons, or the positions are
            invalid.
        CapacityError: If there are too many positions for the method or for the free memory.

    Examples:
        >>> state = gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(4, seed=1))
        >>> round(gpugbs.marginal(state, [2], photons=6), 9)  # one photon is anywhere alike
        0.25
    """
    inner = state_of(state)
    photons = checks.count("photons", photons)
    prefix = checks.whole_numbers("positions", positions)
    # `inner` is the private `State`. Its `ideal` is λ = tanh r for an ideal state, and else None.
    # It has a `routing` if its detectors add up several internal modes each.
    if inner.ideal is None or inner.routing is not None:
        raise ValueError("marginal needs an ideal state: equal squeezing, no loss, no displacement")
    # `setting` words an argument as the user gave it, as photons=6 or as --photons 6.
    if prefix.ndim != 1 or len(prefix) > photons:
        raise ValueError(
            f"positions must be a list of at most {setting('photons', photons)} modes, "
            f"not of shape {prefix.shape}"
        )
    if prefix.max(initial=0) >= inner.modes:
        raise ValueError(f"positions must lie in 0 … {inner.modes - 1}, but has {prefix.max()}")
    if photons % 2 or (photons and inner.ideal == 0):
        raise ValueError(
            f"the state never holds {setting('photons', photons)}: it has pairs only, or none"
        )
    if len(prefix) == 0:
        return 1.0
    if len(prefix) > MAX_PREFIX:
        raise CapacityError(f"positions has {len(prefix)} photons, and the limit is {MAX_PREFIX}")
    # The task's third argument is how many of the first photons a shot has. `polyspace=False` lets
    # the task keep a table of small hafnians, which is quicker but takes memory (see
    # `_backends/tasks/marginals.py`). A task's `footprint` is the bytes that it needs.
    task, backend = Marginals(photons, inner.modes, len(prefix), polyspace=False), cpu_backend()
    if (needed := backend.footprint(task)) > (available := backend.memory()):
        raise CapacityError(
            f"the marginal of {len(prefix)} photons needs {format_bytes(needed)}, "
            f"and {format_bytes(available)} is free"
        )
    # The back end is asked to draw the last photon after the given ones. That leaves the weight of
    # every mode in `batch.weights`. The batch is one shot, whose random numbers are zeros since the
    # photon drawn is not used. The graph is the symmetric unitary W = B/λ, where B is the state's
    # `pairing` matrix: the state is exp(a†·B·a†/2)|0⟩. `[None]` makes a stack of one matrix.
    # `unplaced` gives the shot a photon for each random number, and `vertices` holds their modes.
    batch = Batch.unplaced(np.zeros((1, len(prefix))))
    batch.vertices[0, :-1], batch.weights = prefix[:-1], np.zeros((1, inner.modes))
    graph = Graph(inner.mixture.pairing[None] / inner.ideal, outputs=inner.modes, unitary=True)
    backend.execute(task, graph, batch)
    # A draw needs only the weights' ratios, so they lack a common factor, which `probabilities`
    # supplies.
    return float(task.probabilities(batch.weights[0, prefix[-1]]))
