"""One Gaussian state in each of the forms that the package needs, each computed once."""

import hashlib
from functools import cached_property

import numpy as np

from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals


class Model:
    """A state given either as a pure `Mixture` or by its `Moments`.

    `unstated` names the argument that was left out, if only the state's shape is known. The state
    then has an arbitrary strength, which drops out of any question about a fixed total.
    """

    def __init__(self, given: Mixture | Moments, unstated: str | None = None) -> None:
        self.given = given
        self.unstated = unstated
        self.modes = len(given.loops if isinstance(given, Mixture) else given.amplitude)
        self._last_tilted: tuple[float, Model] | None = None

    @cached_property
    def mixture(self) -> Mixture:
        return self.given if isinstance(self.given, Mixture) else Mixture.of(self.given)

    @cached_property
    def moments(self) -> Moments:
        return self.given if isinstance(self.given, Moments) else self.given.moments()

    @cached_property
    def _exact_form(self) -> Mixture | Moments:
        """The pure form where there is one, since its zero probabilities are exactly zero."""
        return self.mixture if self.mixture.is_pure else self.moments

    @cached_property
    def totals(self) -> Totals:
        return self._exact_form.totals()

    def tilted(self, tilt: float) -> "Model":
        """The state whose patterns are reweighted by tiltⁿ. Given the total n, nothing changes."""
        last = self._last_tilted
        if last is None or last[0] != tilt:
            form = self._exact_form
            if isinstance(form, Mixture):
                last = tilt, Model(form.tilted(tilt))
            else:
                last = tilt, Model(Moments.from_quadratures(*form.tilted_quadratures(tilt)))
            self._last_tilted = last
        return last[1]

    def require_strength(self, purpose: str) -> None:
        if self.unstated is not None:
            raise ValueError(f"the state was made without {self.unstated}, which {purpose}")

    def fingerprint(self) -> str:
        """A hash of the physical state. Run metadata stores it, so its definition must not change.

        It hashes a few generic projections of the moments to nine digits, because their last bits
        vary with the linear-algebra library and its threads.
        """
        moments = self.moments
        probes = np.cos(np.outer(np.arange(1, self.modes + 1) ** 2, np.sqrt([2, 3, 5, 7])))
        parts = [probes.T @ moments.normal @ probes, probes.T @ moments.anomalous @ probes]
        values = np.concatenate([*parts, [moments.amplitude @ probes]]).ravel().view(np.float64)
        size = float(np.linalg.norm(values))
        digits = np.rint(1e9 * values / (size or 1)).astype(np.int64).tolist()
        text = f"{self.modes} {self.unstated is None} {size:.8e} {digits}"
        return hashlib.sha256(text.encode()).hexdigest()
