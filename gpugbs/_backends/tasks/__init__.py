"""The tasks that a back end (the CPU or a GPU) can be asked to do.

There is one file for each family of kernels. It holds the task's sizes, the layout of its data and
the constants that the CPU and CUDA code share. `task.py` defines the interface. Nothing here needs
numba or CuPy.
"""
