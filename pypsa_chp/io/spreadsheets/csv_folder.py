"""A CSV folder, of PyPSA or of an order book, as a network."""

from functools import partial
from pathlib import Path

import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.io.books.files import is_book, read_book
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import os_errors, read_json
from pypsa_chp.io.spreadsheets import network_tables
from pypsa_chp.io.spreadsheets.sheet import read_sheet


def read_csv_folder(folder: Path) -> pypsa.Network:
    """Read the folder, or raise an error that names the file and the cell at fault."""
    n = pypsa.Network()
    with os_errors("read", folder):
        found = [p.name for p in sorted(folder.iterdir()) if p.suffix.lower() == ".csv"]
        stems = {name: name[: -len(".csv")] for name in found if not name.startswith(".")}
        if is_book(stems.values()):
            tables = {stem: partial(read_sheet, folder / name) for name, stem in stems.items()}
            return read_book(folder, tables)
        if "buses" not in map(str.lower, stems.values()):
            raise PricingError(
                f"{folder} is not a PyPSA CSV folder: it has no buses.csv. Nor is it an order "
                "book, which has steps.csv."
            )
        files = {
            table: folder / name
            for table, name in network_tables.recognise(n, folder, stems).items()
        }
        for path in files.values():
            if not path.is_file():
                raise PricingError(f"{path} is not a file, or is a link to a missing one.")
        size = sum(path.stat().st_size for path in files.values())
    limits.check_bytes(folder, size, limits.CSV_FOLDER_BYTES, "a CSV folder")
    notes = {
        name: read_json(path)
        for name in network_tables.NOTES
        if (path := folder / f"{name}.json").is_file()
    }
    readers = {table: partial(read_sheet, path) for table, path in files.items()}
    network_tables.fill(n, folder, readers, notes)
    return n
