"""Translate between prices and the duals of the system-wide rows.

A dual is in the objective's currency per unit of its row, so it carries the snapshot's weighting.
A price is per hour: `dual = price * weighting`. A row that spans all snapshots has the weighting 1.

A user's prices come as a DataArray, a DataFrame, a Series, a mapping or a number. Nodal prices and
those of reserves and constraints take these forms in different senses, so each has a function that
puts labels on them. `_look_up` then reads either kind of table.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from pypsa_chp.arrays import ABSENT, EVERY, Array, pick
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.market.market import Market
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import CONSISTENCY


def row_weighting(market: Market) -> Array:
    """Return what each system-wide row's dual is divided by to give its price."""
    return pick(market.layout.window.weighting, market.layout.rows["snapshot"].to_numpy(), 1.0)


def price_map(market: Market) -> sp.csr_array:
    """Return the square matrix from the system-wide rows' duals to the prices of a result.

    A reserve product earns the dual of each requirement that it counts for. A row without weight
    has no price. Signs are those of the duals.
    """
    rows, weighting = market.layout.rows, row_weighting(market)
    meets, is_reserve = market.layout.reserves.meets, (rows["kind"] == "reserve").to_numpy()
    rows_by_product = np.flatnonzero(is_reserve).reshape(len(meets), -1 if len(meets) else 0)
    others = np.flatnonzero(~is_reserve)
    price, dual = (np.append(others, rows_by_product[k]) for k in np.nonzero(meets))
    per_hour = 1 / np.where(weighting > 0, weighting, np.inf)
    return sp.csr_array((per_hour[dual], (price, dual)), shape=(len(rows), len(rows)))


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


def given_duals(market: Market, nodal: Any, reserve: Any, constraint: Any) -> Array:
    """Return the dual of each system-wide row at the prices that `evaluate` was given.

    The three tables are meant as a result's `marginal_price`, `reserve_price` and
    `constraint_price`. A reserve or a constraint that is given no price gets zero, and a reserve
    also a warning.
    """
    duals = np.nan_to_num(duals_from_prices(market, nodal, "`prices`", complete=True))
    for kind, given in (("reserve", reserve), ("constraint", constraint)):
        rows = market.layout.rows_of_kind(kind)
        labels = pd.Index(rows["label"].unique())
        if given is None and kind == "reserve":
            _warn_of_unpriced(labels)
        if given is not None:
            values = _named_prices(market.layout.window, given, kind, labels)
            if kind == "reserve":  # a product's price adds up those of the requirements it meets
                values = values @ np.linalg.inv(market.layout.reserves.meets).T
            by_row = values[..., labels.get_indexer(rows["label"])]
            duals[rows.index] = _signed_duals(market, rows, by_row, kind)
    return duals


def _warn_of_unpriced(reserves: pd.Index) -> None:
    if len(reserves):
        warn(
            f"No price is given for the reserve {listing(map(repr, reserves))}, so it earns "
            "nothing. Pass reserve_prices, such as a result's reserve_price, or 0."
        )


def duals_from_prices(market: Market, prices: Any, what: str, *, complete: bool) -> Array:
    """Return the duals that nodal prices stand for, and NaN for every other system-wide row.

    With `complete` every snapshot needs prices, and further ones are ignored. Otherwise any of the
    market's snapshots may be given. Either way, a snapshot that is given needs every bus. `what`
    names the argument in errors.
    """
    window, rows = market.layout.window, market.layout.rows_of_kind("bus")
    table = _nodal_table(window, prices, what)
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
    labels = pd.Index(rows["label"])
    if table.columns.nlevels > 1:
        if not window.has_scenarios:
            raise PricingError(f"{what} has scenarios, but the network has none.")
        labels = pd.MultiIndex.from_arrays([window.scenarios[rows["scenario"]], labels])
    elif window.has_scenarios:
        raise PricingError(f"{what} needs a column for each (scenario, bus).")
    time = np.full(len(rows), ABSENT)
    if table.index.nlevels == window.snapshots.nlevels:
        time = table.index.get_indexer(window.snapshots)[rows["snapshot"]]
    price = _look_up(values, time, table.columns.get_indexer(labels))
    weighting, is_given = row_weighting(market)[rows.index], time != ABSENT
    price[is_given & (weighting == 0)] = 0.0
    if len(missing := rows[~np.isfinite(price) & (complete | is_given)]):
        pairs = zip(missing["label"], window.snapshots[missing["snapshot"]], strict=True)
        gaps = listing(f"bus {bus!r} at {snapshot}" for bus, snapshot in pairs)
        raise PricingError(f"{what} is missing, NaN or infinite for {gaps}.")
    duals = np.full(len(market.system), np.nan)
    duals[rows.index] = price * weighting
    return duals


def _look_up(values: Array, *positions: Array) -> Array:
    """Index a table with an array of positions for each axis. `ABSENT` gives NaN."""
    return np.pad(values, (0, 1), constant_values=np.nan)[positions]


def _without_scheme(prices: xr.DataArray) -> xr.DataArray:
    """Drop the dimension `scheme` of a result's prices, if it has a single entry."""
    return prices.squeeze("scheme") if prices.sizes.get("scheme") == 1 else prices


