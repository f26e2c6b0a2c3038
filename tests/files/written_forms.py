"""Random arrays, written as text in the ways that programs and people write them."""

import io
import json

import numpy as np
import scipy.io
import scipy.sparse

from gpugbs._files.request import Expected

TITLES = [
    "Run number 3",
    "Transfer matrix",
    "Run of 2026-01-05, café",
    "Pump at 1.65 W and room temperature",
    "3×3 Matrix{Float64}:",
    "Results [a.u.]",
    "Measured on the bench, January 5 2026",
    "# saved by numpy",
    "% 1,2,3",
    "date,2026-01-05",
]


def random_array(random):
    """An array, and what a flag would expect of it."""
    kind = random.choice(["transfer", "transfer", "square", "graph", "vector", "samples"])
    rows, columns = random.integers(2, 7, size=2)
    if kind == "samples":
        array = random.poisson(0.7, (rows, columns))
        array[0, 0] = array[0, 1]  # so that the first shot is no header
        return array, Expected(kind, columns)
    if kind == "graph":
        upper = np.triu(random.random((rows + 1, rows + 1)) < 0.6, 1) | np.eye(
            rows + 1, k=1, dtype=bool
        )
        return (upper | upper.T).astype(int), Expected(kind)
    shape = {"square": (rows, rows), "vector": [(rows, 1), (1, rows)][random.integers(2)]}
    array = random.uniform(-0.25, 0.25, shape.get(kind, (rows, columns)))
    if kind != "square" and random.random() < 0.4:
        array = array + 1j * random.uniform(-0.25, 0.25, array.shape)
    array = array.round(random.integers(2, 7))
    return array + array.T if kind == "square" else array, Expected(
        kind, rows if kind == "vector" else None
    )


def _cells(array, random, styles):
    if array.dtype.kind == "i":
        return [[str(value) for value in row] for row in array.tolist()]
    real = random.choice(["{:.6f}", "{:.8e}", "{!r}"])
    style = random.choice(styles) if array.dtype.kind == "c" else "{}"

    def cell(z):
        imaginary = real.format(abs(z.imag))
        sign = "-" if z.imag < 0 else "+"
        return style.format(real.format(z.real), sign, imaginary, real.format(z.imag))

    return [[cell(complex(value)) for value in row] for row in array.tolist()]


def _delimited(array, random):
    delimiter = random.choice([",", ", ", ";", "\t", " ", "   ", " | "])
    rows = _cells(array, random, ["{}{}{}j", "({}{}{}j)", "{}{}{}i", "{} {} {}im", "({0},{3})"])
    if (
        delimiter in ";\t"
        and array.dtype.kind == "f"
        and min(array.shape) > 1
        and random.random() < 0.3
    ):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if array.dtype.kind != "c" and random.random() < 0.1:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    name, first = random.choice(["m{}", "mode_{}", "q[{}]"]), random.integers(2)
    header = [name.format(column + first) for column in range(array.shape[1])]
    style = random.choice(
        ["plain", "plain", "header", "comment", "named", "index", "pandas", "rows"]
    )
    if style == "pandas" and delimiter in ",;\t":
        header = ["", *map(str, range(array.shape[1]))]
    elif style in ("index", "named", "pandas"):
        header = ["index", *header]
    if style in ("index", "pandas"):
        rows = [[str(index), *row] for index, row in enumerate(rows, first)]
    elif style in ("named", "rows"):
        rows = [[f"out{index}", *row] for index, row in enumerate(rows, first)]
    ending = delimiter * (random.random() < 0.15)
    above = {"plain": [], "rows": [], "comment": ["# " + delimiter.join(header)]}
    return above.get(style, [delimiter.join(header)]), [
        delimiter.join(row) + ending for row in rows
    ]


