"""Turn a file's bytes into numbered lines of text, and set its comments aside."""

import math
import re
import unicodedata
from typing import NamedTuple, TypeAlias

from charset_normalizer import from_bytes

Line: TypeAlias = tuple[int, str]  # its number in the file, and its text

# The library guesses an encoding from the text's language, about which a table of numbers says
# little. So it may choose only among those below. Other code pages differ from these only in
# letters: a column's name may come out misspelt, but different names stay different. _WIDE serves
# a file with a zero byte near its start, and _NARROW any other. UTF-16 is in both lists, since a
# text that begins with letters such as Chinese ones need have no such byte.
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_16", "utf_8", "cp1252", "latin_1"]
# This table for str.translate maps characters to their ASCII forms, or to None to delete them.
# Unicode's full-width forms lie 0xFEE0 above ASCII's. The second entry lists the no-break, thin and
# other special spaces, and the last has the byte-order mark, the zero-width space and DOS's mark
# for the end of a file.
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width digits and letters
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys(map(ord, "−–"), ord("-")),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),  # invisible marks
}
# These are no comments: a name like C#, a spreadsheet's #N/A or #####, and Julia's fraction 1//2.
# The pattern is a # that does not begin #N/A, an error like #DIV/0! or #REF!, or a cell like #NV or
# ##### with a separator and a number after it. #NV is the German #N/A, and ##### is what a
# spreadsheet shows in too narrow a column.
_HASH = r"#(?!N/A|[A-Z/0]+[!?]|[A-Z#]+\"?[,;\t]\W*\d)"
# A comment runs to the end of the line. Its start is one of these, in the pattern's order:
# - a quote and # at the start of the line, as a spreadsheet saves the comment # a, b;
# - a # that follows neither a letter nor another #, as in "1,2 # note" or "1,2#note";
# - // (two alternatives), unless it follows a colon as in http://a, or stands between digits;
# - % at the start of the line, or after a space and before more text, as in "1 2 % note". The
#   percentages in "50%,1" and "50 %,1" are no comments.
_COMMENT = re.compile(
    rf'(^"{_HASH}|(?<!#)(?<![^\W\d]){_HASH}|(?<![\d:])//|(?<!:)//(?!\d)|^\s*%|\s%\s*[^\s,;]).*'
)


class NoTable(ValueError):
    """An error that no later line of the file could put right.

    `forms.check_start` reads the start of a large file as a trial, and lets only this error refuse
    it.
    """


class Text(NamedTuple):
    """A file's lines of content, and apart from them the comments that fill a whole line."""

    lines: list[Line]
    comments: list[Line]


def decode(data: bytes) -> str:
    """Return the bytes as text. Where they are valid UTF-8, that wins over a code page."""
    # UTF-16 and UTF-32 write an ASCII character with zero bytes, so a zero among the first four
    # bytes means one of those. `cp_isolation` lists the encodings to try, and the infinite
    # `threshold` keeps the library from rejecting a text because it looks unlike any language.
    matches = from_bytes(data, cp_isolation=_WIDE if 0 in data[:4] else _NARROW, threshold=math.inf)
    match = max(matches, key=lambda each: each.encoding == "utf_8", default=None)
    # The message names the binary formats, since the caller has ruled those out already. Real text
    # has no NUL character.
    if match is None or "\0" in (text := str(match)):
        raise NoTable("it is neither text nor a .npy, .npz, MATLAB, HDF5 or .xlsx file")
    # These are the byte-order mark, and DOS's mark for the end of a file.
    return text.strip("\ufeff\x1a")


def plain(text: str) -> str:
    """Replace typographic digits, spaces and minus signs by their ASCII forms."""
    return unicodedata.normalize("NFC", text).translate(_PLAIN)


def numbered_lines(text: str) -> list[Line]:
    """Return all lines but empty rows, Excel's line "sep=;" and Markdown's fences.

    Lines are numbered from 1. An empty row has only separators and quotes, like ",,". A fence is a
    line like ```csv, which comes along when a table is copied from Markdown.
    """
    return [
        (number, line)
        # A line ends in LF, CR or CR LF, or in CR CR LF if its end was converted twice.
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if line.strip(' \t,;|"') and not re.match(r"(?i)sep=.?[\s,;]*$|```\w*\s*$", line)
    ]


def split_lines(text: str) -> Text:
    """Separate a table's lines from its comments, which begin with #, % or //.

    A comment after data is dropped. One that fills a line is kept without its mark, since it may
    name the columns: "# a, b" gives "a, b". A line of data also loses any semicolons at its end,
    such as those that close MATLAB's rows.
    """
    lines, comments = [], []
    for number, line in numbered_lines(text):
        if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
            if not line.strip():
                comments.append((number, comment[0].lstrip('"#%/ \t').rstrip('" \t')))
        if line.strip(' \t,;|"'):
            lines.append((number, line.rstrip(" \t;")))
    return Text(lines, comments)


def quoted(text: str) -> str:
    """Return a line or cell as a message shows it: in quotes, and at most 40 characters long."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:39] + "…")
