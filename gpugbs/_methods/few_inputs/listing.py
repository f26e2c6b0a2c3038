"""List a pure state's patterns of one total, once for all its shots.

A mixed state has another displacement in every shot, so no list could serve two of them.

n photons in m modes have only C(n + m − 1, n) patterns. Their amplitudes are products in the input
modes, and U acts on them as a chain of beam splitters. Each step is unitary, so no digits are lost.

U is the unitary whose columns are the inputs, each with a squeezing λ and a loop c (see
`total_first/method.py`).

The state is ∏ exp(λ·a†²/2 + c·a†)|0⟩ over those inputs. A *pattern* lists the photons in each mode,
its *total* is their sum, and a *group* is a set of modes that the state couples.

`states(m, n)` is that number of patterns. The *host* is the CPU that runs Python, as opposed to the
`backend`, which computes hafnians and is not needed here.
"""

import cmath
import itertools
import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Batch, photon_positions
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._methods.total_first.group import Group, GroupShots
from gpugbs._states.fock import input_amplitudes
from gpugbs._states.linalg import generic, orthonormal
from gpugbs._states.lowering import states
from gpugbs._states.mixture import Mixture

# These three limits are chosen. They bound the memory of the lists, and the number of splitters.
_MAX_PATTERNS = 1 << 24  # in one list
_KEPT_PATTERNS = 1 << 22  # in all cached lists; beyond this, the next list replaces them
_MOST_MODES = 16  # a group with more modes is never listed
# Python's overhead for one splitter and one number of photons in it is so many multiply-adds.
_STEP_WORK = 4e4


class _Splitter(NamedTuple):
    """exp(i·angle·σx) on two modes, followed by a phase on the first."""

    first: int
    second: int
    angle: float
    phase: float


def all_patterns(modes: int, total: int) -> Array:
    """Return every pattern with this total, in lexicographic order, as modes × patterns.

    The modes are filled one after another. `left` holds the photons that each partial pattern has
    still to place, and the last mode takes them all.
    """
    columns: list[Array] = []
    left = np.array([total], dtype=np.int16)
    for _ in range(modes - 1):
        # A partial pattern is repeated once for each count from 0 to `left`, and `counts` runs
        # through those values within its copies.
        choices = left.astype(int) + 1
        counts = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        columns = [*(np.repeat(column, choices) for column in columns), counts.astype(np.int16)]
        left = np.repeat(left, choices) - columns[-1]
    return np.array([*columns, left])


@lru_cache(maxsize=128)
def _hopping_axes(shared: int) -> Array:
    """Return the eigenvectors of a†b + b†a for two modes that hold `shared` photons.

    The eigenvalues are −shared, −shared + 2, … , shared. A beam splitter is diagonal in this basis.

    They are the columns, in that order. Row k is the state with k photons in mode a.
    """
    k = np.arange(1, shared + 1)
    # a†b takes k − 1 to k with the factor √(k·(shared + 1 − k)). `eigh` reads only the lower
    # triangle, so the elements of b†a need not be filled in.
    return np.linalg.eigh(np.diag(np.sqrt(k * (shared + 1.0 - k)), -1))[1]


def _times(real: Array, amplitudes: Array) -> Array:
    """Multiply a complex matrix by a real one from the left, in real arithmetic.

    The view puts each entry's real and imaginary parts in two neighbouring columns. That takes half
    the multiplications of a complex product.
    """
    return (real @ amplitudes.view(np.float64)).view(np.complex128)


