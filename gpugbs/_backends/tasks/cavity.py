"""The task of the cavity method, and the data that both back ends need for it.

docs/cavity.md derives the method. The state is a *pure part*, with the pairing matrix B, under a
random displacement γ. A shot first draws a heterodyne outcome z for every mode, and then replaces
those by photon counts, one mode in each *step*. The earlier modes that have photons are the
*occupied* ones. A few of their photons, the *focus*, are treated exactly, and the rest as mean
fields. Each occupied mode has a *response* (μ, χ) to the field on it, and tells the others a capped
copy of that, its *message* (y, x).

In formulas, the displaced pure part is exp(a†·B·a†/2 + γ·a†)|0⟩, with B = U·diag(λ)·Uᵀ, and the
columns of U are its squeezed *inputs*. γ is linear in some normal random numbers ξ, whose number is
the *rank*. An amplitude is a loop hafnian, so the entries of B are called *edges*, and a mode's
linear coefficient is its *loop* or *field*.

If the field of a mode with s photons changes by δ, its amplitude gains the factor
exp(μ·δ + χ·δ²/2). That amplitude is a Hermite polynomial, and μ = μ_s is its logarithmic
derivative by the field. χ is the derivative of μ, and μ_{s−1} is the μ of one photon fewer.

Near a zero of the polynomial the response diverges, which is called a *resonance*, and that is why
there are caps. A mode's *strength* ν is Σ|B|² over its edges to the others.

Unless a comment derives them, the caps and thresholds here are empirical choices. They trade the
method's error against its time, and an *audit* (`_methods/cavity/audit.py`) estimates that error.
*Work* is time, in complex multiply-adds.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.memory import require_memory
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._states.heterodyne import HeterodyneLaw
from gpugbs._states.moments import SingleModes

MAX_FOCUS = 14  # the most photons in the focus; a step's table has an entry for each subset of them

# A *conditional* is the state of the mode at hand, p(w − w₀)·exp(E·w²/2 + ℓ·w)|0⟩, where w stands
# for its a†. The polynomial p comes from the focus, and is expanded about the mode's outcome
# w₀ = z. These are the indices in its array of complex numbers: the *self-edge* E, the field ℓ, w₀,
# the degree of p, and then p's coefficients in rising powers.
SELF_EDGE, FIELD, CENTRE, DEGREE, COEFFICIENTS = range(5)

# The recurrence for μ divides by a complex number r. This is added to |r|² in 1/r = conj r/|r|², so
# that a response is finite even at a zero.
LEAST_DENOMINATOR = 1e-12
# A mode's *claim* says how badly mean fields would serve it, and the largest enter the focus.
# This is added to the claim for each photon. No occupied mode's claim is then 0, so every photon is
# taken if all fit.
LEAST_SCORE = 1e-30
# A response's resonance is capped at 1/κ (`CavityState.stiffness`), and a message's so many times
# lower.
MESSAGE_CAP = 4.0
# A resonance is measured by min(|χ|, this·|μ_s − μ_{s−1}|²). The second term is the smaller one for
# a mode with more photons than this whose field is far from the zeros of its Hermite polynomial.
# There χ ≈ −s/field² and μ_s − μ_{s−1} ≈ 1/field. So a mode is not capped merely because it has
# many photons.
FEW_PHOTONS = 4.0
# A conditional's photon number diverges as |E| nears 1, so a small error of the mean fields could
# give an absurd count, and |E| is capped. One cap depends on the mode's outcome z
# (`cpu/cavity_guards.py`). However small z is, that cap is at least this, and at least an eighth of
# the way from the mode's own |B_kk| to 1.
WIDE_EDGE = 0.75
# If an amplitude cancels by more than this factor, the step is done again with half the focus.
MOST_CANCELLATION = 1e10
TOO_HARD = -1  # in place of such a step's count
# So many widths beyond its mean amplitude, a mode has less weight than rounding can show. The
# search for its count ends there. A width is 1/√(1 − |E|²), which is about the spread of the
# amplitude, and so of √count.
TAIL_WIDTHS = 14

_ROWS_AT_ONCE = 256  # rows of B in one matrix product
_FEW_NEIGHBOURS = 25  # beyond so many, one mode's resonance upsets the others ever less
# A conditional's heterodyne variance may exceed that of its mode in the pure part by this much, in
# units of the vacuum's.
_SPARE_WIDTH = 0.4
_RULED_OUT = 1e-7  # a bound on the probability that a mode's count exceeds its ceiling


@dataclass(frozen=True)
class Cavity(Task):
    """The task of drawing a `CavityBatch` from a `CavityState`."""

    family = "cavity"  # the name of the module in each back end that carries the task out

    modes: int
    inputs: int  # the number of squeezed inputs
    rank: int  # the rank of the random displacement
    focus: int
    photons: float  # the mean number in a shot
    pure_share: float  # the share of those that is in the pure part
    occupied: float  # the number of occupied modes, on average over a shot's steps
    brightest: float  # the largest mean count

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The names of the tests that a GPU must pass before it gets this task."""
        return "random numbers", "cavity"

    @property
    def graph_size(self) -> int:
        """The number of matrix entries that all shots share, which stay on a GPU.

        They are those of B and U, and of two tables in `CavityState.law`. Each table has a row for
        the mean and one for each number of ξ. One has a column for each mode, and the other for
        each input.
        """
        return (self.modes + self.rank + 1) * (self.modes + self.inputs)

    @property
    def normals(self) -> int:
        """The number of a shot's standard normal numbers: two for each mode, and then ξ.

        They are generated in pairs, so the number is rounded up to an even one.
        """
        return 2 * self.modes + self.rank + self.rank % 2

    @property
    def panel(self) -> int:
        """The number of shots that share one matrix product on the CPU.

        A product's rounding can depend on its shape, and a shot must come out the same in any
        batch. So even a single shot pays for a whole panel, which is therefore kept smaller where
        the modes are many.
        """
        return 128 if self.modes <= 1024 else 16

    @property
    def rounds(self) -> int:
        """How often the modes send their messages before a step. They also do so once after it.

        A larger focus asks for more accuracy, so it gets one round from 6 photons on, two from 10
        on, and three at 14.
        """
        return max(0, self.focus - 2) // 4

    @property
    def threshold(self) -> float:
        """A mode sends its message again once ν·|Δy|²/|x| passes this.

        Δy is the change of its y since it was last sent, so ν·|Δy|² is the sum of the squared
        errors that this leaves in the others' fields. The division by |x| and the formula below are
        empirical. A lower threshold gives fresher fields for more work, so it falls as the focus
        grows.
        """
        return 2.3e-3 / self.modes**0.25 * 2.0 ** (-0.75 * self.focus)

    @property
    def most_surprise(self) -> float:
        """Mean fields may make a mode's outcome z at most exp(this) times rarer than the likeliest.

        In exact sampling that exponent passes x with a chance of about exp(−x) at each mode. The
        limit grows with the modes, so that it touches only about two exact shots in a thousand:
        from six modes on, modes·exp(−limit) is 6·exp(−8).
        """
        return 8 + math.log(max(1, self.modes / 6))

    @property
    def second_orders(self) -> int:
        """How many rows of the focus's response matrix R are taken to the second order.

        That is none, the row of the mode at hand, or all of them.

        R_ab = Σⱼ B_aj·χⱼ·B_jb is the edge that the modes j outside the focus add between a and b.
        The second order also has the paths through two such modes. Each row of it costs a sum over
        all pairs of occupied modes, so only a large focus gets it.
        """
        return 0 if self.focus < 8 else 1 if self.focus < 10 else self.focus + 1

    def step_work(self, occupied: float) -> float:
        """Estimate the work of one step, with so many occupied modes behind it."""
        focus, sent = min(self.focus, self.photons), 1 + self.rounds
        # `due` estimates the messages that a step sends again, and `sums` counts the focus's sums
        # over the occupied modes: one for each loop, and one for each edge in the lower triangle,
        # of the focus and the mode at hand. The numerical factors are empirical weights.
        due = 1.3 * self.pure_share**2 * occupied / self.modes / self.threshold
        sums = (min(focus, occupied) + 1) * (min(focus, occupied) + 4) / 2
        each = 20 * sent + 0.7 * sums + 2.5 * min(due, sent * occupied)
        each += 1.5 * occupied * min(self.second_orders, occupied)
        # The terms are a fixed overhead, the table over the focus's subsets, the passes over the
        # occupied modes, and the search for the count, which grows with the mode's brightness.
        return 1000 + 2.5 * (focus + 4) * 2.0**focus + (occupied + 16) * each + 60 * self.brightest

    @property
    def work(self) -> float:
        """The estimated work of one shot, with its dense matrix products."""
        # The occupied modes grow from 0 to twice their mean. The shares are about 1 ± 1/√3, the two
        # points of Gauss's rule for the mean over that range. The 500 and the 1/3 for the products
        # are empirical weights. For each mode, the products run over the modes for B·z and over the
        # rank for γ, and 4·inputs is an allowance for those with U.
        steps = sum(self.step_work(share * self.occupied) for share in (0.4, 1.6)) / 2
        return self.modes * (steps + 500 + (self.modes + 4 * self.inputs + self.rank) / 3)


