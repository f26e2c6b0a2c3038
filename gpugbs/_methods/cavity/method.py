"""Draw counts mode by mode, with mean fields in place of large hafnians. See docs/cavity.md."""

from collections.abc import Callable, Iterator

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import MAX_FOCUS, Cavity, CavityBatch
from gpugbs._backends.tasks.task import GPU_THREADS, Task
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._methods.cavity import error
from gpugbs._methods.cavity.paths import audit_work
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.method import Cost, Method, Needs, Proposal, Tradeoff
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

_POOR = 0.2  # a stated error above which the user is warned
_SURELY_GOOD = 0.08  # a rough error below which no closer look is needed
_SAFE_SHARE = 0.1  # of the photons: with no more in the pure part, it is proposed without an audit
# The effort behind the error that a proposal of this method quotes.
_ADVICE = error.Effort(audited=12, compared=400, work=1e9)
_ADVICE_WORK = 1.5e10  # the most work that a proposal may take
_FOCUS: int = METHODS["cavity"].parameters[0].implied


class CavityMethod(Method):
    """The approximate sampler, which estimates its own error and warns if that is large."""

    name = "cavity"
    pilot_successes = 100  # since the acceptance is printed

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        if state.unstated and options.photons:  # any strength will do, so make that total typical
            tilts = np.full(state.modes, state.totals.tilt_for(options.photons))
            self.state = State(state.mixture.tilted(tilts))
        self.focus: int = options.focus

    @classmethod
    def proposal(cls, state: State, options: Options) -> Proposal | None:
        """Quote a rough error of the accepted shots, if that is quick to find."""
        task, making = (own := set_up(state)).task(_FOCUS), 50 * state.modes**2  # B
        each = audit_work(task) + task.work / rough_acceptance(state, options.measurement)
        if _ADVICE.audited * each + making > _ADVICE_WORK:
            is_lossy = own.pure_photons <= _SAFE_SHARE * state.totals.mean()
            return Proposal({}, "and estimates its own error") if is_lossy else None
        found, _ = error.estimate(state, options, _FOCUS, _ADVICE)
        clause = f"with an estimated variation distance of roughly {found:.1g}"
        return Proposal({}, clause, serves=found <= _POOR)

    @property
    def _task(self) -> Cavity:
        return set_up(self.state).task(self.focus)

    @property
    def precision(self) -> str:
        return "double" if set_up(self.state).needs_double else self.options.precision

    @property
    def least_rows(self) -> int:
        return self._task.panel

    def expected_work(self, enough: float) -> float:
        return self._task.work

    def explanation(self) -> str:
        pure, whole = set_up(self.state).pure_photons, self.state.totals.mean()
        return (
            f"approximately, by mean fields around {self.focus} exact photons; the pure part holds "
            f"{pure:.4g} of the {whole:.4g} photons"
        )

    def tasks(self, cost: Cost) -> Iterator[Task]:
        yield self._task

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        least = backend.footprint(self._task)
        if least > (room := backend.room_for(least)):
            raise CapacityError(
                f"{setting('method', 'cavity')} with {setting('focus', self.focus)} needs "
                f"{format_bytes(least)}, and {backend.name} has {format_bytes(room)} free"
            )
        if not cost.shots:
            return Needs(least, 1.0)
        set_up(self.state).matrices(self.precision, self.threads)  # a dry run times the set-up
        lanes = (
            self.threads if backend.name == "cpu" else GPU_THREADS * len(backend.name.split(","))
        )
        needs = super().check(backend, cost, quickly)._replace(batch_rows=lanes * self._task.panel)
        return needs._replace(memory=least, notice=self._warning(is_stated=quickly))

    def _estimate(self, effort: Callable[[Cavity], error.Effort]) -> error.Estimate:
        return error.estimate(self.state, self.options, self.focus, effort(self._task))

    def _warning(self, is_stated: bool) -> str:
        """Return the warning about a large error, or "" if none is due.

        Unless the error is to be stated anyway, a few shots first show whether it could be large.
        """
        if not is_stated and self._estimate(error.Effort.glance)[0] < _SURELY_GOOD:
            return ""
        if (found := self._estimate(error.Effort.full)) is error.UNKNOWN:
            return f"these samples may be poor: {self.filters.name} is too rare to find their error"
        if (stated := found[0]) <= _POOR:
            return ""
        own = set_up(self.state)
        larger = f"{setting('focus', min(self.focus + 4, MAX_FOCUS))}, " * (self.focus < MAX_FOCUS)
        return (
            f"these samples are poor: their variation distance is about {stated:.2g}. The pure "
            f"part holds {own.pure_photons:.3g} photons; {larger}{setting('method', 'mps')} or, "
            f"for up to about 50 hard photons, the exact {setting('method', 'auto')} may do better"
        )

    def stated_error(self) -> dict[str, float]:
        found = self._estimate(error.Effort.full)
        return dict(zip(("variation_distance", "standard_error"), found, strict=True))

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        distance, spread = figures["variation_distance"], figures["standard_error"]
        line = f"the variation distance is an estimated {distance:.2g} +- {spread:.1g}"
        if not self.filters.conditions:
            return line
        return f"given {self.filters.name}, {line}; the acceptance is about {1 / attempts:.2g}"

    def tradeoffs(self, backend: Bounded, cost: Cost, needs: Needs) -> Iterator[Tradeoff]:
        """Yield the error and the cost of this focus, and of a smaller and a larger one."""
        for focus in sorted({max(0, self.focus - 4), self.focus, min(self.focus + 4, MAX_FOCUS)}):
            other = CavityMethod(self.state, self.options.replace(focus=focus), self.seed)
            clause = other.describe_error(other.stated_error(), needs.attempts)
            work = len(cost.shots) * other._task.work * needs.attempts
            yield Tradeoff(f"focus {focus}", clause, work, backend.footprint(other._task))

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        task, state = self._task, set_up(self.state).matrices(self.precision, self.threads)
        backend.execute(task, state, batch := CavityBatch.of(task, self.key, shots, numbers))
        if batch.counts.min() < 0:
            raise CapacityError(
                f"a shot of {setting('method', 'cavity')} has left the range of numbers"
            )
        return batch.counts, np.ones(len(shots), dtype=bool)
