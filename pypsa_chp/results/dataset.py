"""Assemble the result dataset from the market's arrays.

Here and in `branches`, adding 0.0 to an array turns each -0.0 into 0.0, which prints better.
"""

import json
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import ABSENT, EVERY, NETWORK, Array, pick, ranges
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.network.components import PARTICIPANTS
from pypsa_chp.network.data.branches import areas
from pypsa_chp.network.data.loads import demand
from pypsa_chp.network.data.orders import has_book
from pypsa_chp.problem import Clearing
from pypsa_chp.results.branches import grid_variables
from pypsa_chp.results.margins.table import Margins, margin_variables
from pypsa_chp.results.money import money_by_snapshot
from pypsa_chp.results.orders import book_variables
from pypsa_chp.results.storage import FORMAT_VERSION
from pypsa_chp.results.variables import CASE_DIMS, DESCRIPTIONS, SELECTABLE, XarrayVars, as_text
from pypsa_chp.settlement import Settlement
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


def package_versions() -> dict[str, str]:
    """Return the versions of this package and its solvers, as attributes of a result."""
    versions = {}
    for package in ("pypsa_chp", "pypsa", "linopy", "highspy", "clarabel"):
        try:
            versions[f"{package}_version"] = version(package)
        except PackageNotFoundError:
            versions[f"{package}_version"] = "unknown"
    return versions


def build_dataset(
    market: Market,
    clearing: Clearing | None,
    settled: Mapping[str, Settlement],
    margins: Margins,
    options: str,
) -> xr.Dataset:
    """Return the result of pricing one market.

    `settled` has the settlement of each scheme, `margins` its marginal participants, and `options`
    the call's options as JSON. Without a schedule, the result has no dispatch, profits or uplift.
    """
    window, schedule = market.layout.window, None if clearing is None else clearing.schedule
    settlements = list(settled.values())
    data: XarrayVars = {"load": ((*CASE_DIMS, "bus"), demand(window).transpose(0, 2, 1))}
    coords = _coordinates(market) | {"scheme": ("scheme", as_text(settled))}
    _add_prices(market, settlements, data, coords)
    data |= _price_ranges(market, settlements)
    grid_data, grid_coords = grid_variables(market, schedule, settlements)
    data |= grid_data
    data["dual_value"] = ("scheme", [settlement.dual_value for settlement in settlements])
    for name in settlements[0].accounts:
        values = np.array([settlement.accounts[name] for settlement in settlements]) + 0.0
        data[name] = (("scheme", "participant")[: values.ndim], values)
    if schedule is not None:
        # A dual value bounds the schedule's cost only if every participant may leave the schedule.
        bounds = [o.dual_value for o in settlements if o.prices.bound_owners is None]
        data["cost"] = ("participant", market.costs(schedule.x)[:NETWORK])
        data["schedule_cost"] = ((), schedule.cost)
        data["schedule_gap"] = ((), relative_gap(schedule.cost, max([schedule.bound, *bounds])))
        data |= money_by_snapshot(market, schedule.x, settlements)
        data |= _operation(market, schedule.x, "")
        data |= _reserves(market, schedule.x)
        data |= _best_responses(market, settlements)
    data |= _certificate(market, schedule, settled.get("chp"))
    if clearing is not None and not np.isnan(clearing.least_cost):
        data["welfare_loss"] = (), clearing.schedule.cost - clearing.least_cost
        data["least_uplift"] = (), max(clearing.least_cost - clearing.hull_value, 0.0)
    if has_book(window):
        x = None if schedule is None else schedule.x
        book, labels = book_variables(market, x, settlements)
        data, coords = data | book, coords | labels
    margin_data, margin_coords = margin_variables(market, margins)

    result = xr.Dataset(data | margin_data, coords | grid_coords | margin_coords)
    if not (is_owner := market.layout.participants["owner"] == np.arange(market.network)).all():
        result = result.isel(participant=is_owner.to_numpy())
    if not window.has_scenarios:
        result = result.isel(scenario=0).drop_vars(["scenario", "probability"])
    for name in DESCRIPTIONS.keys() & result.variables.keys():
        result[name].attrs["units"], result[name].attrs["long_name"] = DESCRIPTIONS[name]
    source = "none" if schedule is None else "solved" if schedule.solved else "stored"
    result.attrs = {"format_version": FORMAT_VERSION, **package_versions()}
    result.attrs |= {"options": options, "schedule_source": source}
    # A selection keeps the attributes, so these sizes show that it is one.
    result.attrs["sizes"] = json.dumps({d: result.sizes[d] for d in SELECTABLE if d in result.dims})
    return result


def _storable(index: pd.Index) -> Array:
    """Return labels that NetCDF can hold."""
    return index.to_numpy() if index.dtype.kind in "iufMm" else as_text(index)


