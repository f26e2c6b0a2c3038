"""Choose a run's method: the one that the options name, or the exact one with the least work.

`CANDIDATES`, at the end, lists the methods that `auto` considers, and says when it does.

*Work* is a model of time in complex multiply-adds, and a *price* is an estimate of work
(`_methods/sizes.py`). A *herald* is a condition that some detectors show given readings. A method's
`refusal` is its reason for not taking a job, or None. `blas_threads_by_state` keeps BLAS to one
thread for a state of middling size, since its threads would only wait for each other.

A state `is_narrow` if it has few inputs for its modes. A lossy state often equals a purer and
dimmer one, its `inner` state, followed by amplifiers whose photons need no hafnian
(`_states/amplifiers.py`). Any other state is its own inner one. The inner state's `ideal` is its
tanh r if it is pure, undisplaced and equally squeezed in all modes, and otherwise None.

The choice depends on the state and the options alone. It allows for very rare shots, because the
tail decides the cost: for a graph with 8 photons on average, one shot in 1,000 has about 70.
`brute-force` is no candidate. It pays off only for very many shots, but each method turns a seed
into other shots, and a shot must not depend on how many are drawn.

Of the candidates, `clicks` draws what threshold detectors read without counting photons, and
`chain` draws one mode's count after another. `pairs` and `rotation` draw the total of photons
first, and then place the photons. `herald-list` lists the patterns at the detectors that a herald
leaves free. A run may have a *fixed total*, which is `options.photons`.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.names import setting
from gpugbs._core.units import format_seconds
from gpugbs._measurement.conditions import Herald
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL
from gpugbs._methods.method import Method, make_method, method_class
from gpugbs._methods.options import Options
from gpugbs._planning.cost import expected_attempts
from gpugbs._planning.device import on_cpu
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._states.state import State

# The limits below are chosen, not derived. They only decide which methods are priced. `clicks` and
# `chain` need modes × modes matrices even for a state with few inputs, and the other methods do
# not. So they are considered for such a state only up to these numbers of modes.
_MOST_MODES_FOR_CLICKS, _MOST_MODES_FOR_CHAIN = 4096, 2048
_LEAST_CONNECTED = 12  # the modes that a shallow circuit must connect for `chain` to pay
# This is the largest |⟨a⟩|² of a mode for `chain`, in photons. With twice as many, the terms of
# that method's sums can cancel until no digit is left.
_MOST_DISPLACED = 30.0
_RAREST_TOTAL = 1e-4  # `chain` is not considered for a rarer fixed total; see `_has_elusive_total`
# `herald-list` is considered with at most so many free detectors, and a herald rarer than this.
_MOST_FREE, _COMMONEST_HERALD = 32, 1e-3


@blas_threads_by_state
def choose_method(state: State, options: Options, seed: int = 0) -> Method:
    """Return the run's method. Raise ValueError if a named one does not take the job."""
    methods = [make_method(name, state, options, seed) for name in _names(state, options)]
    if len(methods) == 1:
        return methods[0]
    prices = _prices(methods)
    return min(prices, key=prices.__getitem__)


@blas_threads_by_state
def method_name(state: State, options: Options) -> str:
    """Return the name of the run's method, without setting any method up unless it has rivals."""
    names = _names(state, options)
    return names[0] if len(names) == 1 else choose_method(state, options).name


def explain(method: Method) -> str:
    """Tell the user how the method samples, and how long a shot takes by it and by its rivals.

    The rivals are the other methods that `auto` considers. The times are the prices that `auto`
    compares, converted without a clock. They are means that include very rare large shots.
    """
    # `on_cpu` gives the CPU's back end with the run's threads. Its `modelled_seconds` divides work
    # by the rate of so many typical cores.
    state, options, cpu = method.state, method.options, on_cpu(method)
    names = [name for name in _candidates(state, options) if name != method.name]
    own, *rest = _prices([method, *(make_method(name, state, options) for name in names)]).values()
    time = format_seconds(cpu.modelled_seconds(own))
    text = f"{method.explanation()}; by a model of this CPU, a shot takes {time} on average"
    for name, work in zip(names, rest, strict=True):
        text += f", and with {name} {format_seconds(cpu.modelled_seconds(work))}"
        if work > own:  # pricing may have stopped once the rival had lost
            text += " or more"
    return text


def _names(state: State, options: Options) -> list[str]:
    """Return the names of the methods that the options leave to choose from."""
    if options.method == "auto":
        return _candidates(state, options)
    if refusal := method_class(options.method).refusal(state, options):
        # `setting` words the option as the user gave it, as method='chain' or as --method chain.
        raise ValueError(f"{setting('method', options.method)} {refusal}")
    return [options.method]


def _candidates(state: State, options: Options) -> list[str]:
    """Return the names of the methods that `auto` considers for this job."""
    suited = (name for name, suits in CANDIDATES.items() if suits(state, options))
    return [name for name in suited if not method_class(name).refusal(state, options)]


