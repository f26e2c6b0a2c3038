"""Ordinary graph files that are easy to take for another graph."""

import networkx as nx
import numpy as np
import pytest

from gpugbs._cli import main
from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CYCLE = nx.to_numpy_array(nx.cycle_graph(4))
RING = ["0 1", "1 2", "2 3", "3 0"]
MARKET = (
    "MatrixMarket matrix coordinate real symmetric\n4 4 4\n2 1 1.5\n3 2 1.5\n4 3 1.5\n4 1 1.5\n"
)
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="{scope}" attr.name="Weight" attr.type="double"><default>2</default></key>
<graph edgedefault="{kind}"><node id="b"/><node id="lonely"/><node id="a"/><node id="c"/>
<edge source="a" target="b"/><edge source="a" target="c"><data key="w">0.5</data></edge>{more}
</graph></graphml>"""
GML = """Creator "igraph"
graph [ node [ id 7 label "x" ] node [ id 3 label "x" ] edge [ source 7 target 3 value 1e-05 ] ]"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8", **expected):
        (tmp_path / "graph").write_text(text, encoding)
        return read_array(str(tmp_path / "graph"), Expected("graph", **expected))

    return write_and_read


def lines(text):
    return text.replace(" / ", "\n")


def edges_of(matrix):
    return {(a, b): matrix[a, b] for a, b in np.argwhere(np.triu(matrix)).tolist()}


def graphml(scope="edge", kind="undirected", more=""):
    return GRAPHML.format(scope=scope, kind=kind, more=more)


@pytest.mark.parametrize(
    ("attributes", "weight"),
    [
        ("{'weight': 0.5, 'color': 'red'}", 0.5),
        ("{'color': '#ff0000', 'weight': np.float64(0.5)}", 0.5),
        ("{'weight': np.complex128(0.5-1j), 'value': 7}", 0.5 - 1j),
        ("{'color': 'red'}", 1),
        ("{'year': 2001, 'inner': {'weight': 3}}", 1),
    ],
)
def test_attributes_as_networkx_writes_them(read, attributes, weight):
    assert np.array_equal(read("".join(f"{edge} {attributes}\n" for edge in RING)), weight * CYCLE)


@pytest.mark.parametrize("start", ["%%", "%", "% made by hand\n%% ", "\n"])
def test_every_banner_of_matrix_market(read, start):
    assert np.array_equal(read(start + MARKET), 1.5 * CYCLE)


