"""Apply U to one photon after another, moving each from its input to an output."""

from functools import lru_cache

import numpy as np

from gpugbs._contract.backend import Backend
from gpugbs._contract.batch import Batch, Graph, photon_positions
from gpugbs._contract.program import (
    CLOSE,
    DRAW,
    FRESH,
    KEEP,
    LOOP,
    REUSE,
    START,
    SWEEP,
    Program,
    Step,
    cheapest,
    tabulate,
)
from gpugbs._methods.rotation.few_modes import FewModes
from gpugbs._methods.total_first.group import Group, Shots, coupled_groups
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_ALWAYS_SWEPT = 16  # photons for which the sweep is cheap in any number of modes


@lru_cache(maxsize=1024)
def moves(photons: int, kinds: int, loops: bool) -> Program:
    """An odd total ends with a padding vertex, which stays where it is."""
    pairs = (photons + 1) // 2
    h = pairs - 1
    steps = [Step(START, 0, h), *tabulate(h, loops)]
    for pair in reversed(range(pairs)):
        moving = [photon for photon in (2 * pair + 1, 2 * pair) if photon < photons]
        for photon in moving:
            partner, closes = photon ^ 1, photon == moving[-1] and pair > 0
            if loops:
                steps += [Step(LOOP, partner, h, KEEP if photon == moving[0] else REUSE)]
            steps += [Step(SWEEP, partner, h, KEEP if closes else FRESH), Step(DRAW, photon, h)]
            if closes:
                steps += [Step(CLOSE, partner, h, REUSE)]
    return cheapest(steps, pairs, loops, kinds + photons % 2)


class RotationGroup(Group):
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
        return moves(padded, self.kinds, self.has_loops)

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


class Rotation(TotalFirst):
    name = "rotation"

    @classmethod
    def is_automatic(cls, state: GaussianState) -> bool:
        return state._mixture.ideal is None  # `pairs` takes those

    def make_groups(self) -> list[Group]:
        return coupled_groups(self.inputs.tilted._mixture, RotationGroup)
