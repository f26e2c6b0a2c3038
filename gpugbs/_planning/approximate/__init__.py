"""What the planner knows of each approximate method. `adviser.py` has the interface."""