def _nodal_table(window: Window, prices: Any, what: str) -> pd.DataFrame:
    """Label nodal prices by snapshot and bus. A Series or a number applies to every bus."""
    if isinstance(prices, xr.DataArray):
        prices = _without_scheme(prices)
        if not {"snapshot", "bus"} <= set(prices.dims) <= {"snapshot", "bus", "scenario"}:
            raise PricingError(
                f"{what} must run over snapshot and bus, not {listing(prices.dims)}. Select one "
                "scheme with .sel(scheme=...)."
            )
        return as_frame(prices)
    if isinstance(prices, pd.DataFrame):
        return prices
    if isinstance(prices, pd.Series):
        return pd.DataFrame(dict.fromkeys(window.names("Bus"), prices))
    if np.ndim(prices) == 0 and not isinstance(prices, dict | str):
        return pd.DataFrame(prices, window.snapshots, window.names("Bus"))
    raise PricingError(f"{what} must be a DataFrame or DataArray of snapshots by buses.")


def _named_table(given: Any, kind: str, labels: pd.Index) -> xr.DataArray:
    """Label the prices of reserves or constraints by name, by snapshot, by both or not at all.

    A Series runs over names if all its labels are among `labels`, and otherwise over snapshots.
    """
    if isinstance(given, xr.DataArray):
        array = _without_scheme(given)
        return array.expand_dims(kind) if kind in array.coords and kind not in array.dims else array
    if isinstance(given, pd.Series) and given.index.to_flat_index().isin(labels).all():
        given = given.to_dict()
    if isinstance(given, Mapping):
        if not any(isinstance(price, pd.Series) for price in given.values()):
            return xr.DataArray(list(given.values()), {kind: list(given)}, [kind])
        given = pd.DataFrame(given)
    if isinstance(given, pd.DataFrame | pd.Series):
        coords = {"snapshot": given.index.to_flat_index().to_numpy()}
        coords |= {kind: list(given.columns)} if given.ndim == 2 else {}
        return xr.DataArray(given.to_numpy(), coords, list(coords))
    return xr.DataArray(float(given))


def _named_prices(window: Window, given: Any, kind: str, labels: pd.Index) -> Array:
    """Return the prices of reserves or constraints over (scenario, snapshot, label).

    They repeat along an axis that the table lacks. A label that it leaves out gets zero, and a
    scenario or a snapshot NaN, unless the snapshot has no weight.
    """
    what = f"The {kind} prices"
    try:
        array = _named_table(given, kind, labels).astype(float)
    except (TypeError, ValueError) as error:
        problem = f"must be numbers, by name and perhaps by snapshot: {error}"
        raise PricingError(f"{what} {problem}.") from error
    axes = {"scenario": window.scenarios.map(str), "snapshot": window.snapshots, kind: labels}
    if stray := [dim for dim in array.dims if dim not in axes or dim not in array.indexes]:
        problem = f"must run over labelled {kind}s and snapshots, not {listing(stray)}"
        raise PricingError(f"{what} {problem}.")
    named = array.get_index(kind) if kind in array.dims else labels
    if len(unknown := named.difference(labels)) or not len(labels):
        keyword = "reserves" if kind == "reserve" else "extra_functionality"
        raise PricingError(
            f"{what} are for {listing(unknown) or 'something'} that this market does not have. "
            f"Pass the `{keyword}` with which they were found."
        )
    if kind == "reserve":
        _warn_of_unpriced(labels.difference(named))
    if "scenario" in array.dims and not window.has_scenarios:
        raise PricingError(f"{what} have scenarios, but the network has none.")
    positions = {dim: np.zeros(max(len(wanted), 1), dtype=int) for dim, wanted in axes.items()}
    for dim in (dim for dim in axes if dim in array.dims):
        index = snapshot_index(array) if dim == "snapshot" else array.get_index(dim)
        if index.has_duplicates:
            raise PricingError(f"{what} list a {dim} twice.")
        positions[dim] = index.to_flat_index().get_indexer(axes[dim].to_flat_index())
    array = array.expand_dims([dim for dim in axes if dim not in array.dims]).transpose(*axes)
    values = _look_up(array.to_numpy(), *np.ix_(*positions.values()))
    is_weightless = (window.weighting == 0)[:, None] & np.isnan(values)
    return np.where(is_weightless | (positions[kind] == ABSENT), 0.0, values)


def _signed_duals(market: Market, rows: pd.DataFrame, values: Array, kind: str) -> Array:
    """Check prices over (scenario, snapshot, row), and return the duals of these rows.

    An inequality's price is never negative, whereas the dual of an upper limit is never positive.
    """
    window, program = market.layout.window, market.system_program
    scenario, snapshot = rows["scenario"].to_numpy(), rows["snapshot"].to_numpy()
    series = values[scenario, :, np.arange(len(rows))].T  # (snapshot, row)
    price = series[snapshot, np.arange(len(rows))]
    noise = CONSISTENCY * (1 + np.abs(values[np.isfinite(values)]).max(initial=0.0))
    varies = (np.abs(series - price)[window.weighting > 0] > noise).any(axis=0)
    is_upper_limit = np.isinf(program.row_lower[rows.index])
    is_inequality = is_upper_limit | np.isinf(program.row_upper[rows.index])
    or_nested = ", or below that of a reserve which it counts for" if kind == "reserve" else ""
    for problem, is_bad in {
        "is missing, NaN or infinite": ~np.isfinite(price),
        "varies in time, but its row spans all snapshots": (snapshot == EVERY) & varies,
        f"is negative{or_nested}": is_inequality & (price < -noise),
    }.items():
        if is_bad.any():
            row = rows[is_bad].iloc[0]
            when = "" if row["snapshot"] == EVERY else f" at {window.snapshots[row['snapshot']]}"
            raise PricingError(f"The price of {kind} '{row['label']}'{when} {problem}.")
    price = np.where(is_inequality, np.maximum(price, 0.0), price)
    return np.where(is_upper_limit, -price, price) * row_weighting(market)[rows.index]
