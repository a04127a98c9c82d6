"""Assemble the result dataset."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array, pick, ranges
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.network.components import PARTICIPANTS
from pypsa_chp.network.data.branches import areas
from pypsa_chp.network.data.checks import demand
from pypsa_chp.results.branches import add_grid
from pypsa_chp.results.storage import FORMAT_VERSION
from pypsa_chp.results.variables import DESCRIPTIONS, IN_TIME, Variables, as_text
from pypsa_chp.settlement import Settlement
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


def package_versions() -> dict[str, str]:
    versions = {}
    for package in ("pypsa_chp", "pypsa", "linopy", "highspy", "clarabel"):
        try:
            versions[f"{package}_version"] = version(package)
        except PackageNotFoundError:
            versions[f"{package}_version"] = "unknown"
    return versions


def build_dataset(
    market: Market, schedule: Schedule | None, settled: Mapping[str, Settlement], options: str
) -> xr.Dataset:
    window = market.layout.window
    outcomes = list(settled.values())
    data: Variables = {"load": ((*IN_TIME, "bus"), demand(window).transpose(0, 2, 1))}
    coords = _coordinates(market) | {"scheme": ("scheme", as_text(settled))}
    _add_prices(market, outcomes, data, coords)
    data |= _ranges(market, outcomes)
    add_grid(market, schedule, outcomes, data, coords)
    data["dual_value"] = ("scheme", [outcome.dual_value for outcome in outcomes])
    for name in outcomes[0].accounts:
        values = np.array([outcome.accounts[name] for outcome in outcomes]) + 0.0
        data[name] = (("scheme", "participant")[: values.ndim], values)
    if schedule is not None:
        bounds = [o.dual_value for o in outcomes if o.prices.bound_owners is None]
        data["cost"] = ("participant", market.costs(schedule.x)[:-1])
        data["schedule_cost"] = ((), schedule.cost)
        data["schedule_gap"] = ((), relative_gap(schedule.cost, max([schedule.bound, *bounds])))
        data |= _operation(market, schedule.x, "")
        data |= _reserves(market, schedule.x)
        data |= _responses(market, outcomes)
    data |= _certificate(market, schedule, settled.get("chp"))

    result = xr.Dataset(data, coords)
    if not window.has_scenarios:
        result = result.isel(scenario=0).drop_vars(["scenario", "probability"])
    for name in DESCRIPTIONS.keys() & result.variables.keys():
        result[name].attrs["units"], result[name].attrs["long_name"] = DESCRIPTIONS[name]
    source = "none" if schedule is None else "solved" if schedule.solved else "stored"
    result.attrs = {"format_version": FORMAT_VERSION, **package_versions()}
    result.attrs |= {"options": options, "schedule_source": source}
    return result


def _plain(index: pd.Index) -> Array:
    """Return labels that NetCDF can hold."""
    return index.to_numpy() if index.dtype.kind in "iufMm" else as_text(index)


def _coordinates(market: Market) -> Variables:
    window, table = market.layout.window, market.layout.participants
    snapshots = window.snapshots
    coords: Variables = {
        "participant": ("participant", as_text(table.index)),
        "component": ("participant", as_text(table["component"])),
        "carrier": ("participant", as_text(table["carrier"])),
        "participant_bus": ("participant", as_text(table["bus"])),
        "bus": ("bus", as_text(window.names("Bus"))),
        "area": ("bus", areas(window)),
        "weighting": ("snapshot", window.weighting),
        "scenario": ("scenario", as_text(window.scenarios if window.has_scenarios else [""])),
        "probability": ("scenario", window.probability),
    }
    places = [window.static("Bus", axis)[0].astype(float) for axis in "xy"]
    if np.nan_to_num(places).any():
        coords |= {"bus_x": ("bus", places[0]), "bus_y": ("bus", places[1])}
    if snapshots.nlevels == 1:
        return coords | {"snapshot": ("snapshot", _plain(snapshots))}
    # NetCDF cannot hold a MultiIndex.
    levels = {name: snapshots.get_level_values(name) for name in ("period", "timestep")}
    coords |= {name: ("snapshot", _plain(level)) for name, level in levels.items()}
    return coords | {"snapshot": ("snapshot", window.positions)}


def _add_prices(
    market: Market, outcomes: list[Settlement], data: Variables, coords: Variables
) -> None:
    window, rows = market.layout.window, market.layout.rows
    weighting = row_weighting(market)
    duals = np.array([outcome.prices.duals for outcome in outcomes])
    # An inequality's price is what loosening it by one unit saves, whichever way it points.
    duals = np.where(np.isinf(market.system_program.row_lower), -duals, duals)
    prices = duals / np.where(weighting > 0, weighting, np.nan) + 0.0
    for kind in ("bus", "reserve", "constraint"):
        chosen = rows[rows["kind"] == kind]
        labels = window.names("Bus") if kind == "bus" else pd.Index(chosen["label"].unique())
        if not len(labels):
            continue
        coords[kind] = (kind, as_text(labels))
        timed = kind == "bus" or (chosen[["snapshot", "since"]].to_numpy() >= 0).any()
        shape = len(outcomes), len(window.probability), len(window.snapshots) if timed else 1
        values = _laid_out(prices, chosen, labels, shape)
        if kind == "reserve":  # a product earns the price of each requirement that it meets
            values = values @ market.layout.reserves.meets.T
        name = "marginal_price" if kind == "bus" else f"{kind}_price"
        data[name] = ("scheme", *IN_TIME, kind), values
        if not timed:
            data[name] = ("scheme", "scenario", kind), values[:, :, 0]


def _ranges(market: Market, outcomes: list[Settlement]) -> Variables:
    found = [outcome.prices.ranges for outcome in outcomes]
    if all(ranges is None for ranges in found):
        return {}
    window, rows, weighting = market.layout.window, market.layout.rows, row_weighting(market)
    duals = np.array([np.full((2, len(rows)), np.nan) if a is None else a for a in found])
    ends = duals.swapaxes(0, 1) / np.where(weighting > 0, weighting, np.nan) + 0.0
    shape = len(outcomes), len(window.probability), len(window.snapshots)
    nodal, buses = rows[rows["kind"] == "bus"], window.names("Bus")
    return {
        name: (("scheme", *IN_TIME, "bus"), _laid_out(prices, nodal, buses, shape))
        for name, prices in zip(("price_lower", "price_upper"), ends, strict=True)
    }


def _laid_out(prices: Array, rows: pd.DataFrame, labels: pd.Index, shape: tuple[int, ...]) -> Array:
    """Lay prices by (scheme, row) out over (scheme, scenario, snapshot, label).

    A row that spans several snapshots or scenarios has its price in each of them.
    """
    snapshot, since, until = (rows[name].to_numpy() for name in ("snapshot", "since", "until"))
    first = np.where(snapshot >= 0, snapshot, np.maximum(since, 0))
    length = np.where(snapshot >= 0, 1, np.where(since >= 0, until, shape[2]) - first)
    scenario, label = rows["scenario"].to_numpy(), labels.get_indexer(rows["label"])
    each = np.repeat(np.arange(len(rows)), length)
    values = np.full((*shape, len(labels)), np.nan)
    values[:, scenario[each], ranges(first, length), label[each]] = prices[:, rows.index[each]]
    shared = np.unique(label[scenario < 0])
    values[..., shared] = values[:, -1:, :, shared]
    return values


def _reserves(market: Market, x: Array) -> Variables:
    reserves = market.layout.reserves
    if not len(reserves.meets):
        return {}
    provided = reserves.dispatch(x).transpose(0, 2, 1, 3)
    held = np.zeros((*provided.shape[:2], market.network, provided.shape[3]))
    held[:, :, reserves.provider] = provided
    return {
        "reserve_dispatch": ((*IN_TIME, "participant", "reserve"), held),
        "reserve_shortage": ((*IN_TIME, "reserve"), reserves.unmet(x)),
    }


def _responses(market: Market, outcomes: list[Settlement]) -> Variables:
    layout, status = market.layout, market.layout.by_participant("status")
    arrays = {
        "best_dispatch": [layout.dispatch(outcome.response) for outcome in outcomes],
        "best_status": [pick(outcome.response, status, np.nan).round() for outcome in outcomes],
    }
    dims = ("scheme", *IN_TIME, "participant")
    return {name: (dims, np.array(a).swapaxes(2, 3) + 0.0) for name, a in arrays.items()}


def _operation(market: Market, x: Array, prefix: str) -> Variables:
    layout = market.layout
    dispatch, status = layout.dispatch(x), pick(x, layout.by_participant("status"), np.nan)
    arrays = {
        "dispatch": dispatch,
        "status": np.maximum(status, 0.0),
        "is_marginal": _is_marginal(market, x, dispatch, np.nan_to_num(status, nan=1.0)),
    }
    dims = (*IN_TIME, "participant")
    return {
        prefix + name: (dims, (a + a.dtype.type(0)).transpose(0, 2, 1))
        for name, a in arrays.items()
    }


@np.errstate(invalid="ignore")
def _is_marginal(market: Market, x: Array, dispatch: Array, status: Array) -> Array:
    """Flag the outputs that are neither zero nor at a limit."""
    layout, window = market.layout, market.layout.window
    inside = np.abs(dispatch) > NEGLIGIBLE_POWER
    capacity = layout.by_participant("p_nom")
    for component in PARTICIPANTS:
        chosen = (layout.participants["component"] == component).to_numpy()
        if component == "Store" or not chosen.any():
            continue
        size = window.static(component, "p_nom").astype(float)[..., None]
        size = np.where(capacity[:, chosen] >= 0, x[capacity[:, chosen]], size)
        modular = window.flagged(component, "p_nom_mod") & window.flagged(component, "committable")
        size = np.where(modular[:, None], window.static(component, "p_nom_mod")[..., None], size)
        for attribute in ("p_min_pu", "p_max_pu"):
            limit = window.series(component, attribute) * size * status[:, chosen]
            margin = NEGLIGIBLE_POWER * np.maximum(1.0, np.abs(dispatch[:, chosen]))
            inside[:, chosen] &= ~(np.abs(dispatch[:, chosen] - limit) <= margin)
    return inside


def _certificate(market: Market, schedule: Schedule | None, chp: Settlement | None) -> Variables:
    data: Variables = {"hull_upper_bound": ((), np.nan), "certificate_gap": ((), np.nan)}
    if chp is None or chp.prices.hull is None:
        return data
    hull = chp.prices.hull
    # Without an upper bound, the search has not found a point that meets the system-wide rows.
    data |= _operation(market, hull.x * (np.nan if np.isinf(hull.upper) else 1.0), "hull_")
    if chp.prices.primal_objective is not None:
        data["primal_objective"] = ((), chp.prices.primal_objective)
    if not np.isnan(hull.upper):
        upper = hull.upper if schedule is None else min(hull.upper, schedule.cost)
        data["hull_upper_bound"] = ((), upper if np.isfinite(upper) else np.nan)
        data["certificate_gap"] = ((), relative_gap(upper, chp.dual_value))
        history = np.where(np.isfinite(hull.history), hull.history, np.nan)
        data["lower_bound"] = ("iteration", history[:, 0])
        data["upper_bound"] = ("iteration", history[:, 1])
    return data