def _bracketed(array, random):
    style = random.choice(["python", "matlab", "mathematica", "rows", "numpy", "repr"])
    if style in ("numpy", "repr"):
        return [], (str if style == "numpy" else repr)(array).splitlines()
    if style == "matlab":
        rows = [" ".join(row) for row in _cells(array, random, ["{}{}{}i", "{} {} {}i"])]
        return [], ("T = [" + random.choice(["; ", "\n", ";\n"]).join(rows) + "];").splitlines()
    units = ["{} {} {}*I"] if style == "mathematica" else ["{}{}{}j", "({}{}{}j)"]
    rows = [f"[{', '.join(row)}]" for row in _cells(array, random, units)]
    if style == "rows":
        return [], rows
    text = "[" + random.choice([", ", ",\n "]).join(rows) + "]"
    if style == "mathematica":
        text = text.replace("[", "{").replace("]", "}").replace("e", "*^")
    return [], text.splitlines()


def _self_describing(array, random):
    style = random.choice(["json", "keyed", "market", "octave"])
    if style == "market":
        file = io.BytesIO()
        scipy.io.mmwrite(file, random.choice([np.asarray, scipy.sparse.coo_array])(array))
        return [], file.getvalue().decode().splitlines()
    if style == "octave":
        kind = "complex matrix" if array.dtype.kind == "c" else "matrix"
        notes = ["name: T", f"type: {kind}", f"rows: {len(array)}", f"columns: {array.shape[1]}"]
        rows = _cells(array, random, ["({0},{3})"])
        return [f"# {note}" for note in notes], [" " + " ".join(row) for row in rows]
    value = array.tolist()
    if array.dtype.kind == "c":
        value = {"re": array.real.tolist(), "im": array.imag.tolist()}
    value = {"note": "run #3", "T": value} if style == "keyed" else value
    return [], json.dumps(value, indent=random.choice([None, 1])).splitlines()


def _edges(array, random):
    ends = np.argwhere(np.triu(array))
    style = random.choice(["plain", "csv", "networkx", "dimacs", "weighted"])
    if style == "dimacs":
        return [f"p edge {len(array)} {len(ends)}"], [f"e {a + 1} {b + 1}" for a, b in ends]
    line = {"csv": "{},{}", "networkx": "{} {} {{}}", "weighted": "{} {} 1.0"}.get(style, "{} {}")
    above = ["source,target"] * (style == "csv") or ["# a graph"]
    return above, [line.format(*pair) for pair in ends + random.integers(2)]


def written(array, expected, random):
    """The lines above the data, and the lines of data."""
    forms = [_delimited] * 5 + [_bracketed] * 2 + [_self_describing]
    if expected.kind == "graph" and len(array) > 4:
        forms += [_edges] * 4
    if expected.kind == "samples" and random.random() < 0.2:
        return [], ["".join(map(str, row)) for row in array.tolist()]
    form = forms[random.integers(len(forms))]
    above, data = form(array, random)
    if form in (_delimited, _bracketed) and random.random() < 0.4:
        above = [random.choice(TITLES), *above]
    return above, data


def with_a_slip(line, alone, random):
    """A slip that a reader can notice: one that does not just turn a number into another.

    A line that is `alone` could lose its end without a trace.
    """
    digits = [at for at, character in enumerate(line) if character.isdigit()]
    if not digits:
        return line
    at = random.choice(digits)
    slips = [
        line.replace("0", "O", 1),
        line.replace("0", "O"),
        line.replace(".", "..", 1),
        line[:at] + "x" + line[at:],
        line[:at] + "?" + line[at + 1 :],
        line.replace(",", ";"),
        line.replace(", ", " ").replace("\t", ",").replace(";", ";" if "[" in line else " "),
        "T = " + line,
        line + " dB",
        line.replace(".", "/", 1),
    ]
    if line.count(".") > 1 and not alone:
        second = line.index(".", line.index(".") + 1)
        start = max(line.rfind(mark, 0, second) for mark in ",;\t |")
        slips += [line[:start], line[:start] + line[start + 1 :]] * (start > line.index("."))
    return slips[random.integers(len(slips))]
