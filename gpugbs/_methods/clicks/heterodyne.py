"""Draw clicks mode by mode, with the later modes heterodyned. The hafnians go to a back end."""

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._compiled.threads import share, useful_threads
from gpugbs._errors import CapacityError
from gpugbs._memory import require_memory
from gpugbs._methods.clicks import steps
from gpugbs._methods.clicks.steps import ROWS_PER_CLAIM
from gpugbs._random import ADDED, uniforms
from gpugbs._states.heterodyne import HeterodyneLaw
from gpugbs._states.linalg import is_narrow
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import State
from gpugbs._tasks import program
from gpugbs._tasks.batch import Batch, Graph
from gpugbs._types import Array
from gpugbs._units import format_bytes

MAX_TERMS = 1 << 22  # Fock amplitudes of one mode
_FIRST_TERMS = 1 << 11
_SURELY_LIT = -70.0  # the logarithm of a chance that is far below any uniform number's resolution
_FAR_DISPLACED = 1.4321  # photons; not a round number, so that no usual state lies on the edge
_SQUARE_BYTES = 400  # for each pair of modes, in the set-up
_STEP_WORK = 3000.0  # for one mode of one shot, beside its hafnians


def hafnian_task(clicks: int) -> program.Program:
    return program.hafnian(max(1, (clicks + 1) // 2), True)


def _objection(backend: Bounded, clicks: int, room: int) -> str:
    """Why so many clicks are too many, if they are. Each takes a few hafnians near the end."""
    return backend.objection(hafnian_task(clicks), room, times=3 * clicks)


def most_clicks(backend: Bounded) -> int:
    """The most clicks in a group that fit, with a margin."""
    clicks, (wary, room) = 0, backend.for_advice()
    while not _objection(wary, clicks + 1, room):
        clicks += 1
    return clicks


def is_uncertain(state: State) -> Array:
    """Whether a mode can be dark, to rounding. The others stay heterodyned, at no cost."""
    return state.single_modes.log_dark_chances() > _SURELY_LIT


def _order(state: State, uncertain: Array) -> Array:
    """The dimmest modes come first, so that fewer steps have many clicks behind them.

    But a far displaced mode has a wide circle, on which the loops of dimmer clicks would
    swamp their true size. So those modes come before all others, the farthest first.
    """
    mixture = state.mixture
    (values, unitary), gamma = mixture.takagi, np.column_stack([mixture.loops, mixture.noise])
    c, values = unitary.conj().T @ gamma, values[:, None]
    displaced = (np.abs(unitary @ ((c + values * c.conj()) / (1 - values**2))) ** 2).sum(axis=1)
    far = displaced > _FAR_DISPLACED
    keys = np.log(
        np.where(far, 1 / (1 + displaced), state.single_modes.click_probabilities()) + 1e-300
    )
    # Rounded, so that the linear-algebra library does not decide between equal modes.
    return np.lexsort((np.rint(1e6 * keys + 0.25), ~far, ~uncertain))


def _normal_form(mixture: Mixture, order: Array) -> tuple[Array, Array]:
    """The mean of (z, g), and what each standard normal number adds to it."""
    law, modes = HeterodyneLaw.of(mixture), len(order)
    rows, identity = len(law.gamma) + 2 * modes, np.eye(modes)
    zeta = np.vstack([np.zeros((len(law.gamma), modes)), identity, 1j * identity])
    z, gamma = (each.T for each in law.outcomes(np.eye(rows, len(law.gamma)), zeta))
    if is_narrow(len(law.values), modes):
        g = gamma + (law.unitary * law.values) @ (law.unitary.T @ z)
    else:
        g = gamma + mixture.pairing @ z
    columns = np.ascontiguousarray(np.vstack([z[order], g[order]]).T).view(np.float64)
    return columns[0], columns[1:]


class Heterodyne:
    """What does not depend on the seed or the options. It lives as long as its state."""

    def __init__(self, state: State, d: Array) -> None:
        """`state` is the one before the amplifiers, which light each mode with its chance d."""
        mixture, self.modes = state.mixture, state.modes
        subject = f"method='clicks', to set up {self.modes} modes,"
        require_memory(_SQUARE_BYTES * self.modes**2, subject)
        uncertain = is_uncertain(state)
        self.order, self.measured = _order(state, uncertain), int(uncertain.sum())
        self.d = d[self.order[: self.measured]]
        self.pairing = mixture.pairing[np.ix_(self.order, self.order)]
        self.graph = Graph(np.pad(self.pairing, (0, 1))[None])
        self.centre, self.axes = _normal_form(mixture, self.order)
        self.is_last, places = np.zeros(self.measured, dtype=bool), np.argsort(self.order)
        for group in mixture.groups:
            if uncertain[group].any():
                self.is_last[places[group[uncertain[group]]].max()] = True

    def attempt(
        self,
        backend: Bounded,
        threads: int,
        key: Array,
        accepted: range,
        shots: Array,
        attempts: Array,
    ) -> tuple[Array, Array]:
        """The patterns, and which were finished. One stops once its clicks cannot be accepted."""
        axes, certain = self.axes, self.modes - self.measured
        bounds = accepted.start - certain, accepted[-1] - certain
        ordered = steps.OrderedState(self.pairing, self.centre, axes, self.is_last, *bounds, key)
        count, most = len(shots), min(self.modes, accepted.stop)
        amplified = np.zeros((count, self.measured), dtype=bool)
        if self.d.any():
            amplified = uniforms(key, shots, attempts, ADDED, self.measured) < self.d
        batch = steps.ClickBatch(
            shots,
            attempts,
            status=np.full(count, steps.MEASURED),
            fields=np.empty((count, 2 * self.modes), dtype=complex),
            amplified=amplified,
            lit=amplified.sum(axis=1),
            unsettled=self.measured - amplified.sum(axis=1),
            clicks=np.zeros(count, dtype=np.int64),
            clicked=np.empty((count, most), dtype=np.int32),
            linked=np.empty((count, most), dtype=np.int32),
            size=np.empty(count, dtype=np.int64),
            degree=np.empty(count, dtype=np.int64),
            first_value=np.empty(count, dtype=np.int64),
        )

        def begin(_: int, counter: Array) -> None:
            normals = np.empty(len(axes) + len(axes) % 2)
            steps.heterodyne_all(ordered, batch, batch.fields.view(np.float64), normals, counter)

        work = count * axes.size / 2
        share(begin, useful_threads(threads, count // ROWS_PER_CLAIM, work), work)
        for mode in range(self.measured):
            steps.open_mode(ordered, batch, mode)
            _measure(
                ordered, batch, mode, self._polynomials(backend, ordered, batch, mode), threads
            )
            if (batch.status == steps.REJECTED).all():
                break
        patterns = np.zeros((count, self.modes), dtype=np.int32)
        patterns[:, self.order[: self.measured]] = amplified
        rows, places = np.nonzero(np.arange(most) < batch.clicks[:, None])
        patterns[rows, self.order[batch.clicked[rows, places]]] = 1
        patterns[:, self.order[self.measured :]] = 1
        return patterns, batch.status != steps.REJECTED

    def _polynomials(
        self, backend: Bounded, ordered: steps.OrderedState, shots: steps.ClickBatch, mode: int
    ) -> Array:
        """The values of every shot's p, from one batch of loop hafnians for each size."""
        pairs, values, done = (shots.size + 1) // 2, [np.empty(0, dtype=complex)], 0
        for size in np.flatnonzero(np.bincount(pairs)[1:]).tolist():
            rows, task = np.flatnonzero(pairs == size + 1), hafnian_task(2 * size + 2)
            _check_fits(backend, task)
            ends = (shots.degree[rows] + 1).cumsum()
            shots.first_value[rows] = done + ends - shots.degree[rows] - 1
            shape = int(ends[-1]), 2 * task.pairs
            vertices, loops = np.empty(shape, dtype=np.int32), np.empty(shape, dtype=complex)
            steps.list_hafnians(ordered, shots, mode, rows, vertices, loops)
            unused = np.zeros((shape[0], 0))
            batch = Batch(vertices, np.ones(shape), unused, loops, loops_by_position=True)
            backend.execute(task, self.graph, batch)
            values.append(batch.amplitudes / batch.scales.prod(axis=1))
            done += shape[0]
        return np.concatenate(values)


def _check_fits(backend: Bounded, task: program.Program) -> None:
    free = backend.room_for(needed := backend.footprint(task))
    if objection := _objection(backend, 2 * task.pairs, free):
        raise CapacityError(
            f"a shot has reached {2 * task.pairs - 1} clicks in coupled modes, which need "
            f"{format_bytes(needed)}, and {objection}; "
            f"the most that fit are {most_clicks(backend)}"
        )


def _measure(
    ordered: steps.OrderedState, shots: steps.ClickBatch, mode: int, values: Array, threads: int
) -> None:
    """Shots that need more Fock amplitudes than were allowed for are measured again with more."""
    terms, most = _FIRST_TERMS, shots.clicked.shape[1] + 1
    while terms <= MAX_TERMS:
        roots = np.sqrt(np.arange(terms + 1.0))

        def take_rows(_: int, counter: Array, roots: Array = roots) -> None:
            long, short = (
                np.empty((2, len(roots) - 1), dtype=complex),
                np.empty((2, most), dtype=complex),
            )
            scratch = steps.Scratch(roots, long[0], long[1], short[0], short[1], np.empty(4))
            steps.measure_mode(ordered, shots, mode, values, scratch, counter)

        work = len(shots.status) * _STEP_WORK * terms / _FIRST_TERMS
        share(take_rows, useful_threads(threads, len(shots.status) // ROWS_PER_CLAIM, work), work)
        if (shots.status == steps.LOST_DIGITS).any():
            raise CapacityError(
                "a shot cancels too heavily for double precision with method='clicks'; "
                "method='rotation' does not interpolate"
            )
        if not (shots.status == steps.NEEDS_MORE_TERMS).any():
            return
        terms *= 2 if terms > MAX_TERMS // 16 else 8
    raise CapacityError(
        f"a mode is too bright for method='clicks': it needs over {MAX_TERMS} terms"
    )
