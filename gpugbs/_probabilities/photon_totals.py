"""The probability of each total photon number, to six digits.

The matrix A is X·(I + X)⁻¹, where X = (covariance − I)/2 is the state's excess over the vacuum. It
is the sum of a term from B, which pairs photons, and a term from C, which is 0 in a pure state.

`Totals` has the eigenvalues q of A, and its recurrence is right for nearly every state.
It can fail in two ways. An odd total of dim or nearly lossless light rests on sums q + q′ of two
eigenvalues that almost cancel. And a displacement along a squeezed quadrature makes the terms of
the recurrence alternate. Both are detected here. The first is repaired by finding the eigenvalues
anew, and the second in decimal arithmetic, which also serves if q + q′ is too small for a double to
hold beside q.

`Totals` is in `_states/totals.py`. Beside each q it holds e, the square of the displacement b along
that eigenvector. B and C are the pairing and mixing parts of A (see `_states/bargmann.py`).

The generating function is Σ P(n)·zⁿ/P(0) = ∏ exp(e·z/(1 − q·z))/√(1 − q·z), with a factor for each
quadrature. q and e have the shape 2 × modes. B alone gives pairs of eigenvalues ±λ, which share a
column, so Σq = 2·tr C, and P(1)/P(0) = tr C + Σe.

`state.expansion` holds B and C for each of the state's independent `sources`, and log P(0) as
`log_vacuum`. `Totals.log_probabilities(most)` runs the recurrence of `_in_decimals`, in another
form and in double precision, and returns log P(0) … log P(most).
"""

from decimal import Decimal

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.twice import gaps, is_steady
from gpugbs._probabilities.waiting import announce
from gpugbs._states.elimination import as_decimals, with_digits
from gpugbs._states.linalg import eigh
from gpugbs._states.state import State
from gpugbs._states.totals import Totals

_TOLERANCE = 1e-7  # the relative error that is accepted, chosen with a margin for six digits
_ROUNDING = 2e-16  # the relative error of one operation
_MOST_WORK = 2e11  # a chosen limit in complex multiply-adds, which is about a minute


def log_photon_totals(state: State, most: int) -> Array:
    """Return log P(0) … log P(most) of the total photon number."""
    totals, log_vacuum = state.totals, state.expansion.log_vacuum
    shifts = np.zeros_like(totals.q)
    # `state.totals` is the spectrum that the samplers use, which may have rounded away a loss that
    # no run could notice. If it is too coarse, a finer one is computed. Shifts, if it has any, are
    # too small to be added to q in double precision.
    if not _resolves_odd_totals(state, most):
        totals, shifts = _spectrum(state, most)
    if not shifts.any():
        logs = totals.log_probabilities(most) - totals.log_vacuum
        if _is_steady(totals, logs):
            return logs + log_vacuum
    # The first try has a chosen 40 digits beyond those that hold q + shift. They double until two
    # tries agree.
    digits = 40 + int(np.log10(1 + totals.q.max() / (abs(shifts.sum()) or 1)))
    # `gaps` gives relative differences, and NaN fails the test, so there are at least two tries.
    # Here and in `_is_steady`, two results must agree to a tenth of the tolerance, as a margin.
    before = np.full(most + 1, np.nan)
    while True:
        logs = _in_decimals(totals, shifts, most, digits)
        if (gaps(logs, before) <= _TOLERANCE / 10).all():
            return logs + log_vacuum
        digits, before = 2 * digits, logs


def _resolves_odd_totals(state: State, most: int) -> bool:
    """Tell whether the samplers' eigenvalues add up to tr C accurately enough for these totals."""
    sources, (q, e) = state.expansion.sources, (state.totals.q, state.totals.e)
    trace = sum(source.mixing_trace for source in sources)
    # A pure state's eigenvalues are stored as exact pairs ±λ, so they cancel without error.
    if trace == 0 and state.is_pure:
        return True
    # The error of Σq/2 is what is seen against the accurate trace, plus one rounding. It enters
    # P(1)/P(0) in full, and the higher odd totals likewise, so it is compared with that ratio,
    # which is capped at 1. The factor allows for its growth with the number of photons, both those
    # asked for and those that the state holds.
    error = abs(q.sum() / 2 - trace) + _ROUNDING * q.max()
    return bool(error * (most + state.mean_photons) <= _TOLERANCE * min(trace + e.sum(), 1))


