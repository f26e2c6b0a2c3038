"""The command `gpugbs compare`, which tests whether samples favour a state or its rivals."""

from argparse import Namespace

from gpugbs._analysis.comparison.compare import Plan, run_comparison
from gpugbs._analysis.comparison.result import as_record
from gpugbs._analysis.evidence.figures import check_path
from gpugbs._analysis.evidence.json_text import to_json
from gpugbs._cli.inputs import InputFiles
from gpugbs._gaussian_state import state_of
from gpugbs._measurement.detectors import DETECTOR
from gpugbs._methods.options import DEVICE


def main(flags: Namespace) -> int:
    """Print the comparison, and draw it for --plot.

    The plot's path and the other arguments (the `Plan`) are checked before the samples are read, so
    that a mistake does not cost a long wait. `inputs.py` reads all that the flags name.

    The *rivals* are other models of the light, such as thermal states. The test runs on the sets of
    modes in `subsystems`, or on the whole patterns that have one of the `totals`.
    """
    if flags.plot is not None:
        # This refuses a path that names no image format, or whose folder is missing.
        check_path(flags.plot)
    files = InputFiles(flags)
    # This is the public `GaussianState`, and `state_of` unwraps the internal state from it.
    # `judged_options` gives the values of the listed options for judging the samples, and warns if
    # their record shows another state or an approximate method.
    state = files.whole_state
    options = files.judged_options([DETECTOR, DEVICE], state_of(state))
    # The detector comes from the flags, from a saved state, or from the JSON record beside the
    # samples.
    readout = options.measurement.detector
    plan = Plan.of(
        state,
        flags.rivals,
        readout,
        options.device,
        subsystems=flags.subsystems,
        totals=flags.totals,
    )
    # `judged` leaves out a first row that may be a header. Shots are *selected* if their record
    # says that they were drawn under a condition, and the result then warns of a bias.
    shots = files.samples(plan.state, readout, judged=True)
    comparison = run_comparison(plan, shots, is_selected=files.are_selected())
    # `as_record` turns the result into plain data for JSON.
    print(to_json(as_record(comparison)) if flags.json else comparison)
    if flags.plot is not None:
        comparison.plot(flags.plot)
    return 0
