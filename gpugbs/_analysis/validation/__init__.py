"""The function `validate`, which tests samples against a state. Start at `validate.py`."""
