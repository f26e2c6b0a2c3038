"""The back ends, which do the computing on a device: the CPU, or one or more GPUs.

`tasks/` defines what they can be asked. Code above this package gets a back end from
`select.py`, and never imports `cpu/` or `cuda/` itself.
"""
