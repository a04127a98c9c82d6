"""A market's program while it gains columns and rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Rows
from pypsa_chp.hull.start_up_categories import CategoryColumns, StartUpCategories
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.program import Program


class Extension:
    """Arrays begin with the axes (unit, snapshot), and `owner` is by unit."""

    def __init__(self, market: Market) -> None:
        self._market, self._program = market, market.program
        self._owners = [market.owner]
        self._rows: list[tuple[sp.csr_array, Array, Array, Array]] = []

    @property
    def n_columns(self) -> int:
        return self._program.n_columns

    @property
    def owner(self) -> Array:
        return np.concatenate(self._owners)

    @property
    def row_owner(self) -> Array:
        return np.concatenate([self._market.row_owner, *(rows[3] for rows in self._rows)])

    def add_columns(
        self,
        owner: Array,
        where: Array,
        upper: Array | float = 1.0,
        cost: Array | float = 0.0,
        lower: Array | float = 0.0,
    ) -> Array:
        """Add a column for each marked cell, and return them all, with -1 for none."""
        columns = np.full(where.shape, -1)
        columns[where] = self.n_columns + np.arange(where.sum())
        lower, upper, cost = (np.broadcast_to(a, where.shape)[where] for a in (lower, upper, cost))
        self._program = self._program.with_columns(lower, upper, cost)
        self._owners.append(owner[np.nonzero(where)[0]])
        return columns

    def add_category_columns(self, owner: Array, categories: StartUpCategories) -> CategoryColumns:
        begins, lasts, ends = categories.cells()
        return CategoryColumns(
            self.add_columns(owner, begins),
            self.add_columns(owner, lasts),
            self.add_columns(owner, ends, cost=categories.ending_cost),
        )

    def add_matrix(self, owner: Array, matrix: sp.csr_array, lower: Array, upper: Array) -> None:
        """Add rows, each with its owner."""
        self._rows.append((matrix, lower, upper, owner))

    def add_rows(self, owner: Array, families: Iterable[Rows]) -> None:
        for rows in families:
            unit = np.nonzero(np.broadcast_to(rows.where, rows.lhs.shape))[0]
            if len(unit):
                matrix, side = rows.assemble(self.n_columns)
                lower = np.where(rows.sign == "<=", -np.inf, side)
                self.add_matrix(
                    owner[unit], matrix, lower, np.where(rows.sign == ">=", np.inf, side)
                )

    def program(self) -> Program:
        if not self._rows:
            return self._program
        matrices, lower, upper, _ = zip(*self._rows, strict=True)
        for matrix in matrices:
            matrix.resize((matrix.shape[0], self.n_columns))
        return self._program.with_rows(
            sp.vstack(matrices), np.concatenate(lower), np.concatenate(upper)
        )

    def market(self) -> Market:
        """Return the market with all that was added. New system-wide rows are not yet in front."""
        return self._market.grown_to(self.program(), self.owner, self.row_owner)
