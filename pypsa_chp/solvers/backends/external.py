"""Linear and mixed-integer linear programs on any other solver that linopy drives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, SolverError
from pypsa_chp.solvers.backends.dialects import SolverCall, with_origin_at
from pypsa_chp.solvers.backends.highs import without_optimum
from pypsa_chp.solvers.backends.statuses import Termination, termination_of
from pypsa_chp.solvers.program import Program, Solution, relative_gap, unbounded_if
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.tolerances import FEASIBILITY, STORED

_NO_OPTIMUM = ("infeasible", "unbounded", "infeasible_or_unbounded", "undefined")


class _GuardedModel(linopy.Model):
    """A model whose solver may stop at a limit without a solution.

    After any limit linopy reads the solution, and if there is none, the solver's exception is all
    that remains of its status. So the reading is guarded, on this model's solver alone.
    """

    @property
    def solver(self) -> Any:
        return super().solver

    @solver.setter
    def solver(self, solver: Any) -> None:
        vars(linopy.Model)["solver"].fset(self, solver)
        if solver is not None:
            name = solver.solver_name.value
            solver.safe_get_solution = partial(_read_if_any, name, solver.safe_get_solution)


def _read_if_any(name: str, read: Callable[..., Any], status: Any, func: Callable[[], Any]) -> Any:
    """Read a solution as linopy does. It may be missing only if the solver reports a limit."""
    try:
        return read(status, func)
    except Exception as error:
        if isinstance(error, MemoryError) or _termination(name, status)[0] != "limit":
            raise
        return linopy.constants.Solution()


def _termination(name: str, status: Any) -> tuple[Termination, str]:
    return termination_of(name, str(status.termination_condition), status.legacy_status)


def installed_solvers() -> list[str]:
    return list(linopy.available_solvers)


def padded_terms(matrix: sp.csr_array, labels: Array) -> tuple[Array, Array]:
    """Return coefficients and variable labels, each (row, term), padded as linopy stores them.

    `labels` holds linopy's label of each column.
    """
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
    coefficients, variables = np.zeros(used.shape), np.full(used.shape, ABSENT)
    coefficients[used], variables[used] = matrix.data, labels[matrix.indices]
    return coefficients, variables


def _expression(m: linopy.Model, matrix: sp.csr_array, labels: Array) -> linopy.LinearExpression:
    coefficients, variables = padded_terms(matrix, labels)
    data = {"coeffs": (("row", TERM_DIM), coefficients), "vars": (("row", TERM_DIM), variables)}
    return linopy.LinearExpression(xr.Dataset(data, {"row": np.arange(matrix.shape[0])}), m)


def _as_model(program: Program) -> tuple[_GuardedModel, Array, dict[str, Array]]:
    """Build the linopy model. Also return each column's label and each constraint's rows."""
    m = _GuardedModel()
    labels = np.empty(program.n_columns, dtype=np.int64)
    for name, integer in (("continuous", False), ("integer", True)):
        index = pd.Index(np.flatnonzero(program.integer == integer), name=f"{name}_column")
        if len(index):
            lower, upper = (xr.DataArray(b[index], [index]) for b in (program.lower, program.upper))
            labels[index] = m.add_variables(lower, upper, name=name, integer=integer).labels.values
    counts = np.diff(program.matrix.indptr)
    # Rows of like length go together, since linopy pads each group to its longest.
    length_class = np.ceil(np.log2(np.maximum(counts, 1)))
    equal = program.row_lower == program.row_upper
    groups: dict[str, Array] = {}
    for sign, side, chosen in (
        ("=", program.row_lower, equal),
        (">=", program.row_lower, ~equal),
        ("<=", program.row_upper, ~equal),
    ):
        chosen = chosen & np.isfinite(side) & (counts > 0)
        for size in np.unique(length_class[chosen]):
            rows = np.flatnonzero(chosen & (length_class == size))
            name = f"rows{len(groups)}"
            lhs = _expression(m, program.matrix[rows], labels)
            m.add_constraints(lhs, sign, xr.DataArray(side[rows], dims="row"), name=name)
            groups[name] = rows
    # Explicit zeros keep columns that stand in no row from vanishing in the solver's input file.
    every = np.arange(program.n_columns)
    objective = sp.csr_array((program.cost, every, [0, len(every)]), shape=(1, len(every)))
    m.objective = _expression(m, objective, labels).sum()
    return m, labels, groups


def _dual_program(program: Program) -> tuple[Program, sp.csr_array]:
    """Return the LP's dual, and the matrix that turns its solution into the LP's row duals.

    The dual has one nonnegative column for each finite bound of a row or a column of the LP.
    """
    sides = np.concatenate([program.row_lower, program.lower, program.row_upper, program.upper])
    size = program.n_rows + program.n_columns
    finite = np.flatnonzero(np.isfinite(sides))
    sign, count = np.where(finite < size, 1.0, -1.0), len(finite)
    to_duals = sp.csr_array((sign, (finite % size, np.arange(count))), shape=(size, count))
    stacked = sp.hstack([program.matrix.T, sp.eye_array(program.n_columns)], format="csr")
    dual = replace(Program.linear(stacked @ to_duals), lower=np.zeros(count))
    dual = replace(dual, row_lower=program.cost, row_upper=program.cost, cost=-sign * sides[finite])
    return dual, to_duals[: program.n_rows]


def _run(program: Program, call: SolverCall, start: Array | None = None) -> Solution:
    """Solve once. A point that the solver does not call optimal counts only if it is feasible."""
    m, labels, groups = _as_model(program)
    deadline = Deadline.after(call.seconds)
    try:
        with TemporaryDirectory() as folder:
            own = call if start is None else call.starting(labels, start, Path(folder))
            m.solve(solver_name=call.name, progress=False, **own.options)
    except MemoryError:
        raise
    except Exception as error:
        raise PricingError(f"The solver '{call.name}' failed: {error!r}.") from error
    status, words = _termination(call.name, m.solver.status)
    if status == "interrupted":
        raise KeyboardInterrupt  # the solver took the signal
    if status in _NO_OPTIMUM:
        return _no_optimum(program, call, status, words, deadline.left)
    parts = [v.data.get("solution", np.full(v.shape, np.nan)) for _, v in m.variables.items()]
    values = np.concatenate(parts, axis=None)
    if np.isnan(values).all():
        return _stopped(call, status, words)
    x = np.clip(np.nan_to_num(values[labels]), program.lower, program.upper)
    objective = program.value(x)
    if status != "optimal" and not program.admits(x, STORED):
        return _stopped(call, status, words)
    if program.integer.any():
        if status != "optimal":
            return Solution("limit", x, objective, reason=words)
        gap = max(call.gap * abs(objective - program.offset), call.absolute_gap)
        return Solution("optimal", x, objective, objective - gap)
    if status not in ("optimal", "suboptimal"):
        return _stopped(call, status, words)
    duals = np.zeros(program.n_rows)
    for group, rows in groups.items():
        if "dual" in m.constraints[group].data:
            duals[rows] += np.nan_to_num(m.constraints[group].dual.values)
    return Solution("optimal", x, objective, objective, duals)


def _stopped(call: SolverCall, status: Termination, words: str) -> Solution:
    """Report a solve that left no usable point: at a limit, or else as a failure."""
    if status != "limit":
        raise SolverError(f"The solver '{call.name}' gave no solution, with the status '{words}'.")
    return Solution("limit", reason=words)


def _no_optimum(
    program: Program, call: SolverCall, claim: Termination, words: str, seconds: float
) -> Solution:
    """Check a solver's claim that there is no optimum, made with so many `seconds` still left."""
    if seconds <= 0:  # CBC and GLPK make it also when their time runs out
        return Solution("limit", reason="time limit")
    if claim == "undefined" or not call.is_known:
        return without_optimum(program, seconds) or _stopped(call, claim, words)
    if claim == "unbounded":
        return Solution("unbounded")
    if call.has_cutoff:
        return Solution("limit", reason="no solution is below the cutoff")
    if claim == "infeasible_or_unbounded" and program.cost.any():
        return unbounded_if(_run(program.without_costs(), call))
    return Solution("infeasible")


