"""The normal distribution of a shot's *fields*, from which measuring mode by mode starts.

The fields are the conjugates z of all modes' heterodyne outcomes, and the loops g = γ + B·z, for
the pure state exp(a†Ba†/2 + γ·a†)|0⟩. In a mixed state, γ is random too.

A *shot* is one sample. It draws the fields once, and then replaces one mode's outcome after another
by a count or a click (`reading.py`). The wave function is ψ(z) = exp(zᵀBz/2 + γᵀz), and z has the
density |ψ(z)|²·exp(−|z|²) up to a constant. A photon is a derivative of ψ, and g is the gradient of
log ψ, so the g are the loops of the photons' hafnians. `Mixture` (`_states/mixture.py`) holds B as
`pairing`, and the distribution of γ.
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
    moves only a *band* of consecutive modes. The band is narrow in a shallow circuit, where an
    input's light reaches only nearby modes, and otherwise holds all modes.

    For the normal numbers ξ, the fields are centre + Σⱼ ξⱼ·axes[j], with each row of `axes` put at
    its band. Before that, the part of ξ along each of the `directions` is multiplied by 1 + its
    stretch. That changes the covariance without widening the bands. In the methods below, `width`
    is the number of reals that a band has among the z, which is twice its number of modes.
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
        # `law.outcomes` is linear in a constant 1, in the normal numbers of γ, and in the real and
        # imaginary parts of a vacuum noise ζ for each mode. Setting one of those to 1 at a time
        # gives the centre first, and then one axis for each normal number. `law.gamma` has a row
        # for the constant and for each normal number of γ. `outcomes` takes those factors and ζ,
        # and returns z and γ with a row for each setting.
        law, modes = HeterodyneLaw.of(mixture), len(order)
        rows, identity = len(law.gamma) + 2 * modes, np.eye(modes)
        zeta = np.vstack([np.zeros((len(law.gamma), modes)), identity, 1j * identity])
        z, gamma = (each.T for each in law.outcomes(np.eye(rows, len(law.gamma)), zeta))
        # With few squeezed inputs, B is quicker to apply in its factors U·diag(λ)·Uᵀ. These are
        # `law.unitary`, which is modes × inputs, and `law.values`. `is_narrow` judges what is few.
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
        """Return what these normal numbers add to the fields, without the stretches.

        Bands overlap, so `bincount` adds up the moves that fall on the same real of the fields.
        """
        moves = (normals[:, None] * self.axes).ravel()
        return np.bincount(self._band().ravel(), moves, len(self.centre))

    def dependence(self, reals: Array) -> Array:
        """Return reals × numbers: what each normal number adds to these reals of the fields.

        `reals` holds indices into the fields. The stretches are left out.
        """
        # `halves` is 0 for a real of z and 1 for one of g. `places` is numbers × reals, and has
        # each real's position in each number's band. A position outside the band contributes 0.
        width, (halves, reals) = self.axes.shape[1] // 2, np.divmod(reals, len(self.centre) // 2)
        places = reals - 2 * self.firsts[:, None]
        moved = np.take_along_axis(self.axes, halves * width + places.clip(0, width - 1), axis=1)
        return (moved * ((places >= 0) & (places < width))).T

    def tilted(self, tilts: Array) -> "FieldLaw":
        """Return the law of the state in which each photon of mode i has the weight tilts[i].

        Such a *tilt* t of a mode makes a rare condition on its count likelier, and cancels among
        the patterns that have the same count there. The amplitude of n photons gains √tⁿ, so the
        tilted wave function at z′ is ψ(√t·z′). In terms of z = √t·z′, ψ is as it was, and the
        density's exp(−|z|²) becomes exp(−|z|²/t). In a mixed state this also favours each γ by its
        tilted state's squared norm, as it must.

        So the density of z is multiplied by exp(−|z|²·(1/t − 1)), and the tilted state's fields are
        z/√t and g·√t. The law must not have stretches yet.
        """
        if not len(modes := np.flatnonzero(tilts != 1)):
            return self
        width, reals = self.axes.shape[1] // 2, (2 * modes[:, None] + np.arange(2)).ravel()
        moved, roots = self.dependence(reals).T, np.sqrt(tilts).repeat(2)
        # Only the normal numbers ξ that move the tilted z are reweighted, and the orthonormal
        # columns of `basis` span those. The `whitening` W gives the reals of those z the covariance
        # I, so that y = W·z = mean + basisᵀ·ξ. With T = diag(t), the reals of z/√t get the
        # `precision` matrix √T·WᵀW·√T + 2·(I − T), which stays finite at t = 0, where that of z
        # would not. Its second term comes from the tilt. So y is normal again. `spread` is a root S
        # of its new covariance, and its new mean is S·Sᵀ·mean, which moves the mean of ξ to
        # `shift`.
        whitening = np.linalg.inv(np.linalg.cholesky(moved.T @ moved))
        scaled, basis = whitening * roots[reals], moved @ whitening.T
        precision = scaled.T @ scaled + 2 * np.diag(1 - roots[reals] ** 2)
        spread = scaled @ np.linalg.inv(np.linalg.cholesky(precision)).T
        mean = whitening @ self.centre[reals]
        shift = basis @ (spread @ (spread.T @ mean) - mean)
        # S·Sᵀ has the axes `turn` and the standard deviations `values`, which become the stretches.
        turn, values, _ = np.linalg.svd(spread)
        moves, band = self.moved(shift), self._band()
        # z is divided by √t, and g multiplied. A mode with t = 0 has no light, and gets z = 0.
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
    """Turn standard normal numbers into a shot's fields, in `out`. `normals` is overwritten.

    It first stretches the numbers, and then adds each one's axis to the centre, as `FieldLaw`
    describes. `out` holds pairs of reals, and `half` is 0 for the z and 1 for the g. The decorator
    compiles this function, and only compiled code can call it.
    """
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
