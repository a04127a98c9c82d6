"""Choose the columns that one sub-MIP may change.

Within an interval of snapshots, the decisions of least reduced cost are free. Often those of owners
with similar prices are preferred, as these lie near one another on the grid. Also free are the
dispatch of those owners, that of the participants nearest to the margin, all reserve, and the
slacks in use.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import EVERY, NETWORK, SYSTEM, Array, pick
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.market.market import DISPATCH, STATUS
from pypsa_chp.tolerances import FEASIBILITY

MARGIN = 1  # snapshots on either side of an interval in which the dispatch is free too
# Marginal participants whose dispatch is free in a snapshot: per scenario, and per binding limit.
MARGINAL, MARGINAL_PER_LIMIT = 40, 4
LOCAL = 0.7  # the share of random neighbourhoods that keep to one price area
INVESTMENT_REACH = 20  # the reach from which capacities are free also for owners without decisions
STEP = 1e-3  # MW; the finite difference by which a marginal cost is measured


@dataclass(frozen=True)
class Interval:
    """The snapshots from `first` up to, but not including, `stop`."""

    first: int
    stop: int

    def contains(self, snapshot: Array, margin: int = 0) -> Array:
        """Flag the snapshots inside or within `margin` of the interval. `EVERY` is inside."""
        is_inside = (snapshot >= self.first - margin) & (snapshot < self.stop + margin)
        return is_inside | (snapshot == EVERY)


class NeighbourhoodBuilder:
    """Picks columns around a point `x` of an elastic program, which has slacks in `slack_rows`."""

    def __init__(self, compact: CompactMilp, ranking: DecisionRanking, slack_rows: Array) -> None:
        market, limits = compact.market, ranking.hull.limits
        self._compact, self._market, self._ranking = compact, market, ranking
        self._owner, self._snapshot = compact.owner, compact.snapshot
        self._slack_snapshot = market.layout.rows["snapshot"].to_numpy()[slack_rows]
        self._reserves = market.layout.reserves.held[market.layout.reserves.held >= 0]
        self._dispatch = market.layout.by_participant("p")  # (scenario, participant, snapshot)
        n_scenarios, _, self.n_snapshots = self._dispatch.shape
        revenue = pick(market.program.cost - ranking.priced_cost, self._dispatch).sum(axis=0)
        self._prices = np.pad(revenue, ((0, 1), (0, 0)))  # (owner, snapshot), per MW of dispatch
        binding = market.snapshots_of_limits(limits.keys[limits.duals != 0])
        n_binding = np.bincount(binding, minlength=self.n_snapshots)
        self._n_marginal = MARGINAL * n_scenarios + MARGINAL_PER_LIMIT * n_binding
        self._reduced_cost = self._estimated_reduced_costs()
        self._ranked_at = self._margin_rank = np.zeros(0)

    def _estimated_reduced_costs(self) -> Array:
        """Give the thermal units' median to the other owners that have no fractional decision."""
        cost, owner = self._ranking.reduced_cost, self._owner[self._ranking.columns]
        known = cost[np.isfinite(cost) & (cost > 0)]
        is_kept = np.isin(owner, [*self._market.fleet.owner, *owner[: self._ranking.n_fractional]])
        return np.where(is_kept, cost, np.median(known) if len(known) else 1.0)

    def limits_in(self, interval: Interval, keys: Array) -> Array:
        """Keep the keys of the limits in the interval or its margin, and of all side rows."""
        return keys[(keys < 0) | interval.contains(self._market.snapshots_of_limits(keys), MARGIN)]

    def snapshots_with_slacks(self, x: Array) -> Array:
        """Return the snapshots in which a point uses slacks; `EVERY` for a row that spans all."""
        return np.unique(self._slack_snapshot[x[len(self._owner) :] > FEASIBILITY])

    def span(self, columns: Array) -> Interval:
        """Return the shortest interval that contains these columns."""
        snapshot = self._snapshot[columns]
        if (snapshot == EVERY).any():
            return Interval(0, self.n_snapshots)
        return Interval(int(snapshot.min()), int(snapshot.max()) + 1)

    def candidates(self, interval: Interval, below: float = np.inf) -> Array:
        """Return the ranks of the interval's decisions whose reduced cost is `below` an amount."""
        is_inside = interval.contains(self._snapshot[self._ranking.columns])
        return np.flatnonzero(is_inside & (self._ranking.reduced_cost < below))

    def decisions(
        self, x: Array, candidates: Array, count: int, random: np.random.Generator | None = None
    ) -> Array:
        """Return the columns of the `count` candidates that are most likely worth changing.

        First come those in doubt, which are fractional in the hull solution or not at their best
        value in `x`. The others follow by reduced cost. `random` perturbs the order by owner.
        """
        ranking, columns = self._ranking, self._ranking.columns[candidates]
        if len(columns) <= count:
            return columns
        owner = self._owner[columns]
        is_fractional = candidates < ranking.n_fractional
        in_doubt = is_fractional | (x[columns] != ranking.best_value[candidates])
        cost = self._reduced_cost[candidates]
        # Adding this amount evens out the low reduced costs, so that chance can decide among them.
        others = np.sort(cost[~in_doubt])
        floor = FEASIBILITY + (others[min(count // 3, len(others) - 1)] if len(others) else 1.0)
        score = np.where(in_doubt, floor / 3, cost + floor)
        if random is not None:
            score *= np.exp(random.normal(0, random.random(), len(self._prices)))[owner]
            if in_doubt.any() and random.random() < LOCAL:
                score *= self._remoteness(columns, random.choice(owner[in_doubt]))
        return columns[np.lexsort((owner, score))[:count]]

    def _remoteness(self, columns: Array, centre: int) -> Array:
        """Weigh columns by how much their owners' prices differ from the owner `centre`'s."""
        prices = self._prices[:, np.unique(self._snapshot[columns])]
        distance = np.abs(prices - prices[centre]).sum(axis=1)[self._owner[columns]]
        return (0.1 + distance / max(np.median(distance), FEASIBILITY)) ** 2

    def free_columns(self, x: Array, interval: Interval, decisions: Array, reach: float) -> Array:
        """Return the integer columns `decisions`, and the continuous ones that are free with them.

        `reach` multiplies the number of marginal participants whose dispatch is free.
        """
        market, categories = self._market, self._compact.category_columns
        deciding, with_rows = self._owner[decisions], market.row_owner[market.row_owner != SYSTEM]
        may_move = np.pad(self._near_margin(x, reach), (0, 1))  # (owner, snapshot or `EVERY`)
        may_move[with_rows] = may_move[deciding] = may_move[NETWORK] = True
        may_move[:, EVERY] = may_move.any(axis=1)
        free = may_move[self._owner, self._snapshot] & interval.contains(self._snapshot, MARGIN)
        free &= ~self._compact.program.integer
        free[categories] = np.isin(self._owner[categories], deciding)
        free[self._reserves] = interval.contains(self._snapshot[self._reserves], MARGIN)
        if reach < INVESTMENT_REACH:  # a capacity links all snapshots, which slows pivots
            free[market.investments] &= np.isin(self._owner[market.investments], deciding)
        free[decisions] = True
        slacks = (x[len(free) :] > 0) & interval.contains(self._slack_snapshot)
        return np.flatnonzero(np.append(free, slacks))

    def _near_margin(self, x: Array, reach: float) -> Array:
        """Flag, (participant, snapshot), those who lose least if their dispatch moves."""
        if self._ranked_at is not x:  # most sub-MIPs start from the same point as the last
            loss = pick(self._marginal_losses(x), self._dispatch, np.inf).min(axis=0)
            rank = np.argsort(np.argsort(loss, axis=0, kind="stable"), axis=0)
            self._ranked_at, self._margin_rank = x, np.where(np.isfinite(loss), rank, np.inf)
        near = self._margin_rank < reach * self._n_marginal
        # A ramp lets a unit move only if it may also move just before and after.
        padded = np.pad(near, ((0, 0), (1, 1)))
        return near | padded[:, :-2] | padded[:, 2:]

    def _marginal_losses(self, x: Array) -> Array:
        """Return the profit that each of the market's columns loses per MW that it moves.

        That is at the hull prices and in the cheaper direction; infinite if bounds bar both.
        """
        program, fleet, units = self._market.program, self._market.fleet, self._market.fleet.units
        x = x[: program.n_columns]
        rising = self._ranking.priced_cost + 2 * program.quadratic * x
        falling, lower, upper = -rising, program.lower.copy(), program.upper.copy()
        columns, plan = fleet.columns[..., DISPATCH], fleet.plan(x)
        output, on = plan[..., DISPATCH], plan[..., STATUS]
        lower[columns], upper[columns] = units.lower * on, units.upper * on
        cost = units.cost(output, on)
        rising[columns] += (units.cost(output + STEP, on) - cost) / STEP
        falling[columns] += (units.cost(output - STEP, on) - cost) / STEP
        rising[x > upper - STEP], falling[x < lower + STEP] = np.inf, np.inf
        return np.minimum(rising, falling)
