"""The market that every stage works on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array, pick
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.grid.explicit import with_angles
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.hull.algebra import Variables
from pypsa_chp.hull.reserve_limits import ReserveLimits
from pypsa_chp.hull.units import Units
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.network.components import LEVELS, PARTICIPANTS
from pypsa_chp.network.data.solution import SIZES
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.program import Program

DISPATCH, STATUS, RESERVE = 0, 1, 2  # the last axis of a plan; the slots of reserve follow RESERVE


@dataclass(frozen=True)
class Fleet:
    """Units, and the columns through which they take part in the market."""

    units: Units
    owner: Array  # (unit,)
    columns: Array  # (unit, snapshot, decision); -1 for a reserve that the unit does not offer
    switches: Array  # (unit, snapshot, 2): start and stop columns, -1 where the program has none
    reserve_limits: ReserveLimits

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def scenario(self) -> Array:
        """Each unit's scenario. An owner has one unit in each, and they stand in that order."""
        return pd.Series(self.owner).groupby(self.owner).cumcount().to_numpy()

    def take(self, index: Array) -> Fleet:
        owner, columns, switches = (a[index] for a in (self.owner, self.columns, self.switches))
        return Fleet(
            self.units.take(index), owner, columns, switches, self.reserve_limits.take(index)
        )

    def variables(self, blip: Array | None = None) -> Variables:
        columns, (start, stop) = self.columns, np.moveaxis(self.switches, 2, 0)
        return Variables.of(columns[..., DISPATCH], columns[..., STATUS], start, stop, blip)

    def plan(self, x: Array) -> Array:
        """Return the units' decisions in a point of the market."""
        return pick(x, self.columns)

    def put(self, x: Array, plan: Array) -> None:
        present = self.columns >= 0
        x[self.columns[present]] = plan[present]


@dataclass(frozen=True)
class Layout:
    """What the columns and the system-wide rows are called in the network."""

    window: Window
    participants: pd.DataFrame  # indexed by "Component/name"
    variable_columns: Mapping[
        str, Array
    ]  # PyPSA's variables: columns by (scenario, name, snapshot), or -1
    reserves: ReserveLayout
    rows: pd.DataFrame  # the system-wide ones, as in `Formulation`
    labels: Array  # linopy's label of each column, or -1
    modelled: Window  # on the copy that holds the linopy model
    branches: Branches

    @property
    def storage(self) -> Array:
        """The owners that are storage units or stores."""
        return np.flatnonzero(self.participants["component"].isin(list(LEVELS)))

    def name(self, owner: int | np.integer) -> str:
        """Name an owner for a message."""
        if owner == len(self.participants):
            return "the network"
        component, name = self.participants.iloc[owner][["component", "name"]]
        return f"{component} '{name}'"

    def require_same_rows(self, other: Layout) -> None:
        if not self.rows.equals(other.rows):
            raise PricingError(
                "extra_functionality built different rows when it was called again; it must "
                "depend on the network and the snapshots alone."
            )

    def by_participant(self, attribute: str) -> Array:
        """Return the columns of one variable over (scenario, participant, snapshot)."""
        shape = len(self.window.probability), len(self.participants), len(self.window.snapshots)
        columns = np.full(shape, -1)
        for component in PARTICIPANTS:
            if f"{component}-{attribute}" in self.variable_columns:
                chosen = (self.participants["component"] == component).to_numpy()
                columns[:, chosen] = self.variable_columns[f"{component}-{attribute}"]
        return columns

    def dispatch(self, x: Array) -> Array:
        """Return each participant's `p` over (scenario, participant, snapshot)."""
        p, out, into = (pick(x, self.by_participant(a)) for a in ("p", "p_dispatch", "p_store"))
        return p + out - into


@dataclass(frozen=True)
class FixedPrices:
    """The duals that were settled beforehand, NaN elsewhere, and the limit prices behind them."""

    duals: Array
    limits: LimitPrices


