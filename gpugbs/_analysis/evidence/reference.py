"""Simulate the reference: shots of the state, for the checks that have no closed form.

The simulation keeps to a budget of work, counted in complex multiply-adds. Each step is priced
before it is taken and no clock is read, so a verdict does not depend on the machine's speed.

The reference is exact if the budget allows 1,000 exact shots. Otherwise, under a condition and with
the full budget, `cavity` draws it if it states a variation distance ε below 0.05 for the accepted
shots. It then has at most 2/ε² shots, which are too few to show that error. The last resort is as
few as 100 exact shots. `scattered_shots` draws a separate set, which only sets the size of errors.

A *condition* keeps only some shots, such as those with a given total or herald. `cavity` is an
approximate sampling method that is fast for bright states, and estimates its own error. The
`options` say which detectors and conditions the samples under test had. The limits here are chosen,
and trade the time of a test against its power.

`choose_method` makes the sampler that the options name, or for `auto` the exact one with the least
work. `rough_work(method, shots)` quickly estimates the work of so many shots.
`Run(state, options, shots, seed)` plans a run, and raises a `CapacityError` if it is too large, or
`TooRare` if too few shots meet its condition.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.select import select_backend
from gpugbs._core.errors import CapacityError, TooRare, is_on_terminal, tell_terminal
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._methods.cavity.error import Effort
from gpugbs._methods.cavity.paths import audit_work
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._planning.cost import rough_work
from gpugbs._runs.progress import stream
from gpugbs._runs.run import Run
from gpugbs._states.state import State

REFERENCE_SEED = 0x76616C6964617465  # unlikely to be the seed of the samples under test
QUICK_WORK, FULL_WORK = 4e9, 6e10  # these take one core about 1 and 20 seconds
MOST_SHOTS = 200_000
# A reference has at least _LEAST_SHOTS shots, unless the samples have fewer. Under a condition, an
# approximate one is tried if fewer than _DECENT_SHOTS exact shots are affordable.
_LEAST_SHOTS, _DECENT_SHOTS = 100, 1000
_SCATTERED_SHOTS = 20_000  # they give a variance to a few per cent
_MOST_ENTRIES = 1 << 26  # the limit on shots × detectors
# This limits the work of estimating an approximate reference's error.
_AUDIT_WORK = 4 * FULL_WORK
_MANY_MODES, _MANY_INPUTS = 2048, 200  # a state is huge with more modes and more lit inputs
_SOUND_ERROR = 0.05  # the limit on an approximate reference's estimated variation distance


class Reference(NamedTuple):
    """Simulated shots of the state, which the samples under test are compared with."""

    patterns: Array
    approximation: str = ""  # a sentence that names the method and its error, unless it is exact

    def described(self, shots: int | None = None) -> str:
        """Return the words that name the reference, to be appended to a check's detail.

        `shots` is the number of its shots that the check used, if that was not all.
        """
        kind = "approximate" if self.approximation else "simulated"
        return f", against {shots or len(self.patterns)} {kind} shots"


class Unsound(Exception):
    """No trustworthy reference can be drawn. The message is a clause that says why."""


def kept_reference(state: State, options: Options, shots: int, work: float) -> Reference:
    """Return a reference for a test of `shots` samples, or raise `Unsound`.

    Each state's latest reference is kept, since users often judge several sets of one size.

    `work` is the budget for exact shots. The cache draws again if the options, the shots or the
    work differ from the last call's.
    """
    make = partial(_reference, state, options, shots, work)
    return state.cache.get("reference", make, (options.values, shots, work))


def _reference(state: State, options: Options, shots: int, work: float) -> Reference:
    """Draw as many shots as are under test if the work allows, and many more if they are cheap.

    Under a condition, the approximate method `cavity` steps in where exact shots would be few.

    It is tried only with the full budget, since estimating its error takes long. If all tries fail,
    `Unsound` gives their distinct reasons.
    """
    # With ten times the samples' shots, the reference adds only a tenth to the variance of a
    # difference. The 2000 more give small samples a fair reference too.
    most = min(10 * shots + 2000, MOST_SHOTS, _MOST_ENTRIES // state.detectors)
    exactly = partial(simulate, state, options, min(shots, most), work, most=most)
    tries: list[Callable[[], Reference]] = [exactly]
    if options.measurement.conditions and work >= FULL_WORK:
        tries = [
            partial(exactly, least=_DECENT_SHOTS),
            partial(_by_cavity, state, options, shots, most),
            exactly,
        ]
    causes = []
    for attempt in tries:
        try:
            return attempt()
        except Unsound as cause:
            causes.append(str(cause))
    raise Unsound(", and ".join(dict.fromkeys(causes)))


def simulate(
    state: State,
    options: Options,
    shots: int,
    work: float,
    most: int = 0,
    least: int = _LEAST_SHOTS,
    offset: int = 0,
) -> Reference:
    """Draw `shots` exact shots as far as `work` allows, and up to `most` if they are cheap.

    Raise `Unsound` if not even `least` shots are affordable. `offset` is added to the seed, for
    callers that need independent sets of shots.
    """
    least, too_long = min(shots, least), Unsound("exact shots take too long")
    with _within_limits(too_long):
        if _is_hopeless(state, options):
            raise too_long
        method = choose_method(state, options, REFERENCE_SEED)
        # This quick estimate refuses early. Making a `Run` takes longer, and prices the shots more
        # closely.
        if rough_work(method, least) > work:
            raise too_long
        run = Run(
            state, options.replace(method=method.name), max(shots, most), REFERENCE_SEED + offset
        )
        if (count := _affordable(run, shots, work)) < least:
            raise too_long
        return Reference(_drawn(run, count))


def _is_hopeless(state: State, options: Options) -> bool:
    """Tell whether the state is so huge and bright that no method need be considered.

    Bright means that both the mean total and its limit, if any, exceed _MANY_INPUTS photons.
    Even estimating the methods' costs would then take long, and much memory.
    """
    # `totals` is the law of the total photon number, and its `q` has a column for each *lit* input,
    # a mode that the state's light occupies. `most_photons` is the conditions' limit, or None.
    is_huge = state.modes > _MANY_MODES and state.totals.q.shape[1] > _MANY_INPUTS
    most = options.measurement.most_photons
    return is_huge and state.totals.mean() > _MANY_INPUTS and (most is None or most > _MANY_INPUTS)


def _by_cavity(state: State, options: Options, shots: int, most: int) -> Reference:
    """Draw shots by `cavity`, if the stated error of those that meet the conditions is small.

    `shots` is the number that is wanted, and up to `most` are drawn if they are cheap. Raise
    `Unsound` if the error is too large, or if the shots or the estimate of their error take too
    long.
    """
    too_long = Unsound(f"those of {setting('method', 'cavity')} take too long")
    with _within_limits(too_long):
        options = options.replace(method="cavity", precision="single")
        method: Any = choose_method(state, options, REFERENCE_SEED)
        # The method estimates its error by *auditing* some shots, which checks their steps by a
        # more accurate computation. This is the number of those shots times the work of one.
        # `Effort.full` plans the whole estimate, from the sizes of the problem in `method.task`.
        if Effort.full(method.task).audited * audit_work(method.task) > _AUDIT_WORK:
            raise too_long
        # The message explains the wait, and is printed only if there is a terminal.
        tell_terminal("estimating the error of a reference by the cavity method")
        # A `dry` run skips those of its own checks that would take long.
        run = Run(state, options, most, REFERENCE_SEED, dry=True)
        # `stated_error` does the audit, and returns the method's figures for its error by name.
        if (error := run.stated_error()["variation_distance"]) >= _SOUND_ERROR:
            raise Unsound(f"{setting('method', 'cavity')} has an estimated error of {error:.2g}")
        # An error ε shifts the mean of a quantity that is ±1 by at most 2ε. As a rule of thumb, any
        # mean is taken to shift by up to 2ε of one shot's standard deviation, though one that rests
        # on rare events can shift by more. With at most 2/ε² shots, that is 2·√2 standard errors,
        # which is too little to fail a check. The 10⁻⁶ only avoids a division by 0.
        count = min(_affordable(run, shots, FULL_WORK), int(2 / max(error, 1e-6) ** 2))
        if count < min(shots, _LEAST_SHOTS):
            raise too_long
        named = (
            "The reference was drawn by the approximate method cavity, whose estimated error "
            f"is {error:.2g} under the condition."
        )
        return Reference(_drawn(run, count), named)


def _affordable(run: Run, shots: int, work: float) -> int:
    """Return how many shots to draw: `shots` if `work` allows, or more if they are quick.

    `run.shots_within` counts the run's leading shots that some work pays for, up to all of its
    shots.
    """
    return max(min(shots, run.shots_within(work)), run.shots_within(QUICK_WORK))


@contextmanager
def _within_limits(unsound: Unsound) -> Iterator[None]:
    """Turn the refusal of a run, within this block, into `Unsound`.

    A run that is too large raises the given `unsound`. A condition that too few shots meet gets a
    message of its own.
    """
    try:
        yield
    except TooRare:
        raise Unsound("the condition is too rare to simulate") from None
    except CapacityError:
        raise unsound from None


def _drawn(run: Run, count: int) -> Array:
    """Draw the run's first `count` shots, with a progress bar if there is a terminal."""
    style = {"unit": "reference shots", "delay": 1, "leave": False}
    # `stream` yields the patterns batch by batch, and passes `style` on to tqdm's bar. The None
    # says that there is no array to write the shots into.
    return np.concatenate(list(stream(run, is_on_terminal(), None, count, **style)))


