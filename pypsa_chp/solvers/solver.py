"""Presolve a program, and send it to a back end that takes its kind.

LPs and MILPs go to HiGHS or to the solver that the user names, and QPs go to Clarabel. A MIQP is
solved by outer approximation, as a sequence of MILPs and QPs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, rows_of
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.conic import solve_conic
from pypsa_chp.solvers.backends.dialects import SolverCall
from pypsa_chp.solvers.backends.external import solve_external
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.backends.warm_lp import WarmLp
from pypsa_chp.solvers.branch_and_bound import BranchAndBound
from pypsa_chp.solvers.duplicates import MergedColumns
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.solvers.time_limit import NEVER, Deadline, check_time
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

FIRST_TANGENTS = 4  # for each square, evenly spaced between its column's bounds
FURTHEST_TANGENT = 1e5  # where the first tangents end on a column with wider bounds, or none
MOST_ROUNDS = 100
# HiGHS takes over from `BranchAndBound` after so many nodes, or once so many are open. It does not
# if the rows have DENSE_ROW entries on average, since cuts are then too dear.
PLAIN_NODES, MOST_OPEN, DENSE_ROW = 50, 7, 15


@dataclass(frozen=True)
class Solver:
    """A solver for LPs and MILPs, by its name in linopy, with its own options and our limits."""

    name: str = "highs"
    options: Mapping[str, Any] = field(default_factory=dict)
    interruptible: bool = True  # whether Ctrl-C stops a MILP in HiGHS, which takes an extra thread
    work_limit: WorkLimit | None = None  # counts and caps the work of HiGHS
    nodes: int | None = None  # the node limit of a MILP, unless the options set one
    rounds: int = MOST_ROUNDS  # of outer approximation
    # Whether to start from the basis of a given point, and to try `BranchAndBound` first. This is
    # for HiGHS with limits on work and nodes, and ignores the `options`.
    is_quick: bool = False

    def convex(
        self,
        program: Program,
        priced: Array | None = None,
        deadline: Deadline = NEVER,
        slack: float = FEASIBILITY,
        near: Array | None = None,
    ) -> Solution:
        """Solve an LP or a QP, with each switched square as its perspective.

        Only the rows at the positions `priced` are sure to get valid duals, since presolve may drop
        the others. `slack` is presolve's feasibility tolerance. A solver that `is_quick` starts an
        LP from the point `near`, which need not be feasible.
        """
        keep = np.zeros(program.n_rows, dtype=bool)
        if priced is not None:
            keep[priced] = True
        if (small := presolve(program, keep, slack)) is None:
            return Solution("infeasible")
        if not small.program.quadratic.any():
            start = near[small.columns] if self.is_quick and near is not None else None
            return small.restore(self._linear(small.program, 0.0, deadline, start))
        verbose = bool(self.options.get("log_to_console") or self.options.get("output_flag"))
        solution = solve_conic(small.program, deadline.left, verbose)
        if priced is not None:
            solution = _with_vertex_duals(small.program, solution, deadline)
        return small.restore(solution)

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
        """Solve a MILP or a MIQP, and return a point whose integers are exactly whole.

        The search stops at the relative `gap` or once the objective reaches `target`. `start` is
        a feasible point, which becomes the first incumbent. `near` is any point close to which the
        optimum is expected; the squares get tangents there.
        """
        if (small := presolve(program, slack=slack)) is None:
            return Solution("infeasible")
        program = small.program
        if not program.integer.any():
            near = None if start is None else start[small.columns]
            return small.restore(self.convex(program, slack=slack, near=near))
        points = [x[small.columns] for x in (start, near) if x is not None]
        best = Solution("limit")
        if start is not None:
            best = Solution("limit", points[0], program.value(points[0]))
        found = self._outer_approximation(program, gap, deadline, best, points, target)
        return small.restore(found)

    def _outer_approximation(
        self,
        program: Program,
        gap: float,
        deadline: Deadline,
        best: Solution,
        points: list[Array],
        target: float,
    ) -> Solution:
        """Improve the incumbent `best` by outer approximation (Duran and Grossmann, 1986).

        Each round solves a MILP in which tangents stand for the squares, which gives a lower bound,
        and then the convex program at the MILP's integers, which gives a feasible point. Tangents
        at that point make the MILP exact for those integers, so if they come again the gap is
        closed. The first round has tangents at the `points`. Without squares it is also the last.
        """
        squared = np.flatnonzero(program.quadratic > 0)
        has_squares = len(squared) > 0
        # One more column for each square, which its tangents bound from below.
        outer = program.without_squares().with_columns(np.zeros(len(squared)), np.inf, 1.0)
        low, high = program.lower[squared], program.upper[squared]
        left, right = np.clip(-FURTHEST_TANGENT, low, high), np.clip(FURTHEST_TANGENT, low, high)
        for share in np.linspace(0, 1, FIRST_TANGENTS if has_squares else 0):
            outer = _with_tangents(outer, program, squared, left + share * (right - left))
        bound, seen = -np.inf, set()
        for _ in range(self.rounds):
            for x in points if has_squares else ():
                when_on = x[squared] / np.maximum(program.switch_values(x)[squared], FEASIBILITY)
                outer = _with_tangents(outer, program, squared, np.clip(when_on, low, high))
            if (start := best.x) is not None:
                start = np.append(start, program.quadratic[squared] * start[squared] ** 2)
            found = self._linear(outer, gap / 2 if has_squares else gap, deadline, start, target)
            bound = max(bound, found.bound)
            if found.x is None:
                return found if best.x is None else replace(best, bound=bound, reason=found.reason)
            # A point with duals is already the optimum of the LP at its integers.
            is_final = found.duals is not None and not has_squares
            fixed = found if is_final else self._with_integers_fixed(program, outer, found.x)
            if fixed.x is None and fixed.status == "limit":
                return replace(best, bound=bound, reason=fixed.reason)
            if fixed.x is None:
                # The MILP's point was whole only within the tolerance, as a large big-M allows.
                if self.name != "highs" or "mip_feasibility_tolerance" in self.options:
                    reason = "its solution is whole only within its tolerance"
                    return replace(best, bound=bound, reason=reason)
                strict = replace(self, options={**self.options, "mip_feasibility_tolerance": TIGHT})
                return strict._outer_approximation(program, gap, deadline, best, points, target)  # noqa: SLF001
            if fixed.objective < best.objective:
                best = Solution("limit", fixed.x, fixed.objective)
            decisions = np.round(fixed.x[program.integer]).astype(np.int64).tobytes()
            exact = not has_squares or decisions in seen
            if relative_gap(best.objective, bound) <= gap or (exact and found.status == "optimal"):
                return replace(best, status="optimal", bound=min(bound, best.objective))
            if exact or best.objective <= target or not deadline.left:
                break
            # If the QP failed, the tangents are exact for these decisions only if the costs agree.
            costs_agree = relative_gap(fixed.objective, found.objective) <= FEASIBILITY
            if fixed.status == "optimal" or costs_agree:
                seen.add(decisions)
            points = [fixed.x]
        reason = found.reason if found.status == "limit" else "the tangents left a gap"
        return replace(best, bound=bound, reason=reason)

    def _with_integers_fixed(self, program: Program, outer: Program, x: Array) -> Solution:
        """Solve the convex program that remains at the integers of `x`, a point of `outer`."""
        slack = max(float(self.options.get("primal_feasibility_tolerance", 0.0)), FEASIBILITY)
        try:
            near = x[: program.n_columns]
            return self.convex(program.with_integers_at(near), slack=slack, near=near)
        except SolverError:
            if not program.quadratic.any():
                raise
        # The QP solver has failed. The optimum on the tangents is at least a feasible point.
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
        """Solve an LP or a MILP. One with an empty matrix always goes to HiGHS."""
        if (merged := MergedColumns.of(program)) is not None:
            found = self._linear(merged.program, gap, deadline, merged.totals(start), target)
            return merged.restore(found)
        if self.name != "highs" and program.matrix.nnz:
            seconds = min(deadline.left, check_time())
            call = SolverCall.of(self.name, self.options, gap, seconds, self.nodes)
            if (found := solve_external(program, call, start)).status == "limit":
                check_time()  # raises if the limit that was reached is the running `TimeLimit`
            return found
        if self.is_quick and program.matrix.nnz:
            return self._quick(program, gap, deadline, start)
        return self._on_highs(program, gap, deadline, start, target)

    def _quick(
        self, program: Program, gap: float, deadline: Deadline, start: Array | None
    ) -> Solution:
        """Solve from the basis of `start`, and leave to HiGHS only a MILP that may need cuts."""
        assert self.work_limit is not None and self.nodes is not None
        if not program.integer.any():
            return WarmLp(program, start, deadline, self.work_limit).solve_below()
        is_dense = program.matrix.nnz >= DENSE_ROW * program.n_rows
        search = BranchAndBound(program, gap, start, deadline, self.work_limit)
        plain = search.run(self.nodes) if is_dense else search.run(PLAIN_NODES, MOST_OPEN)
        if plain.status != "limit" or is_dense or self.work_limit.is_over:
            return plain
        found = self._on_highs(search.narrowed(), gap, deadline, plain.x, -np.inf)
        # What the narrowing excludes beats the best point by less than the gap.
        excluded = np.inf if plain.x is None else plain.objective - gap * abs(plain.objective)
        return replace(found, bound=max(min(found.bound, excluded), plain.bound))

    def _on_highs(
        self, program: Program, gap: float, deadline: Deadline, start: Array | None, target: float
    ) -> Solution:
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
    """Swap a QP's interior-point duals for the simplex duals of its linearisation at the optimum.

    Both have the same optimal duals. But an interior point leaves noise between prices that should
    be equal, and a line of huge capacity would turn that noise into rent.
    """
    if solution.x is None or program.has_switched_square:
        return solution
    linearised = replace(program.without_squares(), cost=program.gradient(solution.x))
    duals = Highs(linearised, {"time_limit": deadline.left}).solve().duals
    return solution if duals is None else replace(solution, duals=duals)


def _with_tangents(outer: Program, program: Program, squared: Array, at: Array) -> Program:
    """Add a perspective cut (Frangioni and Gentile, 2006) for each of the `squared` columns:

        square >= quadratic * (2 * at * x - at**2 * switch)

    A column without a switch has one in its place. At zero the cut is the square's own lower bound.
    """
    useful = np.flatnonzero(np.abs(at) > FEASIBILITY)
    columns, at = squared[useful], at[useful]
    factor, switch = program.quadratic[columns], program.switch[columns]
    square = program.n_columns + useful
    terms = [(square, np.ones(len(at))), (columns, -2 * factor * at), (switch, factor * at**2)]
    lower = np.where(switch == ABSENT, -factor * at**2, 0.0)
    return outer.with_rows(rows_of(terms, outer.n_columns), lower, np.inf)
