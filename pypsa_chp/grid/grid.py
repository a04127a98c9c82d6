"""The branches' place in a program, and the limits that the program leaves out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot, pick, rows_of
from pypsa_chp.grid.branches import Branches
from pypsa_chp.grid.limits import BOUND, INTACT, Limits
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

DEGREE = np.pi / 180  # the unit of a phase shift's column


@dataclass(frozen=True)
class Loading:
    """Each cell's tightest limit, of its outages and of a normal rating that may be exceeded."""

    excess: Array  # MW; minus infinity where none comes near
    condition: Array
    flow: Array  # under that condition


@dataclass(frozen=True)
class Grid:
    """Columns run over (case, branch) and `balance` rows over (case, bus); -1 for none.

    A program leaves out the limits after outages, and all that may be overloaded with their cost.
    If the grid `uses_ptdf`, it also lacks the voltage law, which shift factors stand for.
    """

    branches: Branches
    flow: Array
    shifter: Array
    loss: Array
    capacity: Array
    balance: Array
    uses_ptdf: bool

    @cached_property
    def has_limits(self) -> bool:
        """Whether a program leaves any limit to this grid."""
        branches = self.branches
        after_outages = branches.has_outages and not np.isinf(branches.emergency).all()
        return bool(self.uses_ptdf or after_outages or branches.is_soft.any())

    def decode(self, keys: Array) -> Limits:
        return Limits.of(keys, len(self.branches))

    def keys(self, limits: Limits) -> Array:
        return limits.keys(len(self.branches))

    def during(self, cases: Array, position: Array) -> Grid:
        """Return some cases' grid in a program whose columns have moved to `position`."""
        moved = np.append(position, -1)
        flow, shifter, loss, capacity = (
            moved[a[cases]] for a in (self.flow, self.shifter, self.loss, self.capacity)
        )
        balance = np.full(self.balance[cases].shape, -1)
        branches = self.branches.during(cases)
        return Grid(branches, flow, shifter, loss, capacity, balance, self.uses_ptdf)

    def loading(self, x: Array, margin: float = 0.0) -> Loading:
        """Screen a point. Outages count once they come within `margin`, as a share of the limit."""
        branches, flow = self.branches, pick(x, self.flow)
        loss = pick(x, self.loss)
        normal = branches.rating + branches.usable * pick(x, self.capacity) - loss
        present = self.flow >= 0
        excess = np.where(present & branches.is_soft, np.abs(flow) - normal, -np.inf)
        condition, worst = np.full(flow.shape, INTACT), flow.copy()
        room = np.where(np.isnan(branches.emergency), normal, branches.emergency - loss)
        room = np.where(present, room, np.inf)
        for topology, cases in branches.each_topology():
            if len(topology.lost):
                # An outage that does no more than tie with the intact grid is not to blame.
                floor = room[cases] * (1 - margin)
                with np.errstate(invalid="ignore"):
                    floor = np.fmax(floor, room[cases] + excess[cases] + TIGHT)
                after, lost = topology.lodf.worst(flow[cases], floor)
                excess[cases] = np.where(lost >= 0, np.abs(after) - room[cases], excess[cases])
                condition[cases] = np.where(lost >= 0, lost, INTACT)
                worst[cases] = np.where(lost >= 0, after, flow[cases])
        return Loading(excess, condition, worst)

    def overload(self, x: Array, loading: Loading | None = None) -> Array:
        """Return each cell's largest overload over the intact grid and all outages."""
        if not self.branches.is_soft.any():
            return np.zeros(self.flow.shape)
        excess = (loading or self.loading(x)).excess
        return np.where(self.branches.is_soft & (excess > TIGHT), excess, 0.0)

    def overload_cost(self, x: Array, loading: Loading | None = None) -> float:
        soft = self.branches.is_soft
        return dot(self.overload(x, loading)[soft], self.branches.overload_cost[soft])

    def rows(self, keys: Array, program: Program) -> tuple[sp.csr_array, Array]:
        """Return these limits as rows over the program's columns, and their upper sides."""
        branches, limits = self.branches, self.decode(keys)
        cell, direction, is_bound = limits.cell, limits.direction, limits.condition == BOUND
        has_emergency = (limits.condition >= 0) & ~np.isnan(branches.emergency[cell])
        lost = np.where(limits.condition >= 0, self.flow[limits.case, limits.condition], -1)
        terms = (
            (self.flow[cell], direction),
            (lost, direction * self._outage_factors(limits)),
            (np.where(is_bound, -1, self.loss[cell]), np.ones(len(keys))),
            (np.where(is_bound | has_emergency, -1, self.capacity[cell]), -branches.usable[cell]),
        )
        matrix = rows_of(terms, program.n_columns)
        flow = self.flow[cell]
        bound = np.where(direction > 0, program.upper[flow], -program.lower[flow])
        rating = np.where(has_emergency, branches.emergency[cell], branches.rating[cell])
        return matrix, np.where(is_bound, bound, rating)

    def _outage_factors(self, limits: Limits) -> Array:
        factors = np.zeros(len(limits.case))
        topology = np.where(limits.condition >= 0, self.branches.topology[limits.case], -1)
        for number in np.unique(topology[topology >= 0]):
            chosen, outages = topology == number, self.branches.topologies[number].lodf
            factors[chosen] = outages.factors(limits.branch[chosen], limits.condition[chosen])
        return factors

    def overload_cells(self, keys: Array) -> Array:
        """Return the flat position of the cell whose overload relieves each limit, or -1."""
        if not self.branches.is_soft.any():
            return np.full(len(keys), -1)
        limits = self.decode(np.maximum(keys, 0))
        is_soft = (keys >= 0) & (limits.condition != BOUND) & self.branches.is_soft[limits.cell]
        return np.where(is_soft, limits.case * len(self.branches) + limits.branch, -1)

    def with_overloads(self, program: Program, keys: Array) -> tuple[Program, Array]:
        """Add the overload columns of the limits in a program's last rows. Return their cells."""
        cell = self.overload_cells(keys)
        relieved = np.flatnonzero(cell >= 0)
        cells, column = np.unique(cell[relieved], return_inverse=True)
        places = program.n_rows - len(keys) + relieved, column
        entries = sp.csr_array((-np.ones(len(column)), places), (program.n_rows, len(cells)))
        cost = self.branches.overload_cost.ravel()[cells]
        return program.with_columns(np.zeros(len(cells)), np.inf, cost, entries=entries), cells

    def soft_ratings(self) -> Array:
        """Return the keys of the normal ratings that may be exceeded."""
        branches = self.branches
        case, branch = np.nonzero((self.flow >= 0) & branches.is_soft & (branches.rating < np.inf))
        both = [Limits(case, branch, np.array(INTACT), np.array(way)) for way in (1, -1)]
        return np.sort(np.concatenate([self.keys(limits) for limits in both]))

    def count_meshed(self, keys: Array) -> int:
        """Count the limits on branches that lie in a loop."""
        limits = self.decode(keys[keys >= 0])
        topology = self.branches.topology[limits.case]
        own = (
            self.branches.topologies[k].is_radial[limits.branch[topology == k]]
            for k in np.unique(topology)
        )
        return sum(int(np.count_nonzero(~is_radial)) for is_radial in own)

    def worth(self, value: Array) -> Array:
        """Return, by (case, source), what one more of it adds to the sum of `value * flow`."""
        worth = np.zeros((len(value), self.balance.shape[1] + len(self.branches)))
        for topology, cases in self.branches.each_topology():
            if len(priced := cases[value[cases].any(axis=1)]):
                worth[priced] = topology.ptdf.worth(value[priced])
        return worth

    def without(self, cases: Array) -> Grid:
        """Leave out the cases in this mask."""
        flow, shifter, balance = (
            np.where(cases[:, None], -1, a) for a in (self.flow, self.shifter, self.balance)
        )
        return replace(self, flow=flow, shifter=shifter, balance=balance)
