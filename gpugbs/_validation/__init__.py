"""Comparing samples with a state."""
