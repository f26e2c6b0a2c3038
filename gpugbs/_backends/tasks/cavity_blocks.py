"""The cavity method by blocks: its task, and the sequence of products that both back ends follow.

`cavity.py` defines the method's words, and docs/cavity.md outlines this form. Among thousands
of modes, one step hardly moves the other modes' fields. So those are renewed only once for each
*block* of modes, by matrix products over a whole *panel* of shots. The modes before the block are
the *background*, and within the block they respond only linearly.

The method draws a *shot*, which is one sample, from a state exp(a†Ba†/2 + γ·a†)|0⟩ with the pairing
matrix B and random loops γ. It draws a heterodyne outcome z for every mode, and replaces those by
photon counts, one mode in each *step*. The entries of B are *edges*. A mode's *field* G, or *loop*,
is the linear coefficient of its a† given the other modes. Its *start* is γ + B·z, its field before
any mode is counted. If the field of a counted mode changes by δ, its amplitude gains the factor
exp(μ·δ + χ·δ²/2). The pair (μ, χ) is its *response*, and its *message* (y, x) to the other modes is
a capped copy of that. Its *echo* Λ = Σⱼ Bᵢⱼ²·xⱼ is how its own message comes back to it through the
others, and its *self-edge* is the quadratic coefficient of its a†, Bᵢᵢ + Λ. A mode has *heard* a
change once its field includes it. The *back ends* are the CPU and the GPU, and a *task* describes a
job for either.

To *answer* is to find a mode's message (y, x) from its field G and its self-edge. A mode's *change*
is c = y − z, where y = 0 if it is empty. A mode adds its edges times z to the others' fields until
it is counted, and its edges times y afterwards, so B·c is what the counts have changed.

A mode of the block has no y yet, so its change is an estimate, its *lead*. Its z is about
conj(start) plus the vacuum's noise, which its step removes. The background is renewed only once for
the block, and should feel the average over the block's steps. So the lead is conj(start) − z, times
the share of those steps that follow the mode's own. Its own step counts as half a step. A subclass
of `Panel` sets the leads.

A mode's *strength* ν is Σ|B|² over its edges to the others. Its *stiffness* κ is at most ν, and
sets the cap on a response that would diverge. R is the edges that the background adds between the
modes of the block and the *focus*, the few earlier photons that are treated exactly.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpugbs._backends.tasks.cavity import Cavity, CavityBatch, CavityState
from gpugbs._backends.tasks.task import panels
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.memory import require_memory
from gpugbs._core.names import named
from gpugbs._core.types import Array

BLOCKS = (8, 16, 32)  # the allowed sizes; a warp's 32 lanes must have one for each mode of a block
BLOCK_FOCUS = 4  # the photons that are treated exactly
# An earlier mode of the block adds at most 1/this to the size of a self-edge. The cap is chosen.
LINK_CAP = 10.0

# A message's x is capped at 1/(4κ). So this floor under κ keeps a dim mode's |x| below 25,000,
# which half precision holds.
_LEAST_STIFFNESS = 1e-5
_PADDING = 32  # a GPU's matrices have a multiple of so many modes and inputs
# The echoes are renewed about so many times in a shot, and at least once in so many modes. Both are
# choices: each renewal takes a product with the whole background, and stale echoes add to the
# error.
_ECHO_RENEWALS, _MOST_ECHO_SPAN = 16, 256
# This is an empirical weight for the time of a multiply-add within a large matrix product.
_PRODUCT_WORK = 0.6


@dataclass(frozen=True)
class CavityBlocks(Cavity):
    """The task of drawing a `CavityBatch` from a `BlockState`, with a focus of `BLOCK_FOCUS`.

    The batch has a row for each attempt at a shot, and receives the counts. `Cavity` supplies the
    numbers of `modes` and of squeezed `inputs`, the `rank`, which is how many normal numbers γ
    depends on, and `brightest`, the largest mean count of a mode.
    """

    # `family` names the back ends' files for this task. `gpu_share` is the share of a GPU's peak
    # rate that it is expected to reach. Tensor cores exceed the peak in single precision.
    family, gpu_share = "cavity_blocks", 1.0

    block: int  # the number of modes in a block
    gpu_panel: int = 4096  # the number of shots that share one matrix product on a GPU

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The names of the tests that a GPU must pass before it gets this task."""
        return "random numbers", "cavity blocks"

    def precision(self, asked: str) -> str:
        """Return "single" in any case, since the method's own error is far above its rounding."""
        return "single"

    @property
    def padded(self) -> tuple[int, int]:
        """The numbers of modes and of inputs in a GPU's matrices. The additional ones are dark."""
        inputs = max(1, self.inputs)
        return self.modes + -self.modes % _PADDING, inputs + -inputs % _PADDING

    @property
    def graph_size(self) -> int:
        """The number of entries in the padded matrices that stay on a GPU.

        They are B, its factor of modes × inputs, and 1 + rank rows that give the random γ in the
        modes and the shift that it causes in the inputs' mean outcomes. The inputs count twice, as
        an allowance for the factor's transpose. The back end reserves 24 bytes for an entry that
        takes 8, which also covers the further copies of B and of the factor, and the `squares`.
        """
        modes, inputs = self.padded
        return (modes + self.rank + 1) * (modes + 2 * inputs)

    @property
    def panel(self) -> int:
        """The number of shots that share one matrix product on the CPU.

        Panels always have their full size, since a product's rounding may depend on its shape. So
        even a single shot pays for a whole panel, and the chosen size is smaller for many modes.
        """
        return 128 if self.modes <= 1024 else 64

    @property
    def pairs(self) -> int:
        """The number of pairs of modes a ≥ a′ in a block. A pair's index is a·(a + 1)/2 + a′."""
        return self.block * (self.block + 1) // 2

    @property
    def echo_span(self) -> int:
        """The number of modes from one renewal of the echoes to the next."""
        blocks = math.ceil(self.modes / (_ECHO_RENEWALS * self.block))
        return min(_MOST_ECHO_SPAN, blocks * self.block)

    def goes_through_inputs(self, first: int) -> bool:
        """Say whether B·c is cheaper as F·(Fᵀ·c) than directly, for a background of this size.

        F is B's factor of modes × inputs. The two thin products take 2·first·inputs multiply-adds,
        and the direct one takes first².
        """
        return first > 2 * self.inputs

    @property
    def work(self) -> float:
        """Estimate a shot's work, in complex multiply-adds.

        Each of the m/block blocks visits a background of m/2 modes on average. `each` counts the
        multiply-adds of the products for one visit, and `once` those of the echoes and of the
        heterodyne outcomes. The other numbers are weights for the time of the kernels.
        """
        visits = self.modes**2 / (2 * self.block)
        # The terms are B·c, the edges R within the block, and the products with the two blocks of
        # `news` and the five rows of `weighted` (see `Panel`). Directly, B·c costs a visit as much
        # as the background has modes, which is 2m/3 on average over the visits.
        each = min(2 * self.inputs, 2 * self.modes / 3) + self.pairs + 7 * self.block
        # A renewal of the echoes costs the background's size squared, which is m²/3 on average. The
        # outcomes take a product of modes × rank for γ, and four of modes × inputs: one into the
        # inputs and one back for z, and two more for B·z.
        once = self.modes * (self.modes**2 / (3 * self.echo_span) + 4 * self.inputs + self.rank)
        steps = self.modes * (2500 + 40 * self.block + 60 * self.brightest)
        return _PRODUCT_WORK * (visits * each + once) + 200 * visits + steps


