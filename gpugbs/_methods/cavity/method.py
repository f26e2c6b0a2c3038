"""Draw counts mode by mode, with mean fields in place of large hafnians. See docs/cavity.md."""

from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import Cavity, CavityBatch
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._methods.cavity import error
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.cavity.sizes import CavitySizes
from gpugbs._methods.method import ExactShots, Method
from gpugbs._methods.options import Options
from gpugbs._states.state import State


class CavityMethod(Method):
    """The approximate sampler, which estimates its own error."""

    name = "cavity"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        if state.unstated and options.photons:  # any strength will do, so make that total typical
            tilts = np.full(state.modes, state.totals.tilt_for(options.photons))
            self.state = State(state.mixture.tilted(tilts))
        self.focus: int = options.focus

    @property
    def task(self) -> Cavity:
        return set_up(self.state).task(self.focus)

    @property
    def precision(self) -> str:
        return "double" if set_up(self.state).needs_double else self.options.precision

    def prepare(self) -> None:
        set_up(self.state).matrices(self.precision, self.threads)

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        task, state = self.task, set_up(self.state).matrices(self.precision, self.threads)
        backend.execute(task, state, batch := CavityBatch.of(task, self.key, shots, numbers))
        if batch.counts.min() < 0:
            raise CapacityError(
                f"a shot of {setting('method', 'cavity')} has left the range of numbers"
            )
        return batch.counts, np.ones(len(shots), dtype=bool)

    @cached_property
    def sizes(self) -> CavitySizes:
        return CavitySizes(self.task, self.threads)

    def explanation(self) -> str:
        pure, whole = set_up(self.state).pure_photons, self.state.totals.mean()
        return (
            f"approximately, by mean fields around a focus of {self.focus}; a random displacement "
            f"accounts for all but {pure:.4g} of the {whole:.4g} photons"
        )

    def estimate(self, effort: error.Effort) -> error.Estimate:
        """Return the error of this run's shots, and its standard error."""
        return error.estimate(self.state, self.options, self.focus, effort)

    def stated_error(self, backend: Bounded, exact_shots: ExactShots) -> dict[str, float]:
        found = self.estimate(error.Effort.full(self.task, exact_shots))
        return dict(zip(("variation_distance", "standard_error"), found, strict=True))

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        distance, spread = figures["variation_distance"], figures["standard_error"]
        line = f"the variation distance is an estimated {distance:.2g} +- {spread:.1g}"
        if not self.filters.conditions:
            return line
        return f"given {self.filters.name}, {line}; the acceptance is about {1 / attempts:.2g}"
