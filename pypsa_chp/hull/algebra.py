"""Sparse linear expressions over (unit, snapshot).

The hull's rows are written once in these terms. `add_hull` hands them to linopy, and the pricing
stages stack them onto a matrix, which spares them the padding of long minimum-time windows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, ranges
from pypsa_chp.tolerances import ROUNDING, TIGHT


@dataclass(frozen=True)
class Linear:
    """One sum of terms per cell, held as (cell, column, coefficient) triples."""

    shape: tuple[int, ...]
    cell: Array
    column: Array
    coefficient: Array

    __array_ufunc__ = None  # so that `array * linear` comes here

    @classmethod
    def of(cls, columns: Array, weight: Array | float = 1.0) -> Linear:
        """Wrap a variable. A column of -1 is absent, and further axes are summed."""
        present = np.nonzero(columns >= 0)
        cell = present[0] * columns.shape[1] + present[1]
        return cls(
            columns.shape[:2],
            cell,
            columns[present],
            np.broadcast_to(weight, columns.shape)[present],
        )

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
        inside = self.cell % self.shape[1] + steps < self.shape[1]
        cell = self.cell[inside] + steps
        return Linear(self.shape, cell, self.column[inside], self.coefficient[inside])

    def lead(self) -> Linear:
        """Return the expression of the next snapshot; nothing where there is none."""
        inside = self.cell % self.shape[1] > 0
        return Linear(
            self.shape, self.cell[inside] - 1, self.column[inside], self.coefficient[inside]
        )

    def trailing_sum(self, length: Array) -> Linear:
        """Sum over each unit's last `length` snapshots, the present one included."""
        unit, time = np.divmod(self.cell, self.shape[1])
        reach = np.minimum(length[unit], self.shape[1] - time)
        column, coefficient = np.repeat(self.column, reach), np.repeat(self.coefficient, reach)
        return Linear(self.shape, ranges(self.cell, reach), column, coefficient)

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
class Rows:
    """A named family of constraints `lhs sign rhs`, in the cells that `where` marks."""

    name: str
    lhs: Linear
    sign: str
    rhs: Array | float = 0.0
    where: Array | bool = True

    def assemble(self, n_columns: int) -> tuple[sp.csr_array, Array]:
        """Return the rows of the cells that have one, and their right-hand sides."""
        shape = self.lhs.shape
        cells = np.flatnonzero(np.broadcast_to(self.where, shape))
        matrix = (self.lhs * self.where).matrix(n_columns)[cells]
        return matrix, np.broadcast_to(self.rhs, shape).ravel()[cells].astype(float)


@dataclass(frozen=True)
class Variables:
    """The decisions of a set of units. `blip` marks a run of a single snapshot."""

    dispatch: Linear
    status: Linear
    start: Linear
    stop: Linear
    blip: Linear

    @classmethod
    def of(
        cls, dispatch: Array, status: Array, start: Array, stop: Array, blip: Array | None = None
    ) -> Variables:
        blip = np.full(status.shape, -1) if blip is None else blip
        return cls(*map(Linear.of, (dispatch, status, start, stop, blip)))
