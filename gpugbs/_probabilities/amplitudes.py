"""The probability of a pattern as a loop hafnian.

A pure state has p(s) = p(0)·|lHaf(B_s)|²/∏sᵢ!, with an n × n matrix. A mixed state has
p(s) = p(0)·lHaf(A_s)/∏sᵢ!, where each photon in mode i brings the pair of vertices (i, i + m).
A crowded or structured pattern takes another strategy, where that is cheaper or surer.

Normally a back end computes the hafnian by a *sweep*, the dynamic programme of docs/sweep.md. The
other *strategies* are `Contour` for few occupied modes, `LowRank` for few inputs, and the
algorithms of the public `hafnian`. Each has a `work`, and an `evaluate` that returns the logarithms
of p(s)/p(0) and of its error.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.survey import ACCURACY, ROUNDING
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph, photon_positions
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices import tiny
from gpugbs._matrices.low_rank import LowRank
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.sizes import suspects
from gpugbs._matrices.structure import shortcuts, trusted_hafnian
from gpugbs._matrices.sweeps import GAUGE, MAX_SIZE, SAFE_SIZE, check_fits, sweep, task_for
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.waiting import announce
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.linalg import components
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

# Hafnians of up to so many pairs of vertices are not worth sorting by their collisions.
_SMALL_PAIRS = 12
_WORTH_COMPARING = 3e7  # the work of a hafnian, beside which pricing the other strategies is cheap
_LOG_TOLERANCE = math.log(1e-6)  # log of the largest relative error of a weight
_LOG_UNSEEN = -50.0  # a pattern this much rarer than another of its total is never drawn
_EVEN_SCALE = 1e-6  # the least entry, beside the largest, that a decomposition keeps to nine digits


class _AsHafnian(NamedTuple):
    """The pattern's hafnian as `hafnian` would take it, which may use zeros or exact arithmetic."""

    graph: Repeated
    power: int  # 2 for a pure state, whose hafnian is squared, and otherwise 1
    memory: int | None
    work: float  # of the cheapest algorithm that uses the matrix's zero entries

    def evaluate(self) -> tuple[float, float]:
        """Return the logarithms of p(s)/p(0) and of its error, or refuse."""
        log = self.power * trusted_hafnian(self.graph, self.memory).log_size
        log -= self.power / 2 * sum(map(math.lgamma, self.graph.counts + 1))
        return log, log + _LOG_TOLERANCE


class _Rescaled(NamedTuple):
    """`LowRank` on a graph whose vertices were scaled. `log_factor` undoes that."""

    balanced: LowRank
    log_factor: float

    @property
    def work(self) -> float:
        return self.balanced.work

    def evaluate(self) -> tuple[float, float]:
        value, error = self.balanced.evaluate()
        # Its two orders could agree by luck, so they must agree to more digits than are needed.
        return value + self.log_factor, error + self.log_factor + math.log(30)


_Strategy: TypeAlias = Contour | _Rescaled | _AsHafnian


