"""The join of make-whole and local lost opportunity cost (Ahunbay, Bichler and Knörr, 2022).

The larger of the two is what a participant would gain by the better of two choices: its best
dispatch under the scheduled commitment, and doing nothing at no cost. The hull prices of a market
with those choices minimise the sum, plus the network's shortfall.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.disjunction import scaled
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.oracles.thermal.oracle import FleetResponse, ThermalOracle, WholePlans
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs


class _WithdrawalOracle(ThermalOracle):
    """Lets each thermal unit also do nothing at no cost, whatever its limits."""

    def best_plans(self, reduced_cost: Array) -> FleetResponse:
        best = super().best_plans(reduced_cost)
        losing = np.flatnonzero(best.least_cost > 0)
        nothing = np.zeros_like(best.plans[losing])
        withdrawals = WholePlans(losing, nothing, cost=np.zeros(nothing.shape[:2]))
        return FleetResponse(best.plans, np.minimum(best.least_cost, 0.0), withdrawals)


def _obliged(market: Market) -> Array:
    """Return the participants outside the fleet whose own limits do not let them do nothing."""
    others = np.setdiff1d(np.arange(market.network), market.fleet.owner)
    return np.intersect1d(others, market.owners_barred_from_zero)


def _scalable(market: Market, owners: Array) -> Market:
    """Multiply all limits of each of these owners by a column of its own, from 0 to 1."""
    builder, share = MarketBuilder(market), np.full(market.network + 2, ABSENT)  # last: `SYSTEM`
    share[owners] = builder.add_columns(owners, np.ones(len(owners), dtype=bool))
    column_share = np.pad(share[market.owner], (0, len(owners)), constant_values=ABSENT)
    market = scaled(builder.market(), column_share, share[market.row_owner])
    program, integer = market.program, market.program.integer.copy()
    # With squares, a share in between would cost too little. The MILP oracle mixes the ends.
    integer[share[np.intersect1d(owners, market.owner[program.quadratic > 0])]] = True
    return replace(market, program=replace(program, integer=integer))


def prices(inputs: RuleInputs) -> Prices:
    x = inputs.schedule.x
    if inputs.market.layout.window.has_scenarios:
        # A participant withdraws from all scenarios or from none. The thermal oracle takes each
        # scenario alone, so the units are written out as rows and scaled like any other owner.
        market = inputs.problem.compact.committed_market(x)
    else:
        market = inputs.market.committed_at(x)
    if len(owners := _obliged(market)):
        market = _scalable(market, owners)
    return inputs.exact_prices(market, oracles=partial(Oracles, make_thermal=_WithdrawalOracle))


RULE = Rule(
    "join",
    prices,
    "#999933",
    meaning="The prices that minimise the larger of each participant's make-whole and local lost "
    "opportunity, summed, plus the network shortfall.",
)
