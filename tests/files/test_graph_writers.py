"""Graphs that networkx, scipy and pandas write are read back rightly or refused, never misread."""

import itertools
import string
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import slow

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["C", "C#", "F#", "C++", "Go", "Zoë", "a%b", "50%", "x²", "x2", "H2O", "1a", "Na", "-x"]
NAMES += ["inf", "True", "O'Neil", "http://a.org", "http://b.org", "10.0.0.1", "10.0.0.2"]
AWKWARD = ["#tag", "#1", "%x", "//y", "Issue #5", "Issue #6", "Issue", "New York", "a,b", "a;b"]
AWKWARD += ["source", "target", "weight", "graph", "007", "7", "1.5", "-", "a|b", '5"', "[1]", "{}"]


def drawn(random, pool, count):
    return [pool[at] for at in random.choice(len(pool), count, replace=False)]


def gibberish(random, count):
    marks = list(string.ascii_lowercase[:8] + "0123" + string.punctuation)
    words = {"".join(random.choice(marks, random.integers(1, 5))) for _ in range(3 * count)}
    return drawn(random, sorted(words), count)


ORDINARY_LABELS = {
    "from 0": lambda random, n: drawn(random, range(n), n),
    "in order": lambda random, n: list(range(n)),
    "from 1": lambda random, n: drawn(random, range(1, n + 1), n),
    "with gaps": lambda random, n: drawn(random, range(40), n),
    "long": lambda random, n: drawn(random, range(2**53 - 5, 2**53 + 9), n),
    "names": lambda random, n: drawn(random, NAMES, n),
    "tuples": lambda random, n: drawn(random, list(itertools.product(range(4), repeat=2)), n),
}
LABELS = ORDINARY_LABELS | {
    "negative": lambda random, n: drawn(random, range(-6, 6), n),
    "mixed": lambda random, n: drawn(random, [*range(6), *"abcdef"], n),
    "awkward": lambda random, n: drawn(random, AWKWARD, n),
    "gibberish": gibberish,
}
WEIGHTS = {
    "none": None,
    "whole": lambda random: int(random.integers(1, 6)),
    "float": lambda random: float(random.normal() * 10.0 ** random.integers(-6, 3)),
    "numpy": lambda random: np.float64(random.random()),
}
ATTRIBUTES = {
    "year": lambda random: int(random.integers(1990, 2020)),
    "length": lambda random: float(random.random()),
    "color": lambda random: str(random.choice(["red", "#ff0000", "dark blue"])),
    "story": lambda random: str(random.choice(["it's {odd}", 'a "b", c; d', "'weight': 9"])),
}


def random_graph(random, labels, has_loops):
    """A connected graph, so that an edge list holds all of its nodes."""
    nodes = LABELS[labels](random, random.integers(2, 10))
    pairs = [(nodes[random.integers(at)], nodes[at]) for at in range(1, len(nodes))]
    pairs += [pair for pair in itertools.combinations(nodes, 2) if random.random() < 0.2]
    pairs += [(node, node) for node in nodes if has_loops and random.random() < 0.3]
    makers = {name: make for name, make in ATTRIBUTES.items() if random.random() < 0.3}
    if weight := WEIGHTS[random.choice(list(WEIGHTS))]:
        makers["weight"] = weight
    graph = nx.Graph()
    graph.add_nodes_from(nodes)
    for a, b in pairs:
        graph.add_edge(a, b, **{name: make(random) for name, make in makers.items()})
    return graph


def attributes(graph):
    return set(next(iter(graph.edges.values())))


def as_listed(graph):
    """The matrix in the numbering that the manual states for edge lists."""
    nodes = list(dict.fromkeys(node for edge in graph.edges for node in edge))
    if all(str(node).removeprefix("-").isdecimal() for node in nodes):
        graph = nx.relabel_nodes(graph, int)
        nodes = sorted(graph)
        if nodes[0] in (0, 1):
            graph.add_nodes_from(nodes := range(nodes[0], nodes[-1] + 1))
    return nx.to_numpy_array(graph, nodes)


def plain_list(graph, path, **options):
    nx.write_edgelist(graph, path, data=list(attributes(graph) & {"weight"}), **options)


def gml(graph, path):
    graph = graph.copy()
    for data in graph.edges.values():  # networkx writes no valid GML for numpy's numbers
        data.update({name: float(value) for name, value in data.items() if name == "weight"})
    nx.write_gml(graph, path, stringizer=str)


def frame(graph):
    return nx.to_pandas_edgelist(graph)


def unnamed(graph):
    """pandas heads these columns with 0,1 or 0,1,2, which could also be an edge."""
    has_weights = "weight" in attributes(graph)
    return pd.DataFrame(list(graph.edges(data="weight") if has_weights else graph.edges))


def sparse(graph):
    return nx.to_scipy_sparse_array(graph)


