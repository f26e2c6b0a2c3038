"""Judge measured samples: against a model in `validation`, and against rivals in `comparison`."""
