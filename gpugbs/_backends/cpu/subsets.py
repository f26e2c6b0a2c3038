"""Subsets as the bits of an integer, for compiled code.

A subset's *rank* is its index among the subsets of the same size in colexicographic order, which is
the order of their integers. Bit i is set if i is a member.

An `@intrinsic` is called without its first argument. It returns a numba signature, and a function
that emits the LLVM instruction: `ctpop` counts the set bits, and `cttz` the zeros below the lowest.

`@helper` and `@inlined` compile a function for other compiled code to call, and the latter merges
it into its callers. BINOMIAL[n, k] is C(n, k), for n < 64.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from gpugbs._backends.tasks.binomials import BINOMIAL
from gpugbs._core.compiled.jit import helper, inlined


@intrinsic
def size_of(_: Any, subset: Any) -> Any:
    """Return the number of members of a subset."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@intrinsic
def lowest(_: Any, subset: Any) -> Any:
    """Return the smallest member of a subset, which must not be empty."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # The True lets LLVM assume that the argument is not zero.
        return builder.cttz(arguments[0], context.get_constant(types.boolean, True))

    return types.int64(types.int64), generate


@inlined
def next_of_size(subset: int) -> int:
    """Return the next subset of the same size, by Gosper's rule. The empty set returns itself."""
    if subset == 0:
        return 0
    # `subset & -subset` is the lowest set bit. Adding it clears the lowest run of r ones, and sets
    # the bit above them. So `subset ^ carried` is a run of r + 1 ones, and the shift leaves r − 1
    # of them at the bottom, which restores the size. For example, 01110 becomes 10011.
    carried = subset + (subset & -subset)
    return carried | ((subset ^ carried) >> (lowest(subset) + 2))


@helper
def rank_of(subset: int) -> int:
    """Return the rank Σᵢ C(cᵢ, i) of the subset with the members c₁ < c₂ < ….

    Term i counts the earlier subsets that agree with this one above cᵢ, and have their i lowest
    members all below cᵢ.
    """
    rank, size = 0, 0
    while subset:
        size += 1
        rank += BINOMIAL[lowest(subset), size]
        subset &= subset - 1  # this removes the lowest member
    return rank
