"""SIMD arithmetic for numba, written with LLVM's portable vector types.

One SIMD instruction works on a *vector* of several numbers, each of which is a *lane*. The same
code here becomes AVX2, AVX-512 or NEON.

A *bundle* is one complex number for each lane, stored as all real parts and then all imaginary
parts. `load` and `store` index an ordinary complex array in bundles. A *sum* keeps the four real
products of a complex multiply-add apart, so that no multiply-add waits for the one before.
`product` starts a sum, `add_product` extends it, and `finish` turns it into a bundle.

The functions marked `@intrinsic` can be called only from compiled code, and without their first
argument. numba calls them with the arguments' types, and they return a signature and a function
that emits the LLVM instructions.

A signature is written `result_type(argument_types)`. So in `a(a, b)`, a and b are the types of the
two arguments, and the result has the type of the first. The emitting function gets numba's
`context`, LLVM's instruction `builder`, the signature, and the `arguments` as LLVM values. To numba
a bundle is a tuple of two vectors, and a sum a tuple of four, whose `dtype` is the `Vector` type.

Arrays must be contiguous, and no index is checked. `builder.gep` adds an index to a pointer, in
units of the type that it points to. `align=4` or `align=8` promises LLVM only the alignment of one
real number, so an array need not begin at a multiple of a vector's size.
"""

import mmap
import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

from gpugbs._core.types import Array

# These are the instruction sets that numba compiles for. They are this processor's, unless
# NUMBA_CPU_FEATURES names others.
_features = config.CPU_FEATURES
if _features is None:
    _features = codegen.get_host_cpu_features()
# The size of a vector. NEON's registers have only 16 bytes, but there are enough of them to work on
# two at a time.
VECTOR_BYTES = 64 if "+avx512f" in _features else 32

_I32 = ir.IntType(32)


def lane_count(dtype: np.dtype[Any]) -> int:
    """Return the number of lanes in a bundle of this complex type. A bundle is two vectors."""
    return 2 * VECTOR_BYTES // dtype.itemsize


# malloc returns blocks of this many bytes or more to the system. In glibc, 32 MiB is the highest
# value of the threshold above which a block gets a mapping of its own.
_MALLOC_KEEPS = 1 << 25


def aligned_empty(size: int, dtype: np.dtype[Any], allocate: Any = np.empty) -> Array:
    """Return an array of `size` entries that starts on a 64-byte cache line.

    No vector in it then straddles two lines, which would be slower to load. It is cut from an array
    that is 64 bytes longer, at the first address that is a multiple of 64.
    """
    raw = allocate(size * dtype.itemsize + 64, dtype=np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size * dtype.itemsize].view(dtype)


aligned_zeros = partial(aligned_empty, allocate=np.zeros)


