"""One writer at a time, also where the file system has no locks."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from gpugbs._cli import main
from gpugbs._files import lock
from gpugbs._files.output import Output
from gpugbs._files.record import Record

fcntl = pytest.importorskip("fcntl")
SAMPLE = ["sample", "--modes", "3", "--photons", "2", "--seed", "1", "--out", "s.npy"]
WRITER = """
import errno, fcntl, pathlib, socket, sys
from gpugbs._files import lock
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, lock._TOUCH_SECONDS, lock._EXPIRY_SECONDS = flock, 0.05, 1.5
if sys.argv[1] == "elsewhere":
    socket.gethostname = lambda: "another-node"
with lock.sole_writer(pathlib.Path("s.npy")):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def short_waits(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(lock.__file__).parents[2]))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lock, "_TOUCH_SECONDS", 0.05)
    monkeypatch.setattr(lock, "_EXPIRY_SECONDS", 1.5)


def break_flock(monkeypatch, code):
    """None stands for a mount whose locks always succeed, since they hold on one machine only."""

    def flock(*_):
        if code is not None:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@contextmanager
def writer(where):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, where], **pipes) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
def test_without_locks_a_second_writer_is_kept_out(code, monkeypatch, capsys):
    break_flock(monkeypatch, code)
    with lock.sole_writer(Path("s.npy")) as confirm:
        assert main(SAMPLE) == 2
        confirm()
    assert "another run is writing s.npy" in capsys.readouterr().err and not os.listdir()
    assert main(SAMPLE) == 0
    assert np.load("s.npy").sum(axis=1).tolist() == [2] * len(np.load("s.npy"))
    assert sorted(os.listdir()) == ["s.npy", "s.npy.json"] and not capsys.readouterr().out


@pytest.mark.parametrize("where", ["here", "elsewhere"])
def test_without_locks_a_killed_run_can_be_resumed(where, monkeypatch):
    break_flock(monkeypatch, errno.ENOSYS)
    with writer(where) as process:
        assert main([*SAMPLE, "--resume"]) == 2
        if where == "here":
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            assert main([*SAMPLE, "--resume"]) == 2
    assert main([*SAMPLE, "--resume"]) == 0
    assert sorted(os.listdir()) == ["s.npy", "s.npy.json"]


def test_empty_files_of_a_run_that_was_killed_as_it_began_are_no_obstacle():
    Path("s.npy.lock").touch()
    Path("s.npy.writer").touch()
    assert main(SAMPLE) == 0
    assert sorted(os.listdir()) == ["s.npy", "s.npy.json"]


def test_a_run_that_was_taken_for_dead_writes_nothing_more():
    output, left = Output(Path("s.npy")), {}

    def batches():
        yield np.ones((2, 3), dtype=np.int32)
        Path("s.npy.writer").unlink()
        Path("s.npy.writer").write_text("of the run that took over")
        with output.partial.open("ab") as file:
            file.write(b"its shots")
        left.update({path: path.read_bytes() for path in Path().glob("s.npy.[pw]*")})
        yield np.ones((2, 3), dtype=np.int32)

    with pytest.raises(ValueError, match="has taken over"), output.locked():
        output.write(Record(1, 4, 3, "", {}, device="cpu"), None, batches())
    assert len(left) == 3 and left == {path: path.read_bytes() for path in Path().iterdir()}
