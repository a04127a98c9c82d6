"""Improve the best point by attempts in its neighbourhoods, side by side.

Outcomes are taken in the order in which the attempts were set up, and only work is counted, never
seconds. So the course of the search depends neither on the machine's speed nor on its cores.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from pypsa_chp.commitment.incumbent import Board, Point
from pypsa_chp.commitment.lns.neighbourhoods import Neighbourhoods
from pypsa_chp.commitment.lns.selection import Plan, Planner
from pypsa_chp.commitment.lns.stall import Stall
from pypsa_chp.commitment.lns.sub_mip import Outcome, Task
from pypsa_chp.commitment.reduced_costs import Guide
from pypsa_chp.commitment.rounding import Elastic
from pypsa_chp.commitment.thread_pool import Lanes
from pypsa_chp.compiling import wait_for
from pypsa_chp.market.compact import Compact
from pypsa_chp.solvers.solver import Deadline

# An attempt is solved to this share of the present gap, within these shares of the cost.
ACCURACY, FINEST, COARSEST = 0.01, 2e-6, 1e-4
MOST_WORK = 20.0  # of one attempt


class Improver:
    """Starts from the board's schedule, or else from the point of the elastic program."""

    def __init__(
        self, compact: Compact, guide: Guide, elastic: Elastic, board: Board, lanes: Lanes
    ) -> None:
        self._ground, self._size = elastic.ground, max(abs(guide.hull.lower), 1.0)
        self._places = Neighbourhoods(compact, guide, elastic.rows)
        self._planner = Planner(self._places, guide)
        self._board, self._lanes = board, lanes
        self._under_way: deque[tuple[Plan, Task, Future[Outcome]]] = deque()
        self.stall = Stall(compact.program.matrix.nnz)
        if not board.best.is_schedule:
            board.restate(elastic.start)

    @property
    def has_swept(self) -> bool:
        is_waiting = any(plan.kind is None for plan, _, _ in self._under_way)
        return not (self._planner.is_sweeping or is_waiting)

    @property
    def n_short(self) -> int:
        """The number of snapshots in which the best point uses slacks."""
        return len(self._places.short_snapshots(self._board.best.x))

    def step(
        self,
        depth: int,
        deadline: Deadline,
        is_late: Callable[[], bool],
        *,
        only_sweep: bool = False,
    ) -> None:
        """Keep `depth` attempts under way, and take the outcome of the oldest."""
        self._board.restate(self._ground.adopted(self._board.best))
        while len(self._under_way) < depth and (self._planner.is_sweeping or not only_sweep):
            self._launch(deadline)
        plan, task, future = self._under_way[0]
        if wait_for(future, is_late):
            self._under_way.popleft()
            self._take(plan, task, future.result())

    def _launch(self, deadline: Deadline) -> None:
        board, places = self._board, self._places
        plan = self._planner.next(board.best, [plan.span for plan, _, _ in self._under_way])
        task = Task(
            board.best,
            places.free(board.best.x, plan.span, plan.decisions, plan.reach),
            places.limits_in(plan.span, board.limits),
            self._size * float(np.clip(ACCURACY * board.gap, FINEST, COARSEST)),
        )
        future = self._lanes.submit(
            self._ground.attempt, task, deadline, self._lanes.work_limit(MOST_WORK)
        )
        self._under_way.append((plan, task, future))

    def _take(self, plan: Plan, task: Task, outcome: Outcome) -> None:
        board, before = self._board, self._board.best
        found = outcome.point
        if found is not None and before is not task.start:
            found = self._rebased(plan, task, found)
        board.record(found, outcome.limits)
        has_gained = before.cost - board.best.cost > task.accuracy
        self._planner.learn(
            plan, outcome.work, is_exhausted=outcome.is_exhausted, has_gained=has_gained
        )
        is_last_word = plan.is_whole and outcome.is_exhausted and not self._planner.is_sweeping
        self.stall.record(outcome.work, board.best.cost, board.bound, is_last_word=is_last_word)

    def _rebased(self, plan: Plan, task: Task, found: Point) -> Point | None:
        """Bring a change over to the best point, which has moved on since the attempt began."""
        best, start = self._board.best, task.start
        both = self._ground.combined(best, start, found)
        if both is not None and both.beats(best) and both.beats(found):
            return both
        gain, meanwhile = start.cost - found.cost, start.cost - best.cost
        if meanwhile <= gain / 10:
            return found
        chosen = plan.decisions
        changed = chosen[(found.x[chosen] != start.x[chosen]) & (found.x[chosen] != best.x[chosen])]
        if gain > task.accuracy and (len(changed) or not best.is_schedule):
            self._planner.repeat(plan, changed)
        return None
