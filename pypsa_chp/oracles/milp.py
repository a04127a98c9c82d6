"""The best response of any owner with integer decisions: a MILP on its own rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array, dot
from pypsa_chp.compiling import in_threads
from pypsa_chp.errors import InfeasibleError, PricingError, SolverError
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import ROUNDING, TIGHT

# Heuristics and threads cost more than they save on a MILP of one participant.
_SOLVER = Solver(
    options={"mip_heuristic_run_feasibility_jump": False, "threads": 1}, interruptible=False
)
REMEMBERED = 50  # responses of one owner


class MilpOracle:
    """Minimises one owner's cost, whatever its rows."""

    def __init__(self, market: Market, owner: int) -> None:
        self.owner = owner
        self.program, _, self.columns = market.own_program(np.array([owner]))
        self._name = market.layout.name(owner)
        linear = not self.program.quadratic.any()
        self._relaxation = Highs(self.program.relaxed(), PRECISE) if linear else None
        self._answered: list[tuple[Array, Solution]] = []  # costs, and the MILP's optimum for each

    def shortcut(self, cost: Array) -> Solution | None:
        """Return the best schedule under the market's column costs, if that takes no MILP."""
        cost = cost[self.columns]
        for known_cost, best in self._answered:
            if np.array_equal(cost, known_cost):
                return best
        relaxed = self._relaxed(cost)
        if relaxed.x is None:
            return None
        decisions = relaxed.x[self.program.integer]
        if (np.abs(decisions - np.round(decisions)) <= TIGHT).all():
            return relaxed
        known = self._best_known(cost)
        if known.objective <= relaxed.objective + ROUNDING * abs(relaxed.objective):
            return replace(known, status="optimal", objective=relaxed.objective)
        return None

    def _relaxed(self, cost: Array) -> Solution:
        if self._relaxation is not None:
            self._relaxation.set_cost(cost)
            try:
                return self._relaxation.solve()
            except SolverError:  # chains of ramp rows can make the relaxation ill-conditioned
                self._relaxation = None
        return Solution("limit")

    def _best_known(self, cost: Array) -> Solution:
        points = (best.x for _, best in self._answered if best.x is not None)
        known = [Solution("limit", x, dot(cost + self.program.quadratic * x, x)) for x in points]
        return min(known, key=lambda solution: solution.objective, default=Solution("limit"))

    def search(self, cost: Array) -> Solution:
        """Return the best schedule, by the MILP; none if profit is unbounded."""
        cost = cost[self.columns]
        best = _SOLVER.mixed(replace(self.program, cost=cost), TIGHT)
        if best.status == "infeasible":
            raise InfeasibleError(
                f"The network is infeasible: no schedule meets the own limits of {self._name}."
            )
        if best.status == "limit":
            raise PricingError(
                f"The best response of {self._name} could not be proven optimal: {best.reason}."
            )
        self._answered = [*self._answered[1 - REMEMBERED :], (cost, best)]
        return best


def respond_all(oracles: Sequence[MilpOracle], cost: Array) -> list[Solution]:
    """Return each owner's best response. The MILPs that are needed run side by side."""
    quick = [oracle.shortcut(cost) for oracle in oracles]
    hard = [oracle for oracle, best in zip(oracles, quick, strict=True) if best is None]
    searched = iter(in_threads(lambda oracle: oracle.search(cost), hard))
    return [best or next(searched) for best in quick]
