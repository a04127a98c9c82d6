"""Convex hull prices, exact or from CHP-Primal (Hua and Baldick, Theorem 1)."""

from dataclasses import replace

import numpy as np

from pypsa_chp.errors import listing, warn
from pypsa_chp.market.compact import compact_program
from pypsa_chp.market.market import Market
from pypsa_chp.problem import Case, Prices
from pypsa_chp.schemes.uniqueness import firm_hull
from pypsa_chp.solvers.solver import Deadline


def hull_prices(case: Case, market: Market) -> Prices:
    """Price this market, or one derived from it, by the chosen method."""
    options = case.options
    if options.method == "exact":
        hull = case.hull if market is case.market else case.maximise(market, options.tolerance)
        return Prices.of(hull, hull=hull)
    if len(loose := market.nonconvex_owners):
        warn(
            f"method='primal' only relaxes {listing(map(market.layout.name, loose))}, as it knows "
            "no hull for an energy budget, rows of your own, or integer decisions beyond a plain "
            "commitment. So these need not be the hull prices. Use method='exact'."
        )
    program = compact_program(market, int(options.ramp_window)).relaxed()
    found = case.solve_convex(market, program, Deadline.after(options.time_limit))
    # The relaxation's solution need not lie in the hull, so it bounds nothing from above.
    hull = found if market.is_convex else replace(found, upper=np.nan, history=found.history[:0])
    return Prices.of(found, hull=hull, primal_objective=found.lower)


def prices_of(case: Case, market: Market) -> Prices:
    """Return the scheme's prices for the market, perhaps with some prices settled."""
    options, is_plain = case.options, market is case.market
    if is_plain and case.chp is not None:
        return case.chp
    if options.asks_firmness and options.method == "exact":
        hull = case.hull if is_plain else case.maximise(market, options.tolerance, is_chp=True)
        found = firm_hull(case, market, hull)
    else:
        found = hull_prices(case, market)
    if is_plain:
        case.chp = found
    return found


def prices(case: Case) -> Prices:
    return prices_of(case, case.pinned(case.market, "chp"))
