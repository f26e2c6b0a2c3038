"""The tools that compile CPU code with numba, cache it on disk and run it on several threads."""
