"""Move a matrix that is invalid only by the rounding of its entries to a valid one close by.

Users often read matrices from files with a few decimals. A *step* is the spacing of such decimals,
and rounding moves an entry by at most half a step. The factors on the limits below are chosen
margins: larger ones would repair matrices that are truly different, and smaller ones would refuse
rounded ones, or leave them as they are.

A matrix that is valid may be moved too, if it is lossless or pure but for its rounding. That would
otherwise act as a slight loss or noise, and allow patterns that the intended state forbids.

`notify` gives a warning. `named` spells an argument as the user gives it, in Python or as a flag,
and `setting` adds its value. `interruptible(f, matrix)` returns f(matrix), in such a way that
Ctrl-C need not wait for it. `linalg.is_isometry` tells whether a matrix's columns are orthonormal,
up to double precision.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpugbs._core.errors import notify
from gpugbs._core.names import named, setting
from gpugbs._core.types import Array
from gpugbs._states import linalg
from gpugbs._states.interruptible import interruptible
from gpugbs._states.moments import Moments
from gpugbs._states.symmetry import DOUBLE_ROUNDING, unexplained_gaps

_STEP = 1e-4  # the coarsest rounding that is forgiven: four decimals
_EXACT = 1e-11  # defects below this come from double precision, and pass without a word
_VISIBLE = 1e-14  # the least relative change of a covariance that double precision cannot explain


def _largest(change: Array) -> float:
    """Return the largest real or imaginary part, since the two are rounded separately."""
    return float(max(np.abs(change.real).max(), np.abs(change.imag).max()))


def _rounding_step(matrix: Array) -> float:
    """Return the spacing of the decimal or single-precision grid that the entries lie on, or 0.

    It tries 4 to 10 decimals, the coarsest first, so a matrix with fewer decimals counts as having
    four. The tolerance of 10⁻¹⁴ allows for decimals that a double cannot hold exactly.
    """
    for decimals in range(4, 11):
        if _largest(matrix - matrix.round(decimals)) < 1e-14:
            return 10.0**-decimals
    # Neighbouring numbers of single precision are at most 2⁻²³ of their size apart.
    return 1.2e-7 * _largest(matrix) if (matrix.astype(np.complex64) == matrix).all() else 0.0


def _is_rounding(change: Array, matrix: Array, was_valid: bool, gain: float = 1.0) -> bool:
    """Tell whether rounding the entries of `matrix` can explain this change to them.

    A matrix that was valid as given may be meant just so. Its entries must therefore lie on a grid
    that shows them to be rounded, and that grid's step is the limit. An invalid one must be moved
    or refused, so it is allowed the coarsest step, and `gain` is the factor by which the repair may
    magnify that.
    """
    if was_valid:
        # The change must stay clearly below one step. An entry such as 0.9999 lies a whole step
        # from 1, so it states a loss and is no rounded 1.
        return _largest(change) < 0.99 * _rounding_step(matrix)
    # A repair mixes the errors of many entries. So it may move one entry by two steps, but by only
    # one step in the root mean square.
    typical = np.linalg.norm(change) / np.sqrt(change.size)
    return bool(_largest(change) <= 2 * gain * _STEP and typical <= gain * _STEP)


def _report(name: str, target: str, change: Array) -> None:
    """Warn that the argument `name` was moved by `change` to the nearest `target`."""
    notify(
        f"{named(name)} looks rounded, and was moved to the nearest {target}; "
        f"no entry changed by more than {np.abs(change).max():.2g}"
    )


def unit_of(hbar: float) -> float:
    """Return the power of ten from which the decimals of a covariance matrix count.

    A covariance is proportional to hbar. With an hbar near 10⁻³⁴, for example, four decimals mean a
    step of 10⁻³⁸.
    """
    return 1.0 if 0.1 <= hbar < 10 else 10.0 ** round(math.log10(hbar))


def symmetric(name: str, matrix: Array, unit: float = 1.0) -> Array:
    """Return the symmetric part of a matrix, and refuse one whose asymmetry is more than rounding.

    Each entry is judged beside its own two rows, so a large entry elsewhere hides nothing.

    `name` is the argument's name, for messages, and `unit` is that of `unit_of`. `unexplained_gaps`
    lists the gaps |A[i, j] − A[j, i]| that double precision cannot explain, as `sizes`. A gap's
    scale is the largest modulus in row i or in row j, whichever is smaller.
    """
    # The search is skipped if even the largest gap is noise beside the smallest row. `of_rows` is
    # the share of a scale that is put down to double precision, 10⁻¹³.
    if np.abs(matrix - matrix.T).max() > DOUBLE_ROUNDING.of_rows * np.abs(matrix).max(axis=1).min():
        gaps = unexplained_gaps(matrix)
        # Two nearly equal entries can be rounded one step apart, and 1.5 steps leave a margin. A
        # gap must also be within 1% of its scale, or any matrix of tiny entries would pass.
        allowed = np.minimum(1.5 * _STEP * unit, 0.01 * gaps.scales)
        # The gaps come with the largest first, and `describe` words one of them for the message.
        if len(refused := np.flatnonzero(gaps.sizes > allowed)):
            raise ValueError(f"{named(name)} must be symmetric, but {gaps.describe(refused[0])}")
        if (gaps.sizes > _EXACT * gaps.scales).any():
            _report(name, "symmetric matrix", gaps.sizes / 2)
    return (matrix + matrix.T) / 2


def _is_plainly_lossy(tall: Array, reach: float) -> bool:
    """Tell, without an SVD, whether a matrix loses more than `reach` and amplifies nothing.

    `tall` has at least as many rows as columns, and `reach` is a distance of a singular value from
    1.
    """
    # The norms of the columns lie between the smallest and the largest singular value. So one short
    # column proves the loss, and without one the SVD has to decide.
    norms = np.linalg.norm(tall, axis=0)
    if norms.min() >= 1 - reach or norms.max() > 1 + _EXACT:
        return False
    # Orthogonal columns have their norms as singular values. Otherwise nothing is amplified if I −
    # tallᴴ·tall has no negative eigenvalue.
    if norms.all() and linalg.is_isometry(tall / norms):
        return True
    return linalg.is_positive_definite((1 + _EXACT) * np.eye(len(norms)) - tall.conj().T @ tall)


def passive(matrix: Array) -> Array:
    """Return the transfer matrix with singular values of at most 1, or refuse one that amplifies.

    A matrix that is lossless but for its rounding is made exactly lossless.
    """
    if linalg.is_isometry(matrix):
        return matrix
    # A true loss in a few of many modes can be spread so thinly that no entry changes by a step.
    # But it lowers a singular value by more than `reach`, which is how far rounding may move one.
    # That grows as the root of the size, as the norm of a matrix of random errors does.
    reach = _STEP * 2 * np.sqrt(max(matrix.shape))
    if _is_plainly_lossy(matrix if len(matrix) >= matrix.shape[1] else matrix.T, reach):
        return matrix
    left, values, right = interruptible(partial(np.linalg.svd, full_matrices=False), matrix)
    was_valid = bool(values[0] <= 1 + _EXACT)
    # The nearest lossless matrix has the same singular vectors, and all singular values 1. `values`
    # are in falling order.
    lossless = left @ right
    if values[-1] >= 1 - reach and _is_rounding(lossless - matrix, matrix, was_valid):
        if values[-1] < 1 - _EXACT or not was_valid:
            _report("matrix", "lossless one", lossless - matrix)
        return lossless
    if was_valid:
        return matrix
    clipped = (left * np.minimum(values, 1)) @ right
    if not _is_rounding(clipped - matrix, matrix, was_valid):
        raise ValueError(
            f"{named('matrix')} amplifies: its largest singular value is {values[0]:.6g}, "
            f"which is {values[0] - 1:.3g} more than a passive interferometer allows"
        )
    _report("matrix", "one that does not amplify", clipped - matrix)
    return clipped


def _is_valid(moments: Moments) -> bool:
    """Tell whether the moments obey the uncertainty relation, up to double precision.

    With ħ = 2, the relation says that cov + iΩ has no negative eigenvalue, for the symplectic form
    Ω.
    """
    # `amplitude` has ⟨a⟩ for each mode, and `excess` is cov/ħ − I/2.
    identity = np.eye(2 * len(moments.amplitude))
    cov = 2 * moments.excess + identity
    uncertainty = cov + 1j * linalg.symplectic_form(len(moments.amplitude))
    return linalg.is_positive_definite(uncertainty + _EXACT * np.abs(cov).max() * identity)


def _is_impure(moments: Moments, pure: Moments) -> bool:
    """Tell whether moments that are too nearly pure for samples to differ show a loss or noise.

    Loss or thermal noise gives the modes more photons than the pure state has, whereas rounding
    goes both ways.
    """
    n = moments.normal.diagonal().real
    # `pure` is the pure state with the same ⟨aa⟩. The largest surplus must be visible, and ten
    # times the largest deficit. A mode with a negative photon number shows that the moments are
    # only rounded. A mode's covariances, and so their errors, are of the size 1 + n, which is why
    # the surplus is divided by that.
    surplus = (n - pure.normal.diagonal().real) / (1 + n)
    return bool(surplus.max() > max(_VISIBLE, -10 * surplus.min()) and n.min() >= -_VISIBLE)


def physical(cov: Array, mean: Array, hbar: float) -> Moments:
    """Return the moments of a covariance matrix, or refuse one that is not physical.

    A matrix that is pure but for its rounding is made pure. One that breaks the uncertainty
    relation only by its rounding is widened until it obeys it.

    `cov` is symmetric, in the order x₁ … x_m, p₁ … p_m, and the vacuum's is hbar/2·I. `Moments`
    holds its *excess* cov/hbar − I/2 as N = ⟨a†a⟩ (`normal`) and M = ⟨aa⟩. Its *impurity*
    N·(N + 1) − M̄·M is zero just for a pure state.
    """
    modes, identity = len(cov) // 2, np.eye(len(cov))
    # This has the real parts of ⟨a⟩, and then the imaginary parts.
    centre = mean / np.sqrt(2 * hbar)
    moments = Moments.from_quadratures(cov / hbar - identity / 2, centre)
    # If the light fills only a few dimensions, the small state within them, the `core`, is all that
    # has to be checked. That spares decomposing the whole matrix. `subspace` is None if the light
    # fills too many dimensions, or if the state is small anyway. A valid state of this kind is not
    # made pure. It is seldom a rounded one, as rounding fills all dimensions of the lit modes.
    if moments.subspace is not None and _is_valid(moments.subspace.core):
        return moments
    # From here on the matrix is in the unit from which its decimals count.
    stated, unit = hbar, unit_of(hbar)
    cov, hbar = cov / unit, hbar / unit
    uncertainty = cov + 0.5j * hbar * linalg.symplectic_form(modes)
    # `exact` is the error of an entry in double precision. `reach` allows for the spectral norm of
    # a matrix of rounding errors, which grows as the root of its size.
    exact, reach = _EXACT * np.abs(cov).max(), _STEP * 6 * np.sqrt(modes)
    was_valid = linalg.is_positive_definite(uncertainty + exact * identity)
    # A change δ of N changes the impurity by at most δ·(1 + 2·‖N‖), and the factor 2 allows as much
    # again for M. δ is the norm of the errors over hbar. They come from the decimals, or for a very
    # bright state from double precision, whose errors may add up over the modes. A valid state with
    # a larger impurity is truly mixed, and stays as it is.
    leeway = 2 * max(reach, exact * modes) / hbar * (1 + 2 * np.linalg.norm(moments.normal))
    if was_valid and np.abs(moments.impurity).max() > leeway:
        return moments

    # This is the pure state with the same M and the same mean.
    pure = moments.purified()
    change = hbar * (pure.excess - moments.excess)
    # The pure state serves for sampling. If the moments show a true trace of loss, they are kept
    # beside it as `finer`, for the probabilities that only this loss makes possible, such as that
    # of an odd total from squeezed vacuum. A change of up to 10⁻¹³ of the largest entry is made
    # without a warning.
    if _largest(change) <= exact / 100:
        return replace(pure, finer=moments) if was_valid and _is_impure(moments, pure) else pure
    # An invalid covariance may move 1.5 times as far as an invalid transfer matrix, here and below.
    # The limit on the spectral norm stops many small changes that add up to a true loss.
    if _is_rounding(change, cov, was_valid, gain=1.5) and np.linalg.norm(change, 2) <= reach:
        _report("cov", "pure state", unit * change)
        return pure
    if was_valid:
        return moments
    # Adding the negative part of cov + iħΩ/2 and its conjugate leaves nothing negative.
    # `hermitian_function` applies a function to the eigenvalues, and a matrix plus its conjugate is
    # twice its real part.
    change = 2 * linalg.hermitian_function(uncertainty, lambda values: np.maximum(-values, 0)).real
    if not _is_rounding(change, cov, was_valid, gain=1.5):
        lowest = interruptible(np.linalg.eigvalsh, uncertainty)[0]
        convention = setting("hbar", int(stated) if stated == int(stated) else stated)
        raise ValueError(
            f"{named('cov')} is not physical with {convention}: cov + i·hbar·Ω/2 has the "
            f"eigenvalue {unit * lowest:.3g}, and none may be negative. The vacuum is hbar/2·I; "
            f"{setting('order', 'xxpp')} means x₁ … x_m, p₁ … p_m, and {setting('order', 'xpxp')} "
            "interleaves them"
        )
    _report("cov", "physical state", unit * change)
    return Moments.from_quadratures((cov + change) / hbar - identity / 2, centre)