def _run_from(program: Program, call: SolverCall, start: Array) -> Solution:
    """Solve a MILP from a MIP start: given in a file, or else as the origin of the columns."""
    if call.reads_start:
        return _run(program, call, start)
    moved, sign = with_origin_at(program, start)
    found = _run(moved, call)
    return found if found.x is None else replace(found, x=start + sign * found.x[:-1])


def solve_external(program: Program, call: SolverCall, start: Array | None = None) -> Solution:
    """Solve an LP, or a MILP from an optional `start`, through linopy.

    An LP's duals are returned only if their dual bound proves its optimum. Some solvers, SCIP among
    them, report the duals of their presolved problem; then the dual LP is solved as well.
    """
    if start is not None:
        return _run_from(program, call, np.where(program.integer, np.round(start), start))
    solution = _run(program, call)

    def proves(duals: Array) -> bool:
        return relative_gap(solution.objective, program.dual_bound(duals)) <= FEASIBILITY

    if solution.duals is None or proves(solution.duals):
        return solution
    dual, to_rows = _dual_program(program)
    if (found := _run(dual, call)).status == "limit":
        return found
    if found.x is None or not proves(duals := to_rows @ found.x):
        raise PricingError(
            f"The solver '{call.name}' gave no valid duals. Use solver_name='highs'."
        )
    return replace(solution, duals=duals)
