"""List and rank the subsets of one size, held as the bits of an integer, in compiled code.

A subset's *rank* is its index among the subsets of the same size in colexicographic order, which is
the order of their integers. Bit i is set if i is a member, and `lowest` gives the smallest member.

`@helper` and `@inlined` compile a function for other compiled code to call, and the latter merges
it into its callers. BINOMIAL[n, k] is C(n, k), for n < 64.
"""

from gpugbs._backends.tasks.binomials import BINOMIAL
from gpugbs._core.compiled.bits import lowest
from gpugbs._core.compiled.jit import helper, inlined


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
