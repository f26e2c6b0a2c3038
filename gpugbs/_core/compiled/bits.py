"""Count and find the members of a subset that is held as the bits of an integer, in compiled code.

Bit i is set if i is a member. An `@intrinsic` is called without its first argument. It returns a
numba signature, and a function that emits the LLVM instruction: `ctpop` counts the set bits, and
`cttz` the zeros below the lowest.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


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
