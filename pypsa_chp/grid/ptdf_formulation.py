"""A program on a copper plate, and the grid's limits as rows to add to it.

On a reduced grid the flows are no columns of their own. They follow from the sources, which are
linear in the other columns, so each island has a single balance and each limit is a row of shift
factors. Nodal prices are then the island's price plus shift factors times limit prices. Any bound
proven from such prices holds whichever limits are present.

On other grids the flows stay columns, and a limit is a row with a few entries.

Someone else's row on the flows of a reduced grid is a limit too. Its key is `-1 - row`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot, pick, rows_of
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.solvers.factored import Block, Factored
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class LimitRows:
    """Limits as rows over the whole program's columns, flows included."""

    matrix: sp.csr_array
    lower: Array
    upper: Array

    def excess(self, x: Array) -> Array:
        activity = self.matrix @ x
        return np.maximum(self.lower - activity, activity - self.upper)


@dataclass(frozen=True)
class Charge:
    """What priced limits add to the Lagrangian of the copper plate."""

    cost: Array  # by column
    constant: float
    row_duals: Array  # by row: what they add to the duals of the whole program


class PtdfFormulation:
    """`base` has the program's shape. A reference bus's row is the balance of its island there."""

    def __init__(self, program: Program, grid: Grid) -> None:
        self.program, self.grid, self.base = program, grid, program
        self.other_rows = np.zeros(0, dtype=np.int64)  # those on flows, besides the balances
        if grid.uses_ptdf:
            self._eliminate()

    def _eliminate(self) -> None:
        program, grid = self.program, self.grid
        present = grid.flow >= 0
        self._cell_of = np.full(program.n_columns, -1)
        self._cell_of[grid.flow[present]] = np.flatnonzero(present)
        self._not_flows = sp.diags_array(1.0 * (self._cell_of < 0))
        is_balance = np.zeros(program.n_rows, dtype=bool)
        is_balance[grid.balance[grid.balance >= 0]] = True
        on_flows = abs(program.matrix) @ (self._cell_of >= 0) > 0
        self.other_rows = np.flatnonzero(on_flows & ~is_balance)

        self._reference = np.where(on_flows, -1, np.arange(program.n_rows))
        for topology, cases in grid.branches.each_topology():
            rows = grid.balance[cases]
            self._reference[rows[rows >= 0]] = rows[:, topology.ptdf.reference][rows >= 0]
        summed = np.flatnonzero(self._reference >= 0)
        places, shape = (self._reference[summed], summed), (program.n_rows, program.n_rows)
        adding = sp.csr_array((np.ones(len(summed)), places), shape=shape)
        stays = self._reference == np.arange(program.n_rows)
        others = program.matrix @ self._not_flows
        self.base = replace(
            program.fixed(grid.flow[present], 0.0),
            matrix=adding @ others,
            row_lower=np.where(stays, adding @ program.row_lower, -np.inf),
            row_upper=np.where(stays, adding @ program.row_upper, np.inf),
        )
        self._find_sources(others)

    def _find_sources(self, others: sp.csr_array) -> None:
        """Express the sources, by flat (case, source), as `_sources @ x + _fixed_sources`."""
        grid, program = self.grid, self.program
        rows = np.hstack([grid.balance, np.full(grid.flow.shape, -1)]).ravel()
        shifters = np.hstack([np.full(grid.balance.shape, -1), grid.shifter]).ravel()

        def choosing(index: Array, size: int, factor: float) -> sp.csr_array:
            chosen = np.flatnonzero(index >= 0)
            entries = np.full(len(chosen), factor), (chosen, index[chosen])
            return sp.csr_array(entries, shape=(len(index), size))

        self._source_rows = choosing(rows, program.n_rows, 1.0)
        self._sources = self._source_rows @ others
        self._sources += choosing(shifters, program.n_columns, DEGREE)
        self._fixed_sources = np.hstack(
            [-pick(program.row_lower, grid.balance), grid.branches.phase]
        )

    @property
    def in_base(self) -> Array:
        """Flag the rows that `base` has kept."""
        rows = np.arange(self.program.n_rows)
        return self._reference == rows if self.grid.uses_ptdf else rows >= 0

    def completed(self, x: Array) -> Array:
        """Return a point of `base` with the flows that it causes."""
        grid = self.grid
        if not grid.uses_ptdf:
            return x
        sources = self._fixed_sources + (self._sources @ x).reshape(len(grid.flow), -1)
        x = np.append(x, 0.0)
        for topology, cases in grid.branches.each_topology():
            x[grid.flow[cases]] = topology.ptdf.flows(sources[cases])
        return x[:-1]

    def rows(self, keys: Array) -> LimitRows:
        program, own = self.program, keys >= 0
        matrix, upper = self.grid.rows(keys[own], program)
        if own.all():
            return LimitRows(matrix, np.full(len(keys), -np.inf), upper)
        others = -1 - keys[~own]
        back = np.argsort(np.append(np.flatnonzero(own), np.flatnonzero(~own)))
        return LimitRows(
            sp.vstack([matrix, program.matrix[others]], format="csr")[back],
            np.append(np.full(len(upper), -np.inf), program.row_lower[others])[back],
            np.append(upper, program.row_upper[others])[back],
        )

    def cases(self, keys: Array) -> Array:
        """Return the case of each limit of a reduced grid."""
        matrix = self.rows(keys).matrix
        cells = (
            np.maximum.reduceat(self._cell_of[matrix.indices], matrix.indptr[:-1])
            if len(keys)
            else keys
        )
        return cells // len(self.grid.branches)

    def overloads(self, x: Array, keys: Array) -> Array:
        """Return, by flat cell, the overloads of a completed point under these limits alone."""
        cell, overload = self.grid.overload_cells(keys), np.zeros(self.grid.flow.size)
        if (cell >= 0).any():
            np.maximum.at(overload, cell[cell >= 0], self.rows(keys[cell >= 0]).excess(x))
        return overload

    def limited(
        self, lp: Program, keys: Array, lift: sp.csr_array, origin: Array
    ) -> tuple[Factored, Array]:
        """Add limits as last rows, and their overloads as last columns, whose cells are returned.

        A point `z` of the LP stands for the point `origin + lift @ z` of `base`.
        """
        if not len(keys):
            return Factored.plain(lp), keys
        rows = self.rows(keys)
        taken = rows.matrix @ self.completed(origin)
        direct = rows.matrix @ self._not_flows if self.grid.uses_ptdf else rows.matrix
        outline = lp.with_rows(direct @ lift, rows.lower - taken, rows.upper - taken)
        outline, cells = self.grid.with_overloads(outline, keys)
        if not self.grid.uses_ptdf:
            return Factored.plain(outline), cells
        blocks = self._blocks(rows.matrix, lp.n_rows, self._sources @ lift)
        return Factored(outline, *blocks).grown_to(outline), cells

    def _blocks(
        self, matrix: sp.csr_array, first_row: int, sources: sp.csr_array
    ) -> tuple[list[Block], sp.csr_array]:
        """Turn the rows' terms in flows into shift factors, on the sources that can move."""
        branches, width = self.grid.branches, self._fixed_sources.shape[1]
        entries = matrix.tocoo()
        cell = self._cell_of[entries.coords[1]]
        order = np.flatnonzero(cell >= 0)[np.argsort(cell[cell >= 0], kind="stable")]
        row, factor = entries.coords[0][order], entries.data[order]
        case, branch = np.divmod(cell[order], len(branches))
        can_move = np.diff(sources.indptr).reshape(-1, width) > 0
        blocks, used, count = [], [np.zeros(0, dtype=np.int64)], 0
        for part in np.split(np.arange(len(case)), np.flatnonzero(np.diff(case)) + 1):
            if len(part) and len(moving := np.flatnonzero(can_move[now := case[part[0]]])):
                ptdf = branches.topologies[branches.topology[now]].ptdf
                own_rows, position = np.unique(row[part], return_inverse=True)
                terms = sp.csr_array((factor[part], (position, np.arange(len(part)))))
                weights = terms @ ptdf.shift_factors.take(branch[part], moving)
                blocks.append(
                    Block(first_row + own_rows, slice(count, count + len(moving)), weights)
                )
                used.append(now * width + moving)
                count += len(moving)
        return blocks, sources[np.concatenate(used)]

    def admissible(self, prices: LimitPrices) -> LimitPrices:
        """Mend duals of the wrong sign, and any that together exceed the cost of an overload."""
        keys, duals, program = prices.keys, prices.duals, self.program
        if not len(keys):
            return prices
        row = np.maximum(-1 - keys, -1)
        has_lower, has_upper = keys < 0, keys >= 0
        has_lower[row >= 0] = np.isfinite(program.row_lower[row[row >= 0]])
        has_upper[row >= 0] = np.isfinite(program.row_upper[row[row >= 0]])
        duals = np.where(np.where(duals > 0, has_lower, has_upper), duals, 0.0)
        cells, group = np.unique(self.grid.overload_cells(keys), return_inverse=True)
        most = pick(self.grid.branches.overload_cost.ravel(), cells, np.inf)
        total = np.bincount(group, np.abs(duals))
        share = np.divide(most, total, out=np.ones(len(cells)), where=total > most)
        return LimitPrices(keys, duals * share[group])

    def charge(self, prices: LimitPrices) -> Charge:
        program, grid = self.program, self.grid
        prices, row_duals = prices.take(prices.duals != 0), np.zeros(program.n_rows + 1)
        if not len(prices.keys):
            return Charge(np.zeros(program.n_columns), 0.0, row_duals[:-1])
        rows = self.rows(prices.keys)
        cost = -(prices.duals @ rows.matrix)
        constant = dot(prices.duals, np.where(prices.duals > 0, rows.lower, rows.upper))
        if grid.uses_ptdf:
            worth = grid.worth(pick(cost, grid.flow))
            cost = cost @ self._not_flows + worth.ravel() @ self._sources
            constant += dot(worth, self._fixed_sources)
            row_duals[grid.balance] = -worth[:, : grid.balance.shape[1]]
            row_duals[-1 - prices.keys[prices.keys < 0]] = prices.duals[prices.keys < 0]
        return Charge(cost, constant, row_duals[:-1])

    def row_duals(self, base_duals: Array, charge: Charge) -> Array:
        """Return the duals of the whole program's rows."""
        if not self.grid.uses_ptdf:
            return base_duals
        return pick(base_duals, self._reference) + charge.row_duals

    def dual_maps(self, keys: Array) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the matrices from the duals of `base`, and of these limits, to `row_duals`."""
        count, rows = self.program.n_rows, np.arange(self.program.n_rows)
        of_base = rows_of(
            [(self._reference if self.grid.uses_ptdf else rows, np.ones(count))], count
        )
        of_limits = rows_of([(np.maximum(-1 - keys, -1), np.ones(len(keys)))], count)
        if self.grid.uses_ptdf and len(keys):
            blocks = self._blocks(self.rows(keys).matrix, 0, self._source_rows)
            of_limits = Factored(Program.linear(of_limits), *blocks).explicit().matrix
        return of_base, sp.csr_array(of_limits.T)
