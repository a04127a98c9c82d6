"""Hull prices with each status capped at the schedule, so that no unit that is off sets a price."""

from dataclasses import replace

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.problem import Case, Prices


def without_idle_units(market: Market, x: Array) -> Market:
    status, upper = market.layout.by_participant("status"), market.program.upper.copy()
    upper[status[status >= 0]] = x[status[status >= 0]]
    may_run = market.fleet.units.may_run & (market.fleet.plan(x)[..., STATUS] > 0)
    return replace(market, program=replace(market.program, upper=upper)).with_units(may_run=may_run)


def prices(case: Case) -> Prices:
    return case.exact_prices(without_idle_units(case.market, case.schedule.x), "chp_committed")
