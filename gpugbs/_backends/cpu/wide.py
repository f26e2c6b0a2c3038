"""Real arithmetic in double, double-double or wider precision, on many SIMD lanes at once.

A number consists of `width` doubles, its *limbs* (`tasks/widths.py`). Width 1 is a plain double.
Width 2 is double-double, the sum of a high limb and of a low one that holds the high one's rounding
error. A wider number is in fixed point: it is Σ limb[k]·2^(−24k), and each limb is a whole number
of either sign.

Here a number is named by its index into `memory`, which is numbers × limbs × lanes. ZERO, HALF and
SHRINK are the indices of constants that the caller has put there, and FIRST, SECOND and THIRD are
those of temporaries. Each operation runs over all lanes, so the width can be chosen at run time at
the cost of one branch.

From `_core/compiled/lanes.py`, `load_reals` and `store_reals` index the memory in whole SIMD
vectors, `splat` puts a value in every lane, and `fused(a, b, c)` is a·b + c with a single rounding.

VECTOR_BYTES is the size of one SIMD vector. numba compiles each `helper` for compiled callers
alone, and merges an `inlined` one into its callers. LIMB_BITS is the 24 above. A limb after the
first is at most 2²³ in size, so a product of two is at most 2⁴⁶, and a double's 53 bits hold a sum
of 2⁷ such products exactly.

These operations serve the *torontonian*, the alternating sum that gives the probability of a
pattern of clicks. It can cancel far more digits than a double has.
"""

from gpugbs._backends.tasks import widths
from gpugbs._backends.tasks.widths import FIRST, HALF, SECOND, SHRINK, THIRD, ZERO
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.compiled.lanes import (
    VECTOR_BYTES,
    fused,
    load_reals,
    splat,
    square_root,
    store_reals,
)
from gpugbs._core.types import Array

# Each limb has this many SIMD vectors. They are independent, so the processor can work on one while
# it waits for the result of another. The number must be even, as fixed point takes two at a time.
_VECTORS = 4
LANES = _VECTORS * VECTOR_BYTES // 8  # a double has 8 bytes
_BASE = 2.0**widths.LIMB_BITS  # the ratio of the place values of neighbouring limbs in fixed point
# Adding this and taking it away again rounds any |x| < 2⁵¹ to an integer. The sum lies between 2⁵²
# and 2⁵³, where the doubles are just the integers.
_ROUNDER = 1.5 * 2.0**52


@inlined
def _at(memory: Array, number: int) -> int:
    """Return the index of the SIMD vector at which a number begins."""
    return number * memory.shape[1] * _VECTORS


@helper
def add_product(memory: Array, out: int, c: int, sign: float, a: int, b: int) -> None:
    """Set out = c + sign·a·b, for a sign of ±1. `out` may be the same number as a, b or c."""
    width, factor = memory.shape[1], splat(sign)
    out, c, a, b = _at(memory, out), _at(memory, c), _at(memory, a), _at(memory, b)
    if width == widths.DOUBLE:
        for v in range(_VECTORS):
            x, y = factor * load_reals(memory, a + v), load_reals(memory, b + v)
            store_reals(memory, out + v, fused(x, y, load_reals(memory, c + v)))
    elif width == widths.DOUBLE_DOUBLE:
        for v in range(_VECTORS):
            low = v + _VECTORS  # the same lanes' vector in the low limb
            x = factor * load_reals(memory, a + v)
            y = load_reals(memory, b + v)
            z = load_reals(memory, c + v)
            product = x * y
            # A fused multiply-add gives the product's rounding error exactly. The cross terms with
            # the low limbs are added to it. The product of the two low limbs is too small to count.
            error = fused(x, y, splat(0.0) - product)
            error = fused(x, load_reals(memory, b + low), error)
            error = fused(factor * load_reals(memory, a + low), y, error)
            total = z + product  # Knuth's two-sum then recovers this addition's rounding error
            back = total - z
            error = ((z - (total - back)) + (product - back)) + (
                error + load_reals(memory, c + low)
            )
            high = total + error  # renormalise, so that the low limb is as small as possible
            store_reals(memory, out + v, high)
            store_reals(memory, out + low, error - (high - total))
    else:
        for v in range(0, _VECTORS, 2):
            _add_fixed_product(memory, out + v, c + v, sign, a + v, b + v)


