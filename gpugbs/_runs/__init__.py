"""A method's shots on a machine: limits, estimates, batches and workers."""
