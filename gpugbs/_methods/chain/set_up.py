"""Order a state's modes for the method `chain`, and prepare it for its herald and its total.

A *tilt* t of a mode weighs each pattern by tⁿ, for n photons in that mode. That gives another
Gaussian state, and changes nothing once n is given. So tilts can make a rare condition typical.

A herald can also be met by *subtraction* (`subtraction.py`), which serves where no tilt makes it
likely. That takes the herald's hᵢ photons out of each mode i, by applying aᵢ so many times to the
state. A count of exactly hᵢ then means that the mode is left empty, and this can be imposed without
any failed attempts. `mode_by_mode/reading.py` has more on the fields and rules.

The *herald* is the condition that some modes have given readings. An *edge* is an entry of the
matrix B that pairs photons (`pairing`), and a *group* is a set of modes that edges connect. A state
is *shallow* if it has a *band*, an order of its modes in which all edges are short, and otherwise
*dense*. The *fields* are a shot's heterodyne outcomes and the loops of its hafnians.

A shot measures the modes one after another, and an *attempt* at it is repeated until it meets the
conditions. `measurement.find` returns the run's condition of a given class, or None. A `FieldLaw`
is the normal distribution of the fields before any mode is measured, and `state.totals` is the
distribution of the total number of photons.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks.batch import Graph
from gpugbs._core.memory import require_memory
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald, TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._methods.chain.shallow import band_of, shallow_form
from gpugbs._methods.chain.subtraction import Subtraction
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.mode_by_mode.order import dimmest_first
from gpugbs._methods.mode_by_mode.reading import ANY_COUNT, OrderedState, plain_rules
from gpugbs._probabilities.herald import Tilts, can_be_tilted, herald_tilts, log_herald_chance
from gpugbs._states.interruptible import interruptible
from gpugbs._states.moments import Moments
from gpugbs._states.optics import Optics
from gpugbs._states.state import State

_MOST_TILT = 1e8  # the largest tilt, since a tilt magnifies the rounding of a mode's variance
# The set-up is allowed so many bytes for each pair of modes, which are empirical figures.
_DENSE_BYTES, _SHALLOW_BYTES = 400, 80


class AllTilts(NamedTuple):
    """The factors by which each photon weighs a pattern, to make the conditions typical."""

    common: float  # for all modes, if the total is fixed
    own: Array  # a further one for each mode
    # This is the log of Chernoff's bound ⟨∏tⁿ⟩/∏tʰ on the herald's probability, for the own tilts t
    # and the readings h. Tilting multiplies that probability by ∏tʰ and normalises it by ⟨∏tⁿ⟩. So
    # it divides it by the bound, and the least bound gives the fewest attempts.
    log_bound: float = 0.0


class Prepared(NamedTuple):
    """A state that is set up for sampling. It depends on neither the seed nor the machine."""

    order: Array  # the modes, in the order of measurement
    ordered: OrderedState  # without the key of the random numbers, which each run puts in
    graph: Graph | None  # for the hafnians of a dense state
    subtraction: Subtraction | None = None  # if the herald is not met by a tilt


def only_clicks(state: State, measurement: Measurement) -> bool:
    """Say whether nothing depends on a mode's count beyond its click.

    That needs threshold detectors, no condition on the photons before them, and no internal mode
    whose photons are spread over several detectors. The state's own modes are called internal where
    they are not the detectors', and the count of such a mode affects how many detectors click.
    """
    # A condition is `on_readings` if it concerns what the detectors report, and not the photons.
    is_on_readings = all(each.on_readings for each in measurement.conditions)
    return measurement.detector.only_clicks and is_on_readings and not state.routes.spreads


def own_herald(state: State, measurement: Measurement) -> Herald | None:
    """Return the herald if it can be met mode by mode. Any other is checked after the shot.

    That needs each reading to be one mode's own count or click, with no dark counts.
    """
    return measurement.find(Herald) if can_be_tilted(state, measurement.detector) else None


def mode_order(state: State, herald: Herald | None) -> Array:
    """Return the order in which the modes are measured.

    A shallow circuit follows its band. A dense state has its heralded modes first, so that a miss
    costs little, and then one group of coupled modes after another.
    """
    if (band := band_of(state)) is not None:
        return band.order
    # The modes are sorted by `stages`, which is their group's number, or −1 if they are heralded.
    # The sort is stable, so within a stage they keep the order of `dimmest_first`, for which every
    # mode is marked as one to be measured. A step's hafnians grow with the photons found before it,
    # so dim modes should come early.
    stages = np.empty(state.modes, dtype=np.int64)
    for index, group in enumerate(state.mixture.groups):
        stages[group] = index
    stages[herald.modes if herald else []] = -1
    order = dimmest_first(state, np.ones(state.modes, dtype=bool))
    return order[stages[order].argsort(kind="stable")]


def prepare(state: State, measurement: Measurement, subtracts: bool) -> Prepared:
    """Set the state up, either to have its herald's photons subtracted or with tilts."""
    band, herald = band_of(state), own_herald(state, measurement)
    # A shallow state that was given by its squeezers and its interferometer is set up in bands. Any
    # other needs dense matrices, and so more memory.
    optics = state.given if band is not None and isinstance(state.given, Optics) else None
    needed = (_DENSE_BYTES if optics is None else _SHALLOW_BYTES) * state.modes**2
    # `require_memory` raises a CapacityError that begins with this text if the bytes are not free.
    require_memory(needed, f"{setting('method', 'chain')}, to set up {state.modes} modes,")
    order = mode_order(state, herald)
    # Both branches give B and the law of the fields, with the modes in the order of measurement.
    if optics is not None and band is not None:
        pairing, law = shallow_form(optics, band)
    else:
        pairing = state.mixture.pairing[np.ix_(order, order)]
        law = FieldLaw.of(state.mixture, order)
    subtraction, tilts = None, None if subtracts else all_tilts(state, measurement)
    if tilts is None:
        subtraction = _subtraction(state, measurement, order, pairing, law)
        law = subtraction.law
    else:
        # Tilts turn the edge Bᵢⱼ into √(tᵢ·tⱼ)·Bᵢⱼ. `interruptible` lets Ctrl-C end a long wait.
        roots = np.sqrt(tilts.common * tilts.own[order])
        pairing *= np.outer(roots, roots)
        law = interruptible(law.tilted, tilts.common * tilts.own[order])
    # A *rule* is a record of what is asked of one mode. It `is_counted` or only clicks, its count
    # must lie from `least` to `most`, and n photons are accepted with the chance `kept` to the
    # power n − 1. The plain rules accept everything, and ANY_COUNT stands for no upper limit.
    rules, is_clicking = plain_rules(pairing), only_clicks(state, measurement)
    rules["is_counted"] = not is_clicking
    # A mode is the last of its group if no edge leads from it, or from an earlier mode, to a later
    # one. `end` is the place after the last that a mode has an edge to, so for the mode at place i
    # the largest `end` so far is then i + 1. No later step needs the photons of such a mode.
    rules["is_last"] = np.maximum.accumulate(rules["end"]) == np.arange(1, state.modes + 1)
    if herald is not None:
        # `places` has the heralded modes' positions in the order. Even a click is counted there,
        # since undoing its tilt or its subtraction needs its number of photons.
        places, counts = order.argsort()[herald.modes], herald.readings
        rules["is_counted"][places] = True
        if tilts is not None:
            is_click = (counts > 0) & measurement.detector.only_clicks
            rules["least"][places] = counts
            rules["most"][places] = np.where(is_click, ANY_COUNT, counts)
            # A click leaves the count n free. Keeping it with the chance t^(1 − n) undoes its tilt.
            # That is at most 1, since a clicking mode's own tilt t is at least 1.
            rules["kept"][places[is_click]] = 1 / tilts.own[herald.modes[is_click]]
    # An attempt is given up once its total exceeds `most`. A limit on clicks serves for that only
    # if the modes' clicks are the detectors' readings. A least total is checked after the shot.
    # `most_photons` is None without a limit. `accepted_clicks` is the range of the accepted totals
    # of clicks, up to the number of modes. `can_be_tilted` makes the test that `own_herald` states.
    most = measurement.most_photons
    if is_clicking and can_be_tilted(state, measurement.detector):
        most = measurement.accepted_clicks(state.modes)[-1]
    # These are the least and the most accepted total, and whether it counts photons or clicks.
    totals = 0, ANY_COUNT if most is None else most, not is_clicking
    # The empty array holds the place of the key of the random numbers.
    ordered = OrderedState(pairing, law, rules, np.zeros(0), *totals)
    # The extra vertex without edges pads a hafnian of odd size.
    # A `Graph` hands the edges to a back end, here as a stack of one matrix that all shots share.
    graph = Graph(np.pad(pairing, (0, 1))[None]) if band is None else None
    return Prepared(order, ordered, graph, subtraction)


