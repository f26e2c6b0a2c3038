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

    The plot's path is checked before the long work, for an image format and an existing folder.
    `InputFiles` reads all that the flags name. The detector and the conditions, which keep only
    some shots, come from the flags, from a saved state, or from the JSON record beside the samples.
    The data are either shots or their statistics.
    """
    if flags.plot is not None:
        check_path(flags.plot)
    files = InputFiles(flags)
    # This is the public `GaussianState`, and `state_of` unwraps its internal form.
    state = files.whole_state
    # `validate_options` lists the options that apply: the detector, the conditions and the device.
    # `judged_options` finds their values. It prints a notice if it takes some from the record, or
    # if the record says that the samples came from another state or from an approximate method.
    options = files.judged_options(validate_options(), state_of(state))
    # `files.data` takes the state and the detector to refuse data that those cannot have given.
    report = run_checks(state, files.data(state_of(state), options.measurement.detector), options)
    # `as_record` makes a dictionary of the report's verdicts and numbers.
    print(to_json(as_record(report)) if flags.json else report)
    if flags.plot is not None:
        report.plot(flags.plot)
    return 0 if report.passed else 1
