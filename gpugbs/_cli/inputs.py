"""Build the state and read the data that the flags name.

A *record* is the JSON file that `gpugbs sample` writes beside its samples, with the run's options.
A `table` lists the options that a command has (`_core/option.py`). The detector is one option, but
flags and records have its parts. `plain` lists those parts, and `composed` joins their values.

A *location* is a file's name, FILE:NAME for one array of several, or - for stdin. `Expected` tells
the reader what kind of array it should find, and its length if that is known (`_files/request.py`).
A `Readout` is a `Detector` with its derived properties.

Each --extra-squeezing is independent light, such as another spectral mode, behind the same matrix,
with the same kind of sources and no displacement. --modes M stands for `haar_unitary(M, seed=K)`,
where K is --unitary-seed and has nothing to do with --seed.

`flag_for` and `named` spell an argument's name as its flag, and `setting` spells it with a value,
as in "--method mps". `notify` gives a *notice*, which is a warning. The functions of `checks`
return a valid value, or raise an error that begins with their first argument.
"""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.statistics import Statistics, require_readable
from gpugbs._cli.arguments import given_options
from gpugbs._cli.messages import flag_for
from gpugbs._core import checks
from gpugbs._core.errors import notify
from gpugbs._core.names import named, setting
from gpugbs._core.option import Option, composed, plain
from gpugbs._core.types import Array
from gpugbs._core.units import format_figures
from gpugbs._files.reader import STDIN, read_array, split_location
from gpugbs._files.record import Record
from gpugbs._files.request import Expected
from gpugbs._gaussian_state import GaussianState, load_with_detector, reduced, state_of
from gpugbs._measurement.conditions import CONDITIONS
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._methods.options import Options
from gpugbs._states.fingerprint import fingerprint
from gpugbs._states.haar import haar_unitary
from gpugbs._states.sources import looks_two_mode
from gpugbs._states.state import State

# These groups of flags go by their attribute names in `flags`. A flag that was left out is None.
_OPTICS = ("squeezing", "transmission", "displacement")
_STATISTICS = ("means", "products", "totals", "shots")
_KIND_OF_DETECTOR = {"detector", "pixels"}  # either flag replaces both in a record or a saved state
_SOURCES = ("two_mode", "light", "thermalisation", "indistinguishability")
# For each flag that gives a state, the other flags that may go with it.
_COMPANIONS = {
    "modes": ("unitary_seed", "extra_squeezing", *_SOURCES, *_OPTICS),
    "matrix": ("matrix_imag", "transpose", "extra_squeezing", *_SOURCES, *_OPTICS),
    "covariance": ("mean", "hbar", "order"),
    "graph": ("mean_photons", "mean_clicks", "scale", "transmission"),
    "state": (),
}
# The flags that may name a file. --header applies to the first of them that does.
_FILES = (
    "samples",
    *_STATISTICS,
    "matrix",
    "matrix_imag",
    "covariance",
    "graph",
    *_OPTICS,
    "thermalisation",
    "mean",
    "dark_counts",
)


