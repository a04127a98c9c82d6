"""Price uniqueness: the options `ranges` and `ties`, for a rule that has many optimal prices.

The optimal duals form a polyhedron. The ranges are its extent along each nodal price, and the even
prices are its point with the least sum of squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.colgen.optima.optimal_prices import OptimalHullPrices, OptimalPrices
from pypsa_chp.colgen.optima.price_face import FeasibleDirections, PriceFace
from pypsa_chp.colgen.search import LATE, HullSolution
from pypsa_chp.errors import warn
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.exact_relaxation import with_exact_relaxations
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import price_map, row_weighting
from pypsa_chp.market.range_selection import selected_balances
from pypsa_chp.problem import with_fixed_duals
from pypsa_chp.progress import stage
from pypsa_chp.schemes.rule import Prices, RuleInputs
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.time_limit import Deadline, TimeLimitError, seconds_left
from pypsa_chp.tolerances import TIGHT


def among_convex_optima(
    inputs: RuleInputs, market: Market, program: Program, found: HullSolution
) -> Prices:
    """Apply `ranges` and `ties` to the duals of a convex program, which `found` solves."""
    formulation = PtdfFormulation(program, market.grid)
    around = FeasibleDirections.in_convex(formulation, found.x, market.system)
    try:
        face = PriceFace(around, len(market.system))
        optimal = OptimalPrices(face, found.duals, row_weighting(market))
        return _answered(inputs, market, optimal, Prices.of(found))
    except TimeLimitError:
        return _unanswered(inputs, market, Prices.of(found), f"prices stopped {LATE}")


def among_hull_optima(inputs: RuleInputs, market: Market, hull: HullSolution) -> Prices:
    """Apply `ranges` and `ties` to exact hull prices, after taking their search to a vertex."""
    if (search := hull.search) is None:  # the hull is one convex program
        program = with_exact_relaxations(market).program.relaxed()
        found = among_convex_optima(inputs, market, program, hull)
        return replace(found, hull=hull)
    with stage("optimal prices", inputs.options.progress) as report:
        finished = search.finish(Deadline.after(seconds_left()), report)
        hull = with_fixed_duals(market, finished)
        found, gap = Prices.of(hull, hull=hull), search.vertex_gap
        ending = hull.ending + (f", with a gap of {gap:.2g}" if np.isfinite(gap) else "")
        if gap <= TIGHT:
            try:
                optimal = OptimalHullPrices(market, search, finished.duals, row_weighting(market))
                return _answered(inputs, market, optimal, found)
            except TimeLimitError:
                ending = LATE
    return _unanswered(inputs, market, found, f"hull prices stopped {ending}")


def _unanswered(inputs: RuleInputs, market: Market, found: Prices, why: str) -> Prices:
    """Return the prices as they are, with a warning that the other optimal ones are unknown."""
    warn(
        f"The search for all optimal {why}. So `ties` is not applied to them, and their ranges "
        "are NaN."
    )
    unknown = None if inputs.options.ranges is None else np.full((2, len(market.system)), np.nan)
    return replace(found, ranges=unknown)


def _answered(inputs: RuleInputs, market: Market, optimal: OptimalPrices, found: Prices) -> Prices:
    """Return the prices that `ties` chooses among the optimal ones, with the ranges asked for."""
    options = inputs.options
    if options.ties == "even":
        duals, limits = optimal.nearest(np.zeros(len(market.system)), price_map(market))
        found = with_fixed_duals(market, replace(found, duals=duals, limits=limits))
    if options.ranges is None:
        return found
    rows = selected_balances(market, options.ranges)
    lower, upper = optimal.ranges(rows)
    if left := np.count_nonzero(np.isnan(lower[rows])):
        warn(f"The search for ranges stopped {LATE}, so {left} of {len(rows)} are NaN.")
    if market.fixed_prices is not None:
        is_fixed = ~np.isnan(market.fixed_prices.duals + lower)
        lower[is_fixed] = upper[is_fixed] = found.duals[is_fixed]
    # The reported price is optimal too, whatever the rounding.
    return replace(
        found, ranges=np.array([np.minimum(lower, found.duals), np.maximum(upper, found.duals)])
    )
