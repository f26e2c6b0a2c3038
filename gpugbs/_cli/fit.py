"""The command `gpugbs fit`, which adjusts a state to an experiment's shots or statistics."""

from argparse import Namespace

from gpugbs._analysis.evidence.figures import check_path
from gpugbs._analysis.evidence.json_text import to_json
from gpugbs._analysis.fitting.fit import run_fit, sources_of
from gpugbs._analysis.fitting.parameters import DEFAULT
from gpugbs._analysis.fitting.result import as_record
from gpugbs._cli.inputs import InputFiles
from gpugbs._cli.messages import say
from gpugbs._cli.save import check_out
from gpugbs._core.errors import is_on_terminal
from gpugbs._gaussian_state import save_with_detector, state_of
from gpugbs._measurement.detectors import DETECTOR


def main(flags: Namespace) -> int:
    """Fit the state to the data and print the result. Save it for --out, and draw it for --plot.

    The paths are checked first, since a fit can take long. `check_out` refuses an --out that cannot
    be written as a .npz file, or that exists already unless --force is given. `check_path` refuses
    a --plot that names no image or lies in no folder.

    `InputFiles` reads all that the flags name. Its `whole_state` is the public `GaussianState`,
    which knows what it was made from, and `state_of` unwraps that to the internal state. Its `data`
    are the shots, or else their published statistics.
    """
    check_out(flags)
    if flags.plot is not None:
        check_path(flags.plot)
    files = InputFiles(flags)
    state = files.whole_state
    # A fit varies the squeezers and losses that the state was made from. A state without such
    # sources is refused here, before the data are read.
    sources_of(state)
    if files.are_selected():
        raise ValueError(
            f"{flags.samples}.json records that these shots were selected by a condition, which "
            "changes their means and covariances; a fit needs all shots"
        )
    # The detector comes from the flags, from a saved state, or from the JSON record beside the
    # samples. `judged_options` looks the listed options up in those places, and `readout` is the
    # detector with its derived properties. The state serves only to notice a record of another
    # state.
    readout = files.judged_options([DETECTOR], state_of(state)).measurement.detector
    # By default, the fit varies the squeezing, transmission, phases and thermalisation.
    vary = DEFAULT if flags.vary is None else [name.replace("-", "_") for name in flags.vary]
    # The progress is shown on stderr if that is a terminal, and `say` writes there too. `data`
    # checks the data against the state's number of detectors, and the shots against what the
    # detector can read.
    found = run_fit(
        state, files.data(state_of(state), readout), vary, readout, progress=is_on_terminal()
    )
    if flags.out is not None:
        save_with_detector(found.state, flags.out, found.detector)
        say(f"wrote the fitted state and its detectors to {flags.out}, which --state reads")
    # `as_record` gives the fit's figures as a dictionary. Printed as it is, a fit is a table.
    print(to_json(as_record(found)) if flags.json else found)
    if flags.plot is not None:
        found.plot(flags.plot)
    return 0
