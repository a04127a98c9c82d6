"""The grid's part of the result: flows, overloads, and the prices of branches and of limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.grid.branches import by_scenario
from pypsa_chp.grid.limits import INTACT, LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.results.variables import CASE_DIMS, XarrayVars, as_text
from pypsa_chp.settlement import Settlement
from pypsa_chp.tolerances import TIGHT


def grid_variables(
    market: Market, schedule: Schedule | None, settlements: Sequence[Settlement]
) -> tuple[XarrayVars, XarrayVars]:
    """Return the variables and the coordinates over branches and limits; none without a grid."""
    window, branches = market.layout.window, market.layout.branches
    if not len(branches):
        return {}, {}
    labels = as_text(f"{component}/{name}" for component, name in branch_names(window))
    bus0, bus1 = as_text(window.names("Bus"))[branches.topologies[0].ends].T
    coords = {"branch": ("branch", labels), "bus0": ("branch", bus0), "bus1": ("branch", bus1)}
    prices, limit_coords = _limit_prices(market, settlements, labels)
    data = _topology(market) | prices
    if schedule is not None:
        overload = replace(market.grid, branches=branches).overload(schedule.x)
        for name, mw in (("flow", pick(schedule.x, market.grid.flow)), ("overload", overload)):
            data[name] = (*CASE_DIMS, "branch"), by_scenario(mw + 0.0, len(window.probability))
    return data, coords | limit_coords


def _topology(market: Market) -> XarrayVars:
    """Return the reactances and the branches in service, from which `explain` computes PTDFs."""
    branches, scenarios = market.layout.branches, len(market.layout.window.probability)
    in_service = np.array([topology.in_service for topology in branches.topologies])
    reactance = np.array([topology.reactance for topology in branches.topologies])
    when_in_service = reactance[in_service.argmax(axis=0), np.arange(len(branches))]
    return {
        # By the count, `explain` notices a selection that leaves out part of the grid.
        "reactance": ("branch", when_in_service, {"branches": len(branches)}),
        "in_service": (("snapshot", "branch"), in_service[branches.topology[::scenarios]]),
    }


def _limit_prices(
    market: Market, settlements: Sequence[Settlement], labels: Array
) -> tuple[XarrayVars, XarrayVars]:
    """Return `branch_price` and `limit_price` per MWh, and the coordinates of the limits.

    A limit is here a pair of a monitored branch and an outage, or no outage, that has a price under
    some scheme. Its price is signed by the direction of the flow. A branch's price is the sum of
    the unsigned prices of its limits. Both are NaN under a scheme that has no limit prices.
    """
    window = market.layout.window
    by_scheme = [settlement.limits or LimitPrices() for settlement in settlements]
    prices = LimitPrices.joined(by_scheme)
    is_priced = np.abs(prices.duals) > TIGHT
    scheme = np.repeat(np.arange(len(by_scheme)), [len(a.keys) for a in by_scheme])[is_priced]
    limits, value = market.grid.decode(prices.keys[is_priced]), -prices.duals[is_priced]
    snapshot, scenario = np.divmod(limits.case, len(window.probability))
    # A flow's hard bounds and its normal rating both count as limits of the intact grid.
    pairs = np.stack([limits.branch, np.maximum(limits.condition, INTACT)])
    (branch, lost), limit = np.unique(pairs, axis=1, return_inverse=True)

    data: XarrayVars = {}
    hours = np.where(window.weighting > 0, window.weighting, np.nan)[:, None]
    for name, place, size, amount in (
        ("branch", limits.branch, len(labels), value),
        ("limit", limit.ravel(), len(branch), value * limits.direction),
    ):
        total = np.zeros((len(settlements), len(window.probability), len(hours), size))
        np.add.at(total, (scheme, scenario, snapshot, place), amount)
        total[[settlement.limits is None for settlement in settlements]] = np.nan
        if size:
            data[f"{name}_price"] = ("scheme", *CASE_DIMS, name), total / hours
    monitored, outage = labels[branch], np.where(lost == INTACT, "", labels[lost])
    names = as_text(f"{a} without {b}" if b else a for a, b in zip(monitored, outage, strict=True))
    coords = {"limit": names, "limit_branch": monitored, "limit_outage": outage}
    return data, {name: ("limit", values) for name, values in coords.items() if len(values)}
