"""The generating function of the counts at two detectors, and its derivatives by the parameters.

For the photon counts nᵢ and nⱼ, and a number u for each detector that is called its *loss*,
F = ⟨(1 − uᵢ)^nᵢ·(1 − uⱼ)^nⱼ⟩. The fit finds the moments of the detectors' readings as weighted sums
of F at a few losses. At u = 1, for instance, F is the chance that neither gets a photon.

Take the two modes' quadratures in the order xᵢ, pᵢ, xⱼ, pⱼ, with ħ = 2. Their *excess*
Y = (covariance − I)/2 is a 4 × 4 matrix, and their *centre* d is half their mean (see
`_states/moments.py`). With U = diag(uᵢ, uᵢ, uⱼ, uⱼ),

    ln F = −½·ln det(I + Y·U) − dᵀ·U·(I + Y·U)⁻¹·d.

Y is the real form of N = ⟨a†a⟩ and M = ⟨aa⟩, and each squeezer gives it two terms: Y = B·ν·Bᵀ. B is
the real form of the two detectors' rows of the transfer matrix, in which an entry t becomes the
block with the rows (Re t, −Im t) and (Im t, Re t). The diagonal matrix ν has the excess n ∓ m of
each squeezer's x and p, where n = ⟨a†a⟩ and m = |⟨aa⟩| at the squeezer. So once H = ∂ ln F/∂Y is
known for a pair, each source's derivatives take only a few products.

A two-mode source is two opposite squeezers in front of a balanced beam splitter. Those two are
called *partners*. A single-mode squeezer counts as its own partner.

A `Setup` has the `transfer` matrix, outputs × inputs and with all losses, the displacement
`amplitude` at each output, and the `sources`. Those have a complex `squeezing` r·exp(iφ) for each
input, and a kind of `light`. Their `thermalisation` is the share of m that is lost, and their
`indistinguishability` is the Hong–Ou–Mandel visibility between two inputs.

Partly distinguishable sources have the share c of each input in a mode that is common to all. The
rest is in the input's *own mode*, which interferes with nothing. Two photons are both in the common
mode with the chance c², which is thus the indistinguishability. Through the transfer matrix T, the
two detectors give the own mode of input k the loss (1 − c)·(uᵢ·|Tᵢₖ|² + uⱼ·|Tⱼₖ|²). D is the matrix
of these losses in the basis of the squeezers' quadratures, and couples only partners. The squeezers
thus meet the loss D + c·Bᵀ·U·B in all, and with E = (I + ν·D)⁻¹ its determinant factorises as
det(I + ν·D)·det(I + c·B·E·ν·Bᵀ·U). So the own modes add ½·ln det E to ln F, and make
Y = c·B·E·ν·Bᵀ.
"""

import math
from dataclasses import replace

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.sources import Setup

# This is the least c, a chosen value. The share c is the root of the indistinguishability, so a
# derivative by the latter is divided by 2c, which must not be 0.
_LEAST_COMMON = 1e-6


