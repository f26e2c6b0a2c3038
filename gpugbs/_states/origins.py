"""What a state was made from, kept so that its probabilities can be computed without cancellation.

The forms that the samplers use round a loss of 10⁻¹² away, since no run could notice it. Yet a
pattern that only this loss makes possible has a probability, and a user may ask for it. So a state
also remembers its *origin*, in which the lost light has modes of its own, unless the state is known
only by its moments. An origin holds only references, and computes nothing until a probability is
asked for.

The *Bargmann form* (`bargmann.py`) writes an undisplaced state as exp(zᵀBz/2 + zᵀCw + wᵀB̄w/2)
times its vacuum probability, with variables z for the modes' kets and w for their bras. A bar means
the complex conjugate, and ᴴ the conjugate transpose.

B pairs photons, and its entries are called *edges*. C is zero for a pure state, and grows with the
loss. `Factors` holds both as sums of `Term`s, each of which is a product left·core·leftᵀ or, in C,
left·core·leftᴴ. The thresholds below are chosen.

Taken from the moments, C is a difference of nearly equal numbers, in which a tiny loss drowns.
Taken from the modes of the lost light, it is a product of their small amplitudes, and keeps its
digits.

In `Term(left, core)`, a `left` of None is the identity, and a `core` with one axis is diagonal.
`Factors` takes the terms of B as `pairing`, those of C as `mixing`, the amplitudes ⟨a⟩, and the log
of the vacuum probability without them. `Factors.traced` starts from a pure state whose B has the
blocks [[kept, links], [linksᵀ, lost]], and discards the lost modes. It takes those three blocks,
the kept modes' ⟨a⟩, and the pure state's log vacuum probability.

`Moments` holds ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩, in that order. `reduced` keeps some of its modes, `attenuated`
lets each keep a share of its light, and `Factors.of_moments` solves for B and C from them.
`interruptible(f, matrix)` is f(matrix), run so that Ctrl-C can end the wait.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.bargmann import Factors, Term, products
from gpugbs._states.interruptible import interruptible
from gpugbs._states.linalg import hermitian_function, is_isometry, is_narrow
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments
from gpugbs._states.optics import Optics
from gpugbs._states.parts import Parts

_ROUNDING = 1e-14  # a matrix that loses less than this share of the light loses nothing
_FEW_ROWS = 32  # so few modes of lost light are not worth a decomposition that merges them
_AMPLE_LOSS = 1e-4  # from this share on, C keeps twelve digits when it is taken from the moments
_WEAK_EDGE = 1e-9  # beside the strongest; a decomposition leaves a weaker edge under seven digits


class Origin(ABC):
    """A description of a state from which the Bargmann form of any of its modes follows."""

    @abstractmethod
    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Return the Bargmann form of these modes, after each has kept its share of the light.

        The list has one entry for each independent source, in the order of the modes.

        `modes` holds indices, and `shares` has a number from 0 to 1 for each. All other modes are
        discarded.
        """

    def finer_moments(self) -> Moments | None:
        """Return the moments of all modes, if the state's other forms would round some away."""
        return None


@dataclass(frozen=True, eq=False)
class Selection(Origin):
    """Some modes of another origin, each of which has kept a share of its light.

    Its mode i is the mode modes[i] of `whole`. If `shares` is None, each keeps all its light.
    """

    whole: Origin
    modes: Array
    shares: Array | None = None

    @property
    def _shares(self) -> Array:
        return np.ones(len(self.modes)) if self.shares is None else self.shares

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        return self.whole.factors(self.modes[modes], self._shares[modes] * shares)

    def finer_moments(self) -> Moments | None:
        moments = self.whole.finer_moments()
        return None if moments is None else moments.reduced(self.modes).attenuated(self._shares)


