"""A PyPSA CSV folder, checked and rewritten in the one dialect that PyPSA reads correctly.

PyPSA matches series to snapshots by position, ignores columns and files that it does not know,
and guesses types. Each of these can turn a spreadsheet's habit into a different network.
"""

import difflib
import json
import re
import tempfile
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import os_errors, read_json
from pypsa_chp.io.spreadsheets.sheet import MISSING, Sheet, iso_times, read_sheet

_NON_NUMERIC = ("string", "geometry", "boolean")  # types of PyPSA's attributes
_TIME_COLUMNS = ("snapshot", "timestep")
# The files that describe no component, and their columns of numbers.
_GENERAL = {
    "network": ("_objective", "_objective_constant", "objective", "objective_constant"),
    "snapshots": ("period", "objective", "stores", "generators", "weightings"),
    "investment_periods": ("objective", "years"),
}
# How alike an unknown column and a missing attribute must be to suggest a typing error.
_TYPO_SIMILARITY = 0.88


def read_csv_folder(folder: Path) -> pypsa.Network:
    """Read the folder, or raise an error that names the file and the cell at fault.

    Each table is checked and rewritten to a temporary folder, which PyPSA then imports.
    """
    n = pypsa.Network()
    defaults = {c.list_name: c.defaults for c in n.components.values()}
    files = _find_files(folder, [*defaults, *_GENERAL, "scenarios"])
    general = {name: _read_general(files[name], name) for name in _GENERAL if name in files}
    static = {name: _read_static(files[name], defaults[name]) for name in defaults if name in files}
    _check_buses(static)
    labels = _snapshot_labels(general.get("snapshots"))
    limits.check_extent(folder, sum(len(s.rows) - 1 for s in static.values()), len(labels[0]))
    with tempfile.TemporaryDirectory(prefix="pypsa-chp-") as scratch:
        for name, path in files.items():
            list_name, _, attribute = name.partition("-")
            if not attribute:
                sheet = general.get(name) or static[name]
            elif list_name not in static:
                raise PricingError(f"{path} needs {list_name}.csv beside it, which is missing.")
            elif attribute.endswith("-pw"):
                sheet = _read_piecewise(path, static[list_name])
            else:
                sheet = _read_series(path, static[list_name], labels)
                described = _description(defaults[list_name], attribute.lower())
                if described is not None:
                    name = name.lower()
                    if _needs_value(described):
                        _check_gaps(sheet)
            sheet.write(Path(scratch, f"{name}.csv"))
        for name in ("meta.json", "crs.json"):
            if (folder / name).is_file():
                Path(scratch, name).write_text(json.dumps(read_json(folder / name)), "ascii")
        n.import_from_csv_folder(scratch, encoding="utf-8")
    for name, sheet in static.items():
        _check_names_survived(sheet, n.components[name].static)
    return n


def _find_files(folder: Path, known: Collection[str]) -> dict[str, Path]:
    """Map PyPSA's names for the tables, such as ``loads-p_set``, to their files."""
    files: dict[str, Path] = {}
    ignored = []
    with os_errors("read", folder):
        for path in sorted(folder.iterdir()):
            list_name, dash, attribute = path.stem.partition("-")
            if path.suffix.lower() != ".csv" or path.name.startswith("."):
                continue
            list_name = list_name.lower()
            if list_name not in known or (dash and (list_name in _GENERAL or not attribute)):
                ignored.append(path.name)
                continue
            if not path.is_file():
                raise PricingError(f"{path} is not a file, or is a link to a missing one.")
            name = list_name + dash + attribute
            if twins := [file for other, file in files.items() if other.lower() == name.lower()]:
                raise PricingError(f"{twins[0]} and {path} are the same table. Remove one.")
            files[name] = path
        size = sum(path.stat().st_size for path in files.values())
    limits.check_bytes(folder, size, limits.CSV_FOLDER_BYTES, "a CSV folder")
    if "buses" not in files:
        raise PricingError(f"{folder} is not a PyPSA CSV folder: it has no buses.csv.")
    if "scenarios" in files:
        raise PricingError(f"{folder} has scenarios, which PyPSA reads only from NetCDF.")
    if ignored:
        warn(f"{folder}: PyPSA has no table for, and so ignores, {listing(ignored)}.")
    return files


