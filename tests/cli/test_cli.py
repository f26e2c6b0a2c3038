import io
import json
import re
import shlex
import signal
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import example, ideal, run_python, started
from thewalrus import symplectic

import gpugbs
from gpugbs import GaussianState
from gpugbs._cli import main
from gpugbs._cli.arguments import build_parser

UNITARY = gpugbs.haar_unitary(3, seed=4)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("u.npy", UNITARY)
    np.savetxt("re.csv", UNITARY.T.real, delimiter=",")
    np.savetxt("im.csv", UNITARY.T.imag, delimiter=",")
    np.savetxt("r.csv", [0.3, -0.5, 0.7])
    np.savetxt("cov.txt", example("displaced")[2] / 2)
    np.save("mean.npy", example("displaced")[1] / np.sqrt(2))
    np.save("xpxp.npy", symplectic.xxpp_to_xpxp(example("lossy")[2]))
    np.save("wide.npy", UNITARY[:2])
    np.savez("graph.npz", 1 - np.eye(5))

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


def table(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2)


@pytest.mark.parametrize(
    ("flags", "state", "options"),
    [
        ("--modes 6 --photons 4", ideal(6, seed=0), {"photons": 4}),
        ("--modes 2 --unitary-seed 1 --squeezing 2 --threads 1", ideal(2, 2.0), {}),
        (
            "--matrix u.npy --squeezing -3e-1 --transmission 0.5 --displacement -1+2i "
            "--detector threshold",
            GaussianState.from_interferometer(
                UNITARY, -0.3, transmission=0.5, displacement=-1 + 2j
            ),
            {"detector": "threshold"},
        ),
        (
            "--matrix re.csv --matrix-imag im.csv --transpose --squeezing r.csv --max-photons 4",
            GaussianState.from_interferometer(UNITARY, [0.3, -0.5, 0.7]),
            {"max_photons": 4},
        ),
        (
            "--matrix u.npy --squeezing 0.3,-0.5,0.1+0.2i --transmission 1,0.5,1 --measure 2,0",
            GaussianState.from_interferometer(
                UNITARY, [0.3, -0.5, 0.1 + 0.2j], transmission=[1, 0.5, 1]
            ).reduced([2, 0]),
            {},
        ),
        (
            "--graph graph.npz --mean-clicks 2 --detector threshold --max-clicks 3",
            GaussianState.from_graph(1 - np.eye(5), mean_clicks=2),
            {"detector": "threshold", "max_clicks": 3},
        ),
        ("--covariance xpxp.npy --order xpxp", example("lossy")[0], {}),
        ("--covariance cov.txt --mean mean.npy --hbar 1", example("displaced")[0], {}),
        (
            "--graph graph.npz --mean-photons 2 --collision-free --precision single",
            GaussianState.from_graph(1 - np.eye(5), 2),
            {"collision_free": True, "precision": "single"},
        ),
    ],
)
def test_flags_mean_what_the_arguments_mean(cli, flags, state, options):
    status, out, err = cli(f"sample {flags} --shots 60 --seed 3")
    assert (status, err) == (0, "")
    assert np.array_equal(table(out), gpugbs.sample(state, 60, seed=3, **options))


def test_the_drawn_seed_repeats_the_run(cli):
    _, first, err = cli("sample --modes 9 --photons 4 --shots 20")
    seed = re.fullmatch(r"gpugbs: seed (\d+)\n", err)[1]
    assert cli(f"sample --modes 9 --photons 4 --shots 20 --seed {seed}")[1] == first


