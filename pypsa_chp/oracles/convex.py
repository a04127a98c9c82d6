"""The best response of an owner without integer decisions."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.lazy import SecureSolution, solve_reduced
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import FEASIBILITY

LARGEST_RATING = 1e4  # MW; a larger one stands for none, but its flow must still weigh something


def best_of(program: Program, grid: Grid | None = None) -> SecureSolution:
    """Solve an owner's own program, within the grid's limits if it has one."""

    def solve(options: dict[str, object]) -> SecureSolution:
        every_row = np.arange(program.n_rows)
        if grid is not None and grid.has_limits:
            solver, formulation = Solver(options=options), PtdfFormulation(program, grid)
            spare = _flow_weights(program, grid)
            return solve_reduced(solver, formulation, every_row, grid.soft_ratings(), spare=spare)
        if program.quadratic.any():
            return SecureSolution(Solver().convex(program, every_row))
        return SecureSolution(Highs(program, options).solve())

    found = solve(dict(PRECISE))
    if found.solution.status == "unbounded":
        # An investor without a limit breaks even at equilibrium prices; noise must not tip it.
        noise = FEASIBILITY * (1 + np.abs(program.cost).max())
        return solve({"dual_feasibility_tolerance": noise, "presolve": "off"})
    return found


def _flow_weights(program: Program, grid: Grid) -> Array | None:
    """Weigh the flows against their limits, where outages are left to be found.

    Most prices leave most flows free. A vertex then puts them all at some limit, and breaks ever
    new ones after outages, whereas the least flows break only the few that matter.
    """
    if not grid.branches.has_outages:
        return None
    rating, weight = grid.branches.rating, np.zeros(program.n_columns + 1)
    weight[grid.flow] = 1 / np.clip(rating, 1.0, LARGEST_RATING)
    return weight[:-1]