@inlined
def _add_fixed_product(memory: Array, out: int, c: int, sign: float, a: int, b: int) -> None:
    """Do `add_product` in fixed point, for two neighbouring vectors of lanes.

    The arguments index vectors here, and not numbers. This is long multiplication, from the least
    significant limb up, with each limb passing a carry to the next. It starts one limb beyond the
    last, of which only the carry is kept, and all smaller products are dropped. Since a limb is
    written only after its last use, `out` may be one of the inputs.
    """
    width, factor, rounder = memory.shape[1], splat(sign), splat(_ROUNDER)
    down, up = splat(1 / _BASE), splat(-_BASE)
    first_carry = second_carry = splat(0.0)
    for limb in range(width, -1, -1):
        # `first` and `second` are this limb of the result, for the two vectors. The limbs i of a
        # and j of b contribute to the limb i + j, and neither has a limb `width`.
        first = second = splat(0.0)
        for left in range(1 if limb == width else 0, min(limb + 1, width)):
            x, y = a + left * _VECTORS, b + (limb - left) * _VECTORS
            first = fused(load_reals(memory, x), load_reals(memory, y), first)
            second = fused(load_reals(memory, x + 1), load_reals(memory, y + 1), second)
        first, second = fused(factor, first, first_carry), fused(factor, second, second_carry)
        at = limb * _VECTORS
        if limb < width:
            first = first + load_reals(memory, c + at)
            second = second + load_reals(memory, c + at + 1)
        # The carry is the limb divided by _BASE and rounded, and the limb keeps the remainder. Limb
        # 0 is the number's whole part, and keeps everything.
        if limb > 0:
            first_carry = fused(first, down, rounder) - rounder
            second_carry = fused(second, down, rounder) - rounder
            first, second = fused(first_carry, up, first), fused(second_carry, up, second)
        if limb < width:
            store_reals(memory, out + at, first)
            store_reals(memory, out + at + 1, second)


@helper
def widen(memory: Array, number: int) -> None:
    """Convert the plain doubles in a number's first limb to the full format, in place."""
    width, at, rounder = memory.shape[1], _at(memory, number), splat(_ROUNDER)
    for v in range(at, at + _VECTORS):
        rest = load_reals(memory, v)
        if width == widths.DOUBLE_DOUBLE:
            store_reals(memory, v + _VECTORS, splat(0.0))
        # In fixed point, each limb takes the nearest whole number and passes the rest on.
        for limb in range(width if width > widths.DOUBLE_DOUBLE else 0):
            whole = (rest + rounder) - rounder
            store_reals(memory, v + limb * _VECTORS, whole)
            rest = (rest - whole) * splat(_BASE)


@helper
def inverse_root(memory: Array, out: int, a: int) -> None:
    """Set out = 1/√a for a ≥ 1/2, by refining the double-precision result with Newton's method.

    The bound ensures that a has enough significant bits in fixed point. A torontonian meets it,
    since its a are the pivots in eliminating (V + I)/2, where V is a covariance matrix and I that
    of the vacuum. V is positive definite, so all eigenvalues of that matrix exceed 1/2, and no
    pivot is below the least of them. `out` must differ from a. The temporaries FIRST and SECOND are
    overwritten.
    """
    width, source, target = memory.shape[1], _at(memory, a), _at(memory, out)
    for v in range(_VECTORS):
        value, unit = load_reals(memory, source + v), 1.0
        # In fixed point, four limbs give a to 72 bits after the point, more than a double holds.
        for limb in range(1, 4 if width > widths.DOUBLE_DOUBLE else 0):
            unit /= _BASE
            value = fused(load_reals(memory, source + v + limb * _VECTORS), splat(unit), value)
        store_reals(memory, target + v, splat(1.0) / square_root(value))
    if width == widths.DOUBLE:
        return
    widen(memory, out)
    add_product(memory, FIRST, ZERO, 1.0, a, HALF)
    # The root and the division leave about 51 of a double's 53 bits. Double-double is trusted to
    # 102 (`rounding_of` in `tasks/widths.py`), and fixed point gets all its bits after the point.
    bits, wanted = 51, 102 if width == widths.DOUBLE_DOUBLE else widths.LIMB_BITS * (width - 1)
    # Each step y ← y + y·(1/2 − a·y²/2) doubles the number of correct bits. FIRST holds a/2, and
    # SECOND becomes the bracket.
    while bits < wanted:
        add_product(memory, SECOND, ZERO, 1.0, FIRST, out)
        add_product(memory, SECOND, HALF, -1.0, SECOND, out)
        add_product(memory, out, out, 1.0, out, SECOND)
        bits *= 2


@helper
def times_exp(memory: Array, out: int, a: int, b: int, terms: int, squarings: int) -> None:
    """Set out = a·exp(b). The temporaries FIRST and THIRD are overwritten.

    The number SHRINK holds 2^−squarings, which makes b small enough for a Taylor series up to the
    power `terms`. That is summed by Horner's rule, and then squared `squarings` times.
    """
    add_product(memory, FIRST, ZERO, 1.0, b, SHRINK)
    # The number RECIPROCALS + n holds 1/n!. The first step takes the two highest powers at once.
    last = widths.RECIPROCALS + terms
    add_product(memory, THIRD, last - 1, 1.0, last, FIRST)
    for n in range(terms - 2, -1, -1):
        add_product(memory, THIRD, widths.RECIPROCALS + n, 1.0, THIRD, FIRST)
    for _ in range(squarings):
        add_product(memory, THIRD, ZERO, 1.0, THIRD, THIRD)
    add_product(memory, out, ZERO, 1.0, a, THIRD)
