"""Sweeps that do not fit, as batches of smaller ones on any back end."""
