"""The shared part of the methods that draw a shot's total first, and then place its photons.

`method.py` gives the algorithm, and defines the words that this folder uses.
"""
