"""Write a result as strict JSON."""

import json
import math
from typing import Any

import numpy as np


def to_json(value: Any) -> str:
    """Return a value as JSON text. JSON lacks NaN and ±∞, so they become null, "inf", "-inf"."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Return the value with numpy's types, tuples, keys and non-finite numbers as JSON has them."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
