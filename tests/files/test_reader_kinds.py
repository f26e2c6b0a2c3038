"""Each kind of file that is easy to misread: it is read rightly, or refused with its cause."""

import bz2
import gzip
import io
import lzma
import os
import sys
import threading
import tracemalloc
import warnings
import zipfile

import networkx
import numpy as np
import pytest
import scipy.io
from helpers import slow

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected
from gpugbs._files.text import table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRANSFER, GRAPH, COVARIANCE = Expected("transfer"), Expected("graph"), Expected("square")
THREE, SHOTS = Expected("vector", 3), Expected("samples", 3)
REAL = [[0.1, 0.2], [0.3, -0.4]]
COMPLEX = [[0.1 + 0.5j, 0.2], [0.3j, -0.4 - 0.1j]]
PATH = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0]]
TRIANGLE = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
OCTAVE = (
    "# Created by Octave\n# name: U\n# type: matrix\n# rows: 2\n# columns: 2\n .1 .2\n .3 -.4\n\n\n"
    "# name: s\n# type: matrix\n# rows: 1\n# columns: 3\n 1 2 3\n\n"
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, expected=TRANSFER, name="file"):
        path = tmp_path / name.partition(":")[0]
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(str(tmp_path / name), expected).tolist()

    return write_and_read


@pytest.mark.parametrize(
    ("text", "expected", "values"),
    [
        ("[[0.1, 0.2], [0.3, -0.4]]", TRANSFER, REAL),
        ("U = [.1 .2\n.3 -.4];", TRANSFER, REAL),
        ("U = [.1, .2; .3, -.4]", TRANSFER, REAL),
        ("U =\n[\n.1 .2\n.3 -.4\n];", TRANSFER, REAL),
        ("import numpy as np\nU = np.array([[.1, .2],\n [.3, -.4]], dtype=float)", TRANSFER, REAL),
        ("```json\n{'U': [[.1, .2], [.3, -.4]], 'n': 2}\n```", TRANSFER, REAL),
        ("| a | b |\n|---|---|\n| .1 | .2 |\n| .3 | -.4 |", TRANSFER, REAL),
        ("{{1.*^-1 + 0.5*I, 0.2}, {0.3*I, -0.4 - 0.1*I}}", TRANSFER, COMPLEX),
        ("(.1,.5) (.2,0)\n(0, .3) (-.4,-.1)", TRANSFER, COMPLEX),
        ("[[0.1+0.5j  0.2+0.j ]\n [0. +0.3j -0.4-0.1j]]", TRANSFER, COMPLEX),
        ("re0,im0,re1,im1\n.1,.5,.2,0\n0,.3,-.4,-.1", TRANSFER, COMPLEX),
        ("# ReA ReB ImA ImB\n.1 .2 .5 0\n0 -.4 .3 -.1", TRANSFER, COMPLEX),
        ('{"real": [[0.1, 0.2], [0, -0.4]], "imag": [[0.5, 0], [0.3, -0.1]]}', TRANSFER, COMPLEX),
        ('[["0.1+0.5j", 0.2], ["0.3j", {"re": -0.4, "im": -0.1}]]', TRANSFER, COMPLEX),
        ("mode,real,imag\n0,1,2\n1,3,0\n2,0,4", THREE, [1 + 2j, 3, 4j]),
        ("Swap\n0,1\n1,0\n", TRANSFER, [[0, 1], [1, 0]]),
        ("[Run 3]\n12:30:01 start\n.1,.2\n.3,-.4\n", TRANSFER, REAL),
        ("[0.1 0.2\n 0.3]", THREE, [0.1, 0.2, 0.3]),
        ("id,r\n10,0.1\n20,0.2\n30,0.3", THREE, [0.1, 0.2, 0.3]),
        ("011\n100\n", SHOTS, [[0, 1, 1], [1, 0, 0]]),
        ('bits\n"011"\n"200"\n', SHOTS, [[0, 1, 1], [2, 0, 0]]),
        ("0\n1\n1\n\n2\n0\n0\n", SHOTS, [[0, 1, 1], [2, 0, 0]]),
        ("(0, 1, 1)\n(2, 0, 0)\n", SHOTS, [[0, 1, 1], [2, 0, 0]]),
        ("0 1\n1 2\n2 3\n", GRAPH, PATH),
        ("1 2\n2 1\n3 2\n3 4\n", GRAPH, PATH),
        ("A path\nsource,target\n10,20\n20,30\n30,70\n", GRAPH, PATH),
        ("ann bob\nbob cy\ncy dee\n", GRAPH, PATH),
        ("0 1\n1 2\n2 0\n", GRAPH, TRIANGLE),
        ("0 1 1\n1 0 1\n1 1 0\n", GRAPH, TRIANGLE),
        ("011\n101\n110\n", GRAPH, TRIANGLE),
        ("0,1\n0,1\n1,0\n", GRAPH, [[0, 1], [1, 0]]),
        ("0 2 0.5\n", GRAPH, [[0, 0, 0.5], [0, 0, 0], [0.5, 0, 0]]),
        (",7,3,9\n7,0,1,1\n3,1,0,1\n9,1,1,0\n", GRAPH, TRIANGLE),
        ("c a path\np edge 4 3\ne 1 2\ne 2 3\ne 3 4\n", GRAPH, PATH),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n4 4 3\n2 1\n3 2\n4 3", GRAPH, PATH),
    ],
)
def test_read(read, text, expected, values):
    assert read(text, expected) == values


