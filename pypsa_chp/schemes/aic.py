"""Average incremental cost prices (O'Neill et al.): hull prices with units capped at schedule.

No unit may run where it is scheduled off, nor produce more than a tiny share above its scheduled
output. The price must then cover the marginal unit's start-up and no-load costs from that output.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import ABSENT, NETWORK, Array
from pypsa_chp.errors import listing, warn
from pypsa_chp.market.market import DISPATCH, Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.schemes.chp_committed import without_idle_units
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.solvers.time_limit import without_time_limit
from pypsa_chp.tolerances import AIC_EPSILON, AIC_GAP, AIC_REMAINDER, CONSISTENCY, FEASIBILITY


def outputs(market: Market) -> Array:
    """Return the columns of output, charge and reserve, over (series, snapshot), or `ABSENT`."""
    layout = market.layout
    series = [layout.by_participant(a) for a in ("p", "p_dispatch", "p_store")]
    series.append(layout.reserves.held.swapaxes(2, 3))
    return np.concatenate([a.reshape(-1, len(layout.window.snapshots)) for a in series])


def capped(market: Market, x: Array, reach: Array) -> Market:
    """Return the market in which no commitment exceeds `x`, and no output goes beyond `reach`."""
    market = without_idle_units(market, x)
    program, units = market.program, market.fleet.units
    floor, ceiling = np.minimum(reach, 0.0), np.maximum(reach, 0.0)
    lower, upper = program.lower.copy(), program.upper.copy()
    output = outputs(market)
    output = output[output != ABSENT]
    lower[output], upper[output] = (
        np.clip(limit[output], lower[output], upper[output]) for limit in (floor, ceiling)
    )

    dispatch = market.fleet.columns[..., DISPATCH]
    low, high = np.maximum(units.lower, floor[dispatch]), np.minimum(units.upper, ceiling[dispatch])
    return replace(market, program=replace(program, lower=lower, upper=upper)).with_units(
        lower=np.minimum(low, high), upper=high, may_run=units.may_run & (low <= high + FEASIBILITY)
    )


def capped_prices(inputs: RuleInputs, market: Market) -> Prices:
    """Return the hull prices of a capped market, and name those to whom they leave a loss.

    The rule promises no loss to a participant that can do nothing. That rests on a demand which
    cannot fall: with flexible buyers, storage or links, a seller and a buyer can both withdraw.
    """
    found, x = inputs.exact_prices(market, AIC_GAP), inputs.schedule.x
    if inputs.scheme in inputs.problem.committed:
        return found  # committed prices need not cover anyone's costs
    cost = inputs.market.costs(x)[:NETWORK]
    revenue = market.total_by_owner((found.duals @ market.system_program.matrix) * x)[:NETWORK]
    remainder = AIC_REMAINDER * (np.abs(cost) + np.abs(revenue)) + CONSISTENCY
    if (loses := cost - revenue > remainder).any():
        with without_time_limit():  # like settlement, this comes after the search
            best = Oracles(market).respond(found.duals, found.limits).max_profit[:NETWORK]
        if len(losers := np.flatnonzero(loses & (best > -remainder))):
            warn(
                f"'{inputs.scheme}' leaves a loss of {(cost - revenue)[losers].sum():.6g} to "
                f"{listing(map(market.layout.name, losers))}, who could have done nothing. The "
                "rule covers costs only where demand is fixed, not with flexible buyers, storage "
                "or links. 'min_make_whole' leaves the least loss."
            )
    return found


def prices(inputs: RuleInputs) -> Prices:
    x = inputs.schedule.x
    return capped_prices(inputs, capped(inputs.market, x, x * (1 + AIC_EPSILON)))


RULE = Rule(
    "aic",
    prices,
    "#D55E00",
    meaning="Average incremental cost prices: hull prices with each commitment and output capped "
    "at the schedule, so that running units as a rule cover their costs.",
)
