"""One table as a spreadsheet saved it: its layout, numbers, booleans and dates.

A cell is read only where its meaning is certain. Otherwise the error names the line and the cell.
"""

import csv
import datetime
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import read_table_text
from pypsa_chp.io.disk.xlsx import Cells
from pypsa_chp.io.spreadsheets import notation

# The groups are day or month, separator, month or day, year, and the time of day.
_YEAR_LAST = re.compile(r"([0-9]{1,2})([./-])([0-9]{1,2})\2([0-9]{2,4})\b(.*)")

# Spreadsheets write booleans in the language of their menus.
BOOLEANS = {
    **dict.fromkeys(["true", "1", "1.0", "wahr", "vrai", "verdadero", "vero", "waar"], "True"),
    **dict.fromkeys(["false", "0", "0.0", "falsch", "faux", "falso", "onwaar"], "False"),
    "": "",
}

_UNSAFE_MARK = (
    "has a decimal comma or a thousands separator that cannot be read safely. "
    "Write numbers like 1234.5 throughout the file."
)
_AMBIGUOUS_MARK = (
    "may have a decimal mark or a thousands separator. Save the file with commas between cells, "
    "decimal points and no thousands separators."
)

MISSING = ("", "nan")  # the cells, in lower case, that hold no value

_LABEL_COLUMNS = ("name", "snapshot", "timestep", "period")
_MOST_TITLE_LINES = 10

# A geometry in shapes.csv, such as a country's border, exceeds the csv module's default limit.
_LONGEST_CELL = 2**31 - 1


