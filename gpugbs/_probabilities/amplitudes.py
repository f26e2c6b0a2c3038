"""The probability of a pattern as a loop hafnian.

A pure state has p(s) = p(0)·|lHaf(B_s)|²/∏sᵢ!, with an n × n matrix. A mixed state has
p(s) = p(0)·lHaf(A_s)/∏sᵢ!, where each photon in mode i brings the pair of vertices (i, i + m).
Crowded patterns have two other ways, `Contour` and `LowRank`, where those are cheaper or surer.
"""

import math
from functools import lru_cache

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._contract import program
from gpugbs._contract.batch import Batch, Graph, photon_positions
from gpugbs._errors import CapacityError
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.hafnian import check_fits
from gpugbs._probabilities.low_rank import LowRank
from gpugbs._states.linalg import components, without_noise
from gpugbs._states.moments import Moments
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

MAX_PHOTONS = 600  # for a hafnian; more could leave the floating-point range
_SAFE_PAIRS = 24  # larger hafnians may lose digits to cancellation, so they are checked
_GAUGE = 1.1  # scaling every vertex by this changes nothing but the rounding
_WORTH_COMPARING = 3e7  # the work of a hafnian, beside which pricing the other ways is cheap
_LOG_TOLERANCE = math.log(1e-6)


