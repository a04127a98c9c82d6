"""Append columns and rows to a market's program."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.hull.algebra import RowFamily
from pypsa_chp.hull.start_up_categories import CategoryColumns, StartUpCategories
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.program import Program


class MarketBuilder:
    """Collects new columns and rows with their owners, and leaves the given market unchanged.

    The arrays of `add_columns` and `add_rows` begin with the axis unit, and their argument `owner`
    has an entry for each unit. `program` and `market` return the result.
    """

    def __init__(self, market: Market) -> None:
        self._market, self._program = market, market.program
        self._owner = market.owner
        self._rows: list[tuple[sp.csr_array, Array, Array]] = []
        self._row_owners = [market.row_owner]

    @property
    def n_columns(self) -> int:
        return self._program.n_columns

    def add_columns(
        self,
        owner: Array,
        where: Array,
        upper: Array | float = 1.0,
        cost: Array | float = 0.0,
        lower: Array | float = 0.0,
    ) -> Array:
        """Add a continuous column wherever flagged. Return them in that shape, else `ABSENT`."""
        columns = np.full(where.shape, ABSENT)
        columns[where] = self.n_columns + np.arange(where.sum())
        lower, upper, cost = (np.broadcast_to(a, where.shape)[where] for a in (lower, upper, cost))
        self._program = self._program.with_columns(lower, upper, cost)
        self._owner = np.append(self._owner, owner[np.nonzero(where)[0]])
        return columns

    def add_category_columns(self, owner: Array, categories: StartUpCategories) -> CategoryColumns:
        """Add the columns of start-up categories, with each surcharge as the cost of a start."""
        begins, lasts, ends = categories.cells()
        return CategoryColumns(
            self.add_columns(owner, begins),
            self.add_columns(owner, lasts),
            self.add_columns(owner, ends, cost=categories.ending_cost),
        )

    def add_matrix(self, owner: Array, matrix: sp.csr_array, lower: Array, upper: Array) -> None:
        """Add the rows `lower <= matrix @ x <= upper`. Here `owner` has an entry for each row."""
        self._rows.append((matrix, lower, upper))
        self._row_owners.append(owner)

    def add_rows(self, owner: Array, families: Iterable[RowFamily]) -> None:
        for rows in families:
            unit = np.nonzero(np.broadcast_to(rows.where, rows.lhs.shape))[0]
            if len(unit):
                matrix, side = rows.assemble(self.n_columns)
                lower = np.where(rows.sign == "<=", -np.inf, side)
                upper = np.where(rows.sign == ">=", np.inf, side)
                self.add_matrix(owner[unit], matrix, lower, upper)

    def program(self) -> Program:
        if not self._rows:
            return self._program
        matrices, lower, upper = zip(*self._rows, strict=True)
        for matrix in matrices:
            matrix.resize((matrix.shape[0], self.n_columns))
        return self._program.with_rows(sp.vstack(matrices), np.hstack(lower), np.hstack(upper))

    def market(self) -> Market:
        """Return the market with all that was added. New system-wide rows are not yet in front."""
        return self._market.grown_to(self.program(), self._owner, np.hstack(self._row_owners))
