"""HiGHS's simplex method from a starting basis, with delayed pricing of investment columns.

The column of a capacity links all its snapshots, and makes every pivot dear even when nothing is
built. Such columns therefore start *fixed* at their lower bound, which lets presolve remove most of
their rows. A second LP, over the removed rows at the duals found, falls into one small part for
each investment. It supplies those rows' duals, and shows which investments would lower the cost.
These are freed and the LP is solved again, until none is left to free.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.tolerances import TIGHT

LEAST_FIXED = 10  # fewer fixed investments than this do not pay for the second LP
TRIAL_STEP = 1.0  # how far a column may move in that LP; a gain shows at any distance


@dataclass(frozen=True)
class Vertex:
    """A point of an LP and its basis, from which a later solve can start."""

    x: Array  # (column,) tells at which bound each nonbasic column stands
    columns: Array  # (column,) mask of the basic ones
    rows: Array  # (row,) mask of those whose slack is basic
    fixed_investments: Array  # (column,) mask of the investments still fixed at their lower bound

    @classmethod
    def unknown(cls, program: Program, fixed_investments: Array | None = None) -> Vertex:
        """Return a start that has no basis."""
        none = np.zeros(program.n_columns, dtype=bool)
        no_rows = np.zeros(program.n_rows, dtype=bool)
        return cls(
            none * 0.0, none, no_rows, none if fixed_investments is None else fixed_investments
        )


def solve_simplex(
    program: Program, options: Mapping[str, Any], start: Vertex, n_slacks: int = 0
) -> tuple[Solution, Vertex]:
    """Solve an LP with these HiGHS options. Return its solution and the optimal vertex.

    The last `n_slacks` columns are slacks of elastic rows. If there is no solution, the vertex is
    the one from which the last solve started.
    """
    while np.count_nonzero(start.fixed_investments) >= LEAST_FIXED:
        solution, vertex = _solve_restricted(program, options, start, n_slacks)
        if solution.status == "infeasible":  # perhaps only for want of the investments
            break
        if solution.x is None or (vertex.fixed_investments == start.fixed_investments).all():
            return solution, vertex
        start = vertex
    return _from_basis(
        program, options, replace(start, fixed_investments=np.zeros_like(start.fixed_investments))
    )


def _from_basis(
    program: Program, options: Mapping[str, Any], start: Vertex
) -> tuple[Solution, Vertex]:
    """Solve the LP as it stands, warm-started if `start` has a basis."""
    highs = Highs(program, options)
    if start.columns.any() or start.rows.any():
        highs.set_basis(start.columns, start.rows, np.clip(start.x, program.lower, program.upper))
    solution = highs.solve()
    if solution.x is None:
        return solution, start
    return solution, Vertex(solution.x, *highs.basis(), start.fixed_investments)


def _solve_restricted(
    program: Program, options: Mapping[str, Any], start: Vertex, n_slacks: int
) -> tuple[Solution, Vertex]:
    """Solve with the investments fixed. The vertex returned frees those that would gain."""
    restricted = program.fixed(start.fixed_investments, program.lower[start.fixed_investments])
    if (small := presolve(restricted, slack=TIGHT)) is None:
        return Solution("infeasible"), start
    kept = small.columns
    inner = Vertex(
        start.x[kept], start.columns[kept], start.rows[small.rows], start.fixed_investments[kept]
    )
    solution, inner = _from_basis(small.program, options, inner)
    solution = small.restore(solution)
    if solution.x is None or solution.duals is None:
        return solution, start
    columns, rows = np.zeros(program.n_columns, dtype=bool), np.ones(program.n_rows, dtype=bool)
    columns[kept], rows[small.rows] = inner.columns, inner.rows

    # A row in which only slacks are left counts as removed, since nothing has determined its dual.
    is_removed = np.ones(program.n_rows, dtype=bool)
    is_removed[small.rows] = abs(small.program.matrix) @ (kept < program.n_columns - n_slacks) == 0
    duals, gaining = _price_out(program, solution.x, solution.duals * ~is_removed, is_removed)
    vertex = Vertex(solution.x, columns, rows, start.fixed_investments & ~gaining)
    return replace(solution, duals=duals), vertex


def _price_out(program: Program, x: Array, duals: Array, is_removed: Array) -> tuple[Array, Array]:
    """Minimise the reduced cost of a short step from `x`, subject to the removed rows alone.

    Return the duals of all rows, and the mask of the columns whose rise would lower the cost.
    """
    rows = np.flatnonzero(is_removed)
    columns = np.unique(program.matrix[rows].indices)
    reduced_costs = program.reduced_cost(duals)
    local = replace(program.centred_at(x), cost=reduced_costs, offset=0.0).select(rows, columns)
    lower, upper = np.maximum(local.lower, -TRIAL_STEP), np.minimum(local.upper, TRIAL_STEP)
    found = Highs(replace(local, lower=lower, upper=upper), PRECISE).solve()
    if found.x is None or found.duals is None:
        return duals, np.ones(program.n_columns, dtype=bool)
    duals = duals.copy()
    duals[rows] = found.duals
    part = joined_groups(local.matrix)[1]
    gain = -np.bincount(part, local.cost * found.x)
    gaining = reduced_costs < -TIGHT
    gaining[columns] = (gain[part] > TIGHT) & (found.x > TIGHT)
    return duals, gaining