class Amplitudes:
    """The weights p(s)/p(0) of the patterns of a state, or of some of its modes."""

    def __init__(
        self, state: State | Bargmann, precision: str = "double", memory: int | None = None
    ) -> None:
        form = state.expansion.whole if isinstance(state, State) else state
        self.modes, self.pure, self.groups = form.modes, form.is_pure, form.groups
        self._choices, edges, loops = (precision, memory), form.pairing, form.loops
        if not self.pure:
            edges = np.block([[edges, form.mixing], [form.mixing.conj(), edges.conj()]])
            loops = np.append(loops, loops.conj())
        # The last kind of vertex pads an odd number: it has no edges, and a loop of 1.
        self.graph = Graph(np.pad(edges, (0, 1))[None])
        self.loops = np.append(loops, 1)[None] if loops.any() else None

    def _backend(self, device: str, hafnians: list[tuple[program.Program, int]]) -> Bounded:
        """Choose the back end for these programs, each given with its number of hafnians."""
        (precision, memory), size = self._choices, self.graph.edges.size
        work = sum(count * task.work for task, count in hafnians)
        tasks = (replace(task, graph_size=size) for task, _ in hafnians)
        return select_backend(device, precision, work=work, tasks=tasks, memory=memory)

    def log_pattern_weights(self, patterns: Array, device: str = "cpu") -> Array:
        """Return log p(s)/p(0) for each row of counts, to six digits, or refuse."""
        is_single = len(patterns) == 1 and device in tiny.HOST
        if is_single and (log := self._tiny(patterns[0].tolist())) is not None:
            return np.array([log])
        parts, logs = [], np.zeros(len(patterns))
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
        tasks = zip((task for *_, task in parts), choices, strict=True)
        announce(sum(task.work * np.count_nonzero(wanted) for task, wanted in tasks if task))
        for (group, total, rows, task), wanted in zip(parts, choices, strict=True):
            counts, weights = patterns[np.ix_(rows, group)], np.full(len(rows), np.nan)
            if task is not None and wanted.any():
                positions = group[photon_positions(counts[wanted], total)]
                weights[wanted] = self._trusted(backend, task, positions)
            logs[rows] += self._completed(weights, group, counts)
        return logs

    def _tiny(self, pattern: list[int]) -> float | None:
        """Return log p(s)/p(0) without a back end, or None if the pattern is not small and safe."""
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
        """Return log p(s)/p(0) for sorted position lists of one length, well enough to draw one."""
        task = self.task(positions.shape[1], self.modes)
        weights, again = self._twice(self._backend("cpu", []), task, positions)
        is_unseen = np.maximum(weights, again) < np.nanmax(weights, initial=-np.inf) + _LOG_UNSEEN
        for row in np.flatnonzero(~_agree(weights, again) & ~is_unseen):
            weights[row] = self._by_other_strategies(*np.unique(positions[row], return_counts=True))
        return weights

    def task(self, total: int, occupied: int) -> program.Program:
        """Return the sweep's program for any pattern of `total` photons in `occupied` modes."""
        kinds = occupied + total % 2 if self.pure else 2 * occupied
        return program.hafnian(self._pairs(total), self.loops is not None, kinds)

    def _pairs(self, total: int) -> int:
        """Return half the size of the hafnian for so many photons."""
        return math.ceil(total / 2) if self.pure else total

    def _sorted(
        self, counts: Array, rows: Array, total: int
    ) -> Iterator[tuple[Array, program.Program | None]]:
        """Yield these rows of one total in sets, each with the program that suits its collisions.

        The program is None if the total is too large for any sweep.
        """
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
        """Tell for each pattern whether a sweep is cheapest. Refuse one that has no strategy."""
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
                if _has_terms(self._repeated(group, pattern)):
                    raise refusal
                wanted[-1] = False
        return np.array(wanted)[inverse.ravel()]

    def _completed(self, weights: Array, group: Array, counts: Array) -> Array:
        """Fill in the weights that are NaN by the other strategies, once for each pattern."""
        if (missing := np.isnan(weights)).any():
            distinct, inverse = np.unique(counts[missing], axis=0, return_inverse=True)
            found = [self._by_other_strategies(group, pattern) for pattern in distinct]
            weights[missing] = np.array(found)[inverse.ravel()]
        return weights

    def _repeated(self, modes: Array, counts: Array) -> Repeated:
        """Return the graph whose loop hafnian belongs to these counts of these modes."""
        modes, counts = modes[counts > 0], counts[counts > 0].astype(np.int64)
        vertices = modes if self.pure else np.append(modes, modes + self.modes)
        edges = self.graph.edges[0][np.ix_(vertices, vertices)]
        loops = np.zeros(len(vertices), complex) if self.loops is None else self.loops[0, vertices]
        return Repeated(edges, loops, np.resize(counts, len(vertices)))

    def _other_strategies(self, modes: Array, counts: Array) -> list[_Strategy]:
        """Return the strategies for one pattern that need no sweep, the cheaper first."""
        graph, counts = self._repeated(modes, counts), counts[counts > 0].astype(np.int64)
        edges, loops, k, power = graph.edges, graph.loops, len(counts), 1 + self.pure
        normal = np.zeros_like(edges) if self.pure else edges[k:, :k]
        strategies: list[_Strategy] = [Contour(Moments(normal, edges[:k, :k], loops[:k]), counts)]
        # `LowRank` decomposes the matrix, which rounds every entry as coarsely as the largest.
        scales = np.exp2(graph.exponents)
        edges, loops = edges * scales[:, None] * scales, loops * scales
        if _is_evenly_scaled(edges) and _is_evenly_scaled(loops):
            balanced = LowRank(edges, loops, graph.counts, power)
            strategies.append(_Rescaled(balanced, -power * float(graph.counts @ np.log(scales))))
        work = min(each.work for each in shortcuts(graph, "cpu", self._choices[1]))
        strategies.append(_AsHafnian(graph, power, self._choices[1], work))
        return sorted(strategies, key=lambda strategy: strategy.work)

    def _by_other_strategies(self, modes: Array, counts: Array) -> float:
        """Return the log weight of a pattern for which a plain sweep is too slow or cancels."""
        graph, total = self._repeated(modes, counts), int(counts.sum())
        if self._pairs(total) <= _SMALL_PAIRS:
            return _AsHafnian(graph, 1 + self.pure, self._choices[1], 0).evaluate()[0]
        if not _has_terms(graph):
            return -math.inf
        for strategy in self._other_strategies(modes, counts):
            if isinstance(strategy, _AsHafnian):
                try:
                    return strategy.evaluate()[0]
                except CapacityError as error:
                    refusal = error
            elif strategy.work < math.inf:
                announce(strategy.work)
                value, log_error = strategy.evaluate()
                if value > -math.inf and log_error <= value + _LOG_TOLERANCE:
                    return value
        raise CapacityError(
            f"the probability of a pattern with {total} photons cannot be computed to six digits: "
            f"it cancels too heavily for double precision, and {refusal}"
        )

    def _twice(
        self, backend: Bounded, task: program.Program, positions: Array
    ) -> tuple[Array, Array]:
        """Return the log weights, and those with other roundings if the hafnians are large."""
        logs = self._evaluate(backend, task, positions)
        is_large = 2 * task.pairs > SAFE_SIZE and not np.isinf(logs).all()
        return logs, self._evaluate(backend, task, positions, GAUGE) if is_large else logs

    def _trusted(self, backend: Bounded, task: program.Program, positions: Array) -> Array:
        """Return the log weights by sweeps, or NaN where those may have lost their digits."""
        logs, again = self._twice(backend, task, positions)
        loops = None if self.loops is None else self.loops[0]
        # Most weights are above a bound that holds for every pattern of their total.
        is_suspect = ~(logs >= self._least_safe_weight(2 * task.pairs))
        if len(rows := np.flatnonzero(is_suspect)):
            log_sizes = (logs[rows] + _log_factorials(positions[rows])) / (1 + self.pure)
            vertices = self._vertices(positions[rows])
            is_suspect[rows] = suspects(self.graph.edges[0], loops, vertices, log_sizes)
        if again is not logs:
            is_suspect |= ~_agree(logs, again)
        if len(zeros := np.flatnonzero(logs == -np.inf)):
            # A zero is exact if the hafnian has no terms, so count them.
            batch = Batch.placed(
                self._vertices(positions[zeros]), None if loops is None else loops[None] != 0
            )
            backend.execute(task, Graph((self.graph.edges != 0).astype(complex)), batch)
            is_suspect[zeros] = batch.amplitudes != 0
        return np.where(is_suspect, np.nan, logs)

    @cached_property
    def _largest_entries(self) -> tuple[float, float]:
        """The largest edge, and the largest loop. That of the padding vertex counts too."""
        loop = 0.0 if self.loops is None else float(np.abs(self.loops).max())
        return float(np.abs(self.graph.edges).max()), loop

    def _least_safe_weight(self, size: int) -> float:
        """Return a log weight above which no hafnian of this size can have lost its digits.

        The sum of its terms' moduli is at most that of a graph whose entries all are the largest.
        """
        edge, loop = self._largest_entries
        before, bound = 0.0, 1.0
        for vertex in range(size):
            before, bound = bound, loop * bound + vertex * edge * before
        is_usable = bound > 1e-200
        return (1 + self.pure) * math.log(bound * ROUNDING / ACCURACY) if is_usable else math.inf

    def _vertices(self, positions: Array) -> Array:
        """Return the hafnian's vertices for each list of photons, which are even in number."""
        shots, total = positions.shape
        if self.pure:
            return np.pad(positions, ((0, 0), (0, total % 2)), constant_values=self.modes)
        return np.stack([positions, positions + self.modes], axis=2).reshape(shots, -1)

    def _evaluate(
        self, backend: Bounded, task: program.Program, positions: Array, gauge: float = 1.0
    ) -> Array:
        """Return the log weights by one sweep. They are NaN where a hafnian is out of range."""
        loops = None if self.loops is None else gauge * self.loops
        batch = Batch.placed(self._vertices(positions), loops)
        graph = self.graph if gauge == 1 else Graph(gauge**2 * self.graph.edges)
        if self._choices[0] == "double":
            sweep(backend, task, graph, batch)
        else:
            backend.execute(task, graph, batch)
        batch.scales *= gauge
        batch.amplitudes[~np.isfinite(batch.amplitudes)] = np.nan  # out of range
        return (2 if self.pure else 1) * batch.log_sizes() - _log_factorials(positions)


