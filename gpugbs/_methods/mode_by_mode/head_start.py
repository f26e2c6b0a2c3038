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

    A *herald* is the condition that some modes have given readings. It is met by applying each such
    mode's lowering operator in advance, once for each photon of a count and once for a click. This
    *takes out* the photons, which are then vertices from the start.

    A shot's *fields* are each mode's conjugate heterodyne outcome z, and then each mode's *loop*
    g = γ + B·z, which is the diagonal entry of its vertices. Taking photons out changes the
    distribution of the fields. The part of them that it affects is drawn separately, and is held in
    `shifts`. The modes are in the order of measurement.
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
