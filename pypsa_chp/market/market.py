"""The market that every stage works on.

An *owner* is a participant, numbered as in `Layout.participants`, or the network, which has the
next number. A *point* `x` has a value for each column of the market's program. A *plan* is the
thermal units' part of a point, laid out over (unit, snapshot, decision).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, NETWORK, SYSTEM, Array, pick
from pypsa_chp.grid.explicit import with_angles
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.hull.algebra import UnitVariables
from pypsa_chp.hull.reserve_limits import ReserveLimits
from pypsa_chp.hull.units import Units
from pypsa_chp.market.layout import Layout
from pypsa_chp.network.data.solution import SIZES
from pypsa_chp.solvers.program import Program

# Positions on a plan's last axis: output in MW, status, and from RESERVE on the MW in each slot.
DISPATCH, STATUS, RESERVE = 0, 1, 2


@dataclass(frozen=True)
class Fleet:
    """Committable units, and the columns through which they take part in the market.

    A unit is one participant in one scenario, so an owner has as many units as there are scenarios.
    `plan` reads the units' decisions from a point of the market, and `put` writes them into one.
    """

    units: Units  # their feasible schedules and their costs
    owner: Array  # (unit,): the participant
    columns: Array  # (unit, snapshot, decision); `ABSENT` for reserve that the unit does not offer
    switches: Array  # (unit, snapshot, 2): start and stop columns; `ABSENT` if the program has none
    reserve_limits: ReserveLimits  # with a slot for each decision from RESERVE on

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def scenario(self) -> Array:
        """Each unit's scenario. An owner has one unit in each, and they stand in that order."""
        return pd.Series(self.owner).groupby(self.owner).cumcount().to_numpy()

    def take(self, index: Array) -> Fleet:
        units, limits = self.units.take(index), self.reserve_limits.take(index)
        return Fleet(units, self.owner[index], self.columns[index], self.switches[index], limits)

    def followed_by(self, other: Fleet) -> Fleet:
        """Return both fleets as one. If only one has reserve slots, the other gets empty ones."""

        def joined(ours: Array, theirs: Array, fill: int = 0) -> Array:
            shape = len(ours) + len(theirs), *np.maximum(ours.shape[1:], theirs.shape[1:])
            both = np.full(shape, fill, dtype=ours.dtype)
            both[: len(ours), ..., : ours.shape[-1]] = ours
            both[len(ours) :, ..., : theirs.shape[-1]] = theirs
            return both

        limits, others = self.reserve_limits, other.reserve_limits.unit_arrays
        return Fleet(
            Units.concatenate([self.units, other.units]),
            np.append(self.owner, other.owner),
            joined(self.columns, other.columns, ABSENT),
            joined(self.switches, other.switches),
            replace(limits, **{k: joined(a, others[k]) for k, a in limits.unit_arrays.items()}),
        )

    def variables(self, isolated_on: Array | None = None) -> UnitVariables:
        """Return the units' columns as the expressions in which the hull's rows are written."""
        columns, (start, stop) = self.columns, np.moveaxis(self.switches, 2, 0)
        return UnitVariables.of(
            columns[..., DISPATCH], columns[..., STATUS], start, stop, isolated_on
        )

    def plan(self, x: Array) -> Array:
        """Return the units' decisions in a point, over (unit, snapshot, decision); 0 if absent."""
        return pick(x, self.columns)

    def cost(self, plan: Array, column_cost: Array) -> Array:
        """Return a plan's cost over (unit, snapshot): as offered, plus that of its columns."""
        offered = self.units.cost(plan[..., DISPATCH], plan[..., STATUS])
        return offered + np.einsum("utk,utk->ut", pick(column_cost, self.columns), plan)

    def put(self, x: Array, plan: Array) -> None:
        """Write the units' decisions into a point, in place."""
        present = self.columns >= 0
        x[self.columns[present]] = plan[present]


@dataclass(frozen=True)
class FixedPrices:
    """Prices that are given beforehand, and so are not searched for.

    Their rows are released in the market's program, and their value is part of its costs.
    """

    duals: Array  # (system-wide row,): NaN where the price is not fixed
    limits: LimitPrices  # the prices of the grid's limits that go with them


