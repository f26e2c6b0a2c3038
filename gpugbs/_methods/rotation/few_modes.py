"""Rotation of all photons at once, for many photons in few modes.

n photons in m modes have only C(n + m − 1, n) patterns. Their amplitudes are products in the input
modes, and U acts on them as a chain of beam splitters. Each step is unitary, so no digits are lost.
A recurrence for hafnians loses about one for every ten photons in a bright, displaced state.
"""

import cmath
import itertools
import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._states.fock import input_amplitudes
from gpugbs._types import Array

_MAX_PATTERNS = 1 << 24
_AMPLITUDES_AT_ONCE = 1 << 19


class _Splitter(NamedTuple):
    """exp(i·angle·σx) on two modes, followed by a phase on the first."""

    first: int
    second: int
    angle: float
    phase: float


def all_patterns(modes: int, total: int) -> Array:
    """Every pattern with this total, as modes × patterns."""
    columns: list[Array] = []
    left = np.array([total], dtype=np.int16)
    for _ in range(modes - 1):
        choices = left.astype(int) + 1
        counts = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        columns = [*(np.repeat(column, choices) for column in columns), counts.astype(np.int16)]
        left = np.repeat(left, choices) - columns[-1]
    return np.array([*columns, left])


@lru_cache(maxsize=128)
def _hopping_axes(shared: int) -> Array:
    """The eigenvectors of a†b + b†a among `shared` photons. Its values are −shared, … , shared."""
    k = np.arange(1, shared + 1)
    return np.linalg.eigh(np.diag(np.sqrt(k * (shared + 1.0 - k)), -1))[1]


def _times(real: Array, amplitudes: Array) -> Array:
    return (real @ amplitudes.view(np.float64)).view(np.complex128)


class FewModes:
    def __init__(self, squeezing: Array, unitary: Array) -> None:
        self.squeezing, self.unitary, self.modes = squeezing, unitary, len(squeezing)

    def _patterns(self, total: int) -> int:
        return math.comb(total + self.modes - 1, total)

    def work(self, total: int) -> float:
        if self._patterns(total) > _MAX_PATTERNS:
            return math.inf
        return self._patterns(total) * self.modes**2 * (40 + total / self.modes) + 500 * total

    def footprint(self, total: int) -> int:
        return self._patterns(total) * (80 + 4 * self.modes)

    @cached_property
    def _circuit(self) -> tuple[Array, list[_Splitter]]:
        """Givens rotations peel the splitters off U from the last, until only phases remain."""
        splitters, rest = [], self.unitary.copy()
        for i, j in itertools.combinations(range(self.modes), 2):
            a, b = complex(rest[i, i]), complex(rest[j, i])
            angle, phase = math.atan2(abs(b), abs(a)), cmath.phase(a) - cmath.phase(-1j * b)
            cos, sin = math.cos(angle), math.sin(angle)
            rest[i] *= cmath.exp(-1j * phase)
            rest[[i, j]] = np.array([[cos, -1j * sin], [-1j * sin, cos]]) @ rest[[i, j]]
            splitters.append(_Splitter(i, j, angle, phase))
        return np.angle(rest.diagonal()), splitters[::-1]

    def draw(self, total: int, c: Array, uniforms: Array) -> Array:
        """A pattern for each uniform. `c` has the inputs' loops for each shot, or once for all."""
        patterns = all_patterns(self.modes, total)
        if len(c) == 1:
            cumulative = self._weights(patterns, c)[:, 0].cumsum()
            return patterns.T[cumulative.searchsorted(uniforms * cumulative[-1], side="right")]
        chosen, at_once = [], max(1, _AMPLITUDES_AT_ONCE // patterns.shape[1])
        for start in range(0, len(c), at_once):
            cumulative = self._weights(patterns, c[start : start + at_once]).cumsum(axis=0)
            targets = uniforms[start : start + at_once] * cumulative[-1]
            chosen.append((cumulative <= targets).sum(axis=0))
        return patterns.T[np.concatenate(chosen)]

    def _weights(self, patterns: Array, c: Array) -> Array:
        """patterns × shots."""
        total, (phases, splitters) = int(patterns[:, 0].sum()), self._circuit
        photons = np.arange(total + 1)
        inputs = input_amplitudes(self.squeezing, c, total) * np.exp(1j * np.outer(phases, photons))
        amplitudes = np.ones((patterns.shape[1], len(c)), dtype=complex)
        for mode, counts in enumerate(patterns):
            amplitudes *= inputs[:, mode].T[counts]
        for first, second, angle, phase in splitters:
            # The patterns are in lexicographic order, so these keys line up the other modes too.
            sums = patterns[first] + patterns[second]
            order, start = np.lexsort((patterns[first], sums)), 0
            for shared, size in enumerate(np.bincount(sums).tolist()):
                rows, start = order[start : start + size], start + size
                if size:
                    axes, k = _hopping_axes(shared), photons[: shared + 1, None]
                    part = _times(axes.T, amplitudes[rows].reshape(shared + 1, -1))
                    part = _times(axes, part * np.exp(1j * angle * (2 * k - shared)))
                    amplitudes[rows] = (part * np.exp(1j * phase * k)).reshape(size, -1)
        return amplitudes.real**2 + amplitudes.imag**2
