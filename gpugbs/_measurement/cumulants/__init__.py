"""The exact means, covariances and higher joint cumulants of the detectors' readings."""
