"""How a device computes. Code above this package gets a back end from `select`."""
