"""Cut the lines of an edge list into cells.

Unlike a table, an edge list holds names, and a name may contain #, % or //. So these marks start
a comment only at the start of a line, after a space, or straight after the numbers of an edge.
"""

import ast
import re
from typing import NamedTuple

from gpugbs._files.text.cells import join_spaced_complex, resembles_number, split, words
from gpugbs._files.text.lines import numbered_lines, quoted

_MARK = r"(?:#|%|//)"
_COMMENT_LINE = re.compile(rf'\s*{_MARK}|"{_MARK}[^"]*"[\s,;]*$')
_QUOTES_OR_COMMENT = re.compile(rf'"[^"]*"|(\s{_MARK})')
_NUMBERS = re.compile(r"\s*\d+[\s,;]+\d[\d\s,;.eE+-]*?(?=#|//|;*$)")  # an edge of numbers alone
_QUOTES_OR_TUPLE = re.compile(r'"[^"]*"|(?<![^\s,;|])(\((?:[^()"]|\([^()"]*\))*\))(?![^\s,;|])')
# networkx ends each line with a dictionary of the edge's attributes.
_ATTRIBUTES = re.compile(r"""([\s,;|])("?)(\{\s*(?:['"\d][^:]*:.*)?\})\2[\s,;]*(?:#[^}]*)?$""")
_RULE = re.compile(r"[\s|:+-]*---[\s|:+-]*")  # as under a Markdown header
_SEPARATORS = ";\t,|"
_TWO_MARKS = re.compile(r'(?<![^\r\n])[ \t]*[,;|"]+[ \t]+[,;|"]+[ \t]*(?![^\r\n])')


class InDoubt(ValueError):
    """The lines make an edge list both with and without their first row or column."""


class Row(NamedTuple):
    """One line of an edge list."""

    line: int
    text: str  # as it is written
    cells: list[str]
    attributes: str = ""  # the dictionary that ends it, if there is one

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def place(self) -> str:
        """The line's number and text, with which a message about the row begins."""
        return f"line {self.line}: {quoted(self.text)}"

    @property
    def is_prose(self) -> bool:
        """Whether the row is text, as "source target" and "Graph 3" are, but "O 3" is not."""
        found = words(" ".join(self.cells))
        numbers = sum(map(resembles_number, found))
        if all(word.isdecimal() for word in found):  # even if they look like years
            return not found
        return numbers == 0 or (numbers == 1 and found[0].isalpha() and len(found[0]) > 2)


def lines_and_comments(content: str) -> tuple[list[Row], list[Row]]:
    """Return the lines of content and those of comments, each cut at its own likely separator."""
    lines = [
        (number, line) for number, line in numbered_lines(content) if not _RULE.fullmatch(line)
    ]
    rows, comments = [], []
    ends_alike = all(line.rstrip()[-1] in ",;" for _, line in lines[-8:])
    for number, line in lines:
        line = line.rstrip(" \t,;" if ends_alike else " \t")
        if _COMMENT_LINE.match(line):
            bare = line.strip('" \t,;').lstrip("#%/ \t")
            comments.append(cut(number, bare, separator_of(bare))._replace(text=line))
        else:
            rows.append(cut(number, line, separator_of(line)))
    return [row for row in rows if row.cells or row.attributes], comments


def check_empty_rows(content: str) -> None:
    """Refuse a line like "; ;;" in a list whose cells are separated by spaces or tabs.

    Such a line would be skipped as an empty row, but it could be an edge between two odd names.
    """
    for match in _TWO_MARKS.finditer(content):
        if set(match[0].split()) != {'""'}:
            raise ValueError(
                f"the line {quoted(match[0])} could be an edge or an empty row; delete it, or give "
                "the nodes names that have a letter or a digit"
            )


def without_comment(line: str) -> str:
    """Return the line up to a comment that stands outside quotes."""
    if not any(mark in line for mark in "#%/;"):  # as in most lines, so this saves time
        return line
    if numbers := _NUMBERS.match(line):
        return numbers[0]
    marks = (match.start() for match in _QUOTES_OR_COMMENT.finditer(line) if match[1])
    return line[: next(marks, None)]


def separator_of(line: str) -> str | None:
    """Return the likely separator of a line. None stands for any white space."""
    if "{" in line and (attributes := _ATTRIBUTES.search(line)):
        if attributes[1] != " ":
            return attributes[1]
        if not re.search(r"([,;|]) .*\1$", line := line[: attributes.start()]):
            return None
    line = re.sub(r'"[^"]*"', "_", _quote_tuples(without_comment(line))).strip(" \t,;|")
    return next((each for each in _SEPARATORS if each in line), None)


def cut(number: int, line: str, separator: str | None, keeps_marks: bool = False) -> Row:
    """Cut a line into cells. A tuple is one cell. With `keeps_marks`, nothing is a comment."""
    rest, attributes = line, ""
    if "{" in line and (match := _ATTRIBUTES.search(line)):
        rest, attributes = (
            line[: match.start()],
            match[3].replace('""', '"') if match[2] else match[3],
        )
    elif not keeps_marks:
        rest = without_comment(line)
    rest = _quote_tuples(rest)
    if separator == "\t" and "\t" not in rest and not re.search(r'[^\W\deE]|"', rest):
        separator = None  # among numbers, spaces serve as well as tabs
    return Row(number, line, split(join_spaced_complex(rest), separator), attributes)


def _quote_tuples(line: str) -> str:
    """Put quotes around each tuple, like (0, 1), so that it is not cut at its commas."""
    if "(" not in line:
        return line
    return _QUOTES_OR_TUPLE.sub(
        lambda match: f'"{match[1]}"' if re.search(r", |\d,[-+.\d]", match[1] or "") else match[0],
        line,
    )


def attributes_of(row: Row) -> dict[str, str]:
    """Return the text of each of the row's attributes. Nothing in them is evaluated."""
    try:
        tree = ast.parse(row.attributes or "{}", mode="eval").body
    except SyntaxError:
        tree = None
    if not isinstance(tree, ast.Dict):
        raise ValueError(
            f"{row.place} ends in attributes that cannot be read; save the graph with "
            "networkx.write_weighted_edgelist"
        )
    pairs = zip(tree.keys, tree.values, strict=True)
    return {ast.unparse(key).strip("'"): ast.unparse(value) for key, value in pairs if key}
