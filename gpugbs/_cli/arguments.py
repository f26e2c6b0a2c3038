"""The commands' flags and their help. It imports nothing heavy, so that --help is quick.

A flag for one of the library's options is made from that option's declaration (`_core/option.py`),
and a `table` is a list of those. A *metavar* is the placeholder for a flag's value in --help. Each
function `_add_<command>` adds the flags of that command.

The functions of `values` turn a flag's text into a value, or refuse it. For example, `whole_number`
also takes 1e6, `size` turns 8GiB into bytes, and `numbers_or_file` gives a list of complex numbers
or else the file's name. `mode_list` and `total_list` take lists with ranges like 0-15.

`measurement_options` lists the options of the detectors and of the *conditions*, such as a fixed
number of photons, that every shot must meet. `method_options` lists those that say how and where to
sample. DETECTOR, DEVICE and MEMORY are single options: the kind of detector, the CPU or GPU to use,
and a bound on the memory.
"""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from gpugbs._cli import values
from gpugbs._cli.messages import flag_for
from gpugbs._core.option import Option, plain
from gpugbs._core.types import LIGHTS, ORDERS
from gpugbs._measurement.detectors import DETECTOR
from gpugbs._measurement.measurement import measurement_options
from gpugbs._methods.options import DEVICE, MEMORY, method_options
from gpugbs._version import __version__

_FILES = """\
Files may be text, JSON, .npy, .npz, MATLAB .mat, HDF5, .xlsx or Matrix Market,
and may be gzipped. Write FILE:NAME for one array of several, and - for stdin."""
_PURPOSE = "Exact Gaussian boson sampling."
_SEVERAL = "X|FILE is one number for all, a list like 0.3,0.4, or a file with a list."
_FROM_RECORD = "Flags that are left out come from --state, or from the samples' .json record."
_SAMPLES = "the patterns of readings, with one shot in each row"
_FORCE = "replace --out if it exists"
# The kinds of flag, as the keywords of `add_argument`.
_NUMBER: dict[str, Any] = {"type": values.whole_number, "metavar": "N"}
_REAL: dict[str, Any] = {"type": float, "metavar": "X"}
_VALUES: dict[str, Any] = {"type": values.numbers_or_file, "metavar": "X|FILE"}
_MODES: dict[str, Any] = {"type": values.mode_list, "metavar": "0,2,5"}
_NAMES: dict[str, Any] = {"type": values.names, "metavar": "A,B"}
_FILE: dict[str, Any] = {"metavar": "FILE"}  # to be read, so it may be FILE:NAME or -
_PATH: dict[str, Any] = {"type": values.path, "metavar": "FILE"}  # to be written
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}  # None, as for any unset flag
# The function that parses an option's value, by the option's metavar. An option with any other
# metavar stays text. The form 0=1,5=2 is a herald, which asks for the reading 1 in mode 0 and 2 in
# mode 5.
_PARSERS = {
    "N": values.whole_number,
    "8GiB": values.size,
    "0=1,5=2": values.herald,
    "X|FILE": values.numbers_or_file,
}
# These are the flags of the examples that end each command's --help.
_EXAMPLES = {
    "sample": [
        "--modes 900 --photons 30 --shots 100 --out samples.npy",
        "--modes 3 --squeezing 0.3,0.4,0.5 --transmission 0.8 --shots 1e6 --dry-run",
        "--matrix data.mat:T --squeezing data.mat:r --measure 0,2,5 --shots 1000",
        "--graph network.edges --mean-clicks 8 --detector threshold --max-clicks 20",
        "--matrix t.npy --squeezing r.csv --two-mode --method cavity --shots 1e5 --dry-run",
        "--matrix t.npy --squeezing r.csv --method mps --bond 1000 --shots 1e4 --dry-run",
    ],
    "probability": ["--matrix u.npy --squeezing 0.3 --samples patterns.csv"],
    "validate": [
        "--covariance cov.npy --samples clicks.txt --detector threshold --plot fit.png",
        "--state model.npz --means n.mat --products nn.mat --totals total.csv --shots 1e6",
    ],
    "compare": [
        "--matrix t.npy --squeezing r.csv --samples counts.npy --plot rivals.pdf",
        "--state model.npz --samples counts.npy --rivals squashed,thermal --totals 10-16",
    ],
    "fit": ["--state model.npz --samples counts.npy --out fitted.npz --plot fit.pdf"],
    "save": ["--matrix t.npy --squeezing r.csv --transmission 0.8 --out model.npz"],
    "benchmark": ["--json"],
    "info": ["--check"],
}


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations or empty values, and reports an error in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        # A flag without a type of its own is parsed by `values.text`, which refuses an empty value.
        self.register("type", None, values.text)
        # argparse takes a word that starts with "-" for a flag, unless this private pattern matches
        # it. It is widened so that -1e-3 is a value, and so is -:T, which means the array T on
        # stdin.
        self._negative_number_matcher = re.compile(r"-\.?\d|-:")

    def error(self, message: str) -> NoReturn:
        """Exit with argparse's usual status 2, but without its long summary of all flags."""
        self.exit(2, f"gpugbs: error: {message} (see {self.prog} --help)\n")


