"""Open a result that was saved as NetCDF."""

import numpy as np
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import netcdf
from pypsa_chp.io.disk.text import PathLike, local_path

# Increase this only when an older release would misread a file. New variables do not need it.
FORMAT_VERSION = 1


def open_result(path: PathLike) -> xr.Dataset:
    """Load a result that was saved with ``result.to_netcdf`` or by the command.

    The whole file is read into memory and closed, so it can be replaced afterwards.

    Parameters
    ----------
    path
        A local NetCDF file.

    Raises
    ------
    PricingError
        If the file is missing, damaged, not a result, or in a newer format than this
        release knows.
    """
    file = local_path(path)
    if file.is_dir():
        raise PricingError(f"{file} is a folder. Give the NetCDF file of a result.")
    header = netcdf.read_header(file)
    if "buses_i" in header.variables:
        raise PricingError(f"{file} is a PyPSA network, not a result. Price it first.")
    version = header.attributes.get("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise PricingError(
            f"{file} has result format {version}, and this release reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pypsa-chp."
        )
    if not isinstance(version, int | np.integer) or "marginal_price" not in header.variables:
        raise PricingError(f"{file} is NetCDF, but not a result of pypsa-chp.")
    try:
        # Weightings have the unit "hours", and must stay plain numbers.
        return xr.load_dataset(file.resolve(), engine="netcdf4", decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise netcdf.damaged(file) from error
