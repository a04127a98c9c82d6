"""The best response of an owner without integer decisions."""

from __future__ import annotations

import numpy as np

from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.on_demand import Secure, solve_convex
from pypsa_chp.solvers.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import FEASIBILITY


def best_of(program: Program, grid: Grid | None = None) -> Secure:
    """Solve an owner's own program, within the grid's limits if it has one."""

    def solve(options: dict[str, object]) -> Secure:
        every_row = np.arange(program.n_rows)
        if grid is not None and grid.has_limits:
            return solve_convex(
                Solver(options=options), program, grid, every_row, grid.soft_ratings()
            )
        if program.quadratic.any():
            return Secure(Solver().convex(program, every_row))
        return Secure(Highs(program, options).solve())

    found = solve(dict(PRECISE))
    if found.solution.status == "unbounded":
        # An investor without a limit breaks even at equilibrium prices; noise must not tip it.
        noise = FEASIBILITY * (1 + np.abs(program.cost).max())
        return solve({"dual_feasibility_tolerance": noise, "presolve": "off"})
    return found
