"""Compute a sweep that does not fit in memory as a batch of smaller ones, on any back end.

The *sweep* is the algorithm for hafnians in docs/sweep.md. Its tables have an entry for each subset
of the pairs of vertices, so taking q pairs out shrinks them up to 2^q times, at the price of many
smaller sweeps, the *terms*. `halvings.py` chooses q, `terms.py` evaluates the terms, `series.py`
adds them up, and `shot.py` takes a shot through its steps in this way.
"""