def _description(defaults: pd.DataFrame, name: str) -> pd.Series | None:
    """Return an attribute's row of PyPSA's `defaults`, or None if PyPSA does not define it.

    The attribute of a further port, such as `bus2` or `efficiency2`, takes the row of `bus1` or
    `efficiency`.
    """
    stem = name.rstrip("0123456789")
    for candidate in (name, f"{stem}1", stem):
        if candidate in defaults.index and (candidate == name or stem != name):
            return defaults.loc[candidate]
    return None


def _match_header(sheet: Sheet, known: Collection[str]) -> None:
    """Give columns PyPSA's spelling where only case, spaces or hyphens differ.

    Refuse a known name with a unit, such as "p_nom (MW)", and warn of one that looks mistyped.
    """
    for column, name in enumerate(sheet.header):
        spelled = re.sub(r"[\s-]+", "_", name.lower())
        stem = spelled.rstrip("0123456789")
        if spelled in known or (stem != spelled and (stem in known or f"{stem}1" in known)):
            if spelled not in sheet.header:
                sheet.header[column] = spelled
            continue
        absent = [attribute for attribute in known if attribute not in sheet.header]
        if (bare := re.sub(r"_*[(\[].*", "", spelled)) in absent:
            raise sheet.error(0, column, f"would be ignored. Name the column {bare!r}.")
        if alike := difflib.get_close_matches(spelled, absent, 1, _TYPO_SIMILARITY):
            warn(f"{sheet.path}: PyPSA ignores the column {name!r}. Is it meant as {alike[0]!r}?")
    _check_unique(sheet, sheet.header, "column")


def _check_unique(sheet: Sheet, labels: list[str], what: str) -> None:
    if what == "column" and labels.count("") > 1:
        raise PricingError(
            f"{sheet.path}, line {sheet.lines[0]}: several columns have no name. Name or remove "
            "them, and any title above the header."
        )
    if repeated := [repr(label) for label, count in Counter(labels).items() if count > 1]:
        raise PricingError(f"{sheet.path} repeats the {what} {listing(repeated)}.")


def _read_general(path: Path, name: str) -> Sheet:
    """Read a table that describes no component: one of `_GENERAL`."""
    sheet = read_sheet(path)
    if len(sheet.rows) == 1 and name != "investment_periods":
        raise PricingError(f"{path} has no rows below its header.")
    _match_header(sheet, [*_GENERAL[name], *_TIME_COLUMNS, "name", "pypsa_version"])
    if name == "snapshots":
        if "" in sheet.header:
            sheet.move_to_front(sheet.header.index(""))
        elif sheet.find(_TIME_COLUMNS):
            # PyPSA takes the first column for row numbers, and would lose what it holds.
            for position, row in enumerate(sheet.rows):
                row.insert(0, str(position - 1) if position else "")
        elif sheet.header[0] in _GENERAL[name]:
            raise PricingError(f"{path} has no column 'snapshot'.")
    numbers = sheet.find(_GENERAL[name])
    sheet.normalise_numbers(numbers)
    if name == "snapshots":
        _check_snapshots(sheet, numbers)
    return sheet