@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_sample_then_probability_then_validate(cli, name):
    status, out, err = cli(f"sample --modes 5 --photons 4 --shots 3e3 --seed 1 --out {name}")
    assert (status, out) == (0, "")
    assert re.fullmatch(rf"gpugbs: wrote 3000 shots of 5 modes to {name} .*\n", err)
    state = ideal(5, seed=0)
    expected = gpugbs.probability(
        state, gpugbs.sample(state, 3000, photons=4, seed=1), given_total=True
    )
    _, out, _ = cli(f"probability --modes 5 --given-total --samples {name}")
    assert table(out)[:, 0] == pytest.approx(expected, rel=1e-12)
    status, out, err = cli(f"validate --modes 5 --samples {name} --plot report.png")
    assert status == 0 and "samples agree" in out and "--photons 4" in err
    assert "another state" not in err
    status, out, err = cli(f"validate --modes 5 --unitary-seed 9 --samples {name}")
    assert status == 1 and "do not agree" in out and "drawn from another state" in err


def test_rounding_is_a_notice(cli):
    np.savetxt("rounded.txt", UNITARY, fmt="%.4f")
    status, _, err = cli("sample --matrix rounded.txt --photons 2 --seed 1 --method pairs")
    assert status == 0 and re.fullmatch(r"gpugbs: notice: --matrix looks rounded.*\n", err)