@pytest.mark.parametrize(
    "values", [[0.1 + 0.2j, 0.25 + 0.1j], [1 - 2j, -0.5 + 0j, 0.125j]], ids=str
)
def test_numpy_pads_one_row_of_complex_numbers(read, values):
    assert np.ravel(read(str(np.array(values)))).tolist() == values
    assert np.ravel(read("[1 -2j]")).tolist() == [1, -2j]  # as MATLAB means it


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("n/a,1,2\n1,0,1\n2,1,0\n", GRAPH, "line 1, column 1: 'n/a' is not a finite number"),
        ("1/4,1/4\n.3,.4\n", TRANSFER, "line 1: '1/4,1/4' seems to hold data"),
        ("sqrt(0.1),-pi/9\n.3,.4\n.1,.2\n", TRANSFER, "line 1: .* seems to hold data"),
        (".1 .2\n.3,.4\n", TRANSFER, "line 1: '.1 .2' seems to hold data"),
        ("T = .1 .2\n.3 .4\n", TRANSFER, "line 1: .* seems to hold data"),
        ("1/2,.1\n1/4,.2\n", TRANSFER, "line 1, column 1: '1/2'"),
        ("1//2 1//2\n1//2 1//2\n", TRANSFER, "no table of numbers; line 2"),
        ("#NV,.1\n.3,.4\n", TRANSFER, "line 1, column 1: '#NV'"),
        ("a,b,c\n.1,.2,1/2\n.3,.4,1/4\n", TRANSFER, "line 2, column 3: '1/2'"),
        ("m0,m1,m2\n.1,.2,\n.3,.4,\n", TRANSFER, "line 1 names a column 'm2'"),
        ("[[.1, .2], [.3]]", TRANSFER, "line 1: a row has 1 entries"),
        ("[[.1, .2],\n[.3, .4]", TRANSFER, r"line 1: a \[ is never closed"),
        ("[.1 .2; .3 .4]'", TRANSFER, "line 1: .* is not evaluated"),
        ("[[1, 1], [1, -1]] / sqrt(2)", TRANSFER, "line 1: '/ sqrt.* is not evaluated"),
        ("[[.1 ... .2]\n [.3 ... .4]]", TRANSFER, "line 1: the array is abbreviated"),
        ("[[.1, .2]]\n[[.3, .4]]", TRANSFER, "line 2: a second table"),
        (".1 .2\n.3 .4\n\n.5 0\n0 .1\n", TRANSFER, "line 4 seems to begin a second table"),
        (
            "# A\n.1 .2 0\n.3 .4 0\n# B\n.5 0 0\n0 .1 0\n",
            TRANSFER,
            "line 5 seems to begin a second",
        ),
        ("a,b\n.1,.2\na,b\n.3,.4\n", TRANSFER, "line 3: .* second table"),
        ("# real part\n.1 .2\n# imaginary part\n.3 .4\n", TRANSFER, "line 3 calls it an imaginary"),
        (
            "# re and im alternate\n.1 .2 0 0\n.3 .4 0 0\n",
            TRANSFER,
            "line 1.* real and imaginary",
        ),
        ("re0,im0,re1\n.1,.2,.3\n", TRANSFER, "line 1 names .* do not pair up"),
        ("re,.1,.2\nim,.3,.4\n", TRANSFER, "line 1 and below: the rows are named as real"),
        ("abs,phase\n.1,.2\n.3,.4\n", TRANSFER, "line 1 names moduli and phases"),
        ("real part\n.1,.2\n", Expected("transfer", part="imaginary"), "line 1 calls it a real"),
        ("(.1, .2)\n(.3, .4)\n", TRANSFER, r"line 1: .* \(re,im\) pairs or rows"),
        (
            "out1,.1,.2\nout0,.3,.4\n",
            TRANSFER,
            "line 1 and below: the rows' names are out of order",
        ),
        ("# in1 in0\n.1 .2\n", TRANSFER, "line 1: the columns' names are out of order"),
        ("0,.5,.1\n1,.2,.3\n", TRANSFER, "line 1: column 1 could be an index"),
        ("mode,r\n2,.1\n0,.2\n1,.3\n", THREE, "line 2 and below: .* out of order"),
        ("mode,r\n0,\n1,.2\n2,.3\n", THREE, "line 2: '0,' is neither a whole row"),
        (
            "# name: r\n# type: double_range\n# base, limit, increment\n1 5 2\n",
            THREE,
            "line 4.*-v7",
        ),
        ("x1,p1,x2,p2\n" + "1,0,0,0\n" * 4, COVARIANCE, "line 1: .* give --order xpxp"),
        (",a,b\nb,0,1\na,1,0\n", GRAPH, "line 1: the columns are in another order"),
        ("011\n11\n100\n", SHOTS, "line 2: '11' is not a string of 3 digits"),
        ("4 3\n1 2\n2 3\n3 4\n", GRAPH, "line 1: '4 3' could be a header or an edge"),
        ("0,1\n1,2\n2,0\n", GRAPH, "line 1: .* --header .* --no-header"),
        ("0 1\n1 2\n2 3\n0 1\n", GRAPH, "line 4 repeats an edge"),
        ("p edge 4 3\ne 1 2\ne 2 3\n", GRAPH, "states 3 edges but lists 2"),
        ("p edge 2 1\ne 1 3\n", GRAPH, "line 2: .* no edge among"),
        ("%%MatrixMarket matrix array real general\n1 1\n1/2\n", GRAPH, "line 3: '1/2'"),
        ('{"U": [[0.1, null]], "r": [0.1, 0.2]}', TRANSFER, "several arrays"),
        ('{"U": [[0.1]], "U": [[0.2]]}', TRANSFER, "a name stands twice"),
        ('{"U": [[0.1,\n 0.2]', TRANSFER, "line 2: it is not valid JSON"),
        (b"PAR1\x15\x04", TRANSFER, "a Parquet file; save the table as CSV"),
        (b"\x89HDF\r\n\x1a\n", TRANSFER, "it is damaged"),
        ("version https://git-lfs.github.com/spec/v1\nsize 12\n", TRANSFER, "git lfs pull"),
        ("\n".join(networkx.generate_graphml(networkx.path_graph(3))), TRANSFER, "only --graph"),
        ("\n".join(networkx.generate_gml(networkx.path_graph(3))), TRANSFER, "only --graph"),
        (gzip.compress(b".1,.2\n" * 99, mtime=0)[:-12], TRANSFER, "it is damaged"),
    ],
)
def test_refused(read, text, expected, message):
    with pytest.raises(ValueError, match=message):
        read(text, expected)


