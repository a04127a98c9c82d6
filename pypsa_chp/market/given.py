"""Prices that the user brings for reserves and constraints, as duals of the system-wide rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import duals_from_prices, row_weighting, snapshot_index
from pypsa_chp.tolerances import CONSISTENCY


def given_duals(market: Market, nodal: Any, reserve: Any, constraint: Any) -> Array:
    """Prices have the meaning of the result's. Rows that are not given any get zero."""
    duals = np.nan_to_num(duals_from_prices(market, nodal, "`prices`", complete=True))
    rows = market.layout.rows
    for kind, given in (("reserve", reserve), ("constraint", constraint)):
        if given is None:
            continue
        own = rows[rows["kind"] == kind]
        labels = pd.Index(own["label"].unique())
        values = _laid_out(market, given, kind, labels)
        if kind == "reserve":  # a product's price adds up those of the requirements that it meets
            values = values @ np.linalg.inv(market.layout.reserves.meets).T
        duals[own.index] = _as_duals(market, own, values[..., labels.get_indexer(own["label"])])
    return duals


def _as_array(given: Any, kind: str, labels: pd.Index) -> xr.DataArray:
    """A Series is by name if its labels are names, and otherwise by snapshot."""
    if isinstance(given, xr.DataArray):
        array = given.squeeze("scheme") if given.sizes.get("scheme") == 1 else given
        return array.expand_dims(kind) if kind in array.coords and kind not in array.dims else array
    if isinstance(given, pd.Series) and given.index.isin(labels).all():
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


def _laid_out(market: Market, given: Any, kind: str, labels: pd.Index) -> Array:
    """Return prices over (scenario, snapshot, label), with zero for the labels left out."""
    window, what = market.layout.window, f"The {kind} prices"
    try:
        array = _as_array(given, kind, labels).astype(float)
    except (TypeError, ValueError) as error:
        raise PricingError(
            f"{what} must be numbers, by name and perhaps by snapshot: {error}."
        ) from error
    axes = {"scenario": window.scenarios.map(str), "snapshot": window.snapshots, kind: labels}
    if stray := [dim for dim in array.dims if dim not in axes or dim not in array.indexes]:
        raise PricingError(
            f"{what} must run over labelled {kind}s and snapshots, not {listing(stray)}."
        )
    named = array.get_index(kind) if kind in array.dims else labels
    if len(unknown := named.difference(labels)) or not len(labels):
        keyword = "reserves" if kind == "reserve" else "extra_functionality"
        raise PricingError(
            f"{what} are for {listing(unknown) or 'something'} that this market does not have. "
            f"Pass the `{keyword}` with which they were found."
        )
    if "scenario" in array.dims and not window.has_scenarios:
        raise PricingError(f"{what} have scenarios, but the network has none.")
    values = (
        array.expand_dims([dim for dim in axes if dim not in array.dims]).transpose(*axes).values
    )
    for axis, (dim, wanted) in enumerate(axes.items()):
        if dim in array.dims:
            index = snapshot_index(array) if dim == "snapshot" else array.get_index(dim)
            if index.has_duplicates:
                raise PricingError(f"{what} list a {dim} twice.")
            position = index.to_flat_index().get_indexer(wanted.to_flat_index())
            missing = np.full_like(values.take([0], axis), 0.0 if dim == kind else np.nan)
            values = np.append(values, missing, axis).take(position, axis)
    values = np.broadcast_to(values, (len(window.probability), len(window.snapshots), len(labels)))
    return np.where((window.weighting == 0)[:, None] & np.isnan(values), 0.0, values)


def _as_duals(market: Market, rows: pd.DataFrame, values: Array) -> Array:
    """Take each row's price from values over (scenario, snapshot, row)."""
    scenario, snapshot = rows["scenario"].to_numpy(), rows["snapshot"].to_numpy()
    price = values[scenario, snapshot, np.arange(len(rows))]
    noise = CONSISTENCY * (1 + np.abs(values[np.isfinite(values)]).max(initial=0.0))
    is_weighed = (market.layout.window.weighting > 0)[:, None]
    spread = np.abs(values[scenario, :, np.arange(len(rows))].T - price) * is_weighed
    lower, upper = (
        side[rows.index]
        for side in (market.system_program.row_lower, market.system_program.row_upper)
    )
    is_inequality = np.isinf(lower) | np.isinf(upper)
    below = "is negative" + ", or below that of a reserve which it counts for" * bool(
        (rows["kind"] == "reserve").any()
    )
    for problem, is_bad in {
        "is missing, NaN or infinite": ~np.isfinite(price),
        "varies in time, but its row spans all snapshots": (snapshot < 0)
        & (spread > noise).any(axis=0),
        below: is_inequality & (price < -noise),
    }.items():
        if is_bad.any():
            row = rows[is_bad].iloc[0]
            when = (
                f" at {market.layout.window.snapshots[row['snapshot']]}"
                if row["snapshot"] >= 0
                else ""
            )
            raise PricingError(f"The price of {row['kind']} '{row['label']}'{when} {problem}.")
    price = np.where(is_inequality, np.maximum(price, 0.0), price)
    return np.where(np.isinf(lower), -price, price) * row_weighting(market)[rows.index]
