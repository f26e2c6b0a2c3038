"""Refuse the formats that are not read, by name and with a way to save the data that is."""

import re

_CSV, _NUMPY = "save the table as CSV", "save the array with numpy.save"
_EDGES = "save the graph as GraphML or as an edge list"

_BY_START = [
    (rb"HDF5-based Julia|Julia data file", "a JLD file of Julia's", "save the table as CSV"),
    (rb"Octave-1-[LB]", "an Octave binary file", "save it again with the option -v7"),
    (rb"\x80", "a pickle, which is never loaded", _NUMPY),
    (rb"PAR1", "a Parquet file", _CSV),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", _CSV),
    (rb"\xd0\xcf\x11\xe0", "an old Office file", "save the sheet as .xlsx or CSV"),
    (rb"SQLite format", "an SQLite database", _CSV),
    (rb"RD[XA]\d\n|X\n\0\0\0", "an R data file", "save the table with write.csv"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _NUMPY),
    (rb"SIMPLE  = +T", "a FITS file", _NUMPY),
    (rb"%PDF-|\{\\rtf", "a document", _CSV),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "give the numbers behind it as CSV"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar", "an archive", "unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the data with git lfs pull"),
    (rb"(?s:\s*(<.{,999})?<gexf)", "a GEXF graph", _EDGES),
    (
        rb"(?s:(?!.*<graphml))(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))",
        "an XML or HTML page",
        _CSV,
    ),
    (rb"\s*(strict )?(di)?graph\b[^\n=]*\{\s*[^\s{]", "a Graphviz graph", _EDGES),
    (rb"#.*\n# GMT .*\n#", "an adjacency list from networkx", _EDGES),
    (rb"(?i:\*vertices|\*network)|>>(graph|sparse)6<<", "a Pajek or graph6 graph", _EDGES),
]


def refuse(start: bytes) -> None:
    """Refuse a file whose first bytes show one of these formats."""
    for pattern, what, advice in _BY_START:
        if re.match(pattern, start[:20_000]):
            raise ValueError(f"it is {what}; {advice}")


def refuse_archive(members: list[str]) -> None:
    """Refuse a zip archive with these members, unless it is a .npz file."""
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise ValueError("it is an office document; save the table as .xlsx or CSV")
    if any(member.endswith("data.pkl") for member in members):
        raise ValueError(f"it is a PyTorch file, which is never loaded; {_NUMPY}")
    if members and not any(member.endswith(".npy") for member in members):
        raise ValueError("it is a zip archive; unpack it first")
