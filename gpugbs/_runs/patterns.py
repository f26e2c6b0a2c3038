"""Give a run's patterns the integer type that the user asked for. The methods draw int32.

A *pattern* is the row of all detectors' readings in one shot, and a `Span` is a range of shots.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._methods.method import Method
from gpugbs._planning.cost import Span


class CountTooLarge(CapacityError):
    """A shot has a count beyond the range of `dtype`."""

    shot: int  # its number
    samples: Array  # the shots before it, if `sample` raised this


def draw_typed(method: Method, backend: Bounded, shots: range, out: Array | None = None) -> Array:
    """Draw these shots in the options' `dtype`, into the zeros `out` if they are given.

    If a count does not fit, the result keeps its own type, which `until_too_large` notices.

    The result and `out` are shots × detectors.

    `backend` is the device with its bound on memory. `method.draw` returns the patterns as int32,
    or writes them into the zeros that it is given.
    """
    dtype = np.dtype(method.options.dtype)
    if _can_draw_in(method, dtype):
        out = np.zeros((len(shots), method.state.modes), dtype) if out is None else out
        return method.draw(backend, shots, out)
    if dtype == np.int32:
        return method.draw(backend, shots, out)
    patterns, most = method.draw(backend, shots), np.iinfo(dtype).max
    # If the detector's largest reading fits, the patterns need no search. A detector without a
    # largest reading (`most` is None) is bounded only by int32.
    fits = (method.measurement.detector.most or 2**31) <= most or int(patterns.max()) <= most
    if out is None:
        return patterns.astype(dtype) if fits else patterns
    # This is done even if a count overflows, since the shots before that one are right, and
    # `sample` gives those to the user with its error. It drops the others.
    out[:] = patterns
    return out if fits else patterns


def _can_draw_in(method: Method, dtype: np.dtype) -> bool:
    """Say whether the method can write its counts straight into an array of a narrow type.

    It can if it keeps every attempt to a total that fits, and the counts are the readings.

    `method.filters` holds the detector, and the conditions that the method meets only by rejecting
    attempts afterwards. An attempt is written before it is judged. So if the limit on the total is
    among those conditions, a count could overflow first. For simplicity, any condition of that kind
    rules the narrow type out.
    """
    # `most_photons` is the largest total that the conditions allow, or None if they set no limit.
    most, filters = method.measurement.most_photons, method.filters
    # A `routing` adds up several internal modes at each detector, so its counts are not the
    # readings.
    is_plain = filters.detector.counts_photons and method.state.routing is None
    is_bounded = most is not None and not filters.conditions and most <= np.iinfo(dtype).max
    return dtype.itemsize < 4 and is_plain and is_bounded


def until_too_large(
    batches: Iterable[tuple[Span, Array]], dtype: str
) -> Iterator[tuple[Span, Array]]:
    """Yield the batches of `draw_typed` up to the first shot that does not fit, and then raise."""
    for span, patterns in batches:
        if patterns.dtype != dtype:
            largest, most = patterns.max(axis=1), np.iinfo(dtype).max
            # `argmax` finds the first shot that does not fit, so `kept` is the number of shots
            # before it.
            if kept := int((largest > most).argmax()):
                yield span._replace(stop=span.start + kept), patterns[:kept].astype(dtype)
            # `setting` words the option as the user gave it, as dtype='uint8' or as --dtype uint8.
            error = CountTooLarge(
                f"shot {span.start + kept} has a count of {largest[kept]}, and "
                f"{setting('dtype', dtype)} holds at most {most}; use a wider type"
            )
            error.shot = span.start + kept
            raise error
        yield span, patterns