@dataclass(frozen=True, eq=False)
class SideBySide(Origin):
    """Independent origins, whose modes follow one another. Modes are asked for in rising order."""

    origins: list[Origin]
    starts: Array  # the first mode of each, and then the number of all modes
    forms: list[Optics | Moments | Parts | Mixture]  # each one's state, as the samplers hold it

    def finer_moments(self) -> Moments | None:
        """Join the finer moments of those origins that have any to the others' ordinary ones."""
        finer = [origin.finer_moments() for origin in self.origins]
        if not any(finer):
            return None
        from scipy.linalg import block_diag  # imported late, since loading scipy is slow

        each = [
            own or (form if isinstance(form, Moments) else form.moments())
            for own, form in zip(finer, self.forms, strict=True)
        ]
        return Moments(
            block_diag(*(own.normal for own in each)),
            block_diag(*(own.anomalous for own in each)),
            np.concatenate([own.amplitude for own in each]),
        )

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Ask each origin for those of the modes that are its own, counted from its first mode."""
        ends, found = modes.searchsorted(self.starts), []
        for origin, start, first, end in zip(
            self.origins, self.starts, ends, ends[1:], strict=False
        ):
            found += origin.factors(modes[first:end] - start, shares[first:end])
        return found


@dataclass(frozen=True, eq=False)
class Covariance(Origin):
    """A state that is known only by its moments."""

    moments: Moments

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Return the form that `Origin.factors` asks for, by solving for it from the moments.

        `finer` holds the moments before they were made pure, if that hid a trace of loss.
        `subspace` is the state in the few dimensions that its light fills, if they are few. Its
        `core` is the moments in those dimensions, and the orthonormal columns of its `basis` lead
        from there to the modes.
        """
        moments = self.moments.finer or self.moments
        if not _keeps_all(modes, shares, len(moments.amplitude)):
            moments = moments.reduced(modes).attenuated(shares)
        if (subspace := moments.subspace) is None:
            return [Factors.of_moments(moments)]
        return [Factors.of_moments(subspace.core, subspace.basis)]

    def finer_moments(self) -> Moments | None:
        return self.moments.finer


class Paths(NamedTuple):
    """Independent squeezers, and where their light goes.

    The rows of `detected` and `lost` together form an isometry.

    An input has ⟨a†a⟩ = sinh²r. If it is impure, its ⟨aa⟩ is only c times that of squeezed light,
    so c = 0 is thermal light.
    """

    squeezing: Array  # r·exp(iφ), for ⟨aa⟩ = −exp(iφ)·sinh r·cosh r
    impurity: Array  # 1 − c² for each, where c is its |⟨aa⟩| over that of squeezed light
    detected: Array  # modes × squeezers
    lost: Array  # the amplitudes in any number of modes that no detector sees
    amplitude: Array  # of each detected mode

    def factors(self, modes: Array, shares: Array) -> Factors:
        """Return the Bargmann form of these modes, after each has kept its share of the light.

        The detected and the lost modes together are in a pure state, whose B is written down
        directly. `Factors.traced` then discards the lost modes.
        """
        # `kept` has the share of every mode, which is 0 for those that are not asked for. A
        # squeezer that sends nothing to the chosen modes does not affect them, and is left out.
        roots, kept = np.sqrt(shares), np.zeros(len(self.detected))
        kept[modes] = shares
        detected = roots[:, None] * self.detected[modes]
        lit = (self.squeezing != 0) & detected.any(axis=0)
        r, impurity, detected = np.abs(self.squeezing[lit]), self.impurity[lit], detected[:, lit]
        phases, amplitude = -self.squeezing[lit] / r, roots * self.amplitude[modes]
        coherence, n = np.sqrt(1 - impurity), np.sinh(r) ** 2
        # The moments of a few modes are cheaper than all the lost light. They have a matrix of two
        # rows for each mode, whereas the lost light may need a row for each squeezer. Their C is a
        # difference, so it is accepted only if it is an ample share of every mode's ⟨a†a⟩.
        if 2 * len(modes) < len(r):
            pairs = phases * coherence * np.sinh(2 * r) / 2
            normal = (detected.conj() * n) @ detected.T
            found = Factors.of_moments(Moments(normal, (detected * pairs) @ detected.T, amplitude))
            mixing = sum(term.core.diagonal().real for term in found.mixing)
            if (mixing > _AMPLE_LOSS * normal.diagonal().real).all():
                return found
        # The light that a mode does not keep is lost as well.
        rest = np.sqrt(1 - kept[kept < 1, None]) * self.detected[kept < 1]
        lost = _fewest_rows(np.vstack([self.lost[:, lit], rest[:, lit]]))
        # An impure input is half of a pure state of two modes, whose other half is lost too. With
        # ⟨aa⟩ = m and ⟨a†a⟩ = n, that state's B has the diagonal entry m/(1 + n)/widening for the
        # input, 0 for the other half, and the edge `partners` between them. A pure input has
        # widening = 1, and its entry is the usual tanh r with a phase. The reason is that the input
        # alone has B = m/q and C = (n·(1 + n) − |m|²)/q, where q = (1 + n)² − |m|² is
        # (1 + n)·widening. Discarding the other half must give that C, so `partners` is its root.
        widening, impure = 1 + n * impurity, impurity > 0
        pairing = phases * coherence * np.tanh(r) / widening
        partners = (np.sinh(r) * np.sqrt(impurity / widening))[impure]
        # Behind the isometry, B has the blocks detected·pairing·detectedᵀ, `links` and
        # `among_lost`. The lost modes are the rows of `lost`, and then the impure inputs' other
        # halves. `products(a, b)` is a·bᵀ with its rounding noise set to 0.
        links = np.hstack([products(detected * pairing, lost), detected[:, impure] * partners])
        among_lost, count = np.zeros((links.shape[1],) * 2, dtype=complex), len(lost)
        among_lost[:count, :count] = products(lost * pairing, lost)
        among_lost[:count, count:] = lost[:, impure] * partners
        among_lost[count:, :count] = among_lost[:count, count:].T
        # An input is empty with the probability 1/√((1 + n)·widening), and its other half then is
        # too.
        log_vacuum = -float(np.sum(np.log1p(n) + np.log1p(n * impurity))) / 2
        return Factors.traced(Term(detected, pairing), links, among_lost, amplitude, log_vacuum)


