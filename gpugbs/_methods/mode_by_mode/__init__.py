"""Heterodyne all modes, and then measure one after another. `clicks` and `chain` share this."""
