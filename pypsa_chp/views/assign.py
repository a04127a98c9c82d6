"""Put one scheme's prices on a network, for PyPSA's statistics and plots."""

from __future__ import annotations

from typing import Any

import xarray as xr

from pypsa_chp.errors import listing, warn
from pypsa_chp.market.prices import as_frame
from pypsa_chp.network.assigning import assign_prices
from pypsa_chp.views.selection import position


def assign(result: xr.Dataset, n: Any, scheme: str) -> None:
    """Write the prices, and warn if the network's dispatch is not the one that they settle."""
    prices = result["marginal_price"].isel(scheme=position(result, "scheme", scheme))
    dispatch = None
    if "dispatch" in result:
        dispatch = as_frame(result["dispatch"].rename(participant="bus"))
    if differing := assign_prices(n, as_frame(prices), dispatch):
        warn(
            f"The network does not hold the schedule of this result, as for {listing(differing)}. "
            "n.statistics will value its own dispatch at these prices. Pricing with "
            "schedule='solve' writes the schedule."
        )
