"""The method `clicks`, which samples threshold detectors on any Gaussian state.

Its cost grows with the clicks, and not with the photons behind them. `method.py` is the main file.
"""