@pytest.mark.parametrize(
    "flags",
    [
        "--squeezing 0.4",
        "--photons 4 --collision-free --method brute-force",
        "--squeezing 1 --detector threshold --clicks 12",
    ],
)
def test_dry_run(cli, tmp_path, flags):
    status, out, _ = cli(f"sample --modes 20 {flags} --shots 1000 --seed 1 --dry-run --out s.npy")
    assert status == 0 and not list(tmp_path.glob("s.*"))
    assert {"method", "why", "device", "totals", "peak", "time"} <= {
        line.split()[0] for line in out.splitlines()
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample --modes 900 --photons 200", "needs 10^"),
        ("sample --modes 4", "without --squeezing, which is needed unless --photons fixes"),
        ("sample --graph graph.npz", "without --mean-photons"),
        ("sample --modes 0 --photons 2", "--modes must be"),
        ("sample --modes 80 --squeezing 0.8 --shots 1e4", "--max-photons "),
        ("sample --modes 4 --photons 4 --max-photons 2", "--photons 4 exceeds --max-photons 2"),
        ("sample --modes 4 --photons 6 --collision-free", "--collision-free with --photons 6"),
        ("sample --matrix re.csv --squeezing 1 --method pairs", "--method pairs needs"),
        ("sample --covariance graph.npz", "--covariance must be 2m"),
        ("sample --covariance cov.txt --hbar 9", "with --hbar 9"),
        ("sample --graph u.npy --photons 2", "--graph must be symmetric"),
        ("sample --matrix max_photons", "error: max_photons: No such file"),
        ("sample --matrix wide.npy --squeezing 0.3,0.4", "add --transpose"),
        ("sample --matrix wide.npy --transpose --squeezing r.csv", "leave out --transpose"),
        ("sample --modes 2 --squeezing 1 --clicks 1", "--clicks 1 needs --detector threshold"),
        ("sample --graph graph.npz --mean-clicks 5", "--mean-clicks must be below"),
        ("sample --modes 2 --squeezing 0,5", "one number or two"),
        ("sample --modes 3 --squeezing 0.1,,0.2", "empty entry"),
        ("sample --modes 2 --squeezing 1 --transmission ''", "--transmission: the value is empty"),
        ("sample --modes 2 --squeezing 1 --out ''", "--out: the value is empty"),
        ("sample --modes 2 --squeezing 1 --scheduler ''", "--scheduler: the value is empty"),
        ("sample --modes 2 --squeezing 1 --shots 1.5", "not a whole number"),
        ("sample --modes 2 --squeezing 1 --shots 1e30", "--shots is"),
        ("sample --modes 2 --squeezing 1 --measure 0,2", "--measure must lie in 0 … 1"),
        ("sample --matrix - --squeezing -", "cannot both be read from stdin"),
        ("sample --modes 100 --squeezing 0.1 --shots 1e12 --out s.npy", "needs 364 TiB"),
        ("sample --modes 100 --squeezing 1.2 --shots 1e8", "even if it is split"),
        ("sample --modes 60 --squeezing 0.7 --shots 1e15", "would fit"),
        ("sample --modes 4 --photons x", "not a whole number"),
        ("sample --photons 2", "one of the arguments"),
        ("sample --modes 4 --photons 2 --shots -1", "shots must be"),
        ("sample --modes 4 --photons 2 --hbar 1", "--hbar does not go with --modes"),
        ("sample --matrix absent.npy", "absent.npy: No such file"),
        ("sample --matrix u.npy --matrix-imag im.csv", "must be real"),
        ("sample --matrix re.csv --matrix-imag r.csv", "has the shape"),
        ("sample --modes 4 --squeezing r.csv", "each of the 4 inputs"),
        ("sample --modes 4 --photons 2 --out s.txt", ".npy or .csv"),
        ("sample --modes 4 --photons 2 --out nowhere/s.npy", "no folder"),
        ("sample --modes 4 --photons 2 --out u.npy", "--force"),
        ("sample --modes 4 --photons 3 --out u.npy --force", "must be even"),
        ("sample --modes 4 --photons 2 --resume", "needs --out"),
        ("probability --modes 3 --squeezing 1 --samples re.csv", "whole numbers"),
        ("validate --modes 3 --squeezing 1 --samples graph.npz", "3 modes"),
        ("validate --modes 5 --squeezing 1 --samples graph.npz --plot r.doc", "must name an image"),
    ],
)
def test_a_failure_is_one_line_and_touches_no_file(cli, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = cli(line)
    assert (status, out) == (2, "") and err.count("\n") == 1 and message in err
    assert not re.search(
        r"\w=|[a-z]_[a-z]{2}", err.replace("error: max_photons:", "")
    )  # as in Python
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_dry_run_shows_the_files_and_goes_by_the_distribution(cli):
    status, out, _ = cli("sample --matrix wide.npy --squeezing r.csv --shots 1e13 --dry-run")
    assert status == 0 and "wide.npy: 2 x 3 complex" in out and "r.csv: 3 real" in out
    assert "of the first" in out and re.search("(days|years), with .* of set-up", out)


def test_a_dry_run_explains_the_method(cli):
    flags = "--modes 30 --squeezing 0.6 --transmission 0.5 --detector threshold"
    why = re.search("why +(.*)", cli(f"sample {flags} --method pairs --dry-run")[1])[1]
    assert re.fullmatch("an amplifier adds 4.% of the light.* on average, and with clicks .*", why)


@pytest.mark.slow
def test_a_long_set_up_says_so_and_hears_ctrl_c():
    losses = ",".join(f"{share:.3f}" for share in np.linspace(0.4, 0.8, 2000))
    with started("sample", "--modes", 2000, "--squeezing", 0.05, "--transmission", losses) as run:
        assert b"setting up the state" in run.stderr.readline()
        run.send_signal(signal.SIGINT)
        assert run.wait(timeout=5) == 130 and b"interrupted" in run.stderr.read()


def test_a_first_row_that_may_be_a_header(cli, tmp_path):
    (tmp_path / "s.csv").write_text("0,1,2\n1,1,0\n0,0,2\n")
    (tmp_path / "swap.csv").write_text("0,1,0\n1,0,0\n0,0,1\n")
    flags = "--matrix swap.csv --squeezing 0.5 --transmission 0.9 --samples s.csv"
    for flag, shots in [("--header", 2), ("--no-header", 3), ("", 3)]:
        status, out, err = cli(f"probability {flags} {flag}")
        assert (status, len(out.split())) == (0, shots)
        assert ("--header or --no-header" in err) == (not flag)
    assert "The 2 samples" in cli(f"validate {flags}")[1]
    assert "The 3 samples" in cli(f"validate {flags} --no-header")[1]


def test_samples_with_a_record_have_no_header(cli, tmp_path):
    flags = "--modes 2 --squeezing 0 --displacement 0,1.0"
    seed = next(s for s in range(99) if cli(f"sample {flags} --seed {s}")[1] == "0,1\n")
    cli(f"sample {flags} --seed {seed} --shots 50 --out s.csv")
    _, out, err = cli(f"validate {flags} --samples s.csv")
    assert "The 50 samples" in out and not err


@pytest.mark.parametrize(
    "name", ["", "sample", "probability", "validate", "compare", "benchmark", "info"]
)
def test_help_has_examples_that_parse(cli, name):
    lines = cli(f"{name} --help")[1].partition("examples:")[2].strip().splitlines()
    assert lines and all(build_parser().parse_args(line.split()[1:]).command for line in lines)


def test_help_is_light():
    code = (
        "import atexit, sys; from gpugbs._cli import main\n"
        "atexit.register(lambda: print({'numba', 'cupy', 'scipy'} & set(sys.modules)))\n"
        "main(['sample', '--help'])"
    )
    assert run_python(code).endswith("set()\n")


def test_a_closed_pipe_is_no_error():
    flags = ["sample", "--modes", 50, "--squeezing", 0.1, "--shots", 10**6, "--seed", 1]
    with started(*flags, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().count(b",") == 49
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize("options", [{}, {"detector": "threshold", "method": "clicks"}])
def test_the_progress_bar_follows_the_shots(capsys, options):
    gpugbs.sample(ideal(18, 0.5), 500, progress=True, **options)
    assert re.search(r"100%.*500/500 shots", capsys.readouterr().err)


APPROXIMATE = "--modes 12 --squeezing 0.9 --transmission 0.6"


def test_approximate_samples_carry_their_error(cli):
    status, _, message = cli(f"sample {APPROXIMATE} --method mps --bond 20 --shots 50 --out s.npy")
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(12, seed=0), 0.9, transmission=0.6
    )
    weight, record = gpugbs.discarded_weight(state, 20), json.loads(Path("s.npy.json").read_text())
    assert status == 0 and f"approximate: the discarded weight is {weight:.2g}" in message
    assert (
        record["stated_error"]["discarded_weight"] == weight > 0.01
        and record["options"]["bond"] == 20
    )
    assert "samples are approximate" in cli(f"validate {APPROXIMATE} --samples s.npy")[2]
    assert "approximate" not in cli(f"sample {APPROXIMATE} --out exact.npy")[2]
    assert json.loads(Path("exact.npy.json").read_text())["stated_error"] == {}
    assert (
        "--method mps is approximate, and needs --bond" in cli("sample --modes 2 --method mps")[2]
    )


def test_a_dry_run_compares_bonds(cli):
    status, text, _ = cli(f"sample {APPROXIMATE} --method mps --bond 40 --shots 1e5 --dry-run")
    rows = re.findall(r"bond (\d+) +the worst cut drops a weight of (\S+); about .* and .*iB", text)
    bonds, cuts = np.array(rows, dtype=float).T
    assert status == 0 and bonds.tolist() == [20, 40, 80] and (np.diff(cuts) < 0).all()
    assert re.search(r"pure state that holds [\d.]+ of the 7.587 photons", text)


@pytest.mark.filterwarnings("always")
def test_a_librarys_warning_is_no_notice(tmp_path, monkeypatch, capsys):
    import scipy.io

    mmread, asked = scipy.io.mmread, []

    def read_and_warn(source, *, spmatrix=True):
        asked.append(spmatrix)
        warnings.warn("an old habit", FutureWarning, stacklevel=1)
        return mmread(source)

    scipy.io.mmwrite(tmp_path / "g.mtx", np.ones((2, 2)) - np.eye(2))
    monkeypatch.setattr(scipy.io, "mmread", read_and_warn)
    with pytest.warns(FutureWarning, match="an old habit"):
        assert main(["sample", "--graph", str(tmp_path / "g.mtx"), "--photons", "2"]) == 0
    assert asked == [False] and "notice" not in capsys.readouterr().err
