"""Split the congestion part of a price among the limits that bind."""

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.grid.lodf import Lodf
from pypsa_chp.grid.ptdf import Ptdf, SingularGridError

BINDING = 1e-6  # per MWh; a price below this is solver noise
UNEXPLAINED = 1e-4  # per MWh; and so is a remainder below this
OTHER = "other"
COLUMNS = ["branch", "outage", "price", "shift_factor", "congestion"]


def split_congestion(
    now: xr.Dataset, bus: str, shares: pd.Series, congestion: pd.Series
) -> pd.DataFrame:
    """Return a row for each scheme and binding limit of one snapshot, the largest part first.

    `shares` are the buses' weights in the energy price, and `congestion` is by scheme.
    """
    tables = {}
    limits = _binding(now, bus, shares)
    for scheme, total in congestion.items():
        table = limits.copy()
        if len(table):
            table["price"] = now["limit_price"].sel(scheme=scheme).to_series()
        table = table[table["price"].abs() > BINDING]
        table["congestion"] = 0.0 - table["price"] * table["shift_factor"]
        table = table.sort_values("congestion", key=np.abs, ascending=False, kind="stable")
        if abs(rest := total - table["congestion"].sum()) > UNEXPLAINED:
            table.loc[OTHER] = ["", "", np.nan, np.nan, rest]
        tables[scheme] = table.assign(
            price=table["price"].abs(), shift_factor=table["shift_factor"] * np.sign(table["price"])
        )
    return pd.concat(tables, names=["scheme", "limit"])


def _binding(now: xr.Dataset, bus: str, shares: pd.Series) -> pd.DataFrame:
    if "limit_price" not in now or not (abs(now["limit_price"]) > BINDING).any():
        return pd.DataFrame(columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:], float))
    prices = now["limit_price"].isel(
        limit=(abs(now["limit_price"]) > BINDING).any("scheme").to_numpy()
    )
    names = {column: prices[f"limit_{column}"].to_series() for column in COLUMNS[:2]}
    table = pd.DataFrame(names).reindex(columns=COLUMNS)
    table["shift_factor"] = _shift_factors(now, bus, shares, table)
    return table


def _shift_factors(now: xr.Dataset, bus: str, shares: pd.Series, limits: pd.DataFrame) -> Array:
    """Return the flows under these limits if one MW goes from the bus to all, by their shares."""
    unknown = np.full(len(limits), np.nan)
    if "reactance" not in now or now["reactance"].attrs.get("branches") != now["branch"].size:
        return unknown
    ends, buses = pd.factorize(np.stack([now["bus0"], now["bus1"]], axis=1).ravel())
    injection = (-shares).add(pd.Series({bus: 1.0}), fill_value=0.0).reindex(buses, fill_value=0.0)
    branch, lost = (now.indexes["branch"].get_indexer(limits[column]) for column in COLUMNS[:2])
    after = lost >= 0
    try:
        arrays = (now[name].to_numpy() for name in ("reactance", "in_service"))
        ptdf = Ptdf(len(buses), ends.reshape(-1, 2), *arrays)
        factors = Lodf(ptdf, np.unique(lost[after])).factors(branch[after], lost[after])
    except SingularGridError:
        return unknown
    flows = ptdf.flows(np.pad(injection.to_numpy(), (0, now["branch"].size))[None])[0]
    found = flows[branch]
    found[after] += factors * flows[lost[after]]
    return found