LISTS = {
    "attributes": nx.write_edgelist,
    "attributes after commas": partial(nx.write_edgelist, delimiter=","),
    "plain": plain_list,
    "weighted": nx.write_weighted_edgelist,
    "tabs": partial(plain_list, delimiter="\t"),
    "pandas": lambda graph, path: frame(graph).to_csv(path, index=False),
    "pandas with index": lambda graph, path: frame(graph).to_csv(path),
    "pandas in German": lambda graph, path: frame(graph).to_csv(path, sep=";", decimal=","),
    "pandas with tabs": lambda graph, path: frame(graph).to_csv(path, sep="\t", index=False),
    "pandas with spaces": lambda graph, path: frame(graph).to_csv(path, sep=" ", index=False),
    "pandas without names": lambda graph, path: unnamed(graph).to_csv(path, index=False),
    "pandas without names, with index": lambda graph, path: unnamed(graph).to_csv(path),
    "pandas without names, with tabs": lambda graph, path: unnamed(graph).to_csv(
        path, sep="\t", index=False
    ),
    "commas": partial(plain_list, delimiter=","),
    "adjlist": nx.write_adjlist,
    "multiline adjlist": nx.write_multiline_adjlist,
    "excel": lambda graph, path: frame(graph).to_excel(path, engine="openpyxl"),
}
MATRICES = {
    "graphml": nx.write_graphml,
    "gml": gml,
    "market": lambda graph, path: scipy.io.mmwrite(path, sparse(graph)),
    "dense market": lambda graph, path: scipy.io.mmwrite(path, nx.to_numpy_array(graph)),
    "npz": lambda graph, path: scipy.sparse.save_npz(path, sparse(graph)),
    "mat": lambda graph, path: scipy.io.savemat(path, {"A": sparse(graph)}),
    "labelled": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "unlabelled": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(
        path, header=False, index=False
    ),
}


def spells_another(graph):
    """networkx quotes no name, so that these lines are also an ordinary list of other edges."""
    lines = [f"{a}{b}" for a, b in graph.edges if isinstance(a, str) or isinstance(b, str)]
    has_separators = len(lines) == graph.size() and all({*line} & {*",;|"} for line in lines)
    return has_separators or any(" #" in line for line in lines)


def is_ordinary(graph, labels, writer):
    """Whether the file must be read. The others lack something that would make them certain."""
    names, is_frame = attributes(graph), writer.startswith(("pandas", "excel"))
    if writer in MATRICES and writer != "labelled":
        return True
    if labels not in ORDINARY_LABELS or "adjlist" in writer or "without names" in writer:
        return False
    if writer == "labelled":
        return labels == "in order"
    if is_frame:
        is_rounded = writer == "excel" and labels == "long"
        return not is_rounded and ("weight" in names or not names & {"year", "length"})
    if writer.startswith("attributes"):
        return True
    counts_rows = [a for a, _ in graph.edges] in (list(range(s, s + graph.size())) for s in (0, 1))
    _, first_target, first_data = next(iter(graph.edges(data=True)))
    states_size = first_data.get("weight", first_target) == graph.size() - 1
    is_like_pandas = writer in ("commas", "tabs") and [*graph.edges][:1] == [(0, 1)]
    return graph.size() > 4 and not (counts_rows or states_size or is_like_pandas)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("writer", LISTS | MATRICES)
def test_a_written_graph_is_read_rightly_or_refused(tmp_path, writer, seed):
    random, path, refusals = np.random.default_rng([seed, *writer.encode()]), tmp_path / "graph", []
    for labels in [*LABELS] * (1 if writer == "excel" else 5):
        graph = random_graph(random, labels, has_loops=random.random() < 0.2)
        if writer in ("plain", "weighted", "tabs", "commas") and spells_another(graph):
            continue
        with path.open("wb") as file:
            (LISTS | MATRICES)[writer](graph, file)
        text = path.read_bytes().decode(errors="replace")
        try:
            found = read_array(str(path), Expected("graph"))
            if not np.array_equal(found, found.T):
                raise ValueError("from_graph refuses a matrix that is not symmetric")
        except ValueError as error:
            assert "Error" not in str(error), text
            if is_ordinary(graph, labels, writer):
                refusals.append((text, str(error)))
        else:
            right = as_listed(graph) if writer in LISTS else nx.to_numpy_array(graph)
            assert found.shape == right.shape and np.allclose(found, right, 1e-14, 0), text
    assert not refusals


@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": "\t"}], ids=str)
@pytest.mark.parametrize(
    "table", [[[0, 1], [1, 2]], [[1, 1], [1, 0]], [[0, 1, 2], [1, 2, 3], [2, 3, 4]]], ids=str
)
def test_unnamed_edges_that_are_also_a_symmetric_matrix_are_refused(tmp_path, table, options):
    """pandas writes the same bytes for both. The remedies must work for each."""
    path, frame = str(tmp_path / "graph"), pd.DataFrame(table)
    frame.to_csv(path, **options)
    with pytest.raises(ValueError, match=r"could (head a matrix|be (a|the) header)"):
        read_array(path, Expected("graph"))
    with pytest.raises(ValueError, match=r"could (head a matrix|be an index)"):
        read_array(path, Expected("graph", header=True))
    frame.astype(float).to_csv(path, **options)
    assert np.array_equal(read_array(path, Expected("graph")), table)
    frame.columns = ["source", "target", "weight"][: len(table)]
    frame.to_csv(path, **options | {"index": False})
    graph = nx.from_pandas_edgelist(frame, edge_attr=len(table) == 3 or None)
    assert np.array_equal(read_array(path, Expected("graph")), as_listed(graph))


@pytest.mark.parametrize(
    "text", ["0,1,2\n#1,target,2\n%x,//y,3\n", "0\t1\n#tag\tweight\n", "New York %x -14.7\n"]
)
def test_names_that_look_like_comments_do_not_leave_one_false_edge(tmp_path, text):
    (path := tmp_path / "graph").write_text(text)
    with pytest.raises(ValueError, match="could hold a name or a comment"):
        read_array(str(path), Expected("graph"))
