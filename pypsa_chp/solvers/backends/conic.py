"""Quadratic and second-order cone programs on Clarabel."""

from __future__ import annotations

import time
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.highs import without_optimum
from pypsa_chp.solvers.backends.penalties import solve_beside_penalties
from pypsa_chp.solvers.program import Program, Solution, Status
from pypsa_chp.solvers.time_limit import check_time, out_of_time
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

# Bounds this far out stand for "no limit" and spoil an interior point's scaling, so they are
# left out unless the solution crosses them.
FAR = 1e7
LARGEST_UNIT = 1e3  # MW; a wider range is a slack limit, and says nothing of the solution's size


def solve_conic(program: Program, time_limit: float, verbose: bool) -> Solution:
    """Solve the continuous program, each switched square replaced by its perspective."""
    return solve_beside_penalties(program, lambda part: _solve_scaled(part, time_limit, verbose))


def _solve_scaled(program: Program, time_limit: float, verbose: bool) -> Solution:
    if program.has_switched_square:
        scaled, size, dual_size, money = _per_unit(program)
        found = _solve_near_first(scaled, time_limit, verbose)
        if found.x is None or found.duals is None:
            return found
        value = found.objective * money
        return Solution("optimal", found.x * size, value, value, found.duals * dual_size)
    return _solve_near_first(program, time_limit, verbose)


def _solve_near_first(program: Program, time_limit: float, verbose: bool) -> Solution:
    end = time.monotonic() + time_limit
    solution = _solve(program, FAR, end, verbose)
    x = solution.x
    if solution.status == "unbounded" or (x is not None and np.abs(x).max(initial=0) >= FAR):
        solution = _solve(program, np.inf, end, verbose)
    if solution.status in ("optimal", "limit"):
        return solution
    # Clarabel also gives these verdicts when it stalls, meets a limit, or has very large costs.
    if (verdict := without_optimum(program, max(end - time.monotonic(), 0.0))) is None:
        raise SolverError(
            f"Clarabel failed with the status '{solution.reason}' on a problem that has an "
            f"optimum. {program.magnitudes()}"
        )
    return verdict


def _per_unit(program: Program) -> tuple[Program, Array, Array, float]:
    """Rescale outputs to the size of statuses, without which the cones converge slowly.

    Also return the factors that bring back the solution, the duals and the objective.
    """
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))
    size = np.where((reach > 0) & (reach < FAR), np.minimum(reach, LARGEST_UNIT), 1.0)
    matrix = program.matrix @ sp.diags_array(size)
    row = abs(matrix).max(axis=1).toarray().ravel()
    row[row == 0] = 1.0
    cost, quadratic = program.cost * size, program.quadratic * size**2
    money = float(np.median((np.abs(cost) + quadratic)[(cost != 0) | (quadratic != 0)]))
    scaled = replace(
        program,
        matrix=sp.csr_array(sp.diags_array(1 / row) @ matrix),
        row_lower=program.row_lower / row,
        row_upper=program.row_upper / row,
        lower=program.lower / size,
        upper=program.upper / size,
        cost=cost / money,
        quadratic=quadratic / money,
        offset=program.offset / money,
    )
    return scaled, size, money / row, money


def _cones(program: Program, switched: Array) -> tuple[Program, sp.csr_array]:
    """Add a column s per switched square, with `s * switch >= (x / size)**2` as a cone."""
    count = len(switched)
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper))[switched]
    size = np.where((reach > 0) & (reach < FAR), reach, 1.0)
    square, switch = program.n_columns + np.arange(count), program.switch[switched]
    lifted = program.with_columns(
        np.full(count, -np.inf), np.inf, program.quadratic[switched] * size**2
    )
    lifted.quadratic[switched] = 0.0
    top, one = 3 * np.arange(count), np.ones(count)
    rows = np.concatenate([top, top, top + 1, top + 1, top + 2])
    columns = np.concatenate([square, switch, square, switch, switched])
    values = np.concatenate([one, one, one, -one, 2 / size])
    return lifted, sp.csr_array((-values, (rows, columns)), shape=(3 * count, lifted.n_columns))


def _solve(program: Program, far: float, end: float, verbose: bool) -> Solution:
    """Solve without the bounds beyond `far`, until `end` on the monotonic clock."""
    switched = np.flatnonzero((program.quadratic > 0) & (program.switch >= 0))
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
    curvature = sp.diags_array(2 * lifted.quadratic, format="csc")
    for regularisation in (1e-8, 1e-7, 1e-10):
        settings.static_regularization_constant = regularisation
        own, left = max(end - time.monotonic(), 0.0), check_time()
        settings.time_limit = min(own, left)
        found = clarabel.DefaultSolver(
            curvature, lifted.cost, stacked, sides, cones, settings
        ).solve()
        if str(found.status) == "MaxTime" and left < own:
            raise out_of_time()
        if str(found.status) in _STATUS and (str(found.status) != "MaxTime" or end < np.inf):
            break
    else:
        raise SolverError(
            f"Clarabel failed with the status '{found.status}'. {program.magnitudes()}"
        )
    status = _STATUS[str(found.status)]
    if status != "optimal":
        return Solution(status, reason=str(found.status))

    of_equal, of_below, of_above, _ = np.split(
        np.array(found.z), np.cumsum([len(equal), len(below), len(above)])
    )
    duals = np.zeros(len(lower))
    duals[equal] -= of_equal
    duals[below] -= of_below
    duals[above] += of_above
    x = np.clip(np.array(found.x)[: program.n_columns], program.lower, program.upper)
    objective = found.obj_val + program.offset
    return Solution("optimal", x, objective, objective, duals[: program.n_rows])
