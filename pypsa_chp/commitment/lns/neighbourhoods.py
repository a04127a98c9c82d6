"""Choose the columns that one attempt may change.

A neighbourhood lies in a span of snapshots. The statuses of least regret are free there, often
those of units with like prices, which puts them near one another on the grid. So is the dispatch of
those units, that of the others nearest to the margin, and all reserve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, pick
from pypsa_chp.commitment.reduced_costs import Guide
from pypsa_chp.market.compact import Compact
from pypsa_chp.market.market import DISPATCH, STATUS
from pypsa_chp.tolerances import FEASIBILITY

MARGIN = 1  # snapshots on either side of a span in which dispatch may adapt
MOVERS, MOVERS_PER_LIMIT = 40, 4  # participants in one snapshot whose dispatch may change
LOCAL = 0.7  # the share of neighbourhoods that keep to one area, where prices differ
BUILDING_REACH = 4  # from which on everyone's capacity may change
STEP = 1e-3  # MW; the move by which a marginal cost is measured


@dataclass(frozen=True)
class Span:
    first: int
    stop: int

    def holds(self, snapshot: Array, margin: int = 0) -> Array:
        """Flag the snapshots inside, and -1, which stands for all."""
        return (snapshot < 0) | (snapshot >= self.first - margin) & (snapshot < self.stop + margin)


class Neighbourhoods:
    """Points are those of an elastic program, with slacks in the system-wide `slack_rows`."""

    def __init__(self, compact: Compact, guide: Guide, slack_rows: Array) -> None:
        market = compact.market
        self._market, self._guide, self._is_integer = market, guide, compact.program.integer
        self._owner, self._snapshot, self._pauses = (
            compact.owner,
            compact.snapshot,
            compact.category_columns,
        )
        self._slack_snapshot = market.layout.rows["snapshot"].to_numpy()[slack_rows]
        self._reserves = market.layout.reserves.held[market.layout.reserves.held >= 0]
        self._dispatch = market.layout.by_participant("p")
        self._n_scenarios, _, self.n_snapshots = self._dispatch.shape
        earned = pick(market.program.cost - guide.cost, self._dispatch).sum(axis=0)
        self._prices = np.pad(earned, ((0, 1), (0, 0)))  # by (owner, snapshot)
        limits = guide.hull.limits
        binding = self._market.snapshots_of_limits(limits.keys[limits.duals != 0])
        per_limit = MOVERS_PER_LIMIT * np.bincount(binding, minlength=self.n_snapshots)
        self._movers = MOVERS * self._n_scenarios + per_limit
        self._regret = self._likely_regrets()

    def _likely_regrets(self) -> Array:
        """Only thermal units have known regrets. Others that are decided get a typical one."""
        guide, owner = self._guide, self._owner[self._guide.columns]
        known = guide.regret[np.isfinite(guide.regret) & (guide.regret > 0)]
        stands = np.isin(owner, [*self._market.fleet.owner, *owner[: guide.fractional]])
        return np.where(stands, guide.regret, np.median(known) if len(known) else 1.0)

    def limits_in(self, span: Span, keys: Array) -> Array:
        return keys[(keys < 0) | span.holds(self._market.snapshots_of_limits(keys), MARGIN)]

    def short_snapshots(self, x: Array) -> Array:
        """Return the snapshots in which a point uses slacks; -1 for those over all."""
        return np.unique(self._slack_snapshot[x[len(self._owner) :] > FEASIBILITY])

    def candidates(self, span: Span, spare: float) -> Array:
        """Return the guide's positions of the decisions in a span with a regret below `spare`."""
        guide = self._guide
        return np.flatnonzero(span.holds(self._snapshot[guide.columns]) & (guide.regret < spare))

    def decisions(
        self, x: Array, candidates: Array, count: int, random: np.random.Generator | None = None
    ) -> Array:
        """Return the integer columns of `count` candidates: the likeliest, or a draw of them."""
        guide = self._guide
        columns = guide.columns[candidates]
        if len(columns) <= count:
            return columns
        owner = self._owner[columns]
        in_doubt = (x[columns] != guide.anchor[candidates]) | (candidates < guide.fractional)
        regret = np.where(in_doubt, 0.0, self._regret[candidates])
        # Regrets below this one hardly differ, so that chance can decide among them.
        others = np.sort(regret[~in_doubt])
        small = FEASIBILITY + (others[min(count // 3, len(others) - 1)] if len(others) else 1.0)
        rank = np.where(in_doubt, small / 3, regret + small)
        if random is not None:
            rank *= np.exp(random.normal(0, random.random(), len(self._prices)))[owner]
            if in_doubt.any() and random.random() < LOCAL:
                rank *= self._remoteness(columns, random.choice(owner[in_doubt]))
        return columns[np.lexsort((owner, rank))[:count]]

    def _remoteness(self, columns: Array, centre: int) -> Array:
        """Weigh columns by how much their owners' prices differ from those of the centre."""
        prices = self._prices[:, np.unique(self._snapshot[columns])]
        distance = np.abs(prices - prices[centre]).sum(axis=1)[self._owner[columns]]
        return (0.1 + distance / max(np.median(distance), FEASIBILITY)) ** 2

    def free(self, x: Array, span: Span, decisions: Array, reach: float) -> Array:
        """Return these integer columns, and those that may change with them, times `reach`."""
        market, deciding = self._market, self._owner[decisions]
        moves = np.pad(self._near_margin(x, reach), (0, 1))  # the network, and the snapshot -1
        moves[market.row_owner[market.row_owner >= 0]] = moves[deciding] = moves[-1] = True
        moves[:, -1] = moves.any(axis=1)
        free = moves[self._owner, self._snapshot] & span.holds(self._snapshot, MARGIN)
        free &= ~self._is_integer
        free[self._pauses] = np.isin(self._owner[self._pauses], deciding)
        free[self._reserves] = span.holds(self._snapshot[self._reserves], MARGIN)
        if reach < BUILDING_REACH:  # a capacity ties all snapshots together, which slows pivots
            free[market.investments] &= np.isin(self._owner[market.investments], deciding)
        free[decisions] = True
        slacks = (x[len(free) :] > 0) & span.holds(self._slack_snapshot)
        return np.flatnonzero(np.append(free, slacks))

    def _near_margin(self, x: Array, reach: float) -> Array:
        """Flag, by (participant, snapshot), those who lose least if they move."""
        loss = pick(self._losses(x), self._dispatch, np.inf).min(axis=0)
        rank = np.argsort(np.argsort(loss, axis=0, kind="stable"), axis=0)
        near = (rank < reach * self._movers) & np.isfinite(loss)
        # A ramp lets a unit move only if it may also move just before and after.
        padded = np.pad(near, ((0, 0), (1, 1)))
        return near | padded[:, :-2] | padded[:, 2:]

    def _losses(self, x: Array) -> Array:
        """Return what each column loses at the hull prices per MW that it moves the cheaper way."""
        program, fleet, units = self._market.program, self._market.fleet, self._market.fleet.units
        x = x[: program.n_columns]
        rising = self._guide.cost + 2 * program.quadratic * x
        falling, lower, upper = -rising, program.lower.copy(), program.upper.copy()
        columns, plan = fleet.columns[..., DISPATCH], fleet.plan(x)
        output, on = plan[..., DISPATCH], plan[..., STATUS]
        lower[columns], upper[columns] = units.lower * on, units.upper * on
        now = units.cost(output, on)
        rising[columns] += (units.cost(output + STEP, on) - now) / STEP
        falling[columns] += (units.cost(output - STEP, on) - now) / STEP
        rising[x > upper - STEP], falling[x < lower + STEP] = np.inf, np.inf
        return np.minimum(rising, falling)
