"""The CUDA back end: CuPy launches the kernels in `kernels/`."""