def _coordinates(market: Market) -> XarrayVars:
    window, table = market.layout.window, market.layout.participants
    snapshots = window.snapshots
    coords: XarrayVars = {
        "participant": ("participant", as_text(table.index)),
        "component": ("participant", as_text(a.partition("/")[0] for a in table.index)),
        "carrier": ("participant", as_text(table["carrier"])),
        "participant_bus": ("participant", as_text(table["bus"])),
        "bus": ("bus", as_text(window.names("Bus"))),
        "area": ("bus", areas(window)),
        "weighting": ("snapshot", window.weighting),
        "scenario": ("scenario", as_text(window.scenarios if window.has_scenarios else [""])),
        "probability": ("scenario", window.probability),
    }
    if table["is_step"].any():
        coords["is_step"] = "participant", table["is_step"].to_numpy()
    places = [window.static("Bus", axis)[0].astype(float) for axis in "xy"]
    if np.nan_to_num(places).any():
        coords |= {"bus_x": ("bus", places[0]), "bus_y": ("bus", places[1])}
    if snapshots.nlevels == 1:
        return coords | {"snapshot": ("snapshot", _storable(snapshots))}
    # NetCDF cannot hold a MultiIndex.
    levels = {name: snapshots.get_level_values(name) for name in ("period", "timestep")}
    coords |= {name: ("snapshot", _storable(level)) for name, level in levels.items()}
    return coords | {"snapshot": ("snapshot", window.positions)}


def _add_prices(
    market: Market, settlements: list[Settlement], data: XarrayVars, coords: XarrayVars
) -> None:
    """Add the prices of buses, reserve products and other system-wide rows, with their labels."""
    window, rows = market.layout.window, market.layout.rows
    duals = np.array([settlement.prices.duals for settlement in settlements])
    # An inequality's price is what loosening it by one unit saves, whichever way it points.
    duals = np.where(np.isinf(market.system_program.row_lower), -duals, duals)
    prices = _as_prices(market, duals)
    for kind in ("bus", "reserve", "constraint"):
        chosen = rows[rows["kind"] == kind]
        labels = window.names("Bus") if kind == "bus" else pd.Index(chosen["label"].unique())
        if not len(labels):
            continue
        coords[kind] = (kind, as_text(labels))
        has_snapshots = kind == "bus" or (chosen[["snapshot", "since"]].to_numpy() != EVERY).any()
        shape = len(window.probability), len(window.snapshots) if has_snapshots else 1
        values = _price_array(prices, chosen, labels, *shape)
        if kind == "reserve":  # a product earns the price of each requirement that it meets
            values = values @ market.layout.reserves.meets.T
        name = "marginal_price" if kind == "bus" else f"{kind}_price"
        data[name] = ("scheme", *CASE_DIMS, kind), values
        if not has_snapshots:
            data[name] = ("scheme", "scenario", kind), values[:, :, 0]


def _price_ranges(market: Market, settlements: list[Settlement]) -> XarrayVars:
    """Return the least and the greatest optimal nodal prices, if any scheme has them."""
    found = [settlement.prices.ranges for settlement in settlements]
    if all(ends is None for ends in found):
        return {}
    window, rows = market.layout.window, market.layout.rows
    duals = np.array([np.full((2, len(rows)), np.nan) if ends is None else ends for ends in found])
    lower, upper = _as_prices(market, duals.swapaxes(0, 1))
    shape = len(window.probability), len(window.snapshots)
    nodal, buses = rows[rows["kind"] == "bus"], window.names("Bus")
    return {
        name: (("scheme", *CASE_DIMS, "bus"), _price_array(prices, nodal, buses, *shape))
        for name, prices in (("price_lower", lower), ("price_upper", upper))
    }


def _as_prices(market: Market, duals: Array) -> Array:
    """Divide duals (..., row) by their snapshots' weightings. A weighting of zero gives NaN."""
    weighting = row_weighting(market)
    return duals / np.where(weighting > 0, weighting, np.nan) + 0.0


def _price_array(
    prices: Array, rows: pd.DataFrame, labels: pd.Index, n_scenarios: int, n_snapshots: int
) -> Array:
    """Rearrange the prices (scheme, row) of some rows as (scheme, scenario, snapshot, label).

    A row belongs to one snapshot, to the snapshots from `since` up to `until`, or to all. Its price
    is repeated in each snapshot and scenario that it spans. A place without a row is NaN.
    """
    snapshot, since, until = (rows[name].to_numpy() for name in ("snapshot", "since", "until"))
    first = np.where(snapshot == EVERY, np.maximum(since, 0), snapshot)
    length = np.where(snapshot == EVERY, np.where(since == EVERY, n_snapshots, until) - first, 1)
    scenario, label = rows["scenario"].to_numpy(), labels.get_indexer(rows["label"])
    row = np.repeat(np.arange(len(rows)), length)
    values = np.full((len(prices), n_scenarios, n_snapshots, len(labels)), np.nan)
    values[:, scenario[row], ranges(first, length), label[row]] = prices[:, rows.index[row]]
    # As a position, EVERY is the last scenario. Copy from there to the others.
    shared = np.unique(label[scenario == EVERY])
    values[..., shared] = values[:, EVERY:, :, shared]
    return values


