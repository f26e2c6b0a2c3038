"""The command `gpugbs save`, which writes the state that the flags describe to one file."""

from argparse import Namespace

from gpugbs._cli.inputs import InputFiles
from gpugbs._cli.messages import say
from gpugbs._gaussian_state import save_with_detector
from gpugbs._measurement.detectors import DETECTOR


def main(flags: Namespace) -> int:
    """Write the state and its detector to --out. `inputs.py` builds both from the flags.

    `InputFiles` reads the files that the flags name. Its `whole_state` is the public
    `GaussianState`, and its `options` checks and returns the options that are listed, here just the
    detector. That is saved as the default for later commands. `say` prints to standard error, and
    the 0 is the exit status.
    """
    check_out(flags)
    files = InputFiles(flags)
    detector, state = files.options([DETECTOR]).detector, files.whole_state
    save_with_detector(state, flags.out, detector)
    say(f"wrote a state of {state.modes} modes to {flags.out}, which --state reads")
    return 0


def check_out(flags: Namespace) -> None:
    """Refuse an --out to which a state cannot or must not be saved, before any work is done.

    `gpugbs fit` uses this check too. Its --out is optional, so the path may be None.
    """
    if (path := flags.out) is None:
        if flags.force:
            raise ValueError("--force needs --out")
    elif path.suffix.lower() != ".npz":
        raise ValueError(f"--out must end in .npz, not {path.name!r}")
    elif path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise ValueError(f"{path} cannot be written: {cause}")
    elif path.exists() and not flags.force:
        raise ValueError(f"{path} exists; use --force to replace it")
