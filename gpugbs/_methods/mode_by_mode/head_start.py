"""What is known of some shots before their first mode is measured."""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array


class HeadStart(NamedTuple):
    """Photons that a herald has taken out of the state already (see `chain/subtraction.py`).

    A *shot* is one sample, drawn from a pure state exp(a†·B·a†/2 + γ·a†)|0⟩. It starts from a
    random heterodyne outcome for every mode, and replaces those one by one with *readings*, which
    are counts or clicks. Its amplitude is a loop hafnian of B, with a row for each photon found so
    far. Such a row is called a *vertex*.

    A *herald* is the condition that some modes have given readings. Drawing shots until one meets
    it could take very long. So each such mode's lowering operator is applied in advance, once for
    each photon of a count and once for a click. This *takes out* the photons, which are then
    vertices from the start, and it removes every pattern with too few. A mode whose count is given
    must then be empty, and is *settled*: it is not measured, and its z below is 0. A mode that
    clicks may hold more. Lowering weighs its n photons by n, which the caller undoes by keeping the
    shot with the chance 1/n.

    A shot's *fields* are each mode's conjugate heterodyne outcome z, and then each mode's *loop*
    g = γ + B·z, which is the diagonal entry of its vertices. The fields are normally distributed,
    but taking photons out multiplies their density by the squared modulus of those photons' loop
    hafnian, which depends on the heralded modes' loops. The part of the fields that the herald
    affects is therefore drawn separately. It is held in `shifts`, and is added to the rest, which
    stays normal. The modes are in the order of measurement.
    """

    copies: Array  # for each mode: the photons taken out, which are vertices from the start
    is_settled: Array  # for each mode: whether it is known to hold no further photon
    shifts: Array  # shots × fields: what is added to the fields. `none` gives it no columns.

    @classmethod
    def none(cls, shots: int, modes: int) -> "HeadStart":
        """Return the start for shots from which nothing has been taken out."""
        no_shifts = np.zeros((shots, 0), dtype=complex)
        return cls(np.zeros(modes, dtype=np.int64), np.zeros(modes, dtype=bool), no_shifts)

    def part(self, rows: Array) -> "HeadStart":
        """Return the start for these rows of the shots. Only the shifts differ between shots."""
        return self._replace(shifts=self.shifts[rows])
