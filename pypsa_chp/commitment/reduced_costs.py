"""The reduced cost of each integer decision, at the hull prices.

At any prices, the cost of a schedule is at least

    dual value + the sum of all participants' lost opportunity costs

The *reduced cost* of a status is the profit that its unit loses if that one status is forced away
from the unit's best response, with all its other decisions optimised again. A schedule that changes
the status therefore costs at least the dual value plus the reduced cost. So statuses with a low
reduced cost are worth searching, and those with a high one can be fixed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.market.market import STATUS
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.tolerances import INTEGRALITY


@dataclass(frozen=True)
class DecisionRanking:
    """The integer decisions, with those that are most in doubt first.

    The first `n_fractional` are those in which the hull solution differs from `best_value`. The
    rest follow by reduced cost. Only thermal units' reduced costs are computed; others are zero.
    """

    hull: HullSolution
    priced_cost: Array  # (column of the market,): its cost less its revenue at the hull prices
    columns: Array  # (decision,)
    best_value: Array  # (decision,): in a thermal unit's best response, else the hull's, rounded
    reduced_cost: Array  # (decision,), in money; infinite if the decision cannot change
    n_fractional: int

    @classmethod
    def of(cls, oracles: Oracles, hull: HullSolution, deadline: Deadline) -> DecisionRanking:
        """Rank the decisions. Reduced costs that are not computed by the deadline count as zero."""
        market = oracles.market
        cost = market.system_program.reduced_cost(hull.duals)
        best, reduced = oracles.thermal.status_reduced_costs(cost, deadline)
        is_other = market.program.integer & np.isin(market.owner, market.nonconvex_owners)
        columns = np.append(market.fleet.columns[..., STATUS], np.flatnonzero(is_other))
        best = np.append(best, np.round(hull.x[is_other]))
        reduced = np.append(reduced, np.zeros(is_other.sum()))
        fractional = np.abs(hull.x[columns] - best) > INTEGRALITY
        of_fractional_owner = np.isin(market.owner[columns], market.owner[columns[fractional]])
        order = np.lexsort((~of_fractional_owner, reduced, ~fractional))
        return cls(hull, cost, columns[order], best[order], reduced[order], int(fractional.sum()))
