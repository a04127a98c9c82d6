"""PyPSA's tables, checked and rewritten in the one dialect that PyPSA reads correctly.

PyPSA matches series to snapshots by position, ignores columns and tables that it does not know,
and guesses types. Each of these can turn a spreadsheet's habit into a different network.
"""

import json
import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.io import pypsa_zero, slips
from pypsa_chp.io.disk import limits
from pypsa_chp.io.spreadsheets import names, notation, snapshots
from pypsa_chp.io.spreadsheets.header import describe, match_header, match_series, needs_value
from pypsa_chp.io.spreadsheets.sheet import BOOLEANS, MISSING, Sheet
from pypsa_chp.io.spreadsheets.snapshots import GENERAL, TIME_COLUMNS
from pypsa_chp.network import versions

NOTES = ("meta", "crs")  # what PyPSA keeps beside the tables, as keys and values
_NON_NUMERIC = ("string", "geometry", "boolean")  # types of PyPSA's attributes


def recognise(n: pypsa.Network, path: Path, found: Mapping[str, str]) -> dict[str, str]:
    """Map PyPSA's names for the tables, such as ``loads-p_set``, to their files or sheets.

    `found` has the name of each file or sheet, and the name of the table that it claims to be.
    """
    known = [*(c.list_name for c in n.components.values()), *GENERAL, "scenarios"]
    tables: dict[str, str] = {}
    ignored = []
    for source, claimed in found.items():
        list_name, dash, attribute = claimed.partition("-")
        list_name = list_name.lower()
        if list_name not in known or (dash and (list_name in GENERAL or not attribute)):
            ignored.append(source)
            continue
        name = list_name + dash + attribute
        if twins := [other for table, other in tables.items() if table.lower() == name.lower()]:
            raise PricingError(f"{path}: {twins[0]} and {source} are the same table. Remove one.")
        tables[name] = source
    if "scenarios" in tables:
        raise PricingError(f"{path} has scenarios, which PyPSA reads only from NetCDF.")
    if ignored:
        warn(f"{path}: PyPSA has no table for, and so ignores, {listing(ignored)}.")
    return tables


def fill(
    n: pypsa.Network, path: Path, readers: Mapping[str, Callable[[], Sheet]], notes: dict[str, Any]
) -> None:
    """Import the tables into an empty network. `readers` reads each, by PyPSA's name for it.

    Each table is checked and rewritten to a temporary folder, which PyPSA then imports.
    """
    versions.check_stored_curves(path, readers)
    defaults = {c.list_name: c.defaults for c in n.components.values()}
    general = {name: readers[name]() for name in GENERAL if name in readers}
    static = {name: readers[name]() for name in defaults if name in readers}
    for name, sheet in general.items():
        snapshots.check_general(sheet, name)
    labels = snapshots.row_labels(general.get("snapshots"))
    limits.check_extent(path, sum(len(s.rows) - 1 for s in static.values()), len(labels[0]))
    for name, sheet in static.items():
        _check_static(sheet, defaults[name])
    _check_buses(static)
    with tempfile.TemporaryDirectory(prefix="pypsa-chp-") as scratch:
        for name, read in readers.items():
            list_name, _, attribute = name.partition("-")
            if name in general:
                sheet = general[name]
            elif name in static:
                sheet = _for_import(static[name], defaults[name])
            elif list_name not in static:
                raise PricingError(f"{read().place} needs the table {list_name}, which is missing.")
            elif attribute.endswith("-pw"):
                _check_piecewise(sheet := read(), static[list_name])
            else:
                _check_series(sheet := read(), static[list_name], labels)
                attribute = match_series(sheet, attribute, defaults[list_name])
                described = describe(defaults[list_name], attribute)
                if described is not None and needs_value(described):
                    _check_gaps(sheet)
                name = f"{list_name}-{attribute}"
            if attribute:
                sheet.header[1:] = map(names.protect, sheet.header[1:])
            if (file := Path(scratch, f"{name}.csv")).exists():
                raise PricingError(f"{sheet.place} repeats the table {name}. Remove one.")
            sheet.write(file)
        for name, content in notes.items():
            Path(scratch, f"{name}.json").write_text(json.dumps(content), "ascii")
        n.import_from_csv_folder(scratch, encoding="utf-8")
    names.restore(n)
    slips.complete_weightings(path, n)
    for name, sheet in static.items():
        _warn_of_blanks(n, name, sheet)
    given = [(name, column) for name, sheet in static.items() for column in sheet.header]
    if (network := general.get("network")) and (found := network.find(["pypsa_version"])):
        pypsa_zero.restore_meaning(path, n, network.column(found[0])[0], given)
    slips.warn_of_idle_loads(path, n, given)
    slips.warn_of_omissions(path, n, given)


