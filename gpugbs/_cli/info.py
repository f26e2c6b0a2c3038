"""The command `gpugbs info`, which shows the versions and the devices, and can test the GPUs."""

from argparse import Namespace

from gpugbs._backends import devices


def main(flags: Namespace) -> int:
    """Print the versions and the devices. --check also tests each GPU against the CPU."""
    # `versions` maps names to versions, with gpugbs first and Python second.
    own, python, *libraries = (" ".join(each) for each in devices.versions().items())
    print(f"{own} on {python}, with {', '.join(libraries)}")
    for line in devices.describe():
        print(line)
    for line in devices.check_all() if flags.check else ():
        print(line)
    return 0
