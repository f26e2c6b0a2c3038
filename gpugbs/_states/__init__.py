"""Gaussian states: their constructors, their two forms and their decompositions."""
