"""The whole market as one program, with the thermal fleet in its hull formulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.hull.commitment import commitment_rows
from pypsa_chp.hull.perspective import segment_cells, segment_rows
from pypsa_chp.hull.ramping import blip_cells, ramping_rows
from pypsa_chp.hull.start_up_categories import CategoryColumns
from pypsa_chp.market.extension import Extension
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Fleet, Market
from pypsa_chp.network.data.solution import SIZES
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class Compact:
    """The market's MILP. Its first columns and rows are those of `market.program`.

    Relaxed, it is CHP-Primal. Starts and stops are continuous: whole statuses make them whole.
    Further columns run over (unit, snapshot, ...), with -1 for none.
    """

    market: Market
    program: Program
    owner: Array
    row_owner: Array
    categories: CategoryColumns  # of the fleet
    _fill: Array  # of the fleet's offer segments
    _groups: tuple[tuple[Fleet, Array], ...]  # with their starts and stops, and their blips

    def point(self, x: Array) -> Array:
        """Fill in the further columns for a point of the market whose statuses are whole."""
        x = np.pad(x, (0, self.program.n_columns + 1 - len(x)))
        for group, blip in self._groups:
            start, stop = group.units.switches(group.plan(x)[..., STATUS])
            x[group.switches] = np.stack([start, stop], axis=2)
            x[blip] = start * np.roll(stop, -1, axis=1)
        units, plan = self.market.fleet.units, self.market.fleet.plan(x)
        x[self._fill] = units.segment_fill(plan[..., DISPATCH]) * plan[..., STATUS, None]
        for columns, values in zip(
            self.categories, units.categories.values(plan[..., STATUS]), strict=True
        ):
            x[columns] = values
        return x[:-1]

    def committed(self, x: Array) -> Program:
        """Return the convex program that the integer decisions of a market's point leave."""
        x, categories = self.point(x), self.category_columns
        return self.program.with_integers_at(x).fixed(categories, x[categories])

    def committed_market(self, x: Array) -> Market:
        """Do as `Market.committed_at`, but with the fleet's rows and costs in the program."""
        x, categories, market = self.point(x), self.category_columns, self.market
        program, nobody = self.program.fixed(categories, x[categories]), np.zeros(0, dtype=np.int64)
        market = market.grown_to(program, self.owner, self.row_owner)
        return replace(market, fleet=market.fleet.take(nobody)).committed_at(x)

    @cached_property
    def category_columns(self) -> Array:
        return np.concatenate([columns[columns >= 0] for columns in self.categories])

    @cached_property
    def snapshot(self) -> Array:
        """Each column's snapshot, or -1. A pause has none: a change at one end affects it all."""
        layout, snapshot = self.market.layout, np.full(self.program.n_columns + 1, -1)
        time = np.arange(len(layout.window.snapshots))
        for name, grid in layout.variable_columns.items():
            if name not in SIZES:
                snapshot[grid] = time
        snapshot[layout.reserves.held] = snapshot[layout.reserves.shortage] = time[:, None]
        snapshot[self._fill] = time[:, None]
        for group, blip in self._groups:
            snapshot[group.switches], snapshot[blip] = time[:, None], time
        return snapshot[:-1]


def compact_market(market: Market, ramp_window: int) -> Compact:
    sheet, units = Extension(market), market.fleet.units
    fleet = _with_switches(sheet, market.fleet, (units.start_cost, units.stop_cost))
    fill = sheet.add_columns(
        fleet.owner,
        segment_cells(units),
        np.diff(units.breakpoints)[:, None, :],
        units.weight[..., None] * units.slopes[:, None, :],
    )
    groups = tuple(
        (group, sheet.add_columns(group.owner, blip_cells(group.units, ramp_window)))
        for group in (fleet, market.side_constrained)
    )
    categories = sheet.add_category_columns(fleet.owner, units.categories)
    for group, blip in groups:
        v = group.variables(blip)
        sheet.add_rows(group.owner, commitment_rows(group.units, v))
        sheet.add_rows(group.owner, ramping_rows(group.units, v, ramp_window))
        if group is fleet:
            sheet.add_rows(fleet.owner, segment_rows(units, v, fill))
            sheet.add_rows(fleet.owner, units.categories.rows(v, categories))
    _add_reserve_rows(sheet, fleet)
    program = sheet.program()
    program.cost[fleet.columns[..., DISPATCH]] += units.linear
    program.cost[fleet.columns[..., STATUS]] += units.stand_by
    program.quadratic[fleet.columns[..., DISPATCH]] = units.quadratic
    return Compact(market, program, sheet.owner, sheet.row_owner, categories, fill, groups)


def compact_program(market: Market, ramp_window: int) -> Program:
    return compact_market(market, ramp_window).program


def with_reserve_limits(market: Market, status: Array) -> Program:
    """Return the market's program with the rows of the fleet's reserve, for whole statuses."""
    if not market.fleet.reserve_limits.way.size:
        return market.program
    sheet = Extension(market)
    fleet = _with_switches(sheet, market.fleet, (0.0, 0.0))
    _add_reserve_rows(sheet, fleet)
    return sheet.program().fixed(fleet.switches, np.stack(fleet.units.switches(status), axis=2))


def _with_switches(sheet: Extension, fleet: Fleet, costs: tuple[Array | float, ...]) -> Fleet:
    everywhere = np.ones(fleet.units.lower.shape, dtype=bool)
    switches = [sheet.add_columns(fleet.owner, everywhere, cost=cost) for cost in costs]
    return replace(fleet, switches=np.stack(switches, axis=2))


def _add_reserve_rows(sheet: Extension, fleet: Fleet) -> None:
    v, held = fleet.variables(), fleet.columns[..., RESERVE:]
    sheet.add_rows(fleet.owner, fleet.reserve_limits.room_rows(fleet.units, v, held))
    sheet.add_rows(fleet.owner, fleet.reserve_limits.ramp_rows(fleet.units, v, held))
