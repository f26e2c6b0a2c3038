"""gpugbs probability"""

import sys
from argparse import Namespace

from gpugbs._cli.inputs import read_samples, read_state
from gpugbs._probabilities.patterns import probability


def main(flags: Namespace) -> int:
    state = read_state(flags)
    patterns = read_samples(flags.samples, state, flags.detector)
    values = probability(state, patterns, given_total=flags.given_total, detector=flags.detector)
    sys.stdout.writelines(f"{value:.15g}\n" for value in values.tolist())
    return 0
