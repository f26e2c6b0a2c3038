"""Refuse a format that is not read. The message names it, and says how to save the data anew."""

import re

_CSV, _NUMPY = "save the table as CSV", "save the array with numpy.save"
_EDGES = "save the graph as GraphML or as an edge list"

# Each entry has a regular expression for the file's first bytes, the format's name, and the advice.
# Most of the expressions are the signatures that the formats prescribe. The first match decides.
_BY_START = [
    (rb"HDF5-based Julia|Julia data file", "a JLD file of Julia's", "save the table as CSV"),
    (rb"Octave-1-[LB]", "an Octave binary file", "save it again with the option -v7"),
    # Every pickle of protocol 2 or later begins with this byte, and no UTF-8 text does. Loading a
    # pickle can run any code, and PyTorch's files hold one too.
    (rb"\x80", "a pickle, which is never loaded", _NUMPY),
    (rb"PAR1", "a Parquet file", _CSV),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", _CSV),
    (rb"\xd0\xcf\x11\xe0", "an old Office file", "save the sheet as .xlsx or CSV"),
    (rb"SQLite format", "an SQLite database", _CSV),
    (rb"RD[XA]\d\n|X\n\0\0\0", "an R data file", "save the table with write.csv"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _NUMPY),
    (rb"SIMPLE  = +T", "a FITS file", _NUMPY),
    (rb"%PDF-|\{\\rtf", "a document", _CSV),
    # These are PNG, JPEG and GIF.
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "give the numbers behind it as CSV"),
    # These are Zstandard, 7-Zip, RAR and tar, whose mark stands 257 bytes into the file.
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar", "an archive", "unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the data with git lfs pull"),
    # The tag may follow up to 1000 bytes of other XML, such as a declaration.
    (rb"(?s:\s*(<.{,999})?<gexf)", "a GEXF graph", _EDGES),
    (
        # GraphML is XML too, but is read. The three optional bytes are UTF-8's byte order mark.
        rb"(?s:(?!.*<graphml))(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))",
        "an XML or HTML page",
        _CSV,
    ),
    # This matches "graph name { a -- b". It allows no "=" before the brace and no second brace
    # after it, so that a matrix like "graph = {{0, 1}, {1, 0}}" is still read.
    (rb"\s*(strict )?(di)?graph\b[^\n=]*\{\s*[^\s{]", "a Graphviz graph", _EDGES),
    # networkx begins such a list with three comments, of which the second is the time.
    (rb"#.*\n# GMT .*\n#", "an adjacency list from networkx", _EDGES),
    (rb"(?i:\*vertices|\*network)|>>(graph|sparse)6<<", "a Pajek or graph6 graph", _EDGES),
]


def refuse(start: bytes) -> None:
    """Refuse a file whose first bytes show one of these formats.

    Only 20,000 bytes are searched. That is chosen to reach past the preamble of an XML file, while
    the expressions stay quick.
    """
    for pattern, what, advice in _BY_START:
        if re.match(pattern, start[:20_000]):
            raise ValueError(f"it is {what}; {advice}")


def refuse_archive(members: list[str]) -> None:
    """Refuse a zip archive with these members, unless it is a .npz file.

    The caller has dealt with Excel's workbooks already. An empty archive passes, as a .npz file
    without arrays.
    """
    # The first member marks the files of Microsoft Office, and the second those of OpenDocument.
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise ValueError("it is an office document; save the table as .xlsx or CSV")
    if any(member.endswith("data.pkl") for member in members):
        raise ValueError(f"it is a PyTorch file, which is never loaded; {_NUMPY}")
    if members and not any(member.endswith(".npy") for member in members):
        raise ValueError("it is a zip archive; unpack it first")
