"""The method `herald-list`, for a rare herald. Start with `method.py`."""
