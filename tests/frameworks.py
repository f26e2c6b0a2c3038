"""torch and JAX for the tests that need them. The README's test command installs neither."""

import importlib
import os

import pytest


def framework(name):
    """Import it, or skip the test if it is absent. CI must have it."""
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)
