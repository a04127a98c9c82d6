"""Locational marginal prices: the duals of the dispatch with every integer decision fixed."""

from dataclasses import replace

import numpy as np

from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.schemes.uniqueness import among_convex_optima


def _paid_only(market: Market, found: Prices) -> Prices:
    """Drop the duals of snapshots without weight, in which nothing is paid."""
    duals, limits = np.where(row_weighting(market) == 0, 0.0, found.duals), found.limits
    if limits is not None:
        weight = market.layout.window.weighting[market.snapshots_of_limits(limits.keys)]
        limits = limits.take(weight > 0)
    return replace(found, duals=duals, limits=limits)


def prices(inputs: RuleInputs) -> Prices:
    problem, market, schedule = inputs.problem, inputs.market, inputs.schedule
    known = inputs.hull if market.is_convex else inputs.clearing and inputs.clearing.dispatch
    dispatch = known or problem.economic_dispatch(schedule)
    if not problem.options.needs_all_optima:
        return _paid_only(market, Prices.of(dispatch))
    program = (
        market.program.relaxed() if market.is_convex else problem.compact.committed(schedule.x)
    )
    return _paid_only(market, among_convex_optima(inputs, market, program, dispatch))


RULE = Rule(
    "lmp",
    prices,
    "#E69F00",
    meaning="Locational marginal prices: the cost of one more MWh with every commitment held at "
    "the schedule. Start-up and no-load costs do not reach the price.",
    answers=("ranges", "ties"),
)
