"""Choose the point of least weighted norm on an LP's optimal face."""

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

# The QP is solved only if the optimal face has more than so many dimensions per weighted column.
LEAST_FREEDOM = 0.25


def min_norm_optimum(lp: Program, x: Array, duals: Array, weight: Array) -> Array:
    """Minimise `weight @ x**2` over the optimal face of an LP, given one optimal `x` and `duals`.

    `weight` and the result are by column. The given `x` is returned if the face has too few
    dimensions to be worth a QP, or if the QP fails.
    """
    noise = TIGHT * np.abs(lp.cost).max(initial=0.0)
    reduced_costs = lp.reduced_cost(duals)
    is_fixed = np.abs(reduced_costs) > noise
    is_binding = (np.abs(duals) > noise) | (lp.row_lower == lp.row_upper)
    dimension = lp.n_columns - is_fixed.sum() - is_binding.sum()
    if dimension <= LEAST_FREEDOM * np.count_nonzero(weight):
        return x
    # Within the solver's tolerance a reduced cost may have the wrong sign, so x tells the bound.
    face = lp.without_costs().face(reduced_costs, duals, noise).fixed(is_fixed, x[is_fixed])
    if (small := presolve(replace(face, quadratic=weight))) is not None:
        with suppress(SolverError):
            if (least := solve_conic(small.program).x) is not None:
                return small.expand(least)
    return x
