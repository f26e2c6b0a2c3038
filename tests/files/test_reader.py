import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLES = {
    "matrix": (np.array([[0.5, -0.25, 1e-3], [0.125, 0.75, -0.5]]), Expected("transfer")),
    "graph": (np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]]), Expected("graph")),
    "squeezing": (np.array([[0.5], [0.25], [-1.5]]), Expected("vector", 3)),
    "squeezing row": (np.array([[0.5, 0.25, -1.5]]), Expected("vector", 3)),
    "samples": (np.array([[0, 1, 0, 1], [1, 0, 0, 1], [2, 0, 0, 0]]), Expected("samples", 4)),
}


def joined(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def with_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def indexed(rows, first=0):
    return [[str(index), *row] for index, row in enumerate(rows, first)]


def names(rows):
    return [f"mode {index}" for index in range(len(rows[0]))]


FORMS = {
    "clean": joined,
    "spaces": lambda rows: joined([["", *row] for row in rows], "   "),
    "tabs": lambda rows: joined(rows, "\t"),
    "comma and space": lambda rows: joined(rows, ", "),
    "semicolons": lambda rows: joined(with_commas(rows), ";"),
    "tabs with decimal commas": lambda rows: joined(with_commas(rows), "\t"),
    "crlf": lambda rows: joined(rows, end="\r\n"),
    "cr": lambda rows: joined(rows, end="\r"),
    "no last newline": lambda rows: joined(rows).rstrip(),
    "trailing delimiter": lambda rows: joined(rows, end=",\n"),
    "blank lines": lambda rows: "\n" + joined(rows, end="\n\n") + ",,\n",
    "comments": lambda rows: "# 1,2\n% by Zoë\n" + joined(rows, end=" # checked\n"),
    "quoted": lambda rows: joined([[f'"{cell}"' for cell in row] for row in rows]),
    "excel hint": lambda rows: "sep=;\n" + joined(rows, ";"),
    "minus sign": lambda rows: joined(rows).replace("-", "−"),
    "title": lambda rows: "Run 3\n\n" + joined(rows),
    "header": lambda rows: joined([names(rows), *rows]),
    "title and header": lambda rows: "Run of 2026-01-05, café\n" + joined([names(rows), *rows]),
    "pandas": lambda rows: joined([["", *map(str, range(len(rows[0])))], *indexed(rows)]),
    "r": lambda rows: joined([["", *names(rows)], *indexed(rows, 1)]),
    "row labels": lambda rows: joined([[f"out{i}", *row] for i, row in enumerate(rows)]),
    "remarks": lambda rows: joined([[*names(rows), "notes"], [*rows[0], "checked"], *rows[1:]]),
    "fenced": lambda rows: f"```csv\n{joined(rows)}```\n",
    "full-width digits": lambda rows: joined(rows).replace("0.", "０．"),
    "bom": lambda rows: joined(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: joined(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: joined(rows).encode("utf-16-be"),
    "latin-1": lambda rows: ("Mesuré à 4°C\n" + joined(rows)).encode("latin-1"),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, expected=TABLES["matrix"][1]):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(str(path), expected)

    return write_and_read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", TABLES)
def test_ordinary_text_gives_the_clean_result(read, table, form):
    values, expected = TABLES[table]
    found = read(FORMS[form]([[str(value) for value in row] for row in values.tolist()]), expected)
    assert np.array_equal(found, values.ravel() if expected.kind == "vector" else values)


@pytest.mark.parametrize(
    ("text", "expected", "values"),
    [
        ("1,0.5\n2,0.7\n", Expected("vector", 2), [0.5, 0.7]),
        ("0\n0.5\n0.7\n", Expected("vector", 2), [0.5, 0.7]),
        ("0\n0.5\n0.7\n", Expected("vector", 3), [0, 0.5, 0.7]),
        ("0,0,1\n1,1,0\n", Expected("square"), [[0, 1], [1, 0]]),
        ("0,1\n0,1\n1,0\n", Expected("square"), [[0, 1], [1, 0]]),
        ("0,1\n1,0\n", Expected("square"), [[0, 1], [1, 0]]),
        ("0,1\n1,0\n", Expected("transfer"), [[0, 1], [1, 0]]),
        ("0,1\n1,0\n", Expected("samples", 2), [[0, 1], [1, 0]]),
        ("1,0,2\n2,1,1\n", Expected("samples", 2), [[0, 2], [1, 1]]),
        ("1,0.5,0.1\n2,0.2,0.3\n", Expected("transfer"), [[0.5, 0.1], [0.2, 0.3]]),
        ("0,1,2\n.5,.1,.2\n", Expected("transfer"), [[0.5, 0.1, 0.2]]),
        ("1.0D-1 2.5d0\n", Expected("vector", 2), [0.1, 2.5]),
        ("TRUE,FALSE\nFALSE,FALSE\n", Expected("samples", 2), [[1, 0], [0, 0]]),
        ("[[0. 1.]\n [1. 0.]]\n", Expected("square"), [[0, 1], [1, 0]]),
    ],
)
def test_numbers_that_may_or_may_not_be_labels(read, text, expected, values):
    assert read(text, expected).tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "0.5+0.25j,-0.5-0.001j",
        " (0.5+0.25j)  (-0.5-1e-3j)",
        "0.5+0.25i,-0.5-0.001i",
        "0.5 + 0.25i  -0.5 - 0.001i",
        "0,5+0,25i;-0,5-0,001i",
        "(0.5+0.25j),(-0.5+-0.001j)",
        "0.5 + 0.25*I,-0.5 - 0.001*I",
    ],
)
def test_complex_numbers(read, text):
    assert read(f"{text}\n{text}\n").tolist() == [[0.5 + 0.25j, -0.5 - 0.001j]] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".1,.2\n.3\n.5,.6\n", "line 2 has 1 cells where other lines have 2"),
        (".1\n.3,.4\n.5,.6\n", "line 1 has 1 cells"),
        (".1,.2,.3\n.4,,.6\n", "line 2, column 2: the cell is empty"),
        (",.2,.3\n.4,.5,.6\n", "line 1, column 1: the cell is empty"),
        (".1\t\t.3\n.4\t.5\t.6\n", "line 1, column 2: the cell is empty"),
        ("O.1,.2\n.3,.4\n", "line 1, column 1: 'O.1'"),
        ("0.1x\n0.2\n", "line 1, column 1: '0.1x'"),
        (".1,.2\n#N/A,.4\n", "line 2, column 1: '#N/A'"),
        (".1,.2\n.3,nan\n", "line 2, column 2: 'nan'"),
        ("0,1\n1,0\n0,0\n", "line 1.*header or the first row"),
        (".1,(.2)\n.3,.4\n", r"line 1, column 2: '\(.2\)'"),
        ("about 0.1\n0.2\n0.3\n", "line 1, column 1: 'about'"),
        ("m1,m0\n.1,.2\n", "line 1: the columns' names are out of order"),
        (".1,0.2x\n.3,0.4x\n", "line 1, column 2: '0.2x'"),
        ("", "no table of numbers"),
        ("a,b\n", "no table of numbers"),
        (b"\x01\x02\x00\x00\x07", "neither text"),
    ],
)
def test_damaged_or_ambiguous_text(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("text", ["0,5\n", "0,5\n1,3\n"])
def test_a_decimal_comma_that_could_be_a_delimiter(read, text):
    with pytest.raises(ValueError, match="one number or two"):
        read(text, Expected("vector", 2))


SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a).astype(">f8")),
    "a.npz": np.savez_compressed,
    "a.mat": lambda path, a: scipy.io.savemat(path, {"A": a, "note": "text"}, do_compression=True),
    "v4.mat": lambda path, a: scipy.io.savemat(path, {"A": a * 1.0}, format="4"),
    "sparse.mat": lambda path, a: scipy.io.savemat(path, {"A": scipy.sparse.csc_array(a * 1.0)}),
    "csr.npz": lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.csr_array(a)),
    "coo.npz": lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.coo_matrix(a)),
    "ascii.mat": np.savetxt,
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("table", TABLES)
def test_binary_formats(tmp_path, table, name):
    values, expected = TABLES[table]
    SAVERS[name](tmp_path / name, values)
    assert np.array_equal(read_array(str(tmp_path / name), expected).reshape(values.shape), values)


