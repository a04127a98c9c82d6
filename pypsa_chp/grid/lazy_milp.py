"""Solve a MILP with the grid's limits as lazy constraints.

A MILP under some of the limits is a relaxation, so the bound of every round is valid. If its
solution violates a limit, the integer decisions are fixed and the rest is dispatched again within
all limits. That is much cheaper than a MILP, often gives a feasible point, and finds limits that
the next MILP would otherwise violate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.lazy import NEAR, LazyLimits, SecureSolution, solve_convex, solve_lazily
from pypsa_chp.grid.limits import LimitPrices, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import NEVER, Deadline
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
    """Solve a MILP within all limits of the grid, starting from those with the keys `known`.

    The other arguments are those of `Solver.mixed`, and `start` must meet all hard limits. Of the
    limits returned, only the keys have a meaning.
    """
    if not grid.has_limits:
        return SecureSolution(
            solver.mixed(program, gap, deadline, start=start, near=near, target=target, slack=slack)
        )
    formulation = PtdfFormulation(program, grid)
    limits = LazyLimits(formulation, no_keys() if known is None else known, NEAR, slack)
    small = presolve(formulation.base, slack=slack)
    if small is None:
        return SecureSolution(Solution("infeasible"))
    if not small.program.integer.any():
        return solve_lazily(solver, formulation, no_keys(), known, slack=slack)

    def as_milp_point(x: Array | None, cells: Array) -> Array | None:
        return None if x is None else np.append(x[small.columns], grid.overload(x).ravel()[cells])

    def with_cost(x: Array) -> Solution:
        return Solution("limit", x, program.value(x) + grid.overload_cost(x))

    def solve(keys: Array) -> Solution:
        milp, cells = formulation.with_limits(small, keys)
        hints = {"start": as_milp_point(best.x, cells), "near": as_milp_point(near, cells)}
        return solver.mixed(milp, gap, deadline, target=target, slack=slack, **hints)

    best, bound = Solution("limit") if start is None else with_cost(start), -np.inf
    for found, screening in limits.rounds(small, solve):
        bound = max(bound, found.bound)
        if found.x is None:
            best = found if best.x is None else best
        elif not screening.n_violated:
            best = min(with_cost(found.x), best, key=lambda s: s.objective)
            best = replace(best, status=found.status)
        else:
            committed = program.with_integers_at(found.x)
            redispatch = solve_convex(solver, committed, grid, no_keys(), limits.keys, slack=slack)
            limits.keys = np.union1d(limits.keys, redispatch.limits.keys)
            if redispatch.solution.x is not None:
                best = min(with_cost(redispatch.solution.x), best, key=lambda s: s.objective)
            if relative_gap(best.objective, bound) <= gap:
                best = replace(best, status="optimal")
            if best.status == "optimal" or best.objective <= target or not deadline.left:
                break
    solution = replace(best, bound=min(bound, best.objective), reason=found.reason)
    return SecureSolution(solution, LimitPrices(limits.keys, np.zeros(len(limits.keys))))
