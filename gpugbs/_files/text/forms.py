"""Recognise the form of a text file, and hand it to the reader of that form.

`request.expected` says what the file should hold (`_files/request.py`). Its `kind` is "transfer" (a
matrix that may be rectangular), "square", "graph", "vector" or "samples" (a row of counts for each
shot). Its `length` is a vector's entries or a shot's counts, if that is known. A `Line` is a pair
of a line's number and its text, and a `Text` holds a file's lines and its comments.

`words` cuts a line at anything that could be a separator, and `quoted` shortens it and puts it in
quotes for a message. `NoTable` is the ValueError for a fault that no later line could put right.
`request.notes` collects remarks for the user.
"""

import re
from dataclasses import replace

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text import dimacs, graphs, keyed, matrix_market, nested, networks, table
from gpugbs._files.text.cells import has_pairs, join_complex, numeric_share, words
from gpugbs._files.text.edge_list import EdgeList
from gpugbs._files.text.lines import Line, NoTable, Text, decode, plain, quoted, split_lines

# `check_start` reads so many lines, and judges so many characters at the end. Both are chosen, to
# be a fair sample that is read in a moment.
_TRIAL_LINES, _TRIAL_CHARACTERS = 2000, 20_000
# These are comments and Markdown's fences, which may surround a JSON object but are not JSON.
_WRAPPING = re.compile(r"(?m)^(#|//|```).*")


def read(content: str, request: Request) -> Array:
    """Return the array that the text holds.

    The forms that announce themselves are tried first: GraphML and GML (`networks`), Matrix Market,
    JSON objects and Octave's text (`keyed`), and arrays in brackets (`nested`). Anything else has a
    row or an edge on each line.
    """
    for form in (networks, matrix_market):
        if form.recognises(content):
            return form.read(content, request)
    # Typographic digits, spaces and minus signs become ASCII.
    content = plain(content)
    if keyed.is_object(bare := _WRAPPING.sub("", content)):
        return keyed.read_object(bare, request)
    text, kind = _prepare(content, request), request.expected.kind
    if keyed.is_octave(text):
        return keyed.read_octave(text, request)
    # `first_line` finds the line whose bracket opens an array, below any titles.
    if (first := nested.first_line(text.lines)) is not None:
        array = nested.read(text, first, request)
    else:
        # Such a file has only one array, so the user may not pick one by writing FILE:NAME.
        request.refuse_a_name()
        array = _read_lines(content, text, request)
    # Several words have left a single number, so names were probably taken for titles or comments.
    if kind == "graph" and array.size == 1 and len(words(content)) > 1:
        raise ValueError(
            "it reads as a graph of a single node; if it is an edge list, put double quotes around "
            "names that contain spaces, brackets, #, % or //"
        )
    # Rows like (0.1, 0.2) have been read as complex numbers. If that left a single row or column,
    # the user may have meant a real matrix with two columns.
    is_thin = kind == "transfer" and array.size in array.shape
    if (is_thin or (kind == "vector" and array.size == 1)) and array.imag.any():
        _refuse_pairs(split_lines(content).lines)
    return array


def _prepare(content: str, request: Request) -> Text:
    """Split the text into lines, and write each complex number as one word.

    Shots are never complex, so in them round brackets enclose tuples and become square ones.
    """
    lines, comments = split_lines(content)
    if request.expected.kind == "samples":
        # Python prints shots as (0, 1, 1) or [(0, 1), (1, 0)], so the last line ends in a round
        # bracket. So does numpy's array([[0, 1]]), but its round brackets are a call's. They must
        # stay, since `nested` knows the call by them. The call opens the data, so only a chosen 999
        # characters are searched for it.
        if lines and re.search(r"\)[\s\],]*$", lines[-1][1]) and "array(" not in content[:999]:
            brackets = str.maketrans("()", "[]")  # tuples
            lines = [(number, line.translate(brackets)) for number, line in lines]
    elif any(mark in content for mark in ("(", " + ", " - ", "*^")):
        # The marks are those of (1,2), 1 + 2i, 1 - 2i and Mathematica's exponent in 2*^-1.
        lines = [(number, join_complex(line)) for number, line in lines]
    return Text(lines, comments)


def _refuse_pairs(lines: list[Line]) -> None:
    """Refuse pairs like (0.1, 0.2) where they could be rows as well as complex numbers."""
    for number, line in lines:
        if has_pairs(line):
            raise ValueError(
                f"line {number}: {quoted(line)} could hold (re,im) pairs or rows; write complex "
                "numbers like 0.3+0.1j, and rows in square brackets"
            )


