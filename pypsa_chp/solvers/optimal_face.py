"""Choose among the optimal points of an LP."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import SolverError
from pypsa_chp.solvers.backends.conic import solve_conic
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import TIGHT

LEAST_FREEDOM = 0.25  # dimensions of the optimal face, for each weighted column


def least_optimal(lp: Program, x: Array, duals: Array, weight: Array) -> Array:
    """Return the optimum with the least `weight @ x**2`, or `x` if there is little to choose."""
    noise = TIGHT * np.abs(lp.cost).max(initial=0.0)
    is_equation = lp.row_lower == lp.row_upper
    held, tight = np.abs(lp.reduced_cost(duals)) > noise, (np.abs(duals) > noise) & ~is_equation
    dimension = lp.n_columns - is_equation.sum()
    if dimension - held.sum() - tight.sum() <= LEAST_FREEDOM * np.count_nonzero(weight):
        return x
    side = lp.binding_sides(duals)
    face = replace(
        lp.without_costs().fixed(held, x[held]),
        quadratic=weight,
        row_lower=np.where(tight, side, lp.row_lower),
        row_upper=np.where(tight, side, lp.row_upper),
    )
    if (small := presolve(face, np.zeros(lp.n_rows, dtype=bool))) is not None:
        with suppress(SolverError):
            if (least := solve_conic(small.program, np.inf, False).x) is not None:
                return small.expand(least)
    return x
