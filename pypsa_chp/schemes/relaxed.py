"""The duals of PyPSA's own model with integrality dropped, and nothing added."""

from pypsa_chp.market.build import build_market
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs


def prices(inputs: RuleInputs) -> Prices:
    market = inputs.market
    if len(market.fleet) or len(market.side_constrained):
        market = build_market(inputs.problem.written_out(), inputs.options.reserves)
        inputs.market.layout.require_same_rows(market.layout)
    market = inputs.with_fixed_prices(market)
    return Prices.of(inputs.problem.solve_convex(market, market.program.relaxed()))


RULE = Rule(
    "relaxed",
    prices,
    "#009E73",
    meaning="The marginal prices of PyPSA's own model if units may be committed in part. They "
    "approximate the hull prices.",
    needs_schedule=False,
)
