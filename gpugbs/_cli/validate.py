"""The command `gpugbs validate`, which checks whether an experiment's data agree with a state."""

from argparse import Namespace

from gpugbs._analysis.evidence.figures import check_path
from gpugbs._analysis.evidence.json_text import to_json
from gpugbs._analysis.validation.report import as_record
from gpugbs._analysis.validation.validate import run_checks, validate_options
from gpugbs._cli.inputs import InputFiles
from gpugbs._gaussian_state import state_of


def main(flags: Namespace) -> int:
    """Print the report, and return the exit status 0 if the data pass, or 1 if they do not.

    The plot's path is checked before the long work. `inputs.py` reads all that the flags name. The
    conditions and the detector come from the flags, from a saved state, or from the JSON record
    beside the samples. The data are either shots or their statistics.
    """
    if flags.plot is not None:
        check_path(flags.plot)
    files = InputFiles(flags)
    state = files.whole_state
    options = files.judged_options(validate_options(), state_of(state))
    report = run_checks(state, files.data(state_of(state), options.measurement.detector), options)
    print(to_json(as_record(report)) if flags.json else report)
    if flags.plot is not None:
        report.plot(flags.plot)
    return 0 if report.passed else 1
