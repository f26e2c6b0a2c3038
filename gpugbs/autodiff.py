"""Probabilities and heralded states that torch and JAX can differentiate.

The functions take a covariance matrix and a mean in the order x₁ … x_m, p₁ … p_m, as torch tensors
or JAX arrays, and return the same kind. They work under `vmap` and `jit`. They have first
derivatives, and a second one raises `NotImplementedError`.

The results are as accurate as the covariance matrix allows. Dim light is a small addition to the
vacuum's variance in it, and so is held only to about 10⁻¹⁶ photons, or to 10⁻⁷ in single precision,
which JAX uses unless x64 is enabled.

>>> import torch
>>> mean = torch.tensor([2.0, 0.0], requires_grad=True)  # a laser with one photon on average
>>> gpugbs.autodiff.probability(torch.eye(2), mean, [3], log=True).backward()
>>> round(mean.grad[0].item(), 6)
2.0
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace, device, is_jax_array, is_torch_array
from numpy.typing import ArrayLike
from scipy.special import gammaln

from gpugbs._backends.tasks.batch import photon_positions
from gpugbs._core import checks
from gpugbs._core.arrays import complex_type, to_numpy
from gpugbs._core.derivatives import Rule, applied, constant
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.hafnian import hafnian
from gpugbs._matrices.sweeps import check_size
from gpugbs._measurement.detectors import Detector, Readout
from gpugbs._probabilities.fock.jacobian import density_rule
from gpugbs._probabilities.fock.request import Request, require_room
from gpugbs._probabilities.fock.states import ENTRY_BYTES

__all__ = ["density_matrix", "probability"]

# A covariance may break the uncertainty relation by this share of the vacuum's variance, as the
# steps of a finite difference do, and by the rounding of its largest entry in single precision.
# Both numbers are chosen margins.
_SLACK, _ROUNDING = 0.01, 1e-6
# A scaled hafnian (see `_Light.weights`) has terms of about the size 1. If it is negative by fewer
# than so many roundings, it is taken for a zero. The number is a chosen margin.
_NOISE = 1000


def probability(
    cov: Any, mean: Any, patterns: ArrayLike, *, hbar: float = 2, log: bool = False
) -> Any:
    """Return the probability of a pattern of photon counts, or of each pattern in a stack.

    A pattern of n photons takes a hafnian of 2n rows, even if the state is pure, since a change of
    `cov` can make it mixed. Equal patterns are computed once.

    Args:
        cov: The covariance matrix, 2m × 2m for m modes. Only its symmetric part counts.
        mean: The 2m means, or None for no displacement. One of `cov` and `mean` may be a numpy
            array.
        patterns: The count of each mode, or an array … × modes of such patterns. Under `jit` they
            must be constants.
        hbar: The vacuum's covariance is hbar/2·I.
        log: If true, give the natural logarithm, which does not underflow. It is −inf for zero.

    Returns:
        A real array, with the shape of `patterns` without the last axis.

    Raises:
        ValueError: If a shape is wrong, or `cov` breaks the uncertainty relation.
        CapacityError: If a pattern has too many photons.
    """
    light, log = _Light.checked(cov, mean, hbar), checks.flag("log", log)
    patterns = to_numpy(patterns) if is_torch_array(patterns) else patterns
    # This checks that the patterns are whole counts, with one for each mode.
    counts = Readout(Detector()).checked("patterns", patterns, light.modes)
    distinct, inverse = np.unique(counts.reshape(-1, light.modes), axis=0, return_inverse=True)
    hafnians, log_units = light.weights(distinct.astype(np.int64))
    xp = light.xp
    if log:
        is_possible = hafnians > 0
        # The inner `where` keeps the logarithm of 0 out, whose derivative would turn into NaN.
        logs = xp.log(xp.where(is_possible, hafnians, 1.0)) + log_units
        values = xp.where(is_possible, logs, -math.inf)
    else:  # rounding can take a zero below 0, which is mended without changing its derivative
        # `constant` gives the same numbers without a derivative. A more negative value is kept,
        # since it can be the true result for a `cov` that is unphysical within _SLACK.
        is_noise = (hafnians < 0) & (hafnians > -_NOISE * xp.finfo(hafnians.dtype).eps)
        values = (hafnians - constant(xp.where(is_noise, hafnians, 0.0))) * xp.exp(log_units)
    return xp.reshape(values[light.indices(inverse.ravel())], counts.shape[:-1])


def density_matrix(
    cov: Any,
    mean: Any,
    cutoff: int | Sequence[int],
    *,
    herald: Mapping[int, int] | None = None,
    hbar: float = 2,
) -> Any:
    """Return the density matrix in the Fock basis, as `gpugbs.density_matrix` does for counts.

    Args:
        cov: The covariance matrix, 2m × 2m for m modes. Only its symmetric part counts.
        mean: The 2m means, or None for no displacement. One of `cov` and `mean` may be a numpy
            array.
        cutoff: Each count runs over 0 … cutoff − 1. It is one number, or one for each mode that is
            not heralded.
        herald: The photon counts of some modes, such as `{0: 1, 2: 3}`.
        hbar: The vacuum's covariance is hbar/2·I.

    Returns:
        A complex array with the kets' axes and then the bras', for the modes that are not heralded.
        It is divided by the herald's probability.

    Raises:
        ValueError: If a shape is wrong, `cov` breaks the uncertainty relation, or the herald is
            impossible.
        CapacityError: If the result or its derivatives do not fit in memory, or cancel too heavily.
    """
    light = _Light.checked(cov, mean, hbar)
    # The `Request` has the `heralded` modes with their counts in `readings`, and those of them with
    # photons in `occupied`. The other modes are `kept`, and have the `cutoffs`. "pnr" stands for
    # detectors that count photons.
    request, xp = Request.checked(light.modes, cutoff, herald, "pnr"), light.xp
    # This refuses a result that does not fit in memory, at ENTRY_BYTES for each entry and its
    # working copies. The tuple is doubled since each mode has an axis for its ket and its bra.
    require_room(request.cutoffs * 2, ENTRY_BYTES, "a density matrix of {} entries")
    # `bordered` defines a function whose Taylor coefficients give the Fock entries (see
    # `_Light.bargmann`), with 1 for the vacuum. So they are multiplied by the vacuum's probability,
    # and divided by the herald's. If that is 0, the factor is not finite, and `density_rule`
    # refuses it below.
    bordered, log_factor = light.bargmann()
    if len(request.heralded):
        hafnians, log_units = light.reduced(request.heralded).weights(request.readings[None])
        log_factor = log_factor - xp.log(hafnians[0]) - log_units[0]
    # A mode that is heralded with 0 photons drops out of the matrix, since a Taylor coefficient of
    # order 0 just sets its variables to 0. `rows` has the kets of the other heralded modes and of
    # the remaining ones, then their bras, and then the border.
    modes = np.append(request.occupied, request.kept)
    rows = light.indices(np.concatenate([modes, modes + light.modes, [2 * light.modes]]))
    # The function is exp(vᵀ·matrix·v/2), where v is the variables followed by a 1. So twice the
    # logarithm of the common factor goes into the corner, and the framework then differentiates
    # that too (see `_probabilities/fock/jacobian.py`). `applied` computes the entries outside the
    # framework, and hands it their derivatives. `density_rule` gives it the functions for both, for
    # a matrix whose first modes are heralded with these counts.
    corner = light.numbers(np.diag(np.arange(len(rows)) == len(rows) - 1))
    matrix = bordered[rows[:, None], rows] + 2 * log_factor * corner
    return applied(density_rule(request.readings[request.readings > 0], request.cutoffs), matrix)


class _Light(NamedTuple):
    """A state by its excess and its centre, in the arrays of a framework: torch or JAX.

    With ħ = 2, the *excess* X is (cov − I)/2, and the *centre* d is half the mean (see
    `_states/moments.py`). The centre is None if there is no displacement.
    """

    xp: Any  # the framework's functions, under the names of the array API standard
    excess: Any
    centre: Any  # or None

    @classmethod
    def checked(cls, cov: Any, mean: Any, hbar: float) -> "_Light":
        """Check the user's arguments, and convert them to the excess and the centre."""
        hbar = checks.positive("hbar", hbar)
        own = [each for each in (cov, mean) if is_torch_array(each) or is_jax_array(each)]
        if not own or is_torch_array(own[0]) != is_torch_array(own[-1]):
            raise ValueError(
                f"{named('cov')} and {named('mean')} must be torch tensors, or else JAX arrays; "
                "for numpy's, use GaussianState.from_covariance"
            )
        xp, cov = array_namespace(own[0]), _real("cov", cov, own[0])
        if cov.ndim != 2 or (size := cov.shape[0]) != cov.shape[1] or size % 2 or not size:
            raise ValueError(
                f"{named('cov')} must be 2m × 2m for m modes, not of shape {tuple(cov.shape)}"
            )
        if mean is not None:
            mean = _real("mean", mean, cov) / math.sqrt(2 * hbar)
            if tuple(mean.shape) != (size,):
                raise ValueError(
                    f"{named('mean')} must have {size} entries, like cov, not shape "
                    f"{tuple(mean.shape)}"
                )
        excess = (cov + cov.T) / (2 * hbar) - _real("cov", np.eye(size) / 2, cov)
        # The values are checked through a `Rule`, a function that the framework calls with plain
        # arrays, since only that gets to see them under `jit`. It returns 1, and the excess is
        # multiplied by that so that the compiler cannot drop the check as unused. The rule's
        # arguments are a name for messages, the function and its derivative. It needs none, since
        # `constant` cuts its input off from differentiation.
        both = excess if mean is None else xp.concat([excess, mean[None]])
        one = applied(Rule("autodiff", _one_if_physical, None), constant(both))
        return cls(xp, excess * xp.real(one), mean)

    @property
    def modes(self) -> int:
        return int(self.excess.shape[0]) // 2

    def indices(self, values: Array) -> Any:
        """Put a numpy array of indices or flags on the state's device, in its framework."""
        return self.xp.asarray(values, device=device(self.excess))

    def numbers(self, values: Array) -> Any:
        """Put a numpy array of real numbers on the state's device, in its framework's floats."""
        return _real("values", values, self.excess)

    def reduced(self, modes: Array) -> "_Light":
        """Return the state of these modes alone, by keeping their x and their p."""
        own = self.indices(np.append(modes, modes + self.modes))
        centre = None if self.centre is None else self.centre[own]
        return _Light(self.xp, self.excess[own[:, None], own], centre)

    def bargmann(self) -> tuple[Any, Any]:
        """Return the bordered matrix of `_probabilities/fock/`, and the vacuum's log probability.

        In the quadratures it is [[X·(I + X)⁻¹, b], [bᵀ, 0]] with b = (I + X)⁻¹·d, for the excess X
        and the centre d. A change of basis turns x and p into a ket and a bra.

        The result [[A, γ], [γᵀ, 0]] has the m kets, the m bras and the border as its rows. Up to
        the vacuum's probability, which is exp(−dᵀ·b)/√det(I + X), the density matrix's entries are
        the Taylor coefficients of exp(uᵀ·A·u/2 + γᵀ·u), each times ∏√nᵢ!.
        """
        xp, size = self.xp, 2 * self.modes
        centre = self.numbers(np.zeros(size)) if self.centre is None else self.centre
        widened = self.excess + self.numbers(np.eye(size))
        solved = xp.linalg.solve(widened, xp.concat([self.excess, centre[:, None]], axis=1))
        log_vacuum = -xp.linalg.slogdet(widened)[1] / 2 - xp.sum(centre * solved[:, -1])
        turn = np.kron([[1, 1j], [1, -1j]], np.eye(self.modes))
        turn = self.numbers(turn.real) + 1j * self.numbers(turn.imag)
        # `turn` forms x + ip and x − ip, and γ is turn·b. The matrix takes turn/√2 on each side. A
        # further ½ is for adding the transpose below, which makes it exactly symmetric. Adding 0j
        # makes an array complex, as torch's product demands.
        pairs, loops = turn @ (solved[:, :-1] + 0j) @ turn.T / 4, turn @ (solved[:, -1:] + 0j)
        last_row = xp.concat([loops.T, 0 * loops[:1]], axis=1)
        return xp.concat([xp.concat([pairs + pairs.T, loops], axis=1), last_row]), log_vacuum

    def weights(self, patterns: Array) -> tuple[Any, Any]:
        """Return each pattern's probability, as a scaled hafnian and the logarithm of its unit.

        `patterns` is patterns × modes, and each probability is hafnian·exp(log_unit). A pattern n
        has the probability P(vacuum)·haf(Aₙ)/∏ nᵢ!, for the A and γ of `bargmann`. Aₙ has a row, or
        *vertex*, for the ket and for the bra of each photon. With a displacement, the hafnian is a
        loop hafnian, and has γ on its diagonal.

        Every term of a hafnian has each vertex once. So a vertex can be divided by any size, if the
        unit is multiplied by it. The sizes keep the hafnian in range, and need no derivative as
        they cancel.
        """
        xp, (bordered, log_vacuum) = self.xp, self.bargmann()
        has_loops, moduli = self.centre is not None, xp.abs(constant(bordered))
        strongest, loops = xp.max(moduli[:-1, :-1], axis=1), moduli[-1, :-1]
        totals, nothing = patterns.sum(axis=1), self.numbers(np.zeros(0))
        # Patterns of one total form one stack of matrices. The empty arrays serve if there is none.
        hafnians, log_units = [nothing], [nothing]
        for total in np.unique(totals).tolist():
            check_size(2 * total)  # this refuses a hafnian with too many rows
            own = patterns[totals == total]
            # `photons` has the mode of each photon, so that (2, 0, 1) becomes (0, 0, 2). For each
            # vertex, `copies` has the count of its mode, and `vertices` its row in `bordered`.
            photons = photon_positions(own, total)
            copies = self.numbers(np.tile(np.take_along_axis(own, photons, axis=1), 2))
            vertices = self.indices(np.hstack([photons, photons + self.modes]))
            matrices = bordered[vertices[:, :, None], vertices[:, None]]
            # Each vertex is divided by about the factor that it adds to the hafnian. k copies that
            # are joined by edges a give (k − 1)!!·a^(k/2), which is about √(k·a/e) for each.
            # The vertex's strongest edge stands for a, and its loop is added.
            sizes = loops[vertices] + xp.sqrt(copies * strongest[vertices] / math.e)
            sizes = xp.where(sizes > 0, sizes, 1.0)
            matrices = matrices / (sizes[:, :, None] * sizes[:, None])
            if has_loops:
                is_loop = self.indices(np.eye(2 * total, dtype=bool))
                matrices = xp.where(is_loop, (bordered[-1][vertices] / sizes)[:, None], matrices)
            hafnians.append(xp.real(hafnian(matrices, loop=has_loops)))
            log_factorials = self.numbers(gammaln(own + 1).sum(axis=1))
            log_units.append(xp.sum(xp.log(sizes), axis=1) - log_factorials + log_vacuum)
        # The results are sorted by their totals, and `places` restores the order of the patterns.
        places = self.indices(totals.argsort(kind="stable").argsort())
        return xp.concat(hafnians)[places], xp.concat(log_units)[places]


