"""Read an order book from a folder of CSV files or from a workbook, with a table in each."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError, warn
from pypsa_chp.io.books.network import book_network
from pypsa_chp.io.books.table import BookTable
from pypsa_chp.io.spreadsheets.sheet import Sheet, iso_times

_TABLES = ("steps", "blocks", "capacities")
_NUMBERS = ("price", "price_end", "quantity", "min_ratio", "fixed_cost", "capacity")


def is_book(names: Iterable[str]) -> bool:
    """Tell from the names of the files or sheets whether they are a book, and no PyPSA network."""
    plain = {name.strip().lower() for name in names}
    return "buses" not in plain and bool(plain & {"steps", "blocks"})


def read_book(path: Path, readers: Mapping[str, Callable[[], Sheet]]) -> pypsa.Network:
    """Return the network of a book, given a function that reads each table, by its name."""
    tables = {}
    for name, read in readers.items():
        if (plain := name.strip().lower()) in tables:
            raise PricingError(f"{path} has the table {plain!r} twice.")
        if plain in _TABLES:
            tables[plain] = _as_table(read())
            if plain != "blocks" and not len(tables[plain].frame):
                warn(f"{tables[plain].name} has no rows, so the book has no {plain}.")
        else:
            warn(f"{path}: {name!r} is ignored. A book has steps, blocks and capacities.")
    n = book_network(tables)
    n.name = path.stem
    return n


def _as_table(sheet: Sheet) -> BookTable:
    """Turn a sheet into a table whose index has the lines of the file."""
    sheet.rows[0] = [name.lower() for name in sheet.header]
    sheet.normalise_numbers(sheet.find(_NUMBERS))
    for column in sheet.find(["snapshot"]):
        sheet.normalise_dates(column)
    frame = pd.DataFrame(sheet.rows[1:], sheet.lines[1:], sheet.header, dtype=object)
    if sheet.header.count("snapshot") == 1:
        frame["snapshot"] = _snapshots(frame["snapshot"])
    return BookTable(frame, sheet.place, "line" if sheet.title is None else "row")


def _snapshots(cells: pd.Series) -> pd.Series:
    """Read labels as whole numbers or as times if all are such, so that they sort in time."""
    labels = [str(label) for label in cells.unique()]
    if all(re.fullmatch(r"-?[0-9]+", label) for label in labels):
        return cells.map({label: int(label) for label in labels})
    if times := iso_times(labels):
        return cells.map(dict(zip(labels, map(pd.Timestamp, times), strict=True)))
    return cells
