"""Solve a program with integers on a grid, adding limits until its solution breaks none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.lazy import NEAR, SecureSolution, solve_convex, solve_reduced, with_limits
from pypsa_chp.grid.limits import LimitPrices, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.solvers.solver import NEVER, Deadline, Solver
from pypsa_chp.tolerances import FEASIBILITY


def solve_mixed(
    solver: Solver,
    program: Program,
    grid: Grid,
    gap: float,
    deadline: Deadline = NEVER,
    *,
    known: Array | None = None,
    start: Array | None = None,
    near: Array | None = None,
    target: float = -np.inf,
    slack: float = FEASIBILITY,
) -> SecureSolution:
    """Do as `Solver.mixed`, from the `known` limits. Those returned have no prices."""
    if not grid.has_limits:
        return SecureSolution(
            solver.mixed(program, gap, deadline, start=start, near=near, target=target, slack=slack)
        )
    formulation, keys = PtdfFormulation(program, grid), no_keys() if known is None else known
    small = presolve(formulation.base, np.zeros(program.n_rows, dtype=bool), slack)
    if small is None:
        return SecureSolution(Solution("infeasible"))
    if not small.program.integer.any():
        return solve_reduced(solver, formulation, no_keys(), keys, slack=slack)

    def extended(x: Array | None, cells: Array) -> Array | None:
        return None if x is None else np.append(x[small.columns], grid.overload(x).ravel()[cells])

    def costed(x: Array) -> Solution:
        return Solution("limit", x, program.value(x) + grid.overload_cost(x))

    best, bound = Solution("limit") if start is None else costed(start), -np.inf
    while True:
        milp, cells = with_limits(formulation, small, keys)
        hints = {"start": extended(best.x, cells), "near": extended(near, cells)}
        found = solver.mixed(milp, gap, deadline, target=target, slack=slack, **hints)
        bound = max(bound, found.bound)
        if found.x is None:
            best = found if best.x is None else best
            break
        x = formulation.completed(small.expand(found.x[: small.program.n_columns]))
        seen = screen(formulation, x, keys, margin=NEAR, slack=slack)
        if not seen.broken:
            best = replace(min(costed(x), best, key=lambda s: s.objective), status=found.status)
            break
        # The same decisions may do with another dispatch, which also shows the limits to come.
        keys = np.append(keys, seen.wanted)
        mended = solve_convex(
            solver, program.with_integers_at(x), grid, no_keys(), keys, slack=slack
        )
        keys = np.union1d(keys, mended.limits.keys)
        if mended.solution.x is not None:
            best = min(costed(mended.solution.x), best, key=lambda s: s.objective)
        if relative_gap(best.objective, bound) <= gap:
            best = replace(best, status="optimal")
        if best.status == "optimal" or best.objective <= target or not deadline.left:
            break
    solution = replace(best, bound=min(bound, best.objective), reason=found.reason)
    return SecureSolution(solution, LimitPrices(keys, np.zeros(len(keys))))
