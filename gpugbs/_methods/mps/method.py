"""Sample a random displacement of a truncated matrix product state.

The package's `__init__.py` explains the words, and docs/mps.md the algorithm.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.mps import CPU_PANEL, LOST, MAX_BOND, RUNNING, Extent, MpsBatch
from gpugbs._backends.tasks.task import Task, panels
from gpugbs._core import random
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.errors import CapacityError
from gpugbs._core.memory import available_memory
from gpugbs._core.names import keyword, setting
from gpugbs._core.types import COMPLEX_TYPES, Array
from gpugbs._core.units import format_bytes
from gpugbs._methods.method import Cost, Method, Needs, Proposal, Span, Tradeoff
from gpugbs._methods.mps import advice
from gpugbs._methods.mps.cuts import too_bright
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.mps.schmidt import Truncation
from gpugbs._methods.mps.sites import weighing_bytes
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_BATCH_BYTES = 1 << 28  # the host's memory for the shots of one call of `draw`
# Making the tensors takes as long as some hundred shots, and each batch makes them anew. So these
# are large: the fewest shots to draw at once, the shots of a span, and those of a usual batch.
_LEAST_ROWS, _SPAN_ROWS, _BATCH_ROWS = 256, 1024, 4096
# Units of work for each entry of a tensor: to multiply a shot by it, to make it and to weigh it.
_PRODUCT_WORK, _MAKING_WORK, _WEIGHING_WORK = {"single": 0.4, "double": 0.8}, 50, 130
_PILOT_BOND, _REHEARSAL_BOND = 64, 400  # bond sizes for trial attempts, and for timing a run
# The discarded weight is estimated with this seed, within about this work and so many shots.
_ERROR_SEED, _ERROR_WORK, _MOST_ERROR_SHOTS = 0x6D7073, 4e9, 1 << 14
_SEEN_IN_SINGLE = 1e-3  # a weight beside which single precision's rounding does not show


class Mps(Method):
    """The method `mps`. Its set-up is kept with the state, by `prepared.py`."""

    name = "mps"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        state.require_strength(f"{setting('method', 'mps')} needs")
        super().__init__(state, options, seed)
        self.bond: int = options.bond

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        return (
            None
            if options.bond
            else f"is approximate, and needs {keyword('bond')} to set its error"
        )

    @classmethod
    def proposal(cls, state: State, options: Options) -> Proposal | None:
        return advice.proposal(state)

    @property
    def _truncation(self) -> Truncation:
        return prepared(self.state).truncation(self.bond)

    def _with(self, bond: int) -> "Mps":
        return Mps(self.state, self.options.replace(bond=bond), self.seed)

    @property
    def precision(self) -> str:
        return "double" if self._truncation.needs_double else self.options.precision

    @property
    def least_rows(self) -> int:
        return _LEAST_ROWS

    @property
    def max_rows(self) -> int:
        return max(1, _BATCH_BYTES // (48 * self.state.modes * _BATCH_ROWS)) * _BATCH_ROWS

    def expected_work(self, enough: float) -> float:
        return self._work(_BATCH_ROWS) / _BATCH_ROWS

    def _work(self, shots: int) -> float:
        """Estimate the work of one attempt at so many shots, with the making of the tensors.

        Shots are multiplied in whole panels of `CPU_PANEL`, and each batch makes the tensors once.
        """
        truncation, modes = self._truncation, self.state.modes
        means = np.abs(self.state.single_modes.mean_counts())
        tried = np.minimum(means, 20 * np.sqrt(means))  # the counts that a draw goes through
        draws = (truncation.columns + 10) @ (8 + 4 * tried) + modes * (700 + modes // 2)
        each = _PRODUCT_WORK[self.precision] * truncation.entries + draws
        making = _MAKING_WORK * truncation.entries + 1e6 * modes
        return float(-(-shots // CPU_PANEL) * CPU_PANEL * each + -(-shots // _BATCH_ROWS) * making)

    def explanation(self) -> str:
        pure, whole = prepared(self.state).cuts.photons, self.state.totals.mean()
        return (
            f"approximately, as a displaced pure part that holds {pure:.4g} of the {whole:.4g} "
            "photons"
        )

    def cost(self, start: int, stop: int) -> Cost:
        is_weighed = prepared(self.state).has_sites(self.bond)
        once = 0 if is_weighed else _WEIGHING_WORK * self._truncation.entries
        return Cost(range(start, stop), work=self._work(stop - start), once=once)

    def spans(self, shots: range) -> Iterator[list[Span]]:
        each = self._work(len(shots)) / max(1, len(shots))
        for first in shots[:: self.max_rows]:
            end = min(first + self.max_rows, shots.stop)
            bounds = ((at, min(at + _SPAN_ROWS, end)) for at in range(first, end, _SPAN_ROWS))
            yield [Span(start, stop, (stop - start) * each) for start, stop in bounds]

    def tasks(self, cost: Cost) -> Iterator[Task]:
        yield self._truncation.extent

    def _batch_rows(self, backend: Bounded) -> int:
        """Return the number of shots in a batch that keeps this back end busy."""
        on_gpus = 2 * _BATCH_ROWS * len(backend.name.split(","))
        return max(_BATCH_ROWS, _SPAN_ROWS * self.threads) if backend.name == "cpu" else on_gpus

    def _least_memory(self, backend: Bounded) -> int:
        """Return the bytes that the device must have. A CPU also needs those of the set-up."""
        on_host = weighing_bytes(self._truncation) * (backend.name == "cpu")
        return max(on_host, backend.footprint(self._truncation.extent))

    def _memory(self, backend: Bounded, shots: int) -> int:
        """Return the bytes that a run takes if there is room: a tensor per thread, and a batch."""
        extent, itemsize = self._truncation.extent, COMPLEX_TYPES[self.precision].itemsize
        tensors = backend.footprint(extent) * (self.threads if backend.name == "cpu" else 1)
        wanted = tensors + extent.panel_bytes(min(shots, self._batch_rows(backend)), itemsize)
        return max(self._least_memory(backend), min(wanted, backend.room_for(wanted)))

    def _check_memory(self, device: str, needed: int, free: int) -> None:
        if needed > free:
            fits = round(0.9 * self._truncation.extent.states * math.sqrt(free / needed), -2)
            smaller = f", so about {fits:.0f} would fit" if fits >= 1000 else ""
            raise CapacityError(
                f"{setting('method', 'mps')} with {setting('bond', self.bond)} needs "
                f"{format_bytes(needed)}, and {device} has {format_bytes(free)} free; memory grows "
                f"as the square of the bond{smaller}"
            )

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        least = self._least_memory(backend)
        self._check_memory(backend.name, least, backend.room_for(least))
        self._check_memory("cpu", weighing_bytes(self._truncation), self._host_room)
        each = self._attempts(backend) if self.filters.conditions and cost.shots else 1.0
        memory = self._memory(backend, len(cost.shots))
        rows = self._batch_rows(backend) + 1  # so that rounding loses no span
        return Needs(memory, each, batch_rows=rows)

    def tradeoffs(self, backend: Bounded, cost: Cost, needs: Needs) -> Iterator[Tradeoff]:
        shots, larger = cost.shots, max(self.bond, min(2 * self.bond, MAX_BOND))
        for bond in sorted({max(1, self.bond // 2), self.bond, larger}):
            other = self._with(bond)
            own = cost if bond == self.bond else other.cost(shots.start, shots.stop)
            work = own.work * needs.attempts + own.once
            error = f"the worst cut drops a weight of {other._truncation.worst_cut:.2g}"
            yield Tradeoff(f"bond {bond}", error, work, other._memory(backend, len(shots)))

    def _attempts(self, backend: Bounded) -> float:
        """Estimate the attempts that a shot takes.

        A pilot with a small bond is quick. But the patterns that meet the condition may lie in what
        that bond drops, and then the pilot is repeated with the run's own bond.
        """
        if self.bond > _PILOT_BOND:
            with suppress(CapacityError):
                return self._with(_PILOT_BOND)._attempts(backend)
        return self.pilot(backend, f" with {setting('bond', self.bond)}")

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        bond = min(self.bond, _REHEARSAL_BOND)
        return self.state, self.options.unconditioned().replace(bond=bond, precision=self.precision)

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        batch = self._draw_batch(backend, shots, numbers)
        return batch.counts, batch.status == RUNNING

    @property
    def _host_room(self) -> int:
        return min(available_memory(), self.options.memory or 1 << 62)

    def _draw_batch(self, backend: Bounded, shots: Array, tries: Array) -> MpsBatch:
        """Draw the displacements and then the counts of the attempts `tries` at these shots."""
        own, modes = prepared(self.state), self.state.modes
        sites = own.sites(self.bond, self.threads, self._host_room)
        uniforms = random.uniforms(self.key, shots, tries, random.COUNTS, modes)
        batch = MpsBatch(shots + tries, np.tile(own.cuts.mean, (len(shots), 1)), uniforms)
        normals = random.normals(self.key, shots, tries, random.NOISE, len(own.cuts.kicks))
        # BLAS's rounding may depend on a product's shape and row. Panels of one shape, in which a
        # shot has a fixed row, keep it independent of the batch. Unused rows are negative.
        with one_blas_thread():
            for panel in panels(batch.rows, CPU_PANEL):
                kicks = (normals[panel] @ own.cuts.kicks.view(float)).view(complex)
                batch.displacements[panel[panel >= 0]] += kicks[panel >= 0]
        backend.execute(Extent.of(sites), sites, batch)
        if LOST in batch.status:
            retry = (
                f"; {setting('precision', 'double')} may do" if self.precision == "single" else ""
            )
            raise CapacityError(f"rounding spoilt a shot: {too_bright()}{retry}")
        return batch

    def stated_error(self) -> dict[str, float]:
        """Estimate the discarded weight, which depends on the state and the bond alone.

        At each mode, truncation leaves a shot some share of its squared norm. The product of those
        shares, averaged over shots, is the weight that is kept.
        """
        is_coarse = self._truncation.worst_cut > _SEEN_IN_SINGLE
        options = self.options.replace(precision="single" if is_coarse else "double")
        probe = Mps(self.state, options, _ERROR_SEED)
        backend = select_backend(
            "cpu", probe.precision, threads=options.threads, memory=options.memory
        )
        panels = int(_ERROR_WORK / probe.expected_work(math.inf)) // CPU_PANEL
        shots = np.arange(np.clip(panels * CPU_PANEL, _LEAST_ROWS, _MOST_ERROR_SHOTS))
        kept = float(probe._draw_batch(backend, shots, 0 * shots).kept.mean())
        # The shots may miss a rare loss, which the worst cut shows.
        return {"discarded_weight": max(1 - kept, float(self._truncation.worst_cut))}
