"""A first point with whole decisions, and the program in which it is feasible.

Each participant takes the schedule of its own that is nearest to what is wished of it. The network
keeps the flows of the hull solution, so no limit is broken. What is then missing in a system-wide
row, such as a bus's balance, is made up by a *slack* at a high price.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.incumbent import Point
from pypsa_chp.commitment.lns.sub_mip import Ground
from pypsa_chp.commitment.reduced_costs import Guide
from pypsa_chp.market.compact import Compact
from pypsa_chp.oracles.milp import respond_all
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.tolerances import FEASIBILITY, INTEGRALITY, STORED

ROUNDED_UP = 0.3  # from this share on; a unit too many is easier to make up for than one too few
PENALTY = 10  # times the dearest price or offer


@dataclass(frozen=True)
class Elastic:
    """The compact program with slacks as last columns, one for each of `rows`, and a point."""

    ground: Ground
    rows: Array
    start: Point


def rounded(oracles: Oracles, compact: Compact, guide: Guide, wished: Array) -> Elastic | None:
    """Round the integer columns of a point of the market. None if slacks cannot mend it."""
    market, program = oracles.market, compact.program
    x = compact.point(_nearest_schedules(oracles, guide, wished))
    system = market.system_program
    activity = system.matrix @ x[: system.n_columns]
    missing = np.clip(activity, system.row_lower, system.row_upper) - activity
    rows = np.flatnonzero(np.abs(missing) > FEASIBILITY)
    places = rows, np.arange(len(rows))
    entries = sp.csr_array((np.sign(missing[rows]), places), shape=(program.n_rows, len(rows)))
    price = PENALTY * _dearest(compact, guide)
    program = program.with_columns(np.zeros(len(rows)), np.inf, price, entries=entries)
    x = np.append(x, np.abs(missing[rows]))
    if not program.admits(x, STORED):
        return None
    ground = Ground(program, market.grid, len(rows))
    # A search for hull prices that was cut short may have left flows beyond their limits.
    start = ground.if_secure(x, STORED)
    return None if start is None else Elastic(ground, rows, start)


def _nearest_schedules(oracles: Oracles, guide: Guide, wished: Array) -> Array:
    market, columns, x = oracles.market, guide.columns, guide.hull.x.copy()
    is_open = np.abs(x[columns] - np.round(wished[columns])) > INTEGRALITY
    undecided = np.isin(market.owner, market.owner[columns[is_open]])
    x[columns] = np.round(x[columns])

    # This pull outweighs what leaving the best commitment could cost.
    regrets = guide.regret[np.isfinite(guide.regret)]
    strength = 10 * max(a.max(initial=1.0) for a in (regrets, np.abs(guide.cost)))
    cost = guide.cost.copy()
    is_binary = market.program.upper[columns] <= 1
    cost[columns] -= strength * (wished[columns] - ROUNDED_UP) * is_binary

    nearest = x.copy()
    market.fleet.put(nearest, oracles.thermal.respond(cost)[0])
    general = [oracle for oracle in oracles.milp if undecided[oracle.columns].any()]
    for oracle, best in zip(general, respond_all(general, cost), strict=True):
        if best.x is not None:
            nearest[oracle.columns] = best.x
    return np.where(undecided, nearest, x)


def _dearest(compact: Compact, guide: Guide) -> float:
    """Return the largest price of the hull, or offer of an amount in a system-wide row."""
    market, units = compact.market, compact.market.fleet.units
    is_amount = ~market.program.integer & (abs(market.system_program.matrix).sum(axis=0) > 0)
    offers = compact.program.cost[: len(is_amount)][is_amount]
    curves = np.abs(units.slopes).max(initial=0.0) * units.weight
    return max(np.abs(a).max(initial=1.0) for a in (offers, curves, guide.hull.duals))