def _real(name: str, value: Any, model: Any) -> Any:
    """Return real numbers in the widest type of the framework of `model`.

    An array of torch or JAX stays on its device, and any other value goes to that of `model`.
    """
    xp = array_namespace(model)
    # `complex_type` is the framework's widest complex type, which is complex64 in JAX without x64.
    dtype = xp.float64 if complex_type(model) == np.complex128 else xp.float32
    if not (is_torch_array(value) or is_jax_array(value)):
        return xp.asarray(checks.finite(name, value, real=True), dtype=dtype, device=device(model))
    if xp.isdtype(value.dtype, "complex floating"):
        raise ValueError(f"{named(name)} must be real, not of the type {value.dtype}")
    return xp.astype(value, dtype)


def _one_if_physical(both: Any) -> Array:
    """Return 1 for each excess X of a stack, or refuse it if it is not a physical state's.

    `both` is … × rows × 2m. Its first 2m rows are X, and a further row, if any, holds the centre.
    """
    both, size = to_numpy(both), both.shape[-1]
    stack = checks.finite("cov", both[..., :size, :], real=True)
    # Summing over that one row removes its axis, so that a message gives the entry's own index.
    checks.finite("mean", both[..., size:, :].sum(axis=-2))
    # The uncertainty relation is 2·X + I + iΩ ≥ 0, for the excess X and the symplectic form Ω.
    vacuum = np.eye(size) + np.kron([[0, 1j], [-1j, 0]], np.eye(size // 2))
    least = np.linalg.eigvalsh(2 * stack + vacuum).min(initial=0)
    if least < -_SLACK - _ROUNDING * np.abs(stack).max(initial=0):
        raise ValueError(
            f"{named('cov')} breaks the uncertainty relation, by {-least:.2g} of the vacuum's "
            f"variance; check {named('hbar')}, and that the order is x₁ … x_m, p₁ … p_m"
        )
    return np.ones(stack.shape[:-2], dtype=complex)  # the values of a `Rule` are always complex
