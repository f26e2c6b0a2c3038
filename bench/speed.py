"""Print the tables of docs/performance.md, with the targets that the project sets itself.

It takes an hour, and the EXTRAS as long.
"""

import argparse
import os
from pathlib import Path

PARTS = (
    "peers",
    "structure",
    "clicks",
    "reductions",
    "model",
    "large",
    "mps",
    "cavity",
    "stand-in",
    "devices",
    "judging",
    "start-up",
    "limit",
    "memory",
    "accuracy",
    "gpu-host",
)
EXTRAS = ("largest", "mps-largest", "mps-listed", "mps-bonds")
EXTRAS += (
    "stand-in-largest",
    "cavity-reference",
    "cavity-loss",
    "alarms",
    "power",
    "judging-largest",
    "survey",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of published inputs")
    parser.add_argument("--baseline", type=Path, help="a checkout of release 0.1, commit 7996526")
    parser.add_argument("--only", nargs="+", choices=[*PARTS, *EXTRAS], default=PARTS)
    flags = parser.parse_args()
    if flags.data is not None and not (flags.data / "borealis16").is_dir():
        parser.error(f"{flags.data} has no folder borealis16")
    for name in [name for name in os.environ if name.startswith("OPENBLAS_")]:
        del os.environ[name]  # before numpy loads, so that nothing slows the ZGEMM limit

    import approximate
    import cavity
    import clicks
    import devices
    import gpu_host
    import judging
    import large
    import peers
    import reductions
    import scaling
    import structure
    import verdicts
    from measure import hardware, print_table

    memory = ["One shot", "Estimate", "Measured", "With the state and Python", "Target"]
    tables = {
        "peers": (peers.HEADER, peers.rows(flags.data)),
        "structure": (structure.HEADER, structure.rows()),
        "survey": (structure.HEADER, structure.survey_rows()),
        "clicks": (clicks.HEADER, clicks.rows(flags.data, flags.baseline)),
        "reductions": (reductions.HEADER, reductions.rows(flags.data, flags.baseline)),
        "model": (reductions.MODEL_HEADER, reductions.model_rows()),
        "large": (large.HEADER, large.rows(flags.baseline)),
        "largest": (large.HEADER, large.largest_rows()),
        "mps": (approximate.HEADER, approximate.rows(flags.data)),
        "mps-largest": (approximate.HEADER, approximate.largest_rows(flags.data)),
        "mps-listed": (approximate.LISTED_HEADER, approximate.listed_rows()),
        "mps-bonds": (approximate.BONDS_HEADER, approximate.bonds_rows(flags.data)),
        "cavity": (cavity.HEADER, cavity.rows(flags.data)),
        "stand-in": (cavity.HEADER, cavity.stand_in_rows()),
        "stand-in-largest": (cavity.HEADER, cavity.largest_rows()),
        "cavity-reference": (cavity.REFERENCE_HEADER, cavity.reference_rows(flags.data)),
        "cavity-loss": (cavity.LOSS_HEADER, cavity.loss_rows()),
        "devices": (devices.HEADER, devices.rows(flags.data)),
        "judging": (judging.HEADER, judging.rows(flags.data)),
        "judging-largest": (judging.HEADER, judging.largest_rows(flags.data)),
        "alarms": (verdicts.ALARMS_HEADER, verdicts.alarm_rows()),
        "power": (verdicts.POWER_HEADER, verdicts.power_rows(flags.data)),
        "start-up": (["The README's first command", "Time", "Target"], peers.start_up_rows()),
        "limit": (scaling.HEADER, scaling.rows()),
        "memory": (memory, scaling.memory_rows()),
        "accuracy": (["n", *scaling.CLOSED_FORMS], scaling.accuracy_rows()),
        "gpu-host": (gpu_host.HEADER, gpu_host.rows(flags.data, flags.baseline)),
    }
    print(hardware())
    for part in flags.only:
        print_table(*tables[part])


if __name__ == "__main__":
    main()
