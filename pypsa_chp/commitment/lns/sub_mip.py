"""Look for a cheaper point among those that differ from a given one in a few columns."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.incumbent import Point
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.lazy import NEAR, with_limits
from pypsa_chp.grid.limits import no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.solvers.presolve import Presolved, presolve, subproblem
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Deadline, Solver
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, TIGHT

# These MILPs are small and start from a good point, so a quick tree pays more than a thorough root.
# What is switched off here is also the work that HiGHS does not report while it runs.
QUICK = {
    "threads": 1,
    "presolve_mode": 2,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "small_matrix_value": ROUNDING,
}
NODES = 300
UPKEEP = 1e-7  # work of an attempt besides its solves, for each entry of the whole program
MILPS, LPS = 2, 12  # the most in one attempt, each with the limits that the last one broke


def quick_solver(work_limit: WorkLimit) -> Solver:
    return Solver(options=QUICK, interruptible=False, work_limit=work_limit, nodes=NODES, rounds=1)


@dataclass(frozen=True)
class Task:
    """Search the `free` columns of a point to within an amount of money, from some limits."""

    start: Point
    free: Array
    limits: Array
    accuracy: float


@dataclass(frozen=True)
class Outcome:
    """`point` is None unless it is cheaper than the start."""

    point: Point | None
    limits: Array
    work: float
    is_exhausted: bool  # whether nothing better is left among the free columns


class Ground:
    """A program on its grid, prepared for many attempts. Its last columns are slacks."""

    def __init__(self, program: Program, grid: Grid, n_slacks: int) -> None:
        self.program, self.formulation = program, PtdfFormulation(program, grid)
        self._first_slack = program.n_columns - n_slacks
        self._by_column = sp.csc_array(self.formulation.base.matrix)

    def point(self, x: Array, overload_cost: float) -> Point:
        is_schedule = not (x[self._first_slack :] > FEASIBILITY).any()
        return Point(x, self.program.value(x) + overload_cost, is_schedule)

    def adopted(self, point: Point) -> Point:
        """Return a point of this program, or a schedule found elsewhere, with these columns."""
        if len(point.x) == self.program.n_columns:
            return point
        slacks = np.zeros(self.program.n_columns - self._first_slack)
        return Point(np.append(point.x[: self._first_slack], slacks), point.cost)

    def combined(self, point: Point, start: Point, other: Point) -> Point | None:
        """Return a point with the change that another made to its start, if that is feasible."""
        x, program = point.x + (other.x - start.x), self.program
        for value, old, lower, upper in (
            (x, point.x, program.lower, program.upper),
            (program.matrix @ x, program.matrix @ point.x, program.row_lower, program.row_upper),
        ):
            excess = np.maximum(np.minimum(lower, old) - value, value - np.maximum(upper, old))
            if (excess > FEASIBILITY).any():
                return None
        return self.if_secure(x)

    def if_secure(self, x: Array, slack: float = FEASIBILITY) -> Point | None:
        """Return a point with its cost, unless it breaks a limit of the grid."""
        seen = screen(self.formulation, x, no_keys(), slack=slack)
        return self.point(x, seen.overload_cost) if seen.is_secure else None

    def attempt(self, task: Task, deadline: Deadline, work_limit: WorkLimit) -> Outcome:
        """Numerical trouble ends an attempt, and nothing else."""
        base, attempt = self.formulation.base, _Attempt(self, task, deadline, work_limit)
        free = task.free[base.lower[task.free] < base.upper[task.free]]
        part = subproblem(
            base, self._by_column, free, np.clip(task.start.x, base.lower, base.upper)
        )
        with suppress(PricingError):
            attempt.run(_tidied(part))
        work = work_limit.work + UPKEEP * self.program.matrix.nnz
        return Outcome(attempt.best, attempt.limits, work, attempt.is_exhausted)


def _tidied(part: Presolved) -> Presolved | None:
    inner = presolve(part.program, np.zeros(part.program.n_rows, dtype=bool))
    return None if inner is None else part.further(inner)


class _Attempt:
    def __init__(
        self, ground: Ground, task: Task, deadline: Deadline, work_limit: WorkLimit
    ) -> None:
        self._ground, self._task, self._deadline, self._stop = (
            ground,
            task,
            deadline,
            work_limit.stop,
        )
        self._solver = quick_solver(work_limit)
        self.limits, self.is_exhausted = task.limits, False
        self.best: Point | None = None

    def run(self, part: Presolved | None) -> None:
        for _ in range(MILPS):
            if part is None or (x := self._commit(part)) is None or self._needs_no_limit(x):
                return
            # The same decisions may do with another dispatch, which also shows the limits to come.
            self.is_exhausted = False
            decided = _tidied(replace(part, program=part.program.with_integers_at(x[part.columns])))
            for _ in range(LPS):
                if decided is None or (x := self._dispatch(decided)) is None:
                    break
                if self._needs_no_limit(x):
                    break
            if self.best is not None:
                return

    def _commit(self, part: Presolved) -> Array | None:
        """Return the best point within the limits known, if it is cheaper than the start."""
        if self._stop.is_set():
            return None
        formulation, start = self._ground.formulation, self._task.start
        milp, cells = with_limits(formulation, part, self.limits)
        first = np.append(start.x[part.columns], formulation.overloads(start.x, self.limits)[cells])
        size = max(abs(start.cost), 1.0)
        milp = replace(milp, offset=milp.offset + size - milp.value(first))
        found = self._solver.mixed(milp, self._task.accuracy / size, self._deadline, start=first)
        self.is_exhausted = found.objective - found.bound <= 3 * self._task.accuracy
        return None if found.objective >= size * (1 - TIGHT) else self._completed(part, found.x)

    def _dispatch(self, part: Presolved) -> Array | None:
        if self._stop.is_set():
            return None
        lp, _ = with_limits(self._ground.formulation, part, self.limits)
        return self._completed(part, self._solver.convex(lp, None, self._deadline).x)

    def _completed(self, part: Presolved, x: Array | None) -> Array | None:
        if x is None:
            return None
        return self._ground.formulation.completed(part.expand(x[: len(part.columns)]))

    def _needs_no_limit(self, x: Array) -> bool:
        """Hold a point against all limits, and keep it if it is secure and better."""
        seen = screen(self._ground.formulation, x, self.limits, margin=NEAR)
        point = self._ground.point(x, seen.overload_cost)
        if seen.is_secure and point.beats(self.best or self._task.start):
            self.best = point
        if seen.broken:
            self.limits = np.append(self.limits, seen.wanted)
        return not seen.broken