class Amplitudes:
    def __init__(self, state: GaussianState, precision: str = "double") -> None:
        self.modes, self.pure, self.precision = state.modes, state._is_pure, precision
        self.totals, self.log_vacuum = state._totals, state._totals.log_vacuum
        if self.pure:
            edges, loops = state._mixture.pairing, state._mixture.loops
            self.groups = state._mixture.groups
        else:
            edges, loops = _mixed_kernel(state)
            self.groups = components(np.abs(edges).reshape(2, self.modes, 2, -1).sum(axis=(0, 2)))
        # The last kind of vertex pads an odd number: it has no edges, and a loop of 1.
        self.graph = Graph(np.pad(edges, (0, 1))[None])
        self.loops = np.append(loops, 1)[None] if loops.any() else None

    def log_probabilities(self, patterns: Array) -> Array:
        parts = []
        for group in self.groups:
            counts = patterns if len(group) == self.modes else patterns[:, group]
            totals = counts.sum(axis=1, dtype=np.int64)
            for total in np.unique(totals[totals > 0]).tolist():
                rows = np.flatnonzero(totals == total)
                parts.append((group, total, rows, self._wants_hafnian(group, counts[rows], total)))
        logs = np.full(len(patterns), self.log_vacuum)
        for group, total, rows, wanted in parts:
            counts, weights = patterns[np.ix_(rows, group)], np.full(len(rows), np.nan)
            if wanted.any():
                weights[wanted] = self._checked(group[photon_positions(counts[wanted], total)])
            logs[rows] += self._completed(weights, group, counts)
        return logs

    def log_weights(self, positions: Array) -> Array:
        """log p(s)/p(0), for sorted position lists of one length."""
        weights = self._checked(positions)
        for row in np.flatnonzero(np.isnan(weights)):
            weights[row] = self._by_other_ways(*np.unique(positions[row], return_counts=True))
        return weights

    def _wants_hafnian(self, group: Array, counts: Array, total: int) -> Array:
        """For each pattern of this total. It raises if one of them has no way at all."""
        refusal = None
        try:
            task = self._task(total, int(np.count_nonzero(counts, axis=1).max()))
            work = task.work if task else 0
        except CapacityError as error:
            refusal, work = error, math.inf
        if work <= _WORTH_COMPARING:
            return np.ones(len(counts), dtype=bool)
        distinct, inverse = np.unique(counts, axis=0, return_inverse=True)
        wanted = []
        for pattern in distinct:
            wanted.append(work <= self._other_ways(group, pattern)[0].work)
            if refusal and wanted[-1]:
                raise refusal
        return np.array(wanted)[inverse.ravel()]

    def _completed(self, weights: Array, group: Array, counts: Array) -> Array:
        if (missing := np.isnan(weights)).any():
            distinct, inverse = np.unique(counts[missing], axis=0, return_inverse=True)
            found = [self._by_other_ways(group, pattern) for pattern in distinct]
            weights[missing] = np.array(found)[inverse.ravel()]
        return weights

    def _other_ways(self, modes: Array, counts: Array) -> list[Contour | LowRank]:
        """The cheaper comes first."""
        modes, counts = modes[counts > 0], counts[counts > 0].astype(np.int64)
        k, vertices = len(modes), modes if self.pure else np.append(modes, modes + self.modes)
        edges = self.graph.edges[0][np.ix_(vertices, vertices)]
        loops = np.zeros(len(vertices), complex) if self.loops is None else self.loops[0, vertices]
        normal = np.zeros_like(edges) if self.pure else edges[k:, :k]
        ways: list[Contour | LowRank] = [
            Contour(Moments(normal, edges[:k, :k], loops[:k]), counts),
            LowRank(edges, loops, np.resize(counts, len(vertices)), power=1 + self.pure),
        ]
        return sorted(ways, key=lambda way: way.work)

    def _by_other_ways(self, modes: Array, counts: Array) -> float:
        total = int(counts.sum())
        for way in self._other_ways(modes, counts):
            if way.work < math.inf:
                value, error = way.evaluate()
                if error <= value + _LOG_TOLERANCE or error < self._negligible(total):
                    return value
        raise CapacityError(
            f"the probability of a pattern with {total} photons in few modes cannot be "
            "computed to six digits: its hafnian cancels too heavily for double precision"
        )

    def _negligible(self, total: int) -> float:
        """A log weight. One that is zero by interference comes out as noise, which is harmless."""
        if total <= MAX_PHOTONS:
            return self.totals.log_probabilities(total)[-1] - self.log_vacuum - 50
        tilt = self.totals.tilt_for(total)
        return self.totals.log_generating(tilt).real - total * math.log(tilt) - 60

    def _checked(self, positions: Array) -> Array:
        """The log weights by hafnians, or NaN where they have lost their digits."""
        logs, total = self._evaluate(positions), positions.shape[1]
        if total > (2 * _SAFE_PAIRS if self.pure else _SAFE_PAIRS) and not np.isinf(logs).all():
            again = self._evaluate(positions, _GAUGE)
            matters = np.flatnonzero(np.maximum(logs, again) > self._negligible(total))
            logs[matters[np.abs(logs[matters] - again[matters]) > 1e-7]] = np.nan
        return logs

    def _evaluate(self, positions: Array, gauge: float = 1.0) -> Array:
        shots, total = positions.shape
        run, log_factorials, occupied = np.ones(shots), np.zeros(shots), np.ones(shots, dtype=int)
        for photon in range(1, total):
            repeats = positions[:, photon] == positions[:, photon - 1]
            run = np.where(repeats, run + 1, 1)
            log_factorials += np.log(run)
            occupied += ~repeats
        task = self._task(total, int(occupied.max()))
        if task is None:
            return np.full(shots, -np.inf)
        if not self.pure:
            positions = np.stack([positions, positions + self.modes], axis=2).reshape(shots, -1)
        elif total % 2:
            positions = np.pad(positions, ((0, 0), (0, 1)), constant_values=self.modes)
        batch = Batch.placed(positions, None if self.loops is None else gauge * self.loops)
        graph = self.graph if gauge == 1 else Graph(gauge**2 * self.graph.edges)
        cpu_backend(self.precision).run(task, graph, batch)
        batch.scales *= gauge
        batch.amplitudes[~np.isfinite(batch.amplitudes)] = np.nan  # out of range
        return (2 if self.pure else 1) * batch.log_sizes() - log_factorials

    def _task(self, total: int, occupied: int) -> program.Program | None:
        """The program for these patterns, checked against the limits; None if they cannot occur."""
        if self.pure and self.loops is None and total % 2:
            return None
        if total > MAX_PHOTONS:
            raise CapacityError(
                f"a pattern has {total} photons in {occupied} coupled modes, and the limit is "
                f"{MAX_PHOTONS} unless the modes or the inputs are very few"
            )
        pairs = math.ceil(total / 2) if self.pure else total
        task = program.hafnian(pairs, self.loops is not None, occupied)
        what = f"a pattern of {total} photons is a hafnian of size {2 * pairs}, which"
        check_fits(cpu_backend(self.precision), task, what)
        return task


def _mixed_kernel(state: GaussianState) -> tuple[Array, Array]:
    """A = (I − Q⁻¹)·X and the loops Q⁻¹·ζ, where Q = I + the moments' matrix and ζ = (α, ᾱ)."""
    moments = state._moments
    n, m, alpha = moments.normal, moments.anomalous, moments.amplitude
    excess = np.block([[n.T, m], [m.conj(), n]])
    q = excess + np.eye(len(excess))
    edges = np.roll(np.linalg.solve(q, excess), state.modes, axis=1)
    loops = np.linalg.solve(q, np.concatenate([alpha, alpha.conj()]))
    return without_noise(edges, 1e-15 * np.abs(edges).max()), loops


@lru_cache(maxsize=1)
def amplitudes_of(state: GaussianState) -> Amplitudes:
    """Kept for the latest state, since users often ask for one pattern at a time."""
    return Amplitudes(state)
