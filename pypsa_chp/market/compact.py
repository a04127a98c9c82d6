"""The compact formulation: the whole market as one MILP, with the thermal fleet written out.

The fleet's rows are those of `hull/`. The relaxation of this MILP is CHP-Primal (Hua and Baldick).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import EVERY, Array
from pypsa_chp.hull.commitment import commitment_rows
from pypsa_chp.hull.perspective import segment_cells, segment_rows
from pypsa_chp.hull.ramping import isolated_on_cells, ramping_rows
from pypsa_chp.hull.start_up_categories import CategoryColumns
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Fleet, Market
from pypsa_chp.network.data.solution import SIZES
from pypsa_chp.solvers.program import Program

RAMP_WINDOW = 3  # snapshots; enough for the MILP, whose relaxation need not be the exact hull


@dataclass(frozen=True)
class CompactMilp:
    """The market's MILP. Its first columns and rows are those of `market.program`.

    The appended columns are continuous, since integer statuses make starts and stops integer.
    Arrays of them run over (unit, snapshot, ...), with `ABSENT` where there is none. The limits of
    `market.grid` are still left out.
    """

    market: Market
    program: Program
    owner: Array  # (column,)
    row_owner: Array  # (row,)
    categories: CategoryColumns  # of the fleet's start-up categories
    _fill: Array  # of the MW in each of the fleet's offer segments
    # Both of `Market.fleets`, with columns for starts and stops, and those of `isolated_on`.
    _groups: tuple[tuple[Fleet, Array], ...]

    def point(self, x: Array) -> Array:
        """Extend a point of the market whose statuses are 0 or 1 to the appended columns."""
        x = np.pad(x, (0, self.program.n_columns + 1 - len(x)))  # `ABSENT` writes to the last entry
        for group, isolated_on in self._groups:
            start, stop = group.units.switches(group.plan(x)[..., STATUS])
            x[group.switches] = np.stack([start, stop], axis=2)
            x[isolated_on] = start * np.roll(stop, -1, axis=1)
        units, plan = self.market.fleet.units, self.market.fleet.plan(x)
        x[self._fill] = units.segment_fill(plan[..., DISPATCH]) * plan[..., STATUS, None]
        category_values = units.categories.values(plan[..., STATUS])
        for columns, values in zip(self.categories, category_values, strict=True):
            x[columns] = values
        return x[:-1]

    def committed(self, x: Array) -> Program:
        """Return the dispatch problem: the MILP with all integer decisions fixed as in `x`."""
        x, categories = self.point(x), self.category_columns
        return self.program.with_integers_at(x).fixed(categories, x[categories])

    def committed_market(self, x: Array) -> Market:
        """Return `Market.committed_at(x)`, but with the fleet's rows and costs in the program."""
        x, categories, market = self.point(x), self.category_columns, self.market
        program, nobody = self.program.fixed(categories, x[categories]), np.zeros(0, dtype=np.int64)
        market = market.grown_to(program, self.owner, self.row_owner)
        return replace(market, fleet=market.fleet.take(nobody)).committed_at(x)

    @cached_property
    def category_columns(self) -> Array:
        """All columns of the fleet's start-up categories, as one flat array."""
        return np.concatenate([columns[columns >= 0] for columns in self.categories])

    @cached_property
    def snapshot(self) -> Array:
        """Each column's snapshot, or `EVERY`.

        The start-up categories have `EVERY`: a change at one end of an off-interval affects it all.
        """
        layout, snapshot = self.market.layout, np.full(self.program.n_columns + 1, EVERY)
        time = np.arange(len(layout.window.snapshots))
        for name, columns in layout.variable_columns.items():
            if name not in SIZES:
                snapshot[columns] = time
        snapshot[layout.reserves.held] = snapshot[layout.reserves.shortage] = time[:, None]
        snapshot[self._fill] = time[:, None]
        for group, isolated_on in self._groups:
            snapshot[group.switches], snapshot[isolated_on] = time[:, None], time
        return snapshot[:-1]


def compact_milp(market: Market, ramp_window: int = RAMP_WINDOW) -> CompactMilp:
    """Write out the market's MILP, with the hull of every `ramp_window` consecutive snapshots."""
    builder, units = MarketBuilder(market), market.fleet.units
    fleet = _with_switches(builder, market.fleet, (units.start_cost, units.stop_cost))
    width = np.diff(units.breakpoints)[:, None, :]
    slope = units.weight[..., None] * units.slopes[:, None, :]
    fill = builder.add_columns(fleet.owner, segment_cells(units), upper=width, cost=slope)
    groups = tuple(
        (group, builder.add_columns(group.owner, isolated_on_cells(group.units, ramp_window)))
        for group in (fleet, market.side_constrained)
    )
    categories = builder.add_category_columns(fleet.owner, units.categories)
    for group, isolated_on in groups:
        v = group.variables(isolated_on)
        builder.add_rows(group.owner, commitment_rows(group.units, v))
        builder.add_rows(group.owner, ramping_rows(group.units, v, ramp_window))
        if group is fleet:
            builder.add_rows(fleet.owner, segment_rows(units, v, fill))
            builder.add_rows(fleet.owner, units.categories.rows(v, categories))
    _add_reserve_rows(builder, fleet)
    grown = builder.market()
    program = grown.program
    program.cost[fleet.columns[..., DISPATCH]] += units.linear
    program.cost[fleet.columns[..., STATUS]] += units.stand_by
    program.quadratic[fleet.columns[..., DISPATCH]] = units.quadratic
    return CompactMilp(market, program, grown.owner, grown.row_owner, categories, fill, groups)


def compact_program(market: Market, ramp_window: int) -> Program:
    return compact_milp(market, ramp_window).program


def with_reserve_limits(market: Market, status: Array) -> Program:
    """Return the market's program with the rows that limit the fleet's reserve.

    Starts and stops are fixed as implied by `status`, which is 0 or 1 over (unit, snapshot).
    """
    if not market.fleet.reserve_limits.direction.size:
        return market.program
    builder = MarketBuilder(market)
    fleet = _with_switches(builder, market.fleet, (0.0, 0.0))
    _add_reserve_rows(builder, fleet)
    return builder.program().fixed(fleet.switches, np.stack(fleet.units.switches(status), axis=2))


def _with_switches(builder: MarketBuilder, fleet: Fleet, costs: tuple[Array | float, ...]) -> Fleet:
    """Give the fleet columns for its starts and for its stops, at these two costs."""
    everywhere = np.ones(fleet.units.lower.shape, dtype=bool)
    switches = [builder.add_columns(fleet.owner, everywhere, cost=cost) for cost in costs]
    return replace(fleet, switches=np.stack(switches, axis=2))


def _add_reserve_rows(builder: MarketBuilder, fleet: Fleet) -> None:
    v, held = fleet.variables(), fleet.columns[..., RESERVE:]
    builder.add_rows(fleet.owner, fleet.reserve_limits.room_rows(fleet.units, v, held))
    builder.add_rows(fleet.owner, fleet.reserve_limits.ramp_rows(fleet.units, v, held))
