"""The error of the method `cavity`."""

from gpugbs._errors import explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._methods.options import Options
from gpugbs._runs.run import Run


@explains_memory_errors
def cavity_error(state: GaussianState, focus: int = 4) -> tuple[float, float]:
    """The stated error of `method="cavity"`, and its standard error.

    It estimates the variation distance ½·Σ|P(s) − Q(s)| between exact samples and the method's,
    usually from above and for any detector. It is no proof. Under a condition, the distance can be
    larger by one over the acceptance. The seed is fixed, and `sample` reuses the set-up.

    >>> unitary = gpugbs.haar_unitary(24, seed=1)[:, :8]
    >>> state = gpugbs.GaussianState.from_interferometer(unitary, 1.5, transmission=0.5)
    >>> error, standard_error = gpugbs.cavity_error(state)
    >>> 0.001 < error < 0.02
    True
    """
    inner = state_of(state)
    inner.require_strength("the error depends on")
    options = Options(method="cavity", focus=focus, device="cpu")
    figures = Run(inner, options, shots=0, seed=0).stated_error()
    return figures["variation_distance"], figures["standard_error"]
