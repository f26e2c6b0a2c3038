"""The joint cumulants of photon counts, for any tuples of detectors.

They are sums over closed cycles and open paths through the detectors of a tuple. The sums are
written in the operators a and a†, and not in the quadratures. The quadratures of dim squeezed
light hold ⟨a†a⟩ only as the small difference of two large numbers, whereas here no terms cancel
but those that interfere.

An array `tuples` is tuples × order, and lists detectors. A state can have more modes than
detectors, and its `Routing` says where their photons go. A detector's `residents` are the modes
that send it all their photons. The `spreading` modes reach several detectors, with the chances
`spread`.
"""

import itertools
import math
from functools import reduce

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.partitions import by_powers, stirling
from gpugbs._states.routing import Routing
from gpugbs._states.state import State

# The most entries in one stack of matrices X, which is 4 MiB. It only bounds the memory.
_ENTRIES_AT_ONCE = 1 << 18


def count_cumulants(state: State, tuples: Array) -> Array:
    """Return the joint cumulant of the counts for each row of `tuples`.

    Where a detector is repeated, its factors can count the same photon. The cumulant is then a sum
    of factorial cumulants, one for each way to merge such factors.
    """
    cumulants = np.zeros(len(tuples))
    # `by_powers` groups the tuples by how often they repeat each distinct detector. A power of a
    # count is nᵖ = Σₖ stirling(p, k)·n·…·(n − k + 1), and `left` has each detector's k, the number
    # of its factors that are left after merging. That rule turns factorial moments into moments by
    # putting z = exp(t) in their generating function F(z). The same substitution in ln F turns
    # factorial cumulants into cumulants, so the rule holds for them too.
    # A group has its `rows` in `tuples`, each row's `distinct` detectors, and the `powers` p, which
    # say how often each occurs. stirling(p, k) counts the ways to divide p things into k sets.
    for rows, distinct, powers in by_powers(tuples):
        for left in itertools.product(*(range(1, power + 1) for power in powers)):
            ways = math.prod(map(stirling, powers, left))
            cumulants[rows] += ways * _factorial_cumulants(state, distinct.repeat(left, axis=1))
    return cumulants


def _factorial_cumulants(state: State, tuples: Array) -> Array:
    """Return the factorial cumulants, in which each factor counts a different photon.

    Each is the coefficient of u₁·…·uₙ in the logarithm of the generating function,

        ln F(1 + u) = Σₖ tr (U·X)ᵏ/2k + Σₖ d†·(U·X)ᵏ·U·d/2.

    X holds the normally ordered second moments of the operators (a, a†), and d their means.
    U = Σ uᵢ·diag(Pᵢ) holds the chances Pᵢ that the photons of each mode reach detector i.

    F(z) = ⟨∏ zᵢ^nᵢ⟩ has a variable for each place in the tuple, even if a detector is repeated. The
    first sum starts at k = 1 and gives the cycles. The second starts at 0 and gives the paths.
    """
    order, routes, moments = tuples.shape[1], state.routes, state.moments
    if order == 1:
        # The first cumulant is the detector's mean count.
        return state.detected_means()[tuples[:, 0]]
    # X has so many rows for one tuple: an a and an a† for the residents of each of its detectors,
    # and for each mode that spreads. Too large a stack is halved, and between the halves the
    # computation stops if nobody waits for it any more.
    size = 2 * (order * routes.residents.shape[1] + len(routes.spreading))
    if len(tuples) > 1 and len(tuples) * size**2 > _ENTRIES_AT_ONCE:
        stop_if_abandoned()
        return np.concatenate(
            [_factorial_cumulants(state, half) for half in np.array_split(tuples, 2)]
        )

    modes, chances = _modes_reaching(routes, tuples)
    square = modes[:, :, None], modes[:, None]
    # These are ⟨aᵢ†aⱼ⟩ and ⟨aᵢaⱼ⟩ about the means, for each tuple's modes. `second` is X.
    normal, anomalous = moments.normal[square], moments.anomalous[square]
    second = np.block([[normal.conj(), anomalous], [anomalous.conj(), normal]])

    # A cycle can be turned so that it starts at the last detector, which cancels the 1/k.
    # Swapping every a with its a† conjugates X, so the cycles that start at an a† are the
    # conjugates of those that start at an a. Together they give twice the real part, which cancels
    # the 1/2. So only the columns of that detector's operators a are needed, which are `starts`.
    starts = np.flatnonzero(chances[:, -1].any(axis=0))
    both = np.tile(chances, 2)
    ends = _sum_over_orders(second, both[:, :-1], second[:, :, starts])
    # This closes the cycles. t runs over the tuples, s over `starts`, and a over all rows of X.
    cumulants = np.einsum("ts,tsa,tas->t", chances[:, -1, starts], second[:, starts], ends).real
    if moments.amplitude.any():
        # `amplitude` is ⟨a⟩, so this is d. The paths run from d through all detectors to d†.
        means = np.hstack([moments.amplitude[modes], moments.amplitude[modes].conj()])
        ends = _sum_over_orders(second, both, means[..., None])
        cumulants += np.einsum("ta,ta->t", means.conj(), ends[..., 0]).real / 2
    return cumulants


def _modes_reaching(routes: Routing, tuples: Array) -> tuple[Array, Array]:
    """Return the modes whose photons can reach each tuple's detectors, and the chances of that.

    The modes have the shape tuples × modes, and the chances tuples × detectors × modes. Where a
    detector has fewer modes of its own than the others, mode 0 fills the gap with the chance 0.

    A repeated detector has its residents listed once for each place. The copies have the same rows
    in X, so that gives the same sums as one mode with the chance 1 at each of those places.
    """
    residents, (count, order) = routes.residents[tuples], tuples.shape
    # `residents` is tuples × order × modes, padded with −1. The identity matrix gives each place in
    # the tuple the chance 1 for its own residents, and 0 for those of the other places.
    is_own = (residents >= 0)[:, None] * np.eye(order)[..., None]
    modes = [residents.reshape(count, -1).clip(0), np.tile(routes.spreading, (count, 1))]
    chances = [is_own.reshape(count, order, -1), routes.spread[tuples]]
    return np.hstack(modes), np.concatenate(chances, axis=2)


def _sum_over_orders(second: Array, chances: Array, start: Array) -> Array:
    """Return the sum of Uᵢ·X·…·X·Uⱼ·start over all orders in which the detectors can be visited.

    The sum for a subset of the detectors follows from the sums for those with one detector fewer.

    `second` is the matrix X of `_factorial_cumulants`, and chances[:, i] is the diagonal of Uᵢ, for
    each tuple.

    `start` and the result are tuples × rows of X × columns. A subset is a bit mask, and
    ahead[subset] is X times its sum, ready for the next U. For the empty subset it is `start`.
    """
    detectors, ahead = chances.shape[1], [start]
    for subset in range(1, 1 << detectors):
        bits = [bit for bit in range(detectors) if subset >> bit & 1]
        total = reduce(
            np.add, (chances[:, bit, :, None] * ahead[subset ^ 1 << bit] for bit in bits)
        )
        if len(bits) < detectors:
            ahead.append(second @ total)
    return total
