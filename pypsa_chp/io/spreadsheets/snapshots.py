"""The tables that describe no component, and the rows of a series against the snapshots."""

import re

from pypsa_chp.errors import PricingError
from pypsa_chp.io.spreadsheets.header import match_header
from pypsa_chp.io.spreadsheets.sheet import MISSING, Sheet, iso_times

TIME_COLUMNS = ("snapshot", "timestep")
# The tables that describe no component, and their columns of numbers.
GENERAL = {
    "network": ("_objective", "_objective_constant", "objective", "objective_constant"),
    "snapshots": ("period", "objective", "stores", "generators", "weightings"),
    "investment_periods": ("objective", "years"),
}


def check_general(sheet: Sheet, name: str) -> None:
    """Check and rewrite a table that describes no component: one of `GENERAL`."""
    if len(sheet.rows) == 1 and name != "investment_periods":
        raise PricingError(f"{sheet.place} has no rows below its header.")
    match_header(sheet, [*GENERAL[name], *TIME_COLUMNS, "name", "pypsa_version"])
    if name == "snapshots":
        if "" in sheet.header:
            sheet.move_to_front(sheet.header.index(""))
        elif sheet.find(TIME_COLUMNS):
            # PyPSA takes the first column for row numbers, and would lose what it holds.
            for position, row in enumerate(sheet.rows):
                row.insert(0, str(position - 1) if position else "")
        elif sheet.header[0] in GENERAL[name]:
            raise PricingError(f"{sheet.place} has no column 'snapshot'.")
    numbers = sheet.find(GENERAL[name])
    sheet.normalise_numbers(numbers)
    if name == "snapshots":
        _check_snapshots(sheet, numbers)
    elif name == "investment_periods":
        _check_filled(sheet, numbers)


def _check_filled(sheet: Sheet, columns: list[int]) -> None:
    for column in columns:
        for row, cell in enumerate(sheet.column(column), start=1):
            if cell.lower() in MISSING:
                raise sheet.error(row, column, "needs a value.")


def _check_snapshots(sheet: Sheet, numbers: list[int]) -> None:
    """Refuse missing and repeated snapshots, and rewrite their dates as ISO 8601.

    `numbers` are the positions of the numeric columns: the weightings and any period.
    """
    if "" in sheet.header[1:]:
        raise PricingError(
            f"{sheet.place} has columns without a name. Remove any title above them."
        )
    times = sheet.find(TIME_COLUMNS) or [0]
    _check_filled(sheet, [*times, *numbers])
    for column in times:
        for row, cell in enumerate(sheet.column(column), start=1):
            if re.fullmatch(r"[0-9]+[.,][0-9]+", cell):
                raise sheet.error(
                    row, column, "looks like a date serial number. Write it like 2030-01-31 18:00."
                )
        sheet.normalise_dates(column)
        if spelled := iso_times(sheet.column(column)):
            sheet.set_column(column, spelled)
    keys = [*times, *sheet.find(["period"])]
    sheet.check_unique([" ".join(row[k] for k in keys) for row in sheet.rows[1:]], "snapshot")


def row_labels(snapshots: Sheet | None) -> list[list[str]]:
    """Return each way in which the rows of a series may be labelled."""
    if snapshots is None:
        return [["0"], ["now"]]
    return [snapshots.column(column) for column in [0, *snapshots.find(TIME_COLUMNS)]]


def check_rows(sheet: Sheet, labels: list[list[str]]) -> None:
    """Refuse a series unless its rows have one of the `row_labels`, or are numbered from 0."""
    if len(sheet.rows) - 1 != len(labels[0]):
        raise PricingError(
            f"{sheet.place} has {len(sheet.rows) - 1} rows below its header, but the table of "
            f"snapshots must list one for each, and the network has {len(labels[0])}."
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
                row + 1, 0, "does not match that row of the snapshots. Keep both in one order."
            )
