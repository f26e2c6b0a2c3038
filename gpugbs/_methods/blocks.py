"""The sampling methods. Each places a given number of photons in one block of coupled modes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpugbs._amplitudes import photon_positions
from gpugbs._backends.interface import Backend, Batch, Graph
from gpugbs._methods import program
from gpugbs._methods.few_modes import FewModes
from gpugbs._methods.program import Program
from gpugbs._methods.theorem import MAX_PREFIX, Chain
from gpugbs._states.mixture import Mixture
from gpugbs._types import Array

_ALWAYS_SWEPT = 16  # photons for which the sweep is cheap in any number of modes


@dataclass(frozen=True)
class Shots:
    """Shots that have the same number of photons in a block."""

    total: int
    uniforms: Array  # shots × Block.random_numbers(total)
    counts: Array | None  # shots × modes: the photons in each input
    loops: Array  # (shots or 1) × (c of each input, then γ of each output)
    collision_free: bool


class Block(ABC):
    modes: Array
    limit = 600  # photons; more could leave the floating-point range
    needs_inputs = False

    @abstractmethod
    def task(self, total: int) -> Program | Chain:
        """What the back end runs for one shot."""

    @abstractmethod
    def place(self, backend: Backend, shots: Shots) -> Batch:
        """A batch whose first `total` vertices are the photons' modes, counted within the block."""

    def random_numbers(self, total: int) -> int:
        return total

    def work(self, total: int) -> float:
        return self.task(total).work

    def listing_work(self, total: int) -> float:
        """Work that only the first shot of each total brings."""
        return 0.0

    def footprint(self, backend: Backend, total: int) -> int:
        return backend.footprint(self.task(total))


class _IdealBlock(Block):
    def __init__(self, mixture: Mixture, modes: Array) -> None:
        self.modes = modes
        w = mixture.pairing[np.ix_(modes, modes)] / mixture.ideal
        self.graph = Graph(w[None], len(modes), unitary=True)


class PairGrowth(_IdealBlock):
    def task(self, total: int) -> Program:
        return program.pair_growth(total + total % 2, len(self.modes))

    def place(self, backend: Backend, shots: Shots) -> Batch:
        batch = Batch.unplaced(shots.uniforms, shots.collision_free)
        backend.run(self.task(shots.total), self.graph, batch)
        return batch


_chain = lru_cache(maxsize=256)(Chain)


class Marginals(_IdealBlock):
    limit = MAX_PREFIX
    polyspace = False

    def task(self, total: int) -> Chain:
        total += total % 2
        return _chain(total, len(self.modes), total, self.polyspace)

    def place(self, backend: Backend, shots: Shots) -> Batch:
        batch = Batch.unplaced(shots.uniforms, shots.collision_free)
        backend.run_chain(self.task(shots.total), self.graph, batch)
        return batch


class PolyspaceMarginals(Marginals):
    polyspace = True


class Rotation(Block):
    """The kinds of vertex are the outputs, then the inputs, then one that pads an odd total."""

    needs_inputs = True

    def __init__(self, mixture: Mixture, modes: Array) -> None:
        values, unitary = mixture.takagi
        square, m = np.ix_(modes, modes), len(modes)
        self.modes, self.squeezing, self.has_loops = modes, values[modes], mixture.has_loops
        mixed = unitary[square] * self.squeezing
        edges = np.block([[mixture.pairing[square], mixed], [mixed.T, np.diag(self.squeezing)]])
        self.graph = Graph(np.pad(edges, (0, 1))[None], m)
        self.kinds = m + (m if self.has_loops else int(np.count_nonzero(self.squeezing)))
        self.few_modes = FewModes(self.squeezing, unitary[square])

    def task(self, total: int) -> Program:
        padded = total if self.has_loops else total + total % 2
        return program.rotation(padded, self.kinds, self.has_loops)

    def _all_at_once(self, total: int) -> bool:
        """Never with collision_free, which has no more photons than modes."""
        crowded = total > max(2 * len(self.modes), _ALWAYS_SWEPT)
        return crowded and self.few_modes.work(total) < self.task(total).work

    def work(self, total: int) -> float:
        return self.few_modes.work(total) if self._all_at_once(total) else super().work(total)

    def footprint(self, backend: Backend, total: int) -> int:
        if self._all_at_once(total):
            return self.few_modes.footprint(total)
        return super().footprint(backend, total)

    def random_numbers(self, total: int) -> int:
        return 2 * total + total % 2

    def place(self, backend: Backend, shots: Shots) -> Batch:
        assert shots.counts is not None
        n, m = shots.total, len(self.modes)
        counts = shots.counts[:, self.modes]
        c, gamma = (half[:, self.modes] for half in np.hsplit(shots.loops, 2))
        if self._all_at_once(n):
            patterns = self.few_modes.draw(n, c, shots.uniforms[:, 0])
            return Batch.placed(photon_positions(patterns, n))
        rows = np.arange(len(counts))[:, None]
        inputs = photon_positions(counts, n)[rows, shots.uniforms[:, :n].argsort(axis=1)]
        # t photons in an input have an amplitude of about (|c|² + λ·t/2)^(t/2).
        strengths = self.squeezing[inputs] * counts[rows, inputs] / 2
        loops = np.zeros((0, 0), dtype=complex)
        if self.has_loops:
            loops = np.hstack([gamma, c, np.ones((len(c), 1))])
            strengths += (c.real**2 + c.imag**2)[rows % len(c), inputs]
        vertices = np.full((len(counts), n + n % 2), 2 * m, dtype=np.int32)
        scales = np.ones(vertices.shape)
        vertices[:, :n], scales[:, :n] = m + inputs, 1 / np.sqrt(strengths)
        uniforms = np.ascontiguousarray(shots.uniforms[:, n:])
        batch = Batch(vertices, scales, uniforms, np.ascontiguousarray(loops), shots.collision_free)
        backend.run(self.task(n), self.graph, batch)
        return batch
