"""Find a schedule: round the hull solution, improve it, and prove how good it is.

1. With HiGHS, a small MILP is first tried whole, under a deterministic work limit.
2. The hull solution is rounded, and a sweep of sub-MIPs removes the slacks. If slacks remain after
   a few repairs, the hull is tightened by what the grid can take from each unit, and the sweep
   starts again from a myopic commitment.
3. Large neighbourhood search (LNS) lowers the cost until it stalls. If there is still no schedule,
   the whole MILP is solved for a first one, and LNS starts from that.
4. The *proof* solves the whole MILP after reduced-cost fixing. If the gap must be proven, HiGHS
   does so on one thread while LNS goes on past its stall on the other.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.commitments import has_much_dispatch
from pypsa_chp.colgen.search import LATE, HullSolution, maximise_dual
from pypsa_chp.commitment.deliverable import with_deliverable_outputs
from pypsa_chp.commitment.incumbent import IntegerPoint, SearchState
from pypsa_chp.commitment.lns.search import NeighbourhoodSearch
from pypsa_chp.commitment.lns.selection import SWEEP_REACH, WIDE_REACH
from pypsa_chp.commitment.lns.sub_mip import QUICK
from pypsa_chp.commitment.myopic import myopic_commitment
from pypsa_chp.commitment.reduced_cost_fixing import ReducedCostFixing
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.commitment.rounding import rounded
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.thread_pool import THREADS, SolverThreads
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy import limits_near
from pypsa_chp.market.compact import CompactMilp, compact_milp
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit

SMALL = 30_000  # the most nonzeros of a MILP that is tried whole before anything else
BRIEF_WORK, BRIEF_NODES = 6.0, 2000  # a brief proof: in work for HiGHS, in nodes for other solvers
GRACE_SECONDS = 120.0  # beyond the time limit, in which to find any schedule at all
OVERTIME = 0.03  # share of the time limit for which a running proof is awaited beyond it
REPAIRS = 4  # sub-MIPs on the slacks that the first sweep leaves, before the myopic commitment
NEAR_GAP = 0.02  # within it, penalties included, each snapshot with slacks gets so many repairs
REPAIR_PATIENCE = 3.0  # multiplies the LNS's patience while it has no schedule
TIGHTENED_GAP = 1e-3  # of the second hull, which only guides the search and bounds the cost
QUEUED = THREADS + 1  # sub-MIPs under way; the extra one keeps a thread from waiting for the other


@dataclass(frozen=True)
class StoppingCriteria:
    """A search ends at the relative `gap`, after `seconds`, or if it `may_stall`, once it does."""

    gap: float
    may_stall: bool
    seconds: float | None
    effort: float = 1.0  # multiplies the patience after which it has stalled


@dataclass(frozen=True)
class SearchResult:
    """The best schedule found, and what ended the search if it ended early."""

    schedule: Schedule
    is_late: bool  # whether the time ran out
    reason: str  # the solver's words, if it ended the proof early
    earlier: tuple[Array, ...]  # the other schedules at which less effort would have ended it


def find_schedule(
    oracles: Oracles,
    compact: CompactMilp,
    hull: HullSolution,
    solver: Solver,
    goal: StoppingCriteria,
    report: Callable[[float, float], None],
) -> SearchResult:
    """Solve the MILP `compact` within the grid's limits, guided by the same market's hull solution.

    `solver` is used for the proof only; all other MILPs go to HiGHS. `report` is called with the
    gap and the cost as the search goes on. Raise a `PricingError` if no schedule is found.
    """
    market, deadline = oracles.market, Deadline.after(goal.seconds)
    ranking = DecisionRanking.of(oracles, hull, Deadline.after(deadline.left / 4))
    state = SearchState(hull.lower, _likely_limits(market, hull), report)
    proof = ReducedCostFixing(compact, ranking, state, goal.gap)
    with SolverThreads() as pool:
        search = _ScheduleSearch(
            oracles, compact, ranking, state, proof, solver, goal, deadline, pool
        )
        search.run()
    schedule = Schedule.at(compact.market, state.incumbent.x, state.best_bound, solved=True)
    earlier = tuple(p.x for p in search.stalled_at.values() if p is not state.incumbent)
    return SearchResult(schedule, not deadline.left, search.proof.reason, earlier)


def _likely_limits(market: Market, hull: HullSolution) -> Array:
    """Return the keys of the limits that have a price in a hull solution, or nearly bind there."""
    priced = hull.limits.keys[hull.limits.duals != 0]
    return np.union1d(priced, limits_near(market.program, market.grid, hull.x))


@dataclass
class _ScheduleSearch:
    """Runs the steps of `find_schedule`, which leave their results in `state`."""

    oracles: Oracles
    compact: CompactMilp
    ranking: DecisionRanking
    state: SearchState
    proof: ReducedCostFixing
    solver: Solver
    goal: StoppingCriteria
    deadline: Deadline
    pool: SolverThreads
    # By cost: the incumbents that were held during a stall longer than any before it.
    stalled_at: dict[float, IntegerPoint] = field(default_factory=dict)
    _longest_stall: float = 0.0

    def run(self) -> None:
        is_small = self.compact.program.matrix.nnz <= SMALL
        if is_small and self._uses_highs:
            self._prove(briefly=True)
        lns = self._search_neighbourhoods()
        if not self.state.has_schedule:
            if not self._is_late():
                self._prove(briefly=False, first_only=True)
            if not self.state.has_schedule:
                raise PricingError(self._failure())
            lns = self._search_neighbourhoods()
        if not self._is_over():
            self._close_gap(lns, has_tried=is_small)

    @property
    def _uses_highs(self) -> bool:
        """Whether the proof goes to HiGHS, the only solver whose work can be counted."""
        return self.solver.name == "highs"

    @property
    def _last_chance(self) -> Deadline:
        return Deadline(self.deadline.at + GRACE_SECONDS)

    @property
    def _until(self) -> Deadline:
        """The deadline in force, which is later while there is no schedule."""
        return self.deadline if self.state.has_schedule else self._last_chance

    def _is_late(self) -> bool:
        return not self._until.left

    def _is_over(self) -> bool:
        is_proven = self.state.gap <= self.goal.gap or self.proof.is_complete
        return self._is_late() or (self.state.has_schedule and is_proven)

    def _counting_solver(self, work_limit: WorkLimit) -> Solver:
        return replace(self.solver, options={**QUICK, **self.solver.options}, work_limit=work_limit)

    def _prove(self, *, briefly: bool, first_only: bool = False) -> None:
        """Run the proof on this thread."""
        solver = self.solver
        if briefly and self._uses_highs:
            solver = self._counting_solver(self.pool.work_limit(BRIEF_WORK))
        elif briefly:
            solver = replace(solver, nodes=BRIEF_NODES)
        self.proof.run(solver, self.deadline, self._last_chance, first_only=first_only)

    def _search_neighbourhoods(self) -> NeighbourhoodSearch | None:
        """Round, remove the slacks and improve. None if the search is over or rounding fails."""
        state, x = self.state, self.ranking.hull.x
        if self._is_over() or (lns := self._round_and_sweep(x, SWEEP_REACH)) is None:
            return None
        for _ in range(0 if state.has_schedule else self._n_repairs(lns)):
            if not (state.has_schedule or self._is_late()):
                lns.step(THREADS, self._until, self._is_late)
        if not (state.has_schedule or self._is_late()) and len(self.compact.market.fleet):
            self._tighten()
            x = self.ranking.hull.x
            target = myopic_commitment(self.compact, x, state.limits, self.pool, self._until)
            if (lns := self._round_and_sweep(target, WIDE_REACH)) is None:
                return None
        self._improve(lns)
        return lns

    def _n_repairs(self, lns: NeighbourhoodSearch) -> int:
        """Return how many repairs the first sweep's point is worth, before a fresh start."""
        n_snapshots = lns.n_snapshots_with_slacks
        if relative_gap(self.state.incumbent.cost, self.state.best_bound) <= NEAR_GAP:
            return REPAIRS * n_snapshots
        return REPAIRS if n_snapshots <= REPAIRS else 0

    def _tighten(self) -> None:
        """Go on in the market with deliverable outputs, if that has another hull solution.

        That takes about as long as the first hull did, so it is left out where hulls are slow.
        """
        state, x, deadline = self.state, self.ranking.hull.x, self.deadline
        relaxed = self.oracles.for_hull()
        is_slow = has_much_dispatch(relaxed.market, relaxed.milp.owners)
        if is_slow or self.ranking.hull.ending == LATE:
            return
        with suppress(PricingError):
            market = with_deliverable_outputs(self.compact, x, state.limits, self.pool, deadline)
            if market is None or not deadline.left:
                return
            oracles = self.oracles.on(market)
            hull = maximise_dual(oracles.for_hull(), TIGHTENED_GAP, deadline)
            if relative_gap(hull.upper, hull.lower) <= TIGHTENED_GAP:
                self.ranking = DecisionRanking.of(oracles, hull, deadline)
                self.oracles, self.compact = oracles, compact_milp(market)
                self.proof = replace(self.proof, compact=self.compact, ranking=self.ranking)
                state.update(limits=_likely_limits(market, hull), bound=hull.lower)

    def _round_and_sweep(self, target: Array, reach: float) -> NeighbourhoodSearch | None:
        """Start an LNS from the rounded `target`, and run its sweep through all snapshots."""
        if (start := rounded(self.oracles, self.compact, self.ranking, target)) is None:
            return None
        lns = NeighbourhoodSearch(self.compact, self.ranking, *start, self.state, self.pool, reach)
        while not (lns.has_swept or self._is_over()):
            lns.step(QUEUED, self._until, self._is_late, only_sweep=True)
        return lns

    def _improve(self, lns: NeighbourhoodSearch) -> None:
        """Run the LNS until it has stalled for its patience, times the effort.

        Without a schedule the effort does not count. So it decides only where the search ends, and
        never its course.
        """
        state = self.state
        while not (self._is_over() or lns.stall.is_certain):
            length = lns.stall.length
            if state.has_schedule and length > self._longest_stall:
                self._longest_stall, self.stalled_at[state.cost] = length, state.incumbent
            if length > (self.goal.effort if state.has_schedule else REPAIR_PATIENCE):
                return
            lns.step(QUEUED, self._until, self._is_late)

    def _close_gap(self, lns: NeighbourhoodSearch | None, *, has_tried: bool) -> None:
        """Turn to the proof. If the search may stall, do so only briefly, or not at all.

        `has_tried` says that a brief proof by HiGHS has already failed.
        """
        if lns is None or not self._uses_highs:
            self._prove(briefly=self.goal.may_stall)
        elif not self.goal.may_stall:
            self._prove_beside(lns)
            self._improve(lns)
        elif lns.stall.is_certain and not has_tried:
            self._prove(briefly=True)

    def _prove_beside(self, lns: NeighbourhoodSearch) -> None:
        """Run the proof on one thread, and the LNS on the other.

        The two are synchronised by work, which keeps the result deterministic. After each sub-MIP,
        the bound that counts is the one that the proof had after as much work as the LNS has done.
        The LNS takes the course that it takes without a proof, so it passes the same schedules.
        """
        work_limit, round_, began = self.pool.work_limit(), self.proof.next_round(), lns.stall.work
        solver = replace(self._counting_solver(work_limit), interruptible=False)
        future = self.pool.submit(self.proof.solve, round_, solver, self.deadline)

        def is_ahead() -> bool:
            return work_limit.work > lns.stall.work - began

        while not self._is_over():
            lns.step(QUEUED, self.deadline, self._is_late)
            if wait_for(future, lambda: is_ahead() or self._is_late()) and not is_ahead():
                break
            bound = work_limit.bound_at(lns.stall.work - began)
            self.state.update(bound=min(bound, round_.excluded_bound))
        if self._is_late():
            overtime = Deadline.after(OVERTIME * (self.goal.seconds or 0))
            wait_for(future, lambda: not overtime.left)
            self.state.update(bound=min(work_limit.bound_at(np.inf), round_.excluded_bound))
        if future.done() and (self._is_late() or not is_ahead()):
            self.proof.record(round_, future.result())

    def _failure(self) -> str:
        """Return the error message for a search that has found no schedule."""
        if self._is_late():
            return "No feasible schedule was found in time. Raise schedule_time_limit."
        remedy = " Relax any limit in solver_options." if self.solver.options else ""
        return (
            f"The solver '{self.solver.name}' stopped without a schedule, before "
            f"schedule_time_limit: {self.proof.reason}.{remedy}"
        )
