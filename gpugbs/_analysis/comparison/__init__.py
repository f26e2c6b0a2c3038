"""The Bayesian test of a state against its rivals."""
