"""Keep columns that are far from the margin out of the master's rows of shift factors."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.duals import Priced
from pypsa_chp.colgen.master_lp import Step
from pypsa_chp.colgen.restricted import Restricted
from pypsa_chp.tolerances import FEASIBILITY

# How far from the margin a column must be, relative to a typical price. Interior points move all
# prices at once, and further columns cost them little.
MARGIN, INTERIOR_MARGIN = 0.05, 1.0


class Sieve:
    """A column *rests* at its bound for one solve. One that was missed there never rests again."""

    def __init__(self, n_convex: int, price: float, *, is_on: bool) -> None:
        self._is_needed, self._price, self._is_on = np.zeros(n_convex, dtype=bool), price, is_on

    def switch_off(self) -> bool:
        """Let no column rest from now on. Return whether any could before."""
        was_on, self._is_on = self._is_on, False
        return was_on

    def resting(
        self, restricted: Restricted, x: Array, best: Priced, last: Priced, *, is_interior: bool
    ) -> Array:
        """Flag the columns that the best and the last duals both hold firmly where they are."""
        program = restricted.program
        if not self._is_on:
            return np.zeros(program.n_columns, dtype=bool)
        move = np.abs(best.system - last.system).mean() or np.inf
        margin = INTERIOR_MARGIN * self._price if is_interior else min(MARGIN * self._price, move)
        margin = margin * restricted.column_sizes()
        costs = np.array([restricted.reduced_cost(priced) for priced in (best, last)])
        resting = (x == program.lower) & (costs.min(axis=0) > margin)
        # These costs leave out the overlap rows, so a patch in use may be barring a better one.
        is_patch = np.arange(len(x)) >= restricted.ends[2]
        resting |= (x == program.upper) & (costs.max(axis=0) < -margin) & ~is_patch
        resting[: restricted.ends[0]] &= ~self._is_needed
        resting[restricted.ends[1] : restricted.ends[2]] = False  # shares must add up to one
        if is_interior:
            # A rounded inner point need not meet the owners' rows, so it cannot be held in them.
            in_own_rows = abs(program.matrix[restricted.n_system :]).sum(axis=0) > 0
            in_own_rows[restricted.ends[2] :] &= x[restricted.ends[2] :] > 0
            resting &= ~in_own_rows
        return resting

    def missed(self, step: Step, priced: Priced) -> int:
        """Count the resting columns that these duals would move."""
        cost = step.restricted.reduced_cost(priced)
        gain = np.where(step.start == step.restricted.program.lower, -cost, cost)
        gain[step.live] = 0.0
        self._is_needed |= gain[: len(self._is_needed)] > FEASIBILITY
        return int(np.count_nonzero(gain > FEASIBILITY))
