"""Take penalty costs, such as load shedding at 1e9, out of a quadratic program.

An interior point method resolves the objective only relative to its largest terms, or takes them
for a sign that the program is unbounded. The simplex method has no such trouble. So the LP without
the quadratic terms is solved first, and each column or row with a dual of a penalty's size is fixed
at its bound: the quadratic terms are too small to move it. The QP on that face is well scaled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import dot
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.program import Program, Solution

# A dual is of a penalty's size beyond so many times the squared columns' highest marginal cost.
PENALTY = 1e4


def solve_beside_penalties(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Apply the QP solver `solve` to the face that the penalties decide, and restore its solution.

    It gets the whole program if there are no penalties, or if the face misses the optimum.
    """
    squared = program.quadratic > 0
    cost, quadratic = np.abs(program.cost[squared]), program.quadratic[squared]
    large = PENALTY * (cost + 2 * quadratic * program.extent[squared]).max(initial=0.0)
    if not 0 < 10 * large < np.abs(program.cost).max(initial=0.0):
        return solve(program)
    lp = Highs(program.without_squares().relaxed(), {}).solve()
    if lp.x is None or lp.duals is None:
        return solve(program)

    reduced_costs = program.reduced_cost(lp.duals)
    is_fixed = np.abs(reduced_costs) > large
    large_duals = np.where(np.abs(lp.duals) > large, lp.duals, 0.0)
    binding = program.admissible(large_duals)
    # The rows with large duals become equations, so their multiples can be taken out of the costs.
    face = replace(
        program.face(reduced_costs, binding, large),
        cost=program.reduced_cost(large_duals),
        offset=program.offset + dot(large_duals, program.binding_sides(binding)),
    )
    found = solve(face.eliminating(is_fixed, lp.x))
    if found.x is None or found.duals is None:
        return solve(program)
    x, duals = lp.x.copy(), found.duals + large_duals
    x[~is_fixed] = found.x
    # The face contains the optimum if no fixed column's or row's dual has changed its sign.
    at_optimum = program.reduced_cost(duals) + 2 * program.quadratic * x
    if (at_optimum * reduced_costs < 0)[is_fixed].any() or (duals * large_duals < 0).any():
        return solve(program)
    return replace(found, x=x, duals=duals)