@dataclass(frozen=True)
class Market:
    """A program whose first rows are system-wide, and whose other rows each have one owner.

    The thermal `fleet` keeps its rows and costs as `Units` and `ReserveLimits`, outside the
    program. `side_constrained` are committables with further rows of their own: the program
    describes them in full, and their `Units` only serve to tighten it.
    The network is the owner after the last
    participant, and the `grid` holds the limits that the program leaves out.
    """

    program: Program
    owner: Array
    row_owner: Array
    row_branch: Array  # the flow column whose limit a row states, or -1
    is_voltage_law: Array  # flags the rows that only restate the grid's reactances
    fleet: Fleet
    side_constrained: Fleet
    layout: Layout
    grid: Grid
    fixed_prices: FixedPrices | None = None
    may_withdraw: bool = False  # thermal units may also do nothing at no cost, whatever their rows

    @property
    def network(self) -> int:
        return len(self.layout.participants)

    @cached_property
    def system(self) -> Array:
        return np.arange(len(self.layout.rows))

    @cached_property
    def system_program(self) -> Program:
        """The program with its system-wide rows alone."""
        return self.program.select(self.system, np.arange(self.program.n_columns))

    @cached_property
    def nonconvex_owners(self) -> Array:
        """The owners outside the fleet that have integer decisions."""
        program = self.program
        deciding = self.owner[program.integer & (program.lower < program.upper)]
        return np.setdiff1d(deciding, self.fleet.owner)

    @cached_property
    def investments(self) -> Array:
        """The columns of the capacities that can be extended."""
        variable_columns = [
            grid.ravel() for name, grid in self.layout.variable_columns.items() if name in SIZES
        ]
        columns = np.unique(np.concatenate([[-1], *variable_columns]))[1:]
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
        return not len(self.fleet) and not len(self.nonconvex_owners)

    def snapshots_of_limits(self, keys: Array) -> Array:
        """Return the snapshot of each of the grid's limits. Other rows count for the first."""
        return self.grid.decode(np.maximum(keys, 0)).case // len(self.layout.window.probability)

    def total_by_owner(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self.network + 1)

    def costs(self, x: Array) -> Array:
        """Return each owner's as-offered cost of a schedule."""
        plan = self.fleet.plan(x)
        thermal = self.fleet.units.cost(plan[..., DISPATCH], plan[..., STATUS]).sum(axis=1)
        listed = self.total_by_owner((self.program.cost + self.program.quadratic * x) * x)
        listed[-1] += self.grid.overload_cost(x)
        return listed + np.bincount(self.fleet.owner, thermal, self.network + 1)

    def own_program(self, owners: Array) -> tuple[Program, Array, Array]:
        """Return some owners' columns and private rows as a program, with their positions."""
        columns = np.flatnonzero(np.isin(self.owner, owners))
        rows = np.flatnonzero(np.isin(self.row_owner, owners))
        return replace(self.program.select(rows, columns), offset=0.0), rows, columns

    def with_owners_fixed(self, owners: Array, x: Array) -> Market:
        """Return the market in which these owners cannot leave the schedule `x`."""
        held = np.isin(self.owner, owners)
        listed = self.program.value(x * held) - self.program.offset
        program = replace(
            self.program.fixed(held, x[held]).releasing(np.isin(self.row_owner, owners)),
            integer=self.program.integer & ~held,
            offset=self.program.offset + self.costs(x)[owners].sum() - listed,
        )
        fleet, side_constrained = (
            group.take(~np.isin(group.owner, owners))
            for group in (self.fleet, self.side_constrained)
        )
        return replace(self, program=program, fleet=fleet, side_constrained=side_constrained)

    def with_units(self, **changes: Array) -> Market:
        """Return the market with other values for some fields of the fleet's `Units`."""
        return replace(self, fleet=replace(self.fleet, units=replace(self.fleet.units, **changes)))

    def committed_at(self, x: Array) -> Market:
        """Return the market in which the participants keep the integer decisions of `x`."""
        program, is_on = self.program, self.fleet.plan(x)[..., STATUS] > 0.5
        held = program.integer & ~np.isin(self.owner, [*self.fleet.owner, self.network])
        program = replace(program.fixed(held, np.round(x[held])), integer=program.integer & ~held)
        return replace(self, program=program).with_units(may_run=is_on, may_idle=~is_on)

    def keeping_rows(self, rows: Array) -> Market:
        """Return the market with these rows alone, in this order."""
        return replace(
            self,
            program=self.program.select(rows, np.arange(self.program.n_columns)),
            row_owner=self.row_owner[rows],
            row_branch=self.row_branch[rows],
            is_voltage_law=self.is_voltage_law[rows],
        )

    def with_voltage_law(self) -> Market:
        """Return the market of a reduced grid with explicit flows."""
        program, grid = with_angles(self.program, self.grid)
        added = program.n_rows - self.program.n_rows
        market = self.with_networks_own(program, grid, np.full(added, -1))
        return replace(market, is_voltage_law=_padded(self.is_voltage_law, program.n_rows, True))

    def with_networks_own(self, program: Program, grid: Grid, row_branch: Array) -> Market:
        """Take a program whose further columns and rows are the network's."""
        owner = _padded(self.owner, program.n_columns, self.network)
        grown = self.grown_to(program, owner, _padded(self.row_owner, program.n_rows, self.network))
        return replace(grown, grid=grid, row_branch=np.append(self.row_branch, row_branch))

    def grown_to(self, program: Program, owner: Array, row_owner: Array) -> Market:
        """Take a program that has further columns and rows, and the owners of all of them."""
        return replace(
            self,
            program=program,
            owner=owner,
            row_owner=row_owner,
            row_branch=_padded(self.row_branch, len(row_owner), -1),
            is_voltage_law=_padded(self.is_voltage_law, len(row_owner), False),
            layout=replace(self.layout, labels=_padded(self.layout.labels, len(owner), -1)),
        )


def _padded(values: Array, count: int, fill: int) -> Array:
    return np.pad(values, (0, count - len(values)), constant_values=fill)