@dataclass
class Sheet:
    """The cells of a CSV file, or of a workbook's sheet, as text, with the header as row 0.

    `lines` has the line of the file on which each row ends, for error messages. A workbook's sheet
    has a `title`, and no `separator`.
    """

    path: Path
    separator: str
    rows: list[list[str]]
    lines: list[int]
    title: str | None = None

    @property
    def name(self) -> str:
        """What a message about another table calls this one."""
        return self.path.name if self.title is None else f"the sheet {self.title!r}"

    @property
    def place(self) -> str:
        """How a message about this table begins."""
        return str(self.path) if self.title is None else f"{self.path}, sheet {self.title!r}"

    def line(self, row: int) -> str:
        """Say where a row stands in the file."""
        return f"{'line' if self.title is None else 'row'} {self.lines[row]}"

    @property
    def header(self) -> list[str]:
        return self.rows[0]

    def find(self, names: Collection[str]) -> list[int]:
        """Return the positions of the columns that have one of these names."""
        return [column for column, name in enumerate(self.header) if name in names]

    def column(self, column: int) -> list[str]:
        """Return the cells below the header."""
        return [row[column] for row in self.rows[1:]]

    def set_column(self, column: int, cells: Sequence[str]) -> None:
        """Replace the cells below the header."""
        for row, cell in zip(self.rows[1:], cells, strict=True):
            row[column] = cell

    def error(self, row: int, column: int, problem: str) -> PricingError:
        """Return an error that points at one cell."""
        name = repr(self.header[column]) if self.header[column] else column + 1
        cell = self.rows[row][column]
        shown = repr(cell[:60]) if cell else "the empty cell"
        where = f"{self.line(row)}, column {name if row else column + 1}"
        return PricingError(f"{self.place}, {where}: {shown} {problem}")

    def check_unique(self, labels: list[str], what: str) -> None:
        """Refuse repeated labels. `what` names their kind."""
        if what == "column" and labels.count("") > 1:
            raise PricingError(
                f"{self.place}, {self.line(0)}: several columns have no name. Name or remove "
                "them, and any title above the header."
            )
        if repeated := [repr(label) for label, count in Counter(labels).items() if count > 1]:
            raise PricingError(f"{self.place} repeats the {what} {listing(repeated)}.")

    def move_to_front(self, column: int) -> None:
        """Make a column the first, which is where PyPSA looks for labels."""
        for row in self.rows:
            row.insert(0, row.pop(column))

    def normalise_numbers(
        self, columns: Collection[int], first_row: int = 1, *, own: Collection[int] = ()
    ) -> None:
        """Check that the columns hold numbers, and rewrite their cells in the plain notation.

        The user's `own` columns of numbers may each show a decimal mark of their own.
        """
        rows = range(first_row, len(self.rows))
        shown = self._shown_mark(rows, columns) or self._shown_mark(rows, own)
        for column in own:
            self._rewrite_numbers(rows, column, self._shown_mark(rows, [column]) or shown)
        for column in columns:
            self._rewrite_numbers(rows, column, shown)

    def _shown_mark(self, rows: range, columns: Collection[int]) -> str | None:
        """Tell the decimal mark from the first unambiguous number, such as 1,5 but not 1,500."""
        only_grouped = None
        for row in rows:
            for column in columns:
                cell = self.rows[row][column]
                if (mark := notation.shown_mark(cell)) and mark in cell:
                    return mark
                if mark and not only_grouped:
                    only_grouped = mark, row, column
        if only_grouped is None:
            return None
        mark, row, column = only_grouped
        if mark == ",":
            problem = (
                "is read as a whole number with thousands separators. Check it: a spreadsheet "
                "that expects decimal commas also makes 1.234.567 of 1.234567."
            )
            warn(str(self.error(row, column, problem)))
        return mark

    def _rewrite_numbers(self, rows: range, column: int, mark: str | None) -> None:
        """Rewrite one column, given the decimal mark that the table shows, if it shows any."""
        cells = [self.rows[row][column] for row in rows]
        # The marks that make a cell such as 1,500 doubtful. Between commas PyPSA writes points.
        if mark is None:
            doubtful = "," if self.separator == "," else ".,"
        elif any(map(notation.lacks_separator, cells)) or self.separator == mark:
            doubtful = ".,".replace(mark, "")
        else:
            doubtful = ""
        for row, cell in zip(rows, cells, strict=True):
            number = notation.read(cell, mark or ".")
            if number is None:
                has_marks = re.fullmatch(r"[+-]?[0-9][0-9.,'\s]*", cell)
                raise self.error(row, column, _UNSAFE_MARK if has_marks else "is not a number.")
            if cell[-4:-3] in doubtful and notation.is_ambiguous(cell):
                raise self.error(row, column, _AMBIGUOUS_MARK)
            self.rows[row][column] = number

    def check_whole_numbers(self, column: int) -> None:
        """Refuse fractions in a column of numbers, which PyPSA would cut off."""
        for row, cell in enumerate(self.column(column), start=1):
            if cell.lower() not in MISSING and not float(cell).is_integer():
                raise self.error(row, column, "is not a whole number.")

    def normalise_booleans(self, column: int) -> None:
        """Rewrite booleans as True and False. PyPSA would take any other word for true."""
        for row, cell in enumerate(self.column(column), start=1):
            if cell.lower() not in BOOLEANS:
                raise self.error(row, column, "is neither True nor False.")
            self.rows[row][column] = BOOLEANS[cell.lower()]

    def normalise_dates(self, column: int) -> None:
        """Rewrite dates that end in the year as ISO 8601, or refuse them if they are ambiguous."""
        cells = self.column(column)
        matches = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
        if not matches:
            return
        readings = set()
        if len(matches) == len(cells) and all(len(match[4]) == 4 for match in matches):
            # Dates with dots always begin with the day.
            for day, month in [(1, 3)] if matches[0][2] == "." else [(1, 3), (3, 1)]:
                year_first = [f"{m[4]}-{m[month]:0>2}-{m[day]:0>2}{m[5]}" for m in matches]
                readings.add(iso_times(year_first))
        valid = [times for times in readings if times]
        if len(valid) != 1:
            row = cells.index(matches[0][0]) + 1
            problem = "is a date whose day, month and year cannot be told apart."
            raise self.error(row, column, f"{problem} Write dates like 2030-01-31 18:00.")
        self.set_column(column, valid[0])

    def write(self, path: Path) -> None:
        """Write the cells as comma-separated UTF-8."""
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(self.rows)


def read_sheet(path: Path) -> Sheet:
    """Split a file into trimmed cells, without a title, empty rows or empty outer columns."""
    text = read_table_text(path)
    limits.check_count(path, sum(map(text.count, ",;\t\n")), limits.CSV_CELLS, "cells")
    text = unicodedata.normalize("NFC", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PricingError(f"{path}, line {line}: a NUL character. Save the file as plain CSV.")
    if declared := re.match(r"sep=(.)(?=\n)", text):
        separators, text = [declared[1]], text[declared.end() :]
    else:
        # A header's first cell is a plain word or empty, so the separator is what follows it.
        # The first line may be a title, though, so the other separators are tried next.
        found = re.match(r'[ \n]*(?:"[^"]*")?[^,;\t\n]*([,;\t])', text)
        separators = list(dict.fromkeys([found[1] if found else ",", *",;\t"]))
    top = "\n".join(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES])
    headers = ((s, _header_row(_split(path, top, s, strict=False))) for s in separators)
    separator, header = next((h for h in headers if h[1] is not None), (separators[0], 0))
    sheet = _split(path, text, separator, strict=True)
    return _trimmed(sheet, header or 0)


