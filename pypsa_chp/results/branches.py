"""The grid's part of the result: flows, overloads, and the prices of branches and of limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.grid.branches import by_scenario
from pypsa_chp.grid.limits import INTACT, LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.results.variables import IN_TIME, Variables, as_text
from pypsa_chp.settlement import Settlement
from pypsa_chp.tolerances import TIGHT


def add_grid(
    market: Market,
    schedule: Schedule | None,
    outcomes: Sequence[Settlement],
    data: Variables,
    coords: Variables,
) -> None:
    window, branches = market.layout.window, market.layout.branches
    if not len(branches):
        return
    labels = as_text(f"{component}/{name}" for component, name in branch_names(window))
    ends = as_text(window.names("Bus"))[branches.topologies[0].ends]
    coords |= {
        "branch": ("branch", labels),
        "bus0": ("branch", ends[:, 0]),
        "bus1": ("branch", ends[:, 1]),
    }
    _add_circuits(market, data)
    _add_limit_prices(market, outcomes, labels, data, coords)
    if schedule is not None:
        overload = replace(market.grid, branches=branches).overload(schedule.x)
        for name, values in (("flow", pick(schedule.x, market.grid.flow)), ("overload", overload)):
            data[name] = (*IN_TIME, "branch"), by_scenario(values + 0.0, len(window.probability))


def _add_circuits(market: Market, data: Variables) -> None:
    """Add what `explain` needs to work out shift factors."""
    branches, scenarios = market.layout.branches, len(market.layout.window.probability)
    in_service = np.array([topology.in_service for topology in branches.topologies])
    reactance = np.array([topology.reactance for topology in branches.topologies])
    when_in_service = reactance[in_service.argmax(axis=0), np.arange(len(branches))]
    # The count shows whether a selection has since left out part of the grid.
    data["reactance"] = "branch", when_in_service, {"branches": len(branches)}
    data["in_service"] = ("snapshot", "branch"), in_service[branches.topology[::scenarios]]


def _add_limit_prices(
    market: Market,
    outcomes: Sequence[Settlement],
    labels: Array,
    data: Variables,
    coords: Variables,
) -> None:
    window, count = market.layout.window, len(labels)
    by_scheme = [outcome.limits or LimitPrices() for outcome in outcomes]
    scheme = np.repeat(np.arange(len(outcomes)), [len(prices.keys) for prices in by_scheme])
    prices = LimitPrices.joined(by_scheme)
    is_priced = np.abs(prices.duals) > TIGHT
    limits, value, scheme = (
        market.grid.decode(prices.keys[is_priced]),
        -prices.duals[is_priced],
        scheme[is_priced],
    )
    snapshot, scenario = np.divmod(limits.case, len(window.probability))
    pairs = np.stack([limits.branch, np.maximum(limits.condition, INTACT)])
    (branch, lost), limit = np.unique(pairs, axis=1, return_inverse=True)

    hours = np.where(window.weighting > 0, window.weighting, np.nan)[:, None]
    has_optimum = np.array([outcome.limits is not None for outcome in outcomes])
    for name, place, size, amount in (
        ("branch", limits.branch, count, value),
        ("limit", limit.ravel(), len(branch), value * limits.direction),
    ):
        total = np.zeros((len(outcomes), len(window.probability), len(hours), size))
        np.add.at(total, (scheme, scenario, snapshot, place), amount)
        total[~has_optimum] = np.nan
        if size:
            data[f"{name}_price"] = ("scheme", *IN_TIME, name), total / hours
    if len(branch):
        outage = np.where(lost >= 0, labels[lost], "")
        named = (
            f"{own} without {other}" if other else own
            for own, other in zip(labels[branch], outage, strict=True)
        )
        coords["limit"] = "limit", as_text(named)
        coords |= {"limit_branch": ("limit", labels[branch]), "limit_outage": ("limit", outage)}
