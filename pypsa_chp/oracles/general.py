"""The best response of any owner with integer decisions: a MILP on its own rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, PricingError, SolverError
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import TIGHT

# These heuristics cost more than they save on a MILP of one participant.
_SOLVER = Solver(options={"mip_heuristic_run_feasibility_jump": False}, interruptible=False)


class GeneralOracle:
    """Minimises one owner's cost, whatever its rows."""

    def __init__(self, market: Market, owner: int) -> None:
        self.owner = owner
        self.program, _, self.columns = market.own_program(np.array([owner]))
        self._name = market.layout.name(owner)
        linear = not self.program.quadratic.any()
        self._relaxation = Highs(self.program.relaxed(), PRECISE) if linear else None

    def respond(self, cost: Array) -> Solution:
        """Return the best schedule under the market's column costs; none if profit is unbounded."""
        cost = cost[self.columns]
        if self._relaxation is not None:
            self._relaxation.set_cost(cost)
            try:
                relaxed = self._relaxation.solve()
            except SolverError:  # chains of ramp rows can make the relaxation ill-conditioned
                self._relaxation, relaxed = None, Solution("limit")
            if relaxed.x is not None:
                decisions = relaxed.x[self.program.integer]
                if (np.abs(decisions - np.round(decisions)) <= TIGHT).all():
                    return relaxed
        best = _SOLVER.mixed(replace(self.program, cost=cost), TIGHT)
        if best.status == "infeasible":
            raise InfeasibleError(
                f"The network is infeasible: no schedule meets the own limits of {self._name}."
            )
        if best.status == "limit":
            raise PricingError(f"The best response of {self._name} could not be proven optimal.")
        return best