@dataclass(frozen=True, eq=False)
class Columns(Origin):
    """Optics whose loss is known only from the norms and overlaps of their columns.

    An input's *column* has its amplitudes in the modes. This is the origin of a state that has kept
    no record of where its light was lost, so `missing_rows` must infer the lost modes.
    """

    optics: Optics

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Return the form that `Origin.factors` asks for, with the loss that the columns imply.

        `Optics` has columns of norm 1, whose phases give each input ⟨aa⟩ > 0. In the convention of
        `Paths`, that is a negative squeezing.

        Each input there has a column, a squeezing r > 0, a `transmission`, which is the share of
        its light that reaches any mode, and a `coherence`, which is the c of `Paths.impurity`.
        """
        optics = self.optics
        detected = optics.columns * np.sqrt(optics.transmission)
        impurity, lost = 1 - optics.coherence**2, missing_rows(detected)
        paths = Paths(-optics.squeezing, impurity, detected, lost, optics.amplitude)
        return [paths.factors(modes, shares)]


@dataclass(frozen=True, eq=False)
class LossyGraph(Origin):
    """An undisplaced pure state that is given by its B, behind a transmission for each mode.

    `pure` is a `Mixture` of just that one state. Its `pairing` is B, and its `groups` are the sets
    of modes that B's edges connect. Its `takagi` is λ and U in B = U·diag(λ)·Uᵀ, and
    `inputs.values` has the same non-zero λ, so their number is the rank of B. Its `totals()` is the
    distribution of the total photon number, which includes the vacuum's probability.
    """

    pure: Mixture
    transmission: Array

    @cached_property
    def _has_weak_edges(self) -> bool:
        """Whether some entry of B is so small that a decomposition of B would lose its digits."""
        sizes = np.abs(self.pure.pairing)
        return bool(((sizes > 0) & (sizes < _WEAK_EDGE * sizes.max())).any())

    def factors(self, modes: Array, shares: Array) -> list[Factors]:
        """Return the form that `Origin.factors` asks for, in one of three ways.

        Without loss, it is B itself. A B of low rank is treated as its few squeezers. Otherwise
        each lossy mode is split into a detected and a lost one, and the lost ones are discarded.
        Only the groups that hold one of `modes` take part in that.
        """
        # The state has no displacement, so `0j * roots` and `pure.loops` below are its zero
        # amplitudes.
        pure, kept = self.pure, np.zeros(len(self.transmission))
        kept[modes] = shares
        losses, roots = 1 - self.transmission * kept, np.sqrt(self.transmission[modes] * shares)
        if len(modes) == len(kept) and not losses.any():
            pairing = Term(None, pure.pairing[np.ix_(modes, modes)])
            return [Factors([pairing], [], 0j * roots, pure.totals().log_vacuum)]
        # `is_narrow` asks for many modes, and for a rank of at most a quarter of their number.
        if (
            is_narrow(int(np.count_nonzero(pure.inputs.values)), len(kept))
            and not self._has_weak_edges
        ):
            # With B = U·diag(λ)·Uᵀ, squeezers of tanh r = λ feed the columns of U. They are pure,
            # and the minus sign gives them ⟨aa⟩ > 0.
            values, unitary = pure.takagi
            values, unitary = values[values > 0], unitary[:, values > 0]
            detected, lost = (
                np.sqrt(each)[:, None] * unitary
                for each in (self.transmission, 1 - self.transmission)
            )
            paths = Paths(-np.arctanh(values), 0 * values, detected, lost, pure.loops)
            return [paths.factors(modes, shares)]
        # Splitting gives each end of an edge the factor `roots` in the detected mode, and `leaks`
        # in the lost one. The pure state has the vacuum probability √det(I − B̄·B).
        groups = [group for group in pure.groups if kept[group].any()]
        linked = np.concatenate([np.zeros(0, dtype=int), *groups])
        lossy, edges = linked[losses[linked] > 0], pure.pairing
        leaks, among_linked = np.sqrt(losses[lossy]), edges[np.ix_(linked, linked)]
        gaps = np.eye(len(linked)) - among_linked.conj() @ among_linked
        found = Factors.traced(
            Term(None, np.outer(roots, roots) * edges[np.ix_(modes, modes)]),
            np.outer(roots, leaks) * edges[np.ix_(modes, lossy)],
            np.outer(leaks, leaks) * edges[np.ix_(lossy, lossy)],
            0j * roots,
            float(interruptible(np.linalg.slogdet, gaps)[1] / 2),
        )
        return [found]

    def finer_moments(self) -> Moments | None:
        return self._solved_moments if self._has_weak_edges else None

    @cached_property
    def _solved_moments(self) -> Moments:
        """⟨aa⟩ = (I − B·B̄)⁻¹·B and ⟨a†a⟩ = B̄·⟨aa⟩. Unlike eigenvectors, this keeps weak edges."""
        edges = self.pure.pairing
        gaps = np.eye(len(edges)) - edges @ edges.conj()
        pairs = interruptible(lambda matrix: np.linalg.solve(matrix, edges), gaps)
        normal = edges.conj() @ pairs
        moments = Moments((normal + normal.conj().T) / 2, (pairs + pairs.T) / 2, self.pure.loops)
        return moments.attenuated(self.transmission)


def missing_rows(matrix: Array) -> Array:
    """Return the rows that complete a passive matrix to an isometry. They hold what it loses.

    A matrix that is an isometry up to errors of both signs, as rounding leaves them, has none.
    True loss only shortens columns, so one that is too long shows that the errors are rounding.
    `is_isometry` allows errors of about 10⁻¹¹.

    For the matrix M, they are the Hermitian root of I − MᴴM. The errors count as having both signs
    if some column gains at least a tenth of what the lossiest one loses, which is a chosen margin.
    """
    losses = 1 - np.sum(matrix.real**2 + matrix.imag**2, axis=0)
    most, least = losses.max(initial=0), losses.min(initial=0)
    if (most <= _ROUNDING or least < -0.1 * most) and is_isometry(matrix):
        return np.zeros((0, len(losses)), dtype=complex)
    gaps = np.eye(len(losses)) - matrix.conj().T @ matrix
    # This applies the root to the eigenvalues, and takes those that are only rounding as 0.
    rows = hermitian_function(gaps, lambda values: np.sqrt(values * (values > _ROUNDING)))
    return _without_noise_in_columns(rows)


def _fewest_rows(lost: Array) -> Array:
    """Gather the lost light in no more modes than there are inputs, unless they are few anyway.

    A unitary among the lost modes changes nothing for the detected ones. So `lost` can be replaced
    by the triangular R of its QR decomposition, which is square.
    """
    lost = lost[lost.any(axis=1)]
    if len(lost) <= max(lost.shape[1], _FEW_ROWS):
        return lost
    return _without_noise_in_columns(
        interruptible(lambda rows: np.asarray(np.linalg.qr(rows, mode="r")), lost)
    )


def _without_noise_in_columns(rows: Array) -> Array:
    """Restore the zeros that a decomposition has hidden, so that separate inputs stay separate.

    An entry counts as noise up to 10⁻¹⁵ of its column's largest, a few times a double's precision.
    """
    sizes = np.abs(rows)
    return np.where(sizes > 1e-15 * sizes.max(axis=0, initial=0), rows, 0)


def _keeps_all(modes: Array, shares: Array, count: int) -> bool:
    return np.array_equal(modes, np.arange(count)) and bool((shares == 1).all())