def sheet_of_cells(path: Path, title: str, cells: Cells) -> Sheet:
    """Return a workbook's sheet as `read_sheet` returns a file."""
    sheet = Sheet(path, "", [], [], title)
    width = max(map(len, cells.values()), default=0)
    for number, values in cells.items():
        if any(row := [_as_text(value) for value in values]):
            sheet.rows.append(row + [""] * (width - len(row)))
            sheet.lines.append(number)
    top = Sheet(path, "", [list(row) for row in sheet.rows[:_MOST_TITLE_LINES]], [])
    return _trimmed(sheet, _header_row(top) or 0)


def _as_text(value: Any) -> str:
    """Return the value of a workbook's cell as text."""
    if isinstance(value, datetime.datetime):
        # Excel counts in fractions of a day, so a column that was filled down drifts off the hour.
        return str(pd.Timestamp(value).round("s"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return notation.StoredNumber(repr(value).removesuffix(".0"))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _trimmed(sheet: Sheet, header: int) -> Sheet:
    """Drop the rows above the `header`, and the empty columns on both sides."""
    if not sheet.rows:
        raise PricingError(f"{sheet.place} is empty.")
    del sheet.rows[:header], sheet.lines[:header]
    if len(sheet.rows) > 1:
        _drop_margin(sheet.rows)
    _make_rectangular(sheet)
    return sheet


def _split(path: Path, text: str, separator: str, *, strict: bool) -> Sheet:
    """Split text into rows of trimmed cells, and drop empty rows. `strict` refuses bad quoting."""
    sheet = Sheet(path, separator, [], [])
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                sheet.rows.append(cells)
                sheet.lines.append(reader.line_num)
    except csv.Error as error:
        raise PricingError(
            f"{path}, line {reader.line_num}: a quotation mark is misplaced or not closed."
        ) from error
    finally:
        csv.field_size_limit(usual_limit)
    return sheet


def _drop_margin(rows: list[list[str]]) -> None:
    """Remove the columns on the left that are empty throughout."""
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in rows), default=0)
    for row in rows:
        del row[:margin]


def _header_row(top: Sheet) -> int | None:
    """Return the position of the header among a file's first rows, or None if none is found.

    The header has a cell such as "name" or "snapshot", or an empty first cell. Only title rows,
    which fill a single cell, may stand above it.
    """
    _drop_margin(top.rows)
    for number, row in enumerate(top.rows):
        if not row[0] or any(cell.lower() in _LABEL_COLUMNS for cell in row):
            return number
        if sum(map(bool, row)) > 1:
            break
    return None


def _make_rectangular(sheet: Sheet) -> None:
    """Drop the empty columns on the right, and refuse a row that does not fit the header."""
    width = 1
    for row in sheet.rows:
        beyond = range(width, min(len(row), len(sheet.header)))
        width = max((column + 1 for column in beyond if row[column]), default=width)
    if width > 2 and not any(sheet.header[1:]):
        raise PricingError(
            f"{sheet.place}, {sheet.line(0)}: only the first column has a name. If that line "
            "is a title, remove it, or call the column of names below it 'name'."
        )
    for row, line in zip(sheet.rows, sheet.lines, strict=True):
        if len(row) < width or any(row[width:]):
            cause = (
                "The row, or the file, is truncated."
                if len(row) < width
                else "Remove any title above the header, and any decimal commas between commas."
            )
            raise PricingError(
                f"{sheet.path}, line {line}: {len(row)} cells, but the header in line "
                f"{sheet.lines[0]} has {width}. {cause}"
            )
        del row[width:]


def iso_times(cells: Sequence[str]) -> tuple[str, ...] | None:
    """Return dates that begin with the year as "2030-01-31 18:00:00", or None unless all do."""
    if not all(re.match(r"[0-9]{4}[-/][0-9]", cell) for cell in cells):
        return None
    try:
        return tuple(str(pd.Timestamp(cell)) for cell in cells)
    except ValueError:
        return None
