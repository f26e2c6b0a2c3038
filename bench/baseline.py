"""Time a call in a checkout of the first release."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

_SCRIPT = """
import pickle, sys, time, gpugbs
optics, function, warm_up, argument, options = pickle.load(sys.stdin.buffer)
state, function = gpugbs.GaussianState.from_interferometer(*optics), getattr(gpugbs, function)
function(state, warm_up[0], **options | warm_up[1])
started = time.perf_counter()
result = function(state, argument, **options)
pickle.dump((result, time.perf_counter() - started), sys.stdout.buffer)
"""


def in_baseline(
    checkout: Path,
    optics: tuple[Any, ...],
    function: str,
    argument: Any,
    warm_up: tuple[Any, dict[str, Any]],
    **options: Any,
) -> tuple[Any, float]:
    """The result of function(state, argument, **options), and its seconds.

    `warm_up` has the argument, and the changed options, of a call that comes first.
    """
    answer = subprocess.check_output(
        [sys.executable, "-c", _SCRIPT],
        input=pickle.dumps((optics, function, warm_up, argument, options)),
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
    )
    return pickle.loads(answer)
