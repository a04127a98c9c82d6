"""Find a schedule, guided by the hull solution.

A schedule costs the dual value plus every participant's lost opportunity cost at the hull prices.
So a unit that departs from its best commitment in some snapshot adds at least its *regret* for that
snapshot. The MILP is solved with only the statuses of least regret left free, then with more and
more. Each round also proves a bound: a schedule either lies in the round's MILP, or pays the
least regret among the statuses that were fixed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, PricingError, UnboundedError
from pypsa_chp.exact.search import Hull
from pypsa_chp.grid.on_demand import limits_near, solve_mixed
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.solvers.solver import Deadline, Solver
from pypsa_chp.tolerances import INTEGRALITY

FIRST_EXTRA = 60  # statuses freed in the first round, besides the fractional ones
GROWTH = 3
# Time, beyond the limit, in which to find any schedule at all.
GRACE_SECONDS = 120.0


@dataclass(frozen=True)
class Schedule:
    """A feasible point of the market, its cost, and a proven bound on the least cost."""

    x: Array
    cost: float
    bound: float
    solved: bool

    @classmethod
    def at(cls, market: Market, x: Array, bound: float, *, solved: bool) -> Schedule:
        x = x[: market.program.n_columns]
        return cls(x, float(market.costs(x).sum() + market.program.offset), bound, solved)


@dataclass(frozen=True)
class _Ranking:
    """The integer columns in the order in which they are freed."""

    columns: Array
    anchor: Array  # the value at which each is held until then
    regret: Array
    fractional: int  # how many lead the order because the hull solution leaves them open


def _rank(oracles: Oracles, hull: Hull, deadline: Deadline) -> _Ranking:
    market = oracles.market
    cost = market.coupling.reduced_cost(hull.duals)
    best, regret = oracles.thermal.regrets(cost, Deadline.after(deadline.left / 4))
    general = np.flatnonzero(
        market.program.integer & np.isin(market.owner, market.nonconvex_owners)
    )
    columns = np.append(market.fleet.columns[..., STATUS], general)
    anchor = np.append(best, np.round(hull.x[general]))
    regret = np.append(regret, np.zeros(len(general)))
    open_ = np.abs(hull.x[columns] - anchor) > INTEGRALITY
    undecided = np.isin(market.owner[columns], market.owner[columns[open_]])
    order = np.lexsort((~undecided, regret, ~open_))
    return _Ranking(columns[order], anchor[order], regret[order], int(open_.sum()))


def find_schedule(
    oracles: Oracles,
    program: Program,
    hull: Hull,
    solver: Solver,
    gap: float,
    deadline: Deadline,
    report: Callable[[float], None],
) -> Schedule:
    """Search the market's compact `program` until the gap is proven or the deadline passes.

    Past the deadline, the search is only for a first schedule.
    """
    market = oracles.market
    ranking = _rank(oracles, hull, deadline)
    near = np.append(hull.x, np.zeros(program.n_columns - len(hull.x)))
    last_chance = Deadline.after(deadline.left + GRACE_SECONDS)
    best, bound = Solution("limit"), hull.lower
    count = ranking.fractional + FIRST_EXTRA
    priced = hull.limits.keys[hull.limits.duals != 0]
    known = np.union1d(priced, limits_near(market.program, market.grid, hull.x))
    while True:
        # Statuses whose regret exceeds what is left to prove never need freeing.
        worthwhile = ranking.regret < best.objective - hull.lower
        if best.x is not None:
            worthwhile = ranking.regret < best.objective - gap * abs(best.objective) - hull.lower
        needed = max(int(np.flatnonzero(worthwhile).max(initial=-1)) + 1, ranking.fractional)
        final = count * 1.5 >= needed
        count = needed if final else count
        held = np.arange(len(ranking.columns)) >= count
        if best.x is not None:
            # The final round may free fewer statuses than the one that found the incumbent.
            held &= np.round(best.x[ranking.columns]) == ranking.anchor
        restricted = program.fixed(ranking.columns[held], ranking.anchor[held])
        if best.x is None and not deadline.left:
            limit, target = last_chance, float(np.finfo(float).max)
        else:
            limit = deadline if final else Deadline.after(deadline.left / 3)
            target = bound + gap * abs(bound) / (1 + gap) if np.isfinite(bound) else bound
        secure = solve_mixed(
            solver,
            restricted,
            market.grid,
            gap,
            limit,
            known=known,
            start=best.x,
            near=near,
            target=target,
        )
        found, known = secure.solution, np.union1d(known, secure.limits.keys)
        if found.status == "unbounded":
            raise UnboundedError
        if found.status == "infeasible" and final:
            raise InfeasibleError
        inside = np.inf if found.status == "infeasible" else found.bound
        outside = hull.lower + ranking.regret[count:].min(initial=np.inf)
        bound = max(bound, min(inside, outside))
        if found.objective < best.objective:
            best = found
        reached = relative_gap(best.objective, bound)
        report(reached)
        if best.x is not None and (reached <= gap or final or not deadline.left):
            return Schedule.at(market, best.x, bound, solved=True)
        if best.x is None and not last_chance.left and found.status != "infeasible":
            raise PricingError(
                "No feasible schedule was found in time. Raise schedule_time_limit, or pass "
                "schedule=None for the hull prices alone."
            )
        if best.x is None and final and limit.left:
            raise PricingError(
                f"The solver '{solver.name}' stopped without a schedule, before "
                f"schedule_time_limit: {found.reason}. Relax any limit in solver_options, or pass "
                "schedule=None for the hull prices alone."
            )
        count *= GROWTH
