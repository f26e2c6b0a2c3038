"""The flags. This module imports nothing heavy, so that --help is quick."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from gpugbs._methods.registry import METHODS
from gpugbs._types import COMPLEX_TYPES, DETECTORS
from gpugbs._version import __version__

_FILES = "Files may be .npy, .npz, MATLAB .mat or text. Write FILE:NAME for one array of several."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working as soon as a similar flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so -1e-3 and -1+2j are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpugbs: error: {message} (see {self.prog} --help)\n")


def _add_state(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the state", _FILES)
    source = group.add_mutually_exclusive_group(required=True).add_argument
    source("--modes", type=int, metavar="M", help="a Haar-random interferometer of this size")
    source("--matrix", metavar="FILE", help="a transfer matrix, outputs x inputs; it may be lossy")
    source("--covariance", metavar="FILE", help="a covariance matrix, ordered x1..xm, p1..pm")
    source("--graph", metavar="FILE", help="a symmetric adjacency matrix")
    add = group.add_argument
    add("--unitary-seed", type=int, metavar="K", help="chooses the --modes unitary (default 0)")
    add("--matrix-imag", metavar="FILE", help="the imaginary part of --matrix")
    add("--transpose", action="store_true", default=None, help="--matrix is inputs x outputs")
    add("--squeezing", metavar="R|FILE", help="one r, or a file with one for each input")
    add("--transmission", metavar="T|FILE", help="the intensity kept: one, or one for each output")
    add("--displacement", metavar="A|FILE", help="the complex amplitude at each detector")
    add("--mean", metavar="FILE", help="the quadratures' means, for --covariance")
    add("--hbar", type=float, help="the convention of --covariance (default 2)")
    add("--mean-photons", type=float, metavar="N", help="the mean total, for --graph")


def _add_conditions(parser: argparse.ArgumentParser, note: str | None = None) -> None:
    add = parser.add_argument_group("conditions", note).add_argument
    add("--photons", type=int, metavar="N", help="the total is exactly N")
    add("--max-photons", type=int, metavar="N", help="the total is at most N")
    add("--collision-free", action="store_true", help="no mode holds two photons")
    add("--detector", choices=DETECTORS, help="count photons (the default), or only click")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_conditions(parser)
    add = parser.add_argument_group("the run").add_argument
    add("--shots", type=int, default=1, metavar="N", help="how many samples (default 1)")
    add("--seed", type=int, help="if left out, one is drawn and printed")
    add("--method", choices=METHODS, default="auto", help="all are exact; auto is the fastest")
    add("--device", default="auto", help="auto, cpu, cuda, cuda:1 or cuda:0,1 (default auto)")
    add("--precision", choices=COMPLEX_TYPES, default="double", help="(default double)")
    add("--threads", type=int, metavar="N", help="CPU threads (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="spread the run over this Dask cluster")
    add("--dry-run", action="store_true", help="print the method, memory and time; write nothing")
    add = parser.add_argument_group("output", "Without --out, CSV goes to stdout.").add_argument
    add("--out", type=Path, metavar="FILE", help="a .npy or .csv file")
    add("--resume", action="store_true", help="finish an interrupted run of --out")
    add("--force", action="store_true", help="replace --out if it exists")


def _add_probability(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    add = parser.add_argument
    add("--samples", required=True, metavar="FILE", help="the patterns, one in each row")
    add("--given-total", action="store_true", help="among the patterns with the same total")
    add("--detector", choices=DETECTORS, default="pnr", help="photon counts (default), or clicks")


def _add_validate(parser: argparse.ArgumentParser) -> None:
    _add_state(parser)
    _add_conditions(parser, "Those that are left out come from the samples' .json record, if any.")
    add = parser.add_argument
    add("--samples", required=True, metavar="FILE", help="the patterns, one in each row")
    add("--plot", type=Path, metavar="FILE", help="also draw the comparison, as .png, .pdf or .svg")


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="test every kernel on every GPU")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpugbs", description="Exact Gaussian boson sampling.")
    parser.add_argument("--version", action="version", version=f"gpugbs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_flags, purpose in [
        ("sample", _add_sample, "draw samples"),
        ("probability", _add_probability, "print the probability of each pattern in a file"),
        ("validate", _add_validate, "compare patterns with a state; exit with 1 if they disagree"),
        ("info", _add_info, "show the versions, the CPU and the GPUs"),
    ]:
        add_flags(commands.add_parser(name, help=purpose, description=purpose))
    return parser
