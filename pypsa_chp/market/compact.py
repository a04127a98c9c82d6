"""The whole market as one program, with the thermal fleet in its hull formulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Linear, Rows, Variables
from pypsa_chp.hull.commitment import commitment_rows
from pypsa_chp.hull.perspective import segment_cells, segment_rows
from pypsa_chp.hull.ramping import blip_cells, ramping_rows
from pypsa_chp.market.market import DISPATCH, STATUS, Fleet, Market
from pypsa_chp.network.solution import SIZES
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class _Added:
    """The columns that one group of units gains, over (unit, snapshot, ...); -1 for none."""

    group: Fleet  # with its starts and stops
    blip: Array
    fill: Array


@dataclass(frozen=True)
class Compact:
    """The market's MILP. Its first columns and rows are those of `market.program`.

    Relaxed, it is CHP-Primal. Starts and stops are continuous: whole statuses make them whole.
    """

    market: Market
    program: Program
    _added: tuple[_Added, ...]

    def point(self, x: Array) -> Array:
        """Fill in the further columns for a point of the market whose statuses are whole."""
        x = np.pad(x, (0, self.program.n_columns + 1 - len(x)))
        for added in self._added:
            group, plan = added.group, added.group.plan(x)
            start, stop = group.units.switches(plan[..., STATUS])
            x[group.switches] = np.stack([start, stop], axis=2)
            x[added.blip] = start * np.roll(stop, -1, axis=1)
            if added.fill.size:
                fill = group.units.segment_fill(plan[..., DISPATCH])
                x[added.fill] = fill * plan[..., STATUS, None]
        return x[:-1]

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Each column's owner, and its snapshot or -1."""
        count = self.program.n_columns + 1
        owner = np.pad(self.market.owner, (0, count - len(self.market.owner)))
        snapshot = np.full(count, -1)
        time = np.arange(len(self.market.layout.window.snapshots))
        for name, grid in self.market.layout.grids.items():
            if name not in SIZES:
                snapshot[grid] = time
        snapshot[self.market.layout.reserve_columns] = time[:, None]
        for added in self._added:
            group = added.group
            for columns in (group.switches, added.blip[..., None], added.fill):
                owner[columns], snapshot[columns] = group.owner[:, None, None], time[:, None]
        return owner[:-1], snapshot[:-1]


def compact_market(market: Market, ramp_window: int) -> Compact:
    sheet = _Columns(market.program)
    fleet, units, companions = market.fleet, market.fleet.units, market.companions
    everywhere = np.ones(units.lower.shape, dtype=bool)
    switches = [sheet.add(everywhere, 1.0, cost) for cost in (units.start_cost, units.stop_cost)]
    fill = sheet.add(
        segment_cells(units),
        np.diff(units.breakpoints)[:, None, :],
        units.weight[..., None] * units.slopes[:, None, :],
    )
    groups = (
        (replace(fleet, switches=np.stack(switches, axis=2)), fill),
        (companions, companions.switches[..., :0]),
    )
    added = tuple(
        _Added(group, sheet.add(blip_cells(group.units, ramp_window), 1.0, 0.0), segments)
        for group, segments in groups
    )
    own, others = map(_variables, added)
    families = chain(
        commitment_rows(units, own),
        ramping_rows(units, own, ramp_window),
        segment_rows(units, own, fill),
        commitment_rows(companions.units, others),
        ramping_rows(companions.units, others, ramp_window),
    )
    program = sheet.program
    program.cost[fleet.columns[..., DISPATCH]] += units.linear
    program.cost[fleet.columns[..., STATUS]] += units.stand_by
    program.quadratic[fleet.columns[..., DISPATCH]] = units.quadratic
    matrices, lower, upper = zip(*(_bounded(f, program.n_columns) for f in families), strict=True)
    program = program.with_rows(sp.vstack(matrices), np.concatenate(lower), np.concatenate(upper))
    return Compact(market, program, added)


def compact_program(market: Market, ramp_window: int) -> Program:
    return compact_market(market, ramp_window).program


def _variables(added: _Added) -> Variables:
    columns, switches = added.group.columns, added.group.switches
    parts = columns[..., DISPATCH], columns[..., STATUS], switches[..., 0], switches[..., 1]
    return Variables(*(Linear.of(part) for part in (*parts, added.blip)))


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
