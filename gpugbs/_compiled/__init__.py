"""How host code is compiled, cached and spread over threads."""