def scattered_shots(state: State, options: Options) -> Array | None:
    """Return simulated shots that show how widely a quantity scatters, or None if all are slow.

    They only set the size of errors, and the data's values are never compared with theirs. So those
    of `cavity` serve where exact ones are slow.
    """
    most = min(_SCATTERED_SHOTS, _MOST_ENTRIES // state.detectors)

    def draw() -> Array | None:
        with suppress(Unsound):
            return simulate(state, options, most, QUICK_WORK, least=2 * _DECENT_SHOTS).patterns
        # A `Run` would first estimate the method's error, which takes long and does not matter.
        with suppress(CapacityError):
            roughly = options.replace(method="cavity", precision="single")
            method = choose_method(state, roughly, REFERENCE_SEED)
            # If _DECENT_SHOTS are affordable, the count is scaled up to fill the budget.
            if (work := rough_work(method, _DECENT_SHOTS)) <= FULL_WORK:
                count = min(most, int(_DECENT_SHOTS * FULL_WORK / work))
                # Without a `Run`, the method's set-up is done here, and it then draws on the CPU.
                method.prepare()
                return method.draw(select_backend("cpu", method.precision), range(count))
        return None

    # The state keeps the result under this name, and draws again if the options differ.
    return state.cache.get("scattered shots", draw, options.values)
