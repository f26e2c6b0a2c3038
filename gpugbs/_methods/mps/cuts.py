"""Write a state as a displaced pure part, and find the bond modes of each cut between two modes.

None of this depends on the bond size. The package's `__init__.py` explains the words.

In short, a *cut* divides the row of modes in two. The state's *pure part* is what remains without
its random displacement. On either side of a cut, it is a product of thermal *bond modes* and of
vacua, in suitable combinations of that side's modes. A bond mode's *occupation* is its mean count
n̄. In a `Joint`, the bond modes of a cut are combinations of the modes on the cut's right.

The matrix product state has a tensor for each mode, or *site*, and the *bond size* is how many Fock
states of a cut's bond modes it keeps. `Moments` holds a Gaussian state's mean `amplitude` ⟨a⟩, and
about that mean its `normal[i, j]` = ⟨aᵢ†aⱼ⟩ and `anomalous[i, j]` = ⟨aᵢaⱼ⟩. Its `reduced` gives
those of some of the modes. `setting` writes an argument as the user gives it, as method='mps' or
--method mps.

The decompositions run under `one_blas_thread`. BLAS's rounding depends on its number of threads,
and a seed's shots must not.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.errors import CapacityError, tell_terminal
from gpugbs._core.memory import require_memory
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

# This is a chosen bound on the rounding error of a dim state's occupations. For a brighter state it
# is multiplied by (1 + the largest mean count)². A bond mode with less light counts as empty.
_ROUNDING = 3e-14
# This is an allowance for the set-up's memory, in bytes for each pair of modes.
_SQUARE_BYTES = 200
_MANY_MODES = 300  # from so many modes on, the set-up is announced on a terminal


def too_bright() -> str:
    """Return the message for a state whose tensors would leave the range of numbers."""
    return f"the state's squeezed light is too bright for {setting('method', 'mps')}"


class Joint(NamedTuple):
    """The Gaussian that ties a mode and the bond modes on its right (z) to those on its left (w).

    The site's tensor holds the Fock amplitudes of vacuum·exp(zᵀK₁₁z/2 + zᵀK₁₂w + wᵀK₂₂w/2).

    z₀ stands for the mode itself. The amplitude is T[α; i, β] = ⟨i, β|α⟩, for i photons in the mode
    and the Fock states α and β of the left and right bond modes. The variables w thus belong to the
    tensor's rows, and z to its columns. `expected_levels` and `decay` are no part of the Gaussian.
    They tell how far the count i must be followed before the amplitudes can be neglected.
    """

    occupations: Array  # the mean counts of the left bond modes, largest first
    vacuum: float  # the tensor's entry with no photons at all
    among_columns: Array  # K₁₁
    across: Array  # K₁₂
    among_rows: Array  # K₂₂
    expected_levels: Array  # given the counts β on the right, the mode's mean is this · (1, β)
    decay: float  # the ratio by which its high counts become rarer


class Cuts:
    """A state's pure part with its cuts, and the distribution of its displacement.

    A shot's displacement is mean + ξ·kicks, where ξ is a row of real standard normal numbers.
    `photons` is the mean total of the pure part, without the displacement.
    """

    def __init__(self, state: State) -> None:
        subject = f"{setting('method', 'mps')}, to set up {state.modes} modes,"
        # This raises a CapacityError that begins with `subject` if so many bytes are not free.
        require_memory(_SQUARE_BYTES * state.modes**2, subject)
        with one_blas_thread():
            # A mixed state can be written as randomly displaced pure states in several ways. This
            # is the one whose pure part has the fewest photons, since the tensors must hold those,
            # whereas a displacement entangles nothing. Its `noise` is modes × random numbers.
            mixture = state.parts.dimmest_mixture()
            # Each pure state of the mixture is exp(a†Ba†/2 + γ·a†)|0⟩, with the *loops*
            # γ = mean loops + noise·ξ (see `_states/mixture.py`). Dropping the noise's columns
            # leaves the pure part.
            pure, noise = replace(mixture, noise=mixture.noise[:, :0]).moments(), mixture.noise
            # Turn the noise of the loops γ into that of the displacement δ. Displacing by δ puts
            # a† − conj δ for a† and adds δ·a† to the exponent, so δ − B·conj δ = γ.
            # With the moments N = ⟨a†a⟩ and M = ⟨aa⟩, the solution is δ = γ + Nᵀ·γ + M·conj γ.
            # Adding 0j makes a real array complex.
            kicks = noise + pure.normal.T @ noise + pure.anomalous @ noise.conj()
            self.mean, self.kicks = pure.amplitude + 0j, _symmetric_root(kicks.T + 0j)
        self.photons, self._pure = float(pure.normal.trace().real), pure

    def most_entangled(self) -> tuple[float, Array]:
        """Return the entanglement of the most entangled cut, and the modes on its shorter side.

        The measure is Σ n̄·(n̄ + 1) over the bond modes, which is Σ |⟨aa⟩|² − |⟨a†a⟩|² across a
        cut. The first sum is the trace of N·(N + 1) − conj M·M for one side's moments N and M. That
        matrix is zero for the pure whole, so the trace is minus the terms that cross the cut.
        """
        links = np.triu(np.abs(self._pure.anomalous) ** 2 - np.abs(self._pure.normal) ** 2, 1)
        # Moving the cut past mode k adds its links to later modes, and removes those to earlier
        # ones. So entry k is the sum over all pairs that the cut after mode k separates.
        across = (links.sum(axis=1) - links.sum(axis=0)).cumsum()
        left, right = np.split(np.arange(len(across)), [across.argmax() + 1])
        return float(across.max()), right if 0 < len(right) < len(left) else left

    def occupations(self, modes: Array) -> Array:
        """Return the n̄ of the bond modes between these modes and the others, largest first.

        The whole is pure, so they are the thermal occupations of these modes' own state. It raises
        CapacityError if rounding has left that state's covariance indefinite.
        """
        side = self._pure.reduced(modes)
        try:
            with one_blas_thread():
                found = _williamson(side.normal.T, side.anomalous)[0]
        except np.linalg.LinAlgError:
            raise CapacityError(too_bright()) from None
        return found[found > _ROUNDING * (1 + side.normal.real.max()) ** 2]

    @cached_property
    def joints(self) -> list[Joint]:
        """The `Joint` of each mode, in order."""
        if len(self.mean) >= _MANY_MODES:
            tell_terminal(f"setting up the cuts between {len(self.mean)} modes")
        try:
            with one_blas_thread():
                return _joints(self._pure)
        except np.linalg.LinAlgError:  # rounding has swamped a squeezed quadrature
            raise CapacityError(too_bright()) from None


def _symmetric_root(kicks: Array) -> Array:
    """Return kicks with the same covariance, as that covariance's symmetric square root.

    That root is unique, so a seed's shots do not depend on which eigenvectors LAPACK chooses.

    `kicks` is random numbers × modes. Its real view K has two columns for each mode, and gives the
    covariance KᵀK. With the singular value decomposition K = W·S·Vᵀ, the root is V·S·Vᵀ. So the
    result has two rows for each mode, unless the state is pure and has no kicks.
    """
    if not len(kicks):
        return np.ascontiguousarray(kicks)
    _, values, axes = np.linalg.svd(np.ascontiguousarray(kicks).view(float), full_matrices=False)
    return ((axes.T * values) @ axes).view(complex)


def _joints(pure: Moments) -> list[Joint]:
    """Return each mode's `Joint`, found from the last mode to the first.

    Each step takes a mode together with the bond modes on its right. Williamson's decomposition
    turns them into thermal modes, and those that hold any light are the bond modes on its left.

    Let z be those modes' annihilators, and c = μ·z + ν·z† those of the thermal modes. The Gaussian
    of `Joint` is the Bargmann function of exp(w·c†)|vacuum of c⟩ = Σ w^α·|α⟩/√α!, that is, the
    power series in z whose coefficients give its Fock amplitudes. On it c acts as w and c† as ∂/∂w,
    while the old modes' creators act as the variables z, and their annihilators as ∂/∂z. That gives

        K₁₁ = −μ⁻¹·ν        K₁₂ = μ⁻¹        K₂₂ = conj ν·μ⁻¹        vacuum = 1/√|det μ|
    """
    joints, occupations = [], np.zeros(0)
    # `hops` is ⟨b·a†⟩ and `pairs` is ⟨b·a⟩, for the bond modes b and the modes a still to come.
    hops = pairs = np.zeros((0, len(pure.normal)), dtype=complex)
    for k in reversed(range(len(pure.normal))):
        stop_if_abandoned()  # raises an error if nobody waits for this work any more
        # Mode k joins the bond modes as row 0. Column k then has their correlations with mode k
        # itself.
        hops = np.vstack([pure.normal[: k + 1, k], hops])
        pairs = np.vstack([pure.anomalous[k, : k + 1], pairs])
        own = hops[0, k].real
        # These are the moments of mode k and the bond modes. The latter are thermal and independent
        # of one another, so only the diagonal, row 0 and column 0 are not zero. Here normal[i, j]
        # is ⟨aⱼ†aᵢ⟩, the transpose of that in `Moments`.
        normal = np.diag(np.append(own, occupations) + 0j)
        anomalous = np.zeros_like(normal)
        normal[:, 0], normal[0] = hops[:, k], hops[:, k].conj()
        anomalous[:, 0] = anomalous[0] = pairs[:, k]
        # The mode's mean count is linear in the counts of the bond modes. For in a Gaussian state
        # it depends on them through terms of at most two factors b or b†, and of those only b†b has
        # a mean in a Fock state. Each slope is the covariance of the two counts, `links`, over the
        # bond mode's variance n̄·(1 + n̄). `wide` is ⟨a†a⟩ + |⟨aa⟩|, the excess noise of the mode's
        # wider quadrature. Its high counts fall off like those of a thermal mode with that mean.
        links = np.abs(hops[1:, k]) ** 2 + np.abs(pairs[1:, k]) ** 2
        slopes = links / (occupations * (1 + occupations))
        expected, wide = np.append(own - slopes @ occupations, slopes), own + abs(pairs[0, k])

        occupations, mu, nu = _williamson(normal, anomalous)
        # The k modes on the left can be entangled with at most k bond modes.
        kept = min(k, np.count_nonzero(occupations > _ROUNDING * (1 + normal.real.max()) ** 2))
        inverse, vacuum = np.linalg.inv(mu), np.exp(-np.linalg.slogdet(mu)[1] / 2)
        # The empty thermal modes always have the count 0, so their w is set to 0 and their columns
        # are dropped. One column is kept if all are empty, so that no matrix is empty.
        occupations, across = occupations[:kept], inverse[:, : max(1, kept)].copy()
        # These are K₁₁, K₁₂ and K₂₂.
        couplings = -inverse @ nu, across, nu[: max(1, kept)].conj() @ across
        # A thermal mode with the mean `wide` has the ratio wide/(1 + wide) between successive
        # chances.
        joints.append(Joint(occupations, vacuum, *couplings, expected, wide / (1 + wide)))
        # Carry the correlations with the modes before k over to the new bond modes c.
        mu, nu, hops, pairs = mu[:kept], nu[:kept], hops[:, :k], pairs[:, :k]
        hops, pairs = mu @ hops + nu @ pairs.conj(), mu @ pairs + nu @ hops.conj()
    return joints[::-1]


def _williamson(normal: Array, anomalous: Array) -> tuple[Array, Array, Array]:
    """Return n̄, μ and ν such that the modes μ·a + ν·a† are thermal, with the mean counts n̄.

    The largest n̄ comes first. `normal[i, j]` is ⟨aⱼ†aᵢ⟩, and `anomalous[i, j]` is ⟨aᵢaⱼ⟩.

    Let Σ be the symmetrised covariance of (a, a†), and Z = diag(1, −1) their commutators. The
    solutions of Z·v = λ·Σ·v have λ = ±1/(n̄ + ½), and `eigh` returns them by rising λ with
    vᴴ·Σ·v = 1. For a positive λ, the row (μ, ν) = vᴴ/√λ therefore has the commutator 1 and the
    variance n̄ + ½.
    """
    # The automatic choice of a method loads this file too, and must not wait for scipy's import.
    from scipy import linalg

    size = len(normal)
    spread = np.block([[normal, anomalous], [anomalous.conj(), normal.conj()]])
    signs = np.diag(np.repeat([1.0, -1.0], size))
    values, vectors = linalg.eigh(signs, spread + np.eye(2 * size) / 2)  # ±1/(n̄ + ½)
    rows = (vectors[:, size:] / np.sqrt(values[size:])).conj().T
    return 1 / values[size:] - 0.5, rows[:, :size], rows[:, size:]
