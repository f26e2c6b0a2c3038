"""Strategies that place photons without hafnians, where few inputs hold many of them.

They run on the host. `cheapest.py` chooses between them and the hafnians, for each total.

Both strategies always use double precision.
"""
