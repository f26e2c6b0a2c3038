"""Measure the tables of docs/performance.md, and some studies that other pages quote.

Each table is printed beside the targets that the project sets itself. The default parts take about
an hour in all. The extra parts take as long again, and run only when --only names them.
"""

import argparse
import importlib
import os
from pathlib import Path
from typing import NamedTuple


class Part(NamedTuple):
    """A table, given by the names of its module, its generator of rows and its header."""

    module: str
    rows: str = "rows"
    header: str = "HEADER"
    takes_data: bool = False  # Its generator takes the folder of published inputs, or None.
    peers: tuple[str, ...] = ()


_WALRUS, _BOTH = ("The Walrus",), ("The Walrus", "Piquasso")
PARTS = {
    "peers": Part("peers", takes_data=True, peers=_BOTH),
    "structure": Part("structure", peers=_BOTH),
    "clicks": Part("clicks", takes_data=True, peers=_WALRUS),
    "reductions": Part("reductions", takes_data=True),
    "model": Part("reductions", "model_rows", "MODEL_HEADER"),
    "large": Part("large"),
    "mps": Part("approximate", takes_data=True),
    "cavity": Part("cavity", takes_data=True),
    "stand-in": Part("cavity", "stand_in_rows"),
    "blocks": Part("cavity_blocks"),
    "devices": Part("devices", takes_data=True),
    "judging": Part("judging", takes_data=True, peers=_WALRUS),
    "fit": Part("fit", takes_data=True),
    "fock": Part("fock", peers=_WALRUS),
    "gradients": Part("fock", "gradient_rows", "GRADIENT_HEADER"),
    "start-up": Part("scaling", "start_up_rows", "START_UP_HEADER"),
    "limit": Part("scaling"),
    "memory": Part("scaling", "memory_rows", "MEMORY_HEADER"),
    "accuracy": Part("scaling", "accuracy_rows", "ACCURACY_HEADER"),
}
EXTRAS = {
    "survey": Part("structure", "survey_rows", peers=_BOTH),
    "largest": Part("large", "largest_rows", "LARGEST_HEADER"),
    "mps-largest": Part("approximate", "largest_rows", takes_data=True),
    "mps-listed": Part("approximate", "listed_rows", "LISTED_HEADER"),
    "mps-bonds": Part("approximate", "bonds_rows", "BONDS_HEADER", takes_data=True),
    "stand-in-largest": Part("cavity", "largest_rows"),
    "blocks-gpu": Part("cavity_blocks", "gpu_rows"),
    "cavity-reference": Part("cavity", "reference_rows", "REFERENCE_HEADER", takes_data=True),
    "cavity-loss": Part("cavity", "loss_rows", "LOSS_HEADER"),
    "judging-largest": Part("judging", "largest_rows", takes_data=True),
    "alarms": Part("verdicts", "alarm_rows", "ALARMS_HEADER"),
    "power": Part("verdicts", "power_rows", "POWER_HEADER", takes_data=True),
    "drift": Part("drift", "power_rows", "POWER_HEADER"),
    "paper": Part("paper", "limits", "LIMITS_HEADER"),
}
ALL = PARTS | EXTRAS


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("GPUGBS_DATA") or None,
        help="the folder of published inputs (default: $GPUGBS_DATA)",
    )
    parser.add_argument("--only", nargs="+", choices=ALL, default=PARTS, help="the parts to run")
    parser.add_argument(
        "--save",
        action="store_true",
        help="write bench/results/PART.json, and update docs/performance.md",
    )
    flags = parser.parse_args()
    if flags.data is not None and not (flags.data / "borealis16").is_dir():
        parser.error(f"{flags.data} has no folder borealis16")
    incomplete = [name for name in flags.only if ALL[name].takes_data and flags.data is None]
    if flags.save and incomplete:
        parser.error(f"--save needs --data, or rows would be lost from: {', '.join(incomplete)}")
    return flags


def main() -> None:
    flags = _flags()
    # A limit on BLAS would slow the peers, and the matrix product that serves as the machine's
    # limit. It has to go before numpy is loaded, which is why the imports come so late.
    for name in [name for name in os.environ if name.startswith("OPENBLAS_")]:
        del os.environ[name]

    import results
    from measure import hardware, print_table

    print(hardware())
    for name in flags.only:
        part = ALL[name]
        module = importlib.import_module(part.module)
        header, measure = getattr(module, part.header), getattr(module, part.rows)
        rows = print_table(header, measure(flags.data) if part.takes_data else measure())
        if flags.save:
            command = f"speed.py --only {name}"
            results.save(name, header, rows, command=command, hardware=hardware(), peers=part.peers)


if __name__ == "__main__":
    main()