def _subtraction(
    state: State, measurement: Measurement, order: Array, pairing: Array, law: FieldLaw
) -> Subtraction:
    """Prepare to take the herald's photons out. A click leaves its mode to be measured.

    `pairing` and `law` are in the `order` of measurement. A mode is *settled* if it holds no photon
    beyond those taken out, which is so if it is dark or if its reading is an exact count.
    """
    herald = own_herald(state, measurement)
    assert herald is not None
    copies, is_settled = np.zeros(state.modes, dtype=np.int64), np.zeros(state.modes, dtype=bool)
    copies[herald.modes] = herald.readings
    is_settled[herald.modes] = (herald.readings == 0) | measurement.detector.counts_photons
    # The herald with the readings hᵢ has the probability P(no photon in the settled modes)·mean
    # |p|²/∏hᵢ!. Here p is the loop hafnian of the photons taken out, and the mean is over the
    # fields, given that the settled modes are empty. This is solved for the logarithm of the mean,
    # with lgamma(h + 1) = log h!. For clicks it gives only a lower bound on the mean, since taking
    # a photon out weighs a mode of n photons by n, where the click's probability counts it once.
    log_weight = log_herald_chance(state, measurement) + sum(map(math.lgamma, herald.readings + 1))
    # `reduced` is the state of those modes alone, and `log_vacuum` the log chance that it is empty.
    if is_settled.any():
        log_weight -= state.reduced(np.flatnonzero(is_settled)).totals.log_vacuum
    return Subtraction(law, pairing, copies[order], is_settled[order], log_weight)


