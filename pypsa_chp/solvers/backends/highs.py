"""Linear and mixed-integer linear programs on HiGHS."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import wait_for
from pypsa_chp.errors import PricingError, SolverError
from pypsa_chp.solvers.program import Program, Solution, Status, unbounded_if
from pypsa_chp.solvers.time_limit import check_time, out_of_time
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING, TIGHT

# Sets of options.
PRECISE = {"primal_feasibility_tolerance": TIGHT, "dual_feasibility_tolerance": TIGHT}
# For a program that is rebuilt and started from a basis: Devex pricing, since exact steepest-edge
# weights cost a solve per row.
WARM = PRECISE | {"simplex_dual_edge_weight_strategy": 1, "small_matrix_value": ROUNDING}
# For rows of PTDFs: pivots are dear, so steepest edge pays. Scaling would magnify the tiny factors.
DENSE = {
    "simplex_dual_edge_weight_strategy": 2,
    "simplex_scale_strategy": 0,
    "small_matrix_value": ROUNDING,
}
PRIMAL_SIMPLEX = {"simplex_strategy": 4}
# The presolve rule "column stuffing" stores a whole row for each column that it removes from it,
# which is gigabytes for a few thousand plants in one balance. So the rule is off where the squares
# of the rows' lengths add up to more than MOST_STUFFED.
_NO_STUFFING, MOST_STUFFED = {"presolve_rule_off": 1 << 18}, 2e6
# The simplex method can cycle at a degenerate vertex for many minutes. So it counts as numerical
# trouble if an LP takes more pivots than these, for each row and column and beyond that.
MOST_PIVOTS, SPARE_PIVOTS = 10, 1000
_PIVOT_LIMIT = "simplex_iteration_limit"
# After numerical trouble the solve starts afresh, with each of these added to the options in turn.
_RETRIES: tuple[Mapping[str, Any], ...] = (
    {},
    dict.fromkeys(PRECISE, FEASIBILITY) | {"simplex_scale_strategy": 2},
    {"presolve": "off", **PRIMAL_SIMPLEX},
    {"solver": "ipm"},
)

_Model = highspy.HighsModelStatus
_Basis = highspy.HighsBasisStatus
# Each status at a limit, and the suffixes of the options that set it. No option limits memory.
_LIMITS = {
    _Model.kTimeLimit: ("time_limit",),
    _Model.kIterationLimit: ("iteration_limit",),
    _Model.kSolutionLimit: ("max_nodes", "max_stall_nodes", "max_leaves", "max_improving_sols"),
    _Model.kObjectiveTarget: ("objective_target",),
    _Model.kObjectiveBound: ("objective_bound",),
    _Model.kMemoryLimit: (),
    _Model.kInterrupt: (),
}
# Any status that is neither one of these nor a limit is numerical trouble.
_PROVEN = _Model.kOptimal, _Model.kInfeasible, _Model.kUnbounded, _Model.kUnboundedOrInfeasible

if hasattr(os, "register_at_fork"):
    # A forked worker inherits HiGHS's thread pool without its threads, and would wait for them.
    os.register_at_fork(after_in_child=lambda: highspy.Highs.resetGlobalScheduler(False))


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """Discard HiGHS's thread pool before and after a block.

    HiGHS sizes the pool at its first solve, and then refuses any other value of `threads`.
    """
    highspy.Highs.resetGlobalScheduler(False)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def known_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the options that the installed HiGHS lacks. This is for those that only tune it."""
    solver = configured({})
    ok = highspy.HighsStatus.kOk
    return {
        name: value for name, value in options.items() if solver.setOptionValue(name, value) == ok
    }


