"""The commands' flags and their help. It imports nothing heavy, so that --help is quick."""

import argparse
import re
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
_NUMBER: dict[str, Any] = {"type": values.whole_number, "metavar": "N"}
# The function that parses an option's value, by the option's metavar.
_PARSERS = {
    "N": values.whole_number,
    "8GiB": values.size,
    "0=1,5=2": values.herald,
    "X|FILE": values.numbers_or_file,
}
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
    "validate": ["--covariance cov.npy --samples clicks.txt --detector threshold --plot fit.png"],
    "compare": ["--matrix t.npy --squeezing r.csv --samples counts.npy --plot rivals.pdf"],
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
        self.register("type", None, values.text)
        self._negative_number_matcher = re.compile(r"-\.?\d|-:")  # -1e-3 and -:T are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpugbs: error: {message} (see {self.prog} --help)\n")


def _add_state(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the state", _FILES)
    source = group.add_mutually_exclusive_group(required=True).add_argument
    source("--modes", **_NUMBER, help="a Haar-random interferometer of this size")
    source("--matrix", metavar="FILE", help="a transfer matrix, outputs x inputs; it may be lossy")
    source("--covariance", metavar="FILE", help="a covariance matrix of the quadratures")
    source("--graph", metavar="FILE", help="a matrix, or an edge list, GraphML, GML or DIMACS")
    add = group.add_argument
    add("--unitary-seed", **_NUMBER, help="chooses the --modes unitary (default 0)")
    add("--matrix-imag", metavar="FILE", help="the imaginary part of --matrix")
    add("--transpose", action="store_true", default=None, help="--matrix is inputs x outputs")
    two_mode = "the inputs 2j and 2j+1 hold a two-mode squeezed state"
    add("--two-mode", action="store_true", default=None, help=two_mode)
    for flag, meaning in [
        ("--squeezing", "r, or r*exp(i*phi), of the inputs"),
        ("--transmission", "the intensity kept at the outputs"),
        ("--displacement", "the complex amplitude at the detectors"),
    ]:
        note = f"{meaning}: one number, a list like 0.3,0.4, or a file"
        add(flag, type=values.numbers_or_file, metavar="X|FILE", help=note)
    more = "the squeezing of a further spectral mode behind the same matrix; it may be repeated"
    add(
        "--extra-squeezing",
        action="append",
        type=values.numbers_or_file,
        metavar="X|FILE",
        help=more,
    )
    add(
        "--light",
        choices=LIGHTS,
        help="the sources' kind of light, with the same mean photons (default squeezed)",
    )
    add(
        "--thermalisation",
        type=float,
        metavar="X",
        help="the share of the sources' pair correlation <aa> that is lost",
    )
    add(
        "--indistinguishability",
        type=float,
        metavar="X",
        help="the visibility of interference between two inputs",
    )
    add("--mean", metavar="FILE", help="the quadratures' means, for --covariance")
    add("--hbar", type=float, help="the vacuum is hbar/2 (default 2); halve Piquasso's matrix")
    add(
        "--order",
        choices=ORDERS,
        help="the quadratures' order in --covariance: x1..xm, p1..pm (default), or interleaved",
    )
    add("--mean-photons", type=float, metavar="N", help="for --graph: the mean number of photons")
    add("--mean-clicks", type=float, metavar="N", help="for --graph: the mean number of clicks")
    add(
        "--scale",
        type=float,
        metavar="X",
        help="for --graph: the factor c that makes its matrix A the state's, B = c*A",
    )
    add(
        "--measure",
        type=values.mode_list,
        metavar="0,2,5",
        help="measure only these modes, in this order; modes count from 0",
    )
    header = "whether the first row holds labels, in --samples or else the state's first file"
    add("--header", action=argparse.BooleanOptionalAction, help=header)


def _add_options(group: Any, table: list[Option]) -> None:
    """Add a flag for each option. A flag that is left out is None, whatever the default."""
    for option in plain(table):
        default = f" (default {option.default})" if option.default else ""
        kind: dict[str, Any] = {"type": _PARSERS.get(option.metavar), "metavar": option.metavar}
        if option.default is False or option.choices:
            kind = {"choices": option.choices} if option.choices else {"action": "store_true"}
        group.add_argument(flag_for(option.name), default=None, help=option.help + default, **kind)


def given_options(flags: argparse.Namespace, table: list[Option]) -> dict[str, Any]:
    """Return the values of those of the table's flags that the user gave."""
    values = {each.name: getattr(flags, each.name) for each in plain(table)}
    return {name: value for name, value in values.items() if value is not None}


def _add_sample(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_options(parser.add_argument_group("conditions and detectors"), measurement_options())
    add = (group := parser.add_argument_group("the run")).add_argument
    add("--shots", **_NUMBER, default=1, help="how many samples (default 1)")
    add(
        "--seed",
        type=values.whole_number,
        help="the random seed; if left out, one is drawn and printed",
    )
    _add_options(group, method_options())
    add("--scheduler", metavar="ADDRESS", help="spread the run over this Dask cluster")
    add("--dry-run", action="store_true", help="print the method, memory and time; write nothing")
    add = parser.add_argument_group("output", "Without --out, CSV goes to stdout.").add_argument
    add("--out", type=values.path, metavar="FILE", help="a .npy or .csv file")
    add("--resume", action="store_true", help="finish --out, or extend it to more --shots")
    add("--force", action="store_true", help="replace --out if it exists")


def _add_probability(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    add = parser.add_argument
    add("--samples", required=True, metavar="FILE", help="the patterns, one in each row")
    add(
        "--given-total",
        action="store_true",
        help="give each probability among the patterns with the same total",
    )
    add("--log", action="store_true", help="print the natural logarithm, which cannot underflow")
    _add_options(parser, [DETECTOR, DEVICE, MEMORY])


def _add_validate(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    note = "Flags that are left out come from the samples' .json record, if any."
    _add_options(parser.add_argument_group("conditions and detectors", note), measurement_options())
    _add_judging(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    note = "What is left out comes from the samples' .json record, if any."
    _add_options(parser.add_argument_group("detectors", note), [DETECTOR])
    add, rivals = parser.add_argument, "squashed, thermal, distinguishable or uniform"
    add(
        "--rivals",
        type=values.names,
        metavar="A,B",
        help=f"the rival models, from {rivals} (default: all that apply)",
    )
    series = "sets of modes to test, such as 0-15 (default: ever larger sets, for up to a minute)"
    add("--subsystems", nargs="+", type=values.mode_list, metavar="0,2,5", help=series)
    _add_judging(parser)


def _add_judging(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `validate` and `compare` share."""
    add = parser.add_argument
    add("--samples", required=True, metavar="FILE", help="the patterns, one in each row")
    add(
        "--plot",
        type=values.path,
        metavar="FILE",
        help="also plot the result, as .png, .pdf or .svg",
    )
    add("--json", action="store_true", help="print the result as JSON")
    _add_options(parser, [DEVICE])


def _add_benchmark(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print the results as JSON, to attach to a bug report"
    )
    _add_options(parser, [DEVICE])


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="test all GPU code on every GPU")


def _examples(*commands: str, most: int | None = None) -> str:
    lines = [f"  gpugbs {name} {flags}" for name in commands for flags in _EXAMPLES[name][:most]]
    return "\n".join(["examples:", *lines])


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpugbs", description=_PURPOSE, epilog=_examples(*_EXAMPLES, most=1))
    parser.add_argument("--version", action="version", version=f"gpugbs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.type = str  # an empty value is for the command's own parser to name
    for name, add_flags, purpose in [
        ("sample", _add_sample, "draw samples"),
        ("probability", _add_probability, "print the probability of each pattern in a file"),
        ("validate", _add_validate, "compare patterns with a state; exit with 1 if they disagree"),
        ("compare", _add_compare, "test which of a state and its rivals the patterns favour"),
        ("benchmark", _add_benchmark, "check a GPU's results, and time it beside the CPU"),
        ("info", _add_info, "show the versions, the CPU and the GPUs"),
    ]:
        add_flags(
            commands.add_parser(name, help=purpose, description=purpose, epilog=_examples(name))
        )
    return parser
