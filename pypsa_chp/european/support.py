"""Find the prices that support a schedule, or show that it has none.

Take the economic dispatch of the schedule's commitment, and let each participant with integer
decisions also withdraw any share of its schedule, which saves that share of its cost. The duals of
this LP minimise the sum of their losses and of all local lost opportunity costs. So if withdrawing
saves nothing, the duals support the schedule, and otherwise no prices do. This is when the measure
of the rule `join` is zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import SYSTEM, Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError
from pypsa_chp.european.idle import deciding_owners
from pypsa_chp.grid.lazy import limits_near
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.solvers.time_limit import without_time_limit
from pypsa_chp.tolerances import CONSISTENCY, ROUNDING, TIGHT


@dataclass(frozen=True)
class Support:
    """A commitment's economic dispatch, and the outcome of the test on it."""

    dispatch: HullSolution
    schedule: Schedule  # at that dispatch
    prices: HullSolution  # of the LP with withdrawals
    saving: float  # by withdrawing, in currency; 0 if the prices support the schedule
    withdrawn: Array  # (owner,): the share of its schedule that the LP takes back
    loss: Array  # (owner,): at those prices, negative for a profit

    @property
    def holds(self) -> bool:
        return not self.saving


def find_support(problem: Problem, x: Array, dispatch: HullSolution | None = None) -> Support:
    """Test the commitment of the point `x`. Its economic `dispatch` is solved unless given."""
    market, compact = problem.market, problem.compact
    dispatch = dispatch or problem.economic_dispatch(Schedule.at(market, x, -np.inf, solved=True))
    schedule = Schedule.at(market, dispatch.x, -np.inf, solved=True)
    x, owners, cost = schedule.x, deciding_owners(market), market.costs(schedule.x)
    point, committed = compact.point(x), compact.committed(x)
    own = np.flatnonzero(np.isin(market.owner, owners))
    places = own, np.searchsorted(owners, market.owner[own])
    withdrawals = sp.csr_array((-x[own], places), shape=(len(point), len(owners)))
    in_system = sp.diags_array(1.0 * (compact.row_owner == SYSTEM)) @ committed.matrix
    # Squares enter by their slope, since the optimal duals depend on nothing else.
    linear = replace(committed.without_squares(), cost=committed.gradient(point))
    lp = linear.with_columns(
        np.zeros(len(owners)), 1.0, -cost[owners], entries=in_system @ withdrawals
    )
    known, has_squares = limits_near(market.program, market.grid, x), committed.quadratic.any()
    with without_time_limit():
        found = problem.solve_convex(market, lp, known=known)
        if has_squares:  # the error in an interior point must not count as a saving
            point = problem.solve_convex(market, linear, known=known).x

    # The saving is summed over what has moved, so a large welfare does not drown it in rounding.
    start = np.pad(point, (0, len(owners)))
    changes = lp.cost * (found.x - start)
    saving = market.grid.overload_cost(start) - market.grid.overload_cost(found.x) - changes.sum()
    noise = (CONSISTENCY if has_squares else TIGHT) * np.abs(changes).sum()
    noise += CONSISTENCY + ROUNDING * np.abs(lp.cost * start).sum()
    withdrawn = np.bincount(owners, found.x[len(point) :], market.network + 1)
    loss = cost - market.total_by_owner((found.duals @ market.system_program.matrix) * x)
    return Support(dispatch, schedule, found, float(saving * (saving > noise)), withdrawn, loss)


def with_support(problem: Problem, stored: Clearing) -> Clearing:
    """Add its supporting prices to a stored schedule, or raise `UnusableSolutionError`."""
    tested, cost = find_support(problem, stored.schedule.x, stored.dispatch), stored.schedule.cost
    waste = cost - tested.schedule.cost
    if tested.holds and waste <= CONSISTENCY * max(abs(cost), 1.0):
        return replace(stored, dispatch=tested.dispatch, supporting=tested.prices)
    raise UnusableSolutionError(
        "The stored schedule has no prices at which nobody loses money or wants another dispatch, "
        "so clearing='european' cannot settle it. Pass schedule='solve'."
    )
