"""Send each kind of program to a solver that can take it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.conic import solve_conic
from pypsa_chp.solvers.backends.dialects import Call
from pypsa_chp.solvers.backends.external import solve_external
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.solvers.time_limit import check_time
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

FIRST_TANGENTS = 4
REACH = 1e5  # where the first tangents end on a column without a bound
MOST_ROUNDS = 100


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock."""

    at: float = np.inf

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        return cls(np.inf if seconds is None else time.monotonic() + seconds)

    @property
    def left(self) -> float:
        return max(self.at - time.monotonic(), 0.0)


NEVER = Deadline()


@dataclass(frozen=True)
class Solver:
    """The choice of solver for linear programs; curved ones go to Clarabel."""

    name: str = "highs"
    options: Mapping[str, Any] = field(default_factory=dict)
    interruptible: bool = True  # off in a worker's thread, and for MILPs not worth a thread
    work_limit: WorkLimit | None = None  # counts and caps the work of HiGHS
    nodes: int | None = None  # at which a MILP's search ends, unless the options say otherwise
    rounds: int = MOST_ROUNDS  # of tangents

    def convex(
        self,
        program: Program,
        priced: Array | None = None,
        deadline: Deadline = NEVER,
        slack: float = FEASIBILITY,
    ) -> Solution:
        """Solve a program without integers. Duals hold for the rows in the index `priced`."""
        keep = np.zeros(program.n_rows, dtype=bool)
        if priced is not None:
            keep[priced] = True
        small = presolve(program, keep, slack)
        if small is None:
            return Solution("infeasible")
        if small.program.quadratic.any():
            verbose = bool(self.options.get("log_to_console") or self.options.get("output_flag"))
            solution = solve_conic(small.program, deadline.left, verbose)
            if priced is not None:
                solution = _with_vertex_duals(small.program, solution, deadline)
            return small.restore(solution)
        return small.restore(self._linear(small.program, 0.0, deadline))

    def mixed(
        self,
        program: Program,
        gap: float,
        deadline: Deadline = NEVER,
        *,
        start: Array | None = None,
        near: Array | None = None,
        target: float = -np.inf,
        slack: float = FEASIBILITY,
    ) -> Solution:
        """Solve a program with integers, and return a point whose integers are exactly whole.

        The search stops at the relative `gap` or once the objective reaches `target`. `start` is
        a feasible point, and `near` any point close to which the optimum is expected.
        """
        small = presolve(program, np.zeros(program.n_rows, dtype=bool), slack)
        if small is None:
            return Solution("infeasible")
        program = small.program
        if not program.integer.any():
            return small.restore(self.convex(program, slack=slack))
        points = [x[small.columns] for x in (start, near) if x is not None]
        best = Solution("limit")
        if start is not None:
            best = Solution("limit", points[0], program.value(points[0]))
        return small.restore(self._approximate_outer(program, gap, deadline, best, points, target))

    def _approximate_outer(
        self,
        program: Program,
        gap: float,
        deadline: Deadline,
        best: Solution,
        points: list[Array],
        target: float,
    ) -> Solution:
        """Alternate a MILP on tangents of the squares with the true problem at its integers.

        Tangents at the true optimum make the MILP exact for those integers, so none comes twice
        (Duran and Grossmann, 1986). Without squares the first round is the last.
        """
        curved = np.flatnonzero(program.quadratic > 0)
        outer = replace(program, quadratic=np.zeros(program.n_columns)).with_columns(
            np.zeros(len(curved)), np.inf, 1.0
        )
        low, high = program.lower[curved], program.upper[curved]
        left, right = np.clip(-REACH, low, high), np.clip(REACH, low, high)
        for share in np.linspace(0, 1, FIRST_TANGENTS if len(curved) else 0):
            outer = _with_tangents(outer, program, curved, left + share * (right - left))
        bound, seen = -np.inf, set()
        for _ in range(self.rounds):
            for x in points if len(curved) else ():
                level = x[curved] / np.maximum(program.switch_values(x)[curved], FEASIBILITY)
                outer = _with_tangents(outer, program, curved, np.clip(level, low, high))
            start = best.x
            if start is not None:
                start = np.append(start, program.quadratic[curved] * start[curved] ** 2)
            inner_gap = gap / 2 if len(curved) else gap
            found = self._linear(outer, inner_gap, deadline, start, target)
            bound = max(bound, found.bound)
            if found.x is None:
                return found if best.x is None else replace(best, bound=bound, reason=found.reason)
            true = self._dispatch(program, outer, found.x)
            if true.x is None and true.status == "limit":
                return replace(best, bound=bound, reason=true.reason)
            if true.x is None:
                # Whole only within the solver's tolerance, as a large big-M allows.
                if self.name != "highs" or "mip_feasibility_tolerance" in self.options:
                    reason = "its solution is whole only within its tolerance"
                    return replace(best, bound=bound, reason=reason)
                strict = replace(self, options={**self.options, "mip_feasibility_tolerance": TIGHT})
                return strict._approximate_outer(program, gap, deadline, best, points, target)  # noqa: SLF001
            if true.objective < best.objective:
                best = Solution("limit", true.x, true.objective)
            decisions = np.round(true.x[program.integer]).astype(np.int64).tobytes()
            closed = not len(curved) or decisions in seen
            if relative_gap(best.objective, bound) <= gap or (closed and found.status == "optimal"):
                return replace(best, status="optimal", bound=min(bound, best.objective))
            if closed or best.objective <= target or not deadline.left:
                break
            # After a failed dispatch, the tangents are not yet exact for these decisions.
            if (
                true.status == "optimal"
                or relative_gap(true.objective, found.objective) <= FEASIBILITY
            ):
                seen.add(decisions)
            points = [true.x]
        reason = found.reason if found.status == "limit" else "the tangents left a gap"
        return replace(best, bound=bound, reason=reason)

    def _dispatch(self, program: Program, outer: Program, x: Array) -> Solution:
        """Solve the rest, given the integers of a point of the `outer` MILP."""
        slack = max(float(self.options.get("primal_feasibility_tolerance", 0.0)), FEASIBILITY)
        try:
            return self.convex(program.with_integers_at(x[: program.n_columns]), slack=slack)
        except SolverError:
            if not program.quadratic.any():
                raise
        # The optimum on the tangents is at least feasible.
        found = self.convex(outer.with_integers_at(x), slack=slack)
        if found.x is None:
            return found
        x = found.x[: program.n_columns]
        return Solution("limit", x, program.value(x))

    def _linear(
        self,
        program: Program,
        gap: float,
        deadline: Deadline,
        start: Array | None = None,
        target: float = -np.inf,
    ) -> Solution:
        if self.name != "highs" and program.matrix.nnz:
            seconds = min(deadline.left, check_time())
            call = Call.of(self.name, self.options, gap, seconds, self.nodes)
            if (found := solve_external(program, call, start)).status == "limit":
                check_time()
            return found
        own = self.options if self.name == "highs" else {}
        options = {"mip_rel_gap": gap, "mip_abs_gap": TIGHT}
        if program.integer.any():
            options["objective_target"] = target
        if self.nodes is not None:
            options["mip_max_nodes"] = self.nodes
        seconds = min(deadline.left, float(own.get("time_limit", np.inf)))
        highs = Highs(program, {**options, **own, "time_limit": seconds})
        if start is not None:
            highs.set_start(start)
        if self.work_limit is not None:
            return highs.solve_counting(self.work_limit, interruptible=self.interruptible)
        return highs.solve(interruptible=self.interruptible)


