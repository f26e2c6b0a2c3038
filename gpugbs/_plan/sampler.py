"""Shots by their index. A sampler holds all that a worker needs, and nothing about the machine."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cpu import philox
from gpugbs._backends.cpu.threads import default_threads
from gpugbs._backends.interface import COLLIDED, OUT_OF_RANGE, Backend
from gpugbs._backends.select import parse_device
from gpugbs._errors import CapacityError
from gpugbs._methods.blocks import (
    Block,
    Marginals,
    PairGrowth,
    PolyspaceMarginals,
    Rotation,
    Shots,
)
from gpugbs._methods.brute_force import BruteForce
from gpugbs._plan.options import Options
from gpugbs._plan.source import Source
from gpugbs._states.mixture import Mixture
from gpugbs._states.model import Model
from gpugbs._types import Array

MAX_ATTEMPTS = 10**8  # for one collision-free shot
_BATCH_BYTES = 1 << 25
_IDEAL_METHODS: dict[str, Callable[[Mixture, Array], Block]] = {
    "pairs": PairGrowth,
    "marginal": Marginals,
    "marginal-polyspace": PolyspaceMarginals,
}
_blocks: WeakKeyDictionary[Mixture, dict[object, list[Block]]] = WeakKeyDictionary()


@dataclass
class Attempts:
    """One try at each of some shots, up to the point where their totals are known."""

    shots: Array
    numbers: Array
    counts: Array | None  # None where the method needs only a total that is fixed anyway
    loops: Array
    block_totals: Array  # shots × blocks
    totals: Array
    viable: Array  # False where a collision is already certain, and not wanted


class Sampler:
    def __init__(self, model: Model, options: Options, seed: int) -> None:
        self.model, self.options, self.modes = model, options, model.modes
        self.key = philox.key_of(seed)
        parse_device(options.device)
        self.method = method_for(model, options)
        self.source = Source(model, options)
        self.blocks: list[Block] = []
        if self.source.photons != 0 and self.method == "brute-force":
            self.blocks = [BruteForce(self.source.model, options.precision)]
        elif self.method in _IDEAL_METHODS and self.source.photons != 0 and model.mixture.ideal:
            self.blocks = _blocks_of(model.mixture, _IDEAL_METHODS[self.method])  # W has no tilt
        elif self.source.photons != 0:
            self.blocks = _blocks_of(self.source.model.mixture, Rotation)
        # A mode that is coupled to no other is its own input, so it needs no hafnian.
        self.lone = np.ones(self.modes, dtype=bool)
        for block in self.blocks:
            self.lone[block.modes] = False
        self.totals_are_fixed = self.source.photons == 0 or (
            self.source.photons is not None and len(self.blocks) == 1 and not self.lone.any()
        )

    @property
    def max_rows(self) -> int:
        """The shots that are held in memory at once."""
        per_mode = 12 if self.source.model.mixture.is_pure else 100
        return max(16, _BATCH_BYTES // (per_mode * self.modes + 400))

    def affordable_total(self, total: int, work: float) -> int:
        """The largest of total, total − 2, … for which a shot takes at most this much work."""

        def cost(block: Block) -> float:
            photons = min(total, block.limit)
            return block.listing_work(photons) + block.work(photons)

        while total > 2 and max(map(cost, self.blocks), default=0) > work:
            total -= 2
        return total

    def begin(self, shots: Array, numbers: Array, inputs_too: bool = True) -> Attempts:
        counts, loops = None, np.zeros((1, 0))
        needs_inputs = inputs_too and any(block.needs_inputs for block in self.blocks)
        if self.totals_are_fixed and not needs_inputs:
            totals = np.full(len(shots), self.source.photons)
            block_totals = np.repeat(totals[:, None], len(self.blocks), axis=1)
        else:
            threads = self.options.threads or default_threads()
            counts, loops = self.source.draw(self.key, shots, numbers, threads)
            totals = counts.sum(axis=1)
            block_totals = np.empty((len(shots), len(self.blocks)), dtype=np.int64)
            for index, block in enumerate(self.blocks):
                whole = len(block.modes) == self.modes
                block_totals[:, index] = totals if whole else counts[:, block.modes].sum(axis=1)
        viable = np.ones(len(shots), dtype=bool)
        if self.options.collision_free:
            viable &= (block_totals <= [len(block.modes) for block in self.blocks]).all(axis=1)
            if counts is not None:
                viable &= (counts[:, self.lone] <= 1).all(axis=1)
        return Attempts(shots, numbers, counts, loops, block_totals, totals, viable)

    def finish(self, backend: Backend, attempts: Attempts) -> Array:
        """The patterns. Attempts that collide, where that is not wanted, stop being `viable`."""
        patterns = np.zeros((len(attempts.shots), self.modes), dtype=np.int32)
        if attempts.counts is not None and self.lone.any():
            patterns[:, self.lone] = attempts.counts[:, self.lone]
        for index, block in enumerate(self.blocks):
            totals = attempts.block_totals[:, index] * attempts.viable
            for total in np.unique(totals[totals > 0]).tolist():
                rows = np.flatnonzero(totals == total)
                batch = block.place(backend, self._shots(attempts, rows, index, total))
                if (batch.status == OUT_OF_RANGE).any():
                    raise CapacityError(
                        f"a shot with {total} photons left the range of {self.options.precision} "
                        "precision; use double precision, or a lower max_photons"
                    )
                kept = batch.status != COLLIDED
                attempts.viable[rows] = kept
                cells = rows[kept, None] * self.modes + block.modes[batch.vertices[kept, :total]]
                np.add.at(patterns.reshape(-1), cells.ravel(), np.int32(1))
        if self.options.detector == "threshold":
            np.minimum(patterns, 1, out=patterns)
        return patterns

    def _shots(self, attempts: Attempts, rows: Array, index: int, total: int) -> Shots:
        block, counts, loops = self.blocks[index], None, attempts.loops
        uniforms = philox.uniforms(
            self.key,
            attempts.shots[rows],
            attempts.numbers[rows],
            philox.PLACEMENT + index,
            block.random_numbers(total),
        )
        if block.needs_inputs and attempts.counts is not None:
            counts, loops = attempts.counts[rows], loops[rows] if len(loops) > 1 else loops
        return Shots(total, uniforms, counts, loops, self.options.collision_free)

    def draw(self, backend: Backend, start: int, stop: int) -> Array:
        """The patterns of the shots start … stop − 1. Each is its first attempt that is viable."""
        first = self.begin(np.arange(start, stop), np.zeros(stop - start, dtype=np.int64))
        patterns, pending, tried = self.finish(backend, first), first.shots[~first.viable], 1
        while len(pending):
            if tried >= MAX_ATTEMPTS:
                raise CapacityError(
                    f"collision_free is too rare: shot {pending[0]} collided in all of {tried} "
                    f"attempts, so its probability is below about {3 / tried:.1g}"
                )
            each = max(1, min(tried // 2, self.max_rows // len(pending)))
            numbers = np.tile(np.arange(tried, tried + each), len(pending))
            attempts = self.begin(np.repeat(pending, each), numbers)
            results = self.finish(backend, attempts).reshape(len(pending), each, self.modes)
            viable = attempts.viable.reshape(len(pending), each)
            done = viable.any(axis=1)
            patterns[pending[done] - start] = results[done, viable[done].argmax(axis=1)]
            pending, tried = pending[~done], tried + each
        return patterns


def _blocks_of(mixture: Mixture, make: Callable[[Mixture, Array], Block]) -> list[Block]:
    """They live as long as the state, and with them the copies that back ends have prepared."""
    made = _blocks.setdefault(mixture, {})
    if make not in made:
        made[make] = [make(mixture, modes) for modes in mixture.blocks if len(modes) > 1]
    return made[make]


def method_for(model: Model, options: Options) -> str:
    ideal = model.mixture.ideal is not None
    if options.method == "auto":
        return "pairs" if ideal else "rotation"
    if options.method in _IDEAL_METHODS and not ideal:
        raise ValueError(
            f"method={options.method!r} needs an ideal state: equal squeezing in every input, no "
            "loss and no displacement. Use 'rotation' or 'auto' for this one"
        )
    if options.method == "brute-force" and options.device.startswith("cuda"):
        raise ValueError("method='brute-force' runs on the CPU only, so device must be cpu or auto")
    return options.method
