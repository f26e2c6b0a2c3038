"""The approximate method `mps`."""
