"""Find a schedule: round the hull solution, improve it, and prove how good it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.incumbent import Board
from pypsa_chp.commitment.lns.search import Improver
from pypsa_chp.commitment.lns.sub_mip import QUICK
from pypsa_chp.commitment.myopic import stepped
from pypsa_chp.commitment.reduced_cost_fixing import Prover
from pypsa_chp.commitment.reduced_costs import Guide
from pypsa_chp.commitment.rounding import rounded
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.thread_pool import LANES, Lanes
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy import limits_near
from pypsa_chp.market.compact import Compact
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.solver import Deadline, Solver
from pypsa_chp.solvers.work_limit import WorkLimit

SMALL = 30_000  # entries of a MILP that is tried whole at once
# A search of the whole MILP has stalled after this much work, or nodes of another solver.
BRIEF_WORK, BRIEF_NODES = 6.0, 2000
GRACE_SECONDS = 120.0  # beyond the limit, in which to find any schedule at all
OVERTIME = 0.03  # share of the limit for which a solver is awaited beyond it
BEFORE_PROOF = 0.25  # share of the patience after which one lane turns to the proof
REPAIRS = 4  # attempts at the slacks that the first sweep leaves, before it starts over


@dataclass(frozen=True)
class StoppingCriteria:
    """A search ends at the `gap`, after `seconds`, or if it `may_stall`, once it does."""

    gap: float
    may_stall: bool
    seconds: float | None


@dataclass(frozen=True)
class SearchResult:
    schedule: Schedule
    is_late: bool  # whether the time ran out
    reason: str  # the solver's words, if it ended the proof early


def find_schedule(
    oracles: Oracles,
    compact: Compact,
    hull: HullSolution,
    solver: Solver,
    goal: StoppingCriteria,
    report: Callable[[float, float], None],
) -> SearchResult:
    with Lanes() as lanes:
        return _Search(oracles, compact, hull, solver, goal, lanes, report).run()


class _Search:
    def __init__(
        self,
        oracles: Oracles,
        compact: Compact,
        hull: HullSolution,
        solver: Solver,
        goal: StoppingCriteria,
        lanes: Lanes,
        report: Callable[[float, float], None],
    ) -> None:
        self._oracles, self._compact, self._solver = oracles, compact, solver
        self._goal, self._lanes, market = goal, lanes, oracles.market
        self._deadline = Deadline.after(goal.seconds)
        self._last_chance = Deadline.after(self._deadline.left + GRACE_SECONDS)
        self._guide = Guide.of(oracles, hull, Deadline.after(self._deadline.left / 4))
        priced = hull.limits.keys[hull.limits.duals != 0]
        limits = np.union1d(priced, limits_near(market.program, market.grid, hull.x))
        self._board = Board(hull.lower, limits, report)
        self._prover = Prover(compact, self._guide, self._board, goal.gap)

    def run(self) -> SearchResult:
        board, is_small = self._board, self._compact.program.matrix.nnz <= SMALL
        if is_small and self._is_own_solver:
            self._prove(briefly=True)
        improver = self._search_locally()
        if not board.best.is_schedule:
            if not self._is_late():
                self._prove(briefly=False, any_will_do=True)
            if not board.best.is_schedule:
                raise PricingError(self._failure())
            improver = self._search_locally()
        if not self._is_over():
            self._close_gap(improver, has_tried=is_small)
        schedule = Schedule.at(self._compact.market, board.best.x, board.bound, solved=True)
        return SearchResult(schedule, is_late=not self._deadline.left, reason=self._prover.reason)

    @property
    def _is_own_solver(self) -> bool:
        return self._solver.name == "highs"

    @property
    def _limit(self) -> Deadline:
        return self._deadline if self._board.best.is_schedule else self._last_chance

    def _is_late(self) -> bool:
        return not self._limit.left

    def _is_over(self) -> bool:
        is_proven = self._board.gap <= self._goal.gap or self._prover.is_complete
        return self._is_late() or (self._board.best.is_schedule and is_proven)

    def _counted(self, work_limit: WorkLimit) -> Solver:
        return replace(
            self._solver, options={**QUICK, **self._solver.options}, work_limit=work_limit
        )

    def _prove(self, *, briefly: bool, any_will_do: bool = False) -> None:
        solver = self._solver
        if briefly and self._is_own_solver:
            solver = self._counted(self._lanes.work_limit(BRIEF_WORK))
        elif briefly:
            solver = replace(solver, nodes=BRIEF_NODES)
        self._prover.run(solver, self._deadline, self._last_chance, any_will_do=any_will_do)

    def _search_locally(self) -> Improver | None:
        """Start from the rounded hull solution or, if that is far from a schedule, from steps."""
        board, x = self._board, self._guide.hull.x
        if self._is_over() or (improver := self._swept(x)) is None:
            return None
        is_near = board.best.is_schedule or improver.n_short <= REPAIRS
        for _ in range(REPAIRS if is_near else 0):
            if not (board.best.is_schedule or self._is_late()):
                improver.step(LANES, self._limit, self._is_late)
        if not (board.best.is_schedule or self._is_late()) and len(self._compact.market.fleet):
            wished = stepped(self._compact, x, board.limits, self._lanes, self._limit)
            improver = self._swept(wished) or improver
        proof_follows = self._is_own_solver and not self._goal.may_stall
        self._improve(improver, BEFORE_PROOF if proof_follows else 1.0)
        return improver

    def _close_gap(self, improver: Improver | None, *, has_tried: bool) -> None:
        """Turn to the whole MILP; if the search may stall, only where that should be quick."""
        may_stall = self._goal.may_stall
        if improver is None or not self._is_own_solver:
            self._prove(briefly=may_stall)
        elif not may_stall:
            self._prove_beside(improver)
            self._improve(improver, 1.0)
        elif improver.stall.is_certain and not has_tried:
            self._prove(briefly=True)

    def _swept(self, wished: Array) -> Improver | None:
        elastic = rounded(self._oracles, self._compact, self._guide, wished)
        if elastic is None:
            return None
        improver = Improver(self._compact, self._guide, elastic, self._board, self._lanes)
        while not (improver.has_swept or self._is_over()):
            improver.step(LANES + 1, self._limit, self._is_late, only_sweep=True)
        return improver

    def _improve(self, improver: Improver, patience: float) -> None:
        while not self._is_over():
            if improver.stall.has_lasted(patience if self._board.best.is_schedule else 1.0):
                return
            # One attempt more than can run keeps a lane from waiting for the other.
            improver.step(LANES + 1, self._limit, self._is_late)

    def _prove_beside(self, improver: Improver) -> None:
        """Give the proof one lane. What it shows counts once the other has worked as much."""
        work_limit, round_ = self._lanes.work_limit(), self._prover.next_round()
        solver, began = (
            replace(self._counted(work_limit), interruptible=False),
            improver.stall.work,
        )
        proof = self._lanes.submit(self._prover.solve, round_, solver, self._deadline)

        def is_ahead() -> bool:
            return work_limit.work > improver.stall.work - began

        while not self._is_over():
            improver.step(1, self._deadline, self._is_late)
            if wait_for(proof, lambda: is_ahead() or self._is_late()) and not is_ahead():
                break
            shown = work_limit.bound_at(improver.stall.work - began)
            self._board.record(bound=min(shown, round_.outside))
        if self._is_late():
            overtime = Deadline.after(OVERTIME * (self._goal.seconds or 0))
            wait_for(proof, lambda: not overtime.left)
            self._board.record(bound=min(work_limit.bound_at(np.inf), round_.outside))
        if proof.done() and (self._is_late() or not is_ahead()):
            self._prover.take(round_, proof.result())

    def _failure(self) -> str:
        if self._is_late():
            return "No feasible schedule was found in time. Raise schedule_time_limit."
        remedy = " Relax any limit in solver_options." if self._solver.options else ""
        return (
            f"The solver '{self._solver.name}' stopped without a schedule, before "
            f"schedule_time_limit: {self._prover.reason}.{remedy}"
        )
