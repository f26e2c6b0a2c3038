"""The probability of a click pattern: the torontonian.

Given that the other modes are dark, the clicked modes K have an excess X and a centre d, and

    P(K) = P(the others are dark)·Σ_{S ⊆ K} (−1)^|S| · exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S)

X = (V − I)/2 for the covariance matrix V, of which the vacuum's is I, and d is half the mean. A
mode is *dark* if it does not click, and a term of the sum is the chance that the modes S are dark.
No term exceeds 1, and each click of probability p cancels about log₁₀(2/p) digits. So the sum is
taken in as many digits as its error bound demands. One that the rounding of X spoils is taken again
in decimal arithmetic, and a mode that is coupled to no other has a closed form.

A *back end* is the CPU or a GPU, and `Bounded` is one with a bound on its memory. It takes that sum
in numbers of a chosen *width*, which is the doubles in one number. Width 1 is double precision, 2
is double-double, and greater widths are in fixed point. `rounding_of` gives a width's error in one
operation, and `work_of` its work for one term.

`_states/moments.py` defines X and d. Here they are made from the state's Bargmann *form*
(`_states/bargmann.py`). That holds the matrix B (`pairing`), which pairs photons, the matrix C
(`mixing`), which makes the state mixed, and the vector γ (`loops`), which displaces it. `form.at`
keeps only some modes' rows and columns, which is the state given that the others are dark.
A = X·(I + X)⁻¹ is called the *deficit*, and b = (I + X)⁻¹·d.

A pattern may have up to 32 clicks in coupled modes. That limit holds where double-double arithmetic
is enough, as for bright states. It is 30 clicks if the sum needs 35 digits, and 28 if it needs 90.

The *weight* of a pattern s is p(s)/p(0), its probability over that of the vacuum. A *group* is a
set of modes that are coupled to each other and to no others, and `form.groups` lists the modes of
each. To *shake* a matrix is to change its entries at random by some tens of roundings
(`_matrices/twice.py`). Work is time, in complex multiply-adds.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.batch import photon_positions
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import StateStack, Torontonian
from gpugbs._backends.tasks.widths import DOUBLE_DOUBLE, rounding_of, width_for, work_of
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.expansion import HOST
from gpugbs._matrices.twice import gaps, shaken
from gpugbs._measurement.detectors import CLICKS
from gpugbs._probabilities import differences, few_clicks
from gpugbs._probabilities.few_modes import in_few_modes
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._probabilities.vacuum import quadratures
from gpugbs._probabilities.waiting import announce
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.state import State

# The limits and tolerances from here on are chosen.
MAX_CLICKS = 32  # in one group of coupled modes
# One pattern may take twice the work of the most clicks in double-double numbers.
_MOST_WORK = 2 * 2.0**MAX_CLICKS * work_of(DOUBLE_DOUBLE)
_RELATIVE_ERROR = 1e-9  # the error that the arithmetic may add to a sum
_SMALLEST = 1e-300  # a smaller sum would be about to underflow
_SUSPECT = 1e-7  # a sum this far below `_size_of_terms` may show the rounding of X
_STEADY = 1e-8  # the most that `shaken` may move a sum that is kept
_BRIGHT = 50.0  # roughly the photons above which a mode's rounding errors need extra care
_FEW_QUADRATURES = 128  # a group with no more is judged for brightness as a whole
# A stack of patterns is cut into parts whose matrices have so many entries, to bound the memory.
_ENTRIES_AT_ONCE = 1 << 22


class _ClickLaw:
    """The click patterns of one coupled group, as multiples of its vacuum probability.

    Its matrices have the quadratures of the whole group, in the order x₁ … x_m, p₁ … p_m.
    """

    def __init__(self, form: Bargmann) -> None:
        # These are B, C and γ in the real basis of the quadratures, where B + C is A and γ is b.
        self.form, (pairing, mixing, self.b) = form, form.quadratures()
        self.deficit = pairing + mixing  # A, whose small entries are accurate
        self.inverse = np.eye(len(self.b)) - self.deficit  # (I + X)⁻¹

    def _light(self, own: Array) -> float:
        """Return about the photons of the brightest mode, among these quadratures or among all.

        A small group is judged once, as a whole, and that serves for all its patterns. For a large
        one the inverse would take too long, so only the quadratures `own` are taken.
        """
        if len(self.b) > _FEW_QUADRATURES:
            return _brightest(self.inverse[own[:, None], own], self.b[own])
        return self._light_of_all

    @cached_property
    def _light_of_all(self) -> float:
        return _brightest(self.inverse, self.b)

    def _given_others_dark(self, deficit: Array, b: Array) -> tuple[Array, Array, Array]:
        """Return X and d of the clicked modes, and log P(the others are dark)/p(0).

        The arguments are A and b on the clicked modes' quadratures, with a first axis for the
        patterns. Finding the other modes dark just deletes their rows from A and b. So
        X = (I − A)⁻¹·A and d = (I − A)⁻¹·b, and the ratio of probabilities is
        exp(bᵀ·d)/√det(I − A).
        """
        inverse = np.eye(b.shape[1]) - deficit
        solved = np.linalg.solve(inverse, np.concatenate([deficit, b[..., None]], axis=2))
        excess, centre = solved[..., :-1], solved[..., -1]
        # Solving multiplies the rounding errors by I + X. So the error of each column lies along
        # the state's wide quadratures, where it is small beside I + X, and harmless. Symmetrising
        # mixes the columns, and so spreads that error to the narrow quadratures. A bright state
        # therefore takes a formula that is symmetric by itself.
        is_wide = np.abs(excess).max(axis=(1, 2), keepdims=True) > _BRIGHT
        excess = _symmetrised(excess)
        if is_wide.any():
            excess = np.where(is_wide, _from_cholesky(inverse, deficit), excess)
        return excess, centre, (b * centre).sum(axis=1) - np.linalg.slogdet(inverse)[1] / 2

    def log_if_tiny(self, clicked: list[int]) -> float | None:
        """Return the log weight of one pattern, if it has few clicks and doubles are enough.

        `clicked` lists the modes that click. None tells the caller to use `log_weights`.
        """
        if not 0 < len(clicked) <= few_clicks.MOST_CLICKS:
            return None
        # These are the indices of each clicked mode's x and p.
        own = np.array([mode + half for mode in clicked for half in (0, self.form.modes)])
        if (light := self._light(own)) > _BRIGHT:
            return None
        # `work` is scratch memory, with a matrix for each subset of the clicks. The call sums the
        # weight in doubles, with one term for each subset.
        work = np.empty((1 << len(clicked), len(own) + 1, len(own) + 1))
        total, magnitude = few_clicks.torontonian(self.inverse, self.b, own, work)
        # Each term is rounded in every step of its elimination, and brightness magnifies that.
        # `magnitude` is Σ|term|, and 2e-16 is about a double's relative precision. The factor for
        # the brightness is a rough model, and not a strict bound.
        error = 2e-16 * magnitude * (len(own) + 1) * (1 + 2 * light) ** 2
        return math.log(total) if error <= _RELATIVE_ERROR * total else None

    def log_weights(self, backend: Bounded, clicked: Array) -> Array:
        """Return log p(s)/p(0) for each row of `clicked`, which lists the modes that click.

        The sums are exact for X as it is rounded to doubles. Where a sum is so far below
        `_size_of_terms` that this rounding could show, it is taken again with other roundings. If
        it moves, it is computed from B and C in decimal arithmetic.
        """
        # `own` has a row for each pattern, with the indices of each clicked mode's x and p.
        own, logs = quadratures(clicked, self.form.modes), np.full(len(clicked), -np.inf)
        deficit, b = self.deficit[own[:, :, None], own[:, None, :]], self.b[own]
        # A mode cannot click if nothing is left to light it, as where a graph has no edge.
        # The columns alternate between x and p. Patterns outside `rows` keep the weight 0.
        is_lit = deficit.any(axis=2) | (b != 0)
        rows = np.flatnonzero((is_lit[:, ::2] | is_lit[:, 1::2]).all(axis=1))
        if len(rows) < len(logs):
            deficit, b = deficit[rows], b[rows]
        excess, centre, log_dark = self._given_others_dark(deficit, b)
        sums = _alternating_sums(backend, excess, centre)
        # `doubts` and `sums` are indexed like `rows`. A sum of 0, which was too small to resolve,
        # is always in doubt, and never counts as steady.
        doubts = np.flatnonzero(~(sums > _SUSPECT * _size_of_terms(excess, centre)))
        if len(doubts):
            # Both A and the X that follows from it are shaken, each with noise of its own.
            excess, centre, _ = self._given_others_dark(shaken(deficit[doubts]), b[doubts])
            again = _alternating_sums(backend, shaken(excess, seed=1), centre)
            with np.errstate(divide="ignore"):
                # `gaps` takes two logarithms, and returns the relative difference of the values.
                is_steady = gaps(np.log(again), np.log(sums[doubts])) < _STEADY
            doubts = doubts[~(is_steady & (again > 0))]
            # This only keeps the logarithm below finite. These entries are replaced afterwards.
            sums[doubts] = 1
        logs[rows] = log_dark + np.log(sums)
        for at in doubts:
            # Given that the others are dark, the clicked modes' vacuum has the log probability
            # −log_dark. `NearVacuum` holds their generating function, and `log_sum` takes the
            # alternating sum from it in as many decimal digits as it needs. It returns the whole
            # log weight, for threshold detectors (CLICKS) that all read 1.
            near_vacuum = NearVacuum.of_form(self.form.at(clicked[rows[at]]), -log_dark[at])
            logs[rows[at]] = differences.log_sum(
                near_vacuum, CLICKS, np.ones(clicked.shape[1], int)
            )
        return logs


def _brightest(inverse: Array, b: Array) -> float:
    """Return the largest excess of a quadrature plus the photons of the displacement."""
    # This is I + X, and its product with b is the centre d.
    husimi = np.linalg.inv(inverse)
    return float(husimi.diagonal().max() - 1 + np.sum((husimi @ b) ** 2))


def _symmetrised(matrices: Array) -> Array:
    """Take each entry of a solution from the smaller of its two columns, which has most digits.

    Entry (i, j) stands in column j, and its mirror image in column i. The error of a solved column
    is proportional to that column's largest entry.
    """
    sizes = np.abs(matrices).max(axis=-2)
    from_own = sizes[..., None, :] <= sizes[..., :, None]
    return np.where(from_own, matrices, matrices.swapaxes(-1, -2))


def _from_cholesky(inverse: Array, deficit: Array) -> Array:
    """Return X = A + A·(I − A)⁻¹·A as a Gram matrix, which is symmetric and keeps narrow axes.

    `inverse` is I − A = L·Lᵀ, so the second term is HᵀH for H = L⁻¹·A.
    """
    half = np.linalg.solve(np.linalg.cholesky(inverse), deficit)
    return deficit + half.swapaxes(1, 2) @ half


def _size_of_terms(excess: Array, centre: Array) -> Array:
    """Estimate the chance that all modes would click if nothing cancelled.

    The terms meant here are not those of the alternating sum, whose cancellation the wide numbers
    deal with. They are the products of entries of X and d that are left when it is expanded in
    powers of those. If these cancel too, as by interference, the rounding of X shows.

    The estimate takes the modes as independent and thermal, so that n photons click with the chance
    n/(1 + n). A quadrature's light is the norm of its row of X, which includes its correlations,
    plus d².
    """
    rows = np.sqrt(np.einsum("sij,sij->si", excess, excess)) + centre**2
    # This is a rough photon number of each mode, from its x and p. The weight is empirical, and
    # would be 0.5 for a lone thermal mode.
    light = 0.4 * (rows[:, ::2] + rows[:, 1::2])
    return np.prod(light / (1 + light), axis=1)


def _alternating_sums(backend: Bounded, excess: Array, centre: Array) -> Array:
    """Return the chance that all modes of each state click, or 0 if it is too small to resolve.

    `excess` and `centre` are stacks of X and d, with each mode's x and p adjacent. The width that a
    sum needs depends on its unknown value. So the value is guessed, the sum is taken in the width
    for that guess, and those sums whose error turns out too large are taken again.
    """
    count, clicks = len(centre), centre.shape[1] // 2
    diagonal = excess.diagonal(axis1=1, axis2=2)
    # `growth` is a term's error in units of one rounding. It rises with the modes that are
    # eliminated, with the brightest mode, and with the exponent, which is of the order of |d|². The
    # weights 10 and 30 are those of `click_totals.py`, and are empirical.
    growth = (clicks + 1) * 10 * (1 + diagonal.max(axis=1) + 30 * (centre**2).sum(axis=1))
    # A mode with n photons clicks with a chance of about n/(1 + n). The product is a first guess.
    photons = (diagonal / 2 + centre**2).reshape(count, clicks, 2).sum(axis=2).clip(1e-30)
    guess = np.maximum((photons / (1 + photons)).prod(axis=1), _SMALLEST)
    # A sum below this is left to the decimal arithmetic, which starts from more accurate entries.
    # The factor is chosen. Without a floor, a sum that is truly zero would be widened for ever.
    floor = np.maximum(1e-20 * guess, _SMALLEST)
    # `sizes` is Σ|term|. At first it is ∏(1 + P(dark)), as if the modes were independent.
    sums, sizes = np.zeros(count), (1 + 1 / (1 + photons)).prod(axis=1)
    pending, widths = np.arange(count), np.zeros(count, dtype=int)
    while len(pending):
        # Solve the formula for `errors` below for the rounding that is allowed, in floating point
        # and in fixed point. `width_for` returns the least width that meets the limit for its kind.
        # A sum that is taken again gets at least the next width.
        allowed = _RELATIVE_ERROR * guess[pending] / growth[pending]
        needed = width_for(allowed / sizes[pending], allowed / growth[pending] / 2.0**clicks)
        widths[pending] = np.maximum(needed, widths[pending] + 1)
        for width in np.unique(widths[pending]).tolist():
            _check_work(clicks, width)
            rows = pending[widths[pending] == width]
            # This tells the user how long so much work will take, if the wait is noticeable.
            announce(len(rows) * 2.0**clicks * work_of(width))
            # The back end writes each sum and its Σ|term| into the stack. The states have no data
            # in common, so `Shared` is empty.
            stack = StateStack(excess[rows], centre[rows])
            backend.execute(Torontonian(width), Shared(), stack)
            sums[rows], sizes[rows] = stack.chances, stack.sizes
        # Fixed-point numbers have an absolute error in each term, and floating-point ones a
        # relative one. So `terms` is Σ|term| in floating point. In fixed point it is the number of
        # terms, which this error model weights by `growth` once more, as a margin. A sum that is
        # not accurate enough gets a better guess, and is taken again in a greater width.
        terms = np.where(widths > DOUBLE_DOUBLE, growth * 2.0**clicks, sizes)
        errors = rounding_of(widths) * growth * terms
        # A sum that stands clear of its error is at least half of what was found. Any other may be
        # far below its error, and the next try looks at least six digits further down.
        guess = np.maximum(
            np.where(sums > 2 * errors, sums / 2, np.minimum(guess, 1e-6 * errors)), floor
        )
        pending = np.flatnonzero(~(errors <= _RELATIVE_ERROR * np.maximum(np.abs(sums), floor)))
    return np.where(sums > floor, np.minimum(sums, 1), 0)


def _check_work(clicks: int, width: int) -> None:
    """Refuse a pattern whose 2^clicks terms would take too long in numbers of this width."""
    if 2.0**clicks * work_of(width) > _MOST_WORK:
        digits = round(-math.log10(max(float(rounding_of(np.array(width))), _SMALLEST)))
        raise CapacityError(
            f"a pattern of {clicks} clicks in coupled modes cancels so heavily that it needs "
            f"{digits} digits, and with those the limit is "
            f"{int(math.log2(_MOST_WORK / work_of(width)))} clicks"
        )


@lru_cache(maxsize=1)
def _groups(form: Bargmann) -> list[tuple[Array, _ClickLaw]]:
    """Return each group of coupled modes, with its `_ClickLaw`.

    The result is kept for the latest state, since users often ask for one pattern at a time.

    Modes that are coupled to no other are left out, since `_log_lone_weights` takes them.
    """
    return [(modes, _ClickLaw(form.at(modes))) for modes in form.groups if len(modes) > 1]


def _log_lone_weights(form: Bargmann, modes: Array) -> Array:
    """Return log P(click)/P(dark) of modes that are coupled to no other."""
    # Here b and c are each mode's diagonal entries of B and C, and `loops` is its displacement γ.
    b, c, loops = form.pairing[modes, modes], form.mixing[modes, modes].real, form.loops[modes]
    # For one mode, det(I − A) = (1 − c)² − |b|² = 1 − `deficit`, which is a number here and not the
    # matrix A. `offset` is the exponent of `_given_others_dark`. `log_gains` is −log P(dark), and
    # the result is log(1/P(dark) − 1).
    deficit = c * (2 - c) + np.abs(b) ** 2
    offset = ((1 - c) * np.abs(loops) ** 2 + (b.conj() * loops**2).real) / (1 - deficit)
    log_gains = offset - np.log1p(-deficit) / 2
    with np.errstate(divide="ignore"):
        return log_gains + np.log(-np.expm1(-log_gains))


def log_click_probabilities(state: State, patterns: Array, device: str = "cpu") -> Array:
    """Return the log probability of each click pattern of a state without internal modes.

    Such a state has just one mode at each detector. `state.expansion` supplies its form.
    `in_few_modes` calls its last argument with the form of the modes that some patterns need, those
    modes' indices, and the patterns' columns for them. It then adds log p(0) to the log weights.
    """
    return in_few_modes(
        state.expansion, patterns, lambda form, _, own: log_click_weights(form, own, device)
    )


def log_click_weights(form: Bargmann, patterns: Array, device: str) -> Array:
    """Return log p(s)/p(0) for each click pattern.

    `patterns` is shots × modes, with 1 for a click. The weights of independent groups multiply.
    """
    groups = _groups(form)
    # One pattern of a single group may skip the back end, if the device allows the CPU (HOST).
    if len(patterns) == 1 and device in HOST and len(form.groups) == len(groups) == 1:
        log = groups[0][1].log_if_tiny(patterns[0].nonzero()[0].tolist())
        if log is not None:
            return np.array([log])
    totals = [patterns[:, modes].sum(axis=1) for modes, _ in groups]
    if (most := max((each.max(initial=0) for each in totals), default=0)) > MAX_CLICKS:
        raise CapacityError(
            f"a pattern has {most} clicks in coupled modes, and the limit is {MAX_CLICKS}"
        )
    # The widths are not known yet. The device is chosen by the work in double-double numbers, and
    # the task only says what kind of sum it must be able to run. Numbers of every width are made of
    # doubles, hence the precision "double".
    work = work_of(DOUBLE_DOUBLE) * sum(np.exp2(each, dtype=float).sum() for each in totals)
    backend = select_backend(device, "double", work=work, tasks=[Torontonian(width=1)])
    result = np.zeros(len(patterns))
    if lone := [modes[0] for modes in form.groups if len(modes) == 1]:
        weights = _log_lone_weights(form, np.array(lone))
        result += np.where(patterns[:, lone], weights, 0).sum(axis=1)
    for (modes, group), clicks in zip(groups, totals, strict=True):
        for count in np.unique(clicks[clicks > 0])[::-1].tolist():  # any refusal comes first
            rows = np.flatnonzero(clicks == count)
            # A pattern's matrix has (2·count)² entries.
            at_once = max(1, _ENTRIES_AT_ONCE // (4 * count**2))
            for part in np.split(rows, range(at_once, len(rows), at_once)):
                # This turns each pattern into a list of the modes that click, within the group.
                clicked = photon_positions(patterns[np.ix_(part, modes)], count)
                result[part] += group.log_weights(backend, clicked)
    return result
