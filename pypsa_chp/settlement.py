"""From prices to profits and uplift. Every pricing rule is settled here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.oracles.fixed_commitment import FixedCommitmentOracle
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.problem import Prices
from pypsa_chp.tolerances import CONSISTENCY, STORED, TIGHT


@dataclass(frozen=True)
class Settlement:
    """One scheme's outcome. `accounts` are named as in the result; arrays are by participant."""

    prices: Prices
    dual_value: float
    limits: LimitPrices | None
    accounts: dict[str, Array | float]
    response: Array  # each participant's best, as a point of the market; NaN where it has none


def settle_schemes(
    oracles: Oracles, prices: Mapping[str, Prices], schedule: Schedule | None
) -> dict[str, Settlement]:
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
        held = np.isin(np.arange(len(best)), [] if prices.held is None else prices.held)
        best = np.where(held, profit, best)
        lost = best - profit
        shortfall = float(lost[-1] + duals @ (system.matrix @ schedule.x - sides))
        is_content = lost <= TIGHT * (1 + np.abs(revenue) + np.abs(cost))
        x = np.where(is_content[market.owner], schedule.x, x)
        local_lost = np.clip(local.max_profit(duals, best, ~is_content) - profit, 0.0, lost)
        accounts = {
            "revenue": revenue[:-1],
            "profit": profit[:-1],
            "lost_opportunity_cost": np.where(held, np.nan, lost)[:-1],
            "local_lost_opportunity_cost": np.where(held, np.nan, local_lost)[:-1],
            "make_whole": np.maximum(-profit, 0.0)[:-1],
            "unavoidable_loss": np.maximum(-best, 0.0)[:-1],
            "network_shortfall": shortfall,
            "total_uplift": float(lost[:-1].sum() + shortfall),
        }
    if np.isinf(best).any():
        names = listing(market.layout.name(owner) for owner in np.flatnonzero(np.isinf(best)))
        means, remedy = "building more", "A finite p_nom_max, e_nom_max or s_nom_max bounds it."
        if np.isinf(best[-1]) and market.layout.branches.is_soft.any():
            means += " or overloading a branch"
            remedy += " Price differences must also stay within what overload_cost allows."
        warn(
            f"Under '{scheme}', {names} could earn without limit by {means}, so the uplift is "
            f"infinite. {remedy}"
        )
    dual_value = float(market.program.offset + duals @ sides - best.sum())
    x = np.where(np.isinf(best)[market.owner], np.nan, x)
    return Settlement(prices, dual_value, response.limits, accounts | {"max_profit": best[:-1]}, x)
