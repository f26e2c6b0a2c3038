"""The normal distribution of a shot's *fields*, from which measuring mode by mode starts.

The fields are the conjugates z of all modes' heterodyne outcomes, and the loops g = γ + B·z, for
the pure state exp(a†Ba†/2 + γ·a†)|0⟩. In a mixed state, γ is random too.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper
from gpugbs._core.types import Array
from gpugbs._states.heterodyne import HeterodyneLaw
from gpugbs._states.linalg import is_narrow
from gpugbs._states.mixture import Mixture


class FieldLaw(NamedTuple):
    """The fields as a linear function of independent standard normal numbers.

    The fields are stored as pairs of reals: first every z, and then every g. Each normal number
    moves only a *band* of consecutive modes. It is narrow in a shallow circuit, and otherwise holds
    all modes.
    """

    centre: Array  # the fields' mean
    axes: Array  # numbers × (z, then g, of one band): what each adds
    firsts: Array  # the first mode of each one's band
    directions: Array  # orthonormal rows, along which the normal numbers are stretched first
    stretches: Array  # the factor for each of those, less 1

    @classmethod
    def banded(cls, centre: Array, axes: Array, firsts: Array) -> "FieldLaw":
        """Build a law without stretches from a complex centre and complex axes."""
        centre, axes = (np.ascontiguousarray(each).view(np.float64) for each in (centre, axes))
        return cls(centre, axes, firsts, np.zeros((0, len(axes))), np.zeros(0))

    @classmethod
    def of(cls, mixture: Mixture, order: Array) -> "FieldLaw":
        """Return the law for any state, with its modes in this order, and one band for all."""
        law, modes = HeterodyneLaw.of(mixture), len(order)
        rows, identity = len(law.gamma) + 2 * modes, np.eye(modes)
        zeta = np.vstack([np.zeros((len(law.gamma), modes)), identity, 1j * identity])
        z, gamma = (each.T for each in law.outcomes(np.eye(rows, len(law.gamma)), zeta))
        if is_narrow(len(law.values), modes):
            g = gamma + (law.unitary * law.values) @ (law.unitary.T @ z)
        else:
            g = gamma + mixture.pairing @ z
        columns = np.vstack([z[order], g[order]]).T
        return cls.banded(columns[0], columns[1:], np.zeros(rows - 1, dtype=np.int64))

    def _band(self) -> Array:
        """Return the place among the fields of each entry of `axes`."""
        within = np.arange(self.axes.shape[1] // 2)
        return np.append(within, len(self.centre) // 2 + within) + 2 * self.firsts[:, None]

    def moved(self, normals: Array) -> Array:
        """Return what these normal numbers add to the fields, without the stretches."""
        moves = (normals[:, None] * self.axes).ravel()
        return np.bincount(self._band().ravel(), moves, len(self.centre))

    def dependence(self, reals: Array) -> Array:
        """Return reals × numbers: what each normal number adds to these reals of the fields."""
        width, (halves, reals) = self.axes.shape[1] // 2, np.divmod(reals, len(self.centre) // 2)
        places = reals - 2 * self.firsts[:, None]
        moved = np.take_along_axis(self.axes, halves * width + places.clip(0, width - 1), axis=1)
        return (moved * ((places >= 0) & (places < width))).T

    def tilted(self, tilts: Array) -> "FieldLaw":
        """Return the law of the state in which each photon of mode i has the weight tilts[i].

        Scaling z by √t leaves the wave function as it was, and turns the measure's exp(−|z|²) into
        exp(−|z|²/t). That reweights the pure states too, as the tilt of a mixed state must.
        """
        if not len(modes := np.flatnonzero(tilts != 1)):
            return self
        width, reals = self.axes.shape[1] // 2, (2 * modes[:, None] + np.arange(2)).ravel()
        moved, roots = self.dependence(reals).T, np.sqrt(tilts).repeat(2)
        # Only the normal numbers that move the tilted z are reweighted, and `basis` spans those.
        # There the new law is normal again: `shift` is its mean, and `spread` a root of its
        # covariance.
        whitening = np.linalg.inv(np.linalg.cholesky(moved.T @ moved))
        scaled, basis = whitening * roots[reals], moved @ whitening.T
        precision = scaled.T @ scaled + 2 * np.diag(1 - roots[reals] ** 2)
        spread = scaled @ np.linalg.inv(np.linalg.cholesky(precision)).T
        mean = whitening @ self.centre[reals]
        shift = basis @ (spread @ (spread.T @ mean) - mean)
        turn, values, _ = np.linalg.svd(spread)
        moves, band = self.moved(shift), self._band()
        scales = np.append(np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0), roots)
        axes, directions = self.axes * scales[band], np.ascontiguousarray((basis @ turn).T)
        law = FieldLaw((self.centre + moves) * scales, axes, self.firsts, directions, values - 1)
        if width < len(roots):
            return law
        # The band holds all modes, so the stretches can be folded into the axes.
        axes += (directions.T * law.stretches) @ (directions @ axes)
        return law._replace(directions=self.directions, stretches=self.stretches)


@helper
def draw_fields(law: FieldLaw, normals: Array, out: Array) -> None:
    """Turn standard normal numbers into a shot's fields, in `out`. `normals` is overwritten."""
    for row in range(len(law.stretches)):
        direction, along = law.directions[row], 0.0
        for axis in range(len(direction)):
            along += direction[axis] * normals[axis]
        for axis in range(len(direction)):
            normals[axis] += along * law.stretches[row] * direction[axis]
    for index in range(len(out)):
        out[index] = law.centre[index]
    width = law.axes.shape[1] // 2
    for axis in range(len(law.axes)):
        for half in range(2):
            kick, normal = law.axes[axis, half * width : (half + 1) * width], normals[axis]
            band = out[half * (len(out) // 2) + 2 * law.firsts[axis] :]
            for index in range(width):
                band[index] += normal * kick[index]
