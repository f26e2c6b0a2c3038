import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import ROOT, command, run_python, slow, started

import gpugbs
from gpugbs._cli import main
from gpugbs._files import formats, output
from gpugbs._methods import sizes

SMALL = ["sample", "--modes", "7", "--squeezing", "0.6", "--shots", "200", "--seed", "1"]
LONG = ["sample", "--modes", "40", "--photons", "24", "--shots", "40000", "--seed", "1"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def unbroken(flags, name):
    assert main([*flags, "--out", name]) == 0
    files = contents()
    for file in files:
        os.remove(file)
    return files


def shots_saved(name):
    try:
        return json.loads(Path(f"{name}.partial.json").read_text())["shots_done"]
    except FileNotFoundError:
        return -1


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, "the run ended too early for this test"
        time.sleep(0.005)


def test_csv_rows():
    assert formats.rows(".csv", np.array([[0, 10, 7], [205, 0, 1]])) == b"0,10,7\n205,0,1\n"


@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_no_shots(name):
    assert main([*SMALL, "--shots", "0", "--out", name]) == 0
    assert main([*SMALL, "--shots", "0", "--out", name, "--resume"]) == 0
    assert np.load(name).shape == (0, 7) if name == "s.npy" else contents()[name] == b""


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_a_run_killed_again_and_again_ends_with_the_same_bytes(name, capsys):
    expected = unbroken(LONG, name)
    for stop, least in [(signal.SIGKILL, 0), (signal.SIGKILL, 1), (signal.SIGINT, None)]:
        least = shots_saved(name) + 1 if least is None else least
        with started(*LONG, "--out", name, "--resume") as run:
            wait_until(lambda least=least: shots_saved(name) >= least, run)
            assert main([*LONG, "--out", name, "--resume"]) == 2
            assert "another run" in capsys.readouterr().err
            run.send_signal(stop)
            _, message = run.communicate(timeout=60)
        assert not Path(name).exists()
    assert run.returncode == 130 and b"--resume" in message and b"Traceback" not in message
    with open(f"{name}.partial", "ab") as file:
        file.write(b"half a row")
    assert main([*LONG[:-2], "--out", name, "--resume", "--threads", "1"]) == 0
    assert contents() == expected


@pytest.mark.parametrize("name", ["s.npy", slow("s.csv")])
@pytest.mark.parametrize("operation", [slow("fsync"), "replace"])
def test_a_failure_at_any_disk_operation_loses_nothing(name, operation, monkeypatch, capsys):
    expected, real = unbroken(SMALL, name), getattr(os, operation)
    monkeypatch.setattr(sizes, "BATCH_BYTES", 0)
    monkeypatch.setattr(output, "_CHECKPOINT_SECONDS", -1)
    for calls_that_work in range(100):
        calls = iter(range(calls_that_work))

        def until_the_disk_is_full(*arguments, calls=calls):
            if next(calls, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device", name)
            real(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(os, operation, until_the_disk_is_full)
            if main([*SMALL, "--out", name]) == 0:
                break
        assert "No space left" in capsys.readouterr().err
        assert contents().get(name, expected[name]) == expected[name]
        assert main([*SMALL, "--out", name, "--resume"]) == 0
        assert contents() == expected
        for file in expected:
            os.remove(file)
    assert 10 < calls_that_work < 99


@posix_only
def test_a_write_that_is_cut_short():
    flags = [*SMALL, "--shots", "200000", "--max-photons", "6"]
    expected = unbroken(flags, "s.npy")
    limited = ["sh", "-c", 'ulimit -f 6001; exec "$@"', "sh", *command(*flags, "--out", "s.npy")]
    result = subprocess.run(limited, capture_output=True, text=True)
    assert result.returncode == 2 and "--resume" in result.stderr and shots_saved("s.npy") > 0
    assert main([*flags, "--out", "s.npy", "--resume"]) == 0
    assert contents() == expected


@posix_only
@pytest.mark.parametrize(
    "flags",
    [
        ["--photons", "50"],
        ["--photons", "36", "--method", "marginal"],
        slow(["--photons", "30", "--method", "marginal-polyspace"]),
    ],
    ids=["pairs", "marginal", "polyspace"],
)
def test_ctrl_c_stops_inside_one_large_shot(flags):
    assert (
        main(["sample", "--modes", "60", *flags, "--photons", "32" if len(flags) == 2 else "4"])
        == 0
    )
    with started("sample", "--modes", "60", "--shots", "1000", *flags, "--out", "s.npy") as run:
        wait_until(lambda: shots_saved("s.npy") == 0, run)
        time.sleep(1.5)
        run.send_signal(signal.SIGINT)
        assert run.wait(timeout=60) == 130
    assert shots_saved("s.npy") == 0


@pytest.fixture(params=["format1", "format2", "format3", "format3-last", "format4"])
def unfinished(request):
    """Files as each format version wrote them. They must open in every later release."""
    shutil.copytree(ROOT / "tests" / "data" / request.param, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_every_format_still_opens(unfinished, suffix):
    begun = contents()[f"unfinished{suffix}.partial"]
    assert main([*SMALL[:-2], "--out", f"unfinished{suffix}", "--resume"]) == 0
    assert contents()[f"unfinished{suffix}"].startswith(begun)
    for name in ("unfinished", "finished"):
        assert main(["validate", *SMALL[1:5], "--samples", name + suffix]) == 0
    before = contents()
    assert main([*SMALL, "--out", f"finished{suffix}", "--resume"]) == 0
    assert contents() == before


@pytest.mark.parametrize(
    ("folder", "flags", "error"),
    [
        ("format2-mps", ["--method", "mps", "--bond", "12"], "discarded_weight"),
        ("format3-mps", ["--method", "mps", "--bond", "12"], "discarded_weight"),
        ("format3-cavity", ["--method", "cavity"], "variation_distance"),
    ],
)
def test_an_approximate_run_of_every_format_keeps_its_error(folder, flags, error):
    shutil.copytree(ROOT / "tests" / "data" / folder, ".", dirs_exist_ok=True)
    stored, before = json.loads(Path("s.npy.json").read_text()), np.load("s.npy")
    assert main([*SMALL, *flags, "--shots", "300", "--out", "s.npy", "--resume"]) == 0
    record = json.loads(Path("s.npy.json").read_text())
    expected = stored.get("stated_error", stored)[error]
    if "cavity" in flags:  # today's estimate replaces an older release's if it is larger
        state = gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(7, seed=0), 0.6)
        expected = max(expected, gpugbs.cavity_error(state)[0])
    assert record["stated_error"][error] == expected > 0
    assert record["format_version"] == 4 and "discarded_weight" not in record
    assert np.array_equal(np.load("s.npy")[:20], before)


def test_a_lossy_run_of_the_first_release_resumes():
    """Its `auto` took `rotation`, where today's takes `pairs`."""
    shutil.copytree(ROOT / "tests" / "data" / "format1-lossy", ".", dirs_exist_ok=True)
    flags, begun = [*SMALL[1:5], "--transmission", "0.5"], contents()["s.npy.partial"]
    assert main(["sample", *flags, "--shots", "200", "--out", "s.npy", "--resume"]) == 0
    assert contents()["s.npy"].startswith(begun) and b'"rotation"' in contents()["s.npy.json"]
    assert main(["validate", *flags, "--samples", "s.npy"]) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--resume", "--squeezing", "0.600001"], "state is different"),
        (["--resume", "--unitary-seed", "1"], "state is different"),
        (["--resume", "--seed", "2"], "seed was 1 and is now 2"),
        (["--resume", "--shots", "201"], "shots was 200"),
        (["--resume", "--shots", "199"], "shots was 200"),
        (["--resume", "--max-photons", "9"], "--max-photons was None"),
        (["--resume", "--method", "rotation"], "--method was pairs"),
        (["--resume", "--device", "cuda"], "device was cpu"),
        ([], "unfinished run"),
    ],
)
def test_a_different_run_is_not_resumed(unfinished, capsys, flags, message):
    before = contents()
    assert main([*SMALL, "--out", "unfinished.npy", *flags]) == 2
    assert message in capsys.readouterr().err and contents() == before


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        (".partial", lambda data: data[:-1], "cut short"),
        (".partial.json", lambda data: data[:40], "cannot be read"),
        (
            ".partial.json",
            lambda data: data.replace(b't_version": ', b't_version": 9'),
            "update gpugbs",
        ),
    ],
)
def test_a_damaged_run_is_refused(unfinished, capsys, file, damage, message):
    path = Path(f"unfinished.npy{file}")
    path.write_bytes(damage(path.read_bytes()))
    assert main([*SMALL, "--out", "unfinished.npy", "--resume"]) == 2
    assert message in capsys.readouterr().err
    assert main([*SMALL, "--out", "unfinished.npy", "--force"]) == 0
    assert np.load("unfinished.npy").shape == (200, 7)


