"""Say whether the cavity method would do well on a run, and warn where it does not.

That method (docs/cavity.md) writes the state as a *pure part* under a random displacement. It draws
the counts mode by mode, and treats a few earlier photons, the *focus*, exactly, and the others as
mean fields. With a *block*, the fields are renewed only once for so many modes, by matrix products
over a whole *panel* of shots. `set_up(state).task(focus, block)` describes one shot, and its `work`
is a model of its time in complex multiply-adds, of which a core does about 4·10⁹ in a second.

The *error* is an estimate of the variation distance from exact samples
(`_methods/cavity/error.py`), and comes as a pair with its standard error. An `Effort` says how many
shots are *audited*, which is to judge their steps by a more accurate calculation, and how many are
*compared* with exact marginals, and how much work drawing the latter may take. The *stated* error
is the one from the full effort, which a run reports, and a *rough* one comes from a small effort.

The thresholds here are chosen, not derived. They decide only what the user is told.

A shot is the first of its *attempts* that meets the run's conditions, and `rough_acceptance`
estimates the share that do. `exact_shots` is a function that draws exact shots where that is quick,
for the error's estimate to compare with. `named` and `setting` spell an option, without or with its
value, as the user would write it in Python or on the command line.

A `Proposal` offers the method for a run that is refused or too slow. It has the options that must
change, a clause about the error, and whether the method `serves` well enough to be offered. A
`Shortcut` is an option and a value that make the run much faster, with the GPU's rate if it needs
one.
"""

from typing import Any

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.cavity import MAX_FOCUS
from gpugbs._backends.tasks.cavity_blocks import BLOCK_FOCUS, BLOCKS
from gpugbs._backends.worth import gpu_rate
from gpugbs._core import checks
from gpugbs._core.errors import tell_terminal
from gpugbs._core.names import named, setting
from gpugbs._methods.cavity import error
from gpugbs._methods.cavity.method import CavityMethod
from gpugbs._methods.cavity.paths import audit_work
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.options import Options
from gpugbs._planning.approximate.adviser import Adviser, Proposal, Shortcut
from gpugbs._planning.exact_shots import exact_shots
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

_POOR = 0.2  # a stated error above which the user is warned
_SURELY_GOOD = 0.08  # a rough error below which no closer look is needed
# If estimating the error would take too long, the method is still proposed where the pure part
# holds at most this share of the photons. The rest come from the displacement, which is drawn
# exactly. Only the pure part's pairing of photons is approximated, so the error should be small.
_SAFE_SHARE = 0.1
# The effort behind the error that a proposal quotes, and the most work that it may take.
_ADVICE, _ADVICE_WORK = error.Effort(audited=12, compared=400, work=1e9), 1.5e10
# A block is offered for the largest states, whose error is out of reach of that work. So its offer
# may take this much, which is some seconds on the many cores beside a GPU.
_BLOCK_ADVICE_WORK = 4e11
_LEAST_GAIN = 2  # on the CPU, a block is offered only if it divides the work by more than this


