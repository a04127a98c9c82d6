"""Presolve: make a program smaller before it goes to a solver, and restore its solution after.

The reductions are the simple ones of Andersen and Andersen (1995): singleton rows become column
bounds, forcing rows fix their columns, and fixed columns and redundant rows are dropped. None looks
at the costs, so the feasible set stays the same and the result serves any objective.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.tolerances import FEASIBILITY, INTEGRALITY, ROUNDING

ROUNDS = 8  # the most passes over the program; each may open up reductions for the next


@dataclass(frozen=True)
class Presolved:
    """A reduced program, and the way back to the original."""

    program: Program
    rows: Array  # (reduced row,) its position in the original
    columns: Array  # (reduced column,) its position in the original
    values: Array  # (original column,) the value of each eliminated column, and zero for the others
    n_rows: int  # of the original

    def expand(self, x: Array) -> Array:
        """Return the original's point for a point of the reduced program."""
        full = self.values.copy()
        full[self.columns] = x
        return full

    @property
    def lift(self) -> sp.csc_array:
        """(original column, reduced column) the matrix with `expand(x) == values + lift @ x`."""
        count = len(self.columns)
        shape = len(self.values), count
        return sp.csc_array((np.ones(count), self.columns, np.arange(count + 1)), shape=shape)

    def eliminating(self, fixed: Array, x: Array) -> Presolved:
        """Also take out the reduced program's columns in this mask, at their values in `x`."""
        program, values = self.program.eliminating(fixed, x), self.expand(np.where(fixed, x, 0.0))
        return replace(self, program=program, columns=self.columns[~fixed], values=values)

    def followed_by(self, inner: Presolved) -> Presolved:
        """Compose this reduction with `inner`, a reduction of its `program`."""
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
    """Return the program in the columns at the positions `free`, with the others fixed at `x`.

    Only rows with a free column remain, and only those are read. `by_column` is the program's
    matrix in column order. `x` is feasible but for rounding; a row that it misses is shifted by
    that error, so that `x` is feasible in the subproblem.
    """
    touched = np.zeros(program.n_rows, dtype=bool)
    touched[by_column[:, free].indices] = True
    rows, values = np.flatnonzero(touched), x.copy()
    values[free] = 0.0
    part, whole_rows = program.select(rows, free), program.matrix[rows]
    of_fixed, activity = whole_rows @ values, whole_rows @ x
    error = activity - np.clip(activity, part.row_lower, part.row_upper)
    lower, upper = part.row_lower + error - of_fixed, part.row_upper + error - of_fixed
    part = replace(part, row_lower=lower, row_upper=upper, offset=program.value(values))
    return Presolved(part, rows, free, values, program.n_rows)


def absorb_singletons(program: Program, keep: Array) -> tuple[Program, Array]:
    """Copy the rows with one entry into column bounds, and round integer columns' bounds inwards.

    Rows in the mask `keep` are passed over. Return the program, which still has all its rows, and
    the mask of those that were copied.
    """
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
    """Return the least and the greatest value that the column bounds allow each row."""
    matrix = program.matrix
    ends = matrix.data * program.lower[matrix.indices], matrix.data * program.upper[matrix.indices]
    ones = np.ones(program.n_columns)
    least, most = (
        sp.csr_array((extreme(*ends), matrix.indices, matrix.indptr), shape=matrix.shape) @ ones
        for extreme in (np.minimum, np.maximum)
    )
    return least, most


def _forced(program: Program, at_least: Array, at_most: Array) -> Program:
    """Fix the columns of forcing rows, which only their least or their greatest activity meets."""
    matrix = program.matrix
    direction = np.repeat(at_most.astype(float) - at_least, np.diff(matrix.indptr)) * matrix.data
    down, up = matrix.indices[direction < 0], matrix.indices[direction > 0]
    return program.fixed(down, program.lower[down]).fixed(up, program.upper[up])


def bound_squares(program: Program, rows: Array) -> Program:
    """Tighten the bounds of squared columns, since tangents and cones need finite ones."""
    squared = program.quadratic > 0
    return propagate_bounds(program, rows, squared) if squared.any() else program


def propagate_bounds(program: Program, rows: Array, chosen: Array) -> Program:
    """Tighten the bounds of the columns in a mask to what each row at the positions `rows` implies.

    This is one pass of bound propagation: in a row `a @ x <= b`, a term is at most `b` less the
    least values of all the other terms.
    """
    entries = program.matrix[rows].tocoo()
    row, column = entries.coords
    lower, upper = program.lower.copy(), program.upper.copy()
    for sign, side in ((1.0, program.row_upper[rows]), (-1.0, -program.row_lower[rows])):
        factor = sign * entries.data
        least = factor * np.where(factor > 0, program.lower[column], program.upper[column])
        is_infinite = np.isinf(least)
        least = np.where(is_infinite, 0.0, least)
        others_are_finite = np.bincount(row, is_infinite, len(rows))[row] == is_infinite
        known = chosen[column] & others_are_finite
        limit = (side[row] - np.bincount(row, least, len(rows))[row] + least) / factor
        np.minimum.at(upper, column[known & (factor > 0)], limit[known & (factor > 0)])
        np.maximum.at(lower, column[known & (factor < 0)], limit[known & (factor < 0)])
    return replace(program, lower=lower, upper=upper)


def presolve(
    program: Program, keep: Array | None = None, slack: float = FEASIBILITY
) -> Presolved | None:
    """Reduce the program. Return None if that shows it to be infeasible by more than `slack`.

    The rows in the mask `keep` are neither dropped nor used to change a bound, so their duals in
    the reduced program are optimal duals of the original.
    """
    may_drop = np.ones(program.n_rows, dtype=bool) if keep is None else ~keep
    rows, columns = np.arange(program.n_rows), np.arange(program.n_columns)
    values = np.zeros(program.n_columns)
    for _ in range(ROUNDS):
        droppable = may_drop[rows]
        program, is_singleton = absorb_singletons(program, ~droppable)
        if (program.lower > program.upper + slack).any():
            return None
        program = replace(program, lower=np.minimum(program.lower, program.upper))
        least, most = _activity_range(program)
        lower, upper = program.row_lower, program.row_upper
        if ((least > upper + slack) | (most < lower - slack)).any():
            return None
        program = _forced(program, (least >= upper) & droppable, (most <= lower) & droppable)
        is_fixed, is_constant = program.lower == program.upper, least == most
        is_redundant = (least >= lower - ROUNDING) & (most <= upper + ROUNDING)
        dropped = (is_singleton | is_redundant | is_constant) & droppable
        if not (is_fixed.any() or dropped.any()):
            break
        x = np.where(is_fixed, program.lower, 0.0)
        values[columns] += x
        # A constant row that is kept may miss its bounds by `slack`, which a solver would refuse.
        lower = np.where(is_constant, np.minimum(lower, least), lower)
        upper = np.where(is_constant, np.maximum(upper, most), upper)
        program = replace(program, row_lower=lower, row_upper=upper).substituting(x)
        program = program.select(np.flatnonzero(~dropped), np.flatnonzero(~is_fixed))
        rows, columns = rows[~dropped], columns[~is_fixed]
    return Presolved(program, rows, columns, values, len(may_drop))