def all_tilts(state: State, measurement: Measurement) -> AllTilts:
    """Find the tilts that make the herald and a fixed total as likely as they can be."""
    herald = own_herald(state, measurement)
    total, tilts = measurement.find(TotalPhotons), np.ones(state.modes)
    # `photons` is the fixed total, or None if there is none or if the state is the vacuum.
    # `tilt_for(n)` is the common tilt that makes the mean total n, and the tilt 0 leaves no photon.
    photons = total.most if total and total.least == total.most and state.totals.mean() else None
    if photons == 0:
        return AllTilts(0.0, tilts)
    if herald is None:
        return AllTilts(min(state.totals.tilt_for(photons), _MOST_TILT) if photons else 1.0, tilts)

    def for_herald(common: float) -> Tilts:
        """Find the heralded modes' own tilts, in the state that has this common tilt.

        Only those modes' moments are needed. Without a common tilt they come straight from the form
        in which the state is stored. `most` keeps the product of both tilts within _MOST_TILT.

        The result has those tilts, and the logarithm of Chernoff's bound on the herald's
        probability.
        """
        if common == 1:
            own = state.linear_form.reduced(herald.modes)
            moments = own.moments() if isinstance(own, Optics) else own
        else:
            # This tilts the whole state along the principal axes of its covariance matrix.
            moments = Moments.from_quadratures(*state.principal_axes.tilted(common))
            moments = moments.reduced(herald.modes)
        most = max(1, _MOST_TILT / common)
        # If the readings are clicks, each aims at one photon, with a tilt of at least 1.
        return herald_tilts(moments, herald.readings, measurement.detector.only_clicks, most)

    common = 1.0
    if photons:
        from scipy import optimize

        # The best common tilt t minimises Chernoff's bound on the total N and the herald together.
        # That is G(t)/t^N, for the total's generating function G, times the herald's bound in the
        # tilted state. `log` is log t, and a constant factor in G does not matter.
        def log_bound(log: float) -> float:
            own = state.totals.log_generating(math.exp(log)).real - photons * log
            return own + for_herald(math.exp(log)).log_bound

        # The search runs between the tilts that give a thousandth of the total and ten times it,
        # and finds t to 1%. Those figures are chosen. A poorer tilt only costs attempts.
        ends = np.minimum([state.totals.tilt_for(photons * x) for x in (1e-3, 10)], _MOST_TILT)
        search = {"bounds": np.log(ends), "options": {"xatol": 0.01}}
        common = math.exp(optimize.minimize_scalar(log_bound, **search).x)
    tilts[herald.modes], herald_bound = for_herald(common)
    return AllTilts(common, tilts, herald_bound)