def interrupt(flags, name, monkeypatch):
    """Leave an unfinished run of the current format, with 48 more shots than before."""
    real, calls = formats.rows, iter(range(3))

    def until_ctrl_c(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sizes, "BATCH_BYTES", 0)
        patch.setattr(formats, "rows", until_ctrl_c)
        assert main([*flags, "--out", name, "--resume"]) == 130


def edit_record(name, **changes):
    path = Path(f"{name}.partial.json")
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {key: record[key] + by for key, by in changes.items()}))


def overwrite(name, data):
    with open(f"{name}.partial", "r+b") as file:
        file.seek(156)
        file.write(data)


DAMAGE = {
    "zeros": lambda name: overwrite(name, bytes(512 if name.endswith("csv") else 1176)),
    "fewer shots": lambda name: edit_record(name, shots_done=-1),
    "more shots": lambda name: edit_record(name, shots_done=1),
    "too many shots": lambda name: edit_record(name, shots_done=1000),
    "fewer bytes": lambda name: edit_record(name, bytes_done=-28),
    "half a row": lambda name: edit_record(name, bytes_done=-3),
    "no bytes": lambda name: edit_record(name, bytes_done=-os.path.getsize(f"{name}.partial")),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["unfinished.npy", "unfinished.csv"])
def test_damage_is_found_in_every_format(unfinished, capsys, name, damage):
    DAMAGE[damage](name)
    before = contents()
    assert main([*SMALL, "--out", name, "--resume"]) == 2
    assert re.search("is damaged|contradict", capsys.readouterr().err) and contents() == before