@pytest.mark.parametrize(
    ("text", "nodes", "edges"),
    [
        ("Java,C# / Java,Go / Go,Rust / Rust,C# / C,Go", 5, "01 02 23 13 24"),
        ("9007199254740993 5 / 9007199254740992 6 / 5 6 / 6 7", 5, "04 13 01 12"),
        ("(0, 0) (0, 1) {} / (0, 1) (1, 1) {}", 3, "01 12"),
        ('source,target / "#a",b / b,"Issue #5" / b,Issue', 4, "01 12 13"),
        ("source,target / 1,a / 2,a / 2,b", 4, "01 12 23"),
        ("x² x2 / x2 http://a / x2 http://b", 4, "01 12 13"),
        ("New York,Boston / Boston,Los Angeles / Los Angeles,Reno", 4, "01 12 23"),
        ("2001 2002 / 5 6 / 6 7", 5, "34 01 12"),
        ("0,2#first / 1,2 # second / #0,1 / 2,3;", 4, "02 12 23"),
        ("Run number 3 / 0 1 1 / 1 2 1 / 2 3 1 / 1 3 1", 4, "01 12 23 13"),
        ("source,target,note / 0,1,2001 / 1,2,1998", 3, "01 12"),
        ("source,target,year,weight / 0,1,2001,1 / 1,2,1998,1", 3, "01 12"),
        (",0,1 / 0,0,1 / 1,1,2 / 2,2,3", 4, "01 12 23"),
    ],
)
def test_labels_and_columns(read, text, nodes, edges):
    matrix = read(lines(text))
    assert len(matrix) == nodes
    assert edges_of(matrix) == {(int(a), int(b)): 1 for a, b in edges.split()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252", "cp1250"])
def test_names_stay_apart_in_every_encoding(read, encoding):
    assert np.array_equal(read(lines("é,ü / ü,ß / ß,ä / ä,é"), encoding), CYCLE)


def test_a_stated_size_counts_the_isolated_nodes(read):
    text = lines("6 6 3 / 2 3 1 / 3 4 1 / 2 5 1")
    matrix = read(text, header=True)
    assert len(matrix) == 6 and edges_of(matrix) == {(1, 2): 1, (2, 3): 1, (1, 4): 1}
    assert read(text, header=False)[-1, -1] == 3


@pytest.mark.parametrize("scope", ["edge", "all"])
def test_graphml_keeps_its_order_its_isolated_nodes_and_its_default_weight(read, scope):
    assert edges_of(read(graphml(scope), "utf-16")) == {(0, 2): 2, (2, 3): 0.5}


def test_gml_with_repeated_labels_and_a_bare_exponent(read):
    assert read(GML).tolist() == [[0, 1e-5], [1e-5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 5 4 / 1 2 1 / 2 3 1 / 3 4 1 / 1 5 1", "line 1: '5 5 4'.*--header.*--no-header"),
        ("5 5 3 / 1 2 / 2 3 / 3 4", "line 1: '5 5 3' could be a header"),
        ("9 / 1 2 / 2 3 / 3 4", "line 1: '9' could be the number of nodes"),
        ("source,target,year / 0,1,2001 / 1,2,1998", "line 1.*column 3.*'weight'.*'note'"),
        (
            "0 1 5 2001 / 1 2 6 1998 / 2 3 7 1999 / 3 4 8 2000 / 4 0 9 2000",
            "line 1.*could be an index or a node",
        ),
        ("0,5,7 / 1,7,9 / 2,9,4", "line 1.*could be an index or a node"),
        ("0,1 / 5,6 / 6,7 / 7,8", "line 1: '0,1' could be a header"),
        ("0,1 / 4,2 / 0,3 / 2,1 / 3,4", "line 1: '0,1' could be a header"),
        ("source,target / source,a / a,b", "line 1.* could be a header or an edge"),
        ("source,target / 0,1 / source,target / 1,2", "line 3.* repeats the header"),
        ("0 1 / 1 2", "line 1.* a matrix or an edge list.*1.0.*source,target"),
        ("a,b / #tag,a / b,c", "line 2.* an edge or a comment"),
        ("a,b / b,Issue #5 / b,Issue #6", "line 2.* a name or a comment"),
        ("Java,Go / GO,C / C,Java", "line 2.*'GO', which may or may not be 'Go'"),
        ("007 1 / 7 2 / 1 2", "line 2.* may or may not be the node 007"),
        ("1.23457E+15,5 / 5,6 / 6,7", "line 1.* may have been rounded"),
        (",7 / 5,7 / 6,7 / 8,9", "line 1.* seems to be an edge"),
        ("from;to;weight / 0;1;0,5 / 1;2;1.500", "line 3: 1.500.* write 1.5000.* or 1500"),
        ("New York Reno {} / Reno Boston {}", "line 1.* 3 cells.*delimiter"),
        ("0 1 {'weight': 'heavy'}", "line 1, the weight"),
        ("0 1 {'weight': __import__('os').getpid()}", "line 1, the weight"),
        ("\n".join(["#script.py", "# GMT Sat", "# ", "0 1", "1"]), "adjacency list"),
        ("%%" + MARKET.replace("real", "pattern"), "line 3: '2 1 1.5' is not an entry"),
        ("%%" + MARKET.replace("real", "integer"), "line 3: '2 1 1.5' is not an entry"),
        ("% note\n%%" + MARKET.replace("4 3", "9 3"), "line 6"),
        (graphml(kind="directed"), "from 'a' to 'b' is directed.*undirected"),
        (graphml(more='<edge source="b" target="a"/>'), "repeats an edge"),
        (graphml(more="</graph><graph>"), "several graphs"),
        (graphml()[:-9], "cannot be read as GraphML.*line 5"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(lines(text))


def test_a_pattern_that_counts_up_is_never_dropped(tmp_path, capsys):
    (tmp_path / "s.csv").write_text("0,1,2,3\n1,0,0,1\n")
    command = ["probability", "--modes=4", "--squeezing=0.5", f"--samples={tmp_path}/s.csv"]
    assert main(command) == 2
    out, message = capsys.readouterr()
    assert not out and all(word in message for word in ("line 1", "--header", "--no-header"))
    for flag, results in [("--header", 1), ("--no-header", 2)]:
        assert main([*command, flag]) == 0 and len(capsys.readouterr().out.split()) == results
