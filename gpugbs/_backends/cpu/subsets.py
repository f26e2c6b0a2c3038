"""Subsets as bit masks, ranked in colexicographic order among those of equal size."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from gpugbs._compiled.jit import helper, inlined
from gpugbs._tasks.binomials import BINOMIAL


@intrinsic
def size_of(_: Any, subset: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@intrinsic
def lowest(_: Any, subset: Any) -> Any:
    """The smallest member of a subset that is not empty."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, True))

    return types.int64(types.int64), generate


@inlined
def next_of_size(subset: int) -> int:
    """The subset of the next rank (Gosper's rule). The empty set has none, and stays."""
    if subset == 0:
        return 0
    carried = subset + (subset & -subset)
    return carried | ((subset ^ carried) >> (lowest(subset) + 2))


@helper
def rank_of(subset: int) -> int:
    rank, size = 0, 0
    while subset:
        size += 1
        rank += BINOMIAL[lowest(subset), size]
        subset &= subset - 1
    return rank