class Listing(Group):
    """Places photons by looking up one uniform number in the cumulative weights of all patterns.

    `Group` in `total_first/group.py` and `Stage` in `_methods/sizes.py` state the methods'
    contracts. In short, a shot draws the group's total first, and `place` then finds the photons'
    modes. The other public methods say what that needs for a given total. Work is time in complex
    multiply-adds, and its factors here are empirical weights.
    """

    def __init__(self, mixture: Mixture, index: int) -> None:
        """Take the coupled modes number `index` of a pure state (see `_states/mixture.py`)."""
        # `coupled` has each group's modes and its block U·diag(λ)·Uᵀ of the state's matrix.
        # `groups` has the slice of its inputs among all, whose `values` are λ and `loops` are c.
        self.modes, self._coupling = mixture.coupled[index]
        self.inputs = mixture.inputs.groups[index]
        values, c = mixture.inputs.values[self.inputs], mixture.inputs.loops[self.inputs]
        # U may have fewer columns than modes. The missing inputs are added, with no light in them.
        vacua = (0, len(self.modes) - len(values))
        # Without loops, a common factor of λ drops out at a fixed total. A largest λ of 1 keeps the
        # amplitudes within the floating-point range.
        self._squeezing = np.pad(values if c.any() else values / values.max(), vacua)
        self._c = np.pad(c, vacua)
        # For each total, this holds the patterns and the running sums of their weights.
        self._tables: dict[int, tuple[Array, Array]] = {}

    def task(self, total: int) -> None:
        """Return None, since the host does all the work."""
        return None

    def random_numbers(self, total: int) -> int:
        """Return how many uniform numbers one shot uses."""
        return 1

    def work(self, total: int) -> float:
        """Return the work of looking one shot up in a list that exists."""
        return 500.0

    def listing_work(self, total: int) -> float:
        """Estimate the work of making the list, which is infinite if it would be too long.

        Each of about m²/2 splitters acts on all patterns. A pattern has a fixed cost, as for
        sorting, and meets matrices whose side grows with the photons in a mode, total/m. A splitter
        also takes a step in Python for each number of photons that it may hold. The last term
        depends on the total alone, as the work of `_hopping_axes` does.
        """
        modes = len(self.modes)
        if modes > _MOST_MODES or (patterns := states(modes, total)) > _MAX_PATTERNS:
            return math.inf
        return modes**2 * (patterns * (40 + total / modes) + _STEP_WORK * total) + 50.0 * total**3

    def footprint(self, backend: Bounded, total: int) -> int:
        """Estimate the bytes of the patterns, their amplitudes and the temporary copies.

        A pattern has two bytes for each mode, and is allowed a second copy while the list is built.
        The 80 is a rough allowance for its amplitude, its weight and the indices of the sorts.
        """
        return states(len(self.modes), total) * (80 + 4 * len(self.modes))

    def strategy(self, total: int) -> str:
        """Name what places the photons, in words for the user."""
        return "a list of all patterns"

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Make the list for this total if it is new, and draw each shot's pattern from it.

        The batch that is returned lists the mode of each photon.
        """
        if (table := self._tables.get(shots.total)) is None:
            patterns = all_patterns(len(self.modes), shots.total)
            table = patterns, self._weights(patterns).cumsum()
            # The dictionary is replaced and never changed, so any other thread can still read it.
            is_full = sum(len(sums) for _, sums in list(self._tables.values())) > _KEPT_PATTERNS
            self._tables = ({} if is_full else self._tables) | {shots.total: table}
        patterns, cumulative = table
        # A shot takes the first pattern whose running sum exceeds a uniform share of the whole.
        # `uniforms(1)` has one random number for each of the shots, which all have one `total`.
        chosen = cumulative.searchsorted(shots.uniforms(1)[:, 0] * cumulative[-1], side="right")
        # `photon_positions` turns a pattern such as (2, 0, 1) into the modes (0, 0, 2). `placed`
        # wraps those in a batch, and marks the shots that break the option `collision_free`.
        return shots.placed(photon_positions(patterns.T[chosen], shots.total))

    @cached_property
    def _circuit(self) -> tuple[Array, list[_Splitter]]:
        """Decompose U into the phases of its inputs, and the beam splitters that follow them.

        U is first completed to a square matrix. Givens rotations then peel the splitters off it,
        starting from the last, until only phases remain.

        The splitters are returned in the order in which the light meets them.
        """
        splitters, unitary = [], self._coupling.takagi[1]
        modes, inputs = unitary.shape
        # `takagi` is (λ, U). The added columns are fixed random vectors from `generic`, which
        # `orthonormal` makes orthogonal to U's by Gram–Schmidt, leaving those as they are. They
        # carry only vacuum, so any choice would do.
        rest = orthonormal(np.hstack([unitary, generic(modes, modes - inputs)]))
        for i, j in itertools.combinations(range(modes), 2):
            # The splitter's inverse shall clear the entry b of column i against the diagonal entry
            # a. Undoing the phase gives a the argument of −i·b. The rotation then turns b into
            # b·cos − i·a·sin, which is 0 for tan(angle) = |b|/|a|.
            a, b = complex(rest[i, i]), complex(rest[j, i])
            angle, phase = math.atan2(abs(b), abs(a)), cmath.phase(a) - cmath.phase(-1j * b)
            cos, sin = math.cos(angle), math.sin(angle)
            rest[i] *= cmath.exp(-1j * phase)
            rest[[i, j]] = np.array([[cos, -1j * sin], [-1j * sin, cos]]) @ rest[[i, j]]
            splitters.append(_Splitter(i, j, angle, phase))
        return np.angle(rest.diagonal()), splitters[::-1]

    def _weights(self, patterns: Array) -> Array:
        """Return the patterns' probabilities up to a factor, by applying the circuit.

        `patterns` is the whole result of `all_patterns`. The amplitudes begin as those of the
        inputs' product state, and each splitter mixes the patterns that differ only in how its two
        modes share their photons.
        """
        total, (phases, splitters) = int(patterns[:, 0].sum()), self._circuit
        photons = np.arange(total + 1)
        # inputs[j, k] is the amplitude of k photons in input j, up to a factor for each input.
        inputs = input_amplitudes(self._squeezing, self._c, total)
        inputs *= np.exp(1j * np.outer(phases, photons))
        amplitudes = np.ones(patterns.shape[1], dtype=complex)
        for mode, counts in enumerate(patterns):
            amplitudes *= inputs[mode, counts]
        for first, second, angle, phase in splitters:
            # Sort the patterns by the photons that the two modes share, and then by those in the
            # first. The sort is stable and the patterns are in lexicographic order, so the other
            # modes' counts come in the same order within each such run. The amplitudes for one
            # value of `shared` thus form a matrix, with a row for each count k of the first mode
            # and a column for each pattern of the other modes.
            sums = patterns[first] + patterns[second]
            order, start = np.lexsort((patterns[first], sums)), 0
            for shared, size in enumerate(np.bincount(sums).tolist()):
                rows, start = order[start : start + size], start + size
                if size:
                    # This raises if nobody waits for the result any more, as after Ctrl-C.
                    stop_if_abandoned()
                    # Go to the splitter's eigenbasis, where eigenvector k has the eigenvalue
                    # 2k − shared, apply its phases, and go back. There k is the first mode's count
                    # again.
                    axes, k = _hopping_axes(shared), photons[: shared + 1, None]
                    part = _times(axes.T, amplitudes[rows].reshape(shared + 1, -1))
                    part = _times(axes, part * np.exp(1j * angle * (2 * k - shared)))
                    amplitudes[rows] = (part * np.exp(1j * phase * k)).ravel()
        return amplitudes.real**2 + amplitudes.imag**2