def _add_state(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a state, in a group for each way of giving one."""
    group = parser.add_argument_group("the state", _FILES)
    source = group.add_mutually_exclusive_group(required=True).add_argument
    source("--modes", **_NUMBER, help="use a Haar-random interferometer with this many modes")
    source("--matrix", **_FILE, help="the transfer matrix, as outputs x inputs; it may be lossy")
    source("--covariance", **_FILE, help="the covariance matrix of the quadratures")
    source("--graph", **_FILE, help="a graph, as a matrix, an edge list, GraphML, GML or DIMACS")
    source("--state", **_FILE, help="a saved state, which `gpugbs save` or `gpugbs fit` wrote")
    add = group.add_argument
    add("--measure", **_MODES, help="measure only these modes, in this order; modes count from 0")
    # --header overrules the reader for one file only, which its help names. In any other file it
    # decides only a first row that the reader would refuse as ambiguous.
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="say whether the first row holds labels, in the first file of the data, or else in "
        "the first file of the state",
    )
    _add_optics(parser.add_argument_group("for --modes and --matrix", _SEVERAL).add_argument)

    add = parser.add_argument_group("for --covariance").add_argument
    add("--mean", **_FILE, help="the means of the quadratures (default 0)")
    # Piquasso is another simulator, whose vacuum has the variance hbar. Its means follow the
    # convention here, so doubling --hbar would misread them.
    add(
        "--hbar",
        **_REAL,
        help="the vacuum's variance is hbar/2 (default 2); halve a matrix that comes from Piquasso",
    )
    add(
        "--order",
        choices=ORDERS,
        help="the order of the quadratures: xxpp is x1..xm, p1..pm (default), and xpxp interleaves "
        "them",
    )

    note = "At most one of these sets the strength. --transmission may be given too."
    add = parser.add_argument_group("for --graph", note).add_argument
    add("--mean-photons", **_REAL, help="the mean number of photons, before any loss")
    add("--mean-clicks", **_REAL, help="the mean number of clicks, before any loss")
    add("--scale", **_REAL, help="the factor c by which the graph's matrix A gives the state's c*A")


def _add_optics(add: Callable[..., Any]) -> None:
    """Add the flags for sources behind an interferometer. `add` is a group's `add_argument`."""
    add("--unitary-seed", **_NUMBER, help="the seed of the interferometer of --modes (default 0)")
    add("--matrix-imag", **_FILE, help="the imaginary part of --matrix, if it has its own file")
    add("--transpose", **_SWITCH, help="read --matrix as inputs x outputs")
    add("--two-mode", **_SWITCH, help="the inputs 2j and 2j+1 hold a two-mode squeezed state")
    add("--squeezing", **_VALUES, help="the squeezing r, or r*exp(i*phi), of the inputs")
    add("--transmission", **_VALUES, help="the share of the intensity that reaches each detector")
    add("--displacement", **_VALUES, help="the complex amplitude at the detectors")
    add(
        "--extra-squeezing",
        action="append",
        **_VALUES,
        help="the squeezing of a further spectral mode behind the same matrix; repeat the flag for "
        "several",
    )
    # LIGHTS are squeezed, thermal and squashed. Squashed light is classical, with the vacuum's
    # noise in one quadrature and more in the other.
    add(
        "--light",
        choices=LIGHTS,
        help="the kind of light that the sources give, at the same mean photon number (default "
        "squeezed)",
    )
    add(
        "--thermalisation",
        **_VALUES,
        help="the share of the sources' pair correlation <aa> that is lost (default 0)",
    )
    add(
        "--indistinguishability",
        **_REAL,
        help="the visibility of the interference between any two inputs (default 1)",
    )


def _add_options(group: Any, table: list[Option]) -> None:
    """Add a flag for each option. A flag that is left out is None, whatever the default.

    That lets the program tell which flags the user gave, and fill in the others from a saved state
    or from a run's record. `plain` replaces an option that is an object, the detector, by its
    simple parts.
    """
    for option in plain(table):
        default = f" (default {option.default})" if option.default else ""
        kind: dict[str, Any] = {"type": _PARSERS.get(option.metavar), "metavar": option.metavar}
        # An option with the default False is a switch, and one with choices takes one of those
        # words.
        if option.default is False or option.choices:
            kind = {"choices": option.choices} if option.choices else {"action": "store_true"}
        # `flag_for` spells a name as a flag, such as --max-photons for max_photons.
        group.add_argument(flag_for(option.name), default=None, help=option.help + default, **kind)


def given_options(flags: argparse.Namespace, table: list[Option]) -> dict[str, Any]:
    """Return the values of those of the table's flags that the user gave."""
    values = {each.name: getattr(flags, each.name) for each in plain(table)}
    return {name: value for name, value in values.items() if value is not None}


def _add_sample(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_options(parser.add_argument_group("conditions and detectors"), measurement_options())
    add = (group := parser.add_argument_group("the run")).add_argument
    add("--shots", **_NUMBER, default=1, help="the number of samples to draw (default 1)")
    add("--seed", **_NUMBER, help="the random seed; if it is left out, one is drawn and printed")
    _add_options(group, method_options())
    add("--scheduler", metavar="ADDRESS", help="spread the run over the Dask cluster at ADDRESS")
    add(
        "--dry-run",
        action="store_true",
        help="print the method, the memory and the time that the run needs, and write nothing",
    )
    add = parser.add_argument_group("output", "Without --out, CSV goes to stdout.").add_argument
    add("--out", **_PATH, help="write the samples to this .npy or .csv file")
    add("--resume", action="store_true", help="finish --out, or extend it to more --shots")
    add("--force", action="store_true", help=_FORCE)


def _add_probability(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    add = parser.add_argument
    add("--samples", required=True, **_FILE, help=_SAMPLES)
    add(
        "--given-total",
        action="store_true",
        help="give each probability among the patterns with the same total",
    )
    add("--log", action="store_true", help="print the natural logarithm, which cannot underflow")
    _add_options(parser, [DETECTOR, DEVICE, MEMORY])


def _add_save(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    note = "They are saved too, for commands that get --state and leave these flags out."
    _add_options(parser.add_argument_group("detectors", note), [DETECTOR])
    parser.add_argument("--out", required=True, **_PATH, help="write the state to this .npz file")
    parser.add_argument("--force", action="store_true", help=_FORCE)


def _add_validate(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_data(parser)
    group = parser.add_argument_group("conditions and detectors", _FROM_RECORD)
    _add_options(group, measurement_options())
    _add_result(parser)
    _add_options(parser, [DEVICE])


def _add_compare(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_options(parser.add_argument_group("detectors", _FROM_RECORD), [DETECTOR])
    add = parser.add_argument
    add("--samples", required=True, **_FILE, help=_SAMPLES)
    add(
        "--rivals",
        **_NAMES,
        help="the rival models, among squashed, thermal, distinguishable and uniform (default: all "
        "that apply)",
    )
    add(
        "--subsystems",
        nargs="+",
        **_MODES,
        help="the sets of modes to test, such as 0-15 (default: ever larger sets, for up to a "
        "minute)",
    )
    add(
        "--totals",
        type=values.total_list,
        metavar="10-20",
        help="judge the whole patterns with each of these totals, in place of subsystems, and give "
        "their cross-entropy too",
    )
    _add_result(parser)
    _add_options(parser, [DEVICE])


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_data(parser)
    _add_options(parser.add_argument_group("detectors", _FROM_RECORD), [DETECTOR])
    parser.add_argument(
        "--vary",
        **_NAMES,
        help="the parameters to fit, among squeezing, transmission, phases, thermalisation, "
        "indistinguishability and dark_counts (default: the first four)",
    )
    add = _add_result(parser)
    add("--out", **_PATH, help="save the fitted state to this .npz file, for --state")
    add("--force", action="store_true", help=_FORCE)


def _add_data(parser: argparse.ArgumentParser) -> None:
    """Add the flags that give an experiment's data, as shots or as the statistics of its shots."""
    note = "Give either --samples, or --shots with any of --means, --products and --totals."
    add = parser.add_argument_group("the data", note).add_argument
    add("--samples", **_FILE, help=_SAMPLES)
    add("--means", **_FILE, help="the mean reading of each detector")
    add(
        "--products",
        **_FILE,
        help="the mean product of the readings of each pair of detectors, as a matrix or as its "
        "upper triangle by rows",
    )
    add(
        "--totals",
        **_FILE,
        help="the histogram of the total reading from 0 up, as counts or shares",
    )
    add(
        "--shots",
        type=values.whole_number_or_file,
        metavar="N|FILE",
        help="the number of shots behind these statistics",
    )


def _add_result(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Add the flags that say how an analysis gives its result. Return a function that adds more.

    --json prints every figure of the table, with a `format_version` of 1. That field tells a script
    which layout the JSON has.
    """
    add = parser.add_argument_group("output").add_argument
    add("--plot", **_PATH, help="also draw the result to this .png, .pdf or .svg file")
    add("--json", action="store_true", help="print the result as JSON, in place of a table")
    return add


def _add_benchmark(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print the results as JSON, to attach to a bug report"
    )
    _add_options(parser, [DEVICE])


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="test all GPU code on every GPU")


def _examples(*commands: str, most: int | None = None) -> str:
    """Return the text that ends --help, with up to `most` examples of each of these commands."""
    lines = [f"  gpugbs {name} {flags}" for name in commands for flags in _EXAMPLES[name][:most]]
    return "\n".join(["examples:", *lines])


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line, which stores the command's name as `command`."""
    parser = _Parser(prog="gpugbs", description=_PURPOSE, epilog=_examples(*_EXAMPLES, most=1))
    parser.add_argument("--version", action="version", version=f"gpugbs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    # All words after the command pass through this type first. `values.text` would refuse an empty
    # one here, whereas the command's own parser can name the flag that it belongs to.
    commands.type = str
    for name, add_flags, purpose in [
        ("sample", _add_sample, "draw samples from a state"),
        ("probability", _add_probability, "print the probability of each pattern in a file"),
        ("validate", _add_validate, "compare data with a state, and exit with 1 if they disagree"),
        ("compare", _add_compare, "test which of a state and its rivals the patterns favour"),
        ("fit", _add_fit, "adjust a state's sources and losses to an experiment's data"),
        ("save", _add_save, "write a state to one file, which --state reads"),
        ("benchmark", _add_benchmark, "check a GPU's results, and time it beside the CPU"),
        ("info", _add_info, "show the versions, the CPU and the GPUs"),
    ]:
        add_flags(
            commands.add_parser(name, help=purpose, description=purpose, epilog=_examples(name))
        )
    return parser
