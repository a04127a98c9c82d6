"""The branches' columns in a program, and the flow limits that the program leaves out.

For branch l, in either direction, a limit is the row

    direction * (flow[l] + LODF[l, k] * flow[k]) + loss[l] - overload[l] <= limit[l]

The LODF term is there only after the outage of a branch k. The limit is the emergency rating if one
applies, and otherwise `rating + usable * capacity`. A soft cell has one overload column, which all
its limits share, so only its largest overload is paid for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, dot, pick, rows_of
from pypsa_chp.grid.branches import Branches
from pypsa_chp.grid.limits import BOUND, DIRECTIONS, INTACT, Limits
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

DEGREE = np.pi / 180  # in radians; the unit of a phase shift's column


@dataclass(frozen=True)
class Loading:
    """Each cell's tightest limit, among those after outages and a soft normal rating.

    The arrays are (case, branch). The bounds of the flows' columns are not considered.
    """

    excess: Array  # MW above that limit; minus infinity for a hard cell that is near none
    condition: Array  # the branch that is lost, or `INTACT`
    flow: Array  # MW under that condition


@dataclass(frozen=True)
class Grid:
    """The branches, and where their variables stand in a program.

    The program has neither the limits after outages, nor the soft ratings with their overloads. If
    the grid `uses_ptdf`, the program also lacks Kirchhoff's voltage law, which the PTDF replaces.
    Positions are `ABSENT` where the program has no such column or row.
    """

    branches: Branches
    flow: Array  # (case, branch): the column of the flow
    shifter: Array  # (case, branch): the column of a phase shift that the market chooses
    loss: Array  # (case, branch): the column of the loss
    capacity: Array  # (case, branch): the column of an extendable capacity
    balance: Array  # (case, bus): the row of the nodal balance
    uses_ptdf: bool

    @cached_property
    def has_limits(self) -> bool:
        """Whether any limit must be added lazily. If not, the program is complete as it is."""
        branches = self.branches
        after_outages = branches.has_outages and not np.isinf(branches.emergency).all()
        return bool(self.uses_ptdf or after_outages or branches.is_soft.any())

    def decode(self, keys: Array) -> Limits:
        return Limits.of(keys, len(self.branches))

    def keys(self, limits: Limits) -> Array:
        return limits.keys(len(self.branches))

    def during(self, cases: Array, position: Array) -> Grid:
        """Return the grid of some cases, for a program of the network's own columns.

        Column j has moved to `position[j]` in that program, which has no nodal balances.
        """
        moved = np.append(position, ABSENT)
        flow, shifter, loss, capacity = (
            moved[a[cases]] for a in (self.flow, self.shifter, self.loss, self.capacity)
        )
        branches, balance = self.branches.during(cases), np.full_like(self.balance[cases], ABSENT)
        return Grid(branches, flow, shifter, loss, capacity, balance, self.uses_ptdf)

    def without(self, cases: Array) -> Grid:
        """Return the grid with no flows, phase shifts or balances in the cases of this mask."""
        flow, shifter, balance = (
            np.where(cases[:, None], ABSENT, a) for a in (self.flow, self.shifter, self.balance)
        )
        return replace(self, flow=flow, shifter=shifter, balance=balance)

    def loading(self, x: Array, margin: float = 0.0) -> Loading:
        """Run the contingency analysis of a point with flows.

        An outage is reported once it brings a flow within `margin` of its limit, as a share of it.
        """
        branches, flow, loss = self.branches, pick(x, self.flow), pick(x, self.loss)
        normal = branches.rating + branches.usable * pick(x, self.capacity) - loss
        present = self.flow >= 0
        excess = np.where(present & branches.is_soft, np.abs(flow) - normal, -np.inf)
        condition, worst = np.full(flow.shape, INTACT), flow.copy()
        emergency = np.where(np.isnan(branches.emergency), normal, branches.emergency - loss)
        emergency = np.where(present, emergency, np.inf)
        for topology, cases in branches.each_topology():
            if len(topology.lost):
                limit = emergency[cases]
                # An outage counts only if its excess is larger than that of the intact grid.
                with np.errstate(invalid="ignore"):
                    threshold = np.fmax(limit * (1 - margin), limit + excess[cases] + TIGHT)
                after, lost = topology.lodf.worst(flow[cases], threshold)
                excess[cases] = np.where(lost == INTACT, excess[cases], np.abs(after) - limit)
                condition[cases], worst[cases] = lost, np.where(lost == INTACT, flow[cases], after)
        return Loading(excess, condition, worst)

    def overload(self, x: Array, loading: Loading | None = None) -> Array:
        """Return the largest overload in MW, (case, branch), over the intact grid and all outages.

        It is zero for hard cells. Passing the point's `loading` saves computing it again.
        """
        if not self.branches.is_soft.any():
            return np.zeros(self.flow.shape)
        excess = (loading or self.loading(x)).excess
        return np.where(self.branches.is_soft & (excess > TIGHT), excess, 0.0)

    def overload_cost(self, x: Array, loading: Loading | None = None) -> float:
        soft = self.branches.is_soft
        return dot(self.overload(x, loading)[soft], self.branches.overload_cost[soft])

    def rows(self, keys: Array, program: Program) -> tuple[sp.csr_array, Array]:
        """Return these limits as `matrix @ x <= upper`, in MW, without their overloads."""
        branches, limits = self.branches, self.decode(keys)
        cell, direction, is_bound = limits.cell, limits.direction, limits.condition == BOUND
        flow, is_outage = self.flow[cell], limits.condition >= 0
        has_emergency = is_outage & ~np.isnan(branches.emergency[cell])
        lost_flow = np.where(is_outage, self.flow[limits.case, limits.condition], ABSENT)
        capacity = np.where(is_bound | has_emergency, ABSENT, self.capacity[cell])
        terms = (
            (flow, direction),
            (lost_flow, direction * self._lodf(limits)),
            (np.where(is_bound, ABSENT, self.loss[cell]), np.ones(len(keys))),
            (capacity, -branches.usable[cell]),
        )
        bound = np.where(direction > 0, program.upper[flow], -program.lower[flow])
        rating = np.where(has_emergency, branches.emergency[cell], branches.rating[cell])
        return rows_of(terms, program.n_columns), np.where(is_bound, bound, rating)

    def _lodf(self, limits: Limits) -> Array:
        """Return the LODF of each limit's branch for its outage, or zero if it has none."""
        factors = np.zeros(len(limits.case))
        topology = np.where(limits.condition >= 0, self.branches.topology[limits.case], ABSENT)
        for number in np.unique(topology[topology >= 0]):
            chosen, lodf = topology == number, self.branches.topologies[number].lodf
            factors[chosen] = lodf.factors(limits.branch[chosen], limits.condition[chosen])
        return factors

    def overload_cells(self, keys: Array) -> Array:
        """Return the flat cell whose overload relaxes each limit, or `ABSENT` for a hard limit."""
        if not self.branches.is_soft.any():
            return np.full(len(keys), ABSENT)
        limits = self.decode(np.maximum(keys, 0))
        is_soft = (keys >= 0) & (limits.condition != BOUND) & self.branches.is_soft[limits.cell]
        return np.where(is_soft, limits.case * len(self.branches) + limits.branch, ABSENT)

    def with_overloads(self, program: Program, keys: Array) -> tuple[Program, Array]:
        """Append overload columns to a program whose last rows are these limits.

        Also return the flat cell of each new column.
        """
        cell = self.overload_cells(keys)
        soft = np.flatnonzero(cell >= 0)
        cells, column = np.unique(cell[soft], return_inverse=True)
        places = program.n_rows - len(keys) + soft, column
        entries = sp.csr_array((-np.ones(len(column)), places), (program.n_rows, len(cells)))
        cost = self.branches.overload_cost.ravel()[cells]
        return program.with_columns(np.zeros(len(cells)), np.inf, cost, entries=entries), cells

    def soft_ratings(self) -> Array:
        """Return the keys of the normal ratings that may be exceeded, in both directions."""
        branches = self.branches
        case, branch = np.nonzero((self.flow >= 0) & branches.is_soft & (branches.rating < np.inf))
        limits = Limits(case[:, None], branch[:, None], np.array(INTACT), np.array(DIRECTIONS))
        return self.keys(limits).ravel()

    def count_meshed(self, keys: Array) -> int:
        """Count the limits on branches that lie in a loop."""
        limits, count = self.decode(keys[keys >= 0]), 0
        topology = self.branches.topology[limits.case]
        for number in np.unique(topology):
            is_radial = self.branches.topologies[number].is_radial
            count += int(np.count_nonzero(~is_radial[limits.branch[topology == number]]))
        return count

    def times_ptdf(self, value: Array) -> Array:
        """Return `value @ PTDF`, (case, source), for a value per MW of flow, (case, branch)."""
        product = np.zeros((len(value), self.balance.shape[1] + len(self.branches)))
        for topology, cases in self.branches.each_topology():
            if len(priced := cases[value[cases].any(axis=1)]):
                product[priced] = topology.ptdf.times_ptdf(value[priced])
        return product
