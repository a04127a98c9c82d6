"""A map of nodal prices and binding branches."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.tolerances import BINDING_PRICE
from pypsa_chp.views.plots.style import as_label, new_axes
from pypsa_chp.views.selection import (
    default_scheme,
    expected,
    flagged_branches,
    in_scenario,
    mean_over_time,
    position,
    snapshot_index,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MANY_BUSES = 300  # from here on the map is rasterised, and the colour scale leaves out extremes
EXTREME = 2  # per cent of the buses, at each end of that scale
MOST_NAMES, MOST_NAMES_IF_MANY = 100, 16  # of buses, on a map below and from that size


def nodal(
    result: xr.Dataset,
    scheme: str | None,
    snapshot: Any,
    minus: str | None,
    scenario: Hashable | None,
    ax: Axes | None,
) -> Axes:
    """Draw `Plots.map`."""
    places = _coordinates(result)
    result = in_scenario(result, scenario)
    schemes = [scheme or default_scheme(result), *([] if minus is None else [minus])]
    result = result.isel(scheme=[position(result, "scheme", name) for name in schemes])
    when = "mean over time"
    if snapshot is not None:
        result = result.isel(snapshot=[position(result, "snapshot", snapshot)])
        when = as_label(snapshot_index(result)[0])
    prices = mean_over_time(result, expected(result, "marginal_price"))
    first, *other = prices.transpose("scheme", "bus").to_numpy()
    values = first - other[0] if other else first
    shown = _one_for_each_place(result, places, values)

    ax = ax or new_axes("map")
    is_large = len(shown) >= MANY_BUSES
    congested = _draw_branches(ax, result, places, is_large)
    size = float(np.clip(4_000 / len(shown), 5, 200))
    scale, extend = _colour_scale(values[shown], is_difference=bool(other))
    dots = ax.scatter(
        places[shown, 0], places[shown, 1], s=size, c=values[shown], zorder=2, rasterized=is_large,
        edgecolors="#56616a", linewidths=0 if is_large else 0.5, **scale,
    )  # fmt: skip
    below: dict[str, Any] = {"location": "bottom", "shrink": 0.7, "aspect": 35, "pad": 0.02}
    bar = ax.figure.colorbar(
        dots, ax=ax, label="per MWh", extend=extend, format="{x:z,.10g}", **below
    )
    bar.ax.locator_params(nbins=5)
    _name_buses(ax, result, places, shown, congested, radius=size**0.5 / 2)
    x, y = places[~np.isnan(places[:, 0])].T
    # A degree of longitude is shorter than one of latitude by the cosine of the latitude.
    is_degrees = np.abs(x).max() <= 180 and np.abs(y).max() < 85
    ax.set_aspect(1 / np.cos(np.radians(y.mean())) if is_degrees else 1.0, adjustable="datalim")
    ax.margins(0.1)
    ax.set_axis_off()
    left_out = np.count_nonzero(np.isnan(places[:, 0]))
    missing = f"; {left_out:,} without coordinates" if left_out else ""
    ax.set_title(f"{' minus '.join(map(as_label, schemes))}: {when}{missing}", loc="left")
    return ax


def _coordinates(result: xr.Dataset) -> Array:
    """Return x and y as (bus, 2), with NaN for a bus that has none.

    PyPSA's default of (0, 0) counts as none if it lies far from all the other buses.
    """
    if "bus_x" not in result.coords:
        raise PricingError("The result has no map: the buses had no coordinates x and y.")
    places = np.stack([result["bus_x"], result["bus_y"]], axis=1)
    places[~np.isfinite(places).all(axis=1)] = np.nan
    is_origin = (places == 0).all(axis=1)
    others = places[~is_origin & ~np.isnan(places[:, 0])]
    if not len(others):
        raise PricingError("The result has no map: none of these buses has coordinates x and y.")
    extent = np.hypot(*np.ptp(others, axis=0))
    if len(others) > 2 and np.hypot(*others.T).min() > 2 * extent:
        places[is_origin] = np.nan
    return places


def _one_for_each_place(result: xr.Dataset, places: Array, values: Array) -> Array:
    """Return the positions of the buses to draw, with extreme prices last and thus on top.

    Of the buses at one place, one with a branch is preferred, and then the one with the most load.
    """
    buses, load = result.indexes["bus"], abs(expected(result, "load")).sum("snapshot").to_numpy()
    ends = [result[port].to_numpy() for port in ("bus0", "bus1") if port in result.coords]
    order = np.lexsort((-load, ~buses.isin(np.concatenate([[], *ends]))))
    order = order[~np.isnan(values + places[:, 0])[order]]
    shown = order[np.unique(places[order], axis=0, return_index=True)[1]]
    if not len(shown):
        raise PricingError("The result has no map: no bus with coordinates has a price.")
    return shown[np.argsort(np.abs(values[shown] - np.median(values[shown])), kind="stable")]


def _colour_scale(values: Array, *, is_difference: bool) -> tuple[dict[str, Any], Any]:
    """Return the colour keywords of `scatter`, and the colour bar's `extend`."""
    cut = EXTREME if len(values) >= MANY_BUSES else 0
    low, high = np.percentile(values, [cut, 100 - cut])
    if is_difference:
        high = max(abs(low), abs(high), 0.01)
        low = -high
    elif high - low < 0.02:
        low, high = low - 0.01, high + 0.01
    is_beyond = 1 * (values.min() < low) + 2 * (values.max() > high)
    scale = {"cmap": "RdBu_r" if is_difference else "viridis", "vmin": low, "vmax": high}
    return scale, ("neither", "min", "max", "both")[is_beyond]