class CavityAdviser(Adviser[CavityMethod]):
    """The planner's answers about `cavity`. `Adviser` states the contract of each method."""

    # A trial run makes attempts until so many have met the conditions, if they come quickly. Their
    # share is printed for the user, and 100 successes give it to about 10%.
    trial_successes = 100
    # A block is offered from so many modes and attempts on, where a GPU gains much from it.
    modes_for_blocks, attempts_for_blocks = 1000, 1000

    def proposal(self, state: State, options: Options) -> Proposal | None:
        """Quote a rough error of the accepted shots, if that is quick to find."""
        task = (own := set_up(state)).task(options.focus, options.block)
        # This is the work of making the pure part's pairing matrix B, at a rough 50 units for each
        # entry.
        making = 50.0 * state.modes**2
        if options.block:  # even a few shots take a whole panel
            making += task.panel * task.work
        # One accepted shot takes its audit, and the attempts that are needed to meet the
        # conditions.
        each = audit_work(task) + task.work / rough_acceptance(state, options.measurement)
        if _ADVICE.audited * each + making > (
            _BLOCK_ADVICE_WORK if options.block else _ADVICE_WORK
        ):
            is_lossy = own.pure_photons <= _SAFE_SHARE * state.totals.mean()
            return Proposal({}, "and estimates its own error") if is_lossy else None
        if making > _ADVICE_WORK:
            # This explains the wait, if the user is at a terminal.
            tell_terminal(f"estimating the error of {setting('block', options.block)}")
        cpu = select_backend("cpu", "single", threads=options.threads)
        found, _ = error.estimate(state, options, _ADVICE, cpu)
        clause = f"with an estimated variation distance of roughly {found:.1g}"
        return Proposal({}, clause, serves=found <= _POOR)

    def shortcut(self, state: State, options: Options, shots: int) -> Shortcut | None:
        """Offer the largest block, if the state has many modes and the run many attempts.

        A panel costs the same however few shots it holds, so a short run would gain nothing.
        """
        own, block = set_up(state), max(BLOCKS)
        # A block exists only for the focus `BLOCK_FOCUS`, and only in single precision, which a
        # very bright state (`needs_double`) cannot use.
        if options.block or options.focus != BLOCK_FOCUS or own.needs_double:
            return None
        attempts = shots / rough_acceptance(state, options.measurement)
        if state.modes < self.modes_for_blocks or attempts < self.attempts_for_blocks:
            return None
        task = own.task(BLOCK_FOCUS, block)
        # `checks.gpus` gives the indices of the GPUs that the device names, or (0,) if it names
        # none.
        gpus = () if options.device == "cpu" else checks.gpus(options.device)
        # `gpu_rate` is the work that the first GPU does in a second, or 0 if the machine has none.
        if gpus and (rate := gpu_rate(task, "single", gpus[0])):
            return Shortcut("block", block, rate)
        is_faster = _LEAST_GAIN * task.work < own.task(BLOCK_FOCUS).work
        return Shortcut("block", block) if is_faster else None

    def warning(self, method: CavityMethod, backend: Bounded, is_stated: bool) -> str:
        """Warn if the error is above `_POOR` or cannot be found, and say what might do better.

        Unless the error `is_stated` anyway, as in a dry run, a few shots (a `glance`) first show
        whether it could be large. That spares most runs the full estimate.
        """
        glance, full = error.Effort.glance(method.task), error.Effort.full(method.task, exact_shots)
        if not is_stated and method.estimate(backend, glance)[0] < _SURELY_GOOD:
            return ""
        if (found := method.estimate(backend, full)) is error.UNKNOWN:
            # `filters` holds the conditions that are checked after each attempt.
            condition = method.filters.name
            return f"these samples may be poor: {condition} is too rare to find their error"
        if (stated := found[0]) <= _POOR:
            return ""
        # Leaving out a block lowers the error, and so does a larger focus. The step of 4 photons is
        # chosen.
        others = setting("method", "mps")
        if method.block:
            others = f"leaving out {named('block')}, {others}"
        elif method.focus < MAX_FOCUS:
            others = f"{setting('focus', min(method.focus + 4, MAX_FOCUS))}, {others}"
        return (
            f"these samples are poor: their variation distance is about {stated:.2g}. A random "
            f"displacement accounts for all but {set_up(method.state).pure_photons:.3g} photons; "
            f"{others} or, for up to about 50 photons in coupled modes, the exact "
            f"{setting('method', 'auto')} may do better"
        )

    def variants(self, method: CavityMethod) -> list[tuple[str, Any]]:
        """List the run's block with its half and its double, or else its focus and those 4 away.

        A dry run compares these settings.
        """
        if method.block:
            return [("block", block) for block in BLOCKS if 0.5 <= block / method.block <= 2]
        values = {max(0, method.focus - 4), method.focus, min(method.focus + 4, MAX_FOCUS)}
        return [("focus", focus) for focus in sorted(values)]

    def quoted_error(self, method: CavityMethod, backend: Bounded, attempts: float) -> str:
        """Return a dry run's clause about the error, given the mean `attempts` at a shot."""
        return method.describe_error(method.stated_error(backend, exact_shots), attempts)

    def for_less_memory(self, method: CavityMethod, share: float) -> str:
        """Return advice to end a refusal, where only this share of the needed memory is free."""
        return f"; without {named('block')} it needs far less" if method.block else ""
