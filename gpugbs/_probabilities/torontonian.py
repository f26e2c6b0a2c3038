"""The probability of a click pattern: the torontonian.

Given that the other modes are dark, the clicked modes C have an excess X and a centre d, and

    P(C) = P(the others are dark)·Σ_{S ⊆ C} (−1)^|S| · exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S)

No term exceeds 1, and each click of probability p cancels about log₁₀(2/p) digits. So the sum is
taken in as many digits as its error bound demands.
"""

import math
from functools import lru_cache

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._errors import CapacityError
from gpugbs._probabilities import tiny
from gpugbs._probabilities.vacuum import quadratures
from gpugbs._states.moments import Moments
from gpugbs._states.state import State
from gpugbs._tasks.batch import photon_positions
from gpugbs._tasks.task import Shared
from gpugbs._tasks.torontonian import StateStack, Torontonian
from gpugbs._tasks.widths import DOUBLE_DOUBLE, rounding_of, width_for, work_of
from gpugbs._types import Array

MAX_CLICKS = 32  # in one group
_MOST_WORK = 2 * 2.0**MAX_CLICKS * work_of(DOUBLE_DOUBLE)
_RELATIVE_ERROR = 1e-9
_SMALLEST, _ROUNDING = 1e-300, 1e-14
_BRIGHT = 50.0  # photons, roughly
_ENTRIES_AT_ONCE = 1 << 22


def symmetrised(matrices: Array) -> Array:
    """Take each entry of a solution from the smaller of its two columns, which has most digits."""
    sizes = np.abs(matrices).max(axis=-2)
    from_own = sizes[..., None, :] <= sizes[..., :, None]
    return np.where(from_own, matrices, matrices.swapaxes(-1, -2))


class _ClickLaw:
    def __init__(self, moments: Moments) -> None:
        self.modes = len(moments.amplitude)
        self.excess, self.centre = moments.excess, moments.centre
        light = float(self.excess.max() + self.centre @ self.centre)
        self.is_bright, self.growth = light > _BRIGHT, (1 + 2 * light) ** 2
        identity = np.eye(2 * self.modes)
        solved = np.linalg.solve(identity + self.excess, np.hstack([identity, self.excess]))
        self.inverse, deficit = map(np.ascontiguousarray, np.hsplit(solved, 2))
        self.deficit = symmetrised(deficit)  # I − (I + X)⁻¹, with its small entries accurate
        self.b = self.inverse @ self.centre
        self.log_vacuum = -self.centre @ self.b - np.linalg.slogdet(identity + self.excess)[1] / 2
        self.noise = _ROUNDING * (np.abs(deficit).max(axis=0) + np.abs(self.b))

    def _from_the_inverse(self, own: Array) -> tuple[Array, Array, Array]:
        """X, d and log P(the others are dark), at a cost that does not grow with the others."""
        square = own[:, :, None], own[:, None, :]
        inverse, b = self.inverse[square], self.b[own]
        solved = np.linalg.solve(inverse, np.concatenate([self.deficit[square], b[..., None]], 2))
        centre, logs = solved[..., -1], np.linalg.slogdet(inverse)[1]
        return solved[..., :-1], centre, self.log_vacuum + (b * centre).sum(axis=1) - logs / 2

    def _by_elimination(self, own: Array) -> tuple[Array, Array, Array]:
        """The same by a Schur complement. Inverting twice would cost a bright state its digits."""
        is_dark = np.ones((len(own), 2 * self.modes), dtype=bool)
        np.put_along_axis(is_dark, own, False, axis=1)
        dark = np.nonzero(is_dark)[1].reshape(len(own), -1)
        husimi = self.excess[dark[:, :, None], dark[:, None, :]] + np.eye(dark.shape[1])
        links = self.excess[dark[:, :, None], own[:, None, :]]
        links = np.concatenate([links, self.centre[dark][..., None]], axis=2)
        taken = links.swapaxes(1, 2) @ np.linalg.solve(husimi, links)
        return (
            self.excess[own[:, :, None], own[:, None, :]] - taken[:, :-1, :-1],
            self.centre[own] - taken[:, :-1, -1],
            -taken[:, -1, -1] - np.linalg.slogdet(husimi)[1] / 2,
        )

    def log_if_tiny(self, clicked: list[int]) -> float | None:
        """Of one pattern, if it has few clicks and double precision is enough."""
        if self.is_bright or not 0 < len(clicked) <= tiny.MAX_TINY_CLICKS:
            return None
        own = np.array([mode + half for mode in clicked for half in (0, self.modes)])
        work = np.empty((1 << len(clicked), len(own) + 1, len(own) + 1))
        total, magnitude = tiny.torontonian(self.inverse, self.b, own, work)
        error = 2e-16 * magnitude * (len(own) + 1) * self.growth
        return self.log_vacuum + math.log(total) if error <= _RELATIVE_ERROR * total else None

    def log_probabilities(self, backend: Bounded, clicked: Array) -> Array:
        """The log probability of each row of `clicked`, which lists the modes that click."""
        own = quadratures(clicked, self.modes)
        # A mode cannot click if nothing is left to light it, as where a graph has no edge.
        light = np.abs(self.deficit[own[:, :, None], own[:, None, :]]).max(axis=2)
        is_lit = light + np.abs(self.b[own]) > self.noise[own]
        possible = (is_lit[:, ::2] | is_lit[:, 1::2]).all(axis=1)
        condition = self._by_elimination if self.is_bright else self._from_the_inverse
        excess, centre, log_dark = condition(own)
        sums = np.zeros(len(own))
        sums[possible] = _alternating_sums(backend, symmetrised(excess[possible]), centre[possible])
        with np.errstate(divide="ignore"):
            return np.minimum(log_dark, 0) + np.log(sums)


