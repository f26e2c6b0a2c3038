"""Cut the lines of an edge list into cells.

Unlike a table, an edge list holds names, and a name may contain #, % or //. So these marks start
a comment only at the start of a line or after a space. # and // also do so straight after the
numbers of an edge.

A *separator* is one of `_SEPARATORS`, or None for any white space.

`quoted` gives a text as a message shows it, in quotes and cut to 40 characters.
"""

import ast
import re
from typing import NamedTuple

from gpugbs._files.text.cells import join_spaced_complex, resembles_number, split, words
from gpugbs._files.text.lines import numbered_lines, quoted

_MARK = r"(?:#|%|//)"
# The line begins with a mark, or it is a comment that a spreadsheet has quoted, like `"# a, b",,`.
# The line `"#a",b` is an edge.
_COMMENT_LINE = re.compile(rf'\s*{_MARK}|"{_MARK}[^"]*"[\s,;]*$')
# This and `_QUOTES_OR_TUPLE` match quoted text only to step over it. Group 1 is what is sought.
_QUOTES_OR_COMMENT = re.compile(rf'"[^"]*"|(\s{_MARK})')
# This matches "0,2" in "0,2#first", and "2,3" in "2,3;".
_NUMBERS = re.compile(r"\s*\d+[\s,;]+\d[\d\s,;.eE+-]*?(?=#|//|;*$)")  # an edge of numbers alone
# A tuple fills a whole cell, and may hold other tuples one level deep, like ((0, 1), 2).
_QUOTES_OR_TUPLE = re.compile(r'"[^"]*"|(?<![^\s,;|])(\((?:[^()"]|\([^()"]*\))*\))(?![^\s,;|])')
# networkx ends each line with a dictionary of the edge's attributes.
# An example is `0 1 {'weight': 0.5}`, or `0 1 {}`. The groups are the separator before it, the
# double quote if CSV has put one around it, and the dictionary itself. A comment may follow.
_ATTRIBUTES = re.compile(r"""([\s,;|])("?)(\{\s*(?:['"\d][^:]*:.*)?\})\2[\s,;]*(?:#[^}]*)?$""")
_RULE = re.compile(r"[\s|:+-]*---[\s|:+-]*")  # as under a Markdown header
# The first of these that a line has is its separator. Commas come after semicolons and tabs, since
# they may be decimal commas, as in "0;1;0,5".
_SEPARATORS = ";\t,|"
# This is a whole line of two words that consist of separators or quotes, like "; ;;".
_TWO_MARKS = re.compile(r'(?<![^\r\n])[ \t]*[,;|"]+[ \t]+[,;|"]+[ \t]*(?![^\r\n])')


class InDoubt(ValueError):
    """The lines make an edge list both with and without their first row or column.

    The first row could be a header or an edge, or the first column an index or a node. The modules
    that judge those raise this error, which asks the user to settle it.
    """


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
        """Whether the row is text, as "source target" and "Graph 3" are, but "O 3" is not.

        Text has no word that resembles a number, or has one and begins with a word of three or more
        letters. A shorter word could be a node, or a mistyped digit.
        """
        # `words` cuts at anything that could be a separator, but not at a decimal comma.
        # `resembles_number` accepts numbers, formulas like 1/2 and slips like O.l, but no dates or
        # years, which are common in titles.
        found = words(" ".join(self.cells))
        numbers = sum(map(resembles_number, found))
        if all(word.isdecimal() for word in found):  # even if they look like years
            return not found  # whole numbers are no text, but a row without words counts as text
        return numbers == 0 or (numbers == 1 and found[0].isalpha() and len(found[0]) > 2)