@dataclass(frozen=True)
class Market:
    """The unit commitment problem, split into what each owner decides and what gets a price.

        minimise    the sum over the owners g of cost_g(x_g)
        subject to  the system-wide rows: nodal balances, reserve requirements, global constraints
                    x_g meets the private rows of g, for each owner g

    Each column has one owner. The system-wide rows come first in the program, and their duals are
    the prices. Every other row is private to one owner.

    The program alone is not the whole problem, since two parts are kept beside it:

    - The `fleet` has columns for output, status and reserve in the program, but its private rows
      and its costs are in `Units` and `ReserveLimits`. Only the costs of reserve and any that the
      user added stay in the program. `compact.py` writes the rest out.
    - The `grid` has the flow limits that are added as lazy constraints, the cost of overloads, and
      in the PTDF formulation the voltage law.

    So take a point's cost from `costs`, and solve the program only through `grid/`. Costs are in
    the network's currency, with the weightings of scenario and snapshot.
    """

    program: Program
    owner: Array  # (column,)
    row_owner: Array  # (row,): `SYSTEM` for a system-wide row
    row_branch: Array  # (row,): the flow column whose limit the row states, or `ABSENT`
    is_voltage_law: Array  # (row,): whether it is one of Kirchhoff's voltage law
    fleet: Fleet  # the thermal units: those that `Units` describes in full
    # Committables with more than `Units` describes, such as an energy budget or a user's row. The
    # program has all their rows and costs, and their `Units` only serve to tighten it.
    side_constrained: Fleet
    layout: Layout
    grid: Grid
    fixed_prices: FixedPrices | None = None

    @property
    def network(self) -> int:
        """The network's number as an owner, which is also the number of participants."""
        return len(self.layout.participants)

    @property
    def fleets(self) -> tuple[Fleet, Fleet]:
        """The thermal fleet and the units with side constraints."""
        return self.fleet, self.side_constrained

    @cached_property
    def system(self) -> Array:
        """The positions of the system-wide rows."""
        return np.arange(len(self.layout.rows))

    @cached_property
    def system_program(self) -> Program:
        """The program with its system-wide rows alone."""
        return self.program.select_rows(self.system)

    @cached_property
    def nonconvex_owners(self) -> Array:
        """The owners outside the fleet that have integer decisions."""
        program = self.program
        deciding = self.owner[program.integer & (program.lower < program.upper)]
        return np.setdiff1d(deciding, self.fleet.owner)

    @property
    def owners_barred_from_zero(self) -> Array:
        """The owners with a bound or a private row that the point zero does not meet."""
        program = self.program
        by_bounds = self.owner[(program.lower > 0) | (program.upper < 0)]
        by_rows = self.row_owner[(program.row_lower > 0) | (program.row_upper < 0)]
        return np.union1d(by_bounds, by_rows[by_rows != SYSTEM])

    @cached_property
    def investments(self) -> Array:
        """The columns of the capacities that can be extended."""
        sizes = [a.ravel() for name, a in self.layout.variable_columns.items() if name in SIZES]
        columns = np.unique(np.concatenate([[ABSENT], *sizes]))[1:]
        return columns[np.isfinite(self.program.lower[columns])]

    @cached_property
    def rows_on_flows(self) -> Array:
        """Flag the rows with a flow in them, other than the nodal balances."""
        is_flow = np.isin(np.arange(self.program.n_columns), self.grid.flow)
        on_flows = abs(self.program.matrix) @ is_flow > 0
        on_flows[self.grid.balance[self.grid.balance >= 0]] = False
        return on_flows

    @property
    def is_convex(self) -> bool:
        """Whether no owner has an integer decision left."""
        return not len(self.fleet) and not len(self.nonconvex_owners)

    def snapshots_of_limits(self, keys: Array) -> Array:
        """Return the snapshot position of each limit. A negative key, of no limit, gives 0."""
        return self.grid.decode(np.maximum(keys, 0)).case // len(self.layout.window.probability)

    def total_by_owner(self, values: Array) -> Array:
        """Add up values by column to an array by owner, with the network last."""
        return np.bincount(self.owner, values, self.network + 1)

    def costs(self, x: Array) -> Array:
        """Return each owner's as-offered cost of a schedule. The network's includes overloads."""
        plan = self.fleet.plan(x)
        thermal = self.fleet.units.cost(plan[..., DISPATCH], plan[..., STATUS]).sum(axis=1)
        in_program = self.total_by_owner((self.program.cost + self.program.quadratic * x) * x)
        in_program[NETWORK] += self.grid.overload_cost(x)
        return in_program + np.bincount(self.fleet.owner, thermal, self.network + 1)

    def own_program(self, owners: Array) -> tuple[Program, Array, Array]:
        """Return some owners' part of the program, and the positions of its rows and columns."""
        columns = np.flatnonzero(np.isin(self.owner, owners))
        rows = np.flatnonzero(np.isin(self.row_owner, owners))
        return replace(self.program.select(rows, columns), offset=0.0), rows, columns

    def with_owners_fixed(self, owners: Array, x: Array) -> Market:
        """Return the market with these owners fixed at the schedule `x`, at its full cost."""
        is_fixed = np.isin(self.owner, owners)
        in_program = self.program.value(x * is_fixed) - self.program.offset
        program = replace(
            self.program.fixed(is_fixed, x[is_fixed]).with_free_rows(
                np.isin(self.row_owner, owners)
            ),
            integer=self.program.integer & ~is_fixed,
            offset=self.program.offset + self.costs(x)[owners].sum() - in_program,
        )
        fleet, others = (f.take(~np.isin(f.owner, owners)) for f in self.fleets)
        return replace(self, program=program, fleet=fleet, side_constrained=others)

    def with_units(self, **changes: Array) -> Market:
        """Return the market with other values for some fields of the fleet's `Units`."""
        return replace(self, fleet=replace(self.fleet, units=replace(self.fleet.units, **changes)))

    def committed_at(self, x: Array) -> Market:
        """Return the market in which the participants keep the integer decisions of `x`."""
        program, is_on = self.program, self.fleet.plan(x)[..., STATUS] > 0.5
        kept = program.integer & ~np.isin(self.owner, [*self.fleet.owner, self.network])
        program = replace(program.fixed(kept, np.round(x[kept])), integer=program.integer & ~kept)
        return replace(self, program=program).with_units(may_run=is_on, may_idle=~is_on)

    def keeping_rows(self, rows: Array) -> Market:
        """Return the market with these rows alone, in this order."""
        return replace(
            self,
            program=self.program.select_rows(rows),
            row_owner=self.row_owner[rows],
            row_branch=self.row_branch[rows],
            is_voltage_law=self.is_voltage_law[rows],
        )

    def with_voltage_law(self) -> Market:
        """Leave the PTDF formulation: state the voltage law in rows, on the buses' angles."""
        program, grid = with_angles(self.program, self.grid)
        added = program.n_rows - self.program.n_rows
        market = self.grown_by_network(program, grid, np.full(added, ABSENT))
        return replace(market, is_voltage_law=_padded(self.is_voltage_law, program.n_rows, True))

    def grown_by_network(self, program: Program, grid: Grid, row_branch: Array) -> Market:
        """Return the market on a program whose appended columns and rows are the network's.

        `row_branch` covers the appended rows alone.
        """
        owner = _padded(self.owner, program.n_columns, self.network)
        grown = self.grown_to(program, owner, _padded(self.row_owner, program.n_rows, self.network))
        return replace(grown, grid=grid, row_branch=np.append(self.row_branch, row_branch))

    def grown_to(self, program: Program, owner: Array, row_owner: Array) -> Market:
        """Return the market on a program with appended columns and rows, given all the owners."""
        return replace(
            self,
            program=program,
            owner=owner,
            row_owner=row_owner,
            row_branch=_padded(self.row_branch, len(row_owner), ABSENT),
            is_voltage_law=_padded(self.is_voltage_law, len(row_owner), False),
            layout=replace(self.layout, labels=_padded(self.layout.labels, len(owner), ABSENT)),
        )


def _padded(values: Array, count: int, fill: int) -> Array:
    return np.pad(values, (0, count - len(values)), constant_values=fill)
