"""The PTDF formulation: a program on a copper plate, to which flow limits are added as rows.

If the grid `uses_ptdf`, the flows are eliminated. The sources (injections and phase shifts) are
affine in the other columns, so in each case

    flow = PTDF @ (source_matrix @ x + fixed_sources)

The nodal balances of an island are summed into one, and each limit becomes a dense row. The dual of
a nodal balance is recovered as

    dual[bus] = dual[island] + sum over the limits of dual[limit] * PTDF[limit, bus]

Leaving a limit out relaxes the program, so a lower bound from such duals is valid whichever limits
are present. Side rows, which are other rows with flows in them, are added lazily like limits.

On any other grid the flows stay columns and a limit is a sparse row. The class serves both, so that
its callers need not tell them apart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, dot, pick, rows_of
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.limits import LimitPrices, keys_of_side_rows, no_keys, side_rows_of
from pypsa_chp.solvers.factored import DenseBlock, FactoredLp
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class LimitRows:
    """Limits as `lower <= matrix @ x <= upper`, over all the program's columns, flows included."""

    matrix: sp.csr_array
    lower: Array
    upper: Array

    def excess(self, x: Array) -> Array:
        """Return by how much a point violates each limit; negative where it has room."""
        activity = self.matrix @ x
        return np.maximum(self.lower - activity, activity - self.upper)


@dataclass(frozen=True)
class CongestionCharge:
    """The term `cost @ x + constant` that dualised limits add to the Lagrangian of `base`."""

    cost: Array  # (column,)
    constant: float
    row_duals: Array  # (row,): the congestion part of the nodal duals, and the side rows' duals


