"""What is done with the light: the detectors, and the conditions that a shot must meet."""