def _reserves(market: Market, x: Array) -> XarrayVars:
    """Return the MW of reserve that each participant holds at the point `x`, and the shortage."""
    reserves = market.layout.reserves
    if not len(reserves.meets):
        return {}
    provided = reserves.dispatch(x).transpose(0, 2, 1, 3)
    held = np.zeros((*provided.shape[:2], market.network, provided.shape[3]))
    held[:, :, reserves.provider] = provided
    return {
        "reserve_dispatch": ((*CASE_DIMS, "participant", "reserve"), held),
        "reserve_shortage": ((*CASE_DIMS, "reserve"), reserves.unmet(x)),
    }


def _best_responses(market: Market, settlements: list[Settlement]) -> XarrayVars:
    """Return each participant's most profitable dispatch and commitment, by scheme."""
    layout, status = market.layout, market.layout.by_participant("status")
    arrays = {
        "best_dispatch": [layout.dispatch(settlement.response) for settlement in settlements],
        "best_status": [
            pick(settlement.response, status, np.nan).round() for settlement in settlements
        ],
    }
    dims = ("scheme", *CASE_DIMS, "participant")
    return {name: (dims, np.array(a).swapaxes(2, 3) + 0.0) for name, a in arrays.items()}


def _operation(market: Market, x: Array, prefix: str) -> XarrayVars:
    """Return `dispatch`, `status` and `is_marginal` at the point `x`, their names prefixed."""
    layout = market.layout
    dispatch, status = layout.asset_dispatch(x), pick(x, layout.by_participant("status"), np.nan)
    is_marginal = _is_marginal(market, x, dispatch, np.nan_to_num(status, nan=1.0))
    arrays = {
        "dispatch": layout.at_owners(dispatch) + 0.0,
        "status": np.maximum(status, 0.0) + 0.0,
        "is_marginal": layout.at_owners(is_marginal),
    }
    dims = (*CASE_DIMS, "participant")
    return {prefix + name: (dims, a.swapaxes(1, 2)) for name, a in arrays.items()}


@np.errstate(invalid="ignore")
def _is_marginal(market: Market, x: Array, dispatch: Array, status: Array) -> Array:
    """Flag the outputs that are neither zero nor at a limit, by (scenario, participant, snapshot).

    A limit is `p_min_pu` or `p_max_pu`, times the status, times the capacity: `p_nom`, its optimal
    value if it is extendable, or the size of a module if modules are committed. A Store has none.
    """
    layout, window = market.layout, market.layout.window
    inside = np.abs(dispatch) > NEGLIGIBLE_POWER
    capacity = layout.by_participant("p_nom")
    for component in PARTICIPANTS:
        chosen = (layout.participants["component"] == component).to_numpy()
        if component == "Store" or not chosen.any():
            continue
        size = window.static(component, "p_nom").astype(float)[..., None]
        size = np.where(capacity[:, chosen] != ABSENT, x[capacity[:, chosen]], size)
        modular = window.flagged(component, "p_nom_mod") & window.flagged(component, "committable")
        size = np.where(modular[:, None], window.static(component, "p_nom_mod")[..., None], size)
        for attribute in ("p_min_pu", "p_max_pu"):
            limit = window.series(component, attribute) * size * status[:, chosen]
            margin = NEGLIGIBLE_POWER * np.maximum(1.0, np.abs(dispatch[:, chosen]))
            inside[:, chosen] &= ~(np.abs(dispatch[:, chosen] - limit) <= margin)
    return inside


def _certificate(market: Market, schedule: Schedule | None, chp: Settlement | None) -> XarrayVars:
    """Return the hull solution behind the scheme "chp", and the bounds on the hull's value."""
    data: XarrayVars = {"hull_upper_bound": ((), np.nan), "certificate_gap": ((), np.nan)}
    if chp is None or chp.prices.hull is None:
        return data
    hull = chp.prices.hull
    # Without an upper bound, the search has not found a point that meets the system-wide rows.
    data |= _operation(market, hull.x * (np.nan if np.isinf(hull.upper) else 1.0), "hull_")
    if chp.prices.primal_objective is not None:
        data["primal_objective"] = ((), chp.prices.primal_objective)
    if not np.isnan(hull.upper):
        # The schedule is a point of the hull too.
        upper = hull.upper if schedule is None else min(hull.upper, schedule.cost)
        data["hull_upper_bound"] = ((), upper if np.isfinite(upper) else np.nan)
        data["certificate_gap"] = ((), relative_gap(upper, chp.dual_value))
        history = np.where(np.isfinite(hull.history), hull.history, np.nan)
        data["lower_bound"] = ("iteration", history[:, 0])
        data["upper_bound"] = ("iteration", history[:, 1])
    return data
