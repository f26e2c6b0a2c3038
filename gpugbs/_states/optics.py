"""A state by its squeezers and its interferometer. k squeezers need only modes × k numbers.

The moments ⟨a†a⟩ and ⟨aa⟩ are taken about the mean, as in `moments.py`. An input or a mode is *lit*
if squeezed light passes through it. A `Part` of `parts.py` is an independent group of modes, held
as a smaller *core* behind orthonormal columns. `Moments` holds the matrices ⟨a†a⟩ and ⟨aa⟩ and the
vector ⟨a⟩, and `SingleModes` holds the same for each mode alone. In the code, n and m are the ⟨a†a⟩
and ⟨aa⟩ of the inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.linalg import generic, is_isometry, is_narrow, orthonormal
from gpugbs._states.moments import Moments, SingleModes, Subspace
from gpugbs._states.parts import Part, Parts
from gpugbs._states.product import Product

# Both limits are chosen to lie above the rounding errors of double precision.
_ROUNDING = 1e-14  # a correlation this small, beside its modes' own sizes, is noise
_LOSSLESS = 1e-11  # an input that loses less than this share of its light counts as lossless


@dataclass(frozen=True, eq=False)
class Optics:
    """Independent squeezed inputs, each with its loss and its column of the interferometer."""

    columns: Array  # modes × inputs, each of norm 1, and turned so that its input has ⟨aa⟩ > 0
    squeezing: Array  # r > 0 of each input
    transmission: Array  # of each input: the share of its light that reaches any of the modes
    amplitude: Array  # ⟨a⟩ of each mode, which is a displacement after all loss
    coherence: Array  # of each input: its |⟨aa⟩| over that of squeezed light with as many photons

    @classmethod
    def of(
        cls, transfer: Array, squeezing: Array, amplitude: Array, coherence: Array | float = 1.0
    ) -> "Optics":
        """Make the optics of a transfer matrix, leaving out the inputs that send no light.

        `squeezing` is r·exp(iφ), for ⟨aa⟩ = −exp(iφ)·sinh r·cosh r.

        `transfer` is modes × inputs. The squared norm of a column becomes its input's transmission.
        The column is also multiplied by √(−exp(iφ)), which takes over the phase of the input's
        ⟨aa⟩.
        """
        norms = np.linalg.norm(transfer, axis=0)
        lit = (squeezing != 0) & (norms > 0)
        turns = np.sqrt(-squeezing[lit] / np.abs(squeezing[lit]) + 0j)
        transmission = np.where(norms[lit] ** 2 > 1 - _LOSSLESS, 1, norms[lit] ** 2)
        columns = (transfer if lit.all() else transfer[:, lit]) * (turns / norms[lit])
        coherence = np.broadcast_to(coherence, len(lit))[lit]
        return cls(columns, np.abs(squeezing[lit]), transmission, amplitude, coherence)

    @classmethod
    def joined(cls, optics: Sequence["Optics"]) -> "Optics":
        """Put independent optics side by side, each in modes of its own."""
        from scipy.linalg import block_diag

        # This gathers each field over all the optics. The columns become blocks, and the rest
        # lists.
        columns, *rest = zip(
            *([getattr(each, field.name) for field in fields(cls)] for each in optics), strict=True
        )
        return cls(block_diag(*columns), *map(np.concatenate, rest))

    @property
    def is_lossless(self) -> bool:
        """Whether every input keeps all its light, and the columns are orthonormal."""
        return bool((self.transmission == 1).all()) and is_isometry(self.columns)

    @property
    def _inputs(self) -> tuple[Array, Array]:
        """⟨a†a⟩ and ⟨aa⟩ of each input, after its loss."""
        r, kept = self.squeezing, self.transmission
        return kept * np.sinh(r) ** 2, kept * np.sinh(2 * r) / 2 * self.coherence

    def _behind(self, columns: Array, amplitude: Array) -> Moments:
        """Return the moments of modes that receive the inputs through these columns."""
        n, m = self._inputs
        return Moments((columns.conj() * n) @ columns.T, (columns * m) @ columns.T, amplitude)

    def moments(self) -> Moments:
        return self._behind(self.columns, self.amplitude)

    def behind(self, matrix: Array) -> Moments:
        """Return the moments of the modes matrix·a."""
        return self._behind(matrix @ self.columns, matrix @ self.amplitude)

    def single_modes(self) -> SingleModes:
        (n, m), real, imag = self._inputs, self.columns.real, self.columns.imag
        return SingleModes((real**2 + imag**2) @ n, self.columns**2 @ m, self.amplitude)

    def reduced(self, modes: Array) -> "Optics":
        """Return the optics of these modes alone.

        The squeezing is negated because the columns already hold the phases, and `of` turns no
        column whose squeezing is negative.
        """
        transfer = self.columns[modes] * np.sqrt(self.transmission)
        return Optics.of(transfer, -self.squeezing, self.amplitude[modes], self.coherence)

    def attenuated(self, shares: Array) -> "Optics":
        """Return the optics after each mode has kept its share of the light.

        The squeezing is negated for the same reason as in `reduced`.
        """
        transfer, roots = self.columns * np.sqrt(self.transmission), np.sqrt(shares)
        return Optics.of(
            roots[:, None] * transfer, -self.squeezing, roots * self.amplitude, self.coherence
        )

    def parts(self) -> Parts:
        """Split the state into its independent groups of modes.

        Each group of several modes becomes a part, and `Parts.completed` adds one for all the modes
        that are coupled to no other.
        """
        modes, groups = len(self.amplitude), [each for each in self.groups if len(each) > 1]
        if [len(group) for group in groups] == [modes]:
            return Parts(modes, [self._part(groups[0])])
        coupled = [self.reduced(group)._part(group) for group in groups]
        return Parts.completed(coupled, self.single_modes())

    @cached_property
    def subspace(self) -> Subspace | None:
        """The state in the few dimensions that its light fills, if they are few."""
        # The light fills at most one dimension for each input, and one for the displacement.
        # `is_narrow` asks that those be at most a quarter of the modes, and that the modes be too
        # many for a quick decomposition.
        if not is_narrow(len(self.squeezing) + 1, len(self.amplitude)):
            return None
        # The result is an orthonormal basis of those dimensions, with the core's moments in it.
        basis = orthonormal(np.column_stack([self.columns, self.amplitude]))
        return Subspace(basis, self.behind(basis.conj().T))

    @cached_property
    def groups(self) -> list[Array]:
        """Independent groups of the lit modes. Random vectors find them, with no large matrix.

        A group grows from one mode. Each step adds the modes that are correlated with a random
        combination of the last ones to be added, which are the `frontier`.

        Modes that no input reaches may be left out, or be groups of their own.
        """
        columns, (n, m) = self.columns, self._inputs
        # `generic` gives normal random numbers that are the same in every call.
        sizes, probes = np.linalg.norm(columns, axis=1), generic(len(columns), 1)[:, 0]
        unseen = sizes > 0
        groups: list[Array] = []
        while unseen.any():
            # There are several groups. With few modes for each input, one product for all the
            # moments is then faster than many small ones. The limit of 4 is chosen.
            if groups and len(columns) <= 4 * len(n):
                return self.moments().groups
            before, frontier = unseen.copy(), np.array([unseen.argmax()])
            while len(frontier):
                unseen[frontier] = False
                if not unseen.any():
                    break
                # `light` is the random combination, written in the inputs. Each row is divided by
                # its norm, so that dim modes count as much as bright ones. `links` is each mode's
                # |⟨a†a⟩| + |⟨aa⟩| with the combination, and `floors` is _ROUNDING times a bound on
                # either term.
                light = (probes[frontier] / sizes[frontier]) @ columns[frontier]
                links = np.abs(columns @ (n * light.conj())) + np.abs(columns @ (m * light))
                floors = _ROUNDING * sizes * np.linalg.norm(np.maximum(m, n) * light)
                frontier = np.flatnonzero((links > floors) & unseen)
            groups.append(np.flatnonzero(before & ~unseen))
        return groups

    def _part(self, modes: Array) -> Part:
        """Return these optics as one `Part`, which has the numbers `modes` in the whole state.

        If the columns are orthogonal, each is a mode that holds just its own input's light, however
        much of that was lost. The core is then a product of single modes. Unequal losses at the
        outputs can make the columns overlap, and then the core is given by its moments, within the
        span of the columns if that is smaller than all modes.
        """
        inputs = len(self.squeezing)
        if is_isometry(self.columns):
            basis = self._with_displacement(self.columns)
            # A column that was added for the displacement gets an input without squeezing.
            # `amplitude` is basisᴴ·⟨a⟩, the displacement of the core.
            rest = (0, basis.shape[1] - inputs)
            r, kept, coherence = np.pad(
                [self.squeezing, self.transmission, self.coherence], [(0, 0), rest]
            )
            amplitude = (self.amplitude.conj() @ basis).conj()
            # `Product.lossy` makes independent single modes from the inputs' values.
            return Part(modes, Product.lossy(r, kept, coherence, amplitude), basis)
        # `Part.of` makes a part from the moments of its core, and from its basis if it has one.
        if inputs >= len(modes):
            return Part.of(modes, self.moments())
        basis = self._with_displacement(orthonormal(self.columns))
        return Part.of(modes, self.behind(basis.conj().T), basis)

    def _with_displacement(self, basis: Array) -> Array:
        """Return the basis, with one more column if the displacement does not lie within it."""
        if basis.shape[1] == len(basis) or not self.amplitude.any():
            return basis
        # `rest` is the displacement less its projection onto the basis.
        rest = self.amplitude
        for _ in range(2):  # the second pass removes what the rounding of the first has left
            rest = rest - basis @ (rest.conj() @ basis).conj()
        if (size := np.linalg.norm(rest)) <= _ROUNDING * np.linalg.norm(self.amplitude):
            return basis
        return np.column_stack([basis, rest / size])
