"""Bytes as lines of content, with their comments set aside."""

import codecs
import re
import unicodedata
from typing import NamedTuple, TypeAlias

Line: TypeAlias = tuple[int, str]  # its number in the file, and its text

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN = str.maketrans("−–", "--", "\ufeff\u200b\x1a")  # typographic minus signs, and stray marks
# A spreadsheet's #N/A or ##### stands for a cell, and Julia's 1//2 is a fraction.
_HASH = r"#(?!N/A|[A-Z/0]+[!?]|[A-Z#]+\"?[,;\t]\W*\d)"
_COMMENT = re.compile(rf'(^"{_HASH}|(?<!#){_HASH}|(?<!\d)//|//(?!\d)|^\s*%|\s%\s*[^\s,;]).*')


class NoTable(ValueError):
    """An error that no later line of the file could put right."""


class Text(NamedTuple):
    lines: list[Line]
    comments: list[Line]  # those that fill a line


def decode(data: bytes, whole: bool = True) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, final=whole)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # code pages differ only outside the numbers
    if "\0" in text:
        raise NoTable("it is neither text nor a .npy, .npz or MATLAB file")
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).translate(_PLAIN)


def split_lines(text: str) -> Text:
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        if ("#" in line or "%" in line or "//" in line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
            if not line.strip():
                comments.append((number, comment[0].lstrip('"#%/ \t').rstrip('" \t')))
        if line.strip(' \t,;|"') and not line.lower().startswith(("sep=", "```")):
            lines.append((number, line.rstrip(" \t;")))
    return Text(lines, comments)


def quoted(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:39] + "…")
