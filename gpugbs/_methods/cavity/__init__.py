"""The approximate method `cavity`."""
