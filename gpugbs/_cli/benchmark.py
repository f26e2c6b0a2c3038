"""The command `gpugbs benchmark`, which checks a GPU and times standard jobs on it and the CPU.

Without a GPU it measures the CPU, and says why no GPU can be used.
"""

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from gpugbs._analysis.evidence.json_text import to_json
from gpugbs._backends import devices
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._runs import benchmark

_NAME_WIDTH, _RATE_WIDTH = 44, 20  # the table's columns, in characters


def main(flags: Namespace) -> int:
    """Print the report, and return 1 if a check or a job has failed, or else 0.

    `report` collects everything for --json, which prints it at the end. Without that flag, `show`
    prints each part as soon as it is known.
    """
    # `checks.device` returns the name if it is valid, and its first argument names the option in
    # the error. `checks.gpus` turns a name such as "cuda:0,1" into indices, and "auto" into (0,).
    device = checks.device("device", flags.device or "auto")
    show = (lambda _: None) if flags.json else partial(print, flush=True)
    report: dict[str, Any] = {"format_version": 1, "versions": devices.versions()}
    report |= {"system": platform.platform(), "devices": list(devices.describe())}
    report["why_no_gpu"] = "the CPU was asked for" if device == "cpu" else None
    try:
        report["versions"] |= {} if device == "cpu" else devices.cuda_versions()
    except DeviceError as error:
        # A GPU that the user named must work. With "auto", the reason goes into the report.
        if device != "auto":
            raise
        report["why_no_gpu"] = str(error)
    show(", ".join(" ".join(each) for each in report["versions"].items()))
    show("\n".join([report["system"], *report["devices"]]))
    columns, report["checks"] = [("cpu", "double")], []
    if report["why_no_gpu"]:
        show(f"Only the CPU is measured: {report['why_no_gpu']}")
    else:
        # A verdict is the result of one self-check, which compares a small task on the GPU with the
        # CPU. All verdicts name the same device, so the last one supplies the name for the columns.
        for verdict in devices.verdicts(checks.gpus(device)):
            report["checks"].append(verdict._asdict())
            show(verdict)
        columns += [(verdict.device, "double"), (verdict.device, "single")]
    report["throughput"] = _measured(columns, show)
    if flags.json:
        print(to_json(report))
    failures = [each["failure"] for each in (*report["checks"], *report["throughput"])]
    return int(any(failures))


def _measured(columns: list[tuple[str, str]], show: Callable[[str], None]) -> list[dict[str, Any]]:
    """Time each job on each (device, precision), show the table, and return its entries.

    A job that fails on one device is reported, and the others go on.
    """
    heads = (f"{device}, {precision}".rjust(_RATE_WIDTH) for device, precision in columns)
    show("\n" + "results in a second".ljust(_NAME_WIDTH) + "".join(heads))
    entries = []
    for job in benchmark.jobs():
        line, notes = job.name.ljust(_NAME_WIDTH), ""
        # The third column is the GPU in single precision, which not every job offers.
        for device, precision in columns[: None if job.has_single else 2]:
            rate = failure = None
            try:
                # The rate is the job's results in a second. A job that takes too long times out.
                rate = benchmark.rate(job, device, precision)
            except (CapacityError, DeviceError, TimeoutError) as error:
                failure, notes = str(error), f"{notes}\n  {error}"
            # The rate is rounded to three digits, and then written out with commas, as in
            # 1,230,000.
            cell = "failed" if rate is None else f"{float(f'{rate:.3g}'):,.10g}"
            line += cell.rjust(_RATE_WIDTH)
            where = {"job": job.name, "device": device, "precision": precision}
            entries.append(where | {"per_second": rate, "failure": failure})
        show(line + notes)
    return entries
