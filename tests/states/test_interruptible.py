"""Ctrl-C during a decomposition, which goes on inside BLAS while the process wants to end."""

import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest
from helpers import hearing_ctrl_c

from gpugbs._core.background import in_threads
from gpugbs._states.interruptible import interruptible

# Every QR decomposition of a state says that it began, and then keeps BLAS busy for a while.
SLOW_QR = """
import sys, time
import numpy as np

def busy(matrix, qr=np.linalg.qr):
    end, large = time.monotonic() + {seconds}, np.random.default_rng(0).random((1200, 1200))
    print("began", file=sys.stderr, flush=True)
    while time.monotonic() < end:
        np.linalg.svd(large)
    print("ended", file=sys.stderr, flush=True)
    return qr(matrix)

import gpugbs._states.linalg as linalg
from gpugbs._states.interruptible import interruptible
linalg.interruptible = lambda call, m: interruptible(busy if call is np.linalg.qr else call, m)
"""
SCRIPT = """
import gpugbs
try:
    gpugbs.haar_unitary(500, seed=1)
except KeyboardInterrupt:
    print("caught", file=sys.stderr, flush=True)
    sys.exit(7)
"""
COMMAND = """
import atexit, runpy
atexit.register(print, "an orderly exit would unload BLAS", file=sys.stderr)
sys.argv[1:] = "sample --modes 500 --squeezing 0.01 --seed 1".split()
runpy.run_module("gpugbs", run_name="__main__")
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(params=["1", "2"])
def running(request, monkeypatch):
    """OpenBLAS, if unloaded during a call, tends to crash on one thread and to hang on more."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", request.param)
    return lambda code, seconds: hearing_ctrl_c(
        [sys.executable, "-c", SLOW_QR.format(seconds=seconds) + code]
    )


def interrupt(process):
    assert process.stderr.readline() == b"began\n"
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)


def test_the_command_line_ends_at_once(running):
    with running(COMMAND, seconds=600) as process:
        interrupt(process)
        assert process.wait(timeout=60) == 130
        assert process.stderr.read() == b"gpugbs: interrupted\n"


def test_a_script_goes_on_at_once_and_outlasts_the_decomposition(running):
    with running(SCRIPT, seconds=3) as process:
        interrupt(process)
        assert process.wait(timeout=60) == 7
        caught, waiting, ended = process.stderr.read().splitlines()
        assert (caught, ended) == (b"caught", b"ended") and b"Ctrl-C" in waiting


def test_a_second_ctrl_c_ends_the_script(running):
    with running(SCRIPT, seconds=600) as process:
        interrupt(process)
        assert process.stderr.readline() == b"caught\n" and b"Ctrl-C" in process.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(timeout=0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == -signal.SIGINT


def test_an_abandoned_thread_does_not_wait_for_its_decomposition():
    began, released, ended = threading.Event(), threading.Event(), threading.Event()

    def decompose(_):
        began.set()
        released.wait(30)
        ended.set()

    results = in_threads([began.wait, partial(interruptible, decompose, np.ones((500, 500)))], 2)
    next(results)
    results.close()
    assert not ended.is_set()
    released.set()