@pytest.mark.parametrize("name", ["two.npz", "two.mat"])
def test_several_arrays_need_a_name(tmp_path, name):
    path, arrays = tmp_path / name, {"U": np.eye(2), "V": 0.5j * np.eye(2)}
    np.savez(path, **arrays) if name.endswith("npz") else scipy.io.savemat(path, arrays)
    with pytest.raises(ValueError, match=rf"several arrays: U \(2, 2\), V \(2, 2\).*{name}:U"):
        read_array(str(path), Expected("square"))
    with pytest.raises(ValueError, match="named 'W'"):
        read_array(f"{path}:W", Expected("square"))
    assert np.array_equal(read_array(f"{path}:V", Expected("square")), arrays["V"])


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl"])
def test_nothing_is_unpickled(tmp_path, name):
    save = {
        "a.npy": np.save,
        "a.npz": np.savez,
        "a.pkl": lambda p, a: p.write_bytes(pickle.dumps(a)),
    }
    save[name](tmp_path / name, np.array([Trap()]))
    with pytest.raises(ValueError, match="never loaded"):
        read_array(str(tmp_path / name), Expected("square"))


def test_absurd_sizes_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.coo_array((10**7, 10**7)))
    scipy.io.savemat(tmp_path / "a.mat", {"A": scipy.sparse.csc_array((10**9, 10**4))})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="claims the shape"):
            read_array(str(path), Expected("square"))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "csr.npz"])
def test_cut_off_files(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, np.random.default_rng(0).random((9, 9)))
    whole = path.read_bytes()
    for size in (9, 70, 150, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=name):
            read_array(str(path), Expected("square"))


def test_missing_files_and_folders(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(ValueError, match=path.name):
            read_array(str(path), Expected("square"))
