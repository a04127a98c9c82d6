"""An LP in HiGHS that starts near a known point, and is solved again under other bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING

# For solves of a few pivots, which would not repay scaling, perturbed costs or exact edge weights.
FEW_PIVOTS = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_dual_edge_weight_strategy": 1,
    "small_matrix_value": ROUNDING,
}


class WarmLp(Highs):
    """A program's LP relaxation. Its first basis is what is off its bounds at the point `near`."""

    def __init__(
        self, program: Program, near: Array | None, deadline: Deadline, work_limit: WorkLimit
    ) -> None:
        super().__init__(program.relaxed(), FEW_PIVOTS | {"time_limit": deadline.left})
        self._counter = work_limit
        if near is not None:
            columns = _is_off_bounds(near, program.lower, program.upper)
            rows = _is_off_bounds(program.matrix @ near, program.row_lower, program.row_upper)
            self.set_basis(columns, rows, near)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        """Replace the bounds of the columns at these ascending positions."""
        program = replace(
            self.program, lower=self.program.lower.copy(), upper=self.program.upper.copy()
        )
        program.lower[columns], program.upper[columns] = lower, upper
        self.program = program
        self._solver.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def saved_basis(self) -> Any:
        """Return the present basis, in a form that only `restore` reads."""
        return self._solver.getBasis()

    def restore(self, basis: Any) -> None:
        self._solver.setBasis(basis)

    def solve_below(self, cutoff: float = np.inf) -> Solution:
        """Solve, and count the work. An LP whose cost reaches the `cutoff` counts as infeasible."""
        self._options = {**self._options, "objective_bound": cutoff}
        self._solver.setOptionValue("objective_bound", cutoff)
        try:
            found = self.solve()
        finally:
            pivots = max(self._solver.getInfo().simplex_iteration_count, 0)
            self._counter.add_warm(self.program.matrix.nnz, pivots)
        is_cut_off = self._solver.getModelStatus() == highspy.HighsModelStatus.kObjectiveBound
        if is_cut_off or (found.x is not None and found.objective >= cutoff):
            return Solution("infeasible")
        return found


def _is_off_bounds(value: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(np.abs(value - lower), np.abs(value - upper)) > 10 * FEASIBILITY
