"""Give each node of an edge list its mode. Whole numbers are exact, and other labels are text.

The labels 7 and 7.0 are thus one node, as long as all labels are whole numbers.

A *label* is the text that stands for a node, like "7" or "Paris", and a node's *mode* is its row in
the adjacency matrix. A `Row` is a line cut into cells (`edge_rows.py`), and a *slip* is a typing
error. In examples, " / " stands for a line break.

A row's `line` is its number, and its `place` is that number with its text, for messages. Its
`attributes` are the dictionary with which networkx may end a line, like {'weight': 2}, or else "".
"""

import math
import re
from collections import Counter
from decimal import Decimal

from gpugbs._files.text.cells import finite_number, is_damaged, resembles_number
from gpugbs._files.text.edge_rows import Row

_TUPLE = re.compile(r"\([-\d, ()]*,[-\d, ()]*\)")  # as the nodes of a grid are
# The limits on the digits keep a label like 1e999999999 from making a huge integer.
_DECIMAL = re.compile(r"[+-]?\d{1,99}(\.\d*)?([eE][+-]?\d\d?)?")


def node_number(label: str) -> int | None:
    """Return the whole number that a label such as 7, 7.0 or 7e+00 means, or None."""
    if not _DECIMAL.fullmatch(label):
        return None
    # Decimal keeps every digit, where a float would merge the labels 2⁵³ and 2⁵³ + 1.
    return int(value) if (value := Decimal(label)) == int(value) else None


def modes_of(edges: list[Row], are_ends: bool, is_counted: bool) -> tuple[dict[str, int], str]:
    """Return the mode of each label, and a few words on how the modes were numbered.

    The first two cells of each row are its labels. `are_ends` says that the file leaves no doubt
    about that, as when its header names them. Otherwise a label like 0.5 suggests that these
    columns hold something else. `is_counted` says that the file states how many nodes there are,
    so that they count from 0 or 1 even if the first has no edge.

    Whole numbers from 0 or from 1 keep their gaps, as isolated nodes: 1, 2, 4 get the modes 0, 1,
    3. Whole numbers that begin elsewhere are taken for mere names and are sorted, so 30, 10, 70 get
    1, 0, 2. If any label is no whole number, all are numbered in the order of their appearance.
    """
    # This holds each label, in order of appearance, with the first row that has it, for messages.
    first_rows: dict[str, Row] = {}
    for row in edges:
        for label in row.cells[:2]:
            first_rows.setdefault(label, row)
    if "" in first_rows:
        raise ValueError(f"{first_rows[''].place} lacks a node; complete the edge, or delete it")
    numbers = {label: at for label in first_rows if (at := node_number(label)) is not None}
    if len(numbers) < len(first_rows):
        _check_names(edges, first_rows, set(numbers), are_ends)
        if not edges[-1].attributes:  # a program wrote such a file, so slips are unlikely
            _check_spellings(edges, first_rows)
        return {label: at for at, label in enumerate(first_rows)}, "in order of appearance"
    _check_numbers(numbers, first_rows)
    if (least := min(*numbers.values(), 1 if is_counted else math.inf)) in (0, 1):
        return {label: at - int(least) for label, at in numbers.items()}, f"numbered from {least}"
    ranks = {number: at for at, number in enumerate(sorted(set(numbers.values())))}
    return {label: ranks[at] for label, at in numbers.items()}, "sorted by number"


def _check_numbers(numbers: dict[str, int], first_rows: dict[str, Row]) -> None:
    """Refuse numbers that may stand for several nodes: rounded ones, and 007 beside 7.

    `numbers` holds each label's number, and `first_rows` the row in which it first stands. The
    labels 7 and 7.0 are one node, but leading zeros suggest a code in which every digit matters.
    """
    spellings: dict[int, str] = {}
    for label, number in numbers.items():
        place, other = first_rows[label].place, spellings.setdefault(number, label)
        # Floating-point numbers keep 15 digits, and spreadsheets round those of 12 or more to six.
        # So 1.23457E+15 is *short*: it has fewer digits than its number, apart from the two of the
        # exponent. A label like 9007199254740992.0 has been a float, and is too long for one.
        is_short = abs(number) >= 10**11 and len(re.findall(r"\d", label)) < len(str(number)) + 2
        if ("e" in label.lower() and is_short) or (abs(number) >= 10**15 and "." in label):
            raise ValueError(
                f"{place} has the node {label}, which may have been rounded; save all its "
                "digits, as a whole number or as text"
            )
        if other != label and any(re.match(r"0\d", each) for each in (label, other)):
            raise ValueError(
                f"{place} has the node {label}, which may or may not be the node {other}; spell "
                "them alike if they are one, or begin every node's name with a letter"
            )


