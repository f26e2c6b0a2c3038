"""The command `gpugbs probability`, which prints the probability of each pattern in a file."""

import sys
from argparse import Namespace

import numpy as np

from gpugbs._cli.inputs import InputFiles
from gpugbs._measurement.detectors import DETECTOR
from gpugbs._methods.options import DEVICE, MEMORY
from gpugbs._probabilities.probability import log_probabilities


def main(flags: Namespace) -> int:
    """Print a line for each row of --samples, with its probability or that one's natural logarithm.

    `InputFiles` reads the state and the samples that the flags name, and checks the listed options.
    With --given-total, each probability is that among the patterns with the same total.
    """
    files = InputFiles(flags)
    options = files.options([DETECTOR, DEVICE, MEMORY])
    state, detector = files.state(), options.measurement.detector
    # The samples come in chunks that have been checked against the detector, and are joined as
    # shots × modes.
    patterns = np.vstack(list(files.samples(state, detector).chunks()))
    logs = log_probabilities(
        state, patterns, flags.given_total, detector, (options.device, options.memory)
    )
    values = logs if flags.log else np.exp(logs)
    # Fifteen digits are as many as a double always holds.
    sys.stdout.writelines(f"{value:.15g}\n" for value in values.tolist())
    return 0
