"""The LP of one solve of the master, and the two methods that solve it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.colgen.duals import DualSpace
from pypsa_chp.colgen.restricted import RestrictedProgram
from pypsa_chp.colgen.trust_region import TrustRegion
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.solvers.backends.highs import DENSE, WARM
from pypsa_chp.solvers.factored import PrimalDualPoint
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE
from pypsa_chp.solvers.ipm.predictor_corrector import StartingPoint, solve_ipm
from pypsa_chp.solvers.simplex import Vertex, solve_simplex


class InteriorFailedError(Exception):
    """The interior point method could not solve the master."""


class MasterLp:
    """A `RestrictedProgram` with the active limits and the trust region, less the `fixed` columns.

    The rows of `lp` are those of `restricted`, then the limits of `keys`. Its columns are the
    `free` ones of `restricted`, the overloads of the grid's `cells`, and then the shortages and the
    surpluses of the trust region. `start` is a point of `restricted`, where the fixed columns stay.
    """

    def __init__(
        self,
        restricted: RestrictedProgram,
        space: DualSpace,
        region: TrustRegion,
        start: Array,
        fixed: Array,
    ) -> None:
        active, n_convex = space.limits.active, space.convex.program.n_rows
        self.restricted, self.start = restricted, start
        self.free, self.keys = np.flatnonzero(~fixed), space.limits.keys[active]
        origin = restricted.origin + restricted.lift @ (start * fixed)
        lift = sp.csr_array(restricted.lift[:, self.free])
        program = restricted.program.eliminating(fixed, start)
        lp, self.cells = space.formulation.limited(program, self.keys, lift, origin)
        # By row, its position in the `DualSpace`. Convexity and overlap rows have none.
        of_weights = np.full(program.n_rows - n_convex, ABSENT)
        self.dual_index = np.concatenate([np.arange(n_convex), of_weights, n_convex + active])
        # The rows that have the trust region's slacks, and their positions in the `DualSpace`.
        has_slacks = (self.dual_index >= 0) & (region.scale[self.dual_index] > 0)
        self.slack_rows, self.slack_duals = np.flatnonzero(has_slacks), self.dual_index[has_slacks]
        costs = region.slack_costs(self.slack_duals)
        self.lp = lp.grown_to(lp.sparse_part.with_slacks(self.slack_rows, *costs))

    def restricted_point(self, x: Array) -> Array:
        """Return a point of `lp` as one of `restricted`."""
        point = self.start.copy()
        point[self.free] = x[: len(self.free)]
        return point

    def slacks(self, values: Array) -> Array:
        """Return the slacks' part of an array by column, as (shortage or surplus, slack row)."""
        return values[len(self.free) + len(self.cells) :].reshape(2, -1)

    def by_interior_point(
        self, guess: StartingPoint, case: Array, accuracy: float
    ) -> PrimalDualPoint:
        """Solve by the interior point method. `case` is that of each dual of the `DualSpace`."""
        row_block = np.full(len(self.dual_index), PRIVATE)
        row_block[self.slack_rows] = case[self.slack_duals]
        if (found := solve_ipm(self.lp, row_block, guess, accuracy)) is None:
            raise InteriorFailedError
        return found

    def by_simplex(self, start: Vertex, *, is_dense: bool) -> PrimalDualPoint | None:
        """Solve by the simplex method, from a basis. None if the LP is unbounded."""
        options = DENSE if is_dense else WARM
        solution, vertex = solve_simplex(
            self.lp.explicit(), options, start, 2 * len(self.slack_rows)
        )
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.x is None or solution.duals is None:
            return None
        return PrimalDualPoint(solution.x, vertex, solution.duals, np.zeros(len(self.dual_index)))
