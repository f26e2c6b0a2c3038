"""The probability of a pattern as a loop hafnian.

A pure state has p(s) = p(0)·|lHaf(B_s)|²/∏sᵢ!, with an n × n matrix. A mixed state has
p(s) = p(0)·lHaf(A_s)/∏sᵢ!, where each photon in mode i brings the pair of vertices (i, i + m).
"""

import math
from functools import lru_cache

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._contract import program
from gpugbs._contract.batch import Batch, Graph, photon_positions
from gpugbs._errors import CapacityError
from gpugbs._probabilities.hafnian import check_fits
from gpugbs._states.linalg import components, without_noise
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

MAX_PHOTONS = 600  # in coupled modes; more could leave the floating-point range
_SAFE_PAIRS = 24  # larger hafnians may lose digits to cancellation, so they are checked
_GAUGE = 1.1  # scaling every vertex by this changes nothing but the rounding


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
                self._task(total, int(np.count_nonzero(counts[rows], axis=1).max()))
                parts.append((rows, group[photon_positions(counts[rows], total)]))
        logs = np.full(len(patterns), self.log_vacuum)
        for rows, positions in parts:
            logs[rows] += self.log_weights(positions)
        return logs

    def log_weights(self, positions: Array) -> Array:
        """log p(s)/p(0), for sorted position lists of one length."""
        logs, total = self._evaluate(positions), positions.shape[1]
        if total <= (2 * _SAFE_PAIRS if self.pure else _SAFE_PAIRS) or np.isinf(logs).all():
            return logs
        again = self._evaluate(positions, _GAUGE)
        # A probability that is zero by interference is noise both times, which is harmless.
        negligible = self.totals.log_probabilities(total)[-1] - self.log_vacuum - 50
        matters = np.maximum(logs, again) > negligible
        if (np.abs(logs[matters] - again[matters]) > 1e-7).any():
            raise CapacityError(
                f"the probability of a pattern with {total} photons in few modes cannot be "
                "computed to six digits: its hafnian cancels too heavily for double precision"
            )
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
        if not np.isfinite(batch.amplitudes).all():
            raise CapacityError(f"a pattern of {total} photons left the floating-point range")
        return (2 if self.pure else 1) * batch.log_sizes() - log_factorials

    def _task(self, total: int, occupied: int) -> program.Program | None:
        """The program for these patterns, checked against the limits; None if they cannot occur."""
        if self.pure and self.loops is None and total % 2:
            return None
        if total > MAX_PHOTONS:
            raise CapacityError(
                f"a pattern has {total} photons in coupled modes, and the limit is {MAX_PHOTONS}"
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