@dataclass(frozen=True, eq=False)
class CavityState(Shared):
    """A pure part and its random displacement, in the working precision."""

    law: HeterodyneLaw  # the distribution of z and γ, with U as `unitary` and λ as `values`
    pairing: Array  # B, with zeros on its diagonal
    diagonal: Array  # the entries B_kk
    strengths: Array  # ν of each mode: Σ|B|² over its edges to the others
    stiffness: Array  # κ of each mode: a resonance of its response is capped at 1/κ
    widest_edges: Array  # the largest |E| that mean fields may give each mode's conditional
    ceilings: Array  # the largest count that a step with mean fields may give each mode

    @classmethod
    def of(cls, law: HeterodyneLaw, single_modes: SingleModes, threads: int) -> "CavityState":
        """Multiply out B, and find each mode's caps. The work is shared by so many `threads`.

        `single_modes` has the moments of each mode alone, for the same state as `law`.
        """
        modes, dtype = len(law.unitary), law.unitary.dtype
        # This raises an error if B does not fit. `setting` writes method='cavity' for its message,
        # in the form of Python or of the command line.
        require_memory(
            dtype.itemsize * modes**2, f"{setting('method', 'cavity')}, to set up {modes} modes,"
        )
        pairing, diagonal = np.empty((modes, modes), dtype), np.empty(modes, dtype)
        strengths, fourths, widest = np.empty((3, modes), law.values.dtype)

        def multiply(own: slice) -> None:
            # B is symmetric, so these rows are computed only from the diagonal on, and mirrored.
            product = (law.unitary[own] * law.values) @ law.unitary[own.start :].T
            diagonal[own] = product.diagonal()
            np.fill_diagonal(product, 0)
            pairing[own.start :, own], pairing[own, own.start :] = product.T, product

        def measure(own: slice) -> None:
            squares = pairing[own].real ** 2 + pairing[own].imag ** 2
            strengths[own], fourths[own] = squares.sum(axis=1), (squares**2).sum(axis=1)
            widest[own] = _widest_edges(law.unitary[own], law.values)

        parts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, modes, _ROWS_AT_ONCE)]
        # The threads share out fixed parts, so the result does not depend on their number. For the
        # same reason BLAS gets one thread. `in_threads` runs the calls, and `list` waits for all.
        with one_blas_thread():
            for stage in (multiply, measure):
                list(in_threads([partial(stage, own) for own in parts], threads))
        # κ = ν·min(1, (25/neighbours)^¼), where a mode has ν²/Σ|B|⁴ neighbours.
        stiffness = np.minimum(strengths, np.sqrt(strengths) * (_FEW_NEIGHBOURS * fourths) ** 0.25)
        return cls(law, pairing, diagonal, strengths, stiffness, widest, _ceilings(single_modes))

    def outcomes(self, normals: Array) -> tuple[Array, Array]:
        """Turn each shot's normal numbers into its heterodyne outcomes z and its loops γ."""
        modes, law, normals = len(self.pairing), self.law, normals.astype(self.strengths.dtype)
        # `normals` is shots × `Cavity.normals`. The law wants ξ behind a 1, which picks up the mean
        # of γ, and the first 2·modes numbers as one complex number for each mode. `law.gamma` has
        # 1 + rank rows, so the slice drops any number that only rounds the count up.
        xi = np.insert(normals[:, 2 * modes :][:, : len(law.gamma) - 1], 0, 1, axis=1)
        return law.outcomes(xi, normals[:, : 2 * modes].view(self.pairing.dtype))

    def begin(self, normals: Array) -> tuple[Array, Array]:
        """Turn each shot's normal numbers into its heterodyne outcomes z and its loops g.

        g_k = γ_k + Σ_{j>k} B_kj·z_j is the loop that mode k has when its turn comes. The earlier
        modes have then given up their z for counts, and act through the focus and the mean fields
        instead.
        """
        modes, (z, g) = len(self.pairing), self.outcomes(normals)
        for first in range(0, modes, _ROWS_AT_ONCE):
            own, later = slice(first, end := first + _ROWS_AT_ONCE), slice(end, modes)
            g[:, own] += z[:, own] @ np.triu(self.pairing[own, own]).T
            g[:, own] += z[:, later] @ self.pairing[own, later].T
        return z, g


