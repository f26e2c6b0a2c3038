"""Reading users' arrays, and writing samples so that a run can be resumed."""