class InputFiles:
    """The state, the options and the data that a command's flags name, read when needed."""

    def __init__(self, flags: Namespace) -> None:
        self.flags = flags
        # A flag that takes numbers or a file holds a string only if it names a file.
        self.files = [name for name in _FILES if isinstance(getattr(flags, name, None), str)]
        self.read: list[str] = []  # each file's flag, shape and type, to be shown to the user
        self._matrix_shape = (0, 0)  # outputs × inputs, once an interferometer has been read
        locations = [(name, getattr(flags, name)) for name in self.files]
        extra = (each for each in flags.extra_squeezing or () if isinstance(each, str))
        locations += [("extra_squeezing", each) for each in extra]
        # `split_location` returns the path and the array's name, so that -:NAME counts as stdin.
        piped = [name for name, location in locations if split_location(location)[0] == STDIN]
        if flags.state == STDIN:
            piped.append("state")
        if len(piped) > 1:
            raise ValueError(f"{' and '.join(map(flag_for, piped))} cannot both be read from stdin")
        if flags.header is not None and not locations:
            flag = "--header" if flags.header else "--no-header"
            raise ValueError(f"{flag} needs a file to read")

    def _read(self, name: str, expected: Expected, location: str = "") -> Array:
        """Read the file of the flag `name`, or else `location`, and note its shape and type.

        --header is for the first file in `_FILES`. A matrix's real and imaginary parts count as
        one.
        """
        location = location or getattr(self.flags, name)
        # A caller may have settled the header. Otherwise --header is passed on for every file, but
        # for the later ones it only decides what the reader would otherwise refuse as ambiguous.
        if expected.header is None:
            is_first = [name.removesuffix("_imag")] == self.files[:1]
            expected = replace(expected, header=self.flags.header, header_is_for_it=is_first)
        # The reader uses the order only to refuse labels, like x1, p1, x2, p2, that contradict it.
        array = read_array(location, replace(expected, order=self.flags.order or "xxpp"))
        kind = "complex" if array.dtype.kind == "c" else "real"
        self.read.append(f"{flag_for(name)} {location}: {' x '.join(map(str, array.shape))} {kind}")
        return array

    def options(self, table: list[Option]) -> Options:
        """Return the run's options, from the flags and from the detector of a saved state."""
        return self._checked(table, self._given(table))

    def judged_options(self, table: list[Option], state: State) -> Options:
        """Return the options under which samples are judged.

        Those that are still left out come from the samples' record, if there is one. A notice says
        so, and also if the record shows another state or approximate samples.
        """
        given, record, name = self._given(table), self.record, f"{self.flags.samples}.json"
        if record is None:
            return self._checked(table, given)
        # `fingerprint` is a hash of the state's moments. `stated_error` maps the names of an
        # approximate method's errors to their values, and each pair fills the template below.
        if record.state_hash != fingerprint(state):
            notify(f"{name} records that these samples were drawn from another state")
        if record.stated_error:
            error = format_figures(record.stated_error, "a {} of {}")
            notify(f"{name} records that these samples are approximate, with {error}")
        return self._checked(table, _completed(table, given, record.options, name))

    def _given(self, table: list[Option]) -> dict[str, Any]:
        """Return the options that the flags give, and those that --state adds to them."""
        given = given_options(self.flags, table)
        if self.flags.state is None:
            return given
        readout = Readout(self._saved[1])
        # A saved detector may have dark counts for each mode, of which only the measured ones are
        # kept.
        if self.flags.measure is not None:
            readout = readout.at(self._measured(self._saved[0]))
        # DETECTOR is the detector's option, and `split` gives the value of each part by name.
        assert DETECTOR.parts is not None
        return _completed(table, given, DETECTOR.parts.split(readout.detector), self.flags.state)

    def _checked(self, table: list[Option], given: dict[str, Any]) -> Options:
        """Check the given options, and read those that name a file."""
        if in_files := given.keys() & set(self.files):
            # Reading these needs the state, which can take long, so the others are checked first.
            # Meanwhile 1.0 stands in for the file's numbers. The only such option is the dark
            # counts.
            Options(**composed(table, given | dict.fromkeys(in_files, 1.0)))
        for name in in_files:
            given[name] = self._read(name, Expected("vector", self.state().detectors))
        return Options(**composed(table, given))

    @cached_property
    def _saved(self) -> tuple[GaussianState, Detector]:
        """The state and the detector in the file of --state."""
        return load_with_detector(self.flags.state)

    def _measured(self, state: GaussianState) -> Array:
        """Return the modes of --measure, after checking that this state has them."""
        return checks.distinct_modes("--measure", self.flags.measure, state.modes)

    def state(self) -> State:
        """Return the state in the package's internal form."""
        return state_of(self.whole_state)

    @cached_property
    def whole_state(self) -> GaussianState:
        """The state as the public `GaussianState`, which also knows what it was made from."""
        flags = self.flags
        # The parser has made sure that exactly one of these flags is given.
        source = next(name for name in _COMPANIONS if getattr(flags, name) is not None)
        for name in sorted({name for names in _COMPANIONS.values() for name in names}):
            if getattr(flags, name) is not None and name not in _COMPANIONS[source]:
                raise ValueError(f"{flag_for(name)} does not go with --{source}")
        if source == "state":
            state = self._saved[0]
        elif source == "graph":
            graph = self._read("graph", Expected("graph"))
            kept = self._numbers("transmission", len(graph), flags.transmission)
            means, kept = (flags.mean_photons, flags.mean_clicks), 1 if kept is None else kept
            state = GaussianState.from_graph(graph, *means, scale=flags.scale, transmission=kept)
        elif source == "covariance":
            cov = self._read("covariance", Expected("square"))
            mean = None if flags.mean is None else self._read("mean", Expected("vector", len(cov)))
            # The default is ħ = 2, with which the vacuum's covariance is the identity.
            hbar = 2 if flags.hbar is None else flags.hbar
            state = GaussianState.from_covariance(cov, mean, hbar=hbar, order=flags.order or "xxpp")
        else:
            state = self._optics()
        # `reduced` keeps the measured modes, and traces out the others.
        return state if flags.measure is None else reduced(state, self._measured(state))

    def _optics(self) -> GaussianState:
        """Build the state of sources behind the interferometer of --modes or --matrix."""
        flags = self.flags
        if flags.modes is not None:
            seed = checks.count("unitary_seed", flags.unitary_seed or 0)
            matrix = haar_unitary(flags.modes, seed=seed)
        else:
            matrix = self._matrix()
        outputs, inputs = self._matrix_shape = matrix.shape
        # The squeezing has a value for each input, and the other two have one for each output.
        squeezing, transmission, displacement = (
            self._numbers(name, length, getattr(flags, name))
            for name, length in zip(_OPTICS, (inputs, outputs, outputs), strict=True)
        )
        keywords = {name: value for name in _SOURCES if (value := getattr(flags, name)) is not None}
        if flags.thermalisation is not None:
            keywords["thermalisation"] = self._numbers(
                "thermalisation", inputs, flags.thermalisation
            )
        keywords["transmission"] = 1 if transmission is None else transmission
        # A two-mode source equals two squeezers with −r and r before a balanced beam splitter, and
        # files often list it so.
        if squeezing is not None and not flags.two_mode and looks_two_mode(np.array(squeezing)):
            notify(
                "the squeezing comes in pairs (−r, r), which looks like two-mode sources; "
                f"without {named('two_mode')}, each input is a single-mode squeezer"
            )
        make: Callable[..., GaussianState] = partial(GaussianState.from_interferometer, **keywords)
        # Each --extra-squeezing makes a state of its own, and `combined` sends all to the same
        # detectors.
        others = [
            self._numbers("extra_squeezing", inputs, each) for each in flags.extra_squeezing or ()
        ]
        first = make(matrix, squeezing, displacement=displacement)
        return (
            GaussianState.combined([first, *(make(matrix, r) for r in others)]) if others else first
        )

    def _matrix(self) -> Array:
        """Read the transfer matrix as outputs × inputs, from one file or from its two parts."""
        flags = self.flags
        if flags.matrix_imag is None:
            matrix = self._read("matrix", Expected("transfer"))
        else:
            matrix = self._read("matrix", Expected("transfer", part="real"))
            imaginary = self._read("matrix_imag", Expected("transfer", part="imaginary"))
            if imaginary.shape != matrix.shape:
                raise ValueError(
                    f"{flags.matrix} has the shape {matrix.shape}, "
                    f"but {flags.matrix_imag} has {imaginary.shape}"
                )
            real = checks.finite(f"with --matrix-imag, {flags.matrix}", matrix, real=True)
            matrix = real + 1j * checks.finite(flags.matrix_imag, imaginary, real=True)
        return matrix.T if flags.transpose else matrix

    def _numbers(self, name: str, length: int, numbers: Any) -> Any:
        """Return a flag's numbers, of which `length` are expected, or None if it was left out.

        `numbers` is the flag's value: None, a list or the name of a file. A wrong length is refused
        here only if it suggests a transposed matrix. The state's constructor judges any other.
        """
        # One number for all, or one for each two-mode source, is no sign of a transposed matrix.
        is_by_source = name.endswith(("squeezing", "thermalisation")) and self.flags.two_mode
        if isinstance(numbers, str):
            numbers = self._read(name, Expected("vector", length), numbers)
        if numbers is not None and len(numbers) not in (1, length // 2 if is_by_source else 1):
            self._suggest_transpose(
                f"{flag_for(name)} has {len(numbers)} values", len(numbers), length
            )
        return numbers

    def _suggest_transpose(self, finding: str, found: int, wanted: int) -> None:
        """Raise ValueError if a wrong length would be right for the transposed matrix.

        That is so if the lengths `found` and `wanted` are the matrix's two dimensions. `finding`
        starts the message.
        """
        outputs, inputs = self._matrix_shape
        if found != wanted and {found, wanted} == {outputs, inputs}:
            advice = "leave out" if self.flags.transpose else "add"
            raise ValueError(
                f"{finding}, but --matrix has {outputs} outputs and {inputs} inputs; "
                f"if it is the other way round, {advice} --transpose"
            )

    @cached_property
    def record(self) -> Record | None:
        """The record of the run that wrote --samples, if there is one."""
        if self.flags.samples is None:
            return None
        path = Path(f"{self.flags.samples}.json")
        try:
            return Record.load(path) if path.is_file() else None
        except ValueError as error:
            notify(f"ignoring the samples' record, since {error}")
            return None

    def are_selected(self) -> bool:
        """Return whether the samples' record says that they were drawn under a condition."""
        recorded = self.record.options if self.record else {}
        # CONDITIONS lists the ways to select shots, such as by their total or by a herald, which
        # fixes some readings. Each is switched on by options of its own.
        options = (each for kind in CONDITIONS for each in kind.options)
        return any(recorded.get(each.name, each.default) != each.default for each in options)

    def _is_as_written(self) -> bool:
        """Return whether the samples' file still has the size that its record gives."""
        path = Path(self.flags.samples)
        return bool(
            self.record and path.is_file() and path.stat().st_size == self.record.bytes_done
        )

    def samples(self, state: State, detector: Readout, judged: bool = False) -> Shots:
        """Read the patterns of --samples, to be checked against what the detector can read.

        Samples that still match their record were written by gpugbs, which writes no header.
        Otherwise, if they are to be `judged` by a statistical test, which can spare one shot, a
        first row that may be a header is left out.
        """
        location = self.flags.samples
        expected = Expected("samples", state.detectors, drops_doubtful_shot=judged)
        if self.record and self.flags.header is None and self._is_as_written():
            expected = replace(expected, header=False)
        table = self._read("samples", expected)
        # With --measure, the number of detectors is no longer a dimension of the matrix.
        if self.flags.measure is None:
            width = table.shape[1]
            self._suggest_transpose(f"the patterns have {width} modes", width, state.detectors)
        # `Shots` passes the table through this check in chunks, and sums what the analyses need.
        return Shots(
            table, partial(detector.checked, f"the patterns in {location}", modes=state.detectors)
        )

    def data(self, state: State, detector: Readout) -> Shots | Statistics:
        """Read an experiment's data, which are either its shots or the statistics of its shots."""
        flags = self.flags
        given = [name for name in _STATISTICS if getattr(flags, name) is not None]
        if flags.samples is not None:
            if given:
                raise ValueError(f"{flag_for(given[0])} does not go with --samples")
            return self.samples(state, detector, judged=True)
        if flags.shots is None:
            raise ValueError(
                f"{flag_for(given[0])} needs --shots, the number of shots behind it"
                if given
                else "give --samples, or --shots with --means, --products or --totals"
            )
        # The kind "transfer" allows a matrix that is not square, since the products ⟨nᵢnⱼ⟩ of
        # the readings may come as a flat list of their upper triangle.
        expected = {
            "means": Expected("vector", state.detectors),
            "products": Expected("transfer"),
            "totals": Expected("vector", is_histogram=True),
            "shots": Expected("vector", 1),
        }
        found = {name: self._read(name, expected[name]) for name in given if name in self.files}
        if "means" in found and flags.measure is None:
            width = len(found["means"])
            self._suggest_transpose(f"--means has {width} values", width, state.detectors)
        if "shots" in found and found["shots"].size != 1:
            raise ValueError(
                f"--shots must be one number, but {flags.shots} gives {found['shots'].size}; name "
                "the variable that holds it, as in FILE:NAME"
            )
        # --shots is either a number, or a file that has just been read.
        shots: Any = found.pop("shots", flags.shots)
        statistics = Statistics(shots, **found)
        # This refuses numbers that so many detectors of this kind could not have given.
        require_readable(statistics, detector, state.detectors)
        return statistics


def _completed(
    table: list[Option], given: dict[str, Any], stored: dict[str, Any], file: str
) -> dict[str, Any]:
    """Add to the given options those that a file stores, with a notice for each.

    `stored` has the values in the file with the name `file`. One is added only if the user has not
    given that option, and if it is not the default.
    """
    # The flags --detector and --pixels both set the kind of detector, so either states both.
    stated = {*given, *(_KIND_OF_DETECTOR if given.keys() & _KIND_OF_DETECTOR else ())}
    added = {}
    for option in plain(table):
        value = stored.get(option.name, option.default)
        if option.name not in stated and value != option.default:
            added[option.name] = value
            # A herald is stored as pairs of a mode and its reading. The notice cuts a long value at
            # 80 characters.
            shown = dict(value) if option.name == "herald" else value
            notify(f"{setting(option.name, shown):.80}, as {file} records")
    return given | added
