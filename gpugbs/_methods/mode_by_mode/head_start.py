"""What is known of some shots before their first mode is measured."""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array


class HeadStart(NamedTuple):
    """Photons that a herald has taken out of the state already (see `chain/subtraction.py`).

    A herald is the condition that some modes have given readings. Each photon that was taken out to
    meet it is a vertex, that is, a row of the shot's hafnians. The fields are each mode's conjugate
    heterodyne outcome z, and then each mode's loop g (`reading.py`). The modes are in the order of
    measurement.
    """

    copies: Array  # for each mode: the photons taken out, which are vertices from the start
    is_settled: Array  # for each mode: whether it is known to hold no further photon
    shifts: Array  # shots × fields: what is added to the fields. It may have no columns.

    @classmethod
    def none(cls, shots: int, modes: int) -> "HeadStart":
        """Return the start for shots from which nothing has been taken out."""
        no_shifts = np.zeros((shots, 0), dtype=complex)
        return cls(np.zeros(modes, dtype=np.int64), np.zeros(modes, dtype=bool), no_shifts)

    def part(self, rows: Array) -> "HeadStart":
        """Return the start for these rows of the shots. Only the shifts differ between shots."""
        return self._replace(shifts=self.shifts[rows])
