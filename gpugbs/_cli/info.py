"""The command `gpugbs info`, which shows the versions and the devices, and can test the GPUs."""

from argparse import Namespace

from gpugbs._backends import devices


def main(flags: Namespace) -> int:
    """Print the versions and the devices. --check also tests each GPU against the CPU."""
    # `versions` maps names to versions, with gpugbs first and Python second.
    own, python, *libraries = (" ".join(each) for each in devices.versions().items())
    print(f"{own} on {python}, with {', '.join(libraries)}")
    # There is a line for the CPU and one for each GPU, and the reason if CUDA cannot be used.
    for line in devices.describe():
        print(line)
    # There is a line for each test that a GPU passes. The first failure raises a DeviceError.
    for line in devices.check_all() if flags.check else ():
        print(line)
    return 0
