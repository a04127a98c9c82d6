"""Search for the cheapest schedule that has supporting prices.

The exact method solves the MILP, tests its schedule, cuts that off if it fails, and repeats. Each
MILP is a relaxation, so its bound holds. An order book needs a few rounds, but unit commitment far
too many. So once a few have failed, those who lose money are dropped until the rest have prices.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.lns.sub_mip import QUICK
from pypsa_chp.commitment.reserve_allocation import with_least_reserve
from pypsa_chp.commitment.search import GRACE_SECONDS, StoppingCriteria, find_schedule
from pypsa_chp.errors import InfeasibleError, PricingError
from pypsa_chp.european.cuts import with_cut
from pypsa_chp.european.idle import idle_point
from pypsa_chp.european.support import Support, find_support
from pypsa_chp.grid.lazy import limits_near
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.compact import compact_milp
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline, without_time_limit
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import INTEGRALITY, TIGHT

FIRST_ROUNDS = 8  # of cuts, before those who lose are dropped
# A search that may stall ends after this much work, in which each round counts for ROUND more.
PATIENCE, ROUND = 20.0, 0.05
QUICK_GAP, QUICK_EFFORT = 2e-3, 0.05  # of the search for a schedule without those who were dropped


def find_european_clearing(
    problem: Problem,
    cheapest: Clearing,
    goal: StoppingCriteria,
    deadline: Deadline,
    report: Callable[[float, float], None],
) -> Clearing:
    """Go on from the least-cost clearing. `report` is told the gap and the cost on the way."""
    market, first = problem.market, find_support(problem, cheapest.schedule.x, cheapest.dispatch)
    search = _EuropeanSearch(problem, goal, deadline, report, first, cheapest.schedule.bound)
    best = search.run()
    schedule = replace(best.schedule, bound=min(search.bound, best.schedule.cost))
    return Clearing(with_least_reserve(market, schedule), best.dispatch, best.prices)


@dataclass
class _EuropeanSearch:
    """The MILP with its cuts, a proven `bound`, and the `best` schedule that has prices."""

    problem: Problem
    goal: StoppingCriteria
    deadline: Deadline
    report: Callable[[float, float], None]
    _last: Support  # the test of the MILP's latest schedule
    bound: float
    best: Support | None = None

    def __post_init__(self) -> None:
        self._milp, self._idle = self.problem.compact.program, idle_point(self.problem.market)
        self._work = WorkLimit(threading.Event(), PATIENCE * self.goal.effort)

    def run(self) -> Support:
        """Return the best schedule, or raise if none is found."""
        cheapest = self._noted(self._last)
        # Cuts cannot raise the bound of a MILP that was too hard to prove without them.
        is_tractable = relative_gap(cheapest.schedule.cost, self.bound) <= self.goal.gap + TIGHT
        for _ in range(FIRST_ROUNDS if is_tractable else 0):
            self._cut_and_solve(self.deadline, may_stall=self.goal.may_stall)
        if not self._is_proven:
            self._drop_losers(cheapest)
        while (is_tractable or not self.goal.may_stall) and self._cut_and_solve(
            self.deadline, may_stall=self.goal.may_stall
        ):
            pass
        while self.best is None and self._cut_and_solve(self._last_chance, may_stall=False):
            pass
        if self.best is None:
            raise self._failure()
        return self.best

    @property
    def _cost(self) -> float:
        return np.inf if self.best is None else self.best.schedule.cost

    @property
    def _is_proven(self) -> bool:
        return self.bound == np.inf or relative_gap(self._cost, self.bound) <= self.goal.gap + TIGHT

    @property
    def _has_time(self) -> bool:
        """Whether the search may go on. Until it has a schedule, it may beyond the deadline."""
        return bool(self.deadline.left or (self.best is None and self._last_chance.left))

    @property
    def _last_chance(self) -> Deadline:
        return Deadline(self.deadline.at + GRACE_SECONDS)

    def _noted(self, tested: Support) -> Support:
        """Keep a tested schedule if it has prices and is the cheapest such."""
        if tested.holds and tested.schedule.cost < self._cost:
            self.best = tested
        self.report(relative_gap(self._cost, self.bound), self._cost)
        return tested

    def _cut_and_solve(self, deadline: Deadline, *, may_stall: bool) -> bool:
        """Do one round of the exact method. Return whether another may follow."""
        is_stalled = may_stall and self._work.is_over
        if self._is_proven or is_stalled or self._last.holds or not deadline.left:
            return False
        market, solver = self.problem.market, self.problem.options.solver
        milp = with_cut(self._milp, market, self._last, self.bound)
        if solver.name == "highs":
            work_limit = self._work if may_stall else None
            solver = replace(solver, options={**QUICK, **solver.options}, work_limit=work_limit)
        known = limits_near(market.program, market.grid, self._last.schedule.x)
        found = solve_mixed(
            solver, milp, market.grid, self.goal.gap, deadline, known=known
        ).solution
        self._work.work += ROUND
        self.bound = np.inf if found.status == "infeasible" else max(self.bound, found.bound)
        if found.x is None:
            return False
        self._milp, self._last = milp, self._noted(find_support(self.problem, found.x))
        return True

    def _drop_losers(self, tested: Support) -> None:
        """Drop those who lose in two ways: for good, and with others to take their place."""
        self._drop_one_by_one(tested)
        market, dropped = self.problem.market, np.zeros(0, dtype=np.int64)
        with suppress(PricingError):  # the market may have no schedule without them
            while not tested.holds and tested.schedule.cost < self._cost and self.deadline.left:
                dropped = np.append(dropped, self._losers(tested, dropped))
                x = self._quick_schedule(market.with_owners_fixed(dropped, self._idle))
                tested = self._noted(find_support(self.problem, x))
                self._drop_one_by_one(tested)

    def _drop_one_by_one(self, tested: Support) -> None:
        """Drop the worst loser, dispatch the rest again, and repeat while that may still pay."""
        market, dropped = self.problem.market, np.zeros(0, dtype=np.int64)
        with suppress(InfeasibleError):
            while not tested.holds and tested.schedule.cost < self._cost and self._has_time:
                dropped = np.append(dropped, self._losers(tested, dropped)[0])
                x = np.where(market.owner == dropped[-1], self._idle, tested.schedule.x)
                tested = self._noted(find_support(self.problem, x))

    def _quick_schedule(self, market: Market) -> Array:
        """Return a good schedule of a market that is derived from the problem's."""
        oracles, solver = Oracles(market), self.problem.options.solver
        with without_time_limit():
            hull = self.problem.solve_hull(oracles, QUICK_GAP / 10)
        if market.is_convex:
            return hull.x
        goal = StoppingCriteria(QUICK_GAP, True, self.deadline.left, QUICK_EFFORT)
        milp = compact_milp(market)
        return find_schedule(oracles, milp, hull, solver, goal, lambda gap, cost: None).schedule.x

    def _losers(self, tested: Support, dropped: Array) -> Array:
        """Return the further owners that the test withdraws, the greatest loss first."""
        owners = np.setdiff1d(np.flatnonzero(tested.withdrawn > INTEGRALITY), dropped)
        if not len(owners):
            raise InfeasibleError
        return owners[np.argsort(-tested.loss[owners], kind="stable")]

    def _failure(self) -> PricingError:
        if self.bound == np.inf:
            return InfeasibleError(
                "No schedule has prices at which nobody loses money, so clearing='european' is "
                "infeasible. Give the demand a price, as with load shedding."
            )
        return PricingError(
            "No schedule with prices at which nobody loses money was found in time. Raise "
            "schedule_time_limit, or give the demand a price, as with load shedding."
        )
