"""The probability of a pattern as a loop hafnian.

A pure state has p(s) = p(0)·|lHaf(B_s)|²/∏sᵢ!, with an n × n matrix. A mixed state has
p(s) = p(0)·lHaf(A_s)/∏sᵢ!, where each photon in mode i brings the pair of vertices (i, i + m).
A crowded or structured pattern takes another strategy, where that is cheaper or surer.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._errors import CapacityError
from gpugbs._probabilities import tiny
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.low_rank import LowRank
from gpugbs._probabilities.repeated import TOLERANCE, Repeated, Shortcut
from gpugbs._probabilities.structure import shortcuts
from gpugbs._probabilities.sweeps import GAUGE, MAX_SIZE, SAFE_SIZE, check_fits, task_for
from gpugbs._states.linalg import components, without_noise
from gpugbs._states.moments import Moments
from gpugbs._states.state import State
from gpugbs._tasks import program
from gpugbs._tasks.batch import Batch, Graph, photon_positions
from gpugbs._types import Array

_SMALL_PAIRS = 12  # hafnians that are not worth sorting by their collisions
_WORTH_COMPARING = 3e7  # the work of a hafnian, beside which pricing the other strategies is cheap
_LOG_TOLERANCE = math.log(1e-6)


class _ByZeros(NamedTuple):
    """A shortcut to the hafnian, as a strategy for a pattern."""

    shortcut: Shortcut
    counts: Array
    power: int

    @property
    def work(self) -> float:
        return self.shortcut.work

    def evaluate(self) -> tuple[float, float]:
        """The logarithms of p(s)/p(0) and of its error."""
        if (value := self.shortcut.value()) is None:
            return -math.inf, math.inf
        log = self.power * value.log_size - sum(map(math.lgamma, self.counts + 1))
        return log, log + math.log(TOLERANCE)


_Strategy: TypeAlias = Contour | LowRank | _ByZeros


class Amplitudes:
    def __init__(self, state: State, precision: str = "double", memory: int | None = None) -> None:
        self.modes, self.pure = state.modes, state.is_pure
        self._choices = precision, memory
        self.totals, self.log_vacuum = state.totals, state.totals.log_vacuum
        if self.pure:
            edges, loops = state.mixture.pairing, state.mixture.loops
            self.groups = state.mixture.groups
        else:
            edges, loops = _mixed_kernel(state)
            self.groups = components(np.abs(edges).reshape(2, self.modes, 2, -1).sum(axis=(0, 2)))
        # The last kind of vertex pads an odd number: it has no edges, and a loop of 1.
        self.graph = Graph(np.pad(edges, (0, 1))[None])
        self.loops = np.append(loops, 1)[None] if loops.any() else None

    def _backend(self, device: str, hafnians: list[tuple[program.Program, int]]) -> Bounded:
        """The back end for these programs, each with its number of hafnians."""
        (precision, memory), size = self._choices, self.graph.edges.size
        work = sum(count * task.work for task, count in hafnians)
        tasks = (replace(task, graph_size=size) for task, _ in hafnians)
        return select_backend(device, precision, work=work, tasks=tasks, memory=memory)

    def log_probabilities(self, patterns: Array, device: str = "cpu") -> Array:
        is_single = len(patterns) == 1 and device in tiny.HOST
        if is_single and (log := self._tiny(patterns[0].tolist())) is not None:
            return np.array([self.log_vacuum + log])
        parts, logs = [], np.full(len(patterns), self.log_vacuum)
        for group in self.groups:
            counts = patterns if len(group) == self.modes else patterns[:, group]
            totals = counts.sum(axis=1, dtype=np.int64)
            if self.pure and self.loops is None:  # such a state holds pairs only
                logs[totals % 2 == 1] = -np.inf
                totals[totals % 2 == 1] = 0
            for total in np.unique(totals[totals > 0]).tolist():
                for rows, task in self._sorted(counts, np.flatnonzero(totals == total), total):
                    parts.append((group, total, rows, task))
        backend = self._backend(device, [(task, len(rows)) for _, _, rows, task in parts if task])
        choices = [
            self._wants_hafnian(backend, group, patterns[np.ix_(rows, group)], total, task)
            for group, total, rows, task in parts
        ]
        for (group, total, rows, task), wanted in zip(parts, choices, strict=True):
            counts, weights = patterns[np.ix_(rows, group)], np.full(len(rows), np.nan)
            if task is not None and wanted.any():
                positions = group[photon_positions(counts[wanted], total)]
                weights[wanted] = self._checked(backend, task, positions)
            logs[rows] += self._completed(weights, group, counts)
        return logs

    def _tiny(self, pattern: list[int]) -> float | None:
        """log p(s)/p(0) without a back end, if the pattern is small enough."""
        if sum(pattern) * (2 - self.pure) > tiny.MAX_TINY_HAFNIAN:
            return None
        vertices = np.array(
            [at for at, n in enumerate(pattern * (2 - self.pure)) if n for _ in range(n)], dtype=int
        )
        matrix = self.graph.edges[0][vertices[:, None], vertices]
        if self.loops is not None:
            matrix.flat[:: len(matrix) + 1] = self.loops[0][vertices]
        value = tiny.evaluate(matrix, tiny.HAFNIAN if self.loops is None else tiny.LOOP_HAFNIAN)
        if not value:
            return None if value is None else -math.inf
        return (1 + self.pure) * math.log(abs(value)) - sum(
            math.lgamma(n + 1) for n in pattern if n > 1
        )

    def log_weights(self, positions: Array) -> Array:
        """log p(s)/p(0), for sorted position lists of one length."""
        task = self.task(positions.shape[1], self.modes)
        weights = self._checked(self._backend("cpu", []), task, positions)
        for row in np.flatnonzero(np.isnan(weights)):
            weights[row] = self._by_other_strategies(*np.unique(positions[row], return_counts=True))
        return weights

    def task(self, total: int, occupied: int) -> program.Program:
        kinds = occupied + total % 2 if self.pure else 2 * occupied
        return program.hafnian(self._pairs(total), self.loops is not None, kinds)

    def _pairs(self, total: int) -> int:
        return math.ceil(total / 2) if self.pure else total

    def _sorted(
        self, counts: Array, rows: Array, total: int
    ) -> Iterator[tuple[Array, program.Program | None]]:
        """The rows of one total, by the program that their collisions call for, if any can do."""
        if total > MAX_SIZE:
            yield rows, None
        elif self._pairs(total) <= _SMALL_PAIRS:
            occupied = np.count_nonzero(counts[rows], axis=1)
            for modes in np.unique(occupied).tolist():
                yield rows[occupied == modes], self.task(total, modes)
        else:
            vertices = self._vertices(photon_positions(counts[rows], total))
            # The last pair is not counted, so its modes' counts matter apart from the others.
            last = (vertices[:, :, None] == vertices[:, None, -2:]).sum(axis=1)
            is_double = vertices[:, -1:] == vertices[:, -2:-1]
            keys = np.hstack([np.sort(counts[rows])[:, -total:], last, is_double])
            _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            for index, first in enumerate(firsts):
                task = task_for(vertices[first].tolist(), self.loops is not None)
                yield rows[inverse.ravel() == index], task

    def _wants_hafnian(
        self,
        backend: Bounded,
        group: Array,
        counts: Array,
        total: int,
        task: program.Program | None,
    ) -> Array:
        """Whether a hafnian is cheapest, for each pattern. It raises if one has no strategy."""
        refusal = None
        try:
            if task is None:
                raise CapacityError(
                    f"a pattern has {total} photons in coupled modes, and the limit is {MAX_SIZE} "
                    "unless the modes or the inputs are very few, or the circuit is shallow"
                )
            what = f"a pattern of {total} photons is a hafnian of size {2 * task.pairs}, which"
            check_fits(backend, task, what)
            work = task.work
        except CapacityError as error:
            refusal, work = error, math.inf
        if work <= _WORTH_COMPARING:
            return np.ones(len(counts), dtype=bool)
        distinct, inverse = np.unique(counts, axis=0, return_inverse=True)
        wanted = []
        for pattern in distinct:
            wanted.append(work <= self._other_strategies(group, pattern)[0].work)
            if refusal and wanted[-1]:
                raise refusal
        return np.array(wanted)[inverse.ravel()]

    def _completed(self, weights: Array, group: Array, counts: Array) -> Array:
        if (missing := np.isnan(weights)).any():
            distinct, inverse = np.unique(counts[missing], axis=0, return_inverse=True)
            found = [self._by_other_strategies(group, pattern) for pattern in distinct]
            weights[missing] = np.array(found)[inverse.ravel()]
        return weights

    def _other_strategies(self, modes: Array, counts: Array) -> list[_Strategy]:
        """The strategies without a hafnian for one pattern, the cheaper first."""
        modes, counts = modes[counts > 0], counts[counts > 0].astype(np.int64)
        k, vertices = len(modes), modes if self.pure else np.append(modes, modes + self.modes)
        edges = self.graph.edges[0][np.ix_(vertices, vertices)]
        loops = np.zeros(len(vertices), complex) if self.loops is None else self.loops[0, vertices]
        normal = np.zeros_like(edges) if self.pure else edges[k:, :k]
        copies = np.resize(counts, len(vertices))
        strategies: list[_Strategy] = [
            Contour(Moments(normal, edges[:k, :k], loops[:k]), counts),
            LowRank(edges, loops, copies, power=1 + self.pure),
        ]
        for shortcut in shortcuts(Repeated(edges, loops, copies), "cpu", self._choices[1]):
            strategies.append(_ByZeros(shortcut, counts, power=1 + self.pure))
        return sorted(strategies, key=lambda strategy: strategy.work)

    def _by_other_strategies(self, modes: Array, counts: Array) -> float:
        total = int(counts.sum())
        for strategy in self._other_strategies(modes, counts):
            if strategy.work < math.inf:
                value, error = strategy.evaluate()
                if error <= value + _LOG_TOLERANCE or error < self._negligible(total):
                    return value
        raise CapacityError(
            f"the probability of a pattern with {total} photons in few modes cannot be "
            "computed to six digits: its hafnian cancels too heavily for double precision"
        )

    def _negligible(self, total: int) -> float:
        """The log weight below which an error is harmless, as where interference gives zero."""
        if total <= MAX_SIZE:
            return self.totals.log_probabilities(total)[-1] - self.log_vacuum - 50
        tilt = self.totals.tilt_for(total)
        return self.totals.log_generating(tilt).real - total * math.log(tilt) - 60

    def _checked(self, backend: Bounded, task: program.Program, positions: Array) -> Array:
        """The log weights by hafnians, or NaN where they have lost their digits."""
        logs = self._evaluate(backend, task, positions)
        if 2 * task.pairs > SAFE_SIZE and not np.isinf(logs).all():
            again = self._evaluate(backend, task, positions, GAUGE)
            matters = np.flatnonzero(np.maximum(logs, again) > self._negligible(positions.shape[1]))
            logs[matters[np.abs(logs[matters] - again[matters]) > 1e-7]] = np.nan
        return logs

    def _vertices(self, positions: Array) -> Array:
        shots, total = positions.shape
        if self.pure:
            return np.pad(positions, ((0, 0), (0, total % 2)), constant_values=self.modes)
        return np.stack([positions, positions + self.modes], axis=2).reshape(shots, -1)

    def _evaluate(
        self, backend: Bounded, task: program.Program, positions: Array, gauge: float = 1.0
    ) -> Array:
        run, log_factorials = np.ones(len(positions)), np.zeros(len(positions))
        for photon in range(1, positions.shape[1]):
            run = np.where(positions[:, photon] == positions[:, photon - 1], run + 1, 1)
            log_factorials += np.log(run)
        loops = None if self.loops is None else gauge * self.loops
        batch = Batch.placed(self._vertices(positions), loops)
        graph = self.graph if gauge == 1 else Graph(gauge**2 * self.graph.edges)
        backend.execute(task, graph, batch)
        batch.scales *= gauge
        batch.amplitudes[~np.isfinite(batch.amplitudes)] = np.nan  # out of range
        return (2 if self.pure else 1) * batch.log_sizes() - log_factorials


def _mixed_kernel(state: State) -> tuple[Array, Array]:
    """A = (I − Q⁻¹)·X and the loops Q⁻¹·ζ, where Q = I + the moments' matrix and ζ = (α, ᾱ)."""
    moments = state.moments
    n, m, alpha = moments.normal, moments.anomalous, moments.amplitude
    excess = np.block([[n.T, m], [m.conj(), n]])
    q = excess + np.eye(len(excess))
    edges = np.roll(np.linalg.solve(q, excess), state.modes, axis=1)
    loops = np.linalg.solve(q, np.concatenate([alpha, alpha.conj()]))
    return without_noise(edges, 1e-15 * np.abs(edges).max()), loops


@lru_cache(maxsize=1)
def amplitudes_of(state: State, memory: int | None) -> Amplitudes:
    """Kept for the latest state, since users often ask for one pattern at a time."""
    return Amplitudes(state, memory=memory)