def _prices(methods: Iterable[Method]) -> dict[Method, float]:
    """Return the work of a shot by each method, with its attempts at a herald and a total.

    Pricing can be slow, so a method may stop once it exceeds the least price before it. Its price
    is then only a lower bound.

    A price is the mean attempts at a shot times the mean work of one attempt. So the work of one
    attempt has lost once it passes `least / attempts`.
    """
    prices: dict[Method, float] = {}
    for method in methods:
        least, attempts = min(prices.values(), default=math.inf), expected_attempts(method)
        # `sizes` is the method's model of its shots, and the argument is the work at which it may
        # stop.
        prices[method] = attempts * method.sizes.expected_work(least / attempts)
    return prices


def _suits_clicks(state: State, options: Options) -> bool:
    """Say whether the detectors only click, and the method's matrices are worth making."""
    return options.measurement.detector.only_clicks and (
        state.modes <= _MOST_MODES_FOR_CLICKS or not state.is_narrow
    )


def _suits_chain(state: State, options: Options) -> bool:
    """Say whether the run has a herald or a shallow circuit that suits `chain`.

    That method gains by meeting a herald without waiting for it, or by holding only the few photons
    that are still coupled to modes which it has yet to draw. Elsewhere it has neither advantage,
    and pricing it would only take time. A shallow circuit has a `band`: in some order of the modes,
    no coupling reaches further than its `width`, and `longest` is the most modes that are
    connected.
    """
    # These are imported late, so that a run with a named method does not wait for them.
    from gpugbs._methods.chain.set_up import own_herald
    from gpugbs._methods.chain.shallow import band_of

    # `own_herald` is the run's herald if `chain` can meet it mode by mode, while it draws the shot.
    if own_herald(state, options.measurement) is not None:
        is_of_use = state.modes <= _MOST_MODES_FOR_CHAIN or not state.is_narrow
        is_of_use = is_of_use and not _has_elusive_total(state, options.photons)
    else:
        # A band helps only if a connected group is well longer than the band is wide, here by the
        # chosen factor 2.
        band = band_of(state) if state.modes >= _LEAST_CONNECTED else None
        is_of_use = band is not None and band.longest >= max(_LEAST_CONNECTED, 2 * band.width)
    # `single_modes.amplitude` holds each mode's ⟨a⟩.
    return is_of_use and np.abs(state.single_modes.amplitude).max() ** 2 <= _MOST_DISPLACED


def _has_elusive_total(state: State, photons: int | None) -> bool:
    """Say whether this fixed total stays rare under a tilt, as an odd one does in paired light.

    A *tilt* t reweights n photons by tⁿ, and is chosen here to make this total the mean. `chain`
    tilts the state and then waits for the total. The methods that draw the total first have a way
    to meet a total that is rare even then.

    There is nothing to judge if no positive total is fixed, if it is beyond what any method takes,
    or if the state is the vacuum.
    """
    if not photons or photons > MAX_FIXED_TOTAL or not (totals := state.totals).mean():
        return False
    # `totals` is the distribution P of the total, and `log_probabilities` lists log P(0 … n).
    tilt = totals.tilt_for(photons)
    # After the tilt, the total n has the chance P(n)·tⁿ/⟨tⁿ⟩, where ⟨tⁿ⟩ = P(0)·G(t) with
    # G(t) = Σ P(n)·tⁿ/P(0). `log_generating` gives log G(t), and P(0) is the chance of the vacuum.
    log_weight = totals.log_probabilities(photons)[-1] + photons * math.log(tilt)
    log_chance = log_weight - totals.log_vacuum - totals.log_generating(tilt).real
    return bool(log_chance < math.log(_RAREST_TOTAL))


def _suits_herald_list(state: State, options: Options) -> bool:
    """Say whether the run has a rare herald that leaves few detectors free.

    `herald-list` lists the probabilities of the patterns at the other, *free* detectors, so it need
    not wait for the herald.

    A state's overall squeezing is `unstated` if the user gave only its shape, which is enough for a
    fixed total. The herald's probability depends on that squeezing, so its rarity cannot then be
    judged. `log_herald_chance` is NaN if it would take long, and the answer is then no.
    """
    herald = options.measurement.find(Herald)
    if herald is None or state.unstated or state.detectors - len(herald.modes) > _MOST_FREE:
        return False
    options.measurement.check(state)  # a herald that does not suit the state is refused first
    return log_herald_chance(state, options.measurement) < math.log(_COMMONEST_HERALD)


# Each function says whether its method is worth pricing. The methods are priced in this order, so
# those that are quick to price come first. Of the last two, one is considered for every state.
CANDIDATES: dict[str, Callable[[State, Options], bool]] = {
    "clicks": _suits_clicks,
    "chain": _suits_chain,
    "herald-list": _suits_herald_list,
    "pairs": lambda state, _: state.inner.ideal is not None,
    "rotation": lambda state, _: state.inner.ideal is None,
}
