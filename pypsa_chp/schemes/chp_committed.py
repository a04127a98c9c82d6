"""Hull prices with each status capped at the schedule, so that no unit that is off sets a price."""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs


def without_idle_units(market: Market, x: Array) -> Market:
    """Return the market in which no unit may run where `x` has it off, nor a rejected order."""
    status = np.array([market.layout.by_participant(a) for a in ("status", "order_accepted")])
    upper = market.program.upper.copy()
    upper[status[status != ABSENT]] = x[status[status != ABSENT]]
    may_run = market.fleet.units.may_run & (market.fleet.plan(x)[..., STATUS] > 0)
    return replace(market, program=replace(market.program, upper=upper)).with_units(may_run=may_run)


def prices(inputs: RuleInputs) -> Prices:
    return inputs.exact_prices(without_idle_units(inputs.market, inputs.schedule.x))


RULE = Rule(
    "chp_committed",
    prices,
    "#332288",
    meaning="Hull prices that only running units can set: no unit may run where the schedule has "
    "it off.",
)
