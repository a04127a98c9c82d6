"""Branch and bound without cutting planes, for small MILPs with a tight relaxation.

HiGHS's own search starts its first LP cold, and then separates cuts. On dense rows, such as a
grid's limits, that takes ten times as long as the few nodes that such a MILP needs.

This search dives from each node until it is pruned, and then resumes at the node of least bound. It
branches by pseudocosts, and fixes columns by their reduced costs.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.backends.warm_lp import WarmLp
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import TIGHT

DOWN, UP = range(2)
DIVES_UP = 0.3  # from this fraction on; a unit too many is easier to make up for than one too few


@dataclass(order=True)
class _Node:
    """Bounds on the integer columns. Nodes are ordered by `bound`, which is their parent's cost."""

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    basis: Any = field(default=None, compare=False)  # the parent's, unless the LP still has that
    # The branch that led here: its direction, its integer column, and how far it moved that.
    branch: tuple[int, int, float] | None = field(default=None, compare=False)


class _Pseudocosts:
    """The mean rise in cost for each step of an integer column, by direction.

    A column that has not been branched on gets the others' mean, in proportion to its largest
    coefficient, which for a status is the size of its unit.
    """

    def __init__(self, sizes: Array) -> None:
        self._sizes = sizes
        self._total, self._count = np.zeros((2, 2, len(sizes)))

    def record(self, branch: tuple[int, int, float], rise: float) -> None:
        direction, column, distance = branch
        self._total[direction, column] += max(rise, 0.0) / distance
        self._count[direction, column] += 1

    def best(self, columns: Array, fraction: Array) -> int:
        """Return the one of these columns with the largest product of its two expected rises."""
        total, count = self._total, self._count
        per_size = (total / self._sizes).sum(axis=1) / np.maximum(count.sum(axis=1), 1) + TIGHT
        cost = np.where(count > 0, total / np.maximum(count, 1), per_size[:, None] * self._sizes)
        rise = cost[:, columns] * [fraction, 1 - fraction]
        return int(columns[np.maximum(rise, 1e-6 * rise.max()).prod(axis=0).argmax()])


class BranchAndBound:
    """The search for a point of a MILP that beats the feasible point `start` by the relative `gap`.

    The integer columns' bounds must be whole numbers.
    """

    def __init__(
        self,
        program: Program,
        gap: float,
        start: Array | None,
        deadline: Deadline,
        work_limit: WorkLimit,
    ) -> None:
        self._program, self._gap, self._work_limit = program, gap, work_limit
        self._integer = integer = np.flatnonzero(program.integer)
        self._lp = WarmLp(program, start, deadline, work_limit)
        sizes = np.ones(program.n_columns)
        np.maximum.at(sizes, program.matrix.indices, np.abs(program.matrix.data))
        self._pseudocosts = _Pseudocosts(sizes[integer])
        self._open = [_Node(-np.inf, program.lower[integer], program.upper[integer])]
        self._best = Solution("limit", start, np.inf if start is None else program.value(start))
        self._root: Solution | None = None

    @property
    def _cutoff(self) -> float:
        """The cost from which a node is of no interest."""
        cost = self._best.objective
        return cost - max(self._gap * abs(cost), TIGHT) if cost < np.inf else cost

    def run(self, most_nodes: int, most_open: float = np.inf) -> Solution:
        """Search until so many nodes are solved, or more than `most_open` are waiting.

        The point returned has `duals` unless it is the start.
        """
        diving: _Node | None = None
        for _ in range(most_nodes):
            if self._work_limit.is_over or (node := diving or self._next_open()) is None:
                break
            diving = self._solve(node)
            has_failed = diving is node
            if has_failed or sum(other.bound < self._cutoff for other in self._open) > most_open:
                break
        bounds = [node.bound for node in (*self._open, diving) if node is not None]
        if min(bounds, default=np.inf) < self._cutoff:
            return replace(self._best, bound=min(bounds), reason="Node limit reached")
        if self._best.x is None:
            return Solution("infeasible")
        return replace(self._best, status="optimal", bound=self._cutoff)

    def narrowed(self) -> Program:
        """Return the MILP with the integers fixed that the first LP's reduced costs allow.

        It keeps the best point, and every point that beats that by the gap.
        """
        program, integer, best = self._program, self._integer, self._best.x
        if self._root is None or self._root.x is None or best is None:
            return program
        agrees = np.abs(self._root.x[integer] - best[integer]) <= TIGHT
        fixed = integer[agrees & (np.abs(self._fixing_costs(self._root)) > 0)]
        return program.fixed(fixed, np.round(best[fixed]))

    def _next_open(self) -> _Node | None:
        if not self._open or self._open[0].bound >= self._cutoff:
            return None
        node = heapq.heappop(self._open)
        if node.basis is not None:
            self._lp.restore(node.basis)
        return node

    def _fixing_costs(self, found: Solution) -> Array:
        """Return the integer columns' reduced costs where a step would reach the cutoff, else 0."""
        assert found.duals is not None
        reduced_cost = self._program.reduced_cost(found.duals)[self._integer]
        return reduced_cost * (found.objective + np.abs(reduced_cost) >= self._cutoff)

    def _solve(self, node: _Node) -> _Node | None:
        """Solve a node's LP. Return the child to dive into, or the node itself at a limit."""
        self._lp.set_bounds(self._integer, node.lower, node.upper)
        found = self._lp.solve_below(self._cutoff)
        if found.status in ("limit", "unbounded"):
            return node
        self._root = self._root or found
        if node.branch and (cost := min(found.objective, self._best.objective)) < np.inf:
            self._pseudocosts.record(node.branch, cost - node.bound)
        if found.x is None:
            return None
        value = np.clip(found.x[self._integer], node.lower, node.upper)
        if not len(fractional := np.flatnonzero(np.abs(value - np.round(value)) > TIGHT)):
            found.x[self._integer] = np.round(value)
            self._best = replace(found, status="limit")
            return None
        fixing_cost = self._fixing_costs(found)
        lower = np.where(fixing_cost < 0, node.upper, node.lower)
        upper = np.where(fixing_cost > 0, node.lower, node.upper)
        column = self._pseudocosts.best(fractional, value[fractional] % 1)
        fraction, is_column = value[column] % 1, np.arange(len(value)) == column
        below = np.where(is_column, np.floor(value), upper)
        above = np.where(is_column, np.ceil(value), lower)
        down = _Node(found.objective, lower, below, branch=(DOWN, column, fraction))
        up = _Node(found.objective, above, upper, branch=(UP, column, 1 - fraction))
        first, second = (up, down) if fraction >= DIVES_UP else (down, up)
        heapq.heappush(self._open, replace(second, basis=self._lp.saved_basis()))
        return first
