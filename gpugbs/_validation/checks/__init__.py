"""One file for each check of `validate`. Its function takes a `Trial`, and gives a `Check`."""
