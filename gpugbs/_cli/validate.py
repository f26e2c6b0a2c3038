"""gpugbs validate"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpugbs._cli.arguments import given_options
from gpugbs._cli.inputs import InputFiles
from gpugbs._errors import notify
from gpugbs._measurement.measurement import measurement_options
from gpugbs._option import plain
from gpugbs._states.fingerprint import fingerprint
from gpugbs._units import format_figures
from gpugbs._validation.plot import new_figure
from gpugbs._validation.validate import run_checks


def main(flags: Namespace) -> int:
    if flags.plot is not None:
        _check_plot(flags.plot)
    files = InputFiles(flags)
    state, record = files.state(), files.record
    if record and record.state_hash != fingerprint(state):
        notify(f"{flags.samples}.json records that these samples were drawn from another state")
    if record and record.stated_error:
        error = format_figures(record.stated_error, "a {} of {}")
        notify(f"{flags.samples}.json records that these samples are approximate, with {error}")
    options = files.options(
        measurement_options(), _conditions(flags, record.options if record else {})
    )
    samples = files.samples(state, options.measurement.detector, judged=True)
    report = run_checks(state, samples, options)
    print(report)
    if flags.plot is not None:
        report.plot(flags.plot)
    return 0 if report.passed else 1


def _check_plot(path: Path) -> None:
    if path.suffix[1:].lower() not in new_figure().canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name an image, such as report.png, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")


def _conditions(flags: Namespace, recorded: dict[str, Any]) -> dict[str, Any]:
    given = given_options(flags, measurement_options())
    stated = given.keys() | (
        {"detector", "pixels"} if given.keys() & {"detector", "pixels"} else set()
    )
    for option in plain(measurement_options()):
        if (
            option.name not in stated
            and recorded.get(option.name, option.default) != option.default
        ):
            given[option.name] = recorded[option.name]
            notify(f"{option.name}={given[option.name]!s:.60}, as {flags.samples}.json records")
    return given
