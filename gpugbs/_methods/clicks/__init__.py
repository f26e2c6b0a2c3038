"""The method `clicks`: threshold detectors at the price of the clicks, for any Gaussian state."""
