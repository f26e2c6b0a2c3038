"""What `validate` and `compare` share: the shots, the rivals and the figures."""
