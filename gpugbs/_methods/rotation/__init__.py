"""The method `rotation`, for any Gaussian state."""
