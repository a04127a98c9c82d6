"""The loop of the large neighbourhood search, which solves sub-MIPs in parallel.

Results are taken in the order in which the sub-MIPs were submitted, and only deterministic work is
counted. So the course of the search depends neither on the machine's speed nor on its cores.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

import numpy as np

from pypsa_chp.commitment.elastic import ElasticProgram
from pypsa_chp.commitment.incumbent import IntegerPoint, SearchState
from pypsa_chp.commitment.lns.neighbourhoods import NeighbourhoodBuilder
from pypsa_chp.commitment.lns.selection import Neighbourhood, NeighbourhoodSelector
from pypsa_chp.commitment.lns.stall import StallDetector
from pypsa_chp.commitment.lns.sub_mip import SubMip
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.commitment.thread_pool import SolverThreads
from pypsa_chp.compiling import wait_for
from pypsa_chp.grid.lazy import NEAR, LazyLimits
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline

# A sub-MIP's relative gap is the share ACCURACY of the search's, kept between FINEST and COARSEST.
ACCURACY, FINEST, COARSEST = 0.01, 2e-6, 1e-4
MOST_WORK = 20.0  # the work limit of one sub-MIP


class NeighbourhoodSearch:
    """An LNS on one elastic program. `start` replaces the incumbent unless that is a schedule."""

    def __init__(
        self,
        compact: CompactMilp,
        ranking: DecisionRanking,
        elastic: ElasticProgram,
        start: IntegerPoint,
        state: SearchState,
        pool: SolverThreads,
    ) -> None:
        self._elastic, self._state, self._pool = elastic, state, pool
        self._bound = state.best_bound  # not raised by a proof, which must not change the course
        self._cost_scale = max(abs(ranking.hull.lower), 1.0)
        self._builder = NeighbourhoodBuilder(compact, ranking, elastic.slack_rows)
        self._selector = NeighbourhoodSelector(self._builder, ranking)
        self._queue: deque[tuple[Neighbourhood, SubMip, Future[IntegerPoint | None]]] = deque()
        self.stall = StallDetector(compact.program.matrix.nnz)
        if not state.has_schedule:
            state.incumbent = start

    @property
    def has_swept(self) -> bool:
        """Whether every sub-MIP of the sweep has been submitted and its result taken."""
        is_waiting = any(neighbourhood.family is None for neighbourhood, _, _ in self._queue)
        return not (self._selector.is_sweeping or is_waiting)

    @property
    def n_snapshots_with_slacks(self) -> int:
        return len(self._builder.snapshots_with_slacks(self._state.incumbent.x))

    def step(
        self, depth: int, deadline: Deadline, is_late: Callable[[], bool], only_sweep: bool = False
    ) -> None:
        """Fill the queue to `depth` sub-MIPs, and take the oldest one's result unless `is_late`."""
        self._state.incumbent = self._elastic.padded(self._state.incumbent)
        while len(self._queue) < depth and (self._selector.is_sweeping or not only_sweep):
            self._submit(deadline)
        neighbourhood, sub_mip, future = self._queue[0]
        if wait_for(future, is_late):
            self._queue.popleft()
            self._record(neighbourhood, sub_mip, future.result())

    def _submit(self, deadline: Deadline) -> None:
        state, elastic, start = self._state, self._elastic, self._state.incumbent
        chosen = self._selector.next(start, [queued.interval for queued, _, _ in self._queue])
        free = self._builder.free_columns(start.x, chosen.interval, chosen.decisions, chosen.reach)
        keys = self._builder.limits_in(chosen.interval, state.limits)
        limits = LazyLimits(elastic.formulation, keys, NEAR)
        gap = relative_gap(state.cost, self._bound)
        accuracy = self._cost_scale * float(np.clip(ACCURACY * gap, FINEST, COARSEST))
        work_limit = self._pool.work_limit(MOST_WORK)
        sub_mip = SubMip(elastic, start, free, limits, accuracy, deadline, work_limit)
        self._queue.append((chosen, sub_mip, self._pool.submit(sub_mip.solve)))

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
        self.stall.record(work, state.incumbent.cost, self._bound)

    def _merged(
        self, solved: Neighbourhood, sub_mip: SubMip, found: IntegerPoint
    ) -> IntegerPoint | None:
        """Reconcile a sub-MIP's point with an incumbent that has changed since the sub-MIP began.

        Return the point with both changes if that is feasible and better than either, or else the
        sub-MIP's if it gains far more. Otherwise drop it, and queue its changes to be tried again.
        """
        incumbent, start = self._state.incumbent, sub_mip.start
        both = self._elastic.moved(incumbent, found.x - start.x)
        if both is not None and both.beats(incumbent) and both.beats(found):
            return both
        gain, gain_meanwhile = start.cost - found.cost, start.cost - incumbent.cost
        if gain_meanwhile <= gain / 10:
            return found
        is_new = (found.x != start.x) & (found.x != incumbent.x)
        changed = solved.decisions[is_new[solved.decisions]]
        if gain > sub_mip.accuracy and (len(changed) or not incumbent.is_schedule):
            self._selector.retry(solved, changed)
        return None
