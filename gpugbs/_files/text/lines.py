"""Turn a file's bytes into numbered lines of text, and set its comments aside."""

import math
import re
import unicodedata
from typing import NamedTuple, TypeAlias

from charset_normalizer import from_bytes

Line: TypeAlias = tuple[int, str]  # its number in the file, and its text

# Numbers say little about a language, so the choice is kept to the encodings that could matter.
# Other code pages differ from these only in letters, and keep different names apart all the same.
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_16", "utf_8", "cp1252", "latin_1"]
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width digits and letters
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys(map(ord, "−–"), ord("-")),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),  # invisible marks
}
# These are no comments: a name like C#, a spreadsheet's #N/A or #####, and Julia's fraction 1//2.
_HASH = r"#(?!N/A|[A-Z/0]+[!?]|[A-Z#]+\"?[,;\t]\W*\d)"
_COMMENT = re.compile(
    rf'(^"{_HASH}|(?<!#)(?<![^\W\d]){_HASH}|(?<![\d:])//|(?<!:)//(?!\d)|^\s*%|\s%\s*[^\s,;]).*'
)


class NoTable(ValueError):
    """An error that no later line of the file could put right."""


class Text(NamedTuple):
    """A file's lines of content, and apart from them the comments that fill a whole line."""

    lines: list[Line]
    comments: list[Line]


def decode(data: bytes) -> str:
    """Return the bytes as text. Where they are valid UTF-8, that wins over a code page."""
    matches = from_bytes(data, cp_isolation=_WIDE if 0 in data[:4] else _NARROW, threshold=math.inf)
    match = max(matches, key=lambda each: each.encoding == "utf_8", default=None)
    if match is None or "\0" in (text := str(match)):
        raise NoTable("it is neither text nor a .npy, .npz, MATLAB, HDF5 or .xlsx file")
    return text.strip("\ufeff\x1a")


def plain(text: str) -> str:
    """Replace typographic digits, spaces and minus signs by their ASCII forms."""
    return unicodedata.normalize("NFC", text).translate(_PLAIN)


def numbered_lines(text: str) -> list[Line]:
    """Return all lines but empty rows, Excel's line "sep=;" and Markdown's fences."""
    return [
        (number, line)
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if line.strip(' \t,;|"') and not re.match(r"(?i)sep=.?[\s,;]*$|```\w*\s*$", line)
    ]


def split_lines(text: str) -> Text:
    """Separate a table's lines from its comments, which begin with #, % or //."""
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
