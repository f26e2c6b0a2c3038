"""Find which columns of an edge list hold the two nodes, and which holds the weight.

A `Row` is a line cut into cells (`edge_rows.py`), and its `attributes` are the dictionary with
which networkx ends an edge. The *ends* of an edge are its two nodes, and an *index* is a column
that only numbers the rows. In examples, " / " stands for a line break.

A row's `text` is the line as it is written, and its `place` names it for a message. `separator_of`
gives a line's separator, or None for white space. `finite_number` and `node_number` give a cell's
value as a finite or as a whole number, or else None. `resembles_number` also accepts formulas and
slips, such as 1/2 and O.5. `plain_name` puts a name in lower case, without spaces, marks or a unit,
so "Edge_Weight (kg)" becomes "edgeweight".
"""

import re

from gpugbs._files.request import Request
from gpugbs._files.text.adjacency import WEIGHT_NAMES, plain_name, weight_name
from gpugbs._files.text.cells import finite_number, resembles_number
from gpugbs._files.text.edge_nodes import node_number
from gpugbs._files.text.edge_rows import InDoubt, Row, separator_of

# For example, "FromNodeId", "u" and "node1" name the source, and "X1", "Unnamed: 0", "2" and
# "" are nameless. The first match counts, so R's "V1" and "V2" are the ends, and its "V3" is
# nameless.
_ROLES = {  # the names of columns, as `plain_name` writes them
    "source": r"(source|src|from|origin|start)(node|vertex)?(id|name)?|u|i"
    r"|(node|vertex|id|v|n)[1a]",
    "target": r"(target|dst|dest|destination|to|end)(node|vertex)?(id|name)?|v|j"
    r"|(node|vertex|id|v|n)[2b]",
    "weight": WEIGHT_NAMES,  # such as "weight", "w", "value" and "strength"
    "index": r"index|idx|id|edge(id|no|index)?|row|no|nr|number",
    "remark": r"(note|remark|comment)s?|colou?r|kind|type",
    "nameless": r"|(unnamed|v|x|var|col|column)?\d",  # as pandas, R and MATLAB fill in a name
}
_REMEDY = "write a first line that names each column, as in index,source,target,weight"


def role(name: str) -> str | None:
    """Return what a column of this name holds, or None if the name does not tell."""
    return next(
        (key for key, names in _ROLES.items() if re.fullmatch(names, plain_name(name))), None
    )


def names_the_ends(row: Row) -> bool:
    """Return whether a row has the names of both nodes' columns, and no number."""
    if row.attributes or any(map(resembles_number, row.cells)):
        return False
    return {"source", "target"} <= set(map(role, row.cells))


def find(header: Row | None, rows: list[Row], request: Request) -> list[int]:
    """Return the columns of the two nodes, followed by that of the weight if there is one.

    The header's names decide wherever they can. Without them, the first two columns that are no
    index hold the nodes, and a third holds the weight. Any other case is refused as unclear.

    `header` is the line of names, if there is one, and `rows` are the edges. Columns count from 0,
    so the header "weight,to,from" gives [2, 1, 0]. A note in `request` names each column that is
    skipped.
    """
    width, place = max(len(row.cells) for row in rows), (header or rows[0]).place
    # `table` lists the columns, with "" for any cell that a short row lacks.
    table = [[row.cells[at] if at < len(row.cells) else "" for row in rows] for at in range(width)]
    names = header.cells if header else []
    # `skipped` holds column 0 if it is an index. Its values may show that, or its name may be empty
    # or "Unnamed: 0", as pandas writes it. R leaves the name out, so the others must be shifted.
    # Rows with attributes come from networkx, which writes no index.
    if not rows[-1].attributes and _has_unnamed_index(table, names, rows[0]):
        names = ["", *names] if len(names) == width - 1 else names
        skipped = {0}
    else:
        skipped = {0} if names and not re.sub(r"unnamed\d*", "", plain_name(names[0])) else set()
    names = [*names, *[""] * (width - len(names))]
    roles = ["index" if at in skipped else role(name) for at, name in enumerate(names)]
    if header and not separator_of(header.text) and not names_the_ends(header):
        # Words with only spaces between them may be a title, like "Edge list", and so they make no
        # column an index or a remark.
        roles = [None if each in ("index", "remark") else each for each in roles]
    for end in ("source", "target"):
        if roles.count(end) > 1:
            raise ValueError(f"{place}: two columns could be the {end}; {_REMEDY}")
    # `others` are the columns whose names tell nothing.
    others = [at for at in range(width) if roles[at] in (None, "nameless")]
    ends = [roles.index(end) for end in ("source", "target") if end in roles]
    # Unless both ends are named, they are the columns that have no other role. If there are three,
    # the last is kept back for the weight, unless another is named so, or it has a header and no
    # numbers.
    if len(ends) < 2:
        ends = sorted(others + ends)
        if (
            len(ends) == 3
            and "weight" not in roles
            and (not header or _has_numbers(table[ends[2]]))
        ):
            ends.pop()
    if len(ends) != 2:
        raise ValueError(
            f"{place}: it is not clear which two of its {width} columns are the nodes; {_REMEDY}"
        )
    # Before attributes, the header may name more columns than the rows have cells. A name among
    # those stands above the dictionary, and so it is no column of weights. `weight_name` picks the
    # name that means the weight, if any. It prefers "weight" itself, and refuses a tie.
    if weight := weight_name(names[: width if rows[-1].attributes else None]):
        weights = [names.index(weight)]
    else:
        # Without a header, a third column must be the weight, and is refused if it holds text.
        weights = [
            at for at in others if at not in ends and (not header or _has_numbers(table[at]))
        ]
        for at in weights:
            # A column of numbers with a name like "year" need not be a weight. It is taken for one
            # only if it is nameless, the only candidate, and straight after the ends.
            if roles[at] != "nameless" or weights != [max(ends) + 1]:
                raise ValueError(
                    f"{place}: column {at + 1} may or may not be the weight; write 'weight' as "
                    "its name if it is, and 'note' if it is not"
                )
    for at in sorted(set(range(width)) - {*ends, *weights}):
        name = f" ({names[at]!r})" if names[at] else ""
        request.notes.append(f"skipped column {at + 1}{name}")
    return ends + weights


