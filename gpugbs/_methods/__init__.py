"""The sampling methods, each in a file or folder of its own name.

`method.py` says how a method draws shots, and `sizes.py` how it tells the planner what they cost.
"""