def _read_lines(content: str, text: Text, request: Request) -> Array:
    """Read text that has a row or an edge on each line.

    DIMACS is a format for graphs, with a line "p edge NODES EDGES" and a line "e A B" for each
    edge. An `EdgeList` is the text cut into the cells of edges, and `could_be_edges` says that its
    header names the nodes' columns or that its last lines look like edges. `graphs.read` then
    decides between a list of edges and a matrix, and returns the adjacency matrix. `table.read`
    reads plain rows of numbers.
    """
    if dimacs.recognises(text.lines):
        return dimacs.read(text.lines)
    if (digits := _read_digits(text.lines, request)) is not None:
        return digits
    if request.expected.kind == "graph" and graphs.could_be_edges(listing := EdgeList(content)):
        return graphs.read(listing, text, request)
    return table.read(text, request)


def _read_digits(lines: list[Line], request: Request) -> Array | None:
    """Read rows like 0110, with a digit for each mode or node. Return None for other text.

    A row has `expected.length` digits for shots. For a graph it has as many as there are rows,
    since the matrix is square. The last line decides whether the text has this form. With a single
    mode, a line like 12 is one count, so the form does not apply.
    """
    expected, last = request.expected, lines[-1][1].strip(" \t,\"'") if lines else ""
    is_meant = expected.kind == "graph" or (expected.kind == "samples" and expected.length != 1)
    if not (is_meant and len(last) > 1 and last.isascii() and last.isdecimal()):
        return None
    rows = [line.strip(" \t,\"'") for _, line in lines]
    # Any lines above the first that begins with a digit are titles.
    first = next(index for index, row in enumerate(rows) if row[:1].isdecimal())
    first += rows[first] == "0"  # pandas heads an unnamed column with its number
    rows, width = rows[first:], expected.length or len(rows) - first
    for (number, _), row in zip(lines[first:], rows, strict=True):
        if len(row) != width or not (row.isascii() and row.isdecimal()):
            raise NoTable(
                f"line {number}: {quoted(row)} is not a string of {width} digits; a spreadsheet "
                "drops leading zeros, so save such strings as text"
            )
    # A digit's value is its ASCII code minus that of "0".
    array = np.frombuffer("".join(rows).encode(), np.uint8).reshape(-1, width) - ord("0")
    # A title like O110 is more likely a row with a typing error.
    for number, line in lines[:first]:
        if line.strip() != "0" and any(_resembles_digits(word, width) for word in words(line)):
            raise ValueError(f"line {number}: {quoted(line)} is not a string of {width} digits")
        request.notes.append(f"skipped line {number} as a title ({quoted(line)})")
    return array


def _resembles_digits(word: str, width: int) -> bool:
    """Return whether a word could be a row of `width` digits with a slip in it.

    It must have about the right length, and be at least half digits. The letters O and l count as
    mistyped digits.
    """
    return abs(len(word) - width) <= 1 and 2 * len(re.findall(r"[\dOl]", word)) >= len(word)


def check_start(start: bytes, request: Request) -> None:
    """Refuse a large file whose first bytes show that it is no table.

    This saves loading the rest. The first whole lines are read as a trial, and only a fault that no
    later line could put right is raised. Text that is mostly not numbers is refused too.
    """
    # End after a byte below 128, so that no character of UTF-8 is cut in half. The steps of four
    # bytes keep the units of UTF-16 and UTF-32 whole, since `start` has a multiple of four.
    end = next((at for at in range(len(start), 0, -4) if start[at - 1] < 128), len(start))
    # `decode` finds the encoding, and raises `NoTable` if the bytes are not text.
    content = plain(decode(start[:end]))
    # These forms, and the lists of edges below, are mostly words, and are judged only as a whole.
    if networks.recognises(content) or matrix_market.recognises(content):
        return
    lines, comments = text = _prepare(content, request)
    whole_lines = "\n".join(content.splitlines()[:-1][:_TRIAL_LINES])
    if dimacs.recognises(lines) or (
        request.expected.kind == "graph" and graphs.could_be_edges(EdgeList(whole_lines))
    ):
        return
    is_structured = keyed.is_object(content) or keyed.is_octave(text)
    # A trial needs two whole lines, and a form that can be cut at the end of a line. It gets a
    # request with notes of its own, so that the user does not see them twice.
    if lines[2:] and not is_structured and nested.first_line(lines[:-1]) is None:
        trial = Text(lines[:-1][:_TRIAL_LINES], comments)  # the last line is cut short
        try:
            width = _read_lines(whole_lines, trial, replace(request, notes=[])).shape[1]
        except NoTable:
            raise
        except ValueError:
            return  # the rest of the file may settle it
        # The trial has found a table. But one column out of lines with four words or more could be
        # prose with a number in each line, such as a log, so that goes on to the test below.
        if width > 1 or len(words(trial.lines[-1][1])) < 4:
            return
    ending = " ".join(line for _, line in lines[-_TRIAL_LINES:])[-_TRIAL_CHARACTERS:]
    # The end of the trial is judged, since a table may begin with a long title.
    # The share of 0.4 is chosen. It lets through text in which each number has a name beside it.
    # `numeric_share` is the share of the words that are numbers.
    if lines and numeric_share(words(ending)) < 0.4:
        raise ValueError(
            f"it holds no table of numbers; line {lines[0][0]} is {quoted(lines[0][1])}"
        )
