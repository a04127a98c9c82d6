"""Convex hull prices, exact or from CHP-Primal (Hua and Baldick, Theorem 1)."""

from dataclasses import replace

import numpy as np

from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.errors import listing, warn
from pypsa_chp.market.compact import compact_program
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.schemes.uniqueness import among_hull_optima
from pypsa_chp.solvers.time_limit import Deadline


def _exact_hull(inputs: RuleInputs, market: Market, *, keeps_search: bool = False) -> HullSolution:
    """Return a market's hull solution, which for the unchanged one may be known already."""
    if market is inputs.market:
        return inputs.hull or inputs.problem.own_hull()
    return inputs.problem.solve_hull(Oracles(market), keeps_search=keeps_search)


def hull_prices(inputs: RuleInputs, market: Market) -> Prices:
    """Price the market, or one derived from it, by the chosen method."""
    options = inputs.options
    if options.method == "exact":
        hull = _exact_hull(inputs, market)
        return Prices.of(hull, hull=hull)
    if len(loose := market.nonconvex_owners):
        warn(
            f"method='primal' only relaxes {listing(map(market.layout.name, loose))}, as it knows "
            "no hull for an energy budget, rows of your own, or integer decisions beyond a plain "
            "commitment. So these need not be the hull prices. Use method='exact'."
        )
    program = compact_program(market, int(options.ramp_window)).relaxed()
    found = inputs.problem.solve_convex(market, program, Deadline.after(options.time_limit))
    found = replace(found, x=found.x[: market.program.n_columns])  # without the hull's own columns
    # The relaxation's solution need not lie in the hull, so it bounds nothing from above.
    hull = found if market.is_convex else replace(found, upper=np.nan, history=found.history[:0])
    return Prices.of(found, hull=hull, primal_objective=found.lower)


def prices(inputs: RuleInputs) -> Prices:
    return prices_of(inputs, inputs.with_fixed_prices(inputs.market))


def prices_of(inputs: RuleInputs, market: Market) -> Prices:
    """Return a market's hull prices, with the ranges and the even ties that the options ask for."""
    options = inputs.options
    if market is inputs.market and "chp" in inputs.earlier:
        return inputs.earlier["chp"]
    if options.needs_all_optima and options.method == "exact":
        return among_hull_optima(inputs, market, _exact_hull(inputs, market, keeps_search=True))
    return hull_prices(inputs, market)


RULE = Rule(
    "chp",
    prices,
    "#0072B2",
    meaning="Convex hull prices: those with the least total uplift. Start-up and no-load costs "
    "reach the price, and a unit that is off can set it.",
    needs_schedule=False,
    starts_from_hull=True,
    answers=("ranges", "ties"),
)
