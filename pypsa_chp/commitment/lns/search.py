"""The loop of the large neighbourhood search, which solves sub-MIPs in parallel.

Results are taken in a `WorkOrder`, and only deterministic work is counted. So the course of the
search depends neither on the machine's speed nor on its cores.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_chp.commitment.elastic import ElasticProgram
from pypsa_chp.commitment.incumbent import IntegerPoint, SearchState
from pypsa_chp.commitment.lns.neighbourhoods import NeighbourhoodBuilder
from pypsa_chp.commitment.lns.selection import Neighbourhood, NeighbourhoodSelector
from pypsa_chp.commitment.lns.stall import StallDetector
from pypsa_chp.commitment.lns.sub_mip import SubMip
from pypsa_chp.commitment.lns.work_order import WorkOrder
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.commitment.thread_pool import SolverThreads
from pypsa_chp.grid.lazy import NEAR, LazyLimits
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline

# A sub-MIP's relative gap is the share ACCURACY of the search's, kept between FINEST and COARSEST.
ACCURACY, FINEST, COARSEST = 0.01, 2e-6, 1e-4
WORK_LIMITS = 3.0, 8.0  # between which one sub-MIP may take half of the search's patience
# While slacks remain, their penalty is multiplied by RISE after each RISE_WORK, MOST_RISES times.
RISE, RISE_WORK, MOST_RISES = 4.0, 10.0, 4


class NeighbourhoodSearch:
    """An LNS on one elastic program. `start` replaces the incumbent unless that is a schedule.

    `sweep_reach` is the `Neighbourhood.reach` of the sweep.
    """

    def __init__(
        self,
        compact: CompactMilp,
        ranking: DecisionRanking,
        elastic: ElasticProgram,
        start: IntegerPoint,
        state: SearchState,
        pool: SolverThreads,
        sweep_reach: float,
    ) -> None:
        self._elastic, self._state, self._pool = elastic, state, pool
        self._bound = state.best_bound  # not raised by a proof, which must not change the course
        self._cost_scale = max(abs(ranking.hull.lower), 1.0)
        self._builder = NeighbourhoodBuilder(compact, ranking, elastic.slack_rows)
        self._selector = NeighbourhoodSelector(self._builder, ranking, sweep_reach)
        self._queue, self._decisions = WorkOrder(), ranking.columns
        self.stall = StallDetector(compact.program.matrix.nnz)
        self._n_rises, self._work_at_rise = 0, 0.0
        if not state.has_schedule:
            state.incumbent = start

    @property
    def has_swept(self) -> bool:
        """Whether every sub-MIP of the sweep has been submitted and its result taken."""
        is_waiting = any(job.neighbourhood.family is None for job in self._queue.pending)
        return not (self._selector.is_sweeping or is_waiting)

    @property
    def n_snapshots_with_slacks(self) -> int:
        return len(self._builder.snapshots_with_slacks(self._state.incumbent.x))

    def step(
        self, depth: int, deadline: Deadline, is_late: Callable[[], bool], only_sweep: bool = False
    ) -> None:
        """Fill the queue to `depth` sub-MIPs, and take the next result unless `is_late`."""
        self._state.incumbent = self._elastic.padded(self._state.incumbent)
        if only_sweep:
            self._work_at_rise = self.stall.work
        elif self._is_penalty_due:
            if self._queue.pending:
                depth = 0  # the queue runs empty first, since its results have the old penalty
            else:
                self._raise_penalty()
        while len(self._queue.pending) < depth and (self._selector.is_sweeping or not only_sweep):
            self._submit(deadline)
        if (job := self._queue.take(is_late)) is not None:
            self._record(job.neighbourhood, job.sub_mip, job.future.result())

    @property
    def _is_penalty_due(self) -> bool:
        """Whether slacks have outlasted their penalty, which may be cheaper than any remedy."""
        has_waited = self.stall.work > self._work_at_rise + RISE_WORK
        return has_waited and self._n_rises < MOST_RISES and not self._state.has_schedule

    def _raise_penalty(self) -> None:
        self._elastic, self._state.incumbent = self._elastic.dearer(RISE, self._state.incumbent)
        self._n_rises, self._work_at_rise = self._n_rises + 1, self.stall.work
        self.stall.restart()

    def _submit(self, deadline: Deadline) -> None:
        state, elastic, start = self._state, self._elastic, self._state.incumbent
        busy = [job.neighbourhood.interval for job in self._queue.pending]
        chosen = self._selector.next(start, busy)
        free = self._builder.free_columns(start.x, chosen.interval, chosen.decisions, chosen.reach)
        keys = self._builder.limits_in(chosen.interval, state.limits)
        limits = LazyLimits(elastic.formulation, keys, NEAR)
        gap = relative_gap(state.cost, self._bound)
        accuracy = self._cost_scale * float(np.clip(ACCURACY * gap, FINEST, COARSEST))
        work_limit = self._pool.work_limit(float(np.clip(self.stall.patience / 2, *WORK_LIMITS)))
        sub_mip = SubMip(elastic, start, free, limits, accuracy, deadline, work_limit)
        self._queue.add(chosen, sub_mip, self._pool.submit(sub_mip.solve))

    def _record(self, solved: Neighbourhood, sub_mip: SubMip, found: IntegerPoint | None) -> None:
        """Pass a sub-MIP's result on to the state, the selector and the stall detector."""
        state, selector, before = self._state, self._selector, self._state.incumbent
        if found is not None and before is not sub_mip.start:
            found = self._merged(solved, sub_mip, found)
        state.update(found, sub_mip.limits.keys)
        has_gained = before.cost - state.incumbent.cost > sub_mip.accuracy
        work, is_exhausted = sub_mip.work, sub_mip.is_exhausted
        selector.adapt(solved, work, is_exhausted=is_exhausted, has_gained=has_gained)
        self.stall.is_certain |= solved.is_whole and is_exhausted and not selector.is_sweeping
        if state.has_schedule and not before.is_schedule:
            self.stall.restart()
        self.stall.record(work, state.incumbent.cost, self._bound)

    def _merged(
        self, solved: Neighbourhood, sub_mip: SubMip, found: IntegerPoint
    ) -> IntegerPoint | None:
        """Reconcile a sub-MIP's point with an incumbent that has changed since the sub-MIP began.

        Return the point with both changes if that is feasible and better than either, or else the
        sub-MIP's if it gains far more. Of two schedules the better stays, and the decisions in
        which they differ are searched again. A point with slacks is dropped, and tried again.
        """
        incumbent, start = self._state.incumbent, sub_mip.start
        both = self._elastic.moved(incumbent, found.x - start.x)
        if both is not None and both.beats(incumbent) and both.beats(found):
            return both
        gain, gain_meanwhile = start.cost - found.cost, start.cost - incumbent.cost
        if gain_meanwhile <= gain / 10:
            return found
        if found.is_schedule and incumbent.is_schedule:
            differing = self._decisions[found.x[self._decisions] != incumbent.x[self._decisions]]
            if len(differing) and min(gain, gain_meanwhile) > sub_mip.accuracy:
                spanning = replace(solved, interval=self._builder.span(differing))
                self._selector.retry(spanning, differing)
            return found
        is_new = (found.x != start.x) & (found.x != incumbent.x)
        changed = solved.decisions[is_new[solved.decisions]]
        if gain > sub_mip.accuracy and (len(changed) or not incumbent.is_schedule):
            self._selector.retry(solved, changed)
        return None