class PtdfFormulation:
    """A `program` on a `grid`, split into the copper plate `base` and limits that can be added.

    `base` has the rows and columns of `program`. Eliminated flows are fixed at zero in it, the row
    of a reference bus holds the balance of its island, and all other rows on flows are empty and
    free. `side_keys` are the keys of the side rows. Without PTDF, `base` is `program`.
    """

    def __init__(self, program: Program, grid: Grid) -> None:
        self.program, self.grid, self.base, self.side_keys = program, grid, program, no_keys()
        # By row of the program: the row of `base` that it is summed into; `ABSENT` for a side row.
        self._base_row = np.arange(program.n_rows)
        if grid.uses_ptdf:
            self._eliminate_flows()

    def _eliminate_flows(self) -> None:
        """Build `base`, and the sources by flat (case, source) as an affine map of the columns."""
        program, grid = self.program, self.grid
        self._cell_of = np.full(program.n_columns, ABSENT)  # by column: the flat cell of a flow
        self._cell_of[grid.flow[grid.flow >= 0]] = np.flatnonzero(grid.flow >= 0)
        self._drop_flows = sp.diags_array(1.0 * (self._cell_of == ABSENT))
        without_flows = program.matrix @ self._drop_flows

        has_flows = abs(program.matrix) @ (self._cell_of >= 0) > 0
        self._base_row[has_flows] = ABSENT
        has_flows[grid.balance[grid.balance >= 0]] = False
        self.side_keys = keys_of_side_rows(np.flatnonzero(has_flows))
        for topology, cases in grid.branches.each_topology():
            rows = grid.balance[cases]
            self._base_row[rows[rows >= 0]] = rows[:, topology.ptdf.reference][rows >= 0]
        summing = sp.csr_array(_selection(self._base_row, program.n_rows).T)
        self.base = replace(
            program.fixed(grid.flow[grid.flow >= 0], 0.0),
            matrix=summing @ without_flows,
            row_lower=np.where(self.in_base, summing @ program.row_lower, -np.inf),
            row_upper=np.where(self.in_base, summing @ program.row_upper, np.inf),
        )

        balances = np.hstack([grid.balance, np.full(grid.flow.shape, ABSENT)]).ravel()
        shifters = np.hstack([np.full(grid.balance.shape, ABSENT), grid.shifter]).ravel()
        self._source_rows = _selection(balances, program.n_rows)
        self._source_matrix = self._source_rows @ without_flows
        self._source_matrix += _selection(shifters, program.n_columns, DEGREE)
        load = pick(program.row_lower, grid.balance)
        self._fixed_sources = np.hstack([-load, grid.branches.phase])

    @property
    def in_base(self) -> Array:
        """(row,): whether the row is in force in `base`."""
        return self._base_row == np.arange(self.program.n_rows)

    def with_flows(self, x: Array) -> Array:
        """Return a point of `base` with its flow columns filled in by the power flow."""
        grid = self.grid
        if not grid.uses_ptdf:
            return x
        sources = self._fixed_sources + (self._source_matrix @ x).reshape(len(grid.flow), -1)
        x = np.append(x, 0.0)
        for topology, cases in grid.branches.each_topology():
            x[grid.flow[cases]] = topology.ptdf.flows(sources[cases])
        return x[:-1]

    def rows(self, keys: Array) -> LimitRows:
        """Return these limits and side rows in terms of the flow columns, in the keys' order."""
        program, is_side = self.program, keys < 0
        matrix, upper = self.grid.rows(keys[~is_side], program)
        if not is_side.any():
            return LimitRows(matrix, np.full(len(keys), -np.inf), upper)
        side_rows = side_rows_of(keys[is_side])
        key_order = np.argsort(np.append(np.flatnonzero(~is_side), np.flatnonzero(is_side)))
        return LimitRows(
            sp.vstack([matrix, program.matrix[side_rows]], format="csr")[key_order],
            np.append(np.full(len(upper), -np.inf), program.row_lower[side_rows])[key_order],
            np.append(upper, program.row_upper[side_rows])[key_order],
        )

    def cases(self, keys: Array) -> Array:
        """Return the case of each limit or side row. The grid must use PTDF."""
        if not len(keys):
            return keys
        matrix = self.rows(keys).matrix
        cells = np.maximum.reduceat(self._cell_of[matrix.indices], matrix.indptr[:-1])
        return cells // len(self.grid.branches)

    def overloads(self, x: Array, keys: Array) -> Array:
        """Return the overloads in MW, by flat cell, of a point with flows under these limits."""
        cell, overload = self.grid.overload_cells(keys), np.zeros(self.grid.flow.size)
        if (is_soft := cell >= 0).any():
            np.maximum.at(overload, cell[is_soft], self.rows(keys[is_soft]).excess(x))
        return overload

    def limited(
        self, lp: Program, keys: Array, lift: sp.csr_array, origin: Array
    ) -> tuple[FactoredLp, Array]:
        """Append these limits to an LP as rows, and their overloads as columns.

        A point `z` of the LP stands for the point `origin + lift @ z` of `base`. Return the LP,
        with its PTDF rows left as products, and the flat cell of each overload column.
        """
        if not len(keys):
            return FactoredLp.plain(lp), keys
        rows = self.rows(keys)
        at_origin = rows.matrix @ self.with_flows(origin)
        direct = rows.matrix @ self._drop_flows if self.grid.uses_ptdf else rows.matrix
        sparse = lp.with_rows(direct @ lift, rows.lower - at_origin, rows.upper - at_origin)
        sparse, cells = self.grid.with_overloads(sparse, keys)
        if not self.grid.uses_ptdf:
            return FactoredLp.plain(sparse), cells
        blocks = self._ptdf_blocks(rows.matrix, lp.n_rows, self._source_matrix @ lift)
        return FactoredLp(sparse, *blocks).grown_to(sparse), cells

    def with_limits(self, small: Presolved, keys: Array) -> tuple[Program, Array]:
        """Do as `limited` for `base` after presolve, and multiply the PTDF rows out."""
        lp, cells = self.limited(small.program, keys, sp.csr_array(small.lift), small.values)
        return lp.explicit(), cells

    def _ptdf_blocks(
        self, matrix: sp.csr_array, first_row: int, sources: sp.csr_array
    ) -> tuple[list[DenseBlock], sp.csr_array]:
        """Rewrite the flow terms of `matrix` as one dense block of PTDF per case, times sources.

        `sources` has a row for each flat (case, source). Its empty rows are left out. Return the
        blocks, whose rows are numbered from `first_row`, and the rows of `sources` that they weigh.
        """
        branches, n_sources = self.grid.branches, self._fixed_sources.shape[1]
        entries = matrix.tocoo()
        cell = self._cell_of[entries.coords[1]]
        order = np.flatnonzero(cell >= 0)[np.argsort(cell[cell >= 0], kind="stable")]
        row, factor = entries.coords[0][order], entries.data[order]
        case, branch = np.divmod(cell[order], len(branches))
        can_vary = np.diff(sources.indptr).reshape(-1, n_sources) > 0
        blocks, used, count = [], [np.zeros(0, dtype=np.int64)], 0
        for part in np.split(np.arange(len(case)), np.flatnonzero(np.diff(case)) + 1):
            if len(part) and len(varying := np.flatnonzero(can_vary[own_case := case[part[0]]])):
                ptdf = branches.topologies[branches.topology[own_case]].ptdf
                rows, position = np.unique(row[part], return_inverse=True)
                terms = sp.csr_array((factor[part], (position, np.arange(len(part)))))
                weights = terms @ ptdf.shift_factors.take(branch[part], varying)
                blocks.append(
                    DenseBlock(first_row + rows, slice(count, count + len(varying)), weights)
                )
                used.append(own_case * n_sources + varying)
                count += len(varying)
        return blocks, sources[np.concatenate(used)]

    def admissible(self, prices: LimitPrices) -> LimitPrices:
        """Make the limits' duals dual feasible, so that they prove a bound.

        A dual becomes zero if its sign belongs to a side that its row lacks. The duals of a soft
        cell are scaled down if together they exceed its overload cost.
        """
        keys, duals, side_rows = prices.keys, prices.duals, side_rows_of(prices.keys)
        if not len(keys):
            return prices
        # A branch's limit has an upper side only.
        has_lower = np.isfinite(pick(self.program.row_lower, side_rows, -np.inf))
        has_upper = np.isfinite(pick(self.program.row_upper, side_rows, 0.0))
        duals = np.where(np.where(duals > 0, has_lower, has_upper), duals, 0.0)
        cells, group = np.unique(self.grid.overload_cells(keys), return_inverse=True)
        most = pick(self.grid.branches.overload_cost.ravel(), cells, np.inf)
        total = np.bincount(group, np.abs(duals))
        share = np.divide(most, total, out=np.ones(len(cells)), where=total > most)
        return LimitPrices(keys, duals * share[group])

    def charge(self, prices: LimitPrices) -> CongestionCharge:
        """Dualise limits: return `duals @ (sides - matrix @ x)`, with the flows eliminated."""
        program, grid = self.program, self.grid
        prices, row_duals = prices.take(prices.duals != 0), np.zeros(program.n_rows + 1)
        if not len(prices.keys):
            return CongestionCharge(np.zeros(program.n_columns), 0.0, row_duals[:-1])
        rows = self.rows(prices.keys)
        cost = -(prices.duals @ rows.matrix)
        constant = dot(prices.duals, np.where(prices.duals > 0, rows.lower, rows.upper))
        if grid.uses_ptdf:
            source_cost = grid.times_ptdf(pick(cost, grid.flow))
            cost = cost @ self._drop_flows + source_cost.ravel() @ self._source_matrix
            constant += dot(source_cost, self._fixed_sources)
            row_duals[grid.balance] = -source_cost[:, : grid.balance.shape[1]]
            row_duals[side_rows_of(prices.keys)] = prices.duals
        return CongestionCharge(cost, constant, row_duals[:-1])

    def row_duals(self, base_duals: Array, charge: CongestionCharge) -> Array:
        """Return the duals of the rows of `program`, given those of `base` and of the limits."""
        if not self.grid.uses_ptdf:
            return base_duals
        return pick(base_duals, self._base_row) + charge.row_duals

    def dual_maps(self, keys: Array) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the linear map of `row_duals` as two matrices, (row, row) and (row, limit).

        The first multiplies the duals of `base`, and the second those of these limits.
        """
        of_limits = _selection(side_rows_of(keys), self.program.n_rows)
        if self.grid.uses_ptdf and len(keys):
            blocks = self._ptdf_blocks(self.rows(keys).matrix, 0, self._source_rows)
            of_limits = FactoredLp(Program.linear(of_limits), *blocks).explicit().matrix
        return _selection(self._base_row, self.program.n_rows), sp.csr_array(of_limits.T)


def _selection(index: Array, n_columns: int, factor: float = 1.0) -> sp.csr_array:
    """Return the matrix whose row i has `factor` in column `index[i]`, unless that is `ABSENT`."""
    return rows_of([(index, np.full(len(index), factor))], n_columns)
