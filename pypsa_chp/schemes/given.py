"""Prices that the user brings: tables, or the schemes of an earlier result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import given_duals
from pypsa_chp.schemes.rule import Prices

GIVEN = "given"


def given_prices(market: Market, prices: Any, reserve: Any, constraint: Any) -> dict[str, Prices]:
    """Return the user's prices by scheme: "given" for a table, and each of a result's several.

    `reserve` and `constraint` take the place of a result's own prices, unless they are None.
    """
    if not isinstance(prices, xr.Dataset):
        return {GIVEN: Prices(given_duals(market, prices, reserve, constraint))}
    if "marginal_price" not in prices:
        raise PricingError("`prices` is a dataset without marginal_price, so it is no result.")
    names = list(prices["scheme"].to_numpy()) if prices.sizes.get("scheme", 1) > 1 else []
    schemes = {str(name): prices.sel(scheme=name) for name in names} or {GIVEN: prices}
    return {
        name: _of_scheme(market, result, reserve, constraint) for name, result in schemes.items()
    }


def _of_scheme(market: Market, result: xr.Dataset, reserve: Any, constraint: Any) -> Prices:
    duals = given_duals(
        market,
        result["marginal_price"],
        result.get("reserve_price") if reserve is None else reserve,
        result.get("constraint_price") if constraint is None else constraint,
    )
    if "lost_opportunity_cost" not in result:
        return Prices(duals)
    # Those whom a rule bound to the schedule have no lost opportunity cost in its result.
    is_bound = np.isnan(result["lost_opportunity_cost"].to_numpy().ravel())
    labels = result["participant"].to_numpy()[is_bound]
    bound = np.flatnonzero(market.layout.participants.index.isin(labels))
    return Prices(duals, bound_owners=bound if len(bound) else None)
