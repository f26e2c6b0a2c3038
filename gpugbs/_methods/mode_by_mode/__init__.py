"""Heterodyne all modes, and then measure one after another. `clicks` and `chain` share this.

`reading.py` describes a shot's state on the way, and defines the words that this folder uses.
"""
