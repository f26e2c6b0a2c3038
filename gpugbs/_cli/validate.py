"""gpugbs validate"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpugbs._cli.inputs import read_samples, read_state
from gpugbs._cli.messages import say
from gpugbs._files.record import Record, record_path
from gpugbs._validation.compare import validate
from gpugbs._validation.plot import new_figure

_UNCONDITIONED = {"photons": None, "max_photons": None, "collision_free": False, "detector": "pnr"}


def main(flags: Namespace) -> int:
    if flags.plot is not None:
        _check_plot(flags.plot)
    state, conditions = read_state(flags), _conditions(flags)
    report = validate(
        state, read_samples(flags.samples, state, conditions["detector"]), **conditions
    )
    print(report)
    if flags.plot is not None:
        report.plot(flags.plot)
    return 0 if report.passed else 1


def _check_plot(path: Path) -> None:
    if path.suffix[1:].lower() not in new_figure().canvas.get_supported_filetypes():
        raise ValueError(f"--plot must name an image, such as report.png, not {path.name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")


def _conditions(flags: Namespace) -> dict[str, Any]:
    conditions, path = dict(_UNCONDITIONED), record_path(Path(flags.samples))
    recorded = {}
    if path.is_file():
        try:
            recorded = Record.load(path).options
        except ValueError as error:
            say(f"notice: using only the flags' conditions, since {error}")
    for name, default in _UNCONDITIONED.items():
        given = getattr(flags, name)
        if given is not None and given is not False:
            conditions[name] = given
        elif recorded.get(name, default) != default:
            conditions[name] = recorded[name]
            say(f"notice: {name}={recorded[name]}, as {path} records")
    return conditions
