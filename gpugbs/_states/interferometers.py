"""The origin of a state that `GaussianState.from_interferometer` has made.

An *origin* records what the state was made from, and serves to compute probabilities
(`origins.py`). A pattern that only a tiny loss makes possible needs that loss to all its digits,
which a covariance matrix would round away. So an origin keeps the lost light in modes of its own,
where the loss is a product of small amplitudes and not a difference of large ones.

The probabilities are hafnians of the state's *Bargmann form*, which consists of a matrix B that
pairs photons, a matrix C that makes the state mixed, and the displacement. `Factors` holds B and C
as sums of matrix products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.bargmann import Factors
from gpugbs._states.origins import Origin, Paths, missing_rows
from gpugbs._states.sources import Setup


@dataclass(frozen=True, eq=False)
class Interferometer(Origin):
    """Sources behind a matrix. The transmission η stays apart from it, so that 1 − η is exact.

    `setup` holds the `Sources` of `sources.py`, the matrix (outputs × inputs), and the η and ⟨a⟩ of
    each output. Its `transfer` is the matrix with √η in its rows.

    The sources have a complex `squeezing` for each input, which is 0 if it is not *lit*, and an
    `impurity`, which runs from 0 for pure squeezed light to 1 for thermal light.
    """

    setup: Setup

    @cached_property
    def _paths(self) -> Paths:
        """Where each squeezer's light goes: to the detected modes, or to modes that are lost.

        The lost modes hold first what the matrix itself loses, and then the share 1 − η of each
        output.
        """
        sources, matrix, eta, amplitude = self.setup
        lit = sources.squeezing != 0
        # These rows complete the squeezed inputs' columns to an isometry, so they hold the
        # amplitudes that the matrix loses. The other inputs send no light, and keep zeros.
        own = missing_rows(matrix[:, lit])
        lost = np.zeros((len(own), len(lit)), dtype=complex)
        lost[:, lit] = own
        # The transmission then loses the amplitudes √(1 − η) times the matrix's row at each output.
        lost = np.vstack([lost, np.sqrt(1 - eta[eta < 1, None]) * matrix[eta < 1]])
        # `internal_transfer` turns a matrix for the inputs into one for single-mode squeezers: it
        # puts in the splitter of each two-mode source. Partly distinguishable sources send some
        # light into *common* modes, the outputs' rows, in which it interferes. The rest interferes
        # with nothing, and gets a further row for each lit input. The displacement lies in the
        # common modes, so those further rows get the amplitude 0. The lost light comes from the
        # same squeezers, and is converted in the same way.
        detected = sources.internal_transfer(self.setup.transfer)
        amplitude = np.append(amplitude, np.zeros(len(detected) - len(eta)))
        lost = sources.internal_transfer(lost)
        return Paths(sources.squeezing, sources.impurity, detected, lost, amplitude)

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Return the Bargmann form of these modes, after each has kept its share of the light.

        `modes` holds indices of detected modes, and `shares` a further transmission from 0 to 1 for
        each. `Paths.factors` writes down the pure state of the detected and the lost modes
        together, and traces out all but `modes`. The list has an entry for each independent source,
        and the whole device counts as one.
        """
        return [self._paths.factors(modes, shares)]
