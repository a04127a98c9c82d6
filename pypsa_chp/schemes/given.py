"""Prices that the user brings: tables, or the schemes of an earlier result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.market.given import given_duals
from pypsa_chp.market.market import Market
from pypsa_chp.problem import Prices

GIVEN = "given"


def given_prices(market: Market, prices: Any, reserve: Any, constraint: Any) -> dict[str, Prices]:
    """`reserve` and `constraint` take the place of a result's own prices, unless they are None."""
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
    # Under "chp_qualified", those who may receive no uplift have no lost opportunity cost.
    is_held = np.isnan(result["lost_opportunity_cost"].to_numpy().ravel())
    held = np.flatnonzero(
        market.layout.participants.index.isin(result["participant"].to_numpy()[is_held])
    )
    return Prices(duals, held=held if len(held) else None)
