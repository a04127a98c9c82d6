"""The supply and demand curves of one zone and snapshot of an order book."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.views.plots.style import as_label, colour_of, decorate, new_axes
from pypsa_chp.views.selection import position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUPPLY, DEMAND = "#D55E00", "#009E73"
LEAST_ROOM = 20.0  # per MWh: shown above and below the prices


def supply_and_demand(result: xr.Dataset, bus: Any, snapshot: Any, ax: Axes | None) -> Axes:
    """Draw `Plots.curves`."""
    if "offer_dispatch" not in result:
        raise PricingError("The curves need the result of an order book, with a schedule.")
    place = {"bus": position(result, "bus", str(bus))}
    at = result.isel(place | {"snapshot": position(result, "snapshot", snapshot)})
    at = at.isel(offer=(at["offer_bus"] == at["bus"]).to_numpy())
    quantity, taken = at["offer_quantity"].to_numpy(), at["offer_dispatch"].to_numpy()
    ends = np.stack([at["offer_price"], at["offer_price_end"]], axis=1)
    is_step = (at["offer_order"] == "").to_numpy()
    # What the orders trade, and what the zone imports or exports, does not follow this price.
    given = np.append(taken[~is_step], -taken.sum())
    prices = at["marginal_price"].to_series().dropna()
    room = max(LEAST_ROOM, 0.75 * np.abs(prices.to_numpy()).max(initial=0.0))
    span = (prices.min() - room, prices.max() + room) if len(prices) else (-room, room)

    ax = ax or new_axes("curves")
    for side, label, colour in ((1, "supply", SUPPLY), (-1, "demand", DEMAND)):
        chosen = is_step & (side * quantity > 0)
        volume, price = _curve(
            side * quantity[chosen], side * ends[chosen], np.sort(side * np.array(span))
        )
        ax.plot(volume + np.maximum(side * given, 0).sum(), side * price, color=colour, label=label)
    for k, (scheme, price) in enumerate(prices.items()):
        label, dashes = f"{as_label(scheme)}: {price:z,.2f}", (3 * k, (3, 3))
        ax.axhline(price, color=colour_of(str(scheme)), lw=1, linestyle=dashes, label=label)
    ax.set(ylim=span, xlim=(0, None))
    title = f"Supply and demand in {as_label(bus)}, snapshot {as_label(snapshot)}"
    decorate(
        ax, title, xlabel="MW, with accepted orders and net imports or exports", ylabel="per MWh"
    )
    return ax


def _curve(quantity: Array, ends: Array, span: Array) -> tuple[Array, Array]:
    """Add up offers to sell, whose prices run between `ends` (offer, 2), to MW and prices.

    Each price gives two points: without and with the steps at exactly that price.
    """
    levels = np.unique(np.append(ends, span))
    above, width = levels[:, None] - ends[:, 0], ends[:, 1] - ends[:, 0]
    sloped = np.clip(above / np.where(width > 0, width, np.inf), 0, 1)
    shares = (np.where(width > 0, sloped, is_in) for is_in in (above > 0, above >= 0))
    return np.stack([share @ quantity for share in shares], axis=1).ravel(), np.repeat(levels, 2)
