"""The tools that compile CPU code with numba, cache it, and run it on SIMD lanes and threads."""
