"""Sparse linear expressions over (unit, snapshot).

A *cell* is one unit in one snapshot. An expression holds a sum of terms for each cell, so one line
of code states a row for all units and snapshots.

The hull's rows are written once in these terms. `add_hull` hands them to linopy, and the pricing
stages stack them onto a matrix, which spares them the padding of long minimum-time windows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, ranges
from pypsa_chp.tolerances import ROUNDING, TIGHT


@dataclass(frozen=True)
class Linear:
    """A linear expression in each cell, stored as one entry of three arrays for each term."""

    shape: tuple[int, ...]  # (units, snapshots)
    cell: Array  # (term,): unit * snapshots + snapshot
    column: Array  # (term,)
    coefficient: Array  # (term,)

    __array_ufunc__ = None  # so that `array * linear` comes here

    @classmethod
    def of(cls, columns: Array, weight: Array | float = 1.0) -> Linear:
        """Return `weight` times a variable, given its columns over (unit, snapshot, ...).

        Further axes are summed, and `ABSENT` columns are left out.
        """
        present = np.nonzero(columns >= 0)
        cell = present[0] * columns.shape[1] + present[1]
        coefficient = np.broadcast_to(weight, columns.shape)[present]
        return cls(columns.shape[:2], cell, columns[present], coefficient)

    def __add__(self, other: Linear) -> Linear:
        return Linear(
            self.shape,
            np.append(self.cell, other.cell),
            np.append(self.column, other.column),
            np.append(self.coefficient, other.coefficient),
        )

    def __sub__(self, other: Linear) -> Linear:
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> Linear:
        scaled = self.coefficient * np.broadcast_to(factor, self.shape).ravel()[self.cell]
        used = scaled != 0
        return Linear(self.shape, self.cell[used], self.column[used], scaled[used])

    def lag(self, steps: int = 1) -> Linear:
        """Return the expression of `steps` snapshots before; nothing where there is none."""
        time = self.cell % self.shape[1] + steps
        inside = (time >= 0) & (time < self.shape[1])
        cell = self.cell[inside] + steps
        return Linear(self.shape, cell, self.column[inside], self.coefficient[inside])

    def lead(self) -> Linear:
        """Return the expression of the next snapshot; nothing where there is none."""
        return self.lag(-1)

    def trailing_sum(self, length: Array) -> Linear:
        """Sum over each unit's last `length` snapshots, the present one included."""
        unit, time = np.divmod(self.cell, self.shape[1])
        count = np.minimum(length[unit], self.shape[1] - time)
        column, coefficient = np.repeat(self.column, count), np.repeat(self.coefficient, count)
        return Linear(self.shape, ranges(self.cell, count), column, coefficient)

    def matrix(self, n_columns: int) -> sp.csr_array:
        """Return one row for each cell, without the coefficients that are rounding error.

        Terms that cancel leave such coefficients. Presolve would take them at their word, and
        fix their columns in a row that is tight, which cuts off feasible schedules.
        """
        shape = (self.shape[0] * self.shape[1], n_columns)
        matrix = sp.csr_array((self.coefficient, (self.cell, self.column)), shape=shape)
        size = np.abs(matrix.data)
        row = np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))
        total = np.bincount(row, size, shape[0])
        matrix.data[size <= np.minimum(ROUNDING * total, TIGHT)[row]] = 0.0
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class RowFamily:
    """A named family of constraints `lhs sign rhs`, in the cells that `where` flags."""

    name: str
    lhs: Linear
    sign: str  # "<=", "=" or ">="
    rhs: Array | float = 0.0  # this and `where` broadcast to (unit, snapshot)
    where: Array | bool = True

    def assemble(self, n_columns: int) -> tuple[sp.csr_array, Array]:
        """Return the matrix, with a row for each flagged cell, and its right-hand sides."""
        shape = self.lhs.shape
        cells = np.flatnonzero(np.broadcast_to(self.where, shape))
        matrix = (self.lhs * self.where).matrix(n_columns)[cells]
        return matrix, np.broadcast_to(self.rhs, shape).ravel()[cells].astype(float)


@dataclass(frozen=True)
class UnitVariables:
    """The decision variables of some units. Hua and Baldick call the first three p, x and u."""

    dispatch: Linear  # MW
    status: Linear  # 1 while on
    start: Linear  # 1 in the first snapshot on
    stop: Linear  # 1 in the first snapshot off
    isolated_on: Linear  # start[t] * stop[t+1]: on for this snapshot alone

    @classmethod
    def of(
        cls, p: Array, status: Array, start: Array, stop: Array, isolated_on: Array | None = None
    ) -> UnitVariables:
        """Wrap the variables' columns, each over (unit, snapshot)."""
        isolated_on = np.full(status.shape, ABSENT) if isolated_on is None else isolated_on
        return cls(*map(Linear.of, (p, status, start, stop, isolated_on)))
