"""Meet a herald by taking its photons out of the state first, so that no attempt misses it.

A *herald* is the condition that some modes have given readings. A *tilt* makes it likelier by
reweighting each photon of a mode (`set_up.py`). But the counts still scatter, so no tilt makes a
herald of many modes likely, nor an odd count in light that is so weak that it comes in pairs.

The state is a mixture of exp(a†Ba†/2 + γ·a†)|0⟩. A shot starts from normally distributed *fields*:
z, which holds the conjugates of the modes' heterodyne outcomes, and the *loops* g = γ + B·z. The
*vertices* are a hafnian's rows, the entries of B are its edges, and lHaf is the loop hafnian
(`mode_by_mode/reading.py`).

To *take out* hᵢ photons is to apply aᵢ to the state hᵢ times, and to add them to the mode's count
in the end. Each aᵢ differentiates the heterodyne amplitude exp(zᵀBz/2 + γᵀz) by zᵢ. Together they
multiply it by p = lHaf(B with the loops g), which has hᵢ copies of each vertex i. So the fields
have their usual normal density times |p|². Only the heralded modes' loops enter p, and they follow
from two real normal numbers for each mode. These numbers are drawn one after another. With the
later ones averaged out, |p|² is a loop hafnian of twice the size, and a polynomial in the number at
hand.

A mode whose count the herald fixes must then be empty. That sets its z to 0, since the vacuum is
the coherent state of the outcome 0. A click takes out one photon. That weighs a mode of n photons
by n, which is undone by keeping the shot with the chance 1/n. Only this can reject an attempt.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.program import Program
from gpugbs._core import random
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.sweeps import task_for
from gpugbs._methods.chain import hermite
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.mode_by_mode.head_start import HeadStart

# This is the most photons that are taken out. The limit is chosen, since the hafnians of more could
# lose their digits.
MOST_SUBTRACTED = 24
_ROUNDING = 1e-13  # a part of a field that is this small beside the whole field is rounding noise
# A probability that is found in two ways may differ by this share, so that it has six digits.
_TOLERANCE = 1e-6
# Listing a hafnian and reading its value take as long as so many complex multiply-adds. The figure
# is empirical.
_READING_WORK = 300.0
# This is the memory for the hafnians that are listed at once.
_BATCH_BYTES = 1 << 25


def _vertices(copies: Array) -> Array:
    """List the vertices of |p|². Each photon of the i-th of k lit modes brings i and i + k.

    `copies` has the photons of each mode that has any, which is then called *lit*. Vertex i belongs
    to p, and i + k to its conjugate. They alternate so that a mode's photons form equal pairs,
    which make the hafnian cheaper (`_backends/tasks/counting.py`).
    """
    lit = np.arange(len(copies)).repeat(copies)
    return np.column_stack([lit, lit + len(copies)]).ravel()


def subtraction_task(readings: Array) -> Program:
    """Return the hafnian that a herald with these readings needs.

    The result is a back end's task for the loop hafnian of |p|², and its `work` estimates its time.
    """
    return task_for(_vertices(readings[readings > 0]).tolist(), loops=True)


def subtraction_work(readings: Array) -> float:
    """Estimate the work for one shot. A mode's two numbers move its own loop and all later ones.

    A number's polynomial has twice the degree of the photons that it moves, and takes one hafnian
    for each coefficient. The unit is the time of a complex multiply-add.
    """
    # The sums from the last lit mode backwards count the photons that each mode's numbers move.
    degrees = 2 * readings[readings > 0][::-1].cumsum()
    return float(2 * (degrees + 1).sum() * (subtraction_task(readings).work + _READING_WORK))


class _Step(NamedTuple):
    """One of the normal numbers that the heralded modes' loops depend on."""

    pull: Array  # what it adds to each field
    slopes: Array  # what it adds to the loops of the lit modes, with rounding noise set to 0
    graph: Graph  # the edges of |p|², averaged over the later numbers
    degree: int  # of that average, as a polynomial in this number


