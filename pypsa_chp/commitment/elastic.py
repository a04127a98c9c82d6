"""The elastic program: the market's MILP, with penalised slacks in some system-wide rows.

A rounded hull solution leaves rows such as nodal balances unmet. With a slack in each of those rows
it is feasible, so the search can start from it. A point whose slacks are all zero is a schedule.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.incumbent import IntegerPoint
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY


class ElasticProgram:
    """A `program` on its grid, whose last columns are slacks, one for each of `slack_rows`."""

    def __init__(self, program: Program, grid: Grid, slack_rows: Array) -> None:
        self.program, self.slack_rows = program, slack_rows
        self.formulation = PtdfFormulation(program, grid)
        self.by_column = sp.csc_array(self.formulation.base.matrix)  # to cut out sub-MIPs quickly
        self._first_slack = program.n_columns - len(slack_rows)

    def point(self, x: Array, overload_cost: float) -> IntegerPoint:
        is_schedule = not (x[self._first_slack :] > FEASIBILITY).any()
        return IntegerPoint(x, self.program.value(x) + overload_cost, is_schedule)

    def if_secure(self, x: Array, slack: float = FEASIBILITY) -> IntegerPoint | None:
        """Return a point with its cost, or None if it violates a hard limit of the grid."""
        screening = screen(self.formulation, x, no_keys(), slack=slack)
        return self.point(x, screening.overload_cost) if screening.is_secure else None

    def padded(self, point: IntegerPoint) -> IntegerPoint:
        """Give slacks of zero to a schedule from another program. Leave an own point as it is."""
        if len(point.x) == self.program.n_columns:
            return point
        x = np.pad(point.x[: self._first_slack], (0, len(self.slack_rows)))
        return IntegerPoint(x, point.cost)

    def dearer(self, factor: float, point: IntegerPoint) -> tuple[ElasticProgram, IntegerPoint]:
        """Return the program with its penalties multiplied, and a point with its cost there."""
        cost = self.program.cost.copy()
        cost[self._first_slack :] *= factor
        program = replace(self.program, cost=cost)
        rise = program.value(point.x) - self.program.value(point.x)
        elastic = ElasticProgram(program, self.formulation.grid, self.slack_rows)
        return elastic, replace(point, cost=point.cost + rise)

    def moved(self, point: IntegerPoint, step: Array) -> IntegerPoint | None:
        """Return `point + step`, or None if that is infeasible beyond the point's own rounding."""
        x, program = point.x + step, self.program
        for value, old, lower, upper in (
            (x, point.x, program.lower, program.upper),
            (program.matrix @ x, program.matrix @ point.x, program.row_lower, program.row_upper),
        ):
            excess = np.maximum(np.minimum(lower, old) - value, value - np.maximum(upper, old))
            if (excess > FEASIBILITY).any():
                return None
        return self.if_secure(x)
