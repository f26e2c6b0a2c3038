"""Run the kernels without a GPU: under an imitation of CuPy, or under CuPy on a stand-in driver.

All threads of a block must reach the same barrier, and what the launcher passes must fit each
kernel's signature. The stand-in driver injects errors and memory limits, and numpy stands in for
cuBLAS. Tests show that all this catches a removed barrier, and an index that is off by one.
"""
