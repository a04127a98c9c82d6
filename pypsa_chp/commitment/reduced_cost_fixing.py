"""Solve the whole MILP, but for the statuses that their regret rules out.

Each round holds the statuses of most regret. A schedule either lies in the round's MILP, or pays
the least regret among those, so every round proves a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.incumbent import Board, Point
from pypsa_chp.commitment.reduced_costs import Guide
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.grid.lazy import SecureSolution
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.compact import Compact
from pypsa_chp.solvers.program import Solution
from pypsa_chp.solvers.solver import Deadline, Solver

FIRST_EXTRA = 60  # statuses freed in the first round, besides the fractional ones
GROWTH = 3
ANY_COST = float(np.finfo(float).max)


@dataclass(frozen=True)
class Round:
    """What one MILP needs of the board, which may move on meanwhile."""

    held: Array  # by position in the guide
    outside: float  # the least cost of a schedule that the round leaves out
    is_final: bool  # whether it leaves out none that matters
    start: Array | None
    limits: Array
    bound: float


class Prover:
    def __init__(self, compact: Compact, guide: Guide, board: Board, gap: float) -> None:
        self._compact, self._guide, self._board, self._gap = compact, guide, board, gap
        self.is_complete = False  # whether a final round has run to its end
        self.reason = ""  # why the last round ended early, in the solver's words

    def next_round(self, count: float = np.inf) -> Round:
        """Free about `count` statuses, or all that may stand between the board and the gap."""
        guide, board = self._guide, self._board
        start = board.best.x[: self._compact.program.n_columns] if board.best.is_schedule else None
        spare = np.inf
        if start is not None:
            spare = board.cost - self._gap * abs(board.cost) - guide.hull.lower
        last = int(np.flatnonzero(guide.regret < spare).max(initial=-1))
        needed = max(last + 1, guide.fractional)
        is_final = count * 1.5 >= needed
        count = needed if is_final else int(count)
        held = np.arange(len(guide.columns)) >= count
        if start is not None:
            held &= np.round(start[guide.columns]) == guide.anchor
        outside = guide.hull.lower + guide.regret[count:].min(initial=np.inf)
        return Round(held, outside, is_final, start, board.limits, board.bound)

    def solve(
        self, round_: Round, solver: Solver, deadline: Deadline, target: float | None = None
    ) -> SecureSolution:
        """Search until the gap is proven, or a schedule costs `target`. Any thread may do this."""
        guide, program, bound = self._guide, self._compact.program, round_.bound
        if target is None:
            target = bound + self._gap * abs(bound) / (1 + self._gap) if bound > -np.inf else bound
        try:
            return solve_mixed(
                solver,
                program.fixed(guide.columns[round_.held], guide.anchor[round_.held]),
                self._compact.market.grid,
                self._gap,
                deadline,
                known=round_.limits,
                start=round_.start,
                near=np.pad(guide.hull.x, (0, program.n_columns - len(guide.hull.x))),
                target=target,
            )
        except SolverError as error:
            return SecureSolution(Solution("limit", reason=str(error).rstrip(".")))

    def take(self, round_: Round, outcome: SecureSolution) -> None:
        found = outcome.solution
        if found.status == "unbounded":
            raise UnboundedError
        is_empty = found.status == "infeasible" and round_.start is None
        if is_empty and round_.is_final:
            raise InfeasibleError
        self.is_complete = round_.is_final and found.status == "optimal"
        self.reason = found.reason if found.status == "limit" else ""
        point = None if found.x is None else Point(found.x, found.objective)
        inside = np.inf if is_empty else found.bound
        self._board.record(point, outcome.limits.keys, min(inside, round_.outside))

    def run(
        self,
        solver: Solver,
        deadline: Deadline,
        last_chance: Deadline,
        *,
        any_will_do: bool = False,
    ) -> None:
        """Solve ever larger rounds.

        Past the deadline, or if `any_will_do`, the search is only for a first schedule.
        """
        board = self._board
        count = np.inf if board.best.is_schedule else self._guide.fractional + FIRST_EXTRA
        while True:
            round_, is_overdue = self.next_round(count), not deadline.left
            limit = deadline if round_.is_final else Deadline.after(deadline.left / 3)
            limit = last_chance if is_overdue else limit
            target = ANY_COST if is_overdue or any_will_do else None
            outcome = self.solve(round_, solver, limit, target)
            self.take(round_, outcome)
            if board.best.is_schedule:
                is_over = board.gap <= self._gap or round_.is_final or not deadline.left
                is_over = is_over or any_will_do
            else:
                is_late = not last_chance.left and outcome.solution.status != "infeasible"
                is_over = is_late or (round_.is_final and limit.left > 0)
            if is_over:
                return
            count *= GROWTH
