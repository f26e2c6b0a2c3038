"""The interface of a sampling method. The planner and a run know nothing else about one.

A *shot* is one sample. A method makes numbered *attempts* at it, and the first attempt that meets
the run's conditions is the shot. A *back end* does the heavy arithmetic on a CPU or GPU.

*Counts* are the photons in each of the state's modes, and *readings* are what the detectors make of
them. A *condition* is a demand on a shot, such as a fixed total, or a *herald*, which fixes the
readings of some detectors. `Bounded` is a back end with a bound on its memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, partial
from pkgutil import resolve_name
from typing import ClassVar, TypeAlias

from gpugbs._backends.bounded import Bounded
from gpugbs._core import random
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array
from gpugbs._core.units import format_figures
from gpugbs._measurement.conditions import Condition
from gpugbs._measurement.measurement import Measurement
from gpugbs._measurement.reading import measure
from gpugbs._methods.attempts import Attempt, first_successes
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._methods.sizes import Sizes
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._states.state import State

# A function that returns up to so many exact shots under these options, or None if that is slow.
# An approximate method may estimate its error by comparing its own shots with them.
ExactShots: TypeAlias = Callable[[State, Options, int], Array | None]


class Method(ABC):
    """A way to sample one state under one set of options. Workers are sent a copy.

    Shot i may depend on the state, the options, the seed and i, and on nothing else.
    """

    name: ClassVar[str]
    runs_on_gpu: ClassVar[bool] = True
    # The conditions that every attempt meets. `draw` checks the others, and starts a shot again.
    meets: tuple[type[Condition], ...] = ()

    def __init__(self, state: State, options: Options, seed: int) -> None:
        self.state, self.options, self.seed = state, options, seed
        # The key is what the seed gives to the random numbers (see `_core/random.py`).
        self.key, self.measurement = random.key_of(seed), options.measurement
        # This refuses conditions that the state cannot meet, and dark counts that do not suit it.
        self.measurement.check(state)
        # This refuses an impossible herald. The value is the logarithm of the herald's probability,
        # so it is 0 without a herald. It is NaN if it would take long to compute.
        self.log_herald_chance = log_herald_chance(state, self.measurement)

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Return why the method does not take this state or these options, or None if it does.

        The text is worded to follow the method's name in a sentence.
        """
        if not cls.runs_on_gpu and options.device.startswith("cuda"):
            return "runs on the CPU only, so device must be cpu or auto"
        return None

    @cached_property
    def filters(self) -> Measurement:
        """The detector, and the conditions that must be checked after each attempt."""
        return self.measurement.without(*self.meets)

    @property
    def precision(self) -> str:
        """The precision in which the shots are drawn, "single" or "double"."""
        return self.options.precision

    @property
    def threads(self) -> int:
        """The CPU threads to use, which by default are as many as the process has cores."""
        return self.options.threads or default_threads()

    @property
    @abstractmethod
    def sizes(self) -> Sizes:
        """The sizes of the shots, with their work and memory. A subclass should cache them.

        A *size* is the number of photons or clicks in a shot's hafnians, and *work* is a model of
        time. The planner picks a method and a device by them.
        """

    @abstractmethod
    def explanation(self) -> str:
        """Return a clause that tells the user how this state is sampled."""

    def prepare(self) -> None:  # noqa: B027 (most methods have nothing to prepare)
        """Do the set-up that the first attempt would need, so that a dry run can time it."""

    @abstractmethod
    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at the shot `shots[i]`, for every i.

        Return the int32 counts in the state's own modes, before the detectors, with a row for each
        attempt. Return also which attempts are valid. An invalid one is rejected, like one that
        breaks a condition.
        """

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        """Do as `attempt`, but write the counts into an array of zeros.

        A method may override this to spare the host a copy. It can then add its photons to the
        array one by one, which is why that must start as zeros.
        """
        zeros[:], is_valid = self.attempt(backend, shots, numbers)
        return zeros, is_valid

    def read(self, counts: Array, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Return what the detectors read in these attempts, and which meet the other conditions.

        `counts` may be overwritten. The key and the attempts' numbers fix the detectors' own
        randomness, such as their dark counts.

        The other conditions are those of `filters`. `routing` says which detectors the photons of
        each mode go to, and is None if every mode has a detector of its own.
        """
        return measure(self.filters, self.state.routing, counts, (self.key, shots, numbers))

    def measured(self, backend: Bounded, zeros: Array | None = None) -> Attempt:
        """Return a function that makes attempts, reads them and checks the other conditions.

        The function takes shots and the numbers of their attempts, and returns the readings and
        which attempts have succeeded. If `zeros` is given, it writes the counts there, and so
        serves for one call only.
        """
        attempt = self.attempt if zeros is None else partial(self.attempt_into, zeros)

        def measured(shots: Array, numbers: Array) -> tuple[Array, Array]:
            counts, is_valid = attempt(backend, shots, numbers)
            readings, meets = self.read(counts, shots, numbers)
            return readings, is_valid & meets

        return measured

    def draw(self, backend: Bounded, shots: range, zeros: Array | None = None) -> Array:
        """Return the readings of these shots, and also write them into `zeros` if it is given.

        The result is shots × detectors, and is int32 by default. `zeros` must be filled with zeros.
        It may have a narrower type only if the counts are the readings, and are sure to fit.
        """
        # A state with a *routing* has internal modes, whose photons are added up at the detectors.
        # The counts then have another shape than the readings, and cannot be written straight into
        # `zeros`.
        is_direct = self.state.routing is None
        first, later = self.measured(backend, zeros if is_direct else None), self.measured(backend)
        # `first` makes attempt 0 of all shots, and `later` repeats the failed ones until each has
        # succeeded. `rows` has the fewest and the most attempts that are worth making at once. An
        # error for a success that is too rare names the conditions by `filters.name`.
        rows = self.sizes.least_rows, self.sizes.max_rows
        readings = first_successes(first, later, shots, rows, self.filters.name or "a valid shot")
        if zeros is not None and not is_direct:
            zeros[:] = readings
        return readings

    def stated_error(self, backend: Bounded, exact_shots: ExactShots) -> dict[str, float]:
        """Return an approximate method's figures for its error on this back end, by name.

        Finding them may take as long as the method's set-up, and may use `exact_shots`.
        """
        return {}

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        """Word the figures of `stated_error` as a clause, given the mean attempts at a shot."""
        # Each figure's name and value fill the template, and the results are joined by "and".
        return format_figures(figures, "the {} is {}")


# This imports the class at a path "module:class", and remembers it.
_class_at = cache(resolve_name)


def method_class(name: str) -> type[Method]:
    """Import the method of this name, and return its class."""
    return _class_at(METHODS[name].path)


def make_method(name: str, state: State, options: Options, seed: int = 0) -> Method:
    """Make the method of this name. The caller must know that it has no `refusal`.

    The default seed serves callers that want only estimates or timings, since a method's model of
    its work does not depend on the seed.
    """
    # The method's entry in the registry may hold fixed keyword arguments for its class.
    return method_class(name)(state, options, seed, **METHODS[name].arguments)
