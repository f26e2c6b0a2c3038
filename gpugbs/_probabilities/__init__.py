"""Hafnians, and the exact probabilities that are made of them."""
