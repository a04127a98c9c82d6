"""An order book's outcome: welfare, and the orders that are accepted or rejected paradoxically."""

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.results.variables import COMPARISON
from pypsa_chp.views.selection import selected_dims

SMALLEST_SURPLUS = 0.01  # in the network's currency
PARADOXES = ("paradoxically_accepted", "paradoxically_rejected")


def has_orders(result: xr.Dataset) -> bool:
    """Tell whether the result has orders, and all the snapshots and participants behind them."""
    return "order_surplus" in result and "order" in result.dims and not selected_dims(result)


def paradoxes(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Flag, over (scheme, order), the orders accepted at a loss and those rejected at a gain.

    A family or group is judged as a whole. A loss that its other blocks cover is no paradox, and
    neither is a gain that it could not have made without losing more.
    """
    owner = result.sel(participant=result["order_participant"])
    is_accepted, surplus = result["acceptance"] > 0, result["order_surplus"]
    loses = (surplus < -SMALLEST_SURPLUS) & (owner["profit"] < -SMALLEST_SURPLUS)
    forgone = owner["lost_opportunity_cost"].fillna(np.inf)  # NaN if bound to the schedule
    gains = (surplus > SMALLEST_SURPLUS) & (forgone > SMALLEST_SURPLUS)
    flags = loses & is_accepted, gains & ~is_accepted
    return {name: a.transpose("scheme", "order") for name, a in zip(PARADOXES, flags, strict=True)}


def book_totals(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the summary's columns for a book or the European clearing, each by scheme."""
    totals = {name: result[name] for name in COMPARISON if name in result}
    if "offer_dispatch" in result:
        totals = {"welfare": 0.0 - result["schedule_cost"]} | totals
    known = xr.ones_like(result["dual_value"]) * (np.nan if selected_dims(result) else 1.0)
    totals = {name: known * value for name, value in totals.items()}
    if has_orders(result):
        totals |= {name: flags.sum("order") for name, flags in paradoxes(result).items()}
    return totals


def order_table(result: xr.Dataset) -> pd.DataFrame:
    """Return one row per scheme and order."""
    flags = paradoxes(result)
    columns = {
        "kind": result["order_kind"],
        "participant": result["order_participant"],
        "acceptance": result["acceptance"],
        "surplus": result["order_surplus"],
    } | flags
    like, index = result["order_surplus"], result["order_surplus"].to_series().index
    cells = {k: a.broadcast_like(like).transpose(*like.dims).to_numpy() for k, a in columns.items()}
    return pd.DataFrame({name: values.ravel() for name, values in cells.items()}, index)
