"""Translate between tables of prices and the duals of the system-wide rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_chp.arrays import Array, pick
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market


def row_weighting(market: Market) -> Array:
    """Return what each row's dual is divided by to give its price."""
    return pick(market.layout.window.weighting, market.layout.rows["snapshot"].to_numpy(), 1.0)


def price_map(market: Market) -> sp.csr_array:
    """Return the matrix from the system-wide rows' duals to the prices that a result reports.

    A reserve product earns the dual of each requirement that it counts for. A row without weight
    has no price. Signs are those of the duals.
    """
    rows, weighting = market.layout.rows, row_weighting(market)
    meets, is_reserve = market.layout.reserves.meets, (rows["kind"] == "reserve").to_numpy()
    requirements = np.flatnonzero(is_reserve).reshape(len(meets), -1 if len(meets) else 0)
    product, requirement = np.nonzero(meets)
    others = np.flatnonzero(~is_reserve)
    price, dual = (np.append(others, requirements[k]) for k in (product, requirement))
    per_hour = 1 / np.where(weighting > 0, weighting, np.inf)
    return sp.csr_array((per_hour[dual], (price, dual)), shape=(len(rows), len(rows)))


def _as_table(market: Market, prices: Any, what: str) -> pd.DataFrame:
    window = market.layout.window
    buses = window.names("Bus")
    if isinstance(prices, xr.DataArray):
        if "scheme" in prices.dims and prices.sizes["scheme"] == 1:
            prices = prices.isel(scheme=0)
        if not {"snapshot", "bus"} <= set(prices.dims) <= {"snapshot", "bus", "scenario"}:
            raise PricingError(
                f"{what} must run over snapshot and bus, not {listing(prices.dims)}. Select one "
                "scheme with .sel(scheme=...)."
            )
        return as_frame(prices)
    if isinstance(prices, pd.DataFrame):
        return prices
    if isinstance(prices, pd.Series):
        return pd.DataFrame(dict.fromkeys(buses, prices))
    if np.ndim(prices) == 0 and not isinstance(prices, dict | str):
        return pd.DataFrame(prices, window.snapshots, buses)
    raise PricingError(f"{what} must be a DataFrame or DataArray of snapshots by buses.")


def snapshot_index(values: xr.DataArray) -> pd.Index:
    """Return an array's snapshots as the network labels them."""
    index = values.get_index("snapshot")
    if "period" in values.coords and index.nlevels == 1:
        levels = [values[name].to_numpy() for name in ("period", "timestep")]
        return pd.MultiIndex.from_arrays(levels, names=["period", "timestep"])
    return index


def as_frame(values: xr.DataArray) -> pd.DataFrame:
    """Lay out an array over snapshot, bus and perhaps scenario as PyPSA does its series."""
    index, columns = snapshot_index(values), values.get_index("bus").rename("name")
    if "scenario" in values.dims:
        columns = pd.MultiIndex.from_product([values.get_index("scenario"), columns])
    data = values.transpose("snapshot", ..., "bus").to_numpy().reshape(len(index), len(columns))
    return pd.DataFrame(data, index, columns)


def duals_from_prices(market: Market, prices: Any, what: str, *, complete: bool) -> Array:
    """Return the duals that nodal prices stand for, and NaN for every other row.

    With `complete` every snapshot needs prices, and further ones are ignored. Otherwise any of the
    market's snapshots may be given. Either way, a snapshot that is given needs every bus.
    """
    window, rows = market.layout.window, market.layout.rows
    table = _as_table(market, prices, what)
    if table.index.has_duplicates or table.columns.has_duplicates:
        raise PricingError(f"{what} lists a snapshot or a bus twice.")
    if len(unknown := table.columns.get_level_values(-1).difference(window.names("Bus"))):
        raise PricingError(f"{what} has columns that are not buses: {listing(unknown)}.")
    if not complete and len(strays := table.index[~table.index.isin(window.snapshots)]):
        raise PricingError(f"{what} has snapshots that are not being priced: {listing(strays)}.")
    try:
        values = table.to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise PricingError(f"{what} must hold numbers: {error}.") from error
    nodal = rows[rows["kind"] == "bus"]
    labels = pd.Index(nodal["label"])
    if table.columns.nlevels > 1:
        if not window.has_scenarios:
            raise PricingError(f"{what} has scenarios, but the network has none.")
        labels = pd.MultiIndex.from_arrays([window.scenarios[nodal["scenario"]], labels])
    elif window.has_scenarios:
        raise PricingError(f"{what} needs a column for each (scenario, bus).")
    time = np.full(len(nodal), -1)
    if table.index.nlevels == window.snapshots.nlevels:
        time = table.index.get_indexer(window.snapshots)[nodal["snapshot"]]
    padded = np.pad(values, (0, 1), constant_values=np.nan)
    found = padded[time, table.columns.get_indexer(labels)]
    weighting = row_weighting(market)[nodal.index]
    found = np.where(weighting == 0, np.where(time >= 0, 0.0, np.nan), found)
    missing = ~np.isfinite(found) & (complete | (time >= 0))
    if missing.any():
        places = nodal[missing]
        gaps = zip(places["label"], window.snapshots[places["snapshot"]], strict=True)
        raise PricingError(
            f"{what} is missing, NaN or infinite for "
            f"{listing(f'bus {bus!r} at {snapshot}' for bus, snapshot in gaps)}."
        )
    duals = np.full(len(rows), np.nan)
    duals[nodal.index] = found * weighting
    return duals
