"""Locational marginal prices: the duals of the dispatch with every integer decision fixed."""

import numpy as np

from pypsa_chp.schemes.case import Case, Prices


def prices(case: Case) -> Prices:
    market, x = case.market, case.schedule.x
    if market.is_convex:
        return Prices(case.hull.duals)
    program = case.compact
    x = np.append(x, np.zeros(program.n_columns - len(x)))
    return Prices(case.solve_convex(program.with_integers_at(x)).duals)
