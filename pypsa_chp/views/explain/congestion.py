"""Split the congestion part of a price among the limits that bind.

With the area's load as a distributed slack, a lossless grid has

    congestion[bus] = -Σ limit_price[limit] · shift_factor[limit, bus]

For a limit on branch l, the shift factor is PTDF[l, bus]. After the outage of branch k, it is
PTDF[l, bus] + LODF[l, k] · PTDF[k, bus]. Both are computed from the reactances in the result.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.grid.lodf import Lodf
from pypsa_chp.grid.ptdf import Ptdf, SingularGridError
from pypsa_chp.tolerances import BINDING_PRICE, NEGLIGIBLE_PRICE

_LABELS, _NUMBERS = ["branch", "outage"], ["price", "shift_factor", "congestion"]  # the columns


def split_congestion(
    case: xr.Dataset, bus: str, shares: pd.Series, congestion: pd.Series
) -> pd.DataFrame:
    """Return a row for each scheme and binding limit, the largest part first.

    `case` is the result in one scenario and snapshot. `shares` are the buses' weights in the energy
    price, and `congestion` is the amount to split, by scheme.
    """
    tables = {}
    limits = _binding_limits(case, bus, shares)
    for scheme, total in congestion.items():
        table = _priced(case, scheme, limits)
        if abs(rest := total - table["congestion"].sum()) > NEGLIGIBLE_PRICE:
            table.loc["other"] = ["", "", np.nan, np.nan, rest]
        tables[scheme] = table
    return pd.concat(tables, names=["scheme", "limit"])


def congestion_between(case: xr.Dataset, scheme: str, bus: str, reference: str) -> pd.DataFrame:
    """Split the price at `bus` less that at `reference` by limit, as far as the limits tell.

    The columns are `price`, `shift_factor` and `congestion`.
    """
    if bus == reference:
        return pd.DataFrame(columns=_NUMBERS)
    limits = _binding_limits(case.sel(scheme=[scheme]), bus, pd.Series({reference: 1.0}))
    table = _priced(case, scheme, limits)
    return table.loc[table["congestion"].abs() > BINDING_PRICE, _NUMBERS]


def _priced(case: xr.Dataset, scheme: Hashable, limits: pd.DataFrame) -> pd.DataFrame:
    """Return those of the limits that bind under a scheme, with their prices and parts."""
    table = limits.copy()
    if len(table):
        table["price"] = case["limit_price"].sel(scheme=scheme).to_series()
    table = table[table["price"].abs() > BINDING_PRICE]
    table["congestion"] = 0.0 - table["price"] * table["shift_factor"]
    table = table.sort_values("congestion", key=np.abs, ascending=False, kind="stable")
    # Show both in the direction in which the limit binds.
    return table.assign(
        price=table["price"].abs(), shift_factor=table["shift_factor"] * np.sign(table["price"])
    )


def _binding_limits(case: xr.Dataset, bus: str, shares: pd.Series) -> pd.DataFrame:
    """Return the limits that bind under any scheme, with their branch, outage and shift factor."""
    binds = abs(case.get("limit_price", xr.DataArray([0.0], dims="scheme"))) > BINDING_PRICE
    if not (binds := binds.any("scheme")).any():
        return pd.DataFrame(columns=_LABELS + _NUMBERS).astype(dict.fromkeys(_NUMBERS, float))
    names = {column: case[f"limit_{column}"].to_series() for column in _LABELS}
    table = pd.DataFrame(names)[binds.to_numpy()].reindex(columns=_LABELS + _NUMBERS)
    table["shift_factor"] = _shift_factors(case, bus, shares, table)
    return table


def _shift_factors(case: xr.Dataset, bus: str, shares: pd.Series, limits: pd.DataFrame) -> Array:
    """Return the flow on each limit's branch if one MW goes from `bus` to all, by their `shares`.

    The flows are in MW from bus0 to bus1, after the limit's outage. They are NaN if the result
    lacks part of the grid, or if the reactances do not determine them.
    """
    unknown = np.full(len(limits), np.nan)
    if "reactance" not in case or case["reactance"].attrs.get("branches") != case["branch"].size:
        return unknown
    ends, buses = pd.factorize(np.stack([case["bus0"], case["bus1"]], axis=1).ravel())
    injection = (-shares).add(pd.Series({bus: 1.0}), fill_value=0.0).reindex(buses, fill_value=0.0)
    branch, lost = (case.indexes["branch"].get_indexer(limits[column]) for column in _LABELS)
    after = lost != ABSENT  # the limits that apply after an outage
    try:
        arrays = (case[name].to_numpy() for name in ("reactance", "in_service"))
        ptdf = Ptdf(len(buses), ends.reshape(-1, 2), *arrays)
        factors = Lodf(ptdf, np.unique(lost[after])).factors(branch[after], lost[after])
    except SingularGridError:
        return unknown
    sources = np.pad(injection.to_numpy(), (0, case["branch"].size))  # with no phase shifts
    flows = ptdf.flows(sources[None])[0]
    found = flows[branch]
    found[after] += factors * flows[lost[after]]
    return found
