"""These modules read users' arrays, and write samples so that a run can be resumed."""
