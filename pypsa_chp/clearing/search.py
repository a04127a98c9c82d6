"""Find a schedule: round the hull solution, improve it, and prove how good it is."""

from __future__ import annotations
from pypsa_chp.arrays import Array

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.clearing.board import Board
from pypsa_chp.clearing.guide import Guide
from pypsa_chp.clearing.improver import Improver
from pypsa_chp.clearing.lanes import LANES, Lanes
from pypsa_chp.clearing.prover import Prover
from pypsa_chp.clearing.rounding import rounded
from pypsa_chp.clearing.stepping import stepped
from pypsa_chp.clearing.schedule import Schedule
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError
from pypsa_chp.exact.search import Hull
from pypsa_chp.grid.on_demand import limits_near
from pypsa_chp.market.compact import Compact
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.solver import Deadline, Solver

SMALL = 30_000  # entries of a MILP that is tried whole at once
NODES = 2000  # after which a search of the whole MILP has stalled
GRACE_SECONDS = 120.0  # beyond the limit, in which to find any schedule at all
OVERTIME = 0.03  # share of the limit for which a solver is awaited beyond it
BEFORE_PROOF = 0.25  # share of the patience after which one lane turns to the proof
REPAIRS = 4  # attempts at the slacks that the first sweep leaves, before samples are taken


@dataclass(frozen=True)
class Goal:
    """A search ends at the `gap`, after `seconds`, or if it `may_stall`, once it does."""

    gap: float
    may_stall: bool
    seconds: float | None


@dataclass(frozen=True)
class Found:
    schedule: Schedule
    is_late: bool  # whether the time ran out


def find_schedule(
    oracles: Oracles,
    compact: Compact,
    hull: Hull,
    solver: Solver,
    goal: Goal,
    report: Callable[[float, float], None],
) -> Found:
    with Lanes() as lanes:
        return _Search(oracles, compact, hull, solver, goal, lanes, report).run()


class _Search:
    def __init__(
        self,
        oracles: Oracles,
        compact: Compact,
        hull: Hull,
        solver: Solver,
        goal: Goal,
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

    def run(self) -> Found:
        board, goal, is_ours = self._board, self._goal, self._solver.name == "highs"
        if is_ours and self._compact.program.matrix.nnz <= SMALL:
            self._prove(NODES)
        improver = None if self._is_over() else self._first_improver()
        if improver is not None:
            self._improve(improver, 1.0 if goal.may_stall or not is_ours else BEFORE_PROOF)
        reason = ""
        if not board.best.is_schedule and not self._is_over():
            reason = self._prove(None, first_only=goal.may_stall)
            improver = self._first_improver() if goal.may_stall and not self._is_over() and board.best.is_schedule else None
            if improver is not None:
                self._improve(improver, 1.0)
        elif not self._is_over():
            if not is_ours or (improver is None and not goal.may_stall):
                self._prove(NODES if goal.may_stall else None)
            elif improver is not None and not goal.may_stall:
                self._prove_beside(improver)
        if not board.best.is_schedule:
            raise PricingError(self._failure(reason))
        schedule = Schedule.at(self._compact.market, board.best.x, board.bound, solved=True)
        return Found(schedule, is_late=not self._deadline.left)

    @property
    def _limit(self) -> Deadline:
        return self._deadline if self._board.best.is_schedule else self._last_chance

    def _is_late(self) -> bool:
        return not self._limit.left

    def _is_over(self) -> bool:
        return self._is_late() or (self._board.best.is_schedule and self._board.gap <= self._goal.gap)

    def _prove(self, nodes: int | None, *, first_only: bool = False) -> str:
        solver = replace(self._solver, nodes=nodes)
        deadline = Deadline.after(0) if first_only else self._deadline
        return self._prover.run(solver, deadline, self._last_chance)

    def _first_improver(self) -> Improver | None:
        """Sweep from the rounded hull solution, or from samples if that leaves slacks."""
        guide, board = self._guide, self._board
        improver = self._swept(guide.hull.x)
        if improver is None or not len(self._compact.market.fleet):
            return improver
        for _ in range(REPAIRS if improver.n_short <= REPAIRS else 0):
            if board.best.is_schedule or self._is_late():
                return improver
            improver.step(LANES, self._limit, self._is_late)
        if board.best.is_schedule or self._is_late():
            return improver
        wished = stepped(self._compact, guide.hull.x, board.limits, self._lanes, self._limit)
        return self._swept(wished) or improver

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
        """Give one lane to the proof. What it has shown counts once the other has worked as much."""
        effort, round_ = self._lanes.effort(), self._prover.next_round()
        solver, began = replace(self._solver, effort=effort), improver.stall.work
        proof = self._lanes.submit(self._prover.solve, round_, solver, self._deadline)
        while not self._is_over():
            improver.step(1, self._deadline, self._is_late)
            work = improver.stall.work - began
            wait_for(proof, lambda work=work: effort.work > work or self._is_late())
            if proof.done() and effort.work <= work:
                break
            self._board.record(bound=min(effort.bound_at(work), round_.outside))
        else:
            if not self._is_late():
                return
        overtime = Deadline.after(OVERTIME * (self._goal.seconds or 0))
        if wait_for(proof, lambda: not overtime.left):
            self._prover.take(round_, proof.result())
        self._board.record(bound=min(effort.bound_at(np.inf), round_.outside))

    def _failure(self, reason: str) -> str:
        if self._is_late():
            return "No feasible schedule was found in time. Raise schedule_time_limit."
        return (
            f"The solver '{self._solver.name}' stopped without a schedule, before "
            f"schedule_time_limit: {reason}. Relax any limit in solver_options."
        )