@dataclass(frozen=True, eq=False)
class BlockState(CavityState):
    """A `CavityState` in single precision, with the further matrices that blocks need."""

    @classmethod
    def sharing(cls, state: CavityState) -> "BlockState":
        """Return a state that shares this one's arrays, but for the floor under its stiffness."""
        return replace(cls(**vars(state)), stiffness=state.stiffness.clip(_LEAST_STIFFNESS))

    @cached_property
    def factor(self) -> Array:
        """F, as modes × inputs. F·Fᵀ is B with its diagonal."""
        # B = U·diag(λ)·Uᵀ, and `law` holds U as `unitary` and λ as `values`.
        return self.law.unitary * np.sqrt(self.law.values)

    @cached_property
    def squares(self) -> Array:
        """The square of each entry of B. A GPU makes its own."""
        # This raises CapacityError if so many bytes are not free. The text begins its message, in
        # which `named` spells the option as the user writes it.
        require_memory(self.pairing.nbytes, f"{named('block')}, for {len(self.pairing)} modes,")
        return self.pairing**2


def rows_of(shots: Array, attempts: Array, size: int) -> Array:
    """Return the row that each attempt must take in a panel whose size is a power of two.

    A shot's attempts take consecutive rows. Consecutive shots lie an odd step apart, near the
    golden section of the panel. So any number of them is spread evenly, and `size` of them fill it.
    That leaves room for each shot's further attempts. Two attempts that want the same row need
    separate panels.

    `shots` and `attempts` have the numbers of each shot and of the try at it. The row depends on
    nothing else, so that a shot is rounded alike in any batch (see `panels` in `task.py`).
    """
    return (shots % size * (round(0.618 * size) | 1) + attempts) % size


