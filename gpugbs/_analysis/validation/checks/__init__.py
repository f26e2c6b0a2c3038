"""The checks of `validate`, one in each file. Each takes a `Trial` and returns a `Check`."""
