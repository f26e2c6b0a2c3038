"""Hafnians and permanents of users' matrices, with a file for each algorithm."""
