"""Prices over time, and price duration curves."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.views.plots.style import (
    LEAST_SPAN,
    as_label,
    colour_of,
    decorate,
    hide_noise,
    line_scale,
    new_axes,
    time_axis,
)
from pypsa_chp.views.selection import expected, in_scenario, position, weighted_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A band shades a scheme's range of prices over the buses.
MOST_BANDS = 3  # with more schemes, their bands cannot be told apart
WIDEST_BAND = 4  # a band is cut off if it passes the mean prices by this many times their size
CUT_OFF = " (cut off)"  # the title then ends with this


def _selected_prices(
    result: xr.Dataset, bus: str | None, scenario: Hashable | None
) -> tuple[xr.DataArray, xr.DataArray, str]:
    """Return the prices at the buses shown, their load-weighted mean, and a title."""
    chosen = in_scenario(result, scenario)
    price = expected(chosen, "marginal_price")
    if bus is not None:
        price = price.isel(bus=[position(result, "bus", bus)])
    what = "Expected price" if "scenario" in chosen.dims else "Price"
    if scenario is not None:
        what = f"Probability-weighted price in {as_label(scenario)}"
    buses = price.indexes["bus"]
    where = ": load-weighted mean" if len(buses) > 1 else f" at {as_label(buses[0])}"
    return price, weighted_mean(price, expected(chosen, "load"), ["bus"]), what + where


def _widths(result: xr.Dataset) -> Array:
    """Return each scheme's line width. Later lines are thinner, so that equal prices both show."""
    count = result.sizes["scheme"]
    widths = 1.3 + min(0.7, 2 / count) * np.arange(count)[::-1]
    return widths * line_scale(result)


def over_time(
    result: xr.Dataset, bus: str | None, scenario: Hashable | None, ax: Axes | None
) -> Axes:
    """Draw `Plots.prices`."""
    price, line, title = _selected_prices(result, bus, scenario)
    has_bands = price.sizes["bus"] > 1 and result.sizes["scheme"] <= MOST_BANDS
    ax = ax or new_axes("prices")
    edges = np.arange(result.sizes["snapshot"] + 1)
    for scheme, width in zip(result.indexes["scheme"], _widths(result), strict=True):
        colour = colour_of(scheme)
        if has_bands:
            buses = pd.DataFrame(price.sel(scheme=scheme).transpose("bus", ...).to_numpy())
            low, high = (np.r_[side, side.iloc[-1]] for side in (buses.min(), buses.max()))
            ax.fill_between(edges, low, high, step="post", color=colour, alpha=0.13, lw=0)
        values = line.sel(scheme=scheme).to_numpy()
        ax.stairs(values, edges, baseline=None, color=colour, lw=width, label=as_label(scheme))
    if has_bands:
        title += ", and range over buses" + (CUT_OFF if _cut_off(ax, line) else "")
    hide_noise(ax)
    time_axis(ax, result)
    decorate(ax, title, ylabel="per MWh")
    return ax


def _cut_off(ax: Axes, line: xr.DataArray) -> bool:
    """Narrow the y axis if a few extreme buses would flatten the lines. Return whether it did."""
    low, high, (bottom, top) = float(line.min()), float(line.max()), ax.get_ylim()
    room = WIDEST_BAND * max(high - low, abs(high), abs(low))
    if not (room > LEAST_SPAN and (bottom < low - room or top > high + room)):
        return False
    ax.set_ylim(max(bottom, low - room / 8), min(top, high + room / 8))
    return True


def duration(
    result: xr.Dataset, bus: str | None, scenario: Hashable | None, ax: Axes | None
) -> Axes:
    """Draw `Plots.duration`."""
    _, line, title = _selected_prices(result, bus, scenario)
    ax = ax or new_axes("duration")
    for scheme, width in zip(result.indexes["scheme"], _widths(result), strict=True):
        values = line.sel(scheme=scheme).to_numpy()
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        hours = np.append(0.0, result["weighting"].to_numpy()[order].cumsum())
        style: dict[str, Any] = {"color": colour_of(scheme), "lw": width, "label": as_label(scheme)}
        ax.stairs(values[order], hours, baseline=None, **style)
    ax.margins(x=0)
    hide_noise(ax)
    decorate(ax, f"{title}, sorted", xlabel="hours at or above the price", ylabel="per MWh")
    return ax
