"""Check what titles, comments and the names of rows and columns say about a table's meaning.

Columns named like re0, im0, re1, im1 are joined into complex numbers. Any other mention of a real
or an imaginary part must match --matrix and --matrix-imag. Numbered names must rise, and those of
quadratures must match --order.

`request.expected` says what the file should hold (`_files/request.py`). Its `kind` is "samples" for
shots and "transfer" for the matrix of --matrix. Its `part` is "real" or "imaginary" if the file is
one of the two that those flags give, and otherwise None. `place` is like "line 3", for messages.

`request.notes` collects what was skipped or assumed, which the user gets as one warning once the
file has been read. A `table` holds the file's numbers as a complex array, so `table.imag.any()`
says that some were written as complex ones. `quoted` shortens a line and puts it in quotes.
"""

import re
from unicodedata import normalize

from gpugbs._core.types import Array
from gpugbs._files.request import Expected, Request
from gpugbs._files.text.lines import Line, quoted

# This finds the word in re0, ReA, S_im or realPart, but not in result, time, image or IMPORT. No
# letter may precede it and no small letter follow it, nor a capital if it ends in two capitals.
_PART = re.compile(
    r"(?<![A-Za-z])((?i:real|re)|(?i:imaginary|imag|im))(?![a-z])(?<![A-Z]{2}(?=[A-Z]))"
)
# This is a remark that says nothing else, like "imaginary part" or "The real part of U:".
_ONE_PART = re.compile(r"(?i)\W*(the )?(real|imag|imaginary)( parts?)?( of \S+)?\W*")
# This and `_ANGLE` match the start of names like abs0 and phase_1, but not of rate or argon.
_MODULUS = re.compile(r"(?i)(abs|mag|magnitude|amp|amplitude|modulus|r)(?![a-z])")
_ANGLE = re.compile(r"(?i)(phase|angle|arg|phi|theta)(?![a-z])")
_SAVE_COMPLEX = (
    "write complex numbers like 0.3+0.1j, or give the parts as --matrix and --matrix-imag"
)


def check_order(names: list[str], place: str, what: str, expected: Expected) -> None:
    """Refuse names like m2, m0, m1, since rows and columns are taken in the file's order.

    Names like x1, p1, x2, p2 must also agree with the order of quadratures that was given.

    That is `expected.order`, either "xxpp" (all x and then all p) or "xpxp". A q counts as an x.
    `what` is "rows" or "columns".
    """
    # Split each name into its letters and its one number, so that "q[2]" gives ("q[]", 2). NFKC
    # turns a subscript, as in x₂, into a plain digit.
    matches = [re.fullmatch(r"(\D*)(\d+)(\D*)", normalize("NFKC", name)) for name in names]
    numbered = [(match[1] + match[3], int(match[2])) for match in matches if match]
    # One name may lack a number, like "total". If more do, the names are not taken for a numbering,
    # and nothing is checked.
    if len(numbered) < len(names) - 1:
        return
    # Names with the same letters form a series, and each must rise by itself, as in x1, p1, x2, p2.
    series: dict[str, list[int]] = {}
    for word, number in numbered:
        series.setdefault(word, []).append(number)
    if any(numbers != sorted(numbers) for numbers in series.values()):
        raise ValueError(f"{place}: the {what}' names are out of order; sort the {what}")
    letters = "".join(word.strip("_[]() ").lower() for word, _ in numbered).replace("q", "x")
    modes = len(names) // 2
    orders = {"x" * modes + "p" * modes: "xxpp", "xp" * modes: "xpxp"}
    # For one mode the two orders are the same. Shots are not given by quadratures, and names that
    # fit neither order say nothing about it.
    if (
        modes > 1
        and expected.kind != "samples"
        and orders.get(letters, "") not in ("", expected.order)
    ):
        raise ValueError(
            f"{place}: the {what} are named in the order {orders[letters]}, "
            f"so give --order {orders[letters]}"
        )


def _part(name: str) -> str | None:
    """Return "real" or "imaginary" if the name speaks of such a part, and otherwise None."""
    match = _PART.search(name)
    return match and ("real" if match[1][0] in "rR" else "imaginary")