def _log_factorials(positions: Array) -> Array:
    """Return log ∏sᵢ! for each sorted list of the photons' modes."""
    run, logs = np.ones(len(positions)), np.zeros(len(positions))
    for photon in range(1, positions.shape[1]):
        run = np.where(positions[:, photon] == positions[:, photon - 1], run + 1, 1)
        logs += np.log(run)
    return logs


def _agree(logs: Array, again: Array) -> Array:
    return (logs >= again - 1e-7) & (logs <= again + 1e-7)


def _is_evenly_scaled(entries: Array) -> bool:
    sizes = np.abs(entries[entries != 0])
    return bool(sizes.min(initial=np.inf) >= _EVEN_SCALE * sizes.max(initial=0))


def _has_terms(graph: Repeated) -> bool:
    """Return False if the graph's zeros surely leave its loop hafnian without a term.

    A connected part without loops needs an even number of vertices. And every vertex needs a
    partner, which is a problem of flow.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    counts, has_loop, k = graph.counts, graph.loops != 0, len(graph.counts)
    if any(counts[part].sum() % 2 and not has_loop[part].any() for part in components(graph.edges)):
        return False
    is_linked = graph.edges != 0
    np.fill_diagonal(is_linked, has_loop | (is_linked.diagonal() & (counts > 1)))
    if is_linked.diagonal().all():
        return True
    capacities = np.zeros((2 * k + 2, 2 * k + 2), dtype=np.int32)  # with a source and a sink
    capacities[:k, k:-2] = is_linked * counts
    capacities[-2, :k] = capacities[k:-2, -1] = counts
    return bool(maximum_flow(csr_array(capacities), 2 * k, 2 * k + 1).flow_value == counts.sum())


@lru_cache(maxsize=1)
def amplitudes_of(form: Bargmann, memory: int | None) -> Amplitudes:
    """Return a form's `Amplitudes`. The latest is kept, as users often ask pattern by pattern."""
    return Amplitudes(form, memory=memory)