def _widest_edges(rows: Array, values: Array) -> Array:
    """Return the cap on |E| for the modes with these rows of U, where B = U·diag(values)·Uᵀ.

    A Gaussian with the self-edge E has the heterodyne variance 1/(1 − |E|) along its wide axis, in
    units of the vacuum's. Measuring other modes cannot make that larger than it is in the pure
    part as a whole, where it is 1 + ⟨a†a⟩ + |⟨aa⟩|.
    """
    # An input with the value t = tanh r has |⟨aa⟩| = t/(1 − t²), and ⟨a†a⟩ is t times that.
    anomalous = values / (1 - values**2)
    excess = np.abs(rows) ** 2 @ (values * anomalous) + np.abs(rows**2 @ anomalous)
    # `excess` is each mode's ⟨a†a⟩ + |⟨aa⟩|, and this solves variance = 1/(1 − |E|) for |E|.
    return 1 - 1 / (1 + excess + _SPARE_WIDTH)


def _ceilings(modes: SingleModes) -> Array:
    """Return for each mode a count that its own exact distribution all but never exceeds.

    By Chernoff's bound, P(n ≥ N) ≤ ⟨tⁿ⟩/t^N for every t > 1 at which that mean is finite. It has a
    closed form along the mode's two principal quadratures, and the best of a grid of t is taken.
    """
    # `modes` has each mode's mean amplitude, and n = ⟨a†a⟩ and m = ⟨aa⟩ about it. A quadrature with
    # the excess e = n ± |m| and the amplitude a gives ⟨tⁿ⟩ the factor
    # exp(g·a²/(1 − g·e))/√(1 − g·e), where g = t − 1. `turned` has the two a as its real and its
    # imaginary part.
    excesses = modes.n + np.abs(modes.m) * [[1], [-1]]
    turned = modes.amplitude * np.exp(-0.5j * np.angle(modes.m))
    # The grid is g = 1/(the larger e + a margin), which keeps g·e below 1. Every g gives a valid
    # bound, so its range is simply chosen wide. The arrays are grid × quadratures × modes.
    margins = np.geomspace(1e-9, 1e4, 64)[:, None, None] * (1 + excesses[0])
    gains = 1 / (excesses[0].clip(0) + margins)  # t − 1
    left = 1 - gains * excesses
    logs = gains * np.stack([turned.real, turned.imag]) ** 2 / left - np.log(left) / 2
    # This is the N at which the bound equals _RULED_OUT.
    counts = (logs.sum(axis=1) - np.log(_RULED_OUT)) / np.log1p(gains[:, 0])
    return counts.min(axis=0).clip(1, 2**31 - 1).astype(np.int32)


@dataclass
class CavityBatch(Rows):
    """Attempts at shots. A back end fills in `counts` and `conditionals`."""

    shots: Array  # each row's number in the run
    attempts: Array  # the number of its try, since a condition may reject a shot
    counts: Array  # shots × modes
    conditionals: Array  # shots × modes × (focus + 5) for an audit, or else shots × 0 × 0
    key: Array  # the seed's key, which with those two fixes a row's random numbers

    @classmethod
    def of(
        cls, task: Cavity, key: Array, shots: Array, attempts: Array, reports: bool = False
    ) -> "CavityBatch":
        """Allocate a batch. If it `reports`, it also keeps every step's conditional."""
        shape = (task.modes, COEFFICIENTS + task.focus + 1) if reports else (0, 0)
        counts = np.zeros((len(shots), task.modes), dtype=np.int32)
        return cls(shots, attempts, counts, np.zeros((len(shots), *shape), dtype=complex), key)

    def part(self, rows: slice) -> "CavityBatch":
        """Return a view of some rows. The key belongs to all rows, so it stays whole."""
        return replace(super().part(rows), key=self.key)
