"""Take penalty costs, such as load shedding at 1e9, out of a quadratic program.

An interior point method resolves the objective only relative to its largest terms, or takes them
for a sign that it is unbounded. The simplex method has no such trouble, and the squares are too
small to change what a penalty decides. So the LP without them settles that part first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import dot
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.program import Program, Solution

PENALTY = 1e4  # a cost counts as one from so many times the squared columns' marginal costs on


def solve_beside_penalties(program: Program, solve: Callable[[Program], Solution]) -> Solution:
    """Solve on the face that the penalties decide, or else the program as it is."""
    squared = program.quadratic > 0
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))[squared]
    slopes = np.abs(program.cost[squared]) + 2 * program.quadratic[squared] * reach
    large = PENALTY * slopes.max(initial=0.0)
    if not 0 < 10 * large < np.abs(program.cost).max(initial=0.0):
        return solve(program)
    lp = Highs(replace(program, quadratic=np.zeros(program.n_columns)).relaxed(), {}).solve()
    if lp.x is None or lp.duals is None:
        return solve(program)

    reduced, is_tight = program.reduced_cost(lp.duals), np.abs(lp.duals) > large
    is_held, shift = np.abs(reduced) > large, np.where(is_tight, lp.duals, 0.0)
    sides = program.binding_sides(program.admissible(shift))
    face = replace(
        program,
        row_lower=np.where(is_tight, sides, program.row_lower),
        row_upper=np.where(is_tight, sides, program.row_upper),
        cost=program.reduced_cost(shift),
        offset=program.offset + dot(shift, sides),
    )
    found = solve(face.eliminating(is_held, lp.x))
    if found.x is None or found.duals is None:
        return solve(program)
    x, duals = lp.x.copy(), found.duals + shift
    x[~is_held] = found.x
    # The face holds the optimum if every penalty still presses the way it did.
    slope = program.reduced_cost(duals) + 2 * program.quadratic * x
    if (slope * reduced < 0)[is_held].any() or (duals * shift < 0).any():
        return solve(program)
    return replace(found, x=x, duals=duals)