class Light:
    """The lit squeezers of one set-up, which is a group of sources behind an interferometer.

    A squeezer is *lit* if its squeezing is not 0. A *quadrature* index runs over the x of all lit
    squeezers, and then over their p.

    `rows` holds B for all detectors, as detectors × 2 × quadratures, and `centre` holds d as
    detectors × 2. `nu` is the diagonal of ν, and `common` is the share c. `nu_by_squeezing` and
    `nu_by_thermalisation` are the derivatives of ν.

    `has_own` says whether the inputs' own modes are computed. `resolves_own` keeps them even if
    they are empty, for the derivative by the indistinguishability.
    """

    def __init__(self, setup: Setup, resolves_own: bool = False) -> None:
        sources, transfer = setup.sources, setup.transfer
        lit = np.flatnonzero(sources.squeezing)
        self.has_phases = sources.light != "thermal"
        self.width = 2 if sources.two_mode else 1  # the squeezers of a source
        # Partners are stored as neighbours with the squeezing −r and r. Taking out the sign gives
        # both the phase of their source, and `excess` puts the sign back.
        signs = np.resize([-1, 1] if sources.two_mode else [1], len(lit))
        squeezing = signs * sources.squeezing[lit]
        # `internal_transfer` gives the matrix from the squeezers to the detectors, with the beam
        # splitters of two-mode sources. The indistinguishability 1 keeps it from adding rows for
        # own modes. A squeezer of the phase φ is one of the phase 0 whose mode is turned by φ/2, so
        # the phases go into the columns.
        columns = replace(sources, indistinguishability=1).internal_transfer(transfer)[:, lit]
        columns = columns * np.exp(0.5j * np.angle(squeezing))
        # For each detector, the rows of B for its x and its p.
        x, p = np.hstack([columns.real, -columns.imag]), np.hstack([columns.imag, columns.real])
        self.rows = np.ascontiguousarray(np.stack([x, p], axis=1))
        self.centre = np.column_stack([setup.amplitude.real, setup.amplitude.imag])

        r = np.abs(squeezing)
        # `pure` is the m of a pure squeezer, which has the derivative cosh 2r. Thermalisation keeps
        # only a share of it. Squashed light has m = n and thermal light m = 0, both with the same
        # n = sinh² r, whose derivative is 2·pure.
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
            # Partners have the indices 2k and 2k + 1, so flipping the last bit swaps them.
            self.partner = np.arange(2 * len(lit)) ^ (self.width - 1)
            intensity = np.tile(np.abs(transfer[:, lit]) ** 2, 2)
            # If a source's two inputs have the losses a and b, its beam splitter gives both
            # squeezers (a + b)/2 on the diagonal of D, and (b − a)/2 between them. These arrays are
            # detectors × quadratures, and hold each detector's part for (1 − c)·u = 1.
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

    `pairs` has a row (i, j) of detectors for each pair. In the subscripts of `einsum`, p is a pair,
    z a point, a and b are among the pair's four quadratures, and q is a quadrature of a squeezer.
    """

    def __init__(self, light: Light, pairs: Array, losses: Array) -> None:
        self.light, self.pairs, self.losses = light, pairs, losses
        # This is B, as pairs × 1 × 4 × quadratures. The axis of length 1 is that of the points, on
        # which B·E depends only if there are own modes.
        rows = light.rows[pairs].reshape(len(pairs), 1, 4, -1)
        self.log = np.zeros((len(pairs), len(losses)), losses.dtype)
        self._rows = self._behind_own_modes(rows) if light.has_own else rows  # B·E
        self._excess = (self._rows * light.nu) @ rows.swapaxes(2, 3)  # Y/c
        self._tilt(light.centre[pairs].reshape(-1, 4))

    def _behind_own_modes(self, rows: Array) -> Array:
        """Return B·E, and add ½·ln det E to `log`. E has a 2 × 2 block for each two partners."""
        light, losses = self.light, (1 - self.light.common) * self.losses
        # For a quadrature with the excess ν, whose partner has ν', the block of I + ν·D is
        # [[1 + ν·diagonal, ν·between], [ν'·between, 1 + ν'·diagonal]]. `diagonal` and `between` are
        # the entries of D, as pairs × points × quadratures.
        nu, other = light.nu, light.nu[light.partner]
        diagonal = losses @ light.own_diagonal[self.pairs]
        between = losses @ light.own_between[self.pairs]
        growth = (nu + other) * diagonal + nu * other * (diagonal**2 - between**2)
        # 1 + growth is the determinant of a block of I + ν·D. Both partners hold it, hence ¼. For a
        # squeezer that is its own partner, `between` is 0, and 1 + growth is the square of its one
        # entry.
        self.log -= _log1p(growth).sum(axis=2) / 4
        # These are a quadrature's entries of E: its own, and that in its partner's row.
        self._own = (1 + other * diagonal) / (1 + growth)
        self._crossed = -other * between / (1 + growth)
        self._own_loss = diagonal * self._own + between * self._crossed  # the diagonal of D·E
        return rows * self._own[:, :, None] + rows[..., light.partner] * self._crossed[:, :, None]

    def _tilt(self, centre: Array) -> None:
        """Apply the loss to one quadrature after another, which is Gauss's elimination.

        A loss u on the quadrature q has the pivot 1 + u·Y[q, q]. It adds −½·ln pivot to `log`, and
        subtracts y·yᵀ·u/pivot from Y, where y is the row q of Y. After all four, `_tilted` holds
        Y' = Y·(I + U·Y)⁻¹, with the pairs and the points as its last two axes.

        The `centre` (pairs × 4), unless all are 0, is a fifth row and column. The same steps turn
        it into d' = (I + Y·U)⁻¹·d, and leave the term −dᵀ·U·d' of ln F in the corner.

        Each pivot is the ratio of 1/u + Y[q, q] to 1/u. For losses with |1 − u| ≤ 1, both have
        positive real parts, since Re(1/u) ≥ ½ and Y + I/2 is positive definite. The elimination
        keeps them so, and the pivot's logarithm thus stays on the right branch.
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

        The thermalisation and the indistinguishability have one column each. `weights` is
        pairs × points. The weights may be complex, and only the real part of the sum is
        differentiated. By the chain rule, a parameter that changes Y by dY changes ln F by the sum
        of the entries of H times those of dY.
        """
        light, rows, common = self.light, self._rows, self.light.common
        by_excess = self._by_excess(weights)  # H
        # A change dν changes Y by c·(B·E)·dν·(B·E)ᵀ. So the derivative by a quadrature's ν is
        # c·bᵀ·H·b, where b is its column of B·E. `pulled` holds H·b for all columns.
        pulled = by_excess @ rows
        by_nu = common * _dot(rows, pulled)
        # A change dφ of a source's phase turns its squeezers by dφ/2, and leaves D as it is. That
        # gives ν the two entries (νₓ − νₚ)·dφ/2 between each squeezer's x and p, and the same rule
        # for dν applies.
        (x, p), (pulled_x, pulled_p) = np.split(rows, 2, axis=3), np.split(pulled, 2, axis=3)
        nu_x, nu_p = np.split(common * light.nu, 2)
        by_phase = nu_x * _dot(p, pulled_x) - nu_p * _dot(x, pulled_p)
        # `sides` is the sum of H times Y/c over each detector's two rows. Those rows of B grow as
        # the root of its transmission, and Y has two factors B. Y is also proportional to c. The
        # centre is given at the outputs, and so depends on neither.
        sides = np.einsum("pzab,pzab->pa", by_excess, self._excess).real.reshape(-1, 2, 2).sum(2)
        by_transmission, by_common = common * sides, sides.sum(axis=1)
        if light.has_own:
            # The own modes add two effects. Their ½·ln det E depends on ν, and each detector's part
            # of D is proportional to its transmission and to 1 − c.
            by_nu -= np.einsum("pz,pzq->pq", weights, self._own_loss).real / 2
            sides = self._by_own_loss(weights, pulled)
            by_transmission += (1 - common) * sides
            by_common -= sides.sum(axis=1)
        # A squeezer's r moves the ν of both its x and its p.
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
        # `losses` is the diagonal of U, as 4 × 1 × points.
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

        That size is the factor 1 − c, as if each of the two detectors had its own. The derivatives
        follow from ∂ ln F/∂D = −E·ν/2 − c·Vᵀ·H·V, with V = B·E·ν. `weights` is as for
        `derivatives`, and `pulled` is the weighted H·B·E.
        """
        light, nu, partner = self.light, self.light.nu, self.light.partner
        scaled, pulled = light.common * self._rows * nu, pulled * nu
        halves = weights[..., None] * nu / 2
        # These are the entries of −∂ ln F/∂D on the diagonal, and between partners. They are then
        # multiplied by each detector's part of the same entries of D, and added up.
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
    # The real part is ½·ln |1 + values|², in a form that keeps the digits of small values.
    real, imag = values.real, values.imag
    return np.log1p(real * (2 + real) + imag**2) / 2 + 1j * np.arctan2(imag, 1 + real)
