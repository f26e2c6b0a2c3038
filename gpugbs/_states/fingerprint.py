"""The hash by which a run's record names its state."""

import hashlib

import numpy as np

from gpugbs._states.state import State


def fingerprint(state: State) -> str:
    """Return a hash of the physical state. Records store it, so its definition must not change.

    It hashes a few generic projections of the moments to nine digits, because their last bits
    vary with the linear-algebra library and its threads. Such noise then changes the hash only in
    the rare case that a value lies on the edge between two roundings.
    """
    # The cosines of i²·√p, for a few primes p, are fixed weights without any pattern.
    probes = np.cos(np.outer(np.arange(1, state.modes + 1) ** 2, np.sqrt([2, 3, 5, 7])))
    # `seen` holds ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩ of the four combinations of modes that have these weights.
    # Their real and imaginary parts are divided by their norm, and rounded to nine decimals.
    # `linear_form` is the state in a form that gives its moments, and `behind(M)` gives those of
    # the modes M·a.
    seen = state.linear_form.behind(probes.T)
    values = np.vstack([seen.normal, seen.anomalous, seen.amplitude]).ravel().view(np.float64)
    size = float(np.linalg.norm(values))
    digits = np.rint(1e9 * values / (size or 1)).astype(np.int64).tolist()
    # `unstated` is None unless the user left the strength of the squeezing open. The moments then
    # have an arbitrary strength, so the flag tells the state from one that was given just that
    # strength.
    text = f"{state.modes} {state.unstated is None} {size:.8e} {digits}"
    # A routing is the matrix P of the chances that a mode's photon reaches each detector
    # (`routing.py`). It enters as the four numbers placesᵀ·P·probes/modes, to seven decimals.
    if (routing := state.routing) is not None:
        places = np.cos(np.arange(1, routing.detectors + 1) ** 2 * np.sqrt(11))
        routes = np.rint(1e7 * places @ routing.applied(probes) / state.modes).astype(np.int64)
        text += f" {routing.detectors} {routes.tolist()}"
    return hashlib.sha256(text.encode()).hexdigest()
