"""The command line, which parses the flags, calls the library and prints.

Each command has a module of its name with a function `main`, imported only when it is run.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from gpugbs._cli.arguments import build_parser
from gpugbs._cli.messages import flags_of, say
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._core.names import spelled_as

# These are exit statuses. The first serves for every error, and is argparse's own for bad flags.
# The last two are what a shell reports for SIGINT and SIGPIPE.
BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Errors and warnings become lines on stderr.

    `argv` has the arguments after the program's name. None means those of this process.
    """
    # A character that the output's encoding lacks is then printed as "?", and raises no error.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)

    def report(message: str, error: BaseException | None = None) -> None:
        """Print the message, with any notes that were added to the error on its way up."""
        # `say` writes a line to stderr, after "gpugbs: ".
        say("; ".join([message, *getattr(error, "__notes__", [])]))

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        """Print a UserWarning as a notice. Other kinds come from libraries, and are left alone."""
        if category is UserWarning:
            report(f"notice: {message}")
        else:
            show_plainly(message, category, *where, **more)

    try:
        # Within `spelled_as`, the library's messages name flags such as --max-photons, in place of
        # Python's keywords, and `flags_of` maps the keywords to those flags. Each distinct notice
        # is shown once, whatever filters Python was started with.
        with warnings.catch_warnings(), spelled_as(flags_of(arguments)):
            warnings.simplefilter("default", UserWarning)
            show_plainly, warnings.showwarning = warnings.showwarning, show
            status = int(import_module(f"gpugbs._cli.{arguments.command}").main(arguments))
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # as in `gpugbs sample … | head`
        # Python flushes stdout at exit, which would fail again unless it leads to the null device.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except KeyboardInterrupt as error:
        report("interrupted", error)
        if argv is None:  # the process is ours, and its files are closed
            _exit_now(INTERRUPTED)
        return INTERRUPTED
    except MemoryError as error:
        report(f"error: out of memory. {error}", error)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        report(f"error: {cause}", error)
    except (ValueError, CapacityError, DeviceError, ImportError) as error:
        report(f"error: {error}", error)
    except Exception as error:
        # Any other error, such as one from a cluster's library, would end Python with the status 1.
        # That status is kept for samples that fail `gpugbs validate`.
        if sys.flags.dev_mode:
            raise
        cause = f"{type(error).__name__}: {error} (python -X dev -m gpugbs shows where)"
        report(f"error: {cause}", error)
    return BAD_INPUT


def _exit_now(status: int) -> NoReturn:
    """End the process at once, without Python's orderly exit.

    That exit would wait for any thread that is still inside a long call. And if Ctrl-C came during
    an import, Python would end by the signal, though it was caught.
    """
    try:
        sys.stdout.flush()
    finally:
        os._exit(status)
