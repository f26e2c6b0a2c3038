"""Numbers that are held as mantissa·2^exponent, since they may lie beyond the range of a double.

A `kernel` is compiled for Python to call, and an `inlined` function is for compiled callers alone.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array

# This is the smallest result that is returned. The smallest doubles lie 2⁻¹⁰⁷⁴ apart, so below this
# they have under 26 bits, or about 8 digits. That leaves a margin over the six digits that
# `in_range` promises.
_LEAST_VALUE = 2.0**-1048


class Scaled(NamedTuple):
    """One such number. A stack of them is an array of mantissas and an array of exponents."""

    mantissa: complex
    exponent: int

    @classmethod
    def of_log(cls, log: complex) -> "Scaled":
        """Return exp(log), with the power of two that leaves the mantissa's modulus nearest 1."""
        exponent = round(log.real / math.log(2))
        return cls(cmath.exp(log - exponent * math.log(2)), exponent)

    def times(self, other: "Scaled") -> "Scaled":
        """Return the product. Its mantissa is brought near 1, so long products stay in range."""
        shift = math.frexp(abs(product := self.mantissa * other.mantissa))[1]
        return Scaled(product * 2.0**-shift, self.exponent + other.exponent + shift)

    @property
    def is_usable(self) -> bool:
        """Whether the value is finite and not zero, so that it can be compared with another."""
        return 0 < abs(self.mantissa) < math.inf

    @property
    def log_size(self) -> float:
        """The natural logarithm of the modulus, which is −inf for zero."""
        size = abs(self.mantissa)
        return math.log(size) + self.exponent * math.log(2) if size else -math.inf

    @property
    def log(self) -> complex:
        """The complex logarithm, whose imaginary part is the phase."""
        return complex(self.log_size, cmath.phase(self.mantissa))


@inlined
def shifted(value: complex, exponent: int) -> complex:
    """Return value·2^exponent, which may overflow or underflow."""
    return complex(math.ldexp(value.real, exponent), math.ldexp(value.imag, exponent))


def in_range(mantissas: Array, exponents: Array, name: str) -> Array:
    """Return mantissas·2^exponents, and refuse any that a double cannot hold to six digits.

    `name` is what the error message calls the value, such as "hafnian". The message gives the
    size by the exponent alone, and so leaves out the mantissa's.
    """
    values = np.empty(len(mantissas), dtype=complex)
    if (lost := _shift_all(mantissas, exponents, values)) < 0:
        return values
    side, way = ("below", "up") if np.isfinite(values[lost]) else ("beyond", "down")
    raise CapacityError(
        f"the {name} is about 2^{exponents[lost]}, {side} the floating-point range; "
        f"scale the matrix {way}"
    )


@kernel
def _shift_all(mantissas: Array, exponents: Array, values: Array) -> int:
    """Fill in the values, and return the index of the first that is out of range, or −1."""
    for at in range(len(values)):
        values[at] = shifted(mantissas[at], exponents[at])
        size = max(abs(values[at].real), abs(values[at].imag))
        if not cmath.isfinite(values[at]) or (size < _LEAST_VALUE and mantissas[at] != 0):
            return at
    return -1


@kernel
def divide_out(mantissas: Array, scales: Array, exponents: Array) -> None:
    """Divide each number by the product of a row of `scales`, and fill in its exponent.

    Scales that are powers of two leave the mantissa as it is.

    `scales` is numbers × vertices, and holds the positive factors by which a hafnian's vertices
    were multiplied to keep it in range. Their product could overflow. So each is split into a
    factor between 1 and 2, which is `2 * fraction`, and 2^(power − 1), which goes into the
    exponent.
    """
    for at in range(len(mantissas)):
        divisor, exponents[at] = 1.0, 0
        for scale in scales[at]:
            if scale != 1:
                fraction, power = math.frexp(scale)
                divisor, exponents[at] = divisor * 2 * fraction, exponents[at] + 1 - power
        mantissas[at] = complex(mantissas[at].real / divisor, mantissas[at].imag / divisor)
