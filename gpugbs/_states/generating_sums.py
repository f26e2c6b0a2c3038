"""The compiled loop that adds up values of the generating function F of `generating.py`.

F(z) = ⟨∏ zᵢ^nᵢ⟩ = exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W). Here nᵢ is the photon count at detector
i. The excess is X = (cov − I)/2, where the vacuum has the covariance I, and the centre d is half
the mean. Both have the order x₁ … x_m, p₁ … p_m. The diagonal W holds each mode's *loss* 1 − z. A
mode with the loss 0 drops out.

The decorators `kernel`, `helper` and `pasted` compile a function with numba. Python can call only a
`kernel`, and a `pasted` function is inlined into its one caller. None can allocate an array.

A *functional* writes the mean of a function of nᵢ as Σ_p weights[i, p]·F(zᵢ = 1 − losses[p]), over
a few *points* p. A click, for example, has the mean F(1) − F(0). The mean of a product over a set
of detectors then has a term for each choice of one point in every detector. That mean is real, so
only the terms' real parts are added up.
"""

from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import helper, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, claim, default_threads, share, useful_threads
from gpugbs._core.types import Array

# A thread takes so many rows at once. The number is chosen: fewer would make the threads meet more
# often at their counter, and more would share out the last rows less evenly.
_ROWS_PER_CLAIM = 16


@helper
def _value(light: Any, modes: Array, losses: Array, work: Array) -> Any:
    """Return F for these modes and their losses, by integrating out one quadrature after another.

    `light` is (X, d). The lower triangle of the scratch matrix `work` holds X, bordered at index 0
    with d. Each step is a Schur complement, after which the corner holds the exponent.

    The determinant is the product of the steps' *pivots*, none of which is a negative number. For
    |z| ≤ 1, a pivot is the loss times a Schur complement of W⁻¹ + X, and both have positive real
    parts, since Re(1/loss) ≥ 1/2 and X > −I/2. For real z > 1, it is positive if F converges.
    """
    (excess, centre), size = light, 2 * len(modes)
    work[0, 0] = 0
    # The rows 2k and 2k + 1 are x and p of modes[k]. In X and d, a mode's p lies m after its x.
    for row in range(size):
        axis = modes[row >> 1] + (row & 1) * (len(centre) >> 1)
        work[row + 1, 0] = centre[axis]
        for column in range(row + 1):
            other = modes[column >> 1] + (column & 1) * (len(centre) >> 1)
            work[row + 1, column + 1] = excess[axis, other]
    # `roots` collects √det as the product of the pivots' roots. It starts as a 1 of the type of
    # `work`, which is real or complex.
    roots = work[0, 0] + 1
    for last in range(size, 0, -1):
        loss, links = losses[(last - 1) >> 1], work[last]
        pivot = 1 + loss * links[last]  # never a negative number, so its principal root is right
        roots, gain = roots * np.sqrt(pivot), loss / pivot
        for row in range(last):
            own, factor = work[row], gain * links[row]
            for column in range(row + 1):
                own[column] -= factor * links[column]
    return np.exp(work[0, 0]) / roots


@pasted
def _term(
    light: Any, layout: Any, functional: Any, detectors: Array, choice: int, scratch: Any
) -> float:
    """Return one weighted value of F. The digits of `choice` pick each detector's point.

    `light` is (X, d), and `layout` and `functional` are the `Layout` and `Functional` of
    `generating.py`. The modes that matter are gathered in `modes`, each with its 1 − z in `losses`.
    F is a product over the independent groups of those modes.

    `choice` is read in the base len(functional.losses), and its lowest digit belongs to the first
    of `detectors`. That digit selects the detector's loss and its weight. All other detectors have
    z = 1.

    residents[i] lists the modes that send all their photons to detector i, padded with −1. The
    modes in `spreading` can reach several detectors, with the chances spread[detector, at], and
    their losses are the means of the detectors' under those chances. `ends` holds the first place
    in `modes` of each independent group. The last group has all the remaining modes. It takes the
    residents, since those change from term to term.
    """
    (residents, spreading, spread, ends), (modes, losses, work) = layout, scratch
    # `term` starts as a 1 of the type of the weights.
    count, term = len(spreading), functional.weights[0, 0] * 0 + 1
    for at in range(count):
        modes[at], losses[at] = spreading[at], 0
    for detector in detectors:
        choice, point = divmod(choice, len(functional.losses))
        term, loss = term * functional.weights[detector, point], functional.losses[point]
        if loss != 0:
            for at in range(len(spreading)):
                losses[at] += spread[detector, at] * loss
            for mode in residents[detector]:
                modes[count], losses[count] = mode, loss
                # A padding entry is not counted, so the next mode overwrites it.
                count += mode >= 0
    for group in range(len(ends)):
        first, end = ends[group], ends[group + 1] if group + 1 < len(ends) else count
        term *= _value(light, modes[first:end], losses[first:end], work)
    return term.real


@kernel
def _sum_rows(
    light: Any, layout: Any, functional: Any, rows: Any, scratch: Any, counter: Array
) -> None:
    """Add up the terms of all sets of detectors. Threads claim rows through `counter`.

    `rows` is (sets, out). Each entry of `out` gets the sum of an equally long stretch of the terms,
    which is either all terms of one set or a single term. The latter tabulates F at every choice of
    points.

    `sets` has a row of detectors for each set, and a set has one term for each of its `choices` of
    points. `claim` gives each thread the next unused number, and `cancelled` tells it to stop, as
    after Ctrl-C.
    """
    sets, out = rows
    choices = len(functional.losses) ** sets.shape[1]
    stretch, first = choices * len(sets) // len(out), _ROWS_PER_CLAIM * claim(counter)
    while first < len(out):
        for row in range(first, min(first + _ROWS_PER_CLAIM, len(out))):
            total = 0.0
            for term in range(row * stretch, (row + 1) * stretch):
                if cancelled(counter):
                    return
                own = sets[term // choices]
                total += _term(light, layout, functional, own, term % choices, scratch)
            out[row] = total
        first = _ROWS_PER_CLAIM * claim(counter)


def add_up(light: Any, layout: Any, functional: Any, sets: Array, out: Array, work: float) -> Array:
    """Fill `out` as `_sum_rows` describes, on as many threads as `work` makes worthwhile.

    `work` is the estimated time of it all, in complex multiply-adds. `sets` has a row of detectors
    for each set, and the other arguments are those of `_term`.
    """
    sizes, dtype = layout.sizes(sets.shape[1]), functional.losses.dtype

    def take_rows(_: int, counter: Array) -> None:
        # Each thread has scratch arrays of its own. `sizes` counts the quadratures of each
        # determinant, given the number of detectors in a set, whose residents join the last one.
        # The matrix has one more row for d, and the lists have one more place for a padding entry.
        square, modes = np.empty((sizes.max() + 1,) * 2, dtype), sizes.sum() // 2 + 1
        scratch = np.empty(modes, np.int64), np.empty(modes, dtype), square
        _sum_rows(light, layout, functional, (sets, out), scratch, counter)

    if len(out):
        # `share` calls take_rows(thread, counter) on each thread, with one counter for all, and
        # waits for them. `useful_threads` lowers the number of cores until each has a claim of rows
        # and enough work to pay for starting it.
        share(take_rows, useful_threads(default_threads(), len(out) // _ROWS_PER_CLAIM, work), work)
    return out