def _with_vertex_duals(program: Program, solution: Solution, deadline: Deadline) -> Solution:
    """Swap a QP's interior-point duals for those of its tangent LP, which has the same ones.

    An interior point leaves noise between prices that should be equal, and a line of huge
    capacity would turn that noise into rent.
    """
    if solution.x is None or program.has_switched_square:
        return solution
    slopes = program.cost + 2 * program.quadratic * solution.x
    tangent = replace(program, cost=slopes, quadratic=np.zeros(program.n_columns))
    duals = Highs(tangent, {"time_limit": deadline.left}).solve().duals
    return solution if duals is None else replace(solution, duals=duals)


def _with_tangents(outer: Program, program: Program, curved: Array, at: Array) -> Program:
    """Add the perspective cuts `square >= quadratic * (2 * at * x - at**2 * switch)`."""
    useful = np.flatnonzero(np.abs(at) > FEASIBILITY)
    columns, at = curved[useful], at[useful]
    factor, switch = program.quadratic[columns], program.switch[columns]
    row, switched = np.arange(len(useful)), switch >= 0
    values = np.concatenate([np.ones(len(row)), -2 * factor * at, (factor * at**2)[switched]])
    places = (
        np.concatenate([row, row, row[switched]]),
        np.concatenate([program.n_columns + useful, columns, switch[switched]]),
    )
    cuts = sp.csr_array((values, places), shape=(len(row), outer.n_columns))
    return outer.with_rows(cuts, np.where(switched, 0.0, -factor * at**2), np.inf)
