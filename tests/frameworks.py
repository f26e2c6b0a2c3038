"""torch and JAX for the tests that need them. The README's test command installs neither."""

import importlib
import os
import re

import pytest


def framework(name):
    """Import it, or skip the test if it is absent. CI must have it."""
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


def require_frameworks(code):
    """Do the same for those that an example's code imports, and for QuTiP."""
    for name in re.findall(r"import (torch|jax|qutip)\b", code):
        framework(name)
