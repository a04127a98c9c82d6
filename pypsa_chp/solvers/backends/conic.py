"""Quadratic and second-order cone programs on Clarabel."""

from __future__ import annotations

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.highs import without_optimum
from pypsa_chp.solvers.backends.penalties import solve_beside_penalties
from pypsa_chp.solvers.program import Program, Solution, Status
from pypsa_chp.solvers.time_limit import NEVER, Deadline, check_time, out_of_time
from pypsa_chp.tolerances import CONSISTENCY, FEASIBILITY, TIGHT

_STATUS: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "limit",
}

# Column bounds this far out stand for "no limit" and spoil an interior point method's scaling, so
# they are left out unless the solution reaches that far.
FAR = 1e7
LARGEST_UNIT = 1e3  # MW; a wider range is a slack limit, and says nothing of the solution's size
REGULARISATIONS = (1e-8, 1e-7, 1e-10)  # of Clarabel's linear systems, each tried if the last fails


def solve_conic(program: Program, time_limit: float = np.inf, verbose: bool = False) -> Solution:
    """Solve the continuous relaxation, with each switched square replaced by its perspective.

    The status is "limit" after `time_limit` seconds. "infeasible" and "unbounded" are proven by
    HiGHS. Any other failure raises `SolverError`.
    """

    def solve(part: Program) -> Solution:
        method = _solve_scaled if part.has_switched_square else _solve_checked
        return method(part, Deadline.after(time_limit), verbose)

    return solve_beside_penalties(program, solve)


def _solve_scaled(program: Program, deadline: Deadline, verbose: bool) -> Solution:
    """Solve with columns, rows and costs scaled to about one, or the cones converge slowly."""
    extent = program.extent
    size = np.where((extent > 0) & (extent < FAR), np.minimum(extent, LARGEST_UNIT), 1.0)
    matrix = program.matrix @ sp.diags_array(size)
    row_size = abs(matrix).max(axis=1).toarray().ravel()
    row_size[row_size == 0] = 1.0
    cost, quadratic = program.cost * size, program.quadratic * size**2
    cost_size = float(np.median((np.abs(cost) + quadratic)[(cost != 0) | (quadratic != 0)]))
    scaled = replace(
        program,
        matrix=sp.csr_array(sp.diags_array(1 / row_size) @ matrix),
        row_lower=program.row_lower / row_size,
        row_upper=program.row_upper / row_size,
        lower=program.lower / size,
        upper=program.upper / size,
        cost=cost / cost_size,
        quadratic=quadratic / cost_size,
        offset=program.offset / cost_size,
    )
    found = _solve_checked(scaled, deadline, verbose)
    if found.x is None or found.duals is None:
        return found
    value = found.objective * cost_size
    return Solution("optimal", found.x * size, value, value, found.duals * (cost_size / row_size))


def _solve_checked(program: Program, deadline: Deadline, verbose: bool) -> Solution:
    """Solve without the far bounds if possible, and let HiGHS check any claim of no optimum."""
    solution = _solve(program, FAR, deadline, verbose)
    x = solution.x
    if solution.status == "unbounded" or (x is not None and np.abs(x).max(initial=0) >= FAR):
        solution = _solve(program, np.inf, deadline, verbose)
    if solution.status in ("optimal", "limit"):
        return solution
    # Clarabel also makes that claim when it stalls, meets a limit, or has very large costs.
    if (proven := without_optimum(program, deadline.left)) is None:
        raise SolverError(
            f"Clarabel failed with the status '{solution.reason}' on a problem that has an "
            f"optimum. {program.magnitudes()}"
        )
    return proven


def _cones(program: Program, switched: Array) -> tuple[Program, sp.csr_array]:
    """Replace the square of each `switched` column by a new column s, and a rotated cone.

        s * switch >= (x / size)**2   <=>   s + switch >= |(s - switch, 2 * x / size)|

    Return the program with those columns, and three rows for each cone, negated as Clarabel wants.
    """
    count, extent = len(switched), program.extent[switched]
    size = np.where((extent > 0) & (extent < FAR), extent, 1.0)
    square, switch = program.n_columns + np.arange(count), program.switch[switched]
    cost = program.quadratic[switched] * size**2
    lifted = program.with_columns(np.full(count, -np.inf), np.inf, cost)
    lifted.quadratic[switched] = 0.0
    top, one = 3 * np.arange(count), np.ones(count)
    rows = np.concatenate([top, top, top + 1, top + 1, top + 2])
    columns = np.concatenate([square, switch, square, switch, switched])
    values = np.concatenate([one, one, one, -one, 2 / size])
    return lifted, sp.csr_array((-values, (rows, columns)), shape=(3 * count, lifted.n_columns))


def _solve(program: Program, far: float, deadline: Deadline, verbose: bool) -> Solution:
    """Run Clarabel without the column bounds beyond `far`.

    Its constraints are `sides - stacked @ x in cones`, so the other column bounds become rows.
    """
    switched = np.flatnonzero((program.quadratic > 0) & (program.switch != ABSENT))
    lifted, cone_rows = _cones(program, switched)
    matrix = sp.vstack([lifted.matrix, sp.eye_array(lifted.n_columns, format="csr")], format="csr")
    lower = np.append(lifted.row_lower, np.where(lifted.lower > -far, lifted.lower, -np.inf))
    upper = np.append(lifted.row_upper, np.where(lifted.upper < far, lifted.upper, np.inf))
    equal = np.flatnonzero(lower == upper)
    below = np.flatnonzero((lower != upper) & np.isfinite(upper))
    above = np.flatnonzero((lower != upper) & np.isfinite(lower))
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
    cones += [clarabel.SecondOrderConeT(3)] * len(switched)
    stacked = sp.vstack([matrix[equal], matrix[below], -matrix[above], cone_rows], format="csc")
    sides = np.concatenate([upper[equal], upper[below], -lower[above], np.zeros(3 * len(switched))])

    settings = clarabel.DefaultSettings()
    settings.verbose = verbose
    settings.direct_solve_method = "qdldl"  # faer is slower on these very sparse systems
    # Cones cannot be solved as finely as a plain QP.
    settings.tol_feas = TIGHT * 10 if len(switched) else TIGHT
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas / (10 if len(switched) else 100)
    settings.reduced_tol_feas = CONSISTENCY
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = FEASIBILITY
    hessian, cost = sp.diags_array(2 * lifted.quadratic, format="csc"), lifted.cost
    for regularisation in REGULARISATIONS:
        settings.static_regularization_constant = regularisation
        own_limit, running_limit = deadline.left, check_time()
        settings.time_limit = min(own_limit, running_limit)
        found = clarabel.DefaultSolver(hessian, cost, stacked, sides, cones, settings).solve()
        words = str(found.status)
        if words == "MaxTime" and running_limit < own_limit:
            raise out_of_time()
        if words in _STATUS and (words != "MaxTime" or deadline != NEVER):
            break
    else:
        raise SolverError(f"Clarabel failed with the status '{words}'. {program.magnitudes()}")
    if _STATUS[words] != "optimal":
        return Solution(_STATUS[words], reason=words)

    ends = np.cumsum([len(equal), len(below), len(above)])
    of_equal, of_below, of_above, _ = np.split(np.array(found.z), ends)
    duals = np.zeros(len(lower))
    duals[equal] -= of_equal
    duals[below] -= of_below
    duals[above] += of_above
    x = np.clip(np.array(found.x)[: program.n_columns], program.lower, program.upper)
    objective = found.obj_val + program.offset
    return Solution("optimal", x, objective, objective, duals[: program.n_rows])
