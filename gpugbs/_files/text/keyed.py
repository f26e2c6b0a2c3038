"""Read arrays that have names, from a JSON object, a Python dictionary or Octave's text.

A `Request` (`_files/request.py`) holds the name that the user gave as FILE:NAME, if any. Its
`choose` takes the shape of each array, and returns the name of the one that is meant. Without a
name from the user, that is the only array with more than one entry.

A `Text` holds a file's `lines` of content and its `comments`, each as a line number and a text.
`finite_number` gives a string's value, or None if it is no finite number. `real_if_possible` drops
an array's imaginary part if all of that is zero.
"""

import ast
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import COMPLEX_PARTS, Request
from gpugbs._files.text import table
from gpugbs._files.text.cells import finite_number, real_if_possible
from gpugbs._files.text.lines import Text

# Octave writes these types as plain rows of numbers. Examples are "matrix", "float complex matrix"
# and "int32 scalar". Others, like "sparse matrix" or "diagonal matrix", have another layout.
_OCTAVE_TABLES = re.compile(r"(global )?(float )?(complex )?(matrix|scalar)|bool|u?int\d+ scalar")


def is_object(text: str) -> bool:
    """Return whether the text begins with a bracket, and has a key in quotes.

    `{"U": [[0.1]]}` and `[[{"re": 0, "im": 1}]]` qualify, but Mathematica's `{{1, 2}}` does not.
    The key is looked for only near the start, to save time on a large file.
    """
    has_key = re.search(r"\{\s*[\"'][^\n{]*?[\"']\s*:", text[:100_000])
    return bool(has_key and re.match(r"\s*[\[{]", text))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a JSON object. A repeated key is refused, where json would keep its last value."""
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("a name stands twice in one object; give each array a name of its own")
    return members


def _array(value: Any) -> Array | None:
    """Return the value as a rectangular array, or None. {"re": …, "im": …} is complex."""
    if isinstance(value, str):
        # JSON has no complex numbers, so they may be strings like "0.1+0.5j". One like "1,5" could
        # be a list or a decimal, and is not read.
        found = finite_number(value) if "," not in value else None
        return None if found is None else np.array(found)
    if isinstance(value, dict):
        # The keys must be just one of the pairs of names, like "re" and "im" or "real" and "imag".
        keys = next((pair for pair in COMPLEX_PARTS if set(pair) == value.keys()), ())
        parts = _array([value[key] for key in keys]) if keys else None
        return None if parts is None else parts[0] + 1j * parts[1]
    try:
        array = np.array(value)
    except ValueError:
        return None
    # These kinds are bool, signed and unsigned integer, float and complex. Any other list has
    # strings or objects in it, and is converted item by item.
    if array.dtype.kind in "biufc":
        return array
    items = [_array(item) for item in value] if isinstance(value, list | tuple) else [None]
    shapes = {None if item is None else item.shape for item in items}
    return None if None in shapes or len(shapes) > 1 else np.array(items)


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield every value that holds numbers, with the keys that lead to it joined by dots.

    `name` holds the keys so far, and is "" at the top. `{"pump": {"s": [1, 2]}}` yields "pump.s"
    with [1, 2]. A pair of real and imaginary parts is one value. A string is read as a number only
    within a list or such a pair.
    """
    if isinstance(value, dict):
        if any(set(pair) == value.keys() for pair in COMPLEX_PARTS):
            yield name, value
        else:
            for key, member in value.items():
                yield from _members(f"{name}.{key}" if name else str(key), member)
    elif isinstance(value, int | float | complex) or (
        isinstance(value, list | tuple) and _holds_a_number(value)
    ):
        yield name, value


def _holds_a_number(value: Any) -> bool:
    """Return whether there is a number anywhere inside the value."""
    if isinstance(value, list | tuple | dict):
        return any(map(_holds_a_number, value.values() if isinstance(value, dict) else value))
    return _array(value) is not None