def _check_snapshots(sheet: Sheet, numbers: list[int]) -> None:
    """Refuse missing and repeated snapshots, and rewrite their dates as ISO 8601.

    `numbers` are the positions of the numeric columns: the weightings and any period.
    """
    if "" in sheet.header[1:]:
        raise PricingError(f"{sheet.path} has columns without a name. Remove any title above them.")
    times = sheet.find(_TIME_COLUMNS) or [0]
    for column in [*times, *numbers]:
        for row, cell in enumerate(sheet.column(column), start=1):
            if cell.lower() in MISSING:
                raise sheet.error(row, column, "needs a value.")
            if column in times and re.fullmatch(r"[0-9]+[.,][0-9]+", cell):
                raise sheet.error(
                    row, column, "looks like a date serial number. Write it like 2030-01-31 18:00."
                )
    for column in times:
        sheet.normalise_dates(column)
        if spelled := iso_times(sheet.column(column)):
            sheet.set_column(column, spelled)
    keys = [*times, *sheet.find(["period"])]
    _check_unique(sheet, [" ".join(row[k] for k in keys) for row in sheet.rows[1:]], "snapshot")


def _snapshot_labels(snapshots: Sheet | None) -> list[list[str]]:
    """Return each way in which the rows of a series may be labelled."""
    if snapshots is None:
        return [["0"], ["now"]]
    return [snapshots.column(column) for column in [0, *snapshots.find(_TIME_COLUMNS)]]


def _read_static(path: Path, defaults: pd.DataFrame) -> Sheet:
    """Read a table of components, such as generators.csv, and put their names first."""
    sheet = read_sheet(path)
    first = sheet.header[0]
    _match_header(sheet, list(defaults.index))
    if "name" in sheet.header:
        sheet.move_to_front(sheet.header.index("name"))
    elif _description(defaults, sheet.header[0]) is not None:
        raise PricingError(f"{path} begins with the column {first!r}, and has no column 'name'.")
    if "" in sheet.header[1:]:
        raise PricingError(f"{path}: column {sheet.header.index('', 1) + 1} has no name.")
    described = {
        column: attribute
        for column, name in enumerate(sheet.header)
        if column and (attribute := _description(defaults, name)) is not None
    }
    numeric = {column: a for column, a in described.items() if a["type"] not in _NON_NUMERIC}
    sheet.normalise_numbers(list(numeric))
    for column, attribute in described.items():
        if attribute["type"] == "boolean":
            sheet.normalise_booleans(column)
        elif attribute["type"] == "int":
            sheet.check_whole_numbers(column)
    names = sheet.column(0)
    if names and not any(names):
        raise PricingError(f"{path}: the column of names is empty in all {len(names)} rows.")
    if "" in names:
        raise sheet.error(names.index("") + 1, 0, "needs a name.")
    _check_unique(sheet, names, "name")
    for required in ("bus", "bus0", "bus1"):
        if names and required in defaults.index and required not in sheet.header:
            raise PricingError(f"{path} has no column {required!r} in line {sheet.lines[0]}.")
    for column, attribute in numeric.items():
        if _needs_value(attribute):
            _warn_of_blanks(sheet, column, attribute["default"])
    return sheet


def _needs_value(attribute: pd.Series) -> bool:
    """Tell whether an attribute is an input in which PyPSA would replace NaN by its default."""
    return "Input" in attribute["status"] and not pd.isna(attribute["default"])


def _warn_of_blanks(sheet: Sheet, column: int, default: float) -> None:
    """Warn of an empty capacity, or a NaN in any column, that becomes PyPSA's default.

    Inactive components and extendable capacities need no value.
    """

    def cell_is(row: int, name: str, word: str) -> bool:
        return name in sheet.header and sheet.rows[row][sheet.header.index(name)] == word

    name = sheet.header[column]
    blanks = MISSING if re.fullmatch("[pse]_nom", name) else ("nan",)
    rows = [
        row
        for row, cell in enumerate(sheet.column(column), start=1)
        if cell.lower() in blanks
        and not (cell_is(row, f"{name}_extendable", "True") or cell_is(row, "active", "False"))
    ]
    if rows:
        others = f" The same in line {listing(sheet.lines[r] for r in rows[1:])}."
        problem = f"of {sheet.rows[rows[0]][0]!r} is read as {default:g}."
        warn(f"{sheet.error(rows[0], column, problem)}{others * (len(rows) > 1)}")


