"""Write results onto the user's network. Everything is prepared first, then set in one go."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_chp.arrays import Array, pick
from pypsa_chp.clearing.schedule import Schedule
from pypsa_chp.hull.reading import COMMITTABLE
from pypsa_chp.hull.window import Window
from pypsa_chp.market.market import BRANCHES, DISPATCH, PARTICIPANTS, STATUS, Market
from pypsa_chp.market.model import blaming
from pypsa_chp.market.prices import as_frame

PRICE_SERIES = {"lmp": "marginal_price", "chp": "convex_hull_price"}


@dataclass
class Update:
    """Outputs waiting to be set on a network, keyed by (component, attribute)."""

    series: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    static: dict[tuple[str, str], pd.Series] = field(default_factory=dict)
    objective: tuple[float, float] | None = None  # with its constant

    def apply(self, n: pypsa.Network) -> None:
        for (component, attribute), frame in self.series.items():
            n.c[component].dynamic[attribute] = frame
        for (component, attribute), column in self.static.items():
            n.c[component].static[attribute] = column
        if self.objective is not None:
            n._objective, n._objective_constant = self.objective


def _overlaid(old: pd.DataFrame | None, new: pd.DataFrame, index: pd.Index, fill: float) -> Any:
    """Return a series over all snapshots, with `new` in the place of what was there."""
    columns = (
        new.columns if old is None or old.empty else old.columns.union(new.columns, sort=False)
    )
    frame = pd.DataFrame(fill, index, columns)
    if old is not None and not old.empty:
        frame = old.reindex(index=index, columns=columns, fill_value=fill).astype(float)
    values = frame.to_numpy(copy=True)
    values[np.ix_(index.get_indexer(new.index), columns.get_indexer(new.columns))] = new.to_numpy()
    return pd.DataFrame(values, index, columns)


def add_prices(update: Update, window: Window, result: xr.Dataset, lmp_duals: pd.Series) -> None:
    """Queue the price series, and the global constraints' `mu` in PyPSA's own sign."""
    n = window.n
    for scheme, attribute in PRICE_SERIES.items():
        if scheme in result.indexes["scheme"]:
            prices = as_frame(result["marginal_price"].sel(scheme=scheme))
            prices.index = window.snapshots
            old = n.c["Bus"].dynamic.get(attribute)
            update.series["Bus", attribute] = _overlaid(old, prices, n.snapshots, np.nan)
    mu = n.c["GlobalConstraint"].static["mu"]
    if not n.has_scenarios and mu.index.isin(lmp_duals.index).any():
        update.static["GlobalConstraint", "mu"] = lmp_duals.reindex(mu.index).fillna(mu)


def add_schedule(update: Update, market: Market, schedule: Schedule) -> None:
    """Queue what `n.optimize()` would write, by letting PyPSA write it onto the working copy."""
    layout = market.layout
    n, work = layout.window.n, layout.modelled
    m = work.model
    by_label = np.zeros(max(variable.range[1] for _, variable in m.variables.items()) + 1)
    by_label[layout.labels] = schedule.x
    by_label[-1] = np.nan
    for _, variable in m.variables.items():
        variable.solution = variable.labels.copy(data=by_label[variable.labels.values])
    m.status, m.termination_condition = "ok", "optimal"
    with blaming("PyPSA could not store the schedule; pass assign=False to do without"):
        work.optimize.assign_solution()
        work.optimize.post_processing()

    for component in (*PARTICIPANTS, *BRANCHES, "Bus", "Load"):
        c = work.c[component]
        inputs = c.defaults.index[c.defaults["status"].str.startswith("Input")]
        for attribute, frame in c.dynamic.items():
            untouched = frame.empty or frame.equals(n.c[component].dynamic.get(attribute))
            if attribute not in (*inputs, *PRICE_SERIES.values()) and not untouched:
                update.series[component, attribute] = frame
        for attribute in c.static.filter(regex="_opt$"):
            update.static[component, attribute] = c.static[attribute]
    _add_fleet(update, market, schedule.x)
    update.objective = schedule.cost, work._objective_constant or 0.0
    for (component, attribute), frame in update.series.items():
        update.series[component, attribute] = frame.set_axis(n.snapshots) + 0.0


def _add_fleet(update: Update, market: Market, x: Array) -> None:
    """Add the series of the thermal units' own variables, which the linopy model lacks."""
    window, fleet, table = market.layout.window, market.fleet, market.layout.participants
    plan = fleet.plan(x)
    dispatch, status = plan[..., DISPATCH], plan[..., STATUS]
    start, stop = fleet.units.switches(status)
    average = fleet.units.curve_cost(dispatch, status) / np.where(dispatch == 0, np.inf, dispatch)
    curved = np.diff(fleet.units.breakpoints).any(axis=1)
    scenario = np.zeros(market.program.n_columns + 1, dtype=int)
    scenario[market.layout.by_participant("p")] = np.arange(len(window.probability))[:, None, None]
    scenario = pick(scenario, fleet.columns[:, 0, DISPATCH]).astype(int)
    for component in COMMITTABLE:
        own = (table["component"].to_numpy() == component)[fleet.owner]
        everyone = window.n.c[component].static.index
        for attribute, values, chosen in (
            ("status", status, own),
            ("start_up", start, own),
            ("shut_down", stop, own),
            ("marginal_cost_piecewise_opt", average, own & curved),
        ):
            if chosen.any():
                names = pd.Index(table["name"].to_numpy()[fleet.owner[chosen]], name="name")
                if window.n.has_scenarios:
                    names = pd.MultiIndex.from_arrays([window.n.scenarios[scenario[chosen]], names])
                new = pd.DataFrame(values[chosen].T, window.snapshots, names)
                old = update.series.get((component, attribute))
                frame = _overlaid(old, new, window.n.snapshots, 0.0)
                update.series[component, attribute] = frame.reindex(
                    columns=everyone, fill_value=0.0
                )
