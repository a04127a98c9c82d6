"""Check, look up and average parts of a result, with or without scenarios and periods."""

import json
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.tolerances import CONSISTENCY


def check_result(result: xr.Dataset) -> None:
    """Refuse a dataset that is no result, or has lost a dimension to a selection."""
    if "marginal_price" not in result:
        raise PricingError("This dataset is not a pricing result: it has no marginal_price.")
    for dim in ("scheme", "snapshot", "bus", "participant", "scenario"):
        if dim in result.coords and not result.sizes.get(dim):
            raise PricingError(
                f"The result has no {dim} left to go through. To keep one, select with a list: "
                f"result.sel({dim}=[...])."
            )


def selected_dims(result: xr.Dataset) -> set[str]:
    """Return those of scenario, snapshot, bus and participant of which only a part is left.

    A result of an earlier release does not record its sizes. It shows a selection only where a
    participant's bus is missing, or the lost opportunity costs fall short of the total uplift.
    """
    if "sizes" in result.attrs:
        sizes = json.loads(result.attrs["sizes"])
        return {dim for dim, size in sizes.items() if result.sizes.get(dim) != size}
    selected = set()
    if (
        "participant_bus" in result.coords
        and not result["participant_bus"].isin(result["bus"]).all()
    ):
        selected.add("bus")
    if {"total_uplift", "lost_opportunity_cost", "network_shortfall"} <= result.keys():
        parts = result["lost_opportunity_cost"].sum("participant") + result["network_shortfall"]
        if not np.allclose(parts, result["total_uplift"], rtol=CONSISTENCY, atol=CONSISTENCY):
            selected.add("participant")
    return selected


def has_values(result: xr.Dataset, name: str) -> bool:
    """Tell whether the result holds any value of a variable."""
    return name in result and bool(result[name].notnull().any())


def scalar(result: xr.Dataset, name: str) -> float:
    """Return a variable without dimensions, or NaN if the result lacks it."""
    return float(result[name]) if name in result else np.nan


def position(result: xr.Dataset, dim: str, label: Any) -> int:
    """Return the position of one label along a dimension. A date may be given as text."""
    index = snapshot_index(result) if isinstance(label, tuple) else result.indexes[dim]
    with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if isinstance(index, pd.DatetimeIndex) and isinstance(label, str):
            label = pd.Timestamp(label)
        # `get_loc` returns a slice or a mask for a label that matches several positions.
        if len(found := np.atleast_1d(np.arange(len(index))[index.get_loc(label)])) == 1:
            return int(found[0])
    raise PricingError(f"The result has no {dim} {label!r}. It has {listing(index, 4)}.")


def default_scheme(result: xr.Dataset) -> str:
    """Return the scheme to show where none is named."""
    schemes = result.indexes["scheme"]
    return "chp" if "chp" in schemes else str(schemes[0])


def snapshot_index(result: xr.Dataset) -> pd.Index:
    """Return the snapshots as the network has them: with investment periods, a MultiIndex."""
    if "period" in result.coords and "timestep" in result.coords:
        levels = [result["period"].to_numpy(), result["timestep"].to_numpy()]
        return pd.MultiIndex.from_arrays(levels, names=["period", "timestep"])
    return result.indexes["snapshot"]


def in_scenario(result: xr.Dataset, scenario: Hashable | None) -> xr.Dataset:
    """Select one scenario. With None, the result stays as it is."""
    if scenario is None:
        return result
    if "scenario" not in result.dims:
        raise PricingError(f"The result has no scenarios, so none named {scenario!r}.")
    return result.isel(scenario=position(result, "scenario", scenario), drop=True)


def expected(result: xr.Dataset, name: str) -> xr.DataArray:
    """Return the expected value of a variable over any scenarios. "load" is `consumption`."""
    values = consumption(result) if name == "load" else result[name]
    if "scenario" not in values.dims:
        return values
    # Prices are duals of the expected cost, so they are weighted by their probability already.
    weights = 1.0 if name.endswith("_price") else result["probability"]
    return (values * weights).sum("scenario", min_count=1)


def consumption(result: xr.Dataset) -> xr.DataArray:
    """Return the MW of load by snapshot and bus, with the bids that an order book has accepted."""
    if "offer_dispatch" not in result:
        return result["load"]
    bought = (-result["offer_dispatch"]).clip(min=0).transpose("snapshot", "offer").to_numpy()
    is_at_bus = result["offer_bus"].to_numpy()[:, None] == result["bus"].to_numpy()
    return result["load"].transpose("snapshot", "bus") + bought @ is_at_bus


def weighted_mean(values: xr.DataArray, weights: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """Average over `dims`, skipping NaN. Negative weights count as zero.

    Where no weight is left, as in a snapshot without load, the plain mean is taken.
    """
    weights = weights.clip(min=0).where(values.notnull()).fillna(0)
    total = weights.sum(dims)
    plain = values.sum(dims) / values.count(dims).where(lambda count: count > 0)
    return ((values * weights).sum(dims) / total.where(total > 0)).fillna(plain)


def mean_over_time(result: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """Average over the snapshots, by their weightings."""
    return weighted_mean(values, result["weighting"], ["snapshot"])


def flagged_branches(flags: xr.DataArray) -> xr.DataArray:
    """Return, by branch, whether a flag is set under any scheme, scenario or snapshot."""
    return flags.any([dim for dim in flags.dims if dim != "branch"])
