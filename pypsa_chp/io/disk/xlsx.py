"""The cells of an Excel workbook: read within the size limits, and written so that text stays text.

A workbook is a zip file of XML parts. The parts are measured before openpyxl parses any of them.
That library is imported only where it is used, since most runs need no workbook.
"""

import datetime
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.parsers import expat

import pandas as pd

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import os_errors

ZIP_SIGNATURE = b"PK\x03\x04"
# Of Excel's old format, and of any workbook that has a password.
OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"

# Excel's own limits.
MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384
LONGEST_TEXT, LONGEST_SHEET_NAME = 32_767, 31

# The most children that an XML element may have, by its tag. Others get Excel's limit on styles.
_MOST_CHILDREN = {"row": MOST_COLUMNS, "sheetData": MOST_ROWS}
_MOST_CHILDREN |= dict.fromkeys(("sst", "calcChain", "pivotCacheRecords"), limits.WORKBOOK_ELEMENTS)
_MOST_STYLES = 65_536
_COLUMN_WIDTHS = (12, 40)  # the least and the most, in characters

# What XML cannot hold, and text that looks like Excel's escape for that, such as _x001B_.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

# The rows of a sheet that are not empty, by their number. They may differ in length, and an empty
# cell is None.
Cells = dict[int, list[Any]]


def read_cells(path: Path) -> dict[str, Cells]:
    """Return each sheet by its name. A formula gives its saved result, or without one its text."""
    try:
        with os_errors("read", path):
            _check_parts(path)
            with _opened(path, results=False) as book:
                sheets, formulas = _values(path, book)
            if formulas:
                with _opened(path, results=True) as book:
                    for name in formulas:
                        _fill_in_results(sheets[name], book[name])
    except (PricingError, MemoryError):
        raise
    except Exception as error:
        raise PricingError(
            f"{path} is a truncated or damaged workbook: {error}. Copy or save it again."
        ) from error
    return sheets


def _check_parts(path: Path) -> None:
    """Refuse a zip file that is no workbook, or is past a limit."""
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
        if not any(p.filename.startswith("xl/") and p.filename.endswith(".xml") for p in parts):
            raise PricingError(
                f"{path} is a zip file, but no Excel workbook. Save a spreadsheet as .xlsx, and "
                "unpack a CSV folder."
            )
        limits.check_count(path, len(parts), limits.PARTS, "parts", "Keep only PyPSA's sheets.")
        # `zipfile` unpacks no more than the size that a part declares.
        size = sum(part.file_size for part in parts)
        limits.check_bytes(path, size, limits.WORKBOOK_BYTES, "an unpacked workbook")
        elements = 0
        for part in parts:
            for block in _blocks(archive, part):
                elements += block.count(b"<") - block.count(b"</")
            limits.check_count(
                path, elements, limits.WORKBOOK_ELEMENTS, "XML elements", "Save it as NetCDF."
            )
        for part in parts:
            _check_xml(path, _blocks(archive, part))


def _blocks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zlib.error("a part is packed by a method that Excel does not use")
    with archive.open(part) as stream:
        while block := stream.read(limits.MEGABYTE):
            yield block