@pytest.mark.parametrize(
    "text",
    [
        '{"U": [[0.1, 0.2], [0.3, -0.4]], "pump": {"s": [1, 2, 3]}}',
        "U = [.1 .2; .3 -.4];\nn = 2;\ns = [1 2 3];",
        OCTAVE,
    ],
)
def test_several_arrays_in_text(read, text):
    assert read(text, name="file:U") == REAL and read(text, THREE, "file:s") == [1, 2, 3]
    with pytest.raises(ValueError, match=r"several arrays.*file:U"):
        read(text)


def test_structs(read):
    file = io.BytesIO()
    scipy.io.savemat(file, {"run": {"U": COMPLEX, "note": "x", "pump": {"s": [1, 2, 3]}}})
    assert read(file.getvalue(), name="a.mat:run.U") == COMPLEX
    assert read(file.getvalue(), THREE, "a.mat:s") == [1, 2, 3]
    with pytest.raises(ValueError, match=r"run\.U \(2, 2\), run\.pump\.s"):
        read(file.getvalue())


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("content", [b".1,.2\n.3,-.4\n", npy(REAL)], ids=["text", "npy"])
def test_packed_files_stdin_and_pipes(read, tmp_path, monkeypatch, pack, content):
    assert read(pack(content)) == REAL
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(content))))
    assert read_array("-", TRANSFER).tolist() == REAL
    if hasattr(os, "mkfifo"):
        os.mkfifo(pipe := tmp_path / "pipe")
        threading.Thread(target=pipe.write_bytes, args=[pack(content)], daemon=True).start()
        assert read_array(str(pipe), TRANSFER).tolist() == REAL


