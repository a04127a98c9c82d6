"""The whole market as one program, with the thermal fleet in its hull formulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Linear, Rows, Variables
from pypsa_chp.hull.commitment import commitment_rows
from pypsa_chp.hull.perspective import segment_cells, segment_rows
from pypsa_chp.hull.ramping import blip_cells, ramping_rows
from pypsa_chp.market.market import DISPATCH, STATUS, Fleet, Market
from pypsa_chp.solvers.program import Program


def compact_program(market: Market, ramp_window: int) -> Program:
    """Return the market's MILP. Its first columns and rows are those of `market.program`.

    Relaxed, it is CHP-Primal. Starts and stops are continuous: whole statuses make them whole.
    """
    sheet = _Columns(market.program)
    fleet, units = market.fleet, market.fleet.units
    everywhere = np.ones(units.lower.shape, dtype=bool)
    switches = [sheet.add(everywhere, 1.0, cost) for cost in (units.start_cost, units.stop_cost)]
    fill = sheet.add(
        segment_cells(units),
        np.diff(units.breakpoints)[:, None, :],
        units.weight[..., None] * units.slopes[:, None, :],
    )
    own = sheet.variables(replace(fleet, switches=np.stack(switches, axis=2)), ramp_window)
    others = sheet.variables(market.companions, ramp_window)
    families = chain(
        commitment_rows(units, own),
        ramping_rows(units, own, ramp_window),
        segment_rows(units, own, fill),
        commitment_rows(market.companions.units, others),
        ramping_rows(market.companions.units, others, ramp_window),
    )
    program = sheet.program
    program.cost[fleet.columns[..., DISPATCH]] += units.linear
    program.cost[fleet.columns[..., STATUS]] += units.stand_by
    program.quadratic[fleet.columns[..., DISPATCH]] = units.quadratic
    matrices, lower, upper = zip(*(_bounded(f, program.n_columns) for f in families), strict=True)
    return program.with_rows(sp.vstack(matrices), np.concatenate(lower), np.concatenate(upper))


def _bounded(rows: Rows, n_columns: int) -> tuple[sp.csr_array, Array, Array]:
    matrix, side = rows.assemble(n_columns)
    lower = np.where(rows.sign == "<=", -np.inf, side)
    return matrix, lower, np.where(rows.sign == ">=", np.inf, side)


@dataclass
class _Columns:
    """A program that is gaining columns."""

    program: Program

    def add(self, where: Array, upper: Array | float, cost: Array | float) -> Array:
        columns = np.full(where.shape, -1)
        columns[where] = self.program.n_columns + np.arange(where.sum())
        upper, cost = (np.broadcast_to(a, where.shape)[where] for a in (upper, cost))
        self.program = self.program.with_columns(np.zeros(len(upper)), upper, cost)
        return columns

    def variables(self, fleet: Fleet, ramp_window: int) -> Variables:
        return Variables(
            Linear.of(fleet.columns[..., DISPATCH]),
            Linear.of(fleet.columns[..., STATUS]),
            Linear.of(fleet.switches[..., 0]),
            Linear.of(fleet.switches[..., 1]),
            Linear.of(self.add(blip_cells(fleet.units, ramp_window), 1.0, 0.0)),
        )
