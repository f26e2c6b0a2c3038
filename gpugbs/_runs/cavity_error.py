"""The error of the method `cavity`.

That approximate method draws a shot in *steps*, one mode at a time. Each step treats up to `focus`
of the photons drawn so far exactly, and the others by mean fields. So a shot with no more photons
than that is exact. A *condition*, such as a limit on the photons, is met by redrawing the shots
that break it.
"""

from typing import Any

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.measurement import measurement_options
from gpugbs._methods.options import Options, takes, with_defaults
from gpugbs._runs.run import Run

_USUAL_SHOTS = 10**5  # `device="auto"` is decided as for a run of this length, a chosen typical one


# `measurement_options` lists the keywords for the detectors and the conditions. `takes` adds them
# to the signature, and puts their help in place of "{options}". The other decorators turn a bare
# MemoryError into a CapacityError, and suit BLAS's number of threads to the state's size.
@takes(measurement_options())
@explains_memory_errors
@blas_threads_by_state
def cavity_error(
    state: GaussianState,
    focus: int = 4,
    *,
    block: int | None = None,
    device: str = "auto",
    **options: Any,
) -> tuple[float, float]:
    """Return the stated error of `method="cavity"`, and its standard error.

    It estimates the variation distance ½·Σ|P(s) − Q(s)| between exact samples and the method's,
    usually from above. It is no proof. Under a condition it concerns the shots that meet it, and
    otherwise it holds for any detector. The estimate comes from trial shots with a fixed seed, and
    `sample` reuses their set-up. The keywords are as for `sample`.

    Args:
        state: the state that is to be sampled.
        focus: the number of photons that each step treats exactly, from 0 to 14.
        block: 8, 16 or 32, to renew the mean fields only once for so many modes, which is faster
            among thousands of them. The focus is then 4.
        device: where the shots are drawn. That matters with a block, which a GPU multiplies in half
            precision. `"auto"` then means the device that a run of 10⁵ shots would take.
        {options}

    Raises:
        CapacityError: if the conditions are too rare, or the estimate does not fit in memory.

    Examples:
        >>> unitary = gpugbs.haar_unitary(24, seed=1)[:, :8]
        >>> state = gpugbs.GaussianState.from_interferometer(unitary, 1.5, transmission=0.5)
        >>> error, standard_error = gpugbs.cavity_error(state)
        >>> 0.001 < error < 0.02
        True
        >>> gpugbs.cavity_error(state, max_photons=4)  # these shots fit into the focus
        (0.0, 0.0)
    """
    # `inner` is the internal state behind the public one. `given` has every keyword's checked value
    # or its default.
    inner, given = state_of(state), with_defaults(measurement_options(), options)
    given |= {"method": "cavity", "focus": focus, "block": block, "device": device}
    # `Options` needs a precision, but the trial shots behind the estimate choose their own.
    checked = Options(**given, precision="single")
    # A state may leave its overall squeezing unstated, since that scales all patterns of one total
    # alike. So it drops out if `photons` fixes the total. Otherwise `require_strength` refuses such
    # a state, with a message that ends in these words.
    if not checked.photons:
        inner.require_strength("the error depends on")
    # The run is only planned (`dry`), and none of its shots is drawn, so any seed will do. With a
    # block, the run's length decides the device. Otherwise, planning one shot refuses a condition
    # that is too rare, as `sample` does, and without a condition no shot is needed.
    shots = _USUAL_SHOTS if block else 1 if checked.measurement.conditions else 0
    figures = Run(inner, checked, shots, seed=0, dry=True).stated_error()
    return figures["variation_distance"], figures["standard_error"]
