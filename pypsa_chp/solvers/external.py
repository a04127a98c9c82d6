"""Linear and mixed-integer linear programs on any other solver that linopy drives."""

from __future__ import annotations

import re
import time
import traceback
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.solvers.dialects import Call, seen_from
from pypsa_chp.solvers.program import Program, Solution, relative_gap
from pypsa_chp.tolerances import FEASIBILITY, STORED

_GUROBI_SOLUTION_LIMIT = "10"  # which linopy calls optimal
# Words of CBC, CPLEX and GLPK for endings that linopy does not know.
_UNMAPPED = {
    "infeasible or unbounded": "infeasible_or_unbounded",
    "integer infeasible": "infeasible",
    "integer empty": "infeasible",
    "infeasible (final)": "infeasible",
    "unbounded": "unbounded",
}


def installed_solvers() -> list[str]:
    return list(linopy.available_solvers)


def padded_terms(matrix: sp.csr_array, labels: Array) -> tuple[Array, Array]:
    """Return each row's coefficients and variable labels, padded as linopy stores them."""
    counts = np.diff(matrix.indptr)
    used = np.arange(max(counts.max(initial=0), 1)) < counts[:, None]
    coefficients, variables = np.zeros(used.shape), np.full(used.shape, -1)
    coefficients[used], variables[used] = matrix.data, labels[matrix.indices]
    return coefficients, variables


def _expression(m: linopy.Model, matrix: sp.csr_array, labels: Array) -> linopy.LinearExpression:
    coefficients, variables = padded_terms(matrix, labels)
    data = {"coeffs": (("row", TERM_DIM), coefficients), "vars": (("row", TERM_DIM), variables)}
    return linopy.LinearExpression(xr.Dataset(data, {"row": np.arange(matrix.shape[0])}), m)


def _as_model(program: Program) -> tuple[linopy.Model, Array, dict[str, Array]]:
    """Build the linopy model. Also return each column's label and each constraint's rows."""
    m = linopy.Model()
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
    """Return the LP's dual, and the matrix that turns its solution into row duals."""
    sides = np.concatenate([program.row_lower, program.lower, program.row_upper, program.upper])
    size = program.n_rows + program.n_columns
    finite = np.flatnonzero(np.isfinite(sides))
    sign = np.where(finite < size, 1.0, -1.0)
    count = len(finite)
    spread = sp.csr_array((sign, (finite % size, np.arange(count))), shape=(size, count))
    matrix = sp.hstack([program.matrix.T, sp.eye_array(program.n_columns)], format="csr") @ spread
    dual = Program(
        matrix,
        program.cost,
        program.cost,
        np.zeros(count),
        np.full(count, np.inf),
        -sign * sides[finite],
        np.zeros(count),
        np.zeros(count, dtype=bool),
        np.full(count, -1),
    )
    return dual, spread[: program.n_rows]


def _ending(m: linopy.Model) -> tuple[str, str]:
    """Return how a solve ended, and the solver's words for it, which linopy misreads in places."""
    condition = str(m.termination_condition)
    status = getattr(m.solver, "status", None)
    words = str(getattr(status, "legacy_status", condition)).strip()
    if words.isdigit():
        words = "solution limit" if words == _GUROBI_SOLUTION_LIMIT else condition
    if condition == "user_interrupt":
        raise KeyboardInterrupt  # the solver took the signal
    if words == "gaplimit":
        return "optimal", words
    if re.search("limit|stopped", words, re.IGNORECASE):
        return "limit", words
    if condition == "unknown":
        found = (ending for text, ending in _UNMAPPED.items() if text in words.lower())
        return next(found, "limit"), words
    return condition, words


def _found_nothing(error: Exception) -> bool:
    """Tell whether the solver ran, and linopy then failed to read a solution that is not there."""
    frames = traceback.extract_tb(error.__traceback__)
    return any(frame.name == "safe_get_solution" for frame in frames)


def _run(program: Program, call: Call, start: Array | None = None) -> Solution:
    m, labels, groups = _as_model(program)
    began = time.monotonic()
    try:
        with TemporaryDirectory() as folder:
            own = call if start is None else call.starting(labels, start, Path(folder))
            m.solve(solver_name=call.name, progress=False, **own.options)
    except Exception as error:
        if _found_nothing(error):
            return Solution("limit", reason="a limit was reached")
        raise PricingError(f"The solver '{call.name}' failed: {error!r}.") from error
    ending, words = _ending(m)
    if ending in ("infeasible", "unbounded", "infeasible_or_unbounded"):
        # CBC and GLPK give these verdicts also when their time runs out.
        if time.monotonic() - began >= call.seconds:
            return Solution("limit", reason="time limit")
        if ending == "infeasible_or_unbounded" and program.cost.any():
            feasible = _run(program.without_costs(), call)
            return feasible if feasible.x is None else Solution("unbounded")
        return Solution("unbounded" if ending == "unbounded" else "infeasible")
    values = np.concatenate(
        [np.ravel(v.data.get("solution", np.full(v.shape, np.nan))) for _, v in m.variables.items()]
    )
    if np.isnan(values).all():
        return Solution("limit", reason=words)
    x = np.clip(np.nan_to_num(values[labels]), program.lower, program.upper)
    objective = program.value(x)
    if program.integer.any():
        if ending == "optimal":
            bound = objective - call.gap * abs(objective - program.offset)
            return Solution("optimal", x, objective, bound)
        if program.admits(x, STORED):
            return Solution("limit", x, objective, reason=words)
    if program.integer.any() or ending not in ("optimal", "suboptimal"):
        return Solution("limit", reason=words)
    duals = np.zeros(program.n_rows)
    for group, rows in groups.items():
        if "dual" in m.constraints[group].data:
            duals[rows] += np.nan_to_num(m.constraints[group].dual.values)
    return Solution("optimal", x, objective, objective, duals)


def _run_from(program: Program, call: Call, start: Array) -> Solution:
    if call.reads_start:
        return _run(program, call, start)
    moved, sign = seen_from(program, start)
    found = _run(moved, call)
    return found if found.x is None else replace(found, x=start + sign * found.x[:-1])


def solve_external(program: Program, call: Call, start: Array | None = None) -> Solution:
    """Solve through linopy. An LP's duals are returned only once they prove its optimum."""
    if start is not None:
        return _run_from(program, call, np.where(program.integer, np.round(start), start))
    solution = _run(program, call)

    def proves(duals: Array) -> bool:
        return relative_gap(solution.objective, program.dual_bound(duals)) <= FEASIBILITY

    if solution.duals is None or proves(solution.duals):
        return solution
    # Some solvers, SCIP among them, report the duals of their presolved problem.
    dual, to_rows = _dual_program(program)
    found = _run(dual, call)
    if found.status == "limit":
        return found
    multipliers = found.x
    if multipliers is None or not proves(to_rows @ multipliers):
        raise PricingError(
            f"The solver '{call.name}' gave no valid duals. Use solver_name='highs'."
        )
    return Solution(
        "optimal", solution.x, solution.objective, solution.bound, to_rows @ multipliers
    )
