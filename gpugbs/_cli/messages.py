"""What the command line says on stderr."""

import sys


def say(message: object) -> None:
    print(f"gpugbs: {message}", file=sys.stderr, flush=True)