class Subtraction:
    """The part of a shot that the herald decides. It depends on neither seed nor machine."""

    def __init__(
        self, law: FieldLaw, pairing: Array, copies: Array, is_settled: Array, log_weight: float
    ) -> None:
        """Plan the steps that draw the normal numbers, from the untilted `law` of the fields.

        `pairing` is B, and all arguments have the modes in the order of measurement. `copies` has
        the photons to take out of each mode, which is *lit* if there are any. `is_settled` marks
        the modes that are known to hold no further photon.

        `log_weight` is the logarithm of the mean of |p|², as the herald's probability implies it.
        If a click has been subtracted, it is only a lower bound, since that mean counts a mode of n
        photons n times, and the probability counts it once.

        The `law` makes the fields a linear function of standard normal numbers, about their mean
        `centre`. Its `dependence` gives what each number adds to some reals of the fields, as reals
        × numbers, and `moved` gives what a vector of such numbers adds to all of them.
        """
        self.copies, self.is_settled, self._log_weight = copies, is_settled, log_weight
        lit, empty = np.flatnonzero(copies), np.flatnonzero(is_settled)
        self.clicked = np.flatnonzero((copies > 0) & ~is_settled)
        self._vertices, self._task = _vertices(copies[lit]), subtraction_task(copies)

        # The fields are pairs of reals: first every mode's z, and then every mode's g. `reals`
        # picks the z of the settled modes, and then the g of the lit ones. The law's normal numbers
        # are turned into new ones, along `directions`, so that each of these reals depends only on
        # the new numbers up to its own, through the triangular `factor`. `pulls` has what each new
        # number adds to all fields.
        reals = (2 * np.append(empty, len(copies) + lit)[:, None] + np.arange(2)).ravel()
        directions, factor = _triangular(law.dependence(reals))
        pulls, fixed = np.array([law.moved(each) for each in directions]), 2 * len(empty)
        # The first `fixed` numbers are not random. They take the values that make the settled z
        # zero. There is one for each of those reals, since every z has vacuum noise of its own.
        zeroing = np.linalg.solve(factor[:fixed, :fixed], -law.centre[reals[:fixed]])
        centre = law.centre + zeroing @ pulls[:fixed] if fixed else law.centre
        # What is left of the law does not move along these directions any more, since a stretch of
        # −1 multiplies the normal numbers' part along its direction by 0. The sampler draws
        # the rest of the fields from it, and `head_start` supplies this part.
        self.law = law._replace(
            centre=centre, directions=directions, stretches=-np.ones(len(directions))
        )

        # `_loops` has the lit modes' g while all the other new numbers are 0. `slopes` is lit
        # modes × those numbers, and joins the rows for Re g and Im g into what each number adds to
        # g.
        self._loops = centre.view(complex)[len(copies) + lit]
        slopes = factor[fixed::2, fixed:] + 1j * factor[fixed + 1 :: 2, fixed:]
        self._steps = []
        for index, pull in enumerate(pulls[fixed:]):
            own, later = slopes[:, index], slopes[:, index + 1 :]
            # Averaging over the later numbers turns the covariances of the loops into further
            # edges, by Wick's theorem. Their share δ of the loops adds ⟨δ·δᵀ⟩ to the edges within
            # p, and gives the edges ⟨δ·δᴴ⟩ between p and its conjugate.
            pairs, hops = pairing[np.ix_(lit, lit)] + later @ later.T, later @ later.conj().T
            edges = np.block([[pairs, hops], [hops.conj(), pairs.conj()]])
            # Each photon whose loop this number moves adds one power to p, and one to its
            # conjugate.
            degree = 2 * int(copies[lit][own != 0].sum())
            # The leading axis of length 1 says that all shots share these edges.
            self._steps.append(_Step(pull.view(complex), own, Graph(edges[None]), degree))

    def head_start(self, backend: Bounded, key: Array, shots: Array, attempts: Array) -> HeadStart:
        """Draw the normal numbers that the herald weighs, for each of these attempts.

        Row i is attempt `attempts[i]` at the shot `shots[i]`, which with `key` selects its random
        numbers. The result holds what those add to each attempt's fields, as shots × fields.
        """
        shifts = np.zeros((len(shots), 2 * len(self.copies)), dtype=complex)
        # Each step takes one uniform number. SUBTRACTED, like KEPT below, names a sequence of
        # random numbers that serves no other purpose.
        uniforms = random.uniforms(key, shots, attempts, random.SUBTRACTED, len(self._steps))
        # A shot has up to about as many hafnians as vertices, and is allowed 80 bytes for each
        # vertex.
        size = max(1, _BATCH_BYTES // (80 * (len(self._vertices) + 1) ** 2))
        for rows in (slice(first, first + size) for first in range(0, len(shots), size)):
            self._draw(backend, uniforms[rows], shifts[rows])
        # This record tells the sampler of the other modes what the herald has decided.
        return HeadStart(self.copies, self.is_settled, shifts)

    def keeps(self, key: Array, shots: Array, attempts: Array, counts: Array) -> Array:
        """Say which attempts stand, given their whole counts. Only a click can end one.

        `counts` is attempts × modes, with the subtracted photons included. An attempt stands with
        the chance 1/∏n, over the counts n of the heralded clicks.
        """
        if not len(self.clicked):
            return np.ones(len(shots), dtype=bool)
        uniforms = random.uniforms(key, shots, attempts, random.KEPT, 1)[:, 0]
        return uniforms * counts[:, self.clicked].prod(axis=1, dtype=float) < 1

    def _draw(self, backend: Bounded, uniforms: Array, shifts: Array) -> None:
        """Add each number's pull to `shifts`.

        The mean of each polynomial must equal the value of the one before, at the number that was
        drawn. That shows whether the hafnians have kept their digits.

        Each number x has the normal density times a polynomial F(x), which is |p|² averaged over
        the later numbers. `uniforms` is shots × steps. F is taken in the unit exp(`log_unit`),
        which keeps it in range, and `expected` is what its mean should be in that unit.
        """
        loops = np.tile(self._loops, (len(shifts), 1))
        log_unit = np.full(len(shifts), self._log_weight)  # of the previous polynomial's mean
        expected, slack = np.ones((2, len(shifts)))
        for index, step in enumerate(self._steps):
            # This raises an error if the work runs in the background and has been given up.
            stop_if_abandoned()
            values = self._values(backend, step, loops, log_unit)
            # This draws x from the normal density times F. `value` is F(x), and `mean` is the mean
            # of F for a standard normal argument.
            x, value, mean = hermite.draw(values, uniforms[:, index])
            # The first mean is compared with the herald's probability. With a click, that is only a
            # lower bound, so the mean may be larger.
            is_bound = index == 0 and len(self.clicked) > 0
            gaps = expected - mean if is_bound else np.abs(expected - mean)
            if not ((gaps <= _TOLERANCE * slack) & (mean > 0)).all():
                raise CapacityError(
                    "the herald cannot be met to six digits in double precision: its terms cancel "
                    "too heavily, or the light is too weak"
                )
            # `hermite.draw` finds F(x)·exp(−x²/2) with about the same absolute error at every x,
            # and multiplies by exp(x²/2). The next test allows for that factor, as its `slack`.
            log_unit, expected, slack = log_unit + np.log(mean), value / mean, np.exp(x * x / 2)
            loops += x[:, None] * step.slopes
            shifts += x[:, None] * step.pull

    def _values(self, backend: Bounded, step: _Step, loops: Array, log_unit: Array) -> Array:
        """Return the mean of |p|² at each node of this step, as shots × nodes, in these units.

        The *nodes* are the values of the step's number at which `hermite.draw` needs the
        polynomial. `loops` is shots × lit modes, with the earlier numbers in it, and the unit is
        exp(`log_unit`).
        """
        # `own` is shots × nodes × lit modes. `both` has a row of loops for each hafnian, with those
        # of p and then those of its conjugate.
        own = loops[:, None] + hermite.nodes(step.degree)[:, None] * step.slopes
        both = np.concatenate([own, own.conj()], axis=2).reshape(-1, 2 * own.shape[2])
        # Every row of the batch has the same vertices and edges, and its own loops. The back end
        # leaves each hafnian, times a positive scale, in `amplitudes`, and `log_sizes` gives
        # log|hafnian| without that scale.
        batch = Batch.placed(
            np.broadcast_to(self._vertices, (len(both), len(self._vertices))), both
        )
        backend.execute(self._task, step.graph, batch)
        # Sizes are divided as logarithms, since they may be out of range. The hafnians are real,
        # and one that rounding has made negative keeps its sign.
        logs = batch.log_sizes().reshape(own.shape[:2]) - log_unit[:, None]
        return np.copysign(np.exp(logs), batch.amplitudes.real.reshape(logs.shape))


def _triangular(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal directions Q and a lower triangular factor L with rows = L·Q.

    This is Gram and Schmidt's method. A row that the earlier ones span adds no direction, so that
    rounding decides nothing.

    Q has a direction in each row, and L is rows × directions. Each row is orthogonalised against
    the earlier directions, and what is left counts as new if it is ten times above the rounding
    noise. Entries of L that are only noise are set to 0, so that they raise no polynomial's degree.
    """
    directions, sizes = np.zeros((0, rows.shape[1])), np.linalg.norm(rows, axis=1)
    for rest, size in zip(rows, sizes, strict=True):
        for _ in range(2):  # the second pass makes it orthogonal to rounding
            rest = rest - (directions @ rest) @ directions
        if (left := math.sqrt(rest @ rest)) > 10 * _ROUNDING * size:
            directions = np.vstack([directions, rest / left])
    factor = rows @ directions.T
    return directions, np.where(np.abs(factor) > _ROUNDING * sizes[:, None], factor, 0)
