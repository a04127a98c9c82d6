"""PyPSA's NetCDF and HDF5 files as a network."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.io import pypsa_zero, slips
from pypsa_chp.io.disk import hdf5, limits, netcdf
from pypsa_chp.network import versions

# By table and watched attribute that a file has, the names for which it is NaN.
_Gaps = dict[tuple[str, str], pd.Index]


def read_netcdf(path: Path) -> pypsa.Network:
    """Read a file of `export_to_netcdf`."""
    header = netcdf.read_header(path)
    if {"marginal_price", "scheme"} <= header.variables:
        raise PricingError(f"{path} is a result, not a network. `pypsa-chp report` shows it.")
    if "buses_i" not in header.variables:
        raise PricingError(f"{path} is NetCDF or HDF5, but not a PyPSA network with buses.")
    versions.check_stored_curves(path, header.variables)
    n = pypsa.Network()
    components = sum(header.sizes.get(f"{c.list_name}_i", 0) for c in n.components.values())
    snapshots = header.sizes.get("snapshots", 1)
    limits.check_extent(path, components * header.sizes.get("scenario", 1), snapshots)
    try:
        n.import_from_netcdf(path.resolve())
        gaps = _netcdf_gaps(path, n)
    except (OSError, RuntimeError) as error:
        raise netcdf.damaged(path) from error
    given = [
        (c.list_name, a)
        for c in n.components.values()
        for a in c.static
        if f"{c.list_name}_{a}" in header.variables
    ]
    pypsa_zero.restore_meaning(path, n, header.attributes.get("network_pypsa_version"), given)
    return _completed(path, n, gaps)


def _netcdf_gaps(path: Path, n: pypsa.Network) -> _Gaps:
    gaps = {}
    with netCDF4.Dataset(path.resolve()) as file:
        for c in n.components.values():
            for attribute in filter(slips.WATCHED.fullmatch, c.defaults.index):
                variable = file.variables.get(f"{c.list_name}_{attribute}")
                if variable is not None:
                    names = pd.Index(file[f"{c.list_name}_i"][:]).astype(str)
                    values = variable[:]  # over (name,), or (scenario, name)
                    is_nan = np.ma.getmaskarray(values) | pd.isna(np.ma.getdata(values))
                    gaps[c.list_name, attribute] = names[np.atleast_2d(is_nan).any(axis=0)]
    return gaps


def read_hdf5(path: Path) -> pypsa.Network:
    """Read a file of `export_to_hdf5`."""
    n = pypsa.Network()
    with hdf5.open_store(path) as store:
        if "/buses" not in store or "/network" not in store:
            raise PricingError(f"{path} is HDF5, but not a PyPSA network with buses.")
        versions.check_stored_curves(path, store.keys())
        tables = [c.list_name for c in n.components.values() if f"/{c.list_name}" in store]
        components = sum(hdf5.count_rows(store, table) for table in tables)
        limits.check_extent(path, components, hdf5.count_rows(store, "snapshots"))
        n.import_from_hdf5(path.resolve())
        gaps, given = {}, []
        for table in tables:
            static = store[table].set_index("name")
            given += [(table, attribute) for attribute in static.columns]
            for attribute in filter(slips.WATCHED.fullmatch, static.columns):
                gaps[table, attribute] = static.index[static[attribute].isna()]
        version = store["network"].iloc[0].get("pypsa_version")
    pypsa_zero.restore_meaning(path, n, version, given)
    return _completed(path, n, gaps)


def _completed(path: Path, n: pypsa.Network, gaps: _Gaps) -> pypsa.Network:
    slips.complete_weightings(path, n)
    slips.warn_of_nan(path, n, gaps)
    slips.warn_of_idle_loads(path, n, gaps)
    return n