def test_archives_and_stacked_arrays(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("u.csv", "1")
    with pytest.raises(ValueError, match="unpack it first"):
        read(file.getvalue())
    with pytest.raises(ValueError, match="one after another"):
        read(npy(REAL) * 2)


def test_networkx_edge_lists(read):
    graph = networkx.path_graph(4)
    graph.edges[1, 2]["weight"] = 2.5
    text = "\n".join(networkx.generate_edgelist(graph))
    assert read(text, GRAPH) == networkx.to_numpy_array(graph).tolist()
    assert read("0 1\n1 2\n", GRAPH, "a.edges") == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_all_that_is_skipped_is_named(read):
    with pytest.warns(UserWarning) as notices:
        assert read("Run 3\n,a,b,notes\n0,.1,.2,good\n1,.3,-.4\n") == REAL
    (notice,) = notices
    for part in [
        "line 1 as a title ('Run 3')",
        "line 2 as a header",
        "column 1 as an index",
        "column 4",
    ]:
        assert part in str(notice.message)
    with warnings.catch_warnings(action="error"):
        assert read("# a comment\n.1,.2\n.3,-.4\n") == REAL


@pytest.mark.parametrize(
    "line",
    [
        b"12:00:01 INFO step 5 is done\n",
        b"17,Ann,Paris,red\n",
        b"lorem ipsum ",
        b"\x00\x01\xff",
        b'{"a": "b"}\n',
    ],
)
@pytest.mark.parametrize(
    "pack", [bytes, slow(lambda data: gzip.compress(data, 1))], ids=["plain", "gzip"]
)
def test_a_large_file_that_is_no_table_is_not_loaded(tmp_path, line, pack):
    size = 60 << 20
    (tmp_path / "large").write_bytes(
        pack(b"id,name,city,colour\n" * (b"," in line) + line * (size // len(line)))
    )
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"no table|neither text|not a finite"):
            read_array(str(tmp_path / "large"), SHOTS)
        assert tracemalloc.get_traced_memory()[1] < size / 2
    finally:
        tracemalloc.stop()
        (tmp_path / "large").unlink()


@pytest.mark.parametrize(
    "row", ["0,1,2,\n", "0, 1, 2, ,\n", "s7,0,1,2\n", '"0","1","2"\n', "0,0;1,0;2,0\n"]
)
def test_common_forms_of_a_large_table_stay_on_the_fast_path(read, monkeypatch, row):
    monkeypatch.setattr(table, "finite_number", lambda _: pytest.fail("read cell by cell"))
    rows = 1 + (1 << 20) // len(row)
    assert read(row * rows, Expected("samples", 3, header=False)) == [[0, 1, 2]] * rows