def _spectrum(state: State, most: int) -> tuple[Totals, Array]:
    """Return the eigenvalues of A from the state's origin, and small shifts to be added to them.

    If C is far smaller than B, the eigenvalues are the pairs ±λ of B. Each is then shifted by the
    mean of C in its eigenvector, which is right to first order. Equal λ need no special care, since
    the odd totals then feel the sum of their shifts, which is the same in any basis.

    "From the origin" means from B and C as they follow from what the state was made of, which keeps
    the digits of a tiny C. The shifts have the shape of q, and are zero if the eigenvalues of A are
    accurate enough as they are. `most` is the largest total that is needed.
    """
    # For each independent source, these are the terms of A from B and from C, and the vector b, in
    # as few modes as its light fills. `eigh` returns the eigenvalues in rising order.
    parts = [source.gathered().quadratures() for source in state.expansion.sources]
    spectra = [eigh(pairing + mixing) for pairing, mixing, _ in parts]
    largest = max(values[-1] for values, _ in spectra)
    # This is P(1)/P(0), which measures how common the odd totals are.
    odd = sum(mixing.trace() / 2 + b @ b for _, mixing, b in parts)
    # A large total n comes mostly from the largest eigenvalue, as qⁿ. So it feels the mean of C in
    # that eigenvector n-fold, which may make its odd totals commoner than P(1) suggests.
    for (_, mixing, _), (values, axes) in zip(parts, spectra, strict=True):
        if values[-1] == largest:
            odd = max(odd, most * float(axes[:, -1] @ mixing @ axes[:, -1]))
    # Each eigenvalue is off by about one rounding of the largest, which the total n feels n-fold.
    is_resolved = most * _ROUNDING * largest <= _TOLERANCE * odd
    found = []
    for (pairing, mixing, b), (values, axes) in zip(parts, spectra, strict=True):
        shift = np.zeros(len(values))
        if not is_resolved:
            # The first-order shifts will not do if the second order would show.
            # Its relative size is taken as (n·‖C‖/λ)². The factor 5 is chosen, and keeps that below
            # the promised 10⁻⁶.
            if (most * np.linalg.norm(mixing) / largest) ** 2 > 5 * _TOLERANCE:
                raise CapacityError(
                    f"the probabilities of totals up to {most} cannot be computed to six digits, "
                    "because this state's odd totals are too rare beside its even ones"
                )
            values, axes = eigh(pairing)
            # Averaging the spectrum with its mirror image makes the pairs ±λ exact.
            values, shift = (values - values[::-1]) / 2, np.sum(axes * (mixing @ axes), axis=0)
        # Lay out q, e and the shifts as 3 × 2 × modes. The first row falls from the largest
        # eigenvalue and the second rises from the smallest, so that λ and −λ share a column.
        rising, half = np.stack([values, (b @ axes) ** 2, shift]), len(values) // 2
        found.append(np.stack([rising[:, ::-1][:, :half], rising[:, :half]], axis=1))
    q, e, shifts = np.concatenate(found, axis=2)
    return Totals(q, e), shifts


def _is_steady(totals: Totals, logs: Array) -> bool:
    """Tell whether the recurrence in double precision has kept the digits of log P(n)/P(0)."""
    # A pure state without displacement has no odd totals, so their zeros are no fault.
    possible = logs if totals.e.any() or totals.q.sum(axis=0).any() else logs[::2]
    if np.isinf(possible).any():  # it has underflowed or cancelled, unless there is no light
        return not totals.q.any() and not totals.e.any()
    # The recurrence has the coefficients Σ qᵏ/2 + k·e·qᵏ⁻¹. C has no negative eigenvalue, so it
    # only raises the pairs ±λ, and Σ qᵏ is not negative even for an odd k. Only a displacement
    # along a negative q can thus make a coefficient negative.
    if not totals.e[totals.q < 0].any():  # all of its terms are positive
        return True

    def in_gauge(gauge: float) -> Array:
        """Return the same logs with other roundings. Dividing q and e by g divides P(n) by gⁿ."""
        tilted = Totals(totals.q / gauge, totals.e / gauge)
        again = tilted.log_probabilities(len(logs) - 1) - tilted.log_vacuum
        return again + np.arange(len(logs)) * np.log(gauge)

    # `is_steady` calls `in_gauge` with a g slightly above 1, and tells for each total whether the
    # result agrees with `logs` to this relative tolerance.
    return bool(is_steady(logs, in_gauge, _TOLERANCE / 10).all())


def _in_decimals(totals: Totals, shifts: Array, most: int, digits: int) -> Array:
    """Return log P(n)/P(0), by n·P(n) = Σ q·R(n)/2 + e·U(n), which sums over the quadratures.

    R(n) = Σₖ qᵏ⁻¹·P(n − k) and U(n) = Σₖ k·qᵏ⁻¹·P(n − k) follow from their own last values.

    The formula is the derivative of the generating function, and k runs from 1 to n. The code has
    P(n)/P(0) as `chance`, R(n) = P(n − 1) + q·R(n − 1) as `plain`, and U(n) = R(n) + q·U(n − 1) as
    `counted`. The result has an entry for each n up to `most`.
    """
    is_lit = (totals.q != 0) | (totals.e != 0) | (shifts != 0)
    # Each total takes about six decimal operations for each quadrature. Their time, in complex
    # multiply-adds, is an empirical function of the digits. The 10⁵ is an allowance for the work
    # that each total takes however few the quadratures are.
    work = most * (6 * np.count_nonzero(is_lit) * (600 + digits**2 / 50) + 1e5)
    if work > _MOST_WORK:
        raise CapacityError(
            f"the probabilities of totals up to {most} take too long: their terms cancel so "
            f"heavily that they need {digits} digits"
        )
    # This tells the user how long the wait will be, if it is noticeable.
    announce(work)
    logs = np.zeros(most + 1)
    # The block's decimal arithmetic has so many digits, and `as_decimals` converts exactly.
    with with_digits(digits):
        q = as_decimals(totals.q[is_lit]) + as_decimals(shifts[is_lit])
        e = as_decimals(totals.e[is_lit])
        chance, plain, counted = Decimal(1), 0 * q, 0 * q
        for n in range(1, most + 1):
            stop_if_abandoned()  # this raises if the caller has stopped waiting, as after Ctrl-C
            plain = chance + q * plain
            counted = plain + q * counted
            chance = (q @ plain / 2 + e @ counted) / n
            # The value may lie beyond the range of a double, so its power of ten is split off.
            power = chance.adjusted()
            mantissa = float(chance.scaleb(-power))
            logs[n] = np.log(mantissa) + power * np.log(10) if mantissa > 0 else -np.inf
    return logs
