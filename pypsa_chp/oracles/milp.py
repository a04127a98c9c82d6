"""The best response of any owner with integer decisions, by a MILP on its own rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, dot
from pypsa_chp.compiling import in_threads
from pypsa_chp.errors import PricingError, SolverError
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.protocol import no_schedule
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, TIGHT

# Heuristics and threads cost more than they save on a MILP of one participant.
_SOLVER = Solver(
    options={"mip_heuristic_run_feasibility_jump": False, "threads": 1}, interruptible=False
)
CACHED_OPTIMA = 50  # the most for one owner


class MilpOracle:
    """The `Oracle` for owners with integer decisions, whatever their rows."""

    def __init__(self, market: Market, owners: Array) -> None:
        self.owners = owners
        self.milps = {owner: OwnerMilp(market, owner) for owner in owners}

    def respond(self, reduced_cost: Array, x: Array, among: Array | None = None) -> Array:
        """See `Oracle.respond`. Given `among`, only those of its owners respond.

        The MILPs that cannot be avoided run side by side. An owner whose profit has no limit
        leaves its columns of `x` as they are.
        """
        milps = [milp for owner, milp in self.milps.items() if among is None or owner in among]
        known = [milp.shortcut(reduced_cost) for milp in milps]
        hard = [milp for milp, best in zip(milps, known, strict=True) if best is None]
        solved = iter(in_threads(lambda milp: milp.solve(reduced_cost), hard))
        least_cost = np.full(len(milps), -np.inf)
        for k, milp in enumerate(milps):
            if (best := known[k] or next(solved)).x is not None:
                x[milp.columns], least_cost[k] = best.x, best.objective
        return least_cost


class OwnerMilp:
    """One owner's subproblem. `columns` are the market's columns that its `program` has.

    Its methods take the reduced cost of all the market's columns.
    """

    def __init__(self, market: Market, owner: int) -> None:
        self.program, _, self.columns = market.own_program(np.array([owner]))
        self._name = market.layout.name(owner)
        is_linear = not self.program.quadratic.any()
        self._relaxation = Highs(self.program.relaxed(), PRECISE) if is_linear else None
        self._cache: list[tuple[Array, Solution]] = []  # costs, and the MILP's optimum for each

    def shortcut(self, reduced_cost: Array) -> Solution | None:
        """Return the optimum if it can be proven without the MILP, and otherwise None.

        It can if the same costs were solved before, if the LP relaxation has an integral optimum,
        or if an earlier optimum reaches the relaxation's bound.
        """
        cost = reduced_cost[self.columns]
        for known_cost, best in self._cache:
            if np.array_equal(cost, known_cost):
                return best
        relaxed = self._solve_relaxation(cost)
        if relaxed is None or relaxed.x is None:
            return None
        decisions = relaxed.x[self.program.integer]
        if (np.abs(decisions - np.round(decisions)) <= TIGHT).all():
            return relaxed
        known = [best.x for _, best in self._cache if best.x is not None]
        values = [dot(cost, x) for x in known]
        if min(values, default=np.inf) <= relaxed.objective + ROUNDING * abs(relaxed.objective):
            return Solution("optimal", known[np.argmin(values)], relaxed.objective)
        return None

    def _solve_relaxation(self, cost: Array) -> Solution | None:
        """Solve the LP relaxation. None if costs are quadratic, or once HiGHS has failed on it."""
        if self._relaxation is not None:
            self._relaxation.set_cost(cost)
            try:
                return self._relaxation.solve()
            except SolverError:  # chains of ramp rows can make the relaxation ill-conditioned
                self._relaxation = None
        return None

    def completed(self, columns: Array, values: Array) -> Solution:
        """Return the cheapest schedule, as offered, with these of the market's columns fixed."""
        program, own = self.program, np.searchsorted(self.columns, columns)
        outside = np.maximum(program.lower[own] - values, values - program.upper[own])
        if (outside > FEASIBILITY).any():
            return Solution("infeasible")
        return _SOLVER.mixed(program.fixed(own, values), TIGHT)

    def solve(self, reduced_cost: Array) -> Solution:
        """Solve the MILP to optimality. The solution has no `x` if profit has no limit."""
        cost = reduced_cost[self.columns]
        best = _SOLVER.mixed(replace(self.program, cost=cost), TIGHT)
        if best.status == "infeasible":
            raise no_schedule(self._name)
        if best.status == "limit":
            raise PricingError(
                f"The best response of {self._name} could not be proven optimal: {best.reason}."
            )
        self._cache = [*self._cache[1 - CACHED_OPTIMA :], (cost, best)]
        return best