def _check_part(part: str | None, place: str, request: Request) -> None:
    """Refuse a table that calls itself another part of a complex matrix than its flag does.

    `part` is what the table calls itself, or None. A real part that is given alone as --matrix only
    gets a note, since the matrix may well be real.
    """
    wanted = request.expected.part
    if part == "imaginary" and wanted != part:
        raise ValueError(f"{place} calls it an imaginary part; {_SAVE_COMPLEX}")
    if part == "real" and wanted == "imaginary":
        raise ValueError(f"{place} calls it a real part, but it was given as --matrix-imag")
    if part == "real" and wanted is None and request.expected.kind == "transfer":
        request.notes.append(f"{place} calls it a real part, but there is no --matrix-imag")


def join_parts(table: Array, names: list[str], place: str, request: Request) -> Array:
    """Join columns that are named as real and imaginary parts into complex numbers.

    `names` has one for each column, or is empty. The columns re0, im0, re1, im1 become two, and so
    do ReA, ReB, ImA, ImB. A table that does not name both parts is returned as it is.
    """
    parts = [_part(name) for name in names]
    if any(map(_MODULUS.match, names)) and any(map(_ANGLE.match, names)):
        raise ValueError(f"{place} names moduli and phases; write numbers like 0.3+0.1j")
    if not {"real", "imaginary"} <= set(parts):
        # The table counts as one part of a matrix only if all its columns name that part.
        _check_part(parts[0] if len(set(parts)) == 1 else None, place, request)
        return table
    real, imaginary = (
        [column for column, found in enumerate(parts) if found == part]
        for part in ("real", "imaginary")
    )
    # A stem is what is left of a name, like the 0 of re0. Both parts need the same, in one order.
    stems = [_PART.sub("", name) for name in names]
    paired = [stems[column] for column in real] == [stems[column] for column in imaginary]
    if None in parts or not paired or table.imag.any():
        raise ValueError(
            f"{place} names real and imaginary parts that do not pair up; {_SAVE_COMPLEX}"
        )
    request.notes.append(f"joined the real and imaginary parts that {place} names")
    return table[:, real] + 1j * table[:, imaginary]


def check_row_parts(names: list[str], place: str, request: Request) -> None:
    """Refuse rows that are named as the real and imaginary parts of complex numbers."""
    parts = {_part(name) for name in names}
    if {"real", "imaginary"} <= parts:
        raise ValueError(
            f"{place}: the rows are named as real and imaginary parts; {_SAVE_COMPLEX}"
        )
    _check_part(parts.pop() if len(parts) == 1 else None, place, request)


def check_remarks(remarks: list[Line], table: Array, request: Request) -> None:
    """Refuse a table of real numbers if its titles or comments say that they are not that.

    `remarks` are those lines, each with its number. A remark like "re and im alternate" warns that
    pairs of real numbers are complex ones, and one like "imaginary part" must match the file's
    flag.
    """
    if request.expected.kind == "samples" or table.imag.any():
        return
    for number, remark in remarks:
        # These are the parts that the remark mentions.
        named = {_part(match[0]) for match in _PART.finditer(remark)}
        # Both parts together would make an even number of rows or of columns. A remark like
        # "real, with no imaginary part" denies it.
        could_be_both = request.expected.part is None and any(n % 2 == 0 for n in table.shape)
        if (
            len(named) == 2
            and could_be_both
            and not re.search(r"(?i)\b(no|zero|without)\b", remark)
        ):
            # A square shape or the expected length shows that the numbers are meant as they stand.
            # `confirms` tests for those, the first in a matrix and the second in a vector. A square
            # shape shows nothing for a transfer matrix, which may have any shape.
            if not (request.expected.kind != "transfer" and request.expected.confirms(table.shape)):
                raise ValueError(
                    f"line {number}: {quoted(remark)} speaks of real and imaginary parts; "
                    f"{_SAVE_COMPLEX}"
                )
        elif _ONE_PART.fullmatch(remark):
            _check_part(named.pop(), f"line {number}", request)