def configured(options: Mapping[str, Any]) -> highspy.Highs:
    """Return a solver that is silent unless the options ask for its log."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    for name, value in options.items():
        plain = value.item() if isinstance(value, np.generic) else value
        if solver.setOptionValue(name, plain) != highspy.HighsStatus.kOk:
            raise PricingError(f"solver_options: HiGHS does not accept {name}={value!r}.")
    if options.get("log_to_console") or options.get("log_file"):
        solver.setOptionValue("output_flag", True)
    return solver


class Highs:
    """One program loaded into HiGHS, which keeps its basis between solves."""

    def __init__(self, program: Program, options: Mapping[str, Any]) -> None:
        self.program = program
        self._options = options
        self._work_limit: WorkLimit | None = None
        matrix = program.matrix
        has_long_rows = np.square(np.diff(matrix.indptr), dtype=float).sum() > MOST_STUFFED
        self._solver: Any = configured({**_NO_STUFFING, **options} if has_long_rows else options)
        self._most_pivots = np.inf
        if _PIVOT_LIMIT not in options and not program.integer.any():
            self._most_pivots = MOST_PIVOTS * sum(matrix.shape) + SPARE_PIVOTS
            self._solver.setOptionValue(_PIVOT_LIMIT, self._most_pivots)
        status = self._solver.passModel(
            program.n_columns,
            program.n_rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            program.offset,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            program.integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise PricingError(
                "HiGHS rejected the model. It takes coefficients below 1e15 and limits below "
                f"1e20. {program.magnitudes()}"
            )

    def set_cost(self, cost: Array) -> None:
        """Replace all linear costs. The next solve starts from the present basis."""
        self.program = replace(self.program, cost=cost)
        self._solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_start(self, x: Array) -> None:
        """Offer a feasible point as a MILP's first incumbent."""
        self._solver.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)

    def set_basis(self, basic_columns: Array, basic_rows: Array, x: Array) -> None:
        """Suggest a basis by two masks. HiGHS repairs one that is incomplete or singular.

        Each nonbasic column and row stands at the bound that is nearer at the point `x`.
        """
        program, activity = self.program, self.program.matrix @ x
        basis = highspy.HighsBasis()
        basis.col_status = _statuses(basic_columns, x, program.lower, program.upper)
        basis.row_status = _statuses(basic_rows, activity, program.row_lower, program.row_upper)
        basis.alien = True
        self._solver.setBasis(basis)

    def basis(self) -> tuple[Array, Array]:
        """Return masks of the basic columns and rows."""
        columns = np.zeros(self.program.n_columns, dtype=bool)
        rows = np.zeros(self.program.n_rows, dtype=bool)
        if self.program.matrix.nnz:
            _, basic = self._solver.getBasicVariables()
            columns[basic[basic >= 0]] = True
            rows[-1 - basic[basic < 0]] = True  # HiGHS numbers the rows downwards from -1
        return columns, rows

    def solve(self, *, interruptible: bool = False) -> Solution:
        """Solve. A MILP that is `interruptible` heeds Ctrl-C, at the price of a thread.

        The status is "limit" only at a limit that the options set. Any other early end raises.
        """
        program, solver = self.program, self._solver
        if program.n_columns == 0:
            if ((program.row_lower > FEASIBILITY) | (program.row_upper < -FEASIBILITY)).any():
                return Solution("infeasible")
            nothing = np.zeros(program.n_rows)
            return Solution("optimal", np.zeros(0), program.offset, program.offset, nothing)
        # HiGHS holds its limit against the time of all its runs together.
        running_limit = check_time() + solver.getRunTime()
        own_limit = float(self._options.get("time_limit", np.inf))
        solver.setOptionValue("time_limit", min(own_limit, running_limit))
        status = self._run(interruptible and bool(program.integer.any()))
        if status == _Model.kTimeLimit and running_limit < own_limit:
            raise out_of_time()
        if status == _Model.kUnboundedOrInfeasible and program.cost.any():
            options = {k: v for k, v in self._options.items() if not k.startswith("objective_")}
            feasible = Highs(program.without_costs(), options).solve(interruptible=interruptible)
            return unbounded_if(feasible)
        if status in (_Model.kInfeasible, _Model.kUnboundedOrInfeasible):
            if self._cutoff < np.inf:
                return Solution("limit", reason="no solution is below objective_bound")
            return Solution("infeasible")
        if status == _Model.kUnbounded:
            return Solution("unbounded")
        words = solver.modelStatusToString(status)
        if status == _Model.kMemoryLimit:
            raise SolverError(
                f"HiGHS ran out of memory ('{words}') on a problem of {program.n_rows:,} rows and "
                f"{program.n_columns:,} columns. Free some, or price fewer snapshots at a time."
            )
        if status != _Model.kOptimal and not self._was_asked_for(status):
            numbers = "" if status in _LIMITS else f" {program.magnitudes()}"
            raise SolverError(f"HiGHS failed with the status '{words}'.{numbers}")
        return replace(self._solution(optimal=status == _Model.kOptimal), reason=words)

    @property
    def _cutoff(self) -> float:
        """The cost above which a MILP's search discards solutions, and so proves nothing."""
        is_milp = self.program.integer.any()
        return float(self._options.get("objective_bound", np.inf)) if is_milp else np.inf

    def _was_asked_for(self, status: highspy.HighsModelStatus) -> bool:
        """Tell whether this status is a limit that the options or the work limit have set."""
        if status == _Model.kInterrupt:
            return self._work_limit is not None and self._work_limit.is_over
        return any(
            name.endswith(_LIMITS.get(status, ())) and np.isfinite(float(value))
            for name, value in self._options.items()
        )

    def solve_counting(self, work_limit: WorkLimit, *, interruptible: bool) -> Solution:
        """Solve, and count the work. A MILP's search ends when the work limit is reached."""
        solver, entries = self._solver, self.program.matrix.nnz
        self._work_limit = work_limit

        def tick(event: Any) -> None:
            work_limit.tick(entries, event.data_out.mip_dual_bound)
            if work_limit.is_over:
                event.interrupt()

        solver.cbMipInterrupt.subscribe(tick)
        try:
            return self.solve(interruptible=interruptible)
        finally:
            work_limit.add(entries, max(solver.getInfo().simplex_iteration_count, 0))

    def _run(self, interruptible: bool) -> highspy.HighsModelStatus:
        """Solve, and on numerical trouble start afresh with safer settings."""
        solver = self._solver
        run = self._run_interruptibly if interruptible else self._run_here
        run()
        for retry in _RETRIES:
            if solver.getModelStatus() in (*_PROVEN, *_LIMITS) and not self._has_cycled():
                break
            solver.clearSolver()
            for name, value in retry.items():
                solver.setOptionValue(name, value)
            run()
        return solver.getModelStatus()

    def _has_cycled(self) -> bool:
        """Tell whether the last run ended at the limit on pivots that guards against cycling."""
        is_at_limit = self._solver.getModelStatus() == _Model.kIterationLimit
        return is_at_limit and self._solver.getInfo().simplex_iteration_count >= self._most_pivots

    def _run_here(self) -> None:
        with own_thread_pool() if "threads" in self._options else nullcontext():
            self._solver.run()

    def _run_interruptibly(self) -> None:
        """Search in another thread, since Python sees Ctrl-C only while Python code runs."""
        stop = threading.Event()
        self._solver.cbMipInterrupt.subscribe(lambda event: stop.is_set() and event.interrupt())
        pool = ThreadPoolExecutor(1)
        try:
            search = pool.submit(own_thread_pool()(self._solver.run))
            wait_for(search)
            search.result()
        except BaseException:
            stop.set()
            raise
        finally:
            pool.shutdown(wait=False)

    def _solution(self, optimal: bool) -> Solution:
        """Read the result of a run that ended at the optimum or at a limit."""
        info, found = self._solver.getInfo(), self._solver.getSolution()
        objective = info.objective_function_value
        if not self.program.integer.any():
            if not optimal:
                return Solution("limit")
            x, duals = np.array(found.col_value), np.array(found.row_dual)
            return Solution("optimal", x, objective, objective, duals)
        bound = min(info.mip_dual_bound, self._cutoff)
        if not optimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution("limit", bound=bound)
        status: Status = "optimal" if optimal and objective <= self._cutoff else "limit"
        return Solution(status, np.array(found.col_value), objective, bound)


def without_optimum(program: Program, seconds: float = np.inf) -> Solution | None:
    """Check another solver's doubtful claim that a program is infeasible or unbounded.

    Return the status that HiGHS proves, or "limit" after `seconds`. None if there is an optimum.
    """
    options = {"time_limit": seconds}
    feasible = Highs(program.without_costs(), options).solve(interruptible=True)
    if feasible.x is None:
        return unbounded_if(feasible)
    # A squared column's cost grows either way, so only the others can lower the cost without end.
    is_squared = program.quadratic > 0
    linear = program.relaxed().fixed(is_squared, feasible.x[is_squared])
    found = Highs(linear, options).solve()
    return found if found.x is None else None


def _statuses(basic: Array, value: Array, lower: Array, upper: Array) -> list[Any]:
    """Return HiGHS's basis status for each of some columns or rows."""
    statuses = np.array([_Basis.kLower, _Basis.kUpper, _Basis.kZero, _Basis.kBasic], dtype=object)
    is_free, is_nearer_upper = np.isinf(lower) & np.isinf(upper), upper - value < value - lower
    return list(statuses[np.select([basic, is_free, is_nearer_upper], [3, 2, 1], 0)])
