"""The sampling methods, each in a file or folder of its own name."""
