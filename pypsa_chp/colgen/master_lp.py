"""One LP of the master, with its limits and its box, and the two ways to solve it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.duals import DualSpace
from pypsa_chp.colgen.restricted import Restricted
from pypsa_chp.colgen.trust_region import Box
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.solvers.backends.highs import DENSE, WARM
from pypsa_chp.solvers.factored import Estimate, Factored
from pypsa_chp.solvers.ipm.normal_equations import PRIVATE
from pypsa_chp.solvers.ipm.predictor_corrector import Guess, approach
from pypsa_chp.solvers.simplex import Vertex, pivot


class InteriorFailedError(Exception):
    """The interior point method could not solve the master."""


@dataclass(frozen=True)
class Step:
    """`lp` has the rows of `Restricted` and then the limits.

    Its columns are those of `Restricted` that are `live`, the overloads of `cells`, and the slacks
    of `boxed_rows`.
    """

    restricted: Restricted
    lp: Factored
    start: Array  # of all the columns of `Restricted`; those that are not live stay there
    live: Array
    keys: Array
    cells: Array
    place: Array  # by row: that of its dual in the `DualSpace`, or -1
    boxed_rows: Array

    @classmethod
    def of(
        cls, restricted: Restricted, space: DualSpace, box: Box, start: Array, resting: Array
    ) -> Step:
        held, live = space.limits.held, np.flatnonzero(~resting)
        keys, n_own = space.limits.keys[held], space.convex.program.n_rows
        origin = restricted.origin + restricted.lift @ (start * resting)
        lift = sp.csr_array(restricted.lift[:, live])
        lp, cells = space.formulation.limited(
            restricted.program.eliminating(resting, start), keys, lift, origin
        )
        mixing = np.full(restricted.program.n_rows - n_own, -1)
        place = np.concatenate([np.arange(n_own), mixing, n_own + held])
        boxed_rows = np.flatnonzero((place >= 0) & (box.scale[place] > 0))
        outline = lp.outline.with_slacks(boxed_rows, *box.slack_costs(place[boxed_rows]))
        return cls(restricted, lp.grown_to(outline), start, live, keys, cells, place, boxed_rows)

    @property
    def boxed(self) -> Array:
        return self.place[self.boxed_rows]

    def point(self, x: Array) -> Array:
        """Return all the columns of `Restricted` at a point of the LP."""
        own = self.start.copy()
        own[self.live] = x[: len(self.live)]
        return own

    def slacks(self, values: Array) -> Array:
        """Return the values of the columns of shortage and of surplus, by boxed row."""
        return values[len(self.live) + len(self.cells) :].reshape(2, -1)

    def approach(self, guess: Guess, case: Array, accuracy: float) -> Estimate:
        """Solve by the interior point method. `case` is that of each dual, or -1."""
        stage = np.full(len(self.place), PRIVATE)
        stage[self.boxed_rows] = case[self.boxed]
        if (found := approach(self.lp, stage, guess, accuracy)) is None:
            raise InteriorFailedError
        return found

    def pivot(self, start: Vertex, *, is_dense: bool) -> Estimate | None:
        """Solve by the simplex method. None if the LP is unbounded."""
        options = DENSE if is_dense else WARM
        solution, vertex = pivot(self.lp.explicit(), options, start, 2 * len(self.boxed_rows))
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.x is None or solution.duals is None:
            return None
        return Estimate(solution.x, vertex, solution.duals, np.zeros(len(self.place)))
