"""gpugbs probability"""

import sys
from argparse import Namespace

from gpugbs._cli.inputs import InputFiles
from gpugbs._probabilities.patterns import probability


def main(flags: Namespace) -> int:
    files = InputFiles(flags)
    state = files.state()
    patterns = files.samples(state, flags.detector)
    values = probability(
        state,
        patterns,
        given_total=flags.given_total,
        detector=flags.detector,
        device=flags.device,
        memory=flags.memory,
    )
    sys.stdout.writelines(f"{value:.15g}\n" for value in values.tolist())
    return 0
