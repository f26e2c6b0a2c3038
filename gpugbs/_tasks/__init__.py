"""What a back end can be asked: one file for each family of kernels. It needs no numba or CuPy."""
