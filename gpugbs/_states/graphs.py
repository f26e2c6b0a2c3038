"""The state of a graph, exp(c·a†·A·a†/2)|0⟩, with its strength c and any loss.

A is the adjacency matrix, and the argument `scale` is c itself. A `State` wraps one description of
the light, which here is a `Mixture` without loss and an `Optics` with it.
`Mixture.pure(B, amplitudes)` is the state exp(a†·B·a†/2)|0⟩ displaced to those ⟨a⟩. Its `takagi` is
(λ, U) with B = U·diag(λ)·Uᵀ, and its `loops` are the linear term of the exponent. In messages,
`named` spells an argument as the user does, in Python or on the command line.
"""

import numpy as np

from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import SingleModes
from gpugbs._states.optics import Optics
from gpugbs._states.origins import LossyGraph
from gpugbs._states.state import State


def graph_state(matrix: Array, kept: Array, **strengths: float | None) -> State:
    """Make the state of an adjacency matrix, of which each mode keeps the share `kept`.

    `strengths` has mean_photons, mean_clicks and scale, of which at most one may be set.

    With none of them, a lossless state is made with one mean photon and marked as `unstated`, so
    that it answers only questions in which the strength drops out. Those are the questions about a
    fixed total n, since c multiplies all patterns of n photons by the same factor. With loss, n
    detected photons may come from any larger number, in shares that depend on c, so the strength
    must be given.
    """
    given = {name: value for name, value in strengths.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"{' and '.join(list(given)[:2])} both set the strength; give one")
    name, value = next(iter(given.items()), ("mean_photons", 1.0))
    mixture = _pure(matrix, name, checks.positive(name, value, or_zero=True))
    # `unstated` names the argument that the user has left out.
    if (kept == 1).all():
        return State(mixture, unstated=None if given else "mean_photons")
    if not given:
        raise ValueError(
            f"{named('mean_photons')}, {named('mean_clicks')} or scale must be given, because the "
            "state is lossy"
        )
    # With c·A = U·diag(λ)·Uᵀ, the state is that of squeezers with tanh r = λ behind the
    # interferometer U, whose rows then take the loss. `Optics` has ⟨aa⟩ = −sinh r·cosh r, hence the
    # minus sign. The `loops` are all 0, and serve as the displacement. `LossyGraph` keeps the
    # matrix itself, from which probabilities follow more accurately.
    # `Optics.of` takes the transfer matrix, each input's squeezing and the displacement.
    values, unitary = mixture.takagi
    optics = Optics.of(np.sqrt(kept)[:, None] * unitary, -np.arctanh(values), mixture.loops)
    return State(optics, made_from=LossyGraph(mixture, kept))


def _pure(matrix: Array, name: str, value: float) -> Mixture:
    """Return the lossless state for which the strength called `name` has this value.

    The state is first made with a largest entry of 1, so that the user's units cannot cause an
    overflow. Multiplying its matrix by t reweights n photons by tⁿ, which is called a *tilt*, and
    `Totals` finds the tilt that gives a mean.
    """
    # This refuses a mean that is too large. A scale is no mean, and is checked further down.
    checks.brightness(value * (name != "scale"))
    undisplaced, largest = np.zeros(len(matrix), dtype=complex), np.abs(matrix).max()
    if value == 0 or (name == "scale" and not largest):
        return Mixture.pure(0 * matrix, undisplaced)
    if not largest:
        raise ValueError("adjacency has no edges, so its state can hold no photons")
    shape = Mixture.pure(matrix / largest, undisplaced)
    # `shape` need not be normalisable, since only its tilted forms are used. `totals.q` holds ±λ
    # for its singular values λ. A state exists while tilt·λ < 1, and a scale must keep a chosen
    # margin of 10⁻¹² from that pole.
    # `totals` describes the total photon number at any tilt. Its `mean` gives the mean at a tilt,
    # and `tilt_for` is the inverse of that. `tilted` takes a tilt for each mode.
    totals = shape.totals()
    if name != "scale":
        tilt = totals.tilt_for(
            value if name == "mean_photons" else _photons_for_clicks(shape, value)
        )
    elif (tilt := value * largest) * totals.q.max() < 1 - 1e-12:
        checks.brightness(totals.mean(tilt))
    else:
        raise ValueError(
            f"{named('scale')} must be below {1 / (largest * totals.q.max()):.6g}, which is one "
            f"over the graph's largest singular value, not {value:g}"
        )
    return shape.tilted(np.full(len(matrix), tilt))


def _photons_for_clicks(shape: Mixture, clicks: float) -> float:
    """Find the mean photon number at which this pure state, rescaled, has so many mean clicks."""
    from scipy.optimize import brentq

    (values, unitary), totals = shape.takagi, shape.totals()
    shares, squares = np.abs(unitary) ** 2, unitary**2

    def surplus(log_photons: float) -> float:
        """Return the mean clicks, less the wanted ones, at this logarithm of the mean photons.

        `scaled` holds the singular values λ at that strength. An input has ⟨a†a⟩ = λ²/(1 − λ²) and
        ⟨aa⟩ = λ/(1 − λ²), which reach the modes through |U|² and U², entry by entry.
        """
        scaled = totals.tilt_for(np.exp(log_photons)) * values
        gains = scaled / (1 - scaled**2)
        # `SingleModes` takes ⟨a†a⟩, ⟨aa⟩ and the displacement of each mode alone.
        each = SingleModes(shares @ (scaled * gains), squares @ gains, shape.loops)
        return float(each.click_probabilities().sum()) - clicks

    # The search ends at the largest mean number of photons that any state may have.
    brightest = np.log(checks.MAX_MEAN_PHOTONS)
    if (margin := surplus(brightest)) <= 0:
        raise ValueError(
            f"{named('mean_clicks')} must be below {clicks + margin:.6g} for this graph, not "
            f"{clicks:g}"
        )
    # A state has no more clicks than photons, so `clicks / 2` photons are surely too few.
    return float(np.exp(brentq(surplus, np.log(clicks / 2), brightest, xtol=1e-13)))
