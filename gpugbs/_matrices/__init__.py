"""Hafnians and permanents of users' matrices, with a file for each algorithm.

Both public functions pass through `entry.py`. Then `dispatch.py` says which algorithm computes a
hafnian, and `permanent.py` says that for a permanent.
"""
