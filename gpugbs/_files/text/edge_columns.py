"""Find an edge list's rows below its titles, and its two ends and weight among its columns."""

import re
from typing import NamedTuple

from gpugbs._files.request import Request
from gpugbs._files.text.cells import finite_number, resembles_number, split, words
from gpugbs._files.text.lines import Line, Text, quoted

_ROLES = {  # a column's name, in lower case and without its spaces and marks
    "source": r"(source|src|from|origin|start)(node|vertex)?(id|name)?|u|i"
    r"|(node|vertex|id|v|n)[1a]",
    "target": r"(target|dst|dest|destination|to|end)(node|vertex)?(id|name)?|v|j"
    r"|(node|vertex|id|v|n)[2b]",
    "weight": r"(edge)?weights?|w|wt|value|val|strength",
    "index": r"|unnamed\d*|index|idx|id|edge(id|no|index)?|row|no|nr|number",
}
_TITLE = re.compile(r"(?i)graph|network|example|figure|table|sample|run|version|nodes|edges")
_ATTRIBUTES = re.compile(r"\{\s*(?:['\"]weight['\"]:\s*([^\s,}]+))?\s*\}$")  # from networkx
_HEADING_LINES = 20
_REMEDY = "write a first line that names each column, as in index,source,target,weight"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return quoted(" ".join(self.cells))


def delimiter(line: str) -> str | None:
    line = re.sub(r'"[^"]*"', "_", _ATTRIBUTES.sub("", line)).strip(" \t,|")
    return next((each for each in ";\t,|" if each in line), None)


def cells_of(line: str, separator: str | None = None) -> list[str]:
    plain = _ATTRIBUTES.sub(lambda match: match[1] or "", line).rstrip(" \t,")
    separator = separator if separator and separator in line else delimiter(line)
    return [
        cell.strip('" ') for cell in split(plain if separator else plain.lstrip(" \t,|"), separator)
    ]


def node_number(cell: str) -> int | None:
    value = finite_number(cell) if "," not in cell else None
    return int(value.real) if value is not None and value == abs(int(value.real)) else None


def _role(name: str) -> str | None:
    plain = re.sub(r"[\W_]", "", name.lower())
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, plain)), None)


def _names_the_ends(cells: list[str]) -> bool:
    return {"source", "target"} <= set(map(_role, cells)) and not any(map(resembles_number, cells))


def has_named_ends(text: Text) -> bool:
    return _named_header(text) is not None


def plainly_names_ends(text: Text) -> bool:
    """Letters like i and j could label a matrix's columns, unless they are the very first line."""
    header = _named_header(text)
    return header is not None and (header == text.lines[0] or max(map(len, words(header[1]))) > 1)


def _named_header(text: Text) -> Line | None:
    """The line that names both ends. It may be a comment above the rows, if it fits them."""
    top = text.lines[:_HEADING_LINES][:-1]
    if found := next((each for each in top if _names_the_ends(cells_of(each[1]))), None):
        return found
    above = [each for each in text.comments if text.lines and each[0] < text.lines[0][0]]
    for number, comment in reversed(above):
        names = cells_of(comment)
        if _names_the_ends(names) and len(names) == len(cells_of(text.lines[-1][1])):
            return number, comment
    return None


def is_prose(cells: list[str]) -> bool:
    """Like "source target" or "Graph 3", and unlike "O 3" or "edge 1 2"."""
    found = words(" ".join(cells))
    numbers = sum(map(resembles_number, found))
    return numbers == 0 or (numbers == 1 and found[0].isalpha() and len(found[0]) > 2)