def _alternating_sums(backend: Bounded, excess: Array, centre: Array) -> Array:
    count, clicks = len(centre), centre.shape[1] // 2
    diagonal = excess.diagonal(axis1=1, axis2=2)
    # A bright mode, or a large exponent, makes each operation's rounding count for more.
    growth = (clicks + 1) * 10 * (1 + diagonal.max(axis=1) + 30 * (centre**2).sum(axis=1))
    # A mode with n photons clicks with a chance of about n/(1 + n). The product is a first guess.
    photons = (diagonal / 2 + centre**2).reshape(count, clicks, 2).sum(axis=2).clip(1e-30)
    guess = np.maximum((photons / (1 + photons)).prod(axis=1), _SMALLEST)
    # Below this, a sum is zero as far as the state's own entries can tell.
    floor = np.maximum(1e-20 * guess, _SMALLEST)
    sums, sizes = np.zeros(count), (1 + 1 / (1 + photons)).prod(axis=1)
    pending, widths = np.arange(count), np.zeros(count, dtype=int)
    while len(pending):
        allowed = _RELATIVE_ERROR * guess[pending] / growth[pending]
        needed = width_for(allowed / sizes[pending], allowed / growth[pending] / 2.0**clicks)
        widths[pending] = np.maximum(needed, widths[pending] + 1)
        for width in np.unique(widths[pending]).tolist():
            _check_work(clicks, width)
            rows = pending[widths[pending] == width]
            stack = StateStack(excess[rows], centre[rows])
            backend.execute(Torontonian(width), Shared(), stack)
            sums[rows], sizes[rows] = stack.chances, stack.sizes
        terms = np.where(widths > DOUBLE_DOUBLE, growth * 2.0**clicks, sizes)
        errors = rounding_of(widths) * growth * terms
        guess = np.maximum(
            np.where(sums > 2 * errors, sums / 2, np.minimum(guess, 1e-6 * errors)), floor
        )
        pending = np.flatnonzero(~(errors <= _RELATIVE_ERROR * np.maximum(np.abs(sums), floor)))
    return sums.clip(0, 1)


def _check_work(clicks: int, width: int) -> None:
    if 2.0**clicks * work_of(width) > _MOST_WORK:
        digits = round(-math.log10(max(float(rounding_of(np.array(width))), _SMALLEST)))
        raise CapacityError(
            f"a pattern of {clicks} clicks in coupled modes cancels so heavily that it needs "
            f"{digits} digits, and with those the limit is "
            f"{int(math.log2(_MOST_WORK / work_of(width)))} clicks"
        )


@lru_cache(maxsize=1)
def _groups(moments: Moments) -> list[tuple[Array, _ClickLaw]]:
    """Kept for the latest state, since users often ask for one pattern at a time."""
    return [
        (modes, _ClickLaw(moments.reduced(modes))) for modes in moments.groups if len(modes) > 1
    ]


def log_click_probabilities(state: State, patterns: Array, device: str = "cpu") -> Array:
    moments, groups = state.moments, _groups(state.moments)
    if len(patterns) == 1 and device in tiny.HOST and len(moments.groups) == len(groups) == 1:
        log = groups[0][1].log_if_tiny(patterns[0].nonzero()[0].tolist())
        if log is not None:
            return np.array([log])
    totals = [patterns[:, modes].sum(axis=1) for modes, _ in groups]
    if (most := max((each.max(initial=0) for each in totals), default=0)) > MAX_CLICKS:
        raise CapacityError(
            f"a pattern has {most} clicks in coupled modes, and the limit is {MAX_CLICKS}"
        )
    work = work_of(DOUBLE_DOUBLE) * sum(np.exp2(each, dtype=float).sum() for each in totals)
    backend = select_backend(device, "double", work=work, tasks=[Torontonian(1)])
    lone = np.array([modes[0] for modes in moments.groups if len(modes) == 1], dtype=int)
    logs = moments.log_dark_chances()[lone]
    with np.errstate(divide="ignore"):
        result = np.where(patterns[:, lone], np.log(-np.expm1(logs)), logs).sum(axis=1)
    for (modes, group), clicks in zip(groups, totals, strict=True):
        result[clicks == 0] += group.log_vacuum
        for count in np.unique(clicks[clicks > 0])[::-1].tolist():  # any refusal comes first
            rows = np.flatnonzero(clicks == count)
            entries = 4 * (len(modes) if group.is_bright else count) ** 2
            at_once = max(1, _ENTRIES_AT_ONCE // entries)
            for part in np.split(rows, range(at_once, len(rows), at_once)):
                clicked = photon_positions(patterns[np.ix_(part, modes)], count)
                result[part] += group.log_probabilities(backend, clicked)
    return result