def _attributes(sheet: Sheet, defaults: pd.DataFrame) -> dict[int, pd.Series]:
    """Return, by column after the names, the description of each attribute that PyPSA defines."""
    return {
        column: attribute
        for column, name in enumerate(sheet.header)
        if column and (attribute := describe(defaults, name)) is not None
    }


def _check_static(sheet: Sheet, defaults: pd.DataFrame) -> None:
    """Check a table of components, such as the generators, and put their names first."""
    first = sheet.header[0]
    match_header(sheet, list(defaults.index))
    if "name" in sheet.header:
        sheet.move_to_front(sheet.header.index("name"))
    elif describe(defaults, sheet.header[0]) is not None:
        raise PricingError(
            f"{sheet.place} begins with the column {first!r}, and has no column 'name'."
        )
    if "" in sheet.header[1:]:
        raise PricingError(f"{sheet.place}: column {sheet.header.index('', 1) + 1} has no name.")
    _normalise_values(sheet, _attributes(sheet, defaults))
    labels = sheet.column(0)
    if labels and not any(labels):
        raise PricingError(
            f"{sheet.place}: the column of names is empty in all {len(labels)} rows."
        )
    if "" in labels:
        raise sheet.error(labels.index("") + 1, 0, "needs a name.")
    sheet.check_unique(labels, "name")
    for required in ("bus", "bus0", "bus1"):
        is_required = "required" in defaults["status"].get(required, "")
        if labels and is_required and required not in sheet.header:
            raise PricingError(f"{sheet.place} has no column {required!r} in {sheet.line(0)}.")


def _normalise_values(sheet: Sheet, described: dict[int, pd.Series]) -> None:
    """Rewrite numbers and booleans. A column that PyPSA does not define is judged by its cells."""
    own_numbers = []
    for column in range(1, len(sheet.header)):
        if column not in described:
            if all(map(notation.is_number, sheet.column(column))):
                own_numbers.append(column)
            elif all(cell.lower() in BOOLEANS for cell in sheet.column(column)):
                sheet.normalise_booleans(column)
    numbers = [column for column, a in described.items() if a["type"] not in _NON_NUMERIC]
    sheet.normalise_numbers(numbers, own=own_numbers)
    for column, attribute in described.items():
        if attribute["type"] == "boolean":
            sheet.normalise_booleans(column)
        elif attribute["type"] == "int":
            sheet.check_whole_numbers(column)


def _for_import(sheet: Sheet, defaults: pd.DataFrame) -> Sheet:
    """Return a copy of a table of components, from which PyPSA reads each cell as it is meant."""
    copy = replace(sheet, rows=[list(row) for row in sheet.rows])
    copy.set_column(0, [names.protect(cell) for cell in sheet.column(0)])
    for column, attribute in _attributes(sheet, defaults).items():
        if attribute["type"] == "string":
            default = "" if pd.isna(attribute["default"]) else attribute["default"]
            cells = [names.protect(cell or default) for cell in sheet.column(column)]
        elif attribute["type"] == "boolean":  # PyPSA would read an empty `active` as False
            cells = [cell or str(attribute["default"]) for cell in sheet.column(column)]
        else:
            continue
        copy.set_column(column, cells)
    return copy