def _check_names(
    edges: list[Row], first_rows: dict[str, Row], numbers: set[str], are_ends: bool
) -> None:
    """Refuse labels that are more likely a slip, a total or a weight than the name of a node.

    `first_rows` has all labels as its keys, and `numbers` are those that are whole numbers. The
    others are *names*. `are_ends` says that the two columns are known to hold nodes.

    Among whole numbers, a name like 2.5, 1O or NA is suspect. Where there are only names and the
    columns are not known, one like 0.5 is suspect, but x2 and (0, 1) are not.

    `resembles_number` accepts a number or a formula like 1/sqrt(2), even with a slip such as O for
    0. `is_damaged` accepts a decimal with a slip in it, or a mark for a missing value.
    `finite_number` is the strictest: it gives the value of a true, finite number, or None.
    """
    names = [label for label in first_rows if label not in numbers]
    for label in names:
        if numbers:
            is_suspect = resembles_number(label) or is_damaged(label)
        elif are_ends or _TUPLE.fullmatch(label) or not re.search(r"\d", label):
            is_suspect = False
        elif len(edges) <= 4:
            # So few rows could be a small matrix of formulas, like 1/2. The limit is chosen.
            is_suspect = resembles_number(label)
        else:
            is_suspect = finite_number(label) is not None
        if is_suspect or re.search(r"'\w+': ", label):  # that is a piece of networkx's attributes
            raise _unlike(label, first_rows)
    if not numbers:
        return
    # For each edge, this says which of its two nodes are numbers.
    kinds = [(a in numbers, b in numbers) for a, b, *_ in (row.cells for row in edges)]
    # Just one edge has a name, as in "1 2 / 2 3 / Total 3".
    if sum(not all(each) for each in kinds) == 1:
        raise _unlike(names[0], first_rows)
    # If one column has only numbers and the other only names, and there is a third, the numbers may
    # be an index or weights. In "1,x,w / 1,y,x" the true edges may well be x–w and y–x. A number in
    # just one edge is suspect too, since it is more likely a slip than a node.
    is_apart = len(set(kinds)) == 1 and len(edges[0].cells) > 2 and not are_ends
    if is_apart or sum(map(any, kinds)) == 1:
        raise _unlike(next(label for label in first_rows if label in numbers), first_rows)


def _check_spellings(edges: list[Row], first_rows: dict[str, Row]) -> None:
    """Refuse a name that stands just once, and differs from another only by case or a period.

    Examples are "GO" or "Go." beside "Go". Single letters are exempt, since a and A may well be two
    nodes. `first_rows` has all labels as its keys.
    """
    uses = Counter(label for row in edges for label in row.cells[:2])
    spellings: dict[str, str] = {}
    for label in first_rows:
        other = spellings.setdefault(stem := label.removesuffix(".").casefold(), label)
        if other != label and len(stem) > 1 and 1 in (uses[label], uses[other]):
            raise ValueError(
                f"{first_rows[label].place} has the node {label!r}, which may or may not be "
                f"{other!r}; spell them alike if they are one node, or rename one if they are two"
            )


def _unlike(label: str, first_rows: dict[str, Row]) -> ValueError:
    """Return the error for a label that may be no node."""
    return ValueError(
        f"line {first_rows[label].line}: {label!r} is not like the other nodes, or could be "
        "another kind of number; correct it if it is a slip, or else begin every node's name with "
        "a letter"
    )
