"""The method `chain`: count the photons of one mode after another. Start with `method.py`."""