def _warn_of_blanks(n: pypsa.Network, list_name: str, sheet: Sheet) -> None:
    """Warn of each empty cell that matters, and of any NaN, that has become PyPSA's default."""
    c = n.components[list_name]
    inactive = set(c.static.index[~c.static["active"]]) if "active" in c.defaults.index else set()
    for column, attribute in _attributes(sheet, c.defaults).items():
        cells = [cell.lower() for cell in sheet.column(column)]
        is_text = attribute["type"] in ("string", "geometry") and sheet.header[column] != "sense"
        if is_text or not needs_value(attribute) or not any(cell in MISSING for cell in cells):
            continue
        needing = slips.needing_value(n, list_name, sheet.header[column])
        is_capacity = re.fullmatch("[pse]_nom", sheet.header[column])
        rows = [
            row
            for row, (name, cell) in enumerate(zip(sheet.column(0), cells, strict=True), start=1)
            if (cell in MISSING and name in needing)
            or (cell == "nan" and not is_capacity and name not in inactive)
        ]
        if rows:
            first, *others = rows
            problem = f"of {sheet.rows[first][0]!r} is read as {slips.shown(attribute['default'])}."
            if others:
                problem += f" The same in {listing(map(sheet.line, others))}."
            warn(str(sheet.error(first, column, problem)))


def _bus_columns(sheet: Sheet) -> list[int]:
    return [i for i, name in enumerate(sheet.header) if i and re.fullmatch(r"bus[0-9]*", name)]


def _check_buses(static: dict[str, Sheet]) -> None:
    """Refuse an unknown bus. Only the further ports, from `bus2` on, may be empty."""
    buses = set(static["buses"].column(0))
    for name, sheet in static.items():
        if name in ("buses", "global_constraints"):
            continue
        for column in _bus_columns(sheet):
            optional = sheet.header[column] not in ("bus", "bus0", "bus1")
            for row, bus in enumerate(sheet.column(column), start=1):
                if bus not in buses and (bus or not optional):
                    raise sheet.error(row, column, f"is not a bus in {static['buses'].name}.")


def _check_column_names(sheet: Sheet, static: Sheet) -> None:
    """Refuse a column of a series or a curve that names no component of the `static` table."""
    known = set(static.column(0))
    for column, name in enumerate(sheet.header):
        if column and name not in known:
            raise sheet.error(0, column, f"is not a name in {static.name}.")


def _check_series(sheet: Sheet, static: Sheet, labels: list[list[str]]) -> None:
    """Check a table such as loads-p_set, whose rows must be labelled by one of the `labels`."""
    if "" in sheet.header:
        sheet.move_to_front(sheet.header.index(""))
    if sheet.header[0] in static.column(0) and sheet.header[0].lower() not in TIME_COLUMNS:
        raise PricingError(f"{sheet.place} has no column of snapshots before {sheet.header[0]!r}.")
    sheet.check_unique(sheet.header[1:], "column")
    _check_column_names(sheet, static)
    snapshots.check_rows(sheet, labels)
    sheet.normalise_numbers(range(1, len(sheet.header)))


def _check_gaps(sheet: Sheet) -> None:
    """Refuse a missing value in a series."""
    for row, cells in enumerate(sheet.rows[1:], start=1):
        for column, cell in enumerate(cells):
            if column and cell.lower() in MISSING:
                raise sheet.error(row, column, "needs a number.")


def _check_piecewise(sheet: Sheet, static: Sheet) -> None:
    """Check a table of piecewise curves, such as generators-marginal_cost-pw."""
    if len(sheet.rows) < 4:
        raise PricingError(
            f"{sheet.place} needs rows of names and of attributes, then the breakpoints."
        )
    _check_column_names(sheet, static)
    sheet.normalise_numbers(range(1, len(sheet.header)), first_row=2)
