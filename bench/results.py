"""Store measured tables in bench/results, and copy them into docs/performance.md.

Each table is one JSON file, which also says where and with what it was measured. In the page, the
table of results/NAME.json stands between the lines `<!-- table NAME -->` and `<!-- end -->`.
Saving a table rewrites those regions, and so does `python bench/results.py`.
"""

import datetime
import json
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from measure import Quantity, Row, markdown_header, markdown_row

import gpugbs

FOLDER = Path(__file__).resolve().parent / "results"
PAGE = FOLDER.parents[1] / "docs" / "performance.md"
REGION = re.compile(r"^<!-- table (\S+) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)
_DISTRIBUTIONS = {"The Walrus": "thewalrus", "Piquasso": "piquasso"}


def _stored(quantity: Quantity) -> dict[str, Any]:
    fields = {"value": float(quantity.value), "unit": quantity.unit}
    if quantity.error is not None:
        fields["error"] = float(quantity.error)
    return fields


def write(name: str, facts: dict[str, Any], header: Row, rows: Sequence[Row]) -> None:
    """Write a table and the facts of its measurement, with a line for each row.

    The column "Target" holds the developers' aims, which are no measurements, so it is left out.
    """

    def as_json(value: object) -> str:
        return json.dumps(value, default=_stored, ensure_ascii=False)

    def measured(row: Row) -> Row:
        return [cell for title, cell in zip(header, row, strict=True) if title != "Target"]

    fields = facts | {"header": measured(header)}
    head = "".join(f'  "{key}": {as_json(value)},\n' for key, value in fields.items())
    body = ",\n".join(f"    {as_json(measured(row))}" for row in rows)
    (FOLDER / f"{name}.json").write_text(f'{{\n{head}  "rows": [\n{body}\n  ]\n}}\n', "utf-8")


def read(name: str) -> dict[str, Any]:
    """Return a stored table, with its numbers as quantities."""
    text = (FOLDER / f"{name}.json").read_text("utf-8")
    return json.loads(text, object_hook=lambda each: Quantity(**each) if "unit" in each else each)


def save(
    name: str,
    header: Row,
    rows: Sequence[Row],
    *,
    command: str,
    hardware: str,
    peers: Sequence[str] = (),
    software: dict[str, str] | None = None,
) -> None:
    """Store a table that was just measured, and bring the page up to date.

    `peers` names the libraries that it compares with. `software` gives the versions of what else
    matters to the times, beside Python and numba.
    """
    facts = {
        "command": command,
        "date": datetime.date.today().isoformat(),
        "version": gpugbs.__version__,
        "hardware": hardware,
        "software": {"Python": platform.python_version(), "numba": version("numba")}
        | (software or {}),
        "peers": {peer: version(_DISTRIBUTIONS[peer]) for peer in peers},
    }
    write(name, facts, header, rows)
    update_page()


def _caption(table: dict[str, Any]) -> str:
    """Say how a table was measured. Its command, its date and a peer's version may be unknown."""
    versions = table["software"] | table["peers"]
    others = ", ".join(f"{name} {number}" if number else name for name, number in versions.items())
    command = f" by `{table['command']}`" if table["command"] else ""
    date = f" on {table['date']}" if table["date"] else ""
    note = f" {table['note']}" if "note" in table else ""
    return (
        f"*Measured{command}{date} with gpugbs {table['version']} ({others})."
        f" Hardware: {table['hardware']}.{note}*"
    )


def _region(match: re.Match[str]) -> str:
    name = match[1]
    if (FOLDER / f"{name}.json").exists():
        table = read(name)
        lines = [markdown_header(table["header"]), *map(markdown_row, table["rows"])]
        text = "\n".join([*lines, "", _caption(table)])
    else:
        text = f"*No result is stored for `{name}`.*"
    return f"<!-- table {name} -->\n\n{text}\n\n<!-- end -->"


def with_tables(page: str) -> str:
    """Return the text of a page, with each marked region made from its stored table."""
    return REGION.sub(_region, page)


def update_page() -> None:
    PAGE.write_text(with_tables(PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    update_page()
