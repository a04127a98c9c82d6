"""Find the grid in a market's program, and choose the PTDF formulation or explicit flows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT
from pypsa_chp.grid.branches import by_case
from pypsa_chp.grid.explicit import with_all_limits
from pypsa_chp.grid.grid import Grid
from pypsa_chp.market.layout import Layout
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import branch_columns


def explicit_grid(layout: Layout) -> Grid:
    """Return the grid with explicit flows. Its balances are numbered as in `layout.rows`."""
    window = layout.window
    nodal, buses = layout.rows_of_kind("bus"), window.names("Bus")
    balance = np.full((len(window.probability), len(buses), len(window.snapshots)), ABSENT)
    balance[nodal["scenario"], buses.get_indexer(nodal["label"]), nodal["snapshot"]] = nodal.index
    flow, shifter, loss, capacity = (
        branch_columns(window, layout.variable_columns, a)
        for a in ("s", "phase_shift", "loss", "s_nom")
    )
    return Grid(layout.branches, flow, shifter, loss, capacity, by_case(balance), uses_ptdf=False)


def with_final_grid(market: Market, *, may_use_ptdf: bool) -> Market:
    """Use the PTDF formulation where the model allows it, and else ensure the voltage law."""
    if may_use_ptdf:
        without_law = market.keeping_rows(np.flatnonzero(~market.is_voltage_law))
        with_ptdf = replace(without_law, grid=replace(market.grid, uses_ptdf=True))
        if _suits_ptdf(with_ptdf):
            return with_ptdf
        if not market.is_voltage_law.any():
            market = with_ptdf.with_voltage_law()
    if market.grid.has_limits and market.network in market.nonconvex_owners:
        # A network with integer decisions needs all limits as rows: its hull is that of the
        # schedules which meet them, so its oracle must know them all.
        return market.grown_by_network(*with_all_limits(market.program, market.grid))
    return market


def _suits_ptdf(market: Market) -> bool:
    """Tell whether the flows can be eliminated, case by case, as functions of the injections."""
    program, grid = market.program, market.grid
    flows = grid.flow[grid.flow >= 0]
    # Losses and extendable lines tie flows to other columns, in rows that nearly all bind.
    if (grid.loss >= 0).any() or (grid.capacity >= 0).any():
        return False
    if program.cost[flows].any() or program.quadratic[flows].any():
        return False
    if market.network in market.nonconvex_owners or not _has_plain_balances(market):
        return False
    case_of = np.full(program.n_columns, ABSENT)
    case_of[flows] = np.nonzero(grid.flow >= 0)[0]
    entries = program.matrix[np.flatnonzero(market.rows_on_flows)].tocoo()
    row, case = entries.coords[0], case_of[entries.coords[1]]
    pairs = np.unique(np.stack([row, case])[:, case >= 0], axis=1)
    return len(np.unique(pairs[0])) == pairs.shape[1]  # no row spans the flows of several cases


def _has_plain_balances(market: Market) -> bool:
    """Tell whether each flow has -1 and +1 in the balances of its two ends, both equalities."""
    program, grid = market.program, market.grid
    case, branch = np.nonzero(grid.flow >= 0)
    ends = grid.branches.topologies[0].ends[branch]
    rows = np.concatenate([grid.balance[case, ends[:, 0]], grid.balance[case, ends[:, 1]]])
    if (rows < 0).any() or (program.row_lower[rows] != program.row_upper[rows]).any():
        return False
    signs, flows = np.repeat([-1.0, 1.0], len(case)), np.tile(np.arange(len(case)), 2)
    incidence = sp.csr_array((signs, (rows, flows)), (program.n_rows, len(case)))
    difference = program.matrix[:, grid.flow[case, branch]] - incidence
    return not difference[grid.balance[grid.balance >= 0]].count_nonzero()
