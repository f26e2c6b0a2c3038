"""gpugbs info"""

import platform
from argparse import Namespace
from importlib import metadata

from gpugbs._backends import devices
from gpugbs._version import __version__


def main(flags: Namespace) -> int:
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")
    )
    print(f"gpugbs {__version__} on Python {platform.python_version()}, with {libraries}")
    for line in devices.describe():
        print(line)
    for line in devices.check_all() if flags.check else ():
        print(line)
    return 0