def _name_buses(
    ax: Axes, result: xr.Dataset, places: Array, shown: Array, congested: Array, radius: float
) -> None:
    """Name the buses: first those at the `congested` positions, then those with extreme prices."""
    from pypsa_chp.views.plots.bus_names import BusNames

    is_large, extreme_first = len(shown) >= MANY_BUSES, shown[::-1]
    order = np.argsort(~np.isin(extreme_first, congested), kind="stable")
    named = extreme_first[order][: MOST_NAMES_IF_MANY if is_large else MOST_NAMES]
    names = [as_label(name) for name in result.indexes["bus"][named]]
    # A large map has no free room, so there a name may cover the buses that have none.
    ax.add_artist(BusNames(ax, names, places[named], places[named if is_large else shown], radius))


def _draw_branches(ax: Axes, result: xr.Dataset, places: Array, is_large: bool) -> Array:
    """Draw the branches whose ends have coordinates, and highlight those that bind.

    Return the positions of the buses at the ends of the latter.
    """
    from matplotlib.collections import LineCollection

    if "bus0" not in result.coords:
        return np.empty(0, int)
    ends = [result.indexes["bus"].get_indexer(result[port].to_numpy()) for port in ("bus0", "bus1")]
    segments = np.vstack([places, [np.nan, np.nan]])[np.stack(ends, axis=1)]
    is_drawn = ~np.isnan(segments).any(axis=(1, 2))
    grid = LineCollection(segments[is_drawn], colors="#b4bcc2", zorder=1, rasterized=is_large)
    grid.set_linewidth(0.4 if is_large else 0.9)
    ax.add_collection(grid)
    if "branch_price" not in result:
        return np.empty(0, int)
    binds = flagged_branches(result["branch_price"] > BINDING_PRICE).to_numpy() & is_drawn
    if binds.any():
        label = f"limit binds: {binds.sum():,} of {len(binds):,} branches"
        style = {"colors": "#d6008f", "linewidths": 1.6 if is_large else 3, "capstyle": "round"}
        lines = LineCollection(segments[binds], zorder=3 if is_large else 1.5, label=label, **style)
        ax.add_collection(lines)
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0))
    return np.stack(ends)[:, binds].ravel()