def _check_xml(path: Path, blocks: Iterator[bytes]) -> None:
    """Refuse XML that is too deep or too wide, or can define entities, which expand without end."""
    room = [1]  # for each element that is open, how many more children it may have

    def start(tag: str, _: object) -> None:
        room[-1] -= 1
        if room[-1] < 0:
            raise PricingError(f"{path} has more cells, rows or styles than Excel allows.")
        if len(room) > limits.NESTING:
            raise limits.too_deep(path)
        room.append(_MOST_CHILDREN.get(tag.rpartition(":")[2], _MOST_STYLES))

    def refuse_doctype(*_: object) -> None:
        raise PricingError(f"{path} has an XML document type, which no spreadsheet writes.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: room.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    with suppress(expat.ExpatError):  # a picture, or damage that openpyxl will report
        for block in blocks:
            parser.Parse(block)


@contextmanager
def _opened(path: Path, *, results: bool) -> Iterator[Any]:
    """Yield the workbook, with either the text or the saved `results` of its formulas."""
    import openpyxl

    # Given a path, openpyxl would judge by the extension. It warns of styles that it drops.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the size that a sheet declares is often wrong
            yield book


def _values(path: Path, book: Any) -> tuple[dict[str, Cells], set[str]]:
    """Return the sheets, and the names of those that hold a formula."""
    sheets: dict[str, Cells] = {}
    formulas, scanned, kept, letters = set(), 0, 0, 0
    for sheet in book.worksheets:
        rows = sheets[sheet.title] = {}
        width = 0
        remedy = f"Delete the rows and columns beyond the table in the sheet {sheet.title!r}."
        for number, row in enumerate(sheet.iter_rows(), start=1):
            scanned += len(row)
            limits.check_count(path, number, MOST_ROWS, "rows in a sheet", remedy)
            filled = [(k, cell) for k, cell in enumerate(row) if cell.value is not None]
            if filled:
                rows[number] = [cell.value for cell in row[: filled[-1][0] + 1]]
                width = max(width, len(rows[number]))
                letters += sum(len(cell.value) for _, cell in filled if cell.data_type == "s")
                if any(cell.data_type == "f" for _, cell in filled):
                    formulas.add(sheet.title)
            count = max(scanned, kept + len(rows) * width)
            limits.check_count(path, count, limits.WORKBOOK_CELLS, "cells", remedy)
            # Cells share their text, so there can be much more of it than the file holds.
            limits.check_bytes(path, letters, limits.WORKBOOK_BYTES, "an unpacked workbook")
        kept += len(rows) * width
    return sheets, formulas


def _fill_in_results(rows: Cells, sheet: Any) -> None:
    """Replace formulas by their results. PyPSA writes the name "=a" as a formula without one."""
    for number, row in enumerate(sheet.iter_rows(), start=1):
        values = rows.get(number, [])
        for column, cell in enumerate(row[: len(values)]):
            if cell.value is not None or cell.data_type == "str":  # the latter is the result ""
                values[column] = cell.value
            elif values[column] is not None and not isinstance(values[column], str):
                values[column] = "={...}"  # an array formula


def write_tables(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write each table as a sheet of its name, with its index as the first columns.

    A table that is too large for Excel continues on sheets such as "dispatch 2".
    """
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        labels = table.index.nlevels
        height, width = MOST_ROWS - 1, MOST_COLUMNS - labels
        pieces = (
            table.iloc[top : top + height, left : left + width].reset_index(allow_duplicates=True)
            for top in range(0, len(table) or 1, height)
            for left in range(0, len(table.columns) or 1, width)
        )
        for number, piece in enumerate(pieces, start=1):
            sheet = book.create_sheet(name if number == 1 else f"{name} {number}")
            for row in (piece.columns, *piece.itertuples(index=False, name=None)):
                sheet.append([_storable(value) for value in row])
            sheet.freeze_panes = f"{openpyxl.utils.get_column_letter(labels + 1)}2"
    save(book, path)


def _storable(value: Any) -> Any:
    """Return a value as a cell can hold it. Excel has no NaN, infinity or time zone."""
    if pd.isna(value):
        return None
    if isinstance(value, datetime.datetime):
        return value if value.tzinfo is None else str(value)
    if pd.api.types.is_number(value) and math.isfinite(value):
        return value
    return _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))


def save(book: Any, path: Path) -> None:
    """Save a workbook with all its text as text, in columns wide enough to show dates.

    openpyxl takes "=a" for a formula and "#N/A" for an error, and cuts long text short.
    """
    for sheet in book.worksheets:
        if sheet.max_column > MOST_COLUMNS or sheet.max_row > MOST_ROWS:
            raise ValueError(f"the table {sheet.title!r} is too large for Excel")
        for column in sheet.iter_cols():
            longest = 0
            for cell in column:
                if isinstance(cell.value, str | datetime.datetime):
                    longest = max(longest, len(str(cell.value)))
                if cell.data_type in ("f", "e"):
                    cell.data_type, cell.quotePrefix = "s", True
            if longest >= LONGEST_TEXT:
                raise ValueError(f"a text in the table {sheet.title!r} is too long for Excel")
            width = min(max(longest + 2, _COLUMN_WIDTHS[0]), _COLUMN_WIDTHS[1])
            sheet.column_dimensions[column[0].column_letter].width = width
    book.save(path)
