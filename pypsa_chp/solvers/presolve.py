"""Drop fixed columns and idle rows before a program goes to a solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.tolerances import FEASIBILITY, INTEGRALITY, ROUNDING

ROUNDS = 8


@dataclass(frozen=True)
class Presolved:
    """A smaller program, and where its rows and columns stand in the original."""

    program: Program
    rows: Array
    columns: Array
    values: Array
    n_rows: int

    def expand(self, x: Array) -> Array:
        full = self.values.copy()
        full[self.columns] = x
        return full

    @property
    def lift(self) -> sp.csc_array:
        """The matrix that puts the smaller program's columns in their original places."""
        count = len(self.columns)
        shape = len(self.values), count
        return sp.csc_array((np.ones(count), self.columns, np.arange(count + 1)), shape=shape)

    def eliminating(self, held: Array, x: Array) -> Presolved:
        """Also take out the columns in this mask, at their values in `x`."""
        return replace(
            self,
            program=self.program.eliminating(held, x),
            columns=self.columns[~held],
            values=self.expand(np.where(held, x, 0.0)),
        )

    def further(self, inner: Presolved) -> Presolved:
        """Follow this with a shrinking of its own program."""
        rows, columns = self.rows[inner.rows], self.columns[inner.columns]
        return Presolved(inner.program, rows, columns, self.expand(inner.values), self.n_rows)

    def restore(self, solution: Solution) -> Solution:
        """Express a solution in the original's terms. Dropped rows get a dual of zero."""
        duals = None
        if solution.duals is not None:
            duals = np.zeros(self.n_rows)
            duals[self.rows] = solution.duals
        x = None if solution.x is None else self.expand(solution.x)
        return replace(solution, x=x, duals=duals)


def subproblem(program: Program, by_column: sp.csc_array, free: Array, x: Array) -> Presolved:
    """Hold all but the `free` columns at a feasible point, in time that grows with those alone.

    `by_column` is the program's matrix. Rows give way by the point's own rounding error.
    """
    touched = np.zeros(program.n_rows, dtype=bool)
    touched[by_column[:, free].indices] = True
    rows, values = np.flatnonzero(touched), x.copy()
    values[free] = 0.0
    part, whole_rows = program.select(rows, free), program.matrix[rows]
    taken, activity = whole_rows @ values, whole_rows @ x
    error = activity - np.clip(activity, part.row_lower, part.row_upper)
    part = replace(
        part,
        row_lower=part.row_lower + error - taken,
        row_upper=part.row_upper + error - taken,
        offset=program.value(values),
    )
    return Presolved(part, rows, free, values, program.n_rows)


def absorb_singletons(program: Program, keep: Array) -> tuple[Program, Array]:
    """Copy rows with one entry into column bounds. Also return which rows those are."""
    matrix = program.matrix
    single = (np.diff(matrix.indptr) == 1) & ~keep
    entry = matrix.indptr[:-1][single]
    column, factor = matrix.indices[entry], matrix.data[entry]
    ends = program.row_lower[single] / factor, program.row_upper[single] / factor
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, column, np.where(factor > 0, ends[0], ends[1]))
    np.minimum.at(upper, column, np.where(factor > 0, ends[1], ends[0]))
    lower = np.where(program.integer, np.ceil(lower - INTEGRALITY), lower)
    upper = np.where(program.integer, np.floor(upper + INTEGRALITY), upper)
    return replace(program, lower=lower, upper=upper), single


def _activity_range(program: Program) -> tuple[Array, Array]:
    matrix = program.matrix
    ends = matrix.data * program.lower[matrix.indices], matrix.data * program.upper[matrix.indices]
    ones = np.ones(program.n_columns)
    least, most = (
        sp.csr_array((extreme(*ends), matrix.indices, matrix.indptr), shape=matrix.shape) @ ones
        for extreme in (np.minimum, np.maximum)
    )
    return least, most


def _forced(program: Program, at_least: Array, at_most: Array) -> Program:
    """Fix the columns of the rows that only their least or their greatest activity can meet."""
    matrix = program.matrix
    pull = np.repeat(at_most.astype(float) - at_least, np.diff(matrix.indptr)) * matrix.data
    down, up = matrix.indices[pull < 0], matrix.indices[pull > 0]
    return program.fixed(down, program.lower[down]).fixed(up, program.upper[up])


def bound_squares(program: Program, rows: Array) -> Program:
    """Give squared columns the bounds that these rows imply, which tangents and cones need."""
    squared = program.quadratic > 0
    if not squared.any():
        return program
    entries = program.matrix[rows].tocoo()
    row, column = entries.coords
    lower, upper = program.lower.copy(), program.upper.copy()
    for sign, side in ((1.0, program.row_upper[rows]), (-1.0, -program.row_lower[rows])):
        factor = sign * entries.data
        least = factor * np.where(factor > 0, program.lower[column], program.upper[column])
        endless = np.isinf(least)
        least = np.where(endless, 0.0, least)
        known = squared[column] & (np.bincount(row, endless, len(rows))[row] == endless)
        limit = (side[row] - np.bincount(row, least, len(rows))[row] + least) / factor
        np.minimum.at(upper, column[known & (factor > 0)], limit[known & (factor > 0)])
        np.maximum.at(lower, column[known & (factor < 0)], limit[known & (factor < 0)])
    return replace(program, lower=lower, upper=upper)


def presolve(
    program: Program, keep: Array | None = None, slack: float = FEASIBILITY
) -> Presolved | None:
    """Reduce the program, leaving the rows in the mask `keep`. None if it proves infeasible."""
    keep = np.zeros(program.n_rows, dtype=bool) if keep is None else keep
    rows, columns = np.arange(program.n_rows), np.arange(program.n_columns)
    values = np.zeros(program.n_columns)
    n_rows = program.n_rows
    for _ in range(ROUNDS):
        program, single = absorb_singletons(program, keep[rows])
        if (program.lower > program.upper + slack).any():
            return None
        program = replace(program, lower=np.minimum(program.lower, program.upper))
        least, most = _activity_range(program)
        if ((least > program.row_upper + slack) | (most < program.row_lower - slack)).any():
            return None
        at_least, at_most = least >= program.row_upper, most <= program.row_lower
        program = _forced(program, at_least & ~keep[rows], at_most & ~keep[rows])
        fixed = program.lower == program.upper
        met = (least >= program.row_lower - ROUNDING) & (most <= program.row_upper + ROUNDING)
        idle = (single | met | (least == most)) & ~keep[rows]
        if not (fixed.any() or idle.any()):
            break
        x = np.where(fixed, program.lower, 0.0)
        values[columns] += x
        shift = program.matrix @ x
        settled = least == most
        program = replace(
            program,
            row_lower=np.where(settled, np.minimum(program.row_lower, least), program.row_lower)
            - shift,
            row_upper=np.where(settled, np.maximum(program.row_upper, most), program.row_upper)
            - shift,
            offset=program.value(x),
        ).select(np.flatnonzero(~idle), np.flatnonzero(~fixed))
        rows, columns = rows[~idle], columns[~fixed]
    return Presolved(program, rows, columns, values, n_rows)
