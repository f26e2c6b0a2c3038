"""Hafnians and permanents of users' matrices, with a file for each algorithm.

Both public functions pass through `entry.py`. Then `dispatch.py` says which algorithm computes a
hafnian, and `permanent.py` says that for a permanent.

A matrix is read as a graph: its rows are *vertices*, its entries *edges*, and in a loop hafnian its
diagonal entries are *loops*. A *sweep* is the general algorithm of docs/sweep.md. *Work* is an
estimate of time in complex multiply-adds, and its numerical factors are empirical weights.
"""
