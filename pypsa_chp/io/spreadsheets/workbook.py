"""A network as an Excel workbook, in the layout of PyPSA's `export_to_excel`.

It has a sheet for each table of a CSV folder. `n.meta` and the coordinate system are sheets of keys
and values, and piecewise curves have a row for each breakpoint and attribute.
"""

import json
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pypsa

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.io.books.files import is_book, read_book
from pypsa_chp.io.disk import xlsx
from pypsa_chp.io.spreadsheets import network_tables
from pypsa_chp.io.spreadsheets.sheet import Sheet, sheet_of_cells
from pypsa_chp.network import versions

# PyPSA's short names for inputs whose own are too long for a sheet.
_FULL_NAMES = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}


def read_workbook(path: Path) -> pypsa.Network:
    """Read the workbook, or raise an error that names the sheet and the cell at fault."""
    n, cells = pypsa.Network(), xlsx.read_cells(path)
    if is_book(cells):
        sheets = {a: partial(sheet_of_cells, path, a, cells[a]) for a in cells if cells[a]}
        return read_book(path, sheets)
    series = _series_names(n)
    names = {title: _table_name(path, title, series) for title in cells}
    if "buses" not in map(str.lower, names.values()):
        raise PricingError(
            f"{path} is not a PyPSA workbook: it has no sheet 'buses', only "
            f"{listing(map(repr, cells))}."
        )
    notes = {}
    for title, name in list(names.items()):
        if name.lower() in network_tables.NOTES:
            notes[names.pop(title).lower()] = _read_notes(path, cells[title])
        elif not cells[title] and "-" not in name:  # a spare sheet, unlike an empty series
            del names[title]
    readers = {
        table: partial(
            _read_curves if table.endswith("-pw") else sheet_of_cells, path, title, cells[title]
        )
        for table, title in network_tables.recognise(n, path, names).items()
    }
    network_tables.fill(n, path, readers, notes)
    return n


def _series_names(n: pypsa.Network) -> dict[str, bool]:
    """Tell for each table of series or curves that PyPSA defines whether it is an input."""
    return {
        f"{c.list_name}-{attribute}{ending}": "Input" in c.defaults.at[attribute, "status"]
        for c in n.components.values()
        for tables, ending in ((c.dynamic, ""), (versions.curves(c), "-pw"))
        for attribute in tables
        if attribute in c.defaults.index
    }


def _table_name(path: Path, title: str, series: dict[str, bool]) -> str:
    """Return PyPSA's name for a sheet's table, also where Excel has cut the title short."""
    name = _FULL_NAMES.get(title.strip().lower(), title.strip())
    if len(title) != xlsx.LONGEST_SHEET_NAME or name.lower() in series:
        return name
    longer = [full for full in series if full.startswith(name.lower())]
    if len(longer) > 1:
        raise PricingError(
            f"{path}: the name of the sheet {title!r} is cut short, and may be {listing(longer)}. "
            "Save the network as a CSV folder."
        )
    return longer[0] if longer else name


def _read_notes(path: Path, cells: xlsx.Cells) -> dict[str, Any]:
    """Read a sheet of keys and values. A value may be JSON, and continue in the cells beside it."""
    rows = [kept for row in cells.values() if (kept := [a for a in row if a is not None])]
    notes = {}
    for key, *pieces in rows:
        if not pieces or [key, *pieces] == ["Key", "Value"]:
            continue
        text = "".join(map(str, pieces))
        try:
            notes[str(key)] = json.loads(text)
        except ValueError:
            if len(text) == xlsx.LONGEST_TEXT:
                warn(f"{path}: n.meta[{key!r}] was too long for a cell of Excel, and is lost.")
            else:
                notes[str(key)] = pieces[0] if isinstance(pieces[0], bool) else text
    return notes


def _read_curves(path: Path, title: str, cells: xlsx.Cells) -> Sheet:
    """Read piecewise curves into the layout of their CSV file: a column by name and attribute."""
    sheet = sheet_of_cells(path, title, cells)
    if [name.lower() for name in sheet.header[:2]] != ["breakpoint", "attribute"]:
        raise PricingError(f"{sheet.place} must begin with the columns breakpoint and attribute.")
    columns = range(2, len(sheet.header))
    sheet.normalise_numbers(columns)
    values = {(row[0], row[1]): row for row in sheet.rows[1:]}
    points, attributes = (list(dict.fromkeys(sheet.column(column))) for column in (0, 1))
    if not len(sheet.rows) - 1 == len(values) == len(points) * len(attributes):
        raise PricingError(f"{sheet.place} must have one row for each breakpoint and attribute.")
    pairs = [(column, attribute) for column in columns for attribute in attributes]
    sheet.rows = [
        ["name", *(sheet.header[column] for column, _ in pairs)],
        ["attribute", *(attribute for _, attribute in pairs)],
        ["breakpoint", *[""] * len(pairs)],
        *([point, *(values[point, a][column] for column, a in pairs)] for point in points),
    ]
    sheet.lines = sheet.lines[:1] * len(sheet.rows)
    return sheet


def check_exportable(n: pypsa.Network, path: str) -> None:
    """Refuse a network that is too large for a workbook."""
    most = max(len(c.static) for c in n.components.values())
    if most >= xlsx.MOST_COLUMNS or len(n.snapshots) >= xlsx.MOST_ROWS:
        raise PricingError(f"Cannot write {path}: the network's series are too large for Excel.")


def write_workbook(n: pypsa.Network, path: Path) -> None:
    """Export the network through PyPSA, then mend what that would lose or Excel would run."""
    import openpyxl

    # The warnings are of long sheet names and a long `n.meta`, both of which are mended below.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        n.export_to_excel(path)
        book = openpyxl.load_workbook(path)
    meta = book["meta"]
    meta.delete_rows(2, meta.max_row)
    for key, value in n.meta.items():
        text, step = _as_note(value), xlsx.LONGEST_TEXT - 1
        meta.append([key, *(text[start : start + step] for start in range(0, len(text), step))])
    is_input, too_long = _series_names(n), []
    for sheet in book.worksheets:
        if len(sheet.title) > xlsx.LONGEST_SHEET_NAME:
            if is_input.get(sheet.title, True):  # PyPSA would not know it by a shorter name
                too_long.append(sheet.title)
            else:
                sheet.title = sheet.title[: xlsx.LONGEST_SHEET_NAME]
    if too_long:
        warn(
            f"Excel allows {xlsx.LONGEST_SHEET_NAME} characters in the name of a sheet, and will "
            f"offer to repair {listing(too_long)}. PyPSA needs the whole name."
        )
    xlsx.save(book, path)


def _as_note(value: Any) -> str:
    """Return a value of `n.meta` as text from which PyPSA reads it back: JSON, or plain words."""
    if isinstance(value, str) and value and value.isprintable():
        with suppress(ValueError):
            json.loads(value)
            return json.dumps(value)
        return value
    return json.dumps(value)
