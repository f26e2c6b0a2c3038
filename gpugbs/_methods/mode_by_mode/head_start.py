"""What is known of some shots before their first mode is measured."""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array


class HeadStart(NamedTuple):
    """Photons that a herald has taken out of the state already (see `chain/subtraction.py`).

    `reading.py` defines the vertices and the fields.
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
        return self._replace(shifts=self.shifts[rows])
