"""Keep a step of the cavity method from drawing an absurd count where its mean fields fail.

A step draws one mode's count from its *conditional*, its state given all other modes. The Gaussian
part of that is exp(E·a†²/2 + ℓ·a†)|0⟩, with the *self-edge* E and the *loop* ℓ. The photons in the
other modes change E and ℓ, and most of them are treated only as mean fields. `tasks/cavity.py` says
more. Here `norm(z)` is |z|², and `times` multiplies by a real number.

A shot begins with a heterodyne outcome for every mode, and each step replaces one by a count. The
mean fields are an expansion about the mode's own outcome, whose complex conjugate is z. In the
exact method, all outcomes and earlier counts follow their true joint law. Given the others, z is
thus a draw from the very conditional that the step looks for, which must have its light near z.
These guards hold the approximate one to that. `kernels/cavity/fields.cuh` has the same ones.

`inlined` compiles a function with numba, and merges it into its callers.
"""

import math

from gpugbs._backends.conditional import norm, times
from gpugbs._backends.tasks.cavity import WIDE_EDGE
from gpugbs._core.compiled.jit import inlined


@inlined
def _surprise(edge: complex, slope: complex) -> float:
    """Return ln(Q_max/Q(z)) for the heterodyne density Q of a Gaussian with this self-edge.

    This *surprise* says how unlikely the outcome z is. `slope` is the derivative of ln Q by z, at
    the outcome. Up to a constant, ln Q = Re(E·z² + 2ℓ·z) − |z|², so the slope is ℓ + E·z − conj z.
    At the offset d from the peak, the slope is E·d − conj d, and ln Q has fallen by
    |d|² − Re(E·d²). Eliminating d gives the formula, which needs |E| < 1.
    """
    return (norm(slope) + (edge.conjugate() * slope * slope).real) / (1 - norm(edge))


@inlined
def _widest_at(z: complex, bare_edge: complex) -> float:
    """Return the largest |E| with which a Gaussian can stand in for the light near z.

    Light with a sharp number of photons lies on a ring of the radius |z|. The ring is about 1 wide,
    and at the distance t along its tangent a point lies t²/(2·|z|) outside it. So a Gaussian along
    the tangent leaves the ring, and gains photons, once its variance 1/(1 − |E|) nears |z|.
    That variance is therefore held to a third of √(|z|² + 1).

    That would be too strict for a dim mode, or for one that is strongly squeezed by itself. So the
    limit is at least WIDE_EDGE, and at least an eighth of the way from |bare_edge| to 1, where
    `bare_edge` is E without the mean fields. WIDE_EDGE = 0.75, the third and the eighth are chosen.
    """
    least = max(WIDE_EDGE, (1 + 7 * math.sqrt(norm(bare_edge))) / 8)
    return max(least, 1 - 3 / math.sqrt(norm(z) + 1))


@inlined
def restrained(
    found: tuple[complex, complex],
    bare: tuple[complex, complex],
    z: complex,
    widest: float,
    most: float,
) -> tuple[complex, complex]:
    """Return the self-edge and the loop of the mode that is being drawn, within plausible limits.

    `found` has the two with the mean fields, and `bare` has them without. |E| is cut down to
    `widest`, a limit that follows from the mode's width before any measurement, and to
    `_widest_at`. If the surprise of z then exceeds `most`, the mean fields' share of the self-edge
    is scaled by most/surprise, which is a rule of thumb, and after that the Gaussian is moved
    towards z. It is never moved by more than the mean fields have moved it, so weak fields leave a
    step nearly exact.

    The loops that are given and returned are not quite ℓ. The mean fields' share of the self-edge
    still has to be expanded about z, which `set_conditional` does afterwards by the formula below.
    """
    (edge, loop), (bare_edge, bare_loop) = found, bare
    widest = min(widest, _widest_at(z, bare_edge))
    if norm(edge) > widest * widest:
        edge = times(edge, widest / math.sqrt(norm(edge)))
    # The mean fields are an expansion about z, so the Gaussian has ℓ = loop − (E − bare_edge)·z. E
    # thus drops out of the slope ℓ + E·z − conj z, which stays valid when E is changed below.
    slope = loop + bare_edge * z - z.conjugate()
    surprise = _surprise(edge, slope)
    if surprise > most:
        edge = bare_edge + times(edge - bare_edge, most / surprise)
        # The surprise is quadratic in the slope, so taking the share `wanted` off the slope brings
        # it down to `most`. The share is 0 if the new self-edge has done that already.
        wanted = 1 - math.sqrt(most / max(_surprise(edge, slope), most))
        loop -= times(slope, min(wanted, math.sqrt(norm(loop - bare_loop) / norm(slope))))
    return edge, loop


@inlined
def plausible_count(count: int, z: complex, ceiling: int) -> int:
    """Replace a count above `ceiling` by the intensity |z|², or by the ceiling if that is less.

    The mode's light lies near z, so |z|² is a rough estimate of its count that needs no mean
    fields. The ceiling is a count that the mode's exact distribution all but never exceeds
    (`_ceilings` in `tasks/cavity.py`).
    """
    return count if count <= ceiling else int(min(norm(z), ceiling))