def mapped_empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Return an aligned array whose memory goes back to the system as soon as it is freed.

    malloc would keep a block of moderate size for the thread that had it. So such a block is mapped
    directly: −1 asks for memory without a file, and ACCESS_COPY keeps it private to this process. A
    mapping begins on a page, and cannot be empty.
    """
    if not 0 < size * dtype.itemsize < _MALLOC_KEEPS:
        return aligned_empty(size, dtype)
    return np.frombuffer(mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


def to_bundles(rows: Array, dtype: np.dtype[Any]) -> Array:
    """Convert each row of a matrix to an even number of bundles, padded with zeros.

    The number is even so that a loop can take two bundles at a time. The result has a complex type,
    but its parts are rearranged, so its entries make sense only if they are read by `load`.
    """
    lanes = lane_count(dtype)
    padded = np.pad(rows.astype(dtype), ((0, 0), (0, -rows.shape[1] % (2 * lanes))))
    result = aligned_empty(padded.size, dtype).reshape(padded.shape)
    shape = (len(rows), padded.shape[1] // lanes)
    parts = result.view(padded.real.dtype).reshape(*shape, 2, lanes)
    parts[:, :, 0] = padded.real.reshape(*shape, lanes)
    parts[:, :, 1] = padded.imag.reshape(*shape, lanes)
    return result


class Vector(types.Type):
    """numba's type for one vector of real numbers."""

    def __init__(self, real: Any) -> None:
        self.real = real
        self.lanes = 8 * VECTOR_BYTES // real.bitwidth
        self.element = ir.DoubleType() if real.bitwidth == 64 else ir.FloatType()
        self.llvm = ir.VectorType(self.element, self.lanes)
        super().__init__(f"Vector({real}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to represent a `Vector` by the LLVM vector type."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _vector(array: Any) -> Vector:
    """Return the vector type that has the precision of this complex array type."""
    return Vector(array.dtype.underlying_float)


def _pointer(context: Any, builder: Any, array: Any, value: Any, element: Any) -> Any:
    """Emit a pointer to an array's data, cast to the LLVM type `element`.

    `array` is the array's numba type, and `value` is the array itself as an LLVM value.
    """
    data = context.make_array(array)(context, builder, value).data
    return builder.bitcast(data, element.as_pointer())


def _halves(context: Any, builder: Any, array: Any, arguments: Any) -> list[Any]:
    """Emit pointers to the real and the imaginary vector of one bundle of an array.

    `arguments` begins with the array and the bundle's index i. The vectors are 2i and 2i + 1.
    """
    base = _pointer(context, builder, array, arguments[0], _vector(array).llvm)
    first = builder.add(arguments[1], arguments[1])
    return [builder.gep(base, [builder.add(first, first.type(half))]) for half in (0, 1)]


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    """Emit the vector of the lanes `picks`, which count through `first` and then `second`."""
    mask = ir.Constant(ir.VectorType(_I32, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _call(builder: Any, vector: Vector, function: str, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's built-in functions on vectors, such as "sqrt"."""
    name = f"llvm.{function}.v{vector.lanes}f{vector.real.bitwidth}"
    signature = ir.FunctionType(vector.llvm, [vector.llvm] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _lane_pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Emit a pointer for each lane to array.flat[offsets[lane] + shift].

    `arguments` begins with array, offsets and shift. `offsets` is an int64 array, and `shift` is
    either one number or such an array. Each pointer is to one complex number, seen as two reals.
    """
    vector = _vector(signature.args[0])
    base = _pointer(
        context, builder, signature.args[0], arguments[0], ir.VectorType(vector.element, 2)
    )

    def term(which: int, lane: int) -> Any:
        """Emit this lane's value of the argument with the number `which`."""
        if not isinstance(signature.args[which], types.Array):
            return arguments[which]
        data = _pointer(context, builder, signature.args[which], arguments[which], ir.IntType(64))
        return builder.load(builder.gep(data, [_I32(lane)]))

    return [
        builder.gep(base, [builder.add(term(1, lane), term(2, lane))])
        for lane in range(vector.lanes)
    ]


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """Return the number of lanes at this array's precision, as a compile-time constant."""
    lanes = _vector(array).lanes
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, lanes)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return bundle number `index` of a complex array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = _halves(context, builder, array, arguments)
        return cgutils.pack_array(builder, [builder.load(half, align=4) for half in halves])

    return types.UniTuple(_vector(array), 2)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, bundle: Any) -> Any:
    """Write a bundle as number `index` of a complex array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = cgutils.unpack_tuple(builder, arguments[2])
        for part, half in zip(parts, _halves(context, builder, array, arguments), strict=True):
            builder.store(part, half, align=4)

    return types.void(array, types.int64, bundle), generate


@intrinsic
def gather(_: Any, array: Any, offsets: Any, shift: Any) -> Any:
    """Return the bundle of the ordinary complex numbers array.flat[offsets[lane] + shift]."""
    vector = _vector(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _lane_pointers(context, builder, signature, arguments)
        pieces = [builder.load(pointer, align=4) for pointer in pointers]
        # Join the numbers into two vectors, and then separate the real and the imaginary parts.
        while len(pieces) > 2:
            joined = range(2 * pieces[0].type.count)
            neighbours = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [_shuffle(builder, a, b, joined) for a, b in neighbours]
        low, high = pieces
        picks = [range(part, 2 * vector.lanes, 2) for part in (0, 1)]
        return cgutils.pack_array(builder, [_shuffle(builder, low, high, p) for p in picks])

    # numba gives a constant such as 0 a type of its own, which `unliteral` makes a plain integer.
    return types.UniTuple(vector, 2)(array, offsets, types.unliteral(shift)), generate


@intrinsic
def scatter(_: Any, array: Any, offsets: Any, shift: Any, bundle: Any) -> Any:
    """Write each lane of a bundle to array.flat[offsets[lane] + shift], the reverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        real, imag = cgutils.unpack_tuple(builder, arguments[3])
        pointers = _lane_pointers(context, builder, signature, arguments)
        for lane, pointer in enumerate(pointers):
            # The shuffle counts the lanes of `imag` after those of `real`.
            number = _shuffle(builder, real, imag, [lane, lane + len(pointers)])
            builder.store(number, pointer, align=4)

    return types.void(array, offsets, types.unliteral(shift), bundle), generate


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Return the bundle that has this complex number in every lane."""
    vector = Vector(number.underlying_float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, parts = context.make_complex(builder, number, arguments[0]), []
        for part in (value.real, value.imag):
            # Put the part into lane 0 of a vector, and then copy lane 0 to every lane.
            first = builder.insert_element(ir.Constant(vector.llvm, None), part, _I32(0))
            parts.append(_shuffle(builder, first, first, [0] * vector.lanes))
        return cgutils.pack_array(builder, parts)

    return types.UniTuple(vector, 2)(number), generate


@intrinsic
def product(_: Any, a: Any, b: Any) -> Any:
    """Start a sum with the product a·b of two bundles.

    Its four vectors are Re a·Re b, Re a·Im b, Im a·Re b and Im a·Im b, in that order.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (cgutils.unpack_tuple(builder, bundle) for bundle in arguments)
        return cgutils.pack_array(builder, [builder.fmul(x, y) for x in left for y in right])

    return types.UniTuple(a.dtype, 4)(a, b), generate


@intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """Return the sum total + a·b, for a sum `total` and two bundles.

    LLVM's "fmuladd" is x·y + z, in one instruction if the processor has one.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, left, right = (cgutils.unpack_tuple(builder, value) for value in arguments)
        terms = zip([(x, y) for x in left for y in right], sums, strict=True)
        results = [_call(builder, a.dtype, "fmuladd", x, y, z) for (x, y), z in terms]
        return cgutils.pack_array(builder, results)

    return total(total, a, b), generate


@intrinsic
def finish(_: Any, total: Any) -> Any:
    """Combine the four real parts of a sum into a bundle."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rr, ri, ir_, ii = cgutils.unpack_tuple(builder, arguments[0])
        return cgutils.pack_array(builder, [builder.fsub(rr, ii), builder.fadd(ri, ir_)])

    return types.UniTuple(total.dtype, 2)(total), generate


@intrinsic
def multiply_add(_: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a·b for three bundles. For a single term this is quicker than a sum."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (real, imag), (ar, ai), (br, bi) = (cgutils.unpack_tuple(builder, x) for x in arguments)
        add = partial(_call, builder, a.dtype, "fmuladd")
        # add(x, y, z) is x·y + z, so the parts are real + ar·br − ai·bi and imag + ar·bi + ai·br.
        parts = add(builder.fneg(ai), bi, add(ar, br, real)), add(ai, br, add(ar, bi, imag))
        return cgutils.pack_array(builder, parts)

    return total(total, a, b), generate


@intrinsic
def store_norms(_: Any, reals: Any, index: Any, bundle: Any) -> Any:
    """Write each lane's |z|² as vector `index` of a real array, and return their sum."""
    vector = bundle.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imag = cgutils.unpack_tuple(builder, arguments[2])
        norms = _call(builder, vector, "fmuladd", real, real, builder.fmul(imag, imag))
        base = _pointer(context, builder, reals, arguments[0], vector.llvm)
        builder.store(norms, builder.gep(base, [arguments[1]]), align=4)
        return _fold(builder, norms, builder.fadd)

    return vector.real(reals, types.int64, bundle), generate


# The rest of this file is about vectors of real numbers. They support + − × ÷, and the compiler
# never reorders or fuses those operations, which the exact arithmetic of `wide.py` relies on.
# That file holds a number in several doubles, and recovers each operation's rounding error from a
# fixed sequence of further operations.

_DOUBLES = Vector(types.float64)


def _real_pointer(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    """Emit a pointer to one vector of doubles. `arguments` begins with the array and its index."""
    return builder.gep(
        _pointer(context, builder, array, arguments[0], _DOUBLES.llvm), [arguments[1]]
    )


@intrinsic
def load_reals(_: Any, array: Any, index: Any) -> Any:
    """Return vector number `index` of an array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_real_pointer(context, builder, array, arguments), align=8)

    return _DOUBLES(array, types.int64), generate


@intrinsic
def store_reals(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector as number `index` of an array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _real_pointer(context, builder, array, arguments), align=8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return the vector of doubles that has this number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_DOUBLES.llvm, None), arguments[0], _I32(0))
        return _shuffle(builder, first, first, [0] * _DOUBLES.lanes)

    return _DOUBLES(types.float64), generate


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with a single rounding, even on a processor with no such instruction."""
    return a(a, b, c), lambda _, builder, __, values: _call(builder, a, "fma", *values)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    """Return the square root of each lane."""
    return a(a), lambda _, builder, __, values: _call(builder, a, "sqrt", *values)


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """Return a vector of the same type as `like`, with the number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[1], types.float64, like.real)
        first = builder.insert_element(ir.Constant(like.llvm, None), value, _I32(0))
        return _shuffle(builder, first, first, [0] * like.lanes)

    return like(like, types.float64), generate


@intrinsic
def where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return, lane by lane, `then` where a > b and `otherwise` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return a(a, b, then, otherwise), generate


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """Return an integer whose bit i says whether a > b in lane i."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(a.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, b), generate


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    """Emit code that reduces a vector to one number, by repeatedly combining its two halves."""
    while (half := vector.type.count // 2) >= 1:
        halves = (_shuffle(builder, vector, vector, range(at, at + half)) for at in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, _I32(0))


@intrinsic
def lane_sum(_: Any, a: Any) -> Any:
    """Return the sum of a vector's lanes, as one number."""
    return a.real(a), lambda _, builder, __, values: _fold(builder, values[0], builder.fadd)


@intrinsic
def lane_max(_: Any, a: Any) -> Any:
    """Return the largest of a vector's lanes, as one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def larger(x: Any, y: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", x, y), x, y)

        return _fold(builder, arguments[0], larger)

    return a.real(a), generate


def _define(symbol: Any, instruction: str) -> None:
    """Make a Python operator on two vectors compile to this LLVM instruction."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, values: getattr(builder, instruction)(*values)

    # numba calls this with the operands' types. It returns the implementation if they are vectors
    # of one type, and otherwise None, which leaves the operator to its other definitions.
    # `forceinline` makes LLVM put the instruction in the place of the call.
    @overload(symbol, jit_options={"forceinline": True})
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