def edge_rows(text: Text, request: Request) -> list[Row]:
    """Each edge's line, with the cells of its two ends and of its weight, if it has one."""
    named = _named_header(text)
    separator = delimiter((named or text.lines[-1])[1])
    rows = [Row(number, cells_of(line, separator)) for number, line in text.lines]
    header = named and Row(named[0], cells_of(named[1]))
    titles = [bool(separator and separator not in line) for _, line in text.lines]
    if header and _is_an_edge(header, rows, request):
        header = None
    count = (
        sum(row.line <= header.line for row in rows)
        if header
        else _count_headings(rows, titles, request)
    )
    headings, rows = rows[:count], rows[count:]
    margin = min(next((at for at, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    rows = [Row(line, cells[margin:]) for line, cells in rows]
    width = max(len(cells) for _, cells in rows)
    if headings and not (header or titles[count - 1]):
        header = headings[-1] if len(_trimmed(headings[-1].cells, width)) == width else None
    names = _trimmed(header.cells, width) if header else []
    columns = _columns(names, rows, request)
    if text.lines[-1][1].endswith("}"):  # networkx leaves out a weight of 1
        _check_widths(rows, range(2, 4))
    else:  # named columns that are not needed may be left empty
        _check_widths(rows, range(max(columns) + 1, max(width * bool(names), max(columns) + 1) + 1))
    edges = [Row(line, [cells[at] for at in columns if at < len(cells)]) for line, cells in rows]
    _check_hold_no_edges(headings, header, edges, width, request)
    return edges


def _trimmed(names: list[str], width: int) -> list[str]:
    """Without the empty names of a margin that the rows have too."""
    while len(names) > width and not names[0]:
        names = names[1:]
    return names


def _is_an_edge(header: Row, rows: list[Row], request: Request) -> bool:
    """Whether the names are nodes, as in a list of "u v", "v w" and so on."""
    others = {cell for line, cells in rows if line != header.line for cell in cells}
    ends = {name for name in header.cells if _role(name) in ("source", "target")}
    if header.line not in (row.line for row in rows):  # a comment
        return False
    if request.expected.header and header.line == rows[0].line:
        return False
    is_told = request.expected.header is False and request.expected.header_is_for_it
    return (is_told or bool(ends & others)) and node_number(rows[-1].cells[0]) is None


def _count_headings(rows: list[Row], titles: list[bool], request: Request) -> int:
    """The titles and the header, where no line names the ends. `titles` lack the separator."""
    expected, last = request.expected, [cell for cell in rows[-1].cells if cell]
    if node_number(last[0]) is not None:
        count = next((at for at, (_, cells) in enumerate(rows) if not is_prose(cells)), 0)
        if count:
            return count
    nodes = {cell for _, cells in rows[1:] for cell in cells}
    if titles[0] and nodes & set(rows[0].cells):
        titles = [False] * len(rows)
    count = next((at for at, row in enumerate(rows) if len(row.cells) > 1 and not titles[at]), 0)
    if len(rows) - count < 2:
        return count
    if expected.header is not None and expected.header_is_for_it and not count:
        return int(expected.header)
    return count + _first_is_header(rows[count:], expected.header)


def _first_is_header(rows: list[Row], header: bool | None) -> bool:
    """Whether it names the columns, or states the numbers of nodes and edges."""
    first, later = rows[0].cells, {cell for _, cells in rows[1:] for cell in cells[:2] if cell}
    numbers = [node_number(cell) for cell in later]
    if None in numbers:
        if later & set(first):
            return False
        if "weight" in map(_role, first) and not any(map(resembles_number, first)):
            return True
    else:
        top = max(each or 0 for each in numbers)
        states_size = first[1:] == [str(len(rows) - 1)] and node_number(first[0]) in (top, top + 1)
        if not states_size or len(rows) < 3:
            return False
    if header is None:
        raise ValueError(
            f"line {rows[0].line}: {rows[0].text} could be a header or an edge; "
            "--header or --no-header settles it"
        )
    return header


def _columns(names: list[str], rows: list[Row], request: Request) -> list[int]:
    """Those of the two ends, and of the weight if there is one."""
    width = max(len(cells) for _, cells in rows)
    table = [[cells[at] if at < len(cells) else "" for _, cells in rows] for at in range(width)]
    is_short = len(names) == width - 1 > 1  # as R writes a header
    roles = [*map(_role, names), *[None] * width][:width]
    if roles[0] != "index" and _has_unnamed_index(table, roles, is_short):
        names = ["", *names] if is_short else names
        roles = ["index", *(roles[:-1] if is_short else roles[1:])]
    for role in ("source", "target", "weight"):
        if roles.count(role) > 1:
            raise ValueError(f"two columns could be the {role}; {_REMEDY}")
    unknown = [at for at, role in enumerate(roles) if role is None]
    ends = [at for at, role in enumerate(roles) if role in ("source", "target")]
    if len(ends) == 2:
        ends.sort(key=lambda at: roles[at] == "target")
    elif len(unknown + ends) == 2 or (len(unknown + ends) == 3 and "weight" not in roles):
        ends = sorted(unknown + ends)[:2]
    else:
        raise ValueError(
            f"it is not clear which two of its {width} columns are the nodes; {_REMEDY}"
        )
    numeric = [at for at in unknown if at not in ends and any(map(finite_number, table[at]))]
    weights = [roles.index("weight")] if "weight" in roles else numeric
    if not names and not weights:
        weights = [at for at in unknown if at not in ends]  # to be refused for what it holds
    if "weight" not in roles and weights and weights != [max(ends) + 1]:
        raise ValueError(f"column {weights[-1] + 1} may or may not be the weight; {_REMEDY}")
    for at in sorted(set(range(width)) - {*ends, *weights}):
        name = f" ({names[at]!r})" if at < len(names) and names[at] else ""
        request.notes.append(f"skipped column {at + 1}{name}")
    return ends + weights


def _has_unnamed_index(table: list[list[str]], roles: list[str | None], is_short: bool) -> bool:
    """Whether a first column that counts the rows is no end of an edge."""
    first, *rest = ([node_number(cell) for cell in column] for column in table)
    start = first[0]
    if len(rest) < 2 or start not in (0, 1) or first != list(range(start, start + len(first))):
        return False
    if roles[0] is not None and not is_short:
        return False
    if len(rest) > 2 or {"source", "target"} <= set(roles[1:]):
        return True
    if not any(map(resembles_number, table[1] + table[2])):  # the nodes have names
        return True
    if None in rest[0] + rest[1] or "weight" in roles or len(first) < 2:
        return False
    pairs = {frozenset(ends) for ends in zip(*rest, strict=True)}
    is_simple = len(pairs) == len(first) and all(len(ends) == 2 for ends in pairs)
    # Read as two ends and a weight, a loop or a weight of 0 would be odd.
    is_odd = 0 in rest[1] or any(a == b for a, b in zip(first, rest[0], strict=True))
    if is_short and is_odd and is_simple:
        return True
    if is_simple and (is_odd or is_short):
        raise ValueError(f"column 1 could be an index or a node; {_REMEDY}")
    return False


def _check_widths(rows: list[Row], allowed: range) -> None:
    for line, cells in rows:
        if len(cells) not in allowed:
            raise ValueError(f"line {line} has {len(cells)} cells, and an edge needs {allowed[0]}")


def _check_hold_no_edges(
    headings: list[Row], header: Row | None, edges: list[Row], width: int, request: Request
) -> None:
    nodes = {cell for _, cells in edges for cell in cells[:2]}
    for row in headings:
        cells, is_header = [cell for cell in row.cells if cell], row == header
        is_settled = row is headings[-1] and request.expected.header
        is_like_a_row = len(cells) in (width, 2, 3) and not any(" " in cell for cell in cells)
        is_title = bool(_TITLE.fullmatch(cells[0])) or _names_the_ends(cells)
        states_size = row is headings[-1] and not is_prose(cells)
        others = {cell for other in headings if other is not row for cell in other.cells}
        is_linked = bool(nodes & set(cells)) or (len(cells) == width and bool(others & set(cells)))
        is_data = is_like_a_row and (is_linked or not is_prose(cells))
        if is_data and not (is_title or is_settled or states_size):
            raise ValueError(
                f"line {row.line}: {row.text} seems to be an edge, but is not like the rows below "
                "it; write it as they are written, or start it with # if it is a title"
            )
        kind = "a header" if is_header else "a title"
        request.notes.append(f"skipped line {row.line} as {kind} ({row.text})")
