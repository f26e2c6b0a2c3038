"""Excel workbooks, HDF5 and MATLAB -v7.3, for every kind of input."""

import sys

import h5py
import hdf5storage
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse

from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRANSFER = Expected("transfer")
COMPLEX = np.array([[0.5 + 0.25j, -0.25, 1e-3j], [0.125, 0.75, -0.5 - 0.1j]])
ARRAYS = {
    "real": (COMPLEX.real, TRANSFER),
    "complex": (COMPLEX, TRANSFER),
    "vector": (np.array([0.5, 0.25, -1.5]), Expected("vector", 3)),
    "graph": (nx.to_numpy_array(nx.path_graph(4)), Expected("graph")),
    "shots": (np.array([[0, 0, 3], [1, 0, 2]], dtype=np.int32), Expected("samples", 3)),
    "clicks": (np.array([[1, 0, 1], [1, 1, 0]], dtype=bool), Expected("samples", 3)),
}


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/data", data=array, compression="gzip")
        file["note"], file["pump"] = "text", 1.65


def save_matlab(path, **arrays):
    hdf5storage.savemat(path, arrays, appendmat=False, store_python_metadata=False)


def save_sheet(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return str(path)


SAVERS = {
    "a.h5": save_hdf5,
    "a.mat": lambda path, array: save_matlab(path, A=array, note="text", cell=[1.0, "a"]),
    "labelled.xlsx": lambda path, array: pd.DataFrame(array).to_excel(path),
    "bare.xlsx": lambda path, array: pd.DataFrame(array).to_excel(
        path, header=False, index=False, startrow=2, startcol=1
    ),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kind", ARRAYS)
def test_every_input_in_every_format(tmp_path, kind, name):
    array, expected = ARRAYS[kind]
    SAVERS[name](tmp_path / name, array)
    assert np.array_equal(read_array(str(tmp_path / name), expected), array)


def test_arrays_are_chosen_by_name(tmp_path):
    save_matlab(tmp_path / "a.mat", setup={"T": COMPLEX, "U": np.eye(2)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["setup/T"], file["setup/U"] = COMPLEX, np.eye(2)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(COMPLEX).to_excel(book, sheet_name="T")
        pd.DataFrame(np.eye(2)).to_excel(book, sheet_name="U")
    for location in ["a.mat:setup.T", "a.mat:T", "a.h5:/setup/T", "a.h5:T", "a.xlsx:T"]:
        assert np.array_equal(read_array(f"{tmp_path}/{location}", TRANSFER), COMPLEX)
        with pytest.raises(ValueError, match=r"several arrays.*T \(\d, \d\).*U \("):
            read_array(f"{tmp_path}/{location.partition(':')[0]}", TRANSFER)


@pytest.mark.parametrize("array", [COMPLEX * [[1, 0, 1], [0, 0, 1]], np.zeros((2, 3))])
def test_matlabs_sparse_matrices(tmp_path, array):
    """hdf5storage writes none, so this follows the layout that MATLAB gives them."""
    save_matlab(tmp_path / "a.mat", note="text")
    sparse = scipy.sparse.csc_array(array)
    with h5py.File(tmp_path / "a.mat", "a") as file:
        group = file.create_group("S")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group["jc"] = sparse.indptr.astype(np.uint64)
        if sparse.nnz:
            group["ir"] = sparse.indices.astype(np.uint64)
            group["data"] = sparse.data.view([("real", float), ("imag", float)])
    assert np.array_equal(read_array(str(tmp_path / "a.mat"), TRANSFER), array)


@pytest.mark.parametrize(
    ("options", "attributes", "message"),
    [
        ({"shape": (10**7, 10**7), "chunks": (9, 9)}, {}, "claims the shape"),
        ({"shape": (2, 2), "external": [("absent", 0, 32)]}, {}, "in other files"),
        ({"shape": (2, 2)}, {"scale_factor": 0.01}, "scale factor"),
    ],
)
def test_datasets_that_are_not_what_they_seem(tmp_path, options, attributes, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", dtype=float, **options).attrs.update(attributes)
    with pytest.raises(ValueError, match=message):
        read_array(str(tmp_path / "a.h5"), TRANSFER)


@pytest.mark.parametrize(
    ("rows", "expected", "message"),
    [
        ([[0.1, "=1/2"], [0.3, "=1/4"]], TRANSFER, "B1 has a formula but no result"),
        ([["Run 3"], [], [0.1, None, 0.2], [0.3, 0.4, 0]], TRANSFER, "line 3, column 2: .* empty"),
        ([[2**53 + 1, 5], [2**53, 6], [5, 6]], Expected("graph"), "line 1.* rounded"),
    ],
)
def test_cells_that_are_in_doubt(tmp_path, rows, expected, message):
    with pytest.raises(ValueError, match=message):
        read_array(save_sheet(tmp_path / "a.xlsx", *rows), expected)


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "h5py", np.eye(2))
    save_sheet(tmp_path / "openpyxl", [0, 1], [1, 0])
    nx.write_gml(nx.path_graph(2), tmp_path / "networkx")
    for name in ("h5py", "openpyxl", "networkx"):
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(ValueError, match=rf'needs {name}.*pip install "\.\[files\]"'):
            read_array(str(tmp_path / name), Expected("graph"))
