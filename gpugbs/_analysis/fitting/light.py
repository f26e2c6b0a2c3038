"""The generating function of the counts at two detectors, and its derivatives by the parameters.

With a *loss* u for each detector, F = ⟨(1 − uᵢ)^nᵢ·(1 − uⱼ)^nⱼ⟩. Let Y be the 4 × 4 excess of the
two modes' quadratures, and d their centre (see `_states/moments.py`). With
U = diag(uᵢ, uᵢ, uⱼ, uⱼ),

    ln F = −½·ln det(I + Y·U) − dᵀ·U·(I + Y·U)⁻¹·d.

Y is the real form of N = ⟨a†a⟩ and M = ⟨aa⟩, and each squeezer gives it two terms: Y = B·ν·Bᵀ. B
holds the two rows of the transfer matrix, and the diagonal ν has the excess n ∓ m of each
squeezer's x and p. So once H = ∂ ln F/∂Y is known for a pair, each source's derivatives take only a
few products.

Partly distinguishable sources keep the share 1 − c of each input in a mode of its own, which the
two detectors see with the loss D. With E = (I + ν·D)⁻¹, that adds ½·ln det E to ln F, and makes
Y = c·B·E·ν·Bᵀ. D couples only the two squeezers of a two-mode source, which are called *partners*.
"""

import math
from dataclasses import replace

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.sources import Setup

_LEAST_COMMON = 1e-6  # c is the root of the indistinguishability, and has no derivative at 0


class Light:
    """The lit squeezers of one set-up. A *quadrature* index runs over their x, and then their p.

    `resolves_own` keeps the inputs' own modes even if they are empty, for the derivative by the
    indistinguishability.

    A squeezer is *lit* if its squeezing is not 0. `rows` holds B, `nu` the diagonal of ν, and
    `common` the share c. `nu_by_squeezing` and `nu_by_thermalisation` are the derivatives of ν.
    """

    def __init__(self, setup: Setup, resolves_own: bool = False) -> None:
        sources, transfer = setup.sources, setup.transfer
        lit = np.flatnonzero(sources.squeezing)
        self.has_phases = sources.light != "thermal"
        self.width = 2 if sources.two_mode else 1  # the squeezers of a source
        signs = np.resize([-1, 1] if sources.two_mode else [1], len(lit))
        squeezing = signs * sources.squeezing[lit]
        columns = replace(sources, indistinguishability=1).internal_transfer(transfer)[:, lit]
        columns = columns * np.exp(0.5j * np.angle(squeezing))
        # For each detector, the rows of B for its x and its p.
        x, p = np.hstack([columns.real, -columns.imag]), np.hstack([columns.imag, columns.real])
        self.rows = np.ascontiguousarray(np.stack([x, p], axis=1))
        self.centre = np.column_stack([setup.amplitude.real, setup.amplitude.imag])

        r = np.abs(squeezing)
        n, pure = np.sinh(r) ** 2, np.sinh(2 * r) / 2
        kept = 1 - np.broadcast_to(sources.thermalisation, len(sources.squeezing))[lit]
        m, m_by_squeezing = {
            "squeezed": (kept * pure, kept * np.cosh(2 * r)),
            "squashed": (n, 2 * pure),
            "thermal": (0 * n, 0 * n),
        }[sources.light]

        def excess(n: Array, m: Array) -> Array:
            """Return ν for n = ⟨a†a⟩ and m = |⟨aa⟩|. Partners squeeze opposite quadratures."""
            return np.append(n - signs * m, n + signs * m)

        self.nu = excess(n, m)
        self.nu_by_squeezing = excess(2 * pure, m_by_squeezing)
        self.nu_by_thermalisation = excess(0 * n, -pure * (sources.light == "squeezed"))

        self.common = max(math.sqrt(sources.indistinguishability), _LEAST_COMMON)
        self.has_own = resolves_own or self.common < 1
        if self.has_own:
            self.partner = np.arange(2 * len(lit)) ^ (self.width - 1)
            intensity = np.tile(np.abs(transfer[:, lit]) ** 2, 2)
            # A detector's part of the diagonal of D, and of the entries between partners.
            self.own_diagonal = (intensity + intensity[:, self.partner]) / 2
            self.own_between = (intensity - intensity[:, self.partner]) / 2 * np.tile(signs, 2)

    def by_source(self, values: Array) -> Array:
        """Add up the columns of pairs × squeezers that belong to the same source."""
        return values if self.width == 1 else values[:, ::2] + values[:, 1::2]


