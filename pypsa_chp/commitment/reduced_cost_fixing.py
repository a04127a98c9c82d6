"""Solve the whole MILP after reduced-cost fixing, to raise the best bound.

A round frees the first decisions of the ranking, and fixes the others at their best values. Any
schedule either is feasible in the round's MILP or changes a fixed decision, so every round proves

    least cost >= min(the MILP's bound, dual value + least reduced cost of a fixed decision)

A round is *final* if no schedule that it excludes can beat the incumbent by more than the gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.commitment.incumbent import IntegerPoint, SearchState
from pypsa_chp.commitment.reduced_costs import DecisionRanking
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.grid.lazy import SecureSolution
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.compact import CompactMilp
from pypsa_chp.solvers.program import Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline

FIRST_EXTRA = 60  # decisions freed in the first round, besides the fractional ones
GROWTH = 3  # of the number of free decisions, from round to round
ANY_COST = float(np.finfo(float).max)  # as a target, it stops a MILP at its first schedule


@dataclass(frozen=True)
class FixingRound:
    """One MILP, with its own copy of the search's state, which may change while it is solved."""

    fixed: Array  # (decision,), a mask in the order of the ranking
    excluded_bound: float  # a lower bound on the cost of the schedules that the fixing excludes
    is_final: bool
    start: Array | None  # the incumbent, if it is a schedule
    limits: Array
    best_bound: float


@dataclass
class ReducedCostFixing:
    """Proves the relative `gap`, and writes its bounds and schedules to `state`."""

    compact: CompactMilp
    ranking: DecisionRanking
    state: SearchState
    gap: float
    is_complete: bool = False  # whether a final round has been solved to the gap
    reason: str = ""  # why the last round ended early, in the solver's words

    def next_round(self, n_free: float = np.inf) -> FixingRound:
        """Set up a round with `n_free` free decisions, or a final one if that is not much larger.

        Decisions in which the incumbent differs from the best value stay free, to keep it feasible.
        """
        ranking, state, start, threshold = self.ranking, self.state, None, np.inf
        if state.has_schedule:
            start = state.incumbent.x[: self.compact.program.n_columns]
            threshold = state.cost - self.gap * abs(state.cost) - ranking.hull.lower
        last_needed = int(np.flatnonzero(ranking.reduced_cost < threshold).max(initial=ABSENT))
        n_needed = max(last_needed + 1, ranking.n_fractional)
        is_final = n_free * 1.5 >= n_needed
        n_free = n_needed if is_final else int(n_free)
        fixed = np.arange(len(ranking.columns)) >= n_free
        if start is not None:
            fixed &= np.round(start[ranking.columns]) == ranking.best_value
        excluded_bound = ranking.hull.lower + ranking.reduced_cost[n_free:].min(initial=np.inf)
        return FixingRound(fixed, excluded_bound, is_final, start, state.limits, state.best_bound)

    def solve(
        self, round_: FixingRound, solver: Solver, deadline: Deadline, target: float | None = None
    ) -> SecureSolution:
        """Solve a round to the gap, or until a schedule costs at most `target`. Thread-safe.

        By default the target is the cost at which the best bound already proves the gap.
        """
        ranking, program, bound = self.ranking, self.compact.program, round_.best_bound
        if target is None:
            target = bound + self.gap * abs(bound) / (1 + self.gap) if bound > -np.inf else bound
        try:
            return solve_mixed(
                solver,
                program.fixed(ranking.columns[round_.fixed], ranking.best_value[round_.fixed]),
                self.compact.market.grid,
                self.gap,
                deadline,
                known=round_.limits,
                start=round_.start,
                near=np.pad(ranking.hull.x, (0, program.n_columns - len(ranking.hull.x))),
                target=target,
            )
        except SolverError as error:
            return SecureSolution(Solution("limit", reason=str(error).rstrip(".")))

    def record(self, round_: FixingRound, result: SecureSolution) -> None:
        """Update the state with a round's result, or raise if it shows that there is no optimum."""
        found = result.solution
        if found.status == "unbounded":
            raise UnboundedError
        is_infeasible = found.status == "infeasible" and round_.start is None
        if is_infeasible and round_.is_final:
            raise InfeasibleError
        self.is_complete = round_.is_final and found.status == "optimal"
        self.reason = found.reason if found.status == "limit" else ""
        point = None if found.x is None else IntegerPoint(found.x, found.objective)
        bound = min(np.inf if is_infeasible else found.bound, round_.excluded_bound)
        self.state.update(point, result.limits.keys, bound)

    def run(
        self, solver: Solver, deadline: Deadline, last_chance: Deadline, *, first_only: bool = False
    ) -> None:
        """Solve ever larger rounds, or the final one at once if there is a schedule to start from.

        With `first_only` the first schedule ends the search. So it does once the `deadline` has
        passed, after which the search may go on until `last_chance`.
        """
        state = self.state
        n_free = np.inf if state.has_schedule else self.ranking.n_fractional + FIRST_EXTRA
        while True:
            round_, is_overdue = self.next_round(n_free), not deadline.left
            until = deadline if round_.is_final else Deadline.after(deadline.left / 3)
            until = last_chance if is_overdue else until
            target = ANY_COST if is_overdue or first_only else None
            result = self.solve(round_, solver, until, target)
            self.record(round_, result)
            if state.has_schedule:
                if first_only or state.gap <= self.gap or round_.is_final or not deadline.left:
                    return
            else:
                is_late = not last_chance.left and result.solution.status != "infeasible"
                if is_late or (round_.is_final and until.left > 0):
                    return
            n_free *= GROWTH
