"""The duals of PyPSA's own model with integrality dropped, and nothing added."""

from pypsa_chp.market.build import build_market
from pypsa_chp.problem import Case, Prices


def prices(case: Case) -> Prices:
    market = case.market
    if len(market.fleet) or len(market.side_constrained):
        market = build_market(case.formulate(False), case.options.reserves)
        case.market.layout.require_same_rows(market.layout)
    market = case.pinned(market, "relaxed")
    return Prices.of(case.solve_convex(market, market.program.relaxed()))
