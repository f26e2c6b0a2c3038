"""gpugbs validate"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpugbs._cli.inputs import InputFiles
from gpugbs._errors import notify
from gpugbs._states.fingerprint import fingerprint
from gpugbs._validation.compare import validate
from gpugbs._validation.plot import new_figure

_UNCONDITIONED = {
    "photons": None,
    "max_photons": None,
    "clicks": None,
    "max_clicks": None,
    "collision_free": False,
    "detector": "pnr",
}


def main(flags: Namespace) -> int:
    if flags.plot is not None:
        _check_plot(flags.plot)
    files = InputFiles(flags)
    state, record = files.state(), files.record
    if record and record.state_hash != fingerprint(state):
        notify(f"{flags.samples}.json records that these samples were drawn from another state")
    if record and record.discarded_weight is not None:
        notify(
            f"{flags.samples}.json records that these samples are approximate, with a discarded "
            f"weight of {record.discarded_weight:.2g}"
        )
    conditions = _conditions(flags, record.options if record else {})
    samples = files.samples(state, conditions["detector"], judged=True)
    report = validate(state, samples, **conditions)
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
    conditions = dict(_UNCONDITIONED)
    for name, default in _UNCONDITIONED.items():
        given = getattr(flags, name)
        if given is not None and given is not False:
            conditions[name] = given
        elif recorded.get(name, default) != default:
            conditions[name] = recorded[name]
            notify(f"{name}={recorded[name]}, as {flags.samples}.json records")
    return conditions
