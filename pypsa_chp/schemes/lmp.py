"""Locational marginal prices: the duals of the dispatch with every integer decision fixed."""

from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.schemes.firmness import firm_dispatch


def prices(case: Case) -> Prices:
    market, dispatch = case.market, case.dispatch_at(case.schedule)
    if not case.options.asks_firmness:
        return Prices.of(dispatch)
    program = (
        market.program.relaxed() if market.is_convex else case.compact.committed(case.schedule.x)
    )
    return firm_dispatch(case, market, program, dispatch)
