"""From prices to profits and uplift. Every pricing rule is settled here, in the unchanged market.

A participant's lost opportunity cost is the profit of its best response to the prices, less its
profit on the schedule. The network's shortfall is the same for its rent, plus what the prices pay
for slack in system-wide rows. The total uplift is their sum, which is also the schedule's cost less
the Lagrangian dual function at these prices.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import NETWORK, Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.losses import make_whole
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.fixed_commitment import FixedCommitmentOracle
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.schemes.rule import Prices
from pypsa_chp.tolerances import CONSISTENCY, STORED, TIGHT


@dataclass(frozen=True)
class Settlement:
    """One scheme's outcome, in the network's currency."""

    prices: Prices
    dual_value: float  # the Lagrangian dual function at the prices, a bound on the least cost
    limits: LimitPrices | None  # the prices of the grid's limits in the network's best response
    accounts: dict[str, Array | float]  # named as in the result; arrays are by participant
    response: Array  # by column: the participants' best responses; NaN where profit has no limit


def settle_schemes(
    oracles: Oracles, prices: Mapping[str, Prices], schedule: Schedule | None
) -> dict[str, Settlement]:
    """Settle each scheme. Without a schedule there are only best responses and the dual value."""
    local = None if schedule is None else FixedCommitmentOracle(oracles.market, schedule.x)
    return {name: _settle(oracles, name, found, schedule, local) for name, found in prices.items()}


def _settle(
    oracles: Oracles,
    scheme: str,
    prices: Prices,
    schedule: Schedule | None,
    local: FixedCommitmentOracle | None,
) -> Settlement:
    market, duals = oracles.market, prices.duals
    system = market.system_program
    response = oracles.respond(duals, prices.limits)
    best, x = response.max_profit, response.x
    sides = system.binding_sides(duals)
    accounts: dict[str, Array | float] = {}
    if schedule is not None and local is not None:
        cost = market.costs(schedule.x)
        paid = (duals @ system.matrix) * schedule.x
        revenue = market.total_by_owner(paid)
        profit = revenue - cost
        noise = STORED * (market.total_by_owner(np.abs(paid)) + np.abs(cost) + np.abs(duals).sum())
        if len(wrong := np.flatnonzero(profit > best + noise + CONSISTENCY)):
            raise PricingError(
                f"Under '{scheme}', {market.layout.name(wrong[0])} earns more on the schedule than "
                "its best response does. This is a fault in pypsa-chp; please report it."
            )
        # The schedule is itself a response, so rounding must not put the best one below it.
        best = np.maximum(best, profit)
        bound = np.zeros(0) if prices.bound_owners is None else prices.bound_owners
        is_bound = np.isin(np.arange(len(best)), bound)
        best = np.where(is_bound, profit, best)
        lost = best - profit
        shortfall = float(lost[NETWORK] + duals @ (system.matrix @ schedule.x - sides))
        # An owner that loses nothing gets the schedule as its best response, of several equal ones.
        is_content = lost <= TIGHT * (1 + np.abs(revenue) + np.abs(cost))
        x = np.where(is_content[market.owner], schedule.x, x)
        local_lost = np.clip(local.max_profit(duals, best, ~is_content) - profit, 0.0, lost)
        accounts = {
            "revenue": revenue[:NETWORK],
            "profit": profit[:NETWORK],
            "lost_opportunity_cost": np.where(is_bound, np.nan, lost)[:NETWORK],
            "local_lost_opportunity_cost": np.where(is_bound, np.nan, local_lost)[:NETWORK],
            "make_whole": make_whole(market, schedule.x, paid),
            "unavoidable_loss": np.maximum(-best, 0.0)[:NETWORK],
            "network_shortfall": shortfall,
            "total_uplift": float(lost[:NETWORK].sum() + shortfall),
        }
    _warn_of_unlimited_profit(market, scheme, best)
    dual_value = float(market.program.offset + duals @ sides - best.sum())
    x = np.where(np.isinf(best)[market.owner], np.nan, x)
    accounts["max_profit"] = best[:NETWORK]
    return Settlement(prices, dual_value, response.limits, accounts, x)


def _warn_of_unlimited_profit(market: Market, scheme: str, max_profit: Array) -> None:
    if len(owners := np.flatnonzero(np.isinf(max_profit))):
        means, remedy = "building more", "A finite p_nom_max, e_nom_max or s_nom_max bounds it."
        if market.network in owners and market.layout.branches.is_soft.any():
            means += " or overloading a branch"
            remedy += " Price differences must also stay within what overload_cost allows."
        warn(
            f"Under '{scheme}', {listing(map(market.layout.name, owners))} could earn without "
            f"limit by {means}, so the uplift is infinite. {remedy}"
        )
