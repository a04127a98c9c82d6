"""Choose the reader for a path, and read the network. This is the one place that lists formats."""

from pathlib import Path

import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.io import binary, pglib, ucjl
from pypsa_chp.io.disk import hdf5, netcdf, xlsx
from pypsa_chp.io.disk.text import GZIP_SIGNATURE, PathLike, decode, read_json
from pypsa_chp.io.spreadsheets.csv_folder import read_csv_folder
from pypsa_chp.io.spreadsheets.workbook import read_workbook

# One module for each JSON format. It defines:
#   KEY                           its entry in `n.meta`
#   is_instance(content)          whether parsed JSON is of this format
#   read_instance(path, content)  the network
#   stored_market(n)              the "reserves" and "outages" in that entry, both optional
JSON_FORMATS = (ucjl, pglib)


def read_network(source: PathLike) -> pypsa.Network:
    """Read a file or folder of PyPSA, JSON of pglib-uc or UnitCommitment.jl, or a pglib-uc name.

    The content of a file decides its format, not its extension.
    """
    path = pglib.locate(source)
    # On every import PyPSA would otherwise ask GitHub for its latest release.
    with pypsa.option_context("general.allow_network_requests", False):
        try:
            n = _read_by_content(path)
        except PricingError:
            raise
        except MemoryError as error:
            raise PricingError(
                f"{path} does not fit in memory. Split it into shorter periods."
            ) from error
        except Exception as error:
            raise PricingError(f"PyPSA cannot read {path}: {error}") from error
    if n.components.buses.static.empty:
        raise PricingError(f"{path} holds a network without buses.")
    return n


def _read_by_content(path: Path) -> pypsa.Network:
    if path.is_dir():
        return read_csv_folder(path)
    start = netcdf.first_bytes(path)
    if hdf5.is_pandas_hdf5(start):
        return binary.read_hdf5(path)
    if netcdf.is_netcdf(start):
        return binary.read_netcdf(path)
    if start.startswith(xlsx.ZIP_SIGNATURE):
        return read_workbook(path)
    if start.startswith(xlsx.OLE_SIGNATURE):
        raise PricingError(
            f"{path} is in Excel's old format, or has a password. Save it as .xlsx without one."
        )
    is_object = decode(start, "replace").lstrip().startswith("{")
    if path.suffix.lower() == ".json" or is_object or start.startswith(GZIP_SIGNATURE):
        content = read_json(path)
        # JSON of no known format gets the error message of pglib-uc's reader.
        reader = next((module for module in JSON_FORMATS if module.is_instance(content)), pglib)
        return reader.read_instance(path, content)
    if path.suffix.lower() == ".csv":
        raise PricingError(f"{path} is one table. Give the folder that holds all the CSV files.")
    raise PricingError(
        f"{path} is not a network. Give PyPSA's NetCDF, HDF5, Excel workbook or CSV folder, "
        "JSON of pglib-uc or UnitCommitment.jl, or an order book as a folder or a workbook."
    )
