"""The prices of Europe's day-ahead market, at which no uplift is paid.

The rule lies in the choice of the schedule, which `european/` makes. These are the prices that it
found to support that schedule.
"""

from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs

EUROPEAN = "european"  # the name of the scheme, and of the clearing that it needs


def prices(inputs: RuleInputs) -> Prices:
    assert inputs.clearing is not None and inputs.clearing.supporting is not None
    return Prices.of(inputs.clearing.supporting)


RULE = Rule(
    EUROPEAN,
    prices,
    "#000000",
    meaning="Prices at which nobody loses money, and nobody wants another dispatch of its "
    "commitment. The schedule is the cheapest that has such prices.",
    caveat="The exchange pays none of the uplift shown, which is what rejected orders forgo.",
    clearing=EUROPEAN,
)
