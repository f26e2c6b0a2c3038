"""Fit a state's sources and losses to the means and covariances of an experiment's readings."""