class Tilted:
    """The light at some pairs of detectors, for each row (uᵢ, uⱼ) of `losses`, which is a *point*.

    `log` is ln F, as pairs × points. The losses may be complex.

    The light is *tilted* when each pattern is reweighted by (1 − uᵢ)^nᵢ·(1 − uⱼ)^nⱼ. In the names
    here, `by_x` is a derivative by x.
    """

    def __init__(self, light: Light, pairs: Array, losses: Array) -> None:
        self.light, self.pairs, self.losses = light, pairs, losses
        rows = light.rows[pairs].reshape(len(pairs), 1, 4, -1)
        self.log = np.zeros((len(pairs), len(losses)), losses.dtype)
        self._rows = self._behind_own_modes(rows) if light.has_own else rows  # B·E
        self._excess = (self._rows * light.nu) @ rows.swapaxes(2, 3)  # Y/c
        self._tilt(light.centre[pairs].reshape(-1, 4))

    def _behind_own_modes(self, rows: Array) -> Array:
        """Return B·E, and add ½·ln det E to `log`. E has a 2 × 2 block for each two partners."""
        light, losses = self.light, (1 - self.light.common) * self.losses
        nu, other = light.nu, light.nu[light.partner]
        diagonal = losses @ light.own_diagonal[self.pairs]
        between = losses @ light.own_between[self.pairs]
        growth = (nu + other) * diagonal + nu * other * (diagonal**2 - between**2)
        # 1 + growth is the determinant of a block of I + ν·D. Both partners hold it, hence ¼.
        self.log -= _log1p(growth).sum(axis=2) / 4
        # These are a quadrature's entries of E: its own, and that in its partner's row.
        self._own = (1 + other * diagonal) / (1 + growth)
        self._crossed = -other * between / (1 + growth)
        self._own_loss = diagonal * self._own + between * self._crossed  # the diagonal of D·E
        return rows * self._own[:, :, None] + rows[..., light.partner] * self._crossed[:, :, None]

    def _tilt(self, centre: Array) -> None:
        """Apply the loss to one quadrature after another, which is Gauss's elimination.

        That leaves Y·(I + U·Y)⁻¹ in `_tilted`. The centre, if there is one, is a fifth row and
        column. Each pivot is a ratio of two numbers with positive real parts, so its logarithm
        stays on the right branch.
        """
        size = 5 if self.light.centre.any() else 4
        self._tilted = tilted = np.zeros((size, size, *self.log.shape), self.log.dtype)
        tilted[:4, :4] = self.light.common * self._excess.transpose(2, 3, 0, 1)
        if size == 5:
            tilted[4, :4] = tilted[:4, 4] = centre.T[..., None]
        for quadrature in range(4):
            loss, row = self.losses[:, quadrature // 2], tilted[quadrature].copy()
            growth = loss * row[quadrature]
            self.log -= _log1p(growth) / 2
            tilted -= row[:, None] * (row * (loss / (1 + growth)))
        if size == 5:
            self.log += tilted[4, 4]

    def derivatives(self, weights: Array) -> dict[str, Array]:
        """Return the derivatives of Σ weights·ln F over the points, with a row for each pair.

        The squeezing has a column for each lit source, and so have the phases unless the light is
        thermal. The transmission has one for each of the two detectors, and its derivative is by
        the logarithm.
        """
        light, rows, common = self.light, self._rows, self.light.common
        by_excess = self._by_excess(weights)  # H
        pulled = by_excess @ rows
        by_nu = common * _dot(rows, pulled)
        # A phase turns the column of each squeezer's x into that of its p, at half the rate.
        (x, p), (pulled_x, pulled_p) = np.split(rows, 2, axis=3), np.split(pulled, 2, axis=3)
        nu_x, nu_p = np.split(common * light.nu, 2)
        by_phase = nu_x * _dot(p, pulled_x) - nu_p * _dot(x, pulled_p)
        sides = np.einsum("pzab,pzab->pa", by_excess, self._excess).real.reshape(-1, 2, 2).sum(2)
        by_transmission, by_common = common * sides, sides.sum(axis=1)
        if light.has_own:
            by_nu -= np.einsum("pz,pzq->pq", weights, self._own_loss).real / 2
            sides = self._by_own_loss(weights, pulled)
            by_transmission += (1 - common) * sides
            by_common -= sides.sum(axis=1)
        by_squeezing = np.add(*np.split(by_nu * light.nu_by_squeezing, 2, axis=1))
        return {
            "squeezing": light.by_source(by_squeezing),
            "phases": light.by_source(by_phase if light.has_phases else by_phase[:, :0]),
            "transmission": by_transmission,
            "thermalisation": by_nu @ light.nu_by_thermalisation[:, None],
            "indistinguishability": by_common[:, None] / (2 * common),
        }

    def _by_excess(self, weights: Array) -> Array:
        """Return the weighted H = (U·Y'·U − U)/2 + U·d'·d'ᵀ·U, from the tilted Y' and d'.

        It is pairs × points × 4 × 4. If B·E is the same at all points, they are added up here.
        """
        losses, tilted = self.losses.T.repeat(2, axis=0)[:, None], self._tilted
        slopes = tilted[:4, :4] / 2
        if len(tilted) == 5:
            slopes += tilted[4, :4, None] * tilted[4, :4]
        slopes *= losses[:, None] * losses
        slopes[range(4), range(4)] -= losses / 2
        slopes *= weights
        if not self.light.has_own:
            slopes = slopes.real.sum(axis=3, keepdims=True)
        return np.ascontiguousarray(slopes.transpose(2, 3, 0, 1))

    def _by_own_loss(self, weights: Array, pulled: Array) -> Array:
        """Return the derivatives by the size of each detector's part of D, as pairs × 2.

        They follow from ∂ ln F/∂D = −E·ν/2 − c·Vᵀ·H·V, with V = B·E·ν.
        """
        light, nu, partner = self.light, self.light.nu, self.light.partner
        scaled, pulled = light.common * self._rows * nu, pulled * nu
        halves = weights[..., None] * nu / 2
        by_diagonal = halves * self._own + (scaled * pulled).sum(axis=2)
        by_between = halves * self._crossed + (scaled * pulled[..., partner]).sum(axis=2)
        sides = (self.losses.T @ by_diagonal).real * light.own_diagonal[self.pairs]
        sides += (self.losses.T @ by_between).real * light.own_between[self.pairs]
        return -sides.sum(axis=2)


def _dot(first: Array, second: Array) -> Array:
    """Add up the products of two arrays pairs × points × 4 × quadratures over the middle axes."""
    return np.einsum("pzaq,pzaq->pq", first, second).real


def _log1p(values: Array) -> Array:
    """Return ln(1 + values). For complex numbers, this is many times faster than numpy's."""
    if not np.iscomplexobj(values):
        return np.log1p(values)
    real, imag = values.real, values.imag
    return np.log1p(real * (2 + real) + imag**2) / 2 + 1j * np.arctan2(imag, 1 + real)