def read_object(text: str, request: Request) -> Array:
    """Return the array that the request names, or else the object's only array."""
    try:
        stored = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        try:
            stored = ast.literal_eval(text.strip())  # evaluates nothing but literals
        except (ValueError, SyntaxError):
            raise ValueError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    if isinstance(stored, dict) and "nodes" in stored and {"links", "edges"} & stored.keys():
        raise ValueError("it is a node-link graph; save it with networkx.write_graphml")
    arrays = {name: _array(value) for name, value in _members("", stored)}
    # The whole text is a single array without a name, so the user may not give one.
    if "" in arrays:
        request.refuse_a_name()
    # A list that is damaged still counts, so that another is not taken in its place.
    # It gets the shape (2,), since `choose` passes over single numbers.
    key = request.choose({name: (2,) if a is None else a.shape for name, a in arrays.items()})
    if (array := arrays[key]) is None:
        raise ValueError(f"{key or 'it'} is not a rectangular array of numbers")
    return real_if_possible(array)


def is_octave(text: Text) -> bool:
    """Return whether the first comments state a variable's name and type, as Octave's do.

    Those are "# name: U" and then "# type: matrix". `text.comments` holds each comment's line
    number and its text without the #. The first eight are searched, since a few others may come
    first.
    """
    starts = [comment.partition(": ")[0] for _, comment in text.comments[:8]]
    return any(starts[at : at + 2] == ["name", "type"] for at in range(8))


def read_octave(text: Text, request: Request) -> Array:
    """Return one variable. Each has comments with its name, type and size, and then its rows.

    The comments are like "# name: U", "# type: matrix", "# rows: 2" and "# columns: 2". Strings
    and structures are passed over. The option -v7, which the errors advise, makes Octave save
    MATLAB's binary format instead of text.
    """
    starts = [number for number, comment in text.comments if comment.startswith("name: ")]
    # Each name maps to what its comments state, like {"name": "U", "rows": "2"}, and to its rows.
    variables: dict[str, tuple[dict[str, str], Text]] = {}
    for start, stop in zip(starts, [*starts[1:], np.inf], strict=True):
        notes = dict(line.partition(": ")[::2] for at, line in text.comments if start <= at < stop)
        lines = [line for line in text.lines if start < line[0] < stop]
        if notes["name"] in variables:
            raise ValueError(f"line {start}: a name stands twice; save it with the option -v7")
        if lines and not notes.get("type", "").endswith(("string", "struct")):
            variables[notes["name"]] = notes, Text(lines, [])

    def shape(notes: dict[str, str]) -> tuple[int, ...]:
        """Return the stated shape, or (2,) for an array that states no rows.

        `choose` then does not pass that array over as a single number, and take another instead.
        """
        if "rows" in notes:
            return int(notes["rows"]), int(notes["columns"])
        return (1, 1) if notes["type"].endswith(("scalar", "bool")) else (2,)

    notes, rows = variables[request.choose({key: shape(v[0]) for key, v in variables.items()})]
    # Octave states "ndims" in place of rows and columns for an array that it lists entry by entry.
    if not _OCTAVE_TABLES.fullmatch(notes["type"]) or "ndims" in notes:
        raise ValueError(
            f"line {rows.lines[0][0]}: Octave wrote {notes['name']} as a {notes['type']}, which is "
            "no plain table; save it with the option -v7"
        )
    # `table.read` parses rows of numbers, and `request.expected` guides its guesses about headers
    # and labels. These rows have neither, so it is told to expect samples of any length, as if with
    # the flag --no-header. `header_is_for_it` says that the flag is meant for this very file.
    plain = replace(
        request.expected, kind="samples", length=None, header=False, header_is_for_it=True
    )
    array = table.read(rows, replace(request, expected=plain))
    if array.shape != shape(notes):
        raise ValueError(
            f"{notes['name']} has the shape {array.shape}, not {shape(notes)} as stated"
        )
    return array
