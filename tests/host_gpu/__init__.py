"""Run the kernels without a GPU: under an imitation of CuPy, or under CuPy on a stand-in driver."""
