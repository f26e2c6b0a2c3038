"""The performance page shows the stored measurements, and saving a table loses nothing."""

import json
import sys

import numpy as np
import pytest
import results
import speed
from measure import Quantity, duration, factor

import gpugbs


def test_the_page_is_up_to_date():
    page = results.PAGE.read_text("utf-8")
    assert results.with_tables(page) == page, "run python bench/results.py"
    stored = {path.stem for path in results.FOLDER.glob("*.json")}
    assert "peers" in stored
    assert set(results.REGION.findall(page)) <= stored | set(speed.ALL)


@pytest.mark.parametrize(
    ("quantity", "text"),
    [
        (duration(1220.4), "1,220 s"),
        (duration(0.002551), "2.55 ms"),
        (duration(6.1e-7), "0.61 µs"),
        (factor(1_391_234), "1,390,000×"),
        (Quantity(1.8712, "GiB"), "1.87 GiB"),
        (Quantity(0.97531, error=0.0123), "0.975 ± 0.012"),
        (Quantity(7.2e-16, "relative error"), "7e-16"),
    ],
)
def test_quantities_are_written_with_their_units(quantity, text):
    assert str(quantity) == text


def test_a_saved_table_keeps_its_numbers_and_reaches_the_page(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- table demo -->\nstale\n<!-- end -->\nAfter\n")
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    monkeypatch.setattr(results, "PAGE", page)
    row = ["A shot", duration(0.00123456), [factor(np.float32(2)), " one thread"], "5× (missed)"]
    header = ["Work", "Time", "Result", "Target"]
    results.save("demo", header, [row], command="demo.py", hardware="an abacus")

    stored = json.loads((tmp_path / "demo.json").read_text("utf-8"))
    assert stored["rows"][0][1] == {"value": 0.00123456, "unit": "s"}
    text = page.read_text("utf-8")
    assert "| Work | Time | Result |\n" in text
    assert "| A shot | 1.23 ms | 2× one thread |\n" in text
    assert f"on {stored['date']} with gpugbs {gpugbs.__version__}" in text
    assert "an abacus" in text and "stale" not in text
    assert text.startswith("Before\n") and text.endswith("\nAfter\n")


def test_a_table_is_not_saved_without_its_data(monkeypatch, capsys):
    monkeypatch.delenv("GPUGBS_DATA", raising=False)
    monkeypatch.setattr(sys, "argv", ["speed.py", "--only", "peers", "--save"])
    with pytest.raises(SystemExit):
        speed.main()
    assert "--save needs --data" in capsys.readouterr().err