@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_the_checksum_finds_one_changed_count(monkeypatch, capsys, name):
    interrupt(SMALL, name, monkeypatch)
    overwrite(name, b"\7" if name == "s.npy" else b"7")
    assert main([*SMALL, "--out", name, "--resume"]) == 2
    assert "checksum" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_a_finished_run_is_extended(monkeypatch, name):
    more = [*SMALL, "--shots", "1000"]
    expected = unbroken(more, name)
    assert main([*SMALL, "--out", name]) == 0
    finished = contents()[name]
    interrupt(more, name, monkeypatch)
    assert contents()[name] == finished and shots_saved(name) == 248
    assert main([*more[:-4], *more[-2:], "--out", name, "--resume"]) == 0
    assert contents() == expected


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_finished_run_of_every_format_is_extended(unfinished, suffix):
    name = f"finished{suffix}"
    load = np.load if suffix == ".npy" else lambda path: np.loadtxt(path, delimiter=",")
    before = load(name)
    for shots in ("300", "400"):
        assert main([*SMALL, "--shots", shots, "--out", name, "--resume"]) == 0
    assert load(name).shape == (400, 7) and np.array_equal(load(name)[:200], before)


def test_an_approximate_run_resumes_only_as_one(monkeypatch, capsys):
    monkeypatch.setattr("gpugbs._methods.mps.sizes.MpsSizes.max_rows", 50)
    flags = [*SMALL, "--method", "mps", "--bond", "12"]
    expected = unbroken(flags, "s.npy")
    interrupt(flags, "s.npy", monkeypatch)
    assert 0 < shots_saved("s.npy") < 200
    for other in (SMALL, [*flags, "--bond", "13"]):
        assert main([*other, "--out", "s.npy", "--resume"]) == 2
        assert "bond was 12 and is now" in capsys.readouterr().err
    assert main([*flags, "--out", "s.npy", "--resume"]) == 0
    assert contents() == expected and "discarded weight" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("discarded_weight", np.nan),
        ("stated_error", 0.1),
        ("device", "CPU"),
        ("format_version", "2"),
    ],
)
def test_a_bad_field_of_a_record_is_named(name, value, capsys):
    assert main([*SMALL, "--out", "s.npy"]) == 0
    path = Path("s.npy.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {name: value}))
    assert main([*SMALL, "--shots", "300", "--out", "s.npy", "--resume"]) == 2
    assert f"s.npy.json cannot be read: its {name} is {value!r}" in capsys.readouterr().err


def test_auto_resumes_with_the_method_in_the_record(monkeypatch):
    named = [*SMALL, "--method", "rotation"]
    expected = unbroken(named, "s.npy")
    interrupt(named, "s.npy", monkeypatch)
    assert main([*SMALL, "--out", "s.npy", "--resume"]) == 0
    assert contents() == expected


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_does_not_grow_with_the_shots():
    code = (
        "from gpugbs._cli import main\n"
        "main('sample --modes 8 --squeezing 0.2 --seed 1 --force --out s.npy --shots {}'.split())\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    _, small, large = (int(run_python(code.format(shots))) for shots in (100, 10**6, 10**7))
    assert np.load("s.npy", mmap_mode="r").shape == (10**7, 8)
    os.remove("s.npy")
    assert large < 1.2 * small  # holding the patterns would nearly treble it


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    code = f"""
import os, pathlib
from gpugbs._files.output import Output
output = Output(pathlib.Path({str(tmp_path / "s.npy")!r}))
(waits, frees), (hears, tells) = os.pipe(), os.pipe()
if (writer := os.fork()) == 0:
    with output.locked():
        if os.fork() == 0:  # it outlives the writer, which is killed with its lock file in place
            os.write(tells, b".")
            os.close(frees)
            os.read(waits, 1)
        os._exit(0)
os.waitpid(writer, 0)
os.read(hears, 1)
with output.locked():
    print("free")
"""
    assert run_python(code).strip() == "free"


def test_the_lock_goes_where_an_open_file_cannot_be_removed(tmp_path, monkeypatch):
    unlink = Path.unlink

    def as_on_windows(path, **options):
        if str(path) in [each.path for each in psutil.Process().open_files()]:
            raise PermissionError(errno.EACCES, "The file is in use")
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    assert main(["sample", "--modes", "3", "--photons", "2", "--out", str(tmp_path / "s.npy")]) == 0
    assert sorted(each.name for each in tmp_path.iterdir()) == ["s.npy", "s.npy.json"]
