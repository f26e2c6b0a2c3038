"""The samples under test, with what the checks compare them to. Each part is computed once.

A *reading* is the number that one mode's detector reports in a shot. The expected values come from
the base class in `model.py`. There, `paired` lists the modes whose pairs are compared, `exact`
holds their means and mean products if there is a formula, and the *reference* is a set of simulated
shots, whose array is its `patterns`.

`Shots` wraps an array shots × modes. It knows each mode's mean (`means`) and the `largest` reading,
and `rows` returns the shots with given indices. `in_any_order` yields all shots in chunks, with
only the columns of some `Modes`. `Options` holds the detectors and the conditions that the shots
were taken under.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.evidence.shots import Modes, Shots
from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.model import Model, relative_error
from gpugbs._core.types import Array
from gpugbs._methods.options import Options
from gpugbs._states.state import State

# A chunk of shots has about so many rows, and always under twice as many.
_ROWS_AT_ONCE = 2048


class Averages(NamedTuple):
    """The moments of the readings sᵢ over so many shots. Exact ones have 0 shots and no squares."""

    shots: int
    means: Array  # ⟨sᵢ⟩
    products: Array  # ⟨sᵢsⱼ⟩
    squares: Array  # ⟨sᵢ²sⱼ²⟩, which gives the variance of a product, and so the error of its mean


def _averages(shots: Shots, modes: Modes) -> Averages:
    """Return the moments of these modes over all the shots."""
    means = shots.means[modes]
    # The two matrices sum sᵢ·sⱼ and sᵢ²·sⱼ². They are equal if all readings are 0 or 1, and the
    # second is then not computed.
    products = np.zeros((2, len(means), len(means)))
    for chunk in shots.in_any_order(modes, _ROWS_AT_ONCE):
        # Single precision holds whole numbers up to 2²⁴ exactly. With readings up to 7, a chunk's
        # sums stay below 7⁴·4096, which is less.
        values = chunk.astype(np.float32 if shots.largest <= 7 else float)
        products[0] += values.T @ values
        if shots.largest > 1:
            products[1] += (values := values**2).T @ values
    squares = products[int(shots.largest > 1)]
    return Averages(len(shots), means, products[0] / len(shots), squares / len(shots))


class Trial(Model):
    """What every check of shots is given: the samples, and the values that are expected.

    `totals` has the sum of each shot's readings. `order` lists the rows in a random order that does
    not depend on how they were sorted (`evidence/shots.py`).
    """

    def __init__(self, state: State, shots: Shots, options: Options) -> None:
        # The number of shots decides how many are simulated for the reference.
        super().__init__(state, len(shots), options)
        self.shots, self.totals = shots, shots.totals
        self.order = shots.order  # a check that can afford only some rows takes the first of these

    @cached_property
    def equal_sets(self) -> tuple[Shots, Shots]:
        """Two equally large sets of shots, one from the samples and one from the reference.

        The checks' formula for the pooled error of a difference of means assumes equal sizes.
        """
        assert self.reference is not None
        count = min(len(self.shots), len(self.reference.patterns))
        return Shots(self.shots.rows(self.order[:count])), Shots(self.reference.patterns[:count])

    @cached_property
    def averages(self) -> tuple[Averages, Averages] | None:
        """The moments of the paired modes, for the samples and for the state.

        The state's are exact if possible. Otherwise both come from `equal_sets`, and without a
        reference the result is None.
        """
        if self.exact is not None:
            return _averages(self.shots, self.paired), Averages(0, *self.exact, squares=np.zeros(0))
        if self.reference is None:
            return None
        own, simulated = self.equal_sets
        return _averages(own, self.paired), _averages(simulated, self.paired)

    def moment_check(self, name: str, sigma: float, observed: Array, expected: Array) -> Check:
        """Return the `Check` of some moments, with their relative error as its detail.

        If the moments were compared with simulated ones, the detail says so, and only the shots of
        `equal_sets` count towards whether there were enough.

        A `Check` is one row of the report, and `sigma` is its deviation in standard deviations.
        `described` gives words such as ", against 1000 simulated shots". `over` marks a check that
        has passed with too few shots to mean much.
        """
        shots, detail = len(self.shots), relative_error(observed, expected)
        if self.exact is None and self.reference is not None:
            shots = len(self.equal_sets[0])
            detail += self.reference.described(shots)
        return Check(name, sigma, detail).over(shots)
