"""A point of the market, in the terms in which it is written onto the network."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, pick
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.network.components import COMMITTABLE
from pypsa_chp.network.writeback import ModelSolution


def as_solved(market: Market, x: Array, cost: float) -> ModelSolution:
    """Return a schedule as values of the linopy model, and series for what that model lacks."""
    layout = market.layout
    series = _fleet_series(market, x)
    for variable, columns in layout.variable_columns.items():
        component, attribute = variable.split("-", 1)
        # The user's variables of a rolled run exist in its windows' models alone.
        present = columns[columns >= 0]
        if (layout.labels[present] < 0).all() and len(np.unique(present)) == len(present):
            series.setdefault((component, attribute), pick(x, columns, np.nan))
    return ModelSolution(
        layout.modelled, layout.labels, x, cost, series, layout.branches.topologies[-1]
    )


def _fleet_series(market: Market, x: Array) -> dict[tuple[str, str], Array]:
    """Return the thermal units' statuses, starts, stops and average costs on their offer curves.

    The keys are (component, attribute). The arrays run over (scenario, name, snapshot), with NaN
    for the names outside the fleet.
    """
    fleet, units = market.fleet, market.fleet.units
    plan = fleet.plan(x)
    dispatch, status = plan[..., DISPATCH], plan[..., STATUS]
    start, stop = units.switches(status)
    average = units.curve_cost(dispatch, status) / np.where(dispatch == 0, np.inf, dispatch)
    curved = np.diff(units.breakpoints).any(axis=1, keepdims=True)
    series = {}
    for attribute, values in (
        ("status", status),
        ("start_up", start),
        ("shut_down", stop),
        ("marginal_cost_piecewise_opt", np.where(curved, average, np.nan)),
    ):
        by_column = np.full(len(x) + 1, np.nan)
        by_column[fleet.columns[..., DISPATCH]] = values
        for component in COMMITTABLE:
            laid_out = by_column[market.layout.variable_columns.get(f"{component}-p", ABSENT)]
            if not np.isnan(laid_out).all():
                series[component, attribute] = laid_out
    return series
