"""Round the hull solution to a first integer point.

Each participant with a fractional decision takes a feasible schedule of its own that lies near the
target. All others, and the network's flows, stay as in the hull solution, so the grid's limits
still hold. Slacks make up what is then missing in the system-wide rows.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.elastic import ElasticProgram
from pypsa_chp.commitment.incumbent import IntegerPoint
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.tolerances import FEASIBILITY, INTEGRALITY, STORED

ROUNDED_UP = 0.3  # from this status on; a unit too many is easier to make up for than one too few
PENALTY = 10  # the cost of a slack, as a multiple of the highest price or offer


def rounded(
    oracles: Oracles, compact: CompactMilp, ranking: DecisionRanking, target: Array
) -> tuple[ElasticProgram, IntegerPoint] | None:
    """Round towards the decisions of `target`, a point of the market that need not be feasible.

    Return the elastic program and its feasible point, or None if that point violates a private row
    or a limit of the grid, which have no slacks.
    """
    market, program = oracles.market, compact.program
    x = compact.point(_nearest_schedules(oracles, ranking, target))
    system = market.system_program
    activity = system.matrix @ x[: system.n_columns]
    missing = np.clip(activity, system.row_lower, system.row_upper) - activity
    rows = np.flatnonzero(np.abs(missing) > FEASIBILITY)
    places = rows, np.arange(len(rows))
    entries = sp.csr_array((np.sign(missing[rows]), places), shape=(program.n_rows, len(rows)))
    penalty = PENALTY * _highest_price(compact, ranking.hull.duals)
    program = program.with_columns(np.zeros(len(rows)), np.inf, penalty, entries=entries)
    x = np.append(x, np.abs(missing[rows]))
    if not program.admits(x, STORED):
        return None
    elastic = ElasticProgram(program, market.grid, rows)
    # A search for hull prices that was cut short may have left flows beyond their limits.
    start = elastic.if_secure(x, STORED)
    return None if start is None else (elastic, start)


def _nearest_schedules(oracles: Oracles, ranking: DecisionRanking, target: Array) -> Array:
    """Return the hull solution with new schedules for owners that differ from the rounded target.

    Each is a best response to the hull prices, plus a reward for every binary decision that the
    target has above `ROUNDED_UP` and a penalty for every other.
    """
    market, columns, x = oracles.market, ranking.columns, ranking.hull.x.copy()
    differs = np.abs(x[columns] - np.round(target[columns])) > INTEGRALITY
    is_replaced = np.isin(market.owner, market.owner[columns[differs]])
    x[columns] = np.round(x[columns])

    # The reward must outweigh what leaving the best response could cost.
    cost, reduced_cost = ranking.priced_cost.copy(), ranking.reduced_cost
    sizes = reduced_cost[np.isfinite(reduced_cost)], np.abs(cost)
    reward = 10 * max(size.max(initial=1.0) for size in sizes)
    cost[columns] -= reward * (target[columns] - ROUNDED_UP) * (market.program.upper[columns] <= 1)

    nearest = x.copy()
    oracles.thermal.respond(cost, nearest)
    oracles.milp.respond(cost, nearest, among=np.unique(market.owner[is_replaced]))
    return np.where(is_replaced, nearest, x)


def _highest_price(compact: CompactMilp, duals: Array) -> float:
    """Return the largest size of a dual, or of an offer for a quantity in a system-wide row."""
    market, units = compact.market, compact.market.fleet.units
    is_quantity = ~market.program.integer & (abs(market.system_program.matrix).sum(axis=0) > 0)
    offers = compact.program.cost[: len(is_quantity)][is_quantity]
    curves = np.abs(units.slopes).max(initial=0.0) * units.weight
    return max(np.abs(a).max(initial=1.0) for a in (offers, curves, duals))