def panels_of(batch: CavityBatch, size: int) -> Array:
    """Return for each panel of this size the index of the attempt in each row, or −1."""
    # `panels` puts attempts that want the same row into successive panels.
    return panels(rows_of(batch.shots, batch.attempts, size), size)


class Panel(ABC):
    """A panel of shots on one device, which `draw` takes through all blocks.

    A subclass supplies the matrices, the product and the five kernels. A kernel's argument `first`
    is the block's first mode, and so the size of the background.
    """

    # These *tables* are the right factors of products. All shots share them.
    edges: Any  # B, with zeros on its diagonal
    squares: Any  # the squares of its entries
    factor: Any  # F
    transposed_factor: Any
    pair_table: Any  # pairs × modes: B_aj·B_a′j, for a and a′ in the block

    def __init__(
        self, task: CavityBlocks, shape: tuple[int, int, int], zeros: Callable[..., Any], rough: Any
    ) -> None:
        """Allocate the arrays for a `shape` of shots, modes and inputs.

        `zeros(shape, type)` allocates an array on the device, and `rough` is the type of those for
        which half precision is enough.
        """
        (rows, modes, inputs), self.task = shape, task
        self.fields = zeros((rows, modes), rough)  # G
        self.echoes = zeros((rows, modes), rough)  # Λ, without the mode's own diagonal entry of B
        self.x = zeros((rows, modes), rough)  # the second part of each mode's message
        self.answered = zeros((rows, modes), rough)  # ȳ, the y that the others have responded to
        # Each shot has a row B_wj·xⱼ for each photon w of the focus, and then the row of changes.
        self.weighted = zeros((rows, BLOCK_FOCUS + 1, modes), rough)
        # How the changes of the last block and of this one differ from what the background heard.
        self.news = zeros((rows, 2 * task.block), rough)
        self.in_inputs = zeros((rows, inputs), rough)  # Fᵀ·c
        # The products of `weighted` with the block's rows of B, and R between the block's modes.
        self.couplings = zeros((rows, BLOCK_FOCUS + 1, task.block), np.complex64)
        self.responses = zeros((rows, task.pairs), np.complex64)

    def draw(self) -> None:
        """Renew the background for each block in turn, and draw the block's counts."""
        for first in range(0, self.task.modes, self.task.block):
            # This ends the thread's work if the run has been interrupted.
            stop_if_abandoned()
            if first:
                self._hear_last_block(first)
                self._renew_fields(first)
            self.answer_and_choose(first)
            self._couple_to_block(first)
            self.draw_block(first)

    def _hear_last_block(self, first: int) -> None:
        """Add the news to the background's fields. The last block has heard its own already.

        `news` has the last block's columns and then the present one's. The modes before the last
        block hear both, and the last block hears only the second half.
        """
        block = self.task.block
        older, last = slice(0, first - block), slice(first - block, first)
        if first > block:
            edges = self.edges[older, first - block : first + block]
            self.multiply(self.fields[:, older], self.news, edges, adds=True)
        edges = self.edges[last, first : first + block]
        self.multiply(self.fields[:, last], self.news[:, block:], edges, adds=True)

    def _renew_fields(self, first: int) -> None:
        """Let the background answer, and then set its fields to G = start + B·c − Λ·ȳ.

        The others' changes include their response to the mode's own earlier message ȳ, which comes
        back as Λ·ȳ. The self-edge already stands for that, so it is taken out of the field.
        """
        past, known = slice(0, first), slice(0, first + self.task.block)
        # The changes are known for the background, and as leads for the present block.
        changes, fields = self.weighted[:, BLOCK_FOCUS, known], self.fields[:, past]
        self.answer_and_restart(first, goes_through_inputs := self.task.goes_through_inputs(first))
        if goes_through_inputs:
            self.multiply(self.in_inputs, changes, self.transposed_factor[:, known])
            self.multiply(fields, self.in_inputs, self.factor[past], adds=True)
        else:
            self.multiply(fields, changes, self.edges[past, known], adds=True)

    def _couple_to_block(self, first: int) -> None:
        """Sum the background into loops and edges R_aa′ = Σⱼ B_aj·xⱼ·B_ja′ of the focus and block.

        Now and then the echoes Λ = B²·x are renewed first, while x still includes the focus. B²
        has the squares of B's entries. The first block has no background, so nothing is summed.
        """
        past, x = slice(0, first), self.x[:, :first]
        if first and first % self.task.echo_span == 0:
            self.multiply(self.echoes[:, past], x, self.squares[past, past])
        self.weigh_focus(first)
        if first:
            # All rows of all shots are stacked, so that one product serves them.
            out = self.couplings.reshape(-1, self.task.block)
            weighted = self.weighted.reshape(len(out), -1)[:, past]
            self.multiply(out, weighted, self.edges[first : first + self.task.block, past])
            self.fill_pair_table(first)
            self.multiply(self.responses, x, self.pair_table[:, past])

    @abstractmethod
    def multiply(self, out: Any, left: Any, table: Any, adds: bool = False) -> None:
        """Write left·tableᵀ to `out`, or add it."""

    @abstractmethod
    def answer_and_restart(self, first: int, has_diagonal: bool) -> None:
        """Answer with new changes. Then set each field to start − Λ·ȳ, and after that ȳ to y.

        If the product that is to follow `has_diagonal`, that share is taken off in advance. That is
        so for F·Fᵀ, which includes the diagonal of B that the fields must not have.
        """

    @abstractmethod
    def answer_and_choose(self, first: int) -> None:
        """Answer with new changes and x, and choose the focus.

        ν·|χ| says how badly a mode is served outside the focus. Among the modes with 1 to 4
        photons, the four with the largest ν·|χ| are tried in turn, and each is taken if all its
        photons still fit.
        """

    @abstractmethod
    def weigh_focus(self, first: int) -> None:
        """Take the focus out of the background, by y = x = 0, and fill its rows of `weighted`.

        It also finds the loops of the focus's photons, and the edges B + R between them.
        """

    @abstractmethod
    def fill_pair_table(self, first: int) -> None:
        """Fill the background's columns of `pair_table`."""

    @abstractmethod
    def draw_block(self, first: int) -> None:
        """Draw the block's counts, and make its modes a part of the background."""
