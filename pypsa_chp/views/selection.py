"""Picking parts of a result, whichever of its shapes it has."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing

# A status this close to 0 or 1 is solver noise, not a fractional commitment.
INTEGRAL = 1e-5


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


def has(result: xr.Dataset, name: str) -> bool:
    """Tell whether the result holds any value of a variable."""
    return name in result and bool(result[name].notnull().any())


def scalar(result: xr.Dataset, name: str) -> float:
    """Return a variable without dimensions, or NaN if the result lacks it."""
    return float(result[name]) if name in result else np.nan


def position(result: xr.Dataset, dim: str, label: Any) -> int:
    """Return where one label is along a dimension. A date may be given as text."""
    index = snapshot_index(result) if isinstance(label, tuple) else result.indexes[dim]
    try:
        if isinstance(index, pd.DatetimeIndex) and isinstance(label, str):
            label = pd.Timestamp(label)
        found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.array([])
    if len(found) != 1:
        raise PricingError(f"The result has no {dim} {label!r}. It has {listing(index, 4)}.")
    return int(found[0])


def leading_scheme(result: xr.Dataset) -> str:
    """Return the scheme to show where none is named."""
    schemes = result.indexes["scheme"]
    return "chp" if "chp" in schemes else str(schemes[0])


def snapshot_index(result: xr.Dataset) -> pd.Index:
    """Return the snapshots as the network has them."""
    if "period" in result.coords and "timestep" in result.coords:
        levels = [result["period"].to_numpy(), result["timestep"].to_numpy()]
        return pd.MultiIndex.from_arrays(levels, names=["period", "timestep"])
    return result.indexes["snapshot"]


def one_scenario(result: xr.Dataset, scenario: Hashable | None) -> xr.Dataset:
    """Select a scenario. A stochastic result needs one, and any other must not be given one."""
    if "scenario" not in result.dims:
        if scenario is not None:
            raise PricingError(f"The result has no scenarios, so none named {scenario!r}.")
        return result
    if scenario is None:
        names = listing(result.indexes["scenario"])
        raise PricingError(f"The result has scenarios. Pass scenario= with one of {names}.")
    return result.isel(scenario=position(result, "scenario", scenario), drop=True)


def expected(result: xr.Dataset, name: str) -> xr.DataArray:
    """Return the expected value of a variable over the scenarios, if there are any."""
    values = result[name]
    if "scenario" not in values.dims:
        return values
    # Prices carry their probability already.
    weights = 1.0 if name.endswith("_price") else result["probability"]
    return (values * weights).sum("scenario", min_count=1)


def mean_price(price: xr.DataArray, load: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """Average prices, weighted by consumption, or plainly where there is none."""
    weights = load.clip(min=0).where(price.notnull()).fillna(0)
    total = weights.sum(dims)
    plain = price.sum(dims) / price.count(dims).where(lambda count: count > 0)
    return ((price * weights).sum(dims) / total.where(total > 0)).fillna(plain)


def fractional(status: xr.DataArray) -> xr.DataArray:
    """Mark statuses that are not whole numbers."""
    return abs(status - status.round()) > INTEGRAL
