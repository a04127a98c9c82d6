"""Among the many optimal prices that a rule may have: their ranges, and the even ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.colgen.optimal_prices import OptimalHullPrices, OptimalPrices
from pypsa_chp.colgen.price_face import PriceFace, Surroundings
from pypsa_chp.colgen.search import LATE, HullSolution
from pypsa_chp.errors import warn
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.market import Market
from pypsa_chp.market.places import asked_rows
from pypsa_chp.market.prices import price_map, row_weighting
from pypsa_chp.problem import Case, Prices, with_settled
from pypsa_chp.progress import stage
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Deadline
from pypsa_chp.solvers.time_limit import TimeLimitError, seconds_left
from pypsa_chp.tolerances import TIGHT


def firm_dispatch(case: Case, market: Market, program: Program, found: HullSolution) -> Prices:
    """Answer the options for the solution of a convex program of a market."""
    around = Surroundings.in_convex(PtdfFormulation(program, market.grid), found.x, market.system)
    try:
        face = PriceFace(around, len(market.system))
        optimal = OptimalPrices(face, found.duals, row_weighting(market))
        return _answered(case, market, optimal, Prices.of(found))
    except TimeLimitError:
        return _unanswered(case, market, Prices.of(found), f"prices stopped {LATE}")


def firm_hull(case: Case, market: Market, hull: HullSolution) -> Prices:
    """Answer the options for exact hull prices."""
    if (search := hull.search) is None:
        return replace(firm_dispatch(case, market, market.program.relaxed(), hull), hull=hull)
    with stage("optimal prices", case.options.progress) as report:
        finished = search.finish(Deadline.after(seconds_left()), report)
        hull = with_settled(market, finished)
        found, gap = Prices.of(hull, hull=hull), search.vertex_gap
        ending = hull.ending + (f", with a gap of {gap:.2g}" if np.isfinite(gap) else "")
        if gap <= TIGHT:
            try:
                optimal = OptimalHullPrices(market, search, finished.duals, row_weighting(market))
                return _answered(case, market, optimal, found)
            except TimeLimitError:
                ending = LATE
    return _unanswered(case, market, found, f"hull prices stopped {ending}")


def _unanswered(case: Case, market: Market, found: Prices, why: str) -> Prices:
    warn(
        f"The search for all optimal {why}. So `ties` is not applied to them, and their ranges "
        "are NaN."
    )
    unknown = None if case.options.ranges is None else np.full((2, len(market.system)), np.nan)
    return replace(found, ranges=unknown)


def _answered(case: Case, market: Market, optimal: OptimalPrices, found: Prices) -> Prices:
    options = case.options
    if options.ties == "even":
        duals, limits = optimal.nearest(np.zeros(len(market.system)), price_map(market))
        found = with_settled(market, replace(found, duals=duals, limits=limits))
    if options.ranges is None:
        return found
    rows = asked_rows(market, options.ranges)
    lower, upper = optimal.ranges(rows)
    if left := np.count_nonzero(np.isnan(lower[rows])):
        warn(f"The search for ranges stopped {LATE}, so {left} of {len(rows)} are NaN.")
    if market.fixed_prices is not None:
        is_settled = ~np.isnan(market.fixed_prices.duals + lower)
        lower[is_settled] = upper[is_settled] = found.duals[is_settled]
    # The reported price is optimal too, whatever the rounding.
    return replace(
        found, ranges=np.array([np.minimum(lower, found.duals), np.maximum(upper, found.duals)])
    )
