"""The sampling methods, each in a file or folder of its own name.

`method.py` says how a method draws shots, and `sizes.py` how it tells the planner what they cost.

A method that draws the total first subclasses `TotalFirst`, as `pairs.py` does. A set-up belongs in
`state.cache`. Detectors, conditions, refusals, resuming, executors, the progress bar and the dry
run work for any method.
"""
