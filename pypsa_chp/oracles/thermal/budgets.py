"""The best response of thermal units with an energy budget, by branch and bound on the recursion.

A *node* fixes some statuses of one unit. Its bound is the Lagrangian relaxation of the budget: the
recursion runs with a multiplier added to the cost of energy. Cutting planes (Kelley, 1960) find the
best multiplier, at which one plan above the budget and one below it are both optimal. If the two
have the same statuses, their mix solves the node. Otherwise it branches on a status that differs.

The nodes of all units take their steps together, as one batch for the compiled kernels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.market.market import Market
from pypsa_chp.market.pooled_budgets import Budgets
from pypsa_chp.oracles.thermal import stage as field
from pypsa_chp.oracles.thermal.oracle import FleetResponse, ReserveCosts, ThermalOracle, WholePlans
from pypsa_chp.tolerances import ROUNDING, TIGHT

ABOVE, BELOW = range(2)  # a node's two plans: with more energy than the budget, and with less
# While a node lacks one of them, its multiplier moves by growing steps, in times the unit's mean
# reduced cost of energy. A node that needs more than the longest cannot meet its budget.
FIRST_STEP, GROWTH, LONGEST_STEP = 0.02, 8.0, 1e6
EARLY = 0.1  # a node branches once its bound could rise by only this share of its gap
BATCH = 4000  # the most nodes in one call of the kernels
MOST_EVALUATIONS = 5000  # of the recursion in one response, for each unit with a budget


@dataclass
class _Nodes:
    """The open nodes. Every array begins with the axis node."""

    budget: Array  # the position in `Budgets`
    may_run: Array  # (node, snapshot)
    may_idle: Array  # (node, snapshot)
    bound: Array  # on the least reduced cost
    multiplier: Array  # to be tried next; positive if it makes energy dearer
    step: Array  # by which that moves while one of the two plans is unknown
    cost: Array  # (node, plan): the reduced cost without the multiplier; NaN if unknown
    excess: Array  # (node, plan): the energy beyond the budget
    dispatch: Array  # (node, plan, snapshot)
    status: Array  # (node, plan, snapshot)

    @classmethod
    def new(cls, may_run: Array, may_idle: Array, multiplier: Array) -> _Nodes:
        """Return one node for each budget, of which nothing is known yet."""
        count, n_snapshots = may_run.shape
        return cls(
            np.arange(count),
            may_run,
            may_idle,
            np.full(count, -np.inf),
            multiplier,
            np.full(count, FIRST_STEP),
            np.full((count, 2), np.nan),
            np.zeros((count, 2)),
            np.zeros((count, 2, n_snapshots)),
            np.zeros((count, 2, n_snapshots), dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.budget)

    def take(self, index: Array | slice) -> _Nodes:
        return _Nodes(*(getattr(self, f.name)[index] for f in fields(self)))

    @staticmethod
    def joined(*parts: _Nodes) -> _Nodes:
        arrays = ([getattr(part, f.name) for part in parts] for f in fields(_Nodes))
        return _Nodes(*map(np.concatenate, arrays))


@dataclass
class _Incumbents:
    """The best plan within each budget so far. Every array begins with the axis budget."""

    cost: Array
    multiplier: Array  # at which it was found
    dispatch: Array  # (budget, snapshot)
    status: Array  # (budget, snapshot)

    def update(self, nodes: _Nodes, cost: Array, dispatch: Array, status: Array) -> None:
        """Take the cheapest of these plans, one for each node, where it is an improvement."""
        better = np.flatnonzero(cost < self.cost[nodes.budget])
        better = better[np.argsort(cost[better], kind="stable")]
        budget, first = np.unique(nodes.budget[better], return_index=True)
        best = better[first]
        self.cost[budget], self.multiplier[budget] = cost[best], nodes.multiplier[best]
        self.dispatch[budget], self.status[budget] = dispatch[best], status[best]


class BudgetOracle(ThermalOracle):
    """A thermal oracle in which some units, with piecewise linear costs, have a budget.

    Their responses are `WholePlans`, since a piece of one plan with the rest of another could break
    the budget. Raises `SolverError` if the search for a response grows too large.
    """

    def __init__(self, market: Market, budgets: Budgets) -> None:
        super().__init__(market)
        self._budgets, self._fleet = budgets, market.fleet.take(budgets.units)
        self._last: _Incumbents | None = None
        self.keys: WholePlans | None = None  # the first responses, which stay the master's keys

    def best_plans(self, reduced_cost: Array) -> FleetResponse:
        best, units = super().best_plans(reduced_cost), self._budgets.units
        plans = best.plans[units]
        whole = WholePlans(units, plans, self._fleet.cost(plans, self._market.program.cost))
        self.keys = self.keys or whole
        best.plans[units] = self.keys.plans
        return replace(best, whole=whole)

    def _best_schedules(self, costs: ReserveCosts) -> tuple[Array, Array, Array]:
        dispatch, status, value = super()._best_schedules(costs)
        if np.isinf(value).any():
            return dispatch, status, value
        budgets, units, last = self._budgets, self._fleet.units, self._last
        energy_cost = np.abs(self._data[budgets.units, :, field.LINEAR]).mean(axis=1) + 1.0
        tolerance = TIGHT * (1 + np.abs(value[budgets.units]))
        search = _BudgetBranching(partial(self._relax, costs), budgets, energy_cost, tolerance)
        if last is not None:  # its commitments give good incumbents at once
            search.run(_Nodes.new(last.status > 0, last.status == 0, last.multiplier))
        search.run(_Nodes.new(units.may_run, units.may_idle, search.best.multiplier.copy()))
        self._last, chosen = search.best, budgets.units
        dispatch[chosen], status[chosen] = search.best.dispatch, search.best.status
        value[chosen] = search.best.cost
        return dispatch, status, value

    def _relax(self, costs: ReserveCosts, nodes: _Nodes) -> tuple[Array, Array, Array]:
        """Return each node's best dispatch and statuses at its multiplier, and their cost."""
        units = self._budgets.units[nodes.budget]
        data = self._data[units]
        data[..., field.LINEAR] += nodes.multiplier[:, None] * self._budgets.weight[nodes.budget]
        data[..., field.MAY_RUN], data[..., field.MAY_IDLE] = nodes.may_run, nodes.may_idle
        return self._run(np.arange(len(nodes)), data, costs, units)


