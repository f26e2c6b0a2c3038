"""Columns are found by their names, and no edge is ever skipped."""

import itertools

import pytest

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CYCLE = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]
WEIGHTED = [[0, 5, 0, 8], [5, 0, 6, 0], [0, 6, 0, 7], [8, 0, 7, 0]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **expected):
        (tmp_path / "graph.csv").write_text(text.replace("/", "\n"))
        return read_array(str(tmp_path / "graph.csv"), Expected("graph", **expected)).tolist()

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        ",from,to/0,0,1/1,1,2/2,2,3/3,3,0",
        "edge,node1,node2/1,0,1/2,1,2/3,2,3/4,0,3",
        '"src","dst"/"1",0,1/"2",1,2/"3",2,3/"4",3,0',
        "Unnamed: 0,left,right/0,0,1/1,1,2/2,2,3/3,3,0",
        "trial,Source,Target/1,1,2/2,2,3/3,3,4/4,4,1",
        "1,w,x/2,x,y/3,y,z/4,z,w",
        "0,0,1,1/1,1,2,1/2,2,3,1/3,3,0,1/4,1,0,1/5,2,1,1",
        'from,to,weight,note/w,x,1,"new; odd, too"/x,y,1/y,z,1,old/w,z,1,',
        "from,to,kind/w,x,bond/x,y,bond/y,z,bridge/z,w,bond",
        "A ring,,/,,/from,to,weight/w,x,1/x,y,1/y,z,1/w,z,1",
        "A ring,/w,x/x,y/y,z/z,w",
        "weight,to,from/1,x,w/1,y,x/1,z,y/1,z,w",
        "weight,left,right/1,w,x/1,x,y/1,y,z/1,z,w",
        "# weight source target/1 0 1/1 1 2/1 2 3/1 3 0",
        "# FromNodeId\tToNodeId/0\t1/1\t2/2\t3/3\t0",
        "u v/v w/w x/x u",
        "Graph 3/0 1/1 2/2 3/3 0",
        ",,source,target/,,0,1/,,1,2/,,2,3/,,3,0",
        ",source,a,target,b/source,0,1,0,1/a,1,0,1,0/target,0,1,0,1/b,1,0,1,0",
    ],
)
def test_each_is_the_four_cycle(read, text):
    assert read(text) == CYCLE


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", " | ", ", "])
@pytest.mark.parametrize("nodes", ["0123", "wxyz"])
def test_named_columns_in_any_order(read, separator, nodes):
    columns = [
        ["id", *"1234"],
        ["source", *nodes],
        ["target", *nodes[1:], nodes[0]],
        ["weight", *"5678"],
        ["remark", *["fine"] * 4],
    ]
    for order in itertools.permutations(columns):
        assert read("/".join(map(separator.join, zip(*order, strict=True)))) == WEIGHTED


def test_a_first_column_that_counts_may_be_a_node(read):
    for header in ("", "a,b,w/", "source,target,weight/"):
        assert read(header + "0,1,5/1,2,6/2,3,7/3,0,8") == WEIGHTED


def test_a_tiny_matrix_whose_nodes_have_the_names_of_ends(read):
    assert read(",u,v/u,0,2/v,2,0") == [[0, 2], [2, 0]]
    for text in (",u,v/0,0,1/1,1,2", "A path/source,target/0,1/1,2", "# from to/0 1/1 2"):
        assert read(text) == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0,1/1,1,2/2,2,3/3,0,3/4,1,3", "column 1 could be an index or a node; write a first"),
        ("a,b,c/0,0,1/1,1,2/2,2,3/3,0,3/4,1,3", "column 1 could be an index"),
        ("source,target/0,1,5/1,2,6/2,3,7/3,0,8", "column 1 could be an index"),
        ("cost,source,target/5,0,1/6,1,2/7,2,3/8,3,0", "column 1 may or may not be the weight"),
        ("source,target,cost,time/0,1,5,1/1,2,6,1", "may or may not be the weight; write"),
        ("source,from,target/0,1,5/1,2,6/2,3,7", "two columns could be the source"),
        ("a,b,c,d/5,0,1,1/5,1,2,1", "which two of its 4 columns are the nodes; write"),
        ("hub,1/1,2/2,3/3,4", "line 1: 'hub 1' seems to be an edge"),
        ("ann,bob/bob,cy/1,2/2,3/3,4", "line 1: 'ann bob' seems to be an edge"),
        ("w,x/source,target/x,y/y,z", "line 1: 'w x' seems to be an edge"),
        ("0,1/source,target/1,2/2,3", "line 1: '0 1' seems to be an edge"),
        ("1,x,w/1,y,x/1,z,y/1,z,w", "is not like the other nodes"),
        ("source,target,weight/0,1,5/1,2/2,3,7", "line 3 has 2 cells"),
    ],
)
def test_what_the_names_do_not_decide_is_refused(read, text, message):
    with pytest.raises(ValueError, match=f"graph.csv: .*({message})"):
        read(text)


@pytest.mark.parametrize("separator", ",;\t")
def test_the_header_of_pandas_is_never_guessed_to_be_an_edge(read, separator):
    text = "0,1/1,2/2,3/3,0".replace(",", separator)
    with pytest.raises(ValueError, match="could be a header or an edge"):
        read(text)
    assert read(text, header=False) == CYCLE
    assert read(text, header=True)[0] == [0, 0, 0, 1]


def test_an_edge_between_names_of_punctuation_is_not_lost(read):
    with pytest.raises(ValueError, match="could be an edge or an empty row"):
        read("a b/a ;/b ;;/; ;;/b c/c d")
