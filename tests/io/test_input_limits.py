"""A small file that stands for a huge or deep one is refused before it is loaded."""

import gzip
import io
import json
import zipfile

import openpyxl
import pandas as pd
import pytest
import tables

from pypsa_chp import PricingError, read_market
from pypsa_chp.io.disk import limits
from pypsa_chp.io.reserves_toml import read_reserves

SHEET = "xl/worksheets/sheet1.xml"


def refused(path, content, cause, read=read_market):
    path.write_bytes(content)
    with pytest.raises(PricingError, match=cause):
        read(path)


@pytest.mark.parametrize(
    ("item", "count", "cause"),
    [
        (b"{},", 1_000_001, "more than 1,000,000 objects and lists"),
        (b"0,", 10_000_001, "more than 10,000,000 keys and values"),
        pytest.param(b"{},", 33_000_000, "objects and lists", marks=pytest.mark.slow),
    ],
)
def test_json_is_counted_before_it_is_parsed(tmp_path, item, count, cause):
    refused(tmp_path / "a.json.gz", gzip.compress(b"[" + item * count + b"0]", 1), cause)


@pytest.mark.parametrize("depth", [33, 100_000])
def test_deep_json_and_toml_are_refused(tmp_path, depth):
    lists, cause = b"[" * depth + b"]" * depth, "nested more than 32 levels"
    refused(tmp_path / "a.json", lists, cause)
    refused(tmp_path / "a.toml", b"[r]\nrequirement = " + lists, cause, read_reserves)
    refused(tmp_path / "a.toml", b"r" + b".a" * depth + b" = 1", cause, read_reserves)


@pytest.mark.parametrize(
    ("hours", "points", "cause"),
    [
        (1, 201, "more than 200 entries in 'Production cost curve"),
        (10**6, 100, "102 components and offer steps and 1,000,000 snapshots"),
        (10**6 + 1, 2, "from 1 to 1,000,000"),
    ],
)
def test_too_many_steps_are_refused(tmp_path, hours, points, cause):
    curve = dict.fromkeys(["Production cost curve (MW)", "Production cost curve ($)"])
    unit = {"Bus": "b"} | {key: list(range(points)) for key in curve}
    content = {"Parameters": {"Time (h)": hours}, "Buses": {"b": {"Load (MW)": 1}}}
    refused(tmp_path / "a.json", json.dumps(content | {"Generators": {"g": unit}}).encode(), cause)


def workbook_with(rows, prologue=""):
    """Return a workbook whose one sheet has this XML for its rows."""
    book, plain, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.save(plain)
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'{prologue}<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, sheet if name == SHEET else old.read(name))
    return packed.getvalue()


@pytest.mark.parametrize(
    ("piece", "count", "prologue", "cause"),
    [
        ("<c/>", 5_000_001, "", "more than 5,000,000 XML elements"),
        ("<c/>", 16_385, "", "more cells, rows or styles than Excel allows"),
        ("<c>", 40, "", "nested more than 32 levels"),
        ("", 0, '<!DOCTYPE a [<!ENTITY b "c">]>', "XML document type"),
        pytest.param(" ", 201 * 10**6, "", "unpacked workbook is 200 MB", marks=pytest.mark.slow),
    ],
)
def test_a_workbook_is_measured_before_it_is_loaded(tmp_path, piece, count, prologue, cause):
    refused(tmp_path / "a.xlsx", workbook_with(f"<row>{piece * count}</row>", prologue), cause)


def test_a_far_cell_cannot_stretch_a_sheet_without_end(tmp_path):
    rows = '<row><c r="XFD1"><v>1</v></c></row>' + "<row><c><v>1</v></c></row>" * 700
    refused(tmp_path / "a.xlsx", workbook_with(rows), "more than 10,000,000 cells")


def test_an_hdf5_file_is_measured_before_it_is_loaded(tmp_path):
    with tables.open_file(tmp_path / "huge.h5", "w") as file:
        file.create_carray("/", "buses", tables.Float64Atom(), (10**11,))
    with pytest.raises(PricingError, match="holds 800,000 MB"):
        read_market(tmp_path / "huge.h5")
    pd.Series([1.0]).to_hdf(tmp_path / "deep.h5", key="/a" * 40)
    with pytest.raises(PricingError, match="nested more than 32 levels"):
        read_market(tmp_path / "deep.h5")


def test_a_csv_table_is_counted_before_it_is_split(tmp_path, monkeypatch):
    def read_folder(path):
        read_market(path.parent)

    wide = ",".join(["name", *map(str, range(1000))]).encode()
    refused(tmp_path / "buses.csv", wide, "more than 1,000 columns", read_folder)
    monkeypatch.setattr(limits, "CSV_CELLS", 500)
    refused(tmp_path / "buses.csv", wide, "more than 500 cells", read_folder)
