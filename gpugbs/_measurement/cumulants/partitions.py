"""Compute joint cumulants of up to five variables, from the moments of their subsets."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.types import Array

# `from_central` has the formulas up to this order. A sixth would need products of three moments.
MAX_ORDER = 5


def checked_tuples(value: Any, modes: int) -> Array:
    """Return a user's `modes` as an array of tuples × order.

    `value` is what the user gave under that name, and the argument `modes` is the state's number of
    modes. A *tuple* lists the modes of one cumulant, and its length is the *order*.
    """
    # `whole_numbers` also refuses negative entries. In the messages, `named` spells the option as
    # the user would, in Python or on the command line.
    tuples = checks.whole_numbers("modes", value).astype(np.int64)
    if tuples.ndim != 2 or not 1 <= tuples.shape[1] <= MAX_ORDER:
        raise ValueError(
            f"{named('modes')} must be an array of tuples × order, with an order of 1 to "
            f"{MAX_ORDER}, not of shape {tuples.shape}"
        )
    if tuples.max(initial=0) >= modes:
        raise ValueError(f"{named('modes')} must lie in 0 … {modes - 1}, but has {tuples.max()}")
    return tuples


def by_powers(tuples: Array) -> Iterator[tuple[Array | slice, Array, tuple[int, ...]]]:
    """Divide the tuples into those that repeat their detectors in the same way.

    Each item has the tuples' rows, their distinct detectors, and how often each of those occurs,
    which is called its *power*. A detector is a mode as the user numbers it. The tuples of an item
    share one formula for their cumulants, and can thus be computed together. A tuple without
    repeats keeps its order, and the others are sorted.

    `tuples` is tuples × order. An item's rows index it, and its detectors are rows × distinct ones.
    The tuples (7, 2, 7) and (1, 4, 4) form one item, with the detectors (2, 7) and (1, 4) and the
    powers (1, 2).
    """
    ordered, order = np.sort(tuples), tuples.shape[1]
    is_repeat = ordered[:, 1:] == ordered[:, :-1]
    if not np.count_nonzero(is_repeat):
        yield slice(None), tuples, (1,) * order
        return
    # Bit j of a tuple's kind is set if place j + 1 of the sorted tuple repeats place j. So the bits
    # that are clear in 2·kind mark the `starts`, the places at which a new detector begins.
    kinds = is_repeat @ (1 << np.arange(order - 1))
    for kind in np.unique(kinds).tolist():
        rows, starts = (
            np.flatnonzero(kinds == kind),
            np.flatnonzero(~(2 * kind) >> np.arange(order) & 1),
        )
        distinct = (ordered if kind else tuples)[rows[:, None], starts]
        yield rows, distinct, tuple(np.diff(starts, append=order).tolist())


@cache
def stirling(n: int, k: int) -> int:
    """Count the ways to divide n things into k sets. xⁿ = Σₖ stirling(n, k)·x·…·(x − k + 1)."""
    terms = ((-1) ** (k - j) * math.comb(k, j) * j**n for j in range(k + 1))
    return sum(terms) // math.factorial(k)


def from_moments(moments: Array, shots: int | Array | None = None) -> Array:
    """Return the joint cumulant of some variables, in the kind of number that the moments have.

    Along the first axis, entry S of `moments` is the mean product of the variables whose bits are
    set in S. For moments over so many `shots`, it is Fisher's k-statistic, which has no bias. Any
    further axes hold separate cases, each of which may have its own number of shots. The moments
    may be doubles or numbers with more digits.
    """
    # There are 2^order subsets, and entry 2ⁱ is the mean of variable i alone. Entry 0 must be 1.
    subsets, means = np.arange(len(moments)), moments[1 << np.arange(len(moments).bit_length() - 1)]
    if len(means) == 1:
        return means[0]
    central = moments.copy()
    # Centre one variable x at a time, by ⟨(x − mean)·rest⟩ = ⟨x·rest⟩ − mean·⟨rest⟩.
    for bit, mean in enumerate(means):
        with_it = subsets[subsets >> bit & 1 == 1]
        central[with_it] -= mean * central[with_it ^ 1 << bit]
    return from_central(central, shots)


def from_central(central: Array, shots: int | Array | None = None) -> Array:
    """Return the joint cumulant of two or more variables, from their moments about their means.

    `central` and `shots` are as `moments` and `shots` in `from_moments`. Up to order 3 the cumulant
    is the central moment. At orders 4 and 5, the products of a pair's moment with that of the rest
    are subtracted. The terms in 1/shots are Fisher's corrections of the bias.

    For one variable with the central moments mᵣ, and with s = 1/shots as `share`, the numerators
    are

        order 4:  (1 + s)·m₄ − (1 − s)·3·m₂²        order 5:  (1 + 5s)·m₅ − (1 − s)·10·m₂·m₃

    and every order is divided by (1 − s)·…·(1 − (order − 1)·s). For several variables, `splits` has
    the 3 or 10 different products. The last subset is the whole set, and `^` takes a complement.
    """
    order, share = len(central).bit_length() - 1, 0 if shots is None else 1 / shots
    whole = central[-1]
    if order > 3:  # the ways to split off a pair; of four variables, each is counted twice
        subsets = np.arange(len(central))
        pairs = subsets[np.bitwise_count(subsets) == 2]
        splits = (central[pairs] * central[subsets[-1] ^ pairs]).sum(axis=0)
        splits = splits / 2 if order == 4 else splits
        whole = (1 + (1 if order == 4 else 5) * share) * whole - (1 - share) * splits
    return whole / math.prod(1 - step * share for step in range(1, order))
