"""Locational marginal prices: the duals of the dispatch with every integer decision fixed."""

from dataclasses import replace

import numpy as np

from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.problem import Case, Prices
from pypsa_chp.schemes.uniqueness import firm_dispatch


def _paid_only(market: Market, found: Prices) -> Prices:
    """Drop the duals of snapshots without weight, in which nothing is paid."""
    duals, limits = np.where(row_weighting(market) == 0, 0.0, found.duals), found.limits
    if limits is not None:
        limits = limits.take(
            market.layout.window.weighting[market.snapshots_of_limits(limits.keys)] > 0
        )
    return replace(found, duals=duals, limits=limits)


def prices(case: Case) -> Prices:
    market, dispatch = case.market, case.dispatch_at(case.schedule)
    if not case.options.asks_firmness:
        return _paid_only(market, Prices.of(dispatch))
    program = (
        market.program.relaxed() if market.is_convex else case.compact.committed(case.schedule.x)
    )
    return _paid_only(market, firm_dispatch(case, market, program, dispatch))