def _bus_columns(sheet: Sheet) -> list[int]:
    return [i for i, name in enumerate(sheet.header) if i and re.fullmatch(r"bus[0-9]*", name)]


def _check_buses(static: dict[str, Sheet]) -> None:
    """Refuse a bus that buses.csv lacks. Only the further ports, from `bus2` on, may be empty."""
    buses = set(static["buses"].column(0))
    for name, sheet in static.items():
        if name in ("buses", "global_constraints"):
            continue
        for column in _bus_columns(sheet):
            optional = sheet.header[column] not in ("bus", "bus0", "bus1")
            for row, bus in enumerate(sheet.column(column), start=1):
                if bus not in buses and (bus or not optional):
                    raise sheet.error(row, column, "is not a bus in buses.csv.")


def _check_column_names(sheet: Sheet, static: Sheet) -> None:
    """Refuse a column of a series or a curve that names no component of the `static` table."""
    names = set(static.column(0))
    for column, name in enumerate(sheet.header):
        if column and name not in names:
            raise sheet.error(0, column, f"is not a name in {static.path.name}.")


def _read_series(path: Path, static: Sheet, labels: list[list[str]]) -> Sheet:
    """Read a table such as loads-p_set.csv, whose rows must be labelled by one of the `labels`.

    Row numbers from 0 are accepted too.
    """
    sheet = read_sheet(path)
    if "" in sheet.header:
        sheet.move_to_front(sheet.header.index(""))
    if sheet.header[0] in static.column(0) and sheet.header[0].lower() not in _TIME_COLUMNS:
        raise PricingError(f"{path} has no column of snapshots before {sheet.header[0]!r}.")
    _check_unique(sheet, sheet.header[1:], "column")
    _check_column_names(sheet, static)
    if len(sheet.rows) - 1 != len(labels[0]):
        raise PricingError(
            f"{path} has {len(sheet.rows) - 1} rows below its header, but snapshots.csv must "
            f"list a snapshot for each, and the network has {len(labels[0])}."
        )
    if sheet.column(0) not in labels:
        sheet.normalise_dates(0)
        found = [re.sub(r"[.,]0+$", "", c) for c in iso_times(sheet.column(0)) or sheet.column(0)]
        if found not in labels and found != [str(row) for row in range(len(found))]:
            # Point at the first mismatch of the labelling that fits longest.
            row = max(
                next(i for i, label in enumerate(expected) if label != found[i])
                for expected in labels
            )
            raise sheet.error(
                row + 1, 0, "does not match that row of snapshots.csv. Keep both in one order."
            )
    sheet.normalise_numbers(range(1, len(sheet.header)))
    return sheet


def _check_gaps(sheet: Sheet) -> None:
    """Refuse a missing value in a series."""
    for row, cells in enumerate(sheet.rows[1:], start=1):
        for column, cell in enumerate(cells):
            if column and cell.lower() in MISSING:
                raise sheet.error(row, column, "needs a number.")


def _read_piecewise(path: Path, static: Sheet) -> Sheet:
    """Read a table of piecewise curves, such as generators-marginal_cost-pw.csv."""
    sheet = read_sheet(path)
    if len(sheet.rows) < 4:
        raise PricingError(f"{path} needs rows of names and of attributes, then the breakpoints.")
    _check_column_names(sheet, static)
    sheet.normalise_numbers(range(1, len(sheet.header)), first_row=2)
    return sheet


def _check_names_survived(sheet: Sheet, static: pd.DataFrame) -> None:
    """Refuse names such as ``007`` and ``NA``, which pandas reads as a number and as missing."""
    names = sheet.column(0)
    for row, name in enumerate(names, start=1):
        if name not in static.index:
            raise sheet.error(row, 0, "is a name that PyPSA alters in CSV. Rename it.")
    for column in _bus_columns(sheet):
        # Beside an empty cell, pandas reads the bus "1" as "1.0".
        if sheet.header[column] in static:
            static.loc[names, sheet.header[column]] = sheet.column(column)
