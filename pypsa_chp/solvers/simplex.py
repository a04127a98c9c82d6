"""The simplex method from a basis, with idle investments kept out of its way.

A capacity ties all its snapshots together, and makes every pivot dear even when nothing is built.
Such columns are therefore left *dormant* at their lower bound, which removes most of their rows.
A second LP, of the removed rows at the prices found, falls into one small part for each investment.
It supplies those rows' duals, and shows which columns must wake.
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

LEAST_DORMANT = 10  # fewer than this do not pay for the second LP
TRIAL = 1.0  # how far a column may move in that LP; a gain shows at any distance


@dataclass(frozen=True)
class Vertex:
    """A point, masks of the columns and rows that are basic there, and the dormant columns."""

    x: Array
    columns: Array
    rows: Array
    dormant: Array

    @classmethod
    def unknown(cls, program: Program, dormant: Array | None = None) -> Vertex:
        """Return a start that has no basis."""
        none = np.zeros(program.n_columns, dtype=bool)
        no_rows = np.zeros(program.n_rows, dtype=bool)
        return cls(none * 0.0, none, no_rows, none if dormant is None else dormant)


def pivot(
    program: Program, options: Mapping[str, Any], start: Vertex, n_slacks: int = 0
) -> tuple[Solution, Vertex]:
    """Solve an LP, whose last columns may be slacks. Without a solution, `start` is returned."""
    while np.count_nonzero(start.dormant) >= LEAST_DORMANT:
        solution, vertex = _pivot_awake(program, options, start, n_slacks)
        if solution.status == "infeasible":
            break
        if solution.x is None or (vertex.dormant == start.dormant).all():
            return solution, vertex
        start = vertex
    return _from_basis(program, options, replace(start, dormant=np.zeros_like(start.dormant)))


def _from_basis(
    program: Program, options: Mapping[str, Any], start: Vertex
) -> tuple[Solution, Vertex]:
    highs = Highs(program, options)
    if start.columns.any() or start.rows.any():
        highs.set_basis(start.columns, start.rows, np.clip(start.x, program.lower, program.upper))
    solution = highs.solve()
    if solution.x is None:
        return solution, start
    return solution, Vertex(solution.x, *highs.basis(), start.dormant)


def _pivot_awake(
    program: Program, options: Mapping[str, Any], start: Vertex, n_slacks: int
) -> tuple[Solution, Vertex]:
    """Solve without the dormant columns. Those that would gain are awake in the vertex returned."""
    held = program.fixed(start.dormant, program.lower[start.dormant])
    if (small := presolve(held, np.zeros(program.n_rows, dtype=bool), TIGHT)) is None:
        return Solution("infeasible"), start
    kept = small.columns
    inner = Vertex(start.x[kept], start.columns[kept], start.rows[small.rows], start.dormant[kept])
    solution, inner = _from_basis(small.program, options, inner)
    solution = small.restore(solution)
    if solution.x is None or solution.duals is None:
        return solution, start
    columns, rows = np.zeros(program.n_columns, dtype=bool), np.ones(program.n_rows, dtype=bool)
    columns[kept], rows[small.rows] = inner.columns, inner.rows

    # A row that only slacks are left in has a dual that nothing has determined yet.
    is_removed = np.ones(program.n_rows, dtype=bool)
    is_removed[small.rows] = abs(small.program.matrix) @ (kept < program.n_columns - n_slacks) == 0
    duals, gaining = _completed(program, solution.x, solution.duals * ~is_removed, is_removed)
    return replace(solution, duals=duals), Vertex(
        solution.x, columns, rows, start.dormant & ~gaining
    )


def _completed(program: Program, x: Array, duals: Array, is_removed: Array) -> tuple[Array, Array]:
    """Return the duals of all rows, and flag the columns that a gain on the removed ones moves."""
    rows = np.flatnonzero(is_removed)
    columns = np.unique(program.matrix[rows].indices)
    taken = program.matrix @ x
    # In terms of the move away from x. Clipping at zero keeps x feasible in spite of rounding.
    around = replace(
        program,
        cost=program.reduced_cost(duals),
        lower=np.clip(program.lower - x, -TRIAL, 0.0),
        upper=np.clip(program.upper - x, 0.0, TRIAL),
        row_lower=np.minimum(program.row_lower - taken, 0.0),
        row_upper=np.maximum(program.row_upper - taken, 0.0),
        offset=0.0,
    )
    local = around.select(rows, columns)
    found = Highs(local, PRECISE).solve()
    if found.x is None or found.duals is None:
        return duals, np.ones(program.n_columns, dtype=bool)
    duals = duals.copy()
    duals[rows] = found.duals
    part = joined_groups(local.matrix)[1]
    gain = -np.bincount(part, local.cost * found.x)
    gaining = around.cost < -TIGHT
    gaining[columns] = (gain[part] > TIGHT) & (found.x > TIGHT)
    return duals, gaining
