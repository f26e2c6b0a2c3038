"""Place photons without hafnians, where few inputs hold many of them. It runs on the host."""
