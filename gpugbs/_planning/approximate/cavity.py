"""Say whether the cavity method would do well on a run, and warn where it does not."""

from typing import Any

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import MAX_FOCUS
from gpugbs._core.names import setting
from gpugbs._methods.cavity import error
from gpugbs._methods.cavity.method import CavityMethod
from gpugbs._methods.cavity.paths import audit_work
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._planning.approximate.adviser import Adviser, Proposal
from gpugbs._planning.exact_shots import exact_shots
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

_POOR = 0.2  # a stated error above which the user is warned
_SURELY_GOOD = 0.08  # a rough error below which no closer look is needed
_SAFE_SHARE = 0.1  # of the photons: with no more in the pure part, it is proposed without an audit
# The effort behind the error that a proposal quotes, and the most work that it may take.
_ADVICE, _ADVICE_WORK = error.Effort(audited=12, compared=400, work=1e9), 1.5e10
_FOCUS: int = METHODS["cavity"].parameters[0].implied


class CavityAdviser(Adviser[CavityMethod]):
    trial_successes = 100  # since the acceptance is printed

    def proposal(self, state: State, options: Options) -> Proposal | None:
        """Quote a rough error of the accepted shots, if that is quick to find."""
        task, making = (own := set_up(state)).task(_FOCUS), 50 * state.modes**2  # B
        each = audit_work(task) + task.work / rough_acceptance(state, options.measurement)
        if _ADVICE.audited * each + making > _ADVICE_WORK:
            is_lossy = own.pure_photons <= _SAFE_SHARE * state.totals.mean()
            return Proposal({}, "and estimates its own error") if is_lossy else None
        found, _ = error.estimate(state, options, _FOCUS, _ADVICE)
        clause = f"with an estimated variation distance of roughly {found:.1g}"
        return Proposal({}, clause, serves=found <= _POOR)

    def warning(self, method: CavityMethod, backend: Bounded, is_stated: bool) -> str:
        """Unless the error is stated anyway, a few shots first show whether it could be large."""
        if not is_stated and method.estimate(error.Effort.glance(method.task))[0] < _SURELY_GOOD:
            return ""
        if (found := method.estimate(error.Effort.full(method.task, exact_shots))) is error.UNKNOWN:
            condition = method.filters.name
            return f"these samples may be poor: {condition} is too rare to find their error"
        if (stated := found[0]) <= _POOR:
            return ""
        others = setting("method", "mps")
        if method.focus < MAX_FOCUS:
            others = f"{setting('focus', min(method.focus + 4, MAX_FOCUS))}, {others}"
        return (
            f"these samples are poor: their variation distance is about {stated:.2g}. A random "
            f"displacement accounts for all but {set_up(method.state).pure_photons:.3g} photons; "
            f"{others} or, for up to about 50 photons in coupled modes, the exact "
            f"{setting('method', 'auto')} may do better"
        )

    def variants(self, method: CavityMethod) -> list[tuple[str, Any]]:
        values = {max(0, method.focus - 4), method.focus, min(method.focus + 4, MAX_FOCUS)}
        return [("focus", focus) for focus in sorted(values)]

    def quoted_error(self, method: CavityMethod, backend: Bounded, attempts: float) -> str:
        return method.describe_error(method.stated_error(backend, exact_shots), attempts)