def lines_and_comments(content: str) -> tuple[list[Row], list[Row]]:
    """Return the lines of content and those of comments, each cut at its own likely separator.

    A comment's `cells` are those after its mark, so that "# from to" can serve as a header. Its
    `text` keeps the mark.
    """
    # `numbered_lines` counts from 1. It skips rows of nothing but separators and quotes, Excel's
    # line "sep=;" and Markdown's fences.
    lines = [
        (number, line) for number, line in numbered_lines(content) if not _RULE.fullmatch(line)
    ]
    rows, comments = [], []
    # Some programs end every line with a separator, which is then stripped. The last eight lines
    # are a sample, of a chosen size. It is taken at the end, where there are no titles.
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
        # A line of empty quotes, `"" ""`, is an empty row for certain.
        if set(match[0].split()) != {'""'}:
            raise ValueError(
                f"the line {quoted(match[0])} could be an edge or an empty row; delete it, or give "
                "the nodes names that have a letter or a digit"
            )


def without_comment(line: str) -> str:
    """Return the line up to a comment that stands outside quotes.

    "a b #note" gives "a b", while "C# Go" stays whole. An edge of numbers also loses any semicolons
    at its end.
    """
    if not any(mark in line for mark in "#%/;"):  # as in most lines, so this saves time
        return line
    if numbers := _NUMBERS.match(line):
        return numbers[0]
    marks = (match.start() for match in _QUOTES_OR_COMMENT.finditer(line) if match[1])
    return line[: next(marks, None)]


def separator_of(line: str) -> str | None:
    """Return the likely separator of a line. None stands for any white space."""
    # The character before networkx's dictionary is the separator. If that is a space, it may only
    # pad another separator, as in "a, b, {}", which must then stand after both nodes.
    if "{" in line and (attributes := _ATTRIBUTES.search(line)):
        if attributes[1] != " ":
            return attributes[1]
        if not re.search(r"([,;|]) .*\1$", line := line[: attributes.start()]):
            return None
    # Separators within quotes or tuples, or at either end of the line, do not count.
    line = re.sub(r'"[^"]*"', "_", _quote_tuples(without_comment(line))).strip(" \t,;|")
    return next((each for each in _SEPARATORS if each in line), None)


def cut(number: int, line: str, separator: str | None, keeps_marks: bool = False) -> Row:
    """Cut a line into cells. A tuple is one cell. With `keeps_marks`, nothing is a comment.

    `keeps_marks` lets a caller try whether a seeming comment is part of a name, as in "b,Issue #5".
    `number` is the line's number. A dictionary at the end is no cell, but becomes the `attributes`.
    """
    rest, attributes = line, ""
    if "{" in line and (match := _ATTRIBUTES.search(line)):
        # Within a quoted cell, CSV doubles each double quote.
        rest, attributes = (
            line[: match.start()],
            match[3].replace('""', '"') if match[2] else match[3],
        )
    elif not keeps_marks:
        rest = without_comment(line)
    rest = _quote_tuples(rest)
    # The line has no tab, no quote, and no letter but the e of an exponent.
    if separator == "\t" and "\t" not in rest and not re.search(r'[^\W\deE]|"', rest):
        separator = None  # among numbers, spaces serve as well as tabs
    # `join_spaced_complex` turns 1 + 2i into 1+2i. `split` does not cut within double quotes,
    # strips each cell, and drops the empty cells at the end.
    return Row(number, line, split(join_spaced_complex(rest), separator), attributes)


def _quote_tuples(line: str) -> str:
    """Put quotes around each tuple, like (0, 1), so that it is not cut at its commas.

    The nodes of networkx's grids are such tuples. Brackets count as one only if they hold a comma
    before a space or between numbers, so (1+2j) and (a,b) stay as they are.
    """
    if "(" not in line:
        return line
    return _QUOTES_OR_TUPLE.sub(
        lambda match: f'"{match[1]}"' if re.search(r", |\d,[-+.\d]", match[1] or "") else match[0],
        line,
    )


def attributes_of(row: Row) -> dict[str, str]:
    """Return the text of each of the row's attributes. Nothing in them is evaluated.

    `{'weight': 0.5}` gives {"weight": "0.5"}. Python's parser is used because the dictionary may
    hold a call, like np.float64(0.5), which is no JSON.
    """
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
    # An item like **other has the key None, and is skipped.
    return {ast.unparse(key).strip("'"): ast.unparse(value) for key, value in pairs if key}