def _has_numbers(cells: list[str]) -> bool:
    """Return whether a column could hold weights, alone or in dictionaries."""
    return any(finite_number(cell) is not None or re.match(r"{.*'weight':", cell) for cell in cells)


def _has_unnamed_index(table: list[list[str]], names: list[str], first_row: Row) -> bool:
    """Return whether a first column that counts the rows is an index, and refuse it if in doubt.

    The first nodes of a path or a ring count the rows too. R gives its index no cell in the header.

    `table` lists the columns, and `names` the header's cells. The column is an index for certain
    only where the other reading would make no sensible graph.
    """
    # A header is short if it has one cell fewer than the rows, as R writes it.
    is_short, roles = len(names) == len(table) - 1 > 1, [*map(role, names)]
    start = node_number(table[0][0])
    # An index counts up from 0 or 1, and leaves two columns for the ends.
    if len(table) < 3 or start not in (0, 1):
        return False
    first, second, third = ([node_number(cell) for cell in column] for column in table[:3])
    if first != list(range(start, start + len(first))):
        return False
    # A full header decides if it gives the first column a role, or names a source. The column is an
    # index if two others are named as the ends, as in "trial,source,target". Otherwise the answer
    # is False, and `find` still skips the column if its own name means an index.
    if names and not is_short and (roles[0] is not None or "source" in roles):
        return roles[0] != "source" and roles[0] != "target" and {"source", "target"} <= set(roles)
    if not any(cell.isdecimal() or resembles_number(cell) for cell in table[1] + table[2]):
        # The nodes have names, so the column of numbers before them holds no nodes.
        return True
    # Four or more columns are too many for two nodes and a weight. The first is an index if there
    # is a header, or if it would make a loop or a repeat as a node, as in "0,0,1,1 / 1,1,2,1".
    if len(table) > 3:
        if names or not _is_simple(first, second):
            return True
    # Three columns are either an index and two nodes, or two nodes and a weight. They are the
    # latter if a weight is named, or if the last two columns would be no proper edges.
    elif "weight" in roles or len(first) < 2 or not _is_simple(second, third):
        return False
    else:
        # If it were two nodes and a weight, a loop or a weight of 0 would be odd.
        is_odd = 0 in third or any(a == b for a, b in zip(first, second, strict=True))
        if is_short and is_odd:
            return True
        # pandas counts from 0, and the other two columns then look like a graph of their own.
        # pandas also separates cells by more than spaces. The columns look like a graph if they
        # share a node, as in "0,5,7 / 1,7,9 / 2,9,4", or if the second leaves the range 0 … rows,
        # within which a path or a ring would stay. "0,1,5 / 1,2,6 / 2,0,7" is a weighted ring.
        is_like_pandas = start == 0 and separator_of(first_row.text) is not None
        is_like_pandas &= bool({*second} & {*third}) or not {*second} <= {*range(len(first) + 1)}
        if not (is_odd or is_short or is_like_pandas):
            return False
    # This is a `ValueError` which tells the caller that both readings give an edge list.
    raise InDoubt(f"{first_row.place}: column 1 could be an index or a node; {_REMEDY}")


def _is_simple(sources: list[int | None], targets: list[int | None]) -> bool:
    """Return whether two columns of numbers would be edges with no loop and no repeat.

    A loop joins a node to itself. None stands for a cell that is no whole number, and gives False.
    """
    pairs = {frozenset(ends) for ends in zip(sources, targets, strict=True)}
    return len(pairs) == len(sources) and all(len(ends) == 2 and None not in ends for ends in pairs)