@dataclass
class _BudgetBranching:
    """The search at one set of prices, which leaves its result in `best`."""

    relax: Callable[[_Nodes], tuple[Array, Array, Array]]
    budgets: Budgets
    energy_cost: Array  # (budget,): the scale of the multiplier
    tolerance: Array  # (budget,): by which a node must be able to beat the incumbent

    def __post_init__(self) -> None:
        shape = self.budgets.weight.shape
        self.best = _Incumbents(
            np.full(shape[0], np.inf), np.zeros(shape[0]), np.zeros(shape), np.zeros(shape)
        )

    def run(self, nodes: _Nodes) -> None:
        """Search below these nodes until none is left."""
        evaluations_left = MOST_EVALUATIONS * len(self.budgets.units)
        while len(nodes := self._promising(nodes)):
            batch, waiting = nodes.take(slice(BATCH)), nodes.take(slice(BATCH, None))
            if (evaluations_left := evaluations_left - len(batch)) < 0:
                raise SolverError("The search for a plan within an energy budget grew too large.")
            batch = self._promising(self._evaluated(batch))
            has_both = ~np.isnan(batch.cost.sum(axis=1))
            undecided, children = self._mixed(batch.take(has_both))
            lacking = _Nodes.joined(*children, batch.take(~has_both))
            nodes = _Nodes.joined(self._stepped(lacking), undecided, waiting)

    def _promising(self, nodes: _Nodes) -> _Nodes:
        may_gain = nodes.bound < (self.best.cost - self.tolerance)[nodes.budget]
        return nodes.take(may_gain & (nodes.step <= LONGEST_STEP))

    def _evaluated(self, nodes: _Nodes) -> _Nodes:
        """Solve the relaxations. Each raises its node's bound, and replaces one of its plans."""
        dispatch, status, value = self.relax(nodes)
        energy = (self.budgets.weight[nodes.budget] * dispatch).sum(axis=1)
        least, most = self.budgets.least[nodes.budget], self.budgets.most[nodes.budget]
        nearest, multiplier = np.clip(energy, least, most), nodes.multiplier
        excess = energy - np.select([multiplier > 0, multiplier < 0], [most, least], nearest)
        cost = value - multiplier * energy
        is_within = np.abs(energy - nearest) <= ROUNDING * (1 + np.abs(nearest))
        self.best.update(nodes, np.where(is_within, cost, np.inf), dispatch, status)
        place = np.arange(len(nodes)), np.where(excess > 0, ABOVE, BELOW)
        nodes.cost[place], nodes.excess[place] = cost, excess
        nodes.dispatch[place], nodes.status[place] = dispatch, status
        return replace(nodes, bound=np.maximum(nodes.bound, cost + multiplier * excess))

    def _mixed(self, nodes: _Nodes) -> tuple[_Nodes, list[_Nodes]]:
        """Mix each node's two plans to meet the budget, at a cost that no bound can exceed.

        Return the nodes that go on to the multiplier at which those two cost the same, and the
        children of the others.
        """
        span = nodes.excess[:, ABOVE] - nodes.excess[:, BELOW]
        share = np.column_stack([-nodes.excess[:, BELOW], nodes.excess[:, ABOVE]]) / span[:, None]
        cost = (share * nodes.cost).sum(axis=1)
        dispatch = (share[..., None] * nodes.dispatch).sum(axis=1)
        is_whole = (nodes.status[:, ABOVE] == nodes.status[:, BELOW]).all(axis=1)
        nodes = replace(nodes, multiplier=(nodes.cost[:, BELOW] - nodes.cost[:, ABOVE]) / span)
        self.best.update(nodes, np.where(is_whole, cost, np.inf), dispatch, nodes.status[:, ABOVE])
        gap = np.nan_to_num(self.best.cost[nodes.budget] - cost, posinf=0.0)
        is_final = cost - nodes.bound <= np.maximum(self.tolerance[nodes.budget], EARLY * gap)
        return nodes.take(~is_final), _children(nodes.take(is_final & ~is_whole))

    def _stepped(self, nodes: _Nodes) -> _Nodes:
        """Move each multiplier towards the plan that its node lacks. It halts at 0 on its way."""
        direction = np.where(np.isnan(nodes.cost[:, BELOW]), 1.0, -1.0)
        moved = nodes.multiplier + direction * nodes.step * self.energy_cost[nodes.budget]
        moved[moved * nodes.multiplier < 0] = 0.0
        moved[(moved > 0) & np.isinf(self.budgets.most[nodes.budget])] = 0.0
        moved[(moved < 0) & np.isinf(self.budgets.least[nodes.budget])] = 0.0
        return replace(nodes, multiplier=moved, step=GROWTH * nodes.step)


def _children(nodes: _Nodes) -> list[_Nodes]:
    """Branch on the middle one of the statuses that differ. Each child keeps one of the plans."""
    n_differing = np.cumsum(nodes.status[:, ABOVE] != nodes.status[:, BELOW], axis=1)
    every = np.arange(len(nodes))
    place = every, np.argmax(2 * n_differing >= n_differing[:, -1:], axis=1)
    children = []
    for kept, lost in ((ABOVE, BELOW), (BELOW, ABOVE)):
        child, is_on = nodes.take(every), nodes.status[:, kept][place]
        child.may_run[place], child.may_idle[place] = is_on, ~is_on
        child.cost[:, lost], child.step[:] = np.nan, FIRST_STEP
        children.append(child)
    return children
